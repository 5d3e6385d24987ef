"""Run a user's problem from one start: by the loop, or by Monte Carlo EM.

Monte Carlo EM takes *stages* of s plain steps, and doubles the number of draws after each. A
stage's estimate is the mean of its iterates. Near the optimum those are an autoregression whose
coefficient is EM's rate r, so

    Monte Carlo error    sd(iterates) sqrt((1 + r) / (1 - r) / s)
    bias that remains    |change since the last stage| r^s / (1 - r^s).

The estimate stands when both are below `tol` standard errors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from missreg._errors import MissregError
from missreg._optimize import differences
from missreg._optimize.information import ObservedInformation
from missreg._optimize.loop import Point, Settings, Solution, maximize
from missreg._optimize.progress import Progress
from missreg._types import Array
from missreg.em._adapter import Adapter, Sampling

STAGE = 12  # steps
MOST_DRAWS = 2**20


@dataclass(frozen=True)
class Run:
    """The outcome of one start."""

    adapter: Adapter
    solution: Solution
    mc_error: Array  # of each parameter
    rate: float = np.nan  # EM's, if the run has measured it


def exact_run(adapter: Adapter, start: Array, settings: Settings, progress: Progress) -> Run:
    llf = adapter.begin(start)
    if llf is None:
        raise MissregError("e_step must return the log-likelihood, unless method='mcem'.")
    if not adapter.has("score"):  # a numerical gradient resolves no more than this
        settings = replace(settings, tol=max(settings.tol, 1e-9, 1e-12 * abs(llf)))
    solution = maximize(adapter, start, settings, progress)
    return Run(adapter, solution, mc_error=np.zeros(len(start)))


def monte_carlo_run(
    adapter: Adapter, start: Array, settings: Settings, draws: int, seed: int, progress: Progress
) -> Run:
    """`draws` is the sample size of the first stage."""
    rng = np.random.default_rng(seed)
    adapter.sampling = Sampling(rng, draws)
    if adapter.begin(start) is None and adapter.cov_type != "louis":
        raise MissregError(
            "To know when it is close enough, Monte Carlo EM needs standard errors. Return the "
            "log-likelihood from e_step, or add complete_information and missing_information."
        )
    if adapter.cov_type == "sem":
        adapter.cov_type = "numerical"

    path = start[None]
    previous = start
    while True:
        steps = len(path) - 1
        progress.update(f"step {steps}, {draws:,} draws")
        adapter.sampling = Sampling(rng, draws)
        iterates = _stage(adapter, path, length=max(min(STAGE, settings.maxiter - steps), 2))
        path = np.vstack([path, iterates])
        estimate = iterates.mean(axis=0)

        expected, llf = adapter.e_step(estimate)
        complete = adapter.complete_information(expected, estimate)
        information = ObservedInformation(complete, adapter.missing_information(expected, estimate))
        standard_errors = np.sqrt(np.diag(information.covariance()))
        rate = _rate(adapter, estimate, standard_errors, draws, seed)
        mc_error, bias = _errors_of_mean(iterates, previous, rate)
        distance = float((np.maximum(mc_error, bias) / standard_errors).max())

        converged = distance < settings.tol and len(path) > 2 * STAGE
        if converged or len(path) > settings.maxiter or draws >= MOST_DRAWS:
            llfs = np.append(np.full(len(path), np.nan), llf)
            path = np.vstack([path, estimate])
            point = Point(estimate, expected, llf)
            solution = Solution(point, information, distance, converged, path, llfs, len(path))
            return Run(adapter, solution, mc_error, rate)
        previous = estimate
        draws *= 2


def _stage(adapter: Adapter, path: Array, length: int) -> Array:
    """The iterates that follow a path. The E-step is random, so the likelihood cannot vet them."""
    iterates = [adapter.update(path[-1])]
    while len(iterates) < length:
        iterates.append(adapter.update(iterates[-1]))
    is_finite = np.isfinite(iterates).all(axis=1)
    if not is_finite.all():
        step = len(path) + is_finite.argmin()
        raise MissregError(
            f"At iteration {step}, the E-step or M-step returned NaN, so it has a bug."
        )
    return np.array(iterates)


def _rate(adapter: Adapter, at: Array, standard_errors: Array, draws: int, seed: int) -> float:
    """From the update's Jacobian, with the same random numbers each time so that it is smooth."""

    def update(params: Array) -> Array:
        adapter.sampling = Sampling(np.random.default_rng([seed, draws]), draws)
        return adapter.update(params)

    steps = np.fmin(standard_errors, np.abs(at)) / 4 + 1e-12
    return differences.spectral_radius(differences.jacobian(update, at, steps))


def _errors_of_mean(iterates: Array, previous: Array, rate: float) -> tuple[Array, Array]:
    """The Monte Carlo error and the remaining bias. `previous` is the last stage's estimate."""
    r = np.nan_to_num(min(rate, 0.99), nan=0.99)
    s = len(iterates)
    mc_error = iterates.std(axis=0, ddof=1) * np.sqrt((1 + r) / (1 - r) / s)
    change = np.abs(iterates.mean(axis=0) - previous)
    # However fast EM seems, a large change is a reason to go on.
    return mc_error, change * max(r**s / (1 - r**s), 0.25)
