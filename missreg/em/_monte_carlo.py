"""Monte Carlo EM for a user's problem: stages of plain steps, with a sample that doubles."""

from __future__ import annotations

import numpy as np

from missreg._errors import MissregError
from missreg._optimize import differences
from missreg._optimize.information import ObservedInformation
from missreg._optimize.loop import Point, Settings, Solution
from missreg._optimize.progress import Progress
from missreg._types import Array
from missreg.em._adapter import Adapter

STAGE = 12  # steps
MOST_DRAWS = 2**20


def monte_carlo(
    adapter: Adapter, start: Array, settings: Settings, draws: int, seed: int, progress: Progress
) -> tuple[Solution, Array, float]:
    """The solution, its Monte Carlo error, and EM's rate.

    A stage's estimate is the mean of its iterates. It stands when both its Monte Carlo error and
    the drift since the last stage are below `tol` standard errors.
    """
    rng, path = np.random.default_rng(seed), start[None]
    adapter.sampling = {"rng": rng, "draws": draws}
    if adapter.begin(start) is None and adapter.cov_type != "louis":
        raise MissregError(
            "To know when it is close enough, Monte Carlo EM needs standard errors. Return the "
            "log-likelihood from e_step, or add complete_information and missing_information."
        )
    adapter.cov_type = "numerical" if adapter.cov_type == "sem" else adapter.cov_type

    def update(params: Array) -> Array:
        """With the same random numbers each time, so that differences are smooth."""
        adapter.sampling["rng"] = np.random.default_rng([seed, draws])
        return adapter.update(params)

    estimate = start
    while True:
        progress.update(f"step {len(path) - 1}, {draws:,} draws")
        adapter.sampling = {"rng": rng, "draws": draws}
        stage = _plain_steps(
            adapter, path[-1], max(min(STAGE, settings.maxiter + 1 - len(path)), 2)
        )
        if not np.isfinite(stage).all():
            step = len(path) + np.isfinite(stage).all(axis=1).argmin()
            raise MissregError(
                f"At iteration {step}, the E-step or M-step returned NaN, so it has a bug."
            )
        path, before, estimate = np.vstack([path, stage]), estimate, stage.mean(axis=0)
        expected, llf = adapter.e_step(estimate)
        complete = adapter.complete_information(expected, estimate)
        observed_information = ObservedInformation(
            complete, adapter.missing_information(expected, estimate)
        )
        errors = np.sqrt(np.diag(observed_information.covariance()))
        rate = differences.spectral_radius(
            differences.jacobian(update, estimate, np.fmin(errors, np.abs(estimate)) / 4 + 1e-12)
        )
        memory = np.nan_to_num(min(rate, 0.99), nan=0.99)
        noise = stage.std(axis=0, ddof=1) * np.sqrt((1 + memory) / (1 - memory) / len(stage))
        left = np.abs(estimate - before) * max(
            memory ** len(stage) / (1 - memory ** len(stage)), 0.25
        )
        distance = float((np.maximum(noise, left) / errors).max())
        converged = distance < settings.tol and len(path) > 2 * STAGE
        if converged or len(path) > settings.maxiter or draws >= MOST_DRAWS:
            path, llfs = np.vstack([path, estimate]), np.append(np.full(len(path), np.nan), llf)
            point = Point(estimate, expected, llf)
            return (
                Solution(point, observed_information, distance, converged, path, llfs, len(path)),
                noise,
                rate,
            )
        draws *= 2


def _plain_steps(adapter: Adapter, start: Array, steps: int) -> Array:
    """Iterates of shape (steps, parameters). The E-step is random, so nothing can vet them."""
    path = [start]
    for _ in range(steps):
        path.append(adapter.update(path[-1]))
    return np.array(path[1:])
