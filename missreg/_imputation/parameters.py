"""Parameter draws for small samples of independent rows: the bootstrap, and data augmentation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from missreg._conditionals.links import Collapse, LogitLink, NormalLink
from missreg._errors import MissregError
from missreg._estep.assembly import Assembly
from missreg._estep.blocks import pack
from missreg._estep.conditioning import condition, statistics
from missreg._estep.plan import Plan
from missreg._fitting.covariance import Clusters, resampled_weights
from missreg._imputation.draws import draw_values
from missreg._imputation.prior import ParameterPosterior, posterior_mode
from missreg._types import Array

METHODS = ["asymptotic", "bootstrap", "gibbs"]
SLICE_STEPS = 4  # for each logit conditional in each sweep


def bootstrap(
    assembly: Assembly,
    posterior: ParameterPosterior,
    plan: Plan,
    clusters: Clusters | None,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """The posterior mode of each resample. The weak prior keeps a separated one finite."""
    table, failures = assembly.data.table, 0
    for weights in resampled_weights(table, clusters, False, rng):
        problem = assembly.problem(posterior.mode, plan, table=replace(table, weight=weights))
        try:
            solution = posterior_mode(problem, posterior.prior, posterior.mode, verify=False)
        except (Collapse, MissregError):
            solution = None
        if solution is not None and solution.converged:
            failures = 0
            yield solution.point.params
        elif (failures := failures + 1) == 20:
            raise MissregError(
                "Twenty resamples in a row could not be fitted. Use method='asymptotic'."
            )


def gibbs(
    assembly: Assembly, posterior: ParameterPosterior, rng: np.random.Generator
) -> Iterator[Array]:
    """Data augmentation from the mode, thinned until EM's rate predicts a correlation of 5%."""
    if assembly.chain.outcomes or assembly.data.table.weight is not None:
        raise MissregError(
            "method='gibbs' needs normal and categorical conditionals, and no weights. Use "
            "'bootstrap'."
        )
    spacing = int(np.clip(np.log(0.05) / np.log(np.clip(posterior.rate, 0.01, 0.999)), 5, 500))
    params, precision = posterior.mode, posterior.prior.precision(posterior.mode)
    for _ in range(spacing):
        params = _sweep(assembly, params, precision, rng)
    while True:
        for _ in range(spacing):
            params = _sweep(assembly, params, precision, rng)
        yield params


def _sweep(assembly: Assembly, params: Array, precision: Array, rng: np.random.Generator) -> Array:
    table, expander, chain = assembly.data.table, assembly.blocker.expander, assembly.chain
    block = pack(
        expander.rows(expander.cells(table, draw_values(assembly, table, params, rng))),
        expander.layout,
    )
    density = replace(chain.density(params), logits=[])
    complete, new = (
        statistics(condition(block, density), density, assembly.design.width),
        params.copy(),
    )
    for link, span in chain.normals:
        new[span] = _draw_normal(link, params[span], chain.gram_of(link, complete), rng)
    for logit, span in chain.logits:
        new[span] = _draw_logit(logit, params[span], precision[span], block.features, rng)
    return new


def _draw_normal(link: NormalLink, params: Array, gram: Array, rng: np.random.Generator) -> Array:
    """Each equation's posterior under a flat prior on its coefficients and log SD."""
    rows, best = gram[0, 0], link.maximize(params, gram, gram[0, 0])
    projected, start = link.basis.T @ gram @ link.basis, 0
    for k in range(len(link.predictors), len(projected)):
        sd = np.exp(best[start + k]) * np.sqrt(rows / rng.chisquare(max(rows - k, 1)))
        values, vectors = np.linalg.eigh(projected[:k, :k])
        scales = np.where(values > 1e-6, np.maximum(values, 1e-6) ** -0.5, 0.0)  # skip empty cells
        best[start : start + k] += sd * vectors @ (scales * rng.normal(size=k))
        best[start + k], start = np.log(sd), start + k + 1
    return best


def _draw_logit(
    link: LogitLink, params: Array, precision: Array, features: Array, rng: np.random.Generator
) -> Array:
    """Jeffreys' Dirichlet posterior; or, with predictors, the posterior under a normal prior.

    That is sampled by elliptical slices about its Laplace approximation. They always move, even
    where separation makes the approximation poor.
    """
    if link.width == 1:
        counts = features[link.indicators].sum(axis=1)
        logs = np.log(rng.gamma(np.append(features.shape[1] - counts.sum(), counts) + 0.5))
        return logs[1:] - logs[0]

    def log_posterior(point: Array) -> float:
        return link.evaluate(link.coefficients(point), features)[0].sum() - precision @ point**2 / 2

    # The approximation must not depend on the present point, so its search starts at zero.
    mode = np.zeros(len(params))
    for _ in range(100):
        probabilities = link.evaluate(link.coefficients(mode), features)[1]
        sums = link.derivatives(probabilities, features, np.ones(features.shape[1]))
        information = link.information(mode, sums)[0] + np.diag(precision)
        score = link.score(mode, sums) - precision * mode
        step = np.linalg.solve(information, score)
        if score @ step < 1e-4:
            break
        height = log_posterior(mode)
        while log_posterior(mode + step) < height:
            step /= 2
        mode += step
    root = np.linalg.cholesky(information)

    def log_ratio(deviation: Array) -> float:
        """Of the posterior to its approximation."""
        return log_posterior(mode + deviation) + np.sum((deviation @ root) ** 2) / 2

    deviation = params - mode
    for _ in range(SLICE_STEPS):
        level = log_ratio(deviation) - rng.exponential()
        other = np.linalg.solve(root.T, rng.normal(size=len(mode)))
        angle = rng.uniform(0, 2 * np.pi)
        low, high = angle - 2 * np.pi, angle
        while log_ratio(trial := deviation * np.cos(angle) + other * np.sin(angle)) < level:
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)
        deviation = trial
    return mode + deviation
