"""Parameter draws for small samples of independent rows: the bootstrap, and data augmentation."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from missreg._conditionals.base import Conditional, Expectations, Response
from missreg._conditionals.multinomial import Multinomial
from missreg._conditionals.normal import Normal, VanishingVariance
from missreg._design.design import Design
from missreg._errors import MissregError
from missreg._estep.plan import Accuracy
from missreg._estep.prepared_rows import PreparedRows
from missreg._fitting.covariance import Clusters, resampled_weights
from missreg._imputation.draws import draw_values
from missreg._imputation.prior import ParameterPosterior, posterior_mode
from missreg._types import Array

METHODS = ["asymptotic", "bootstrap", "gibbs"]
SLICE_STEPS = 4  # for each conditional that is not normal, in each sweep


def bootstrap(
    rows: PreparedRows,
    posterior: ParameterPosterior,
    accuracy: Accuracy,
    clusters: Clusters | None,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """The posterior mode of each resample. The weak prior keeps a separated one finite."""
    table, failures = rows.design.data.table, 0
    for weights in resampled_weights(table, clusters, False, rng):
        problem = rows.problem(posterior.mode, accuracy, weights=weights)
        try:
            solution = posterior_mode(problem, posterior.prior, posterior.mode, verify=False)
        except (VanishingVariance, MissregError):
            solution = None
        if solution is not None and solution.converged:
            failures = 0
            yield solution.point.params
        elif (failures := failures + 1) == 20:
            raise MissregError(
                "Twenty resamples in a row could not be fitted. Use method='asymptotic'."
            )


def gibbs(
    design: Design, posterior: ParameterPosterior, rng: np.random.Generator
) -> Iterator[Array]:
    """Data augmentation from the mode, thinned until EM's rate predicts a correlation of 5%."""
    if design.chain.integrated is not None or design.data.table.weight is not None:
        raise MissregError(
            "method='gibbs' needs normal and categorical conditionals, and no weights. Use "
            "'bootstrap'."
        )
    spacing = int(np.clip(np.log(0.05) / np.log(np.clip(posterior.rate, 0.01, 0.999)), 5, 500))
    params, precision = posterior.mode, posterior.prior.precision(posterior.mode)
    for _ in range(spacing):
        params = _sweep(design, params, precision, rng)
    while True:
        for _ in range(spacing):
            params = _sweep(design, params, precision, rng)
        yield params


def _sweep(design: Design, params: Array, precision: Array, rng: np.random.Generator) -> Array:
    """Draw the missing values given the parameters, and then the parameters given them."""
    table, augmenter = design.data.table, design.augmenter
    rows = augmenter.feature_rows(
        augmenter.unfilled(table, draw_values(design, table, params, rng))
    )
    new = params.copy()
    for normal in design.chain.normal:
        number = normal.conditional.setting.stratum
        features = rows.features if number is None else rows.features[:, rows.stratum == number]
        cross_product = features @ features.T
        new[normal.span] = _draw_normal(normal.conditional, params[normal.span], cross_product, rng)
    for step in design.chain.pointwise:
        response, span = rows.responses[step.conditional.variable], step.span
        new[span] = _draw_other(
            step.conditional, params[span], precision[span], rows.features, response, rng
        )
    return new


def _draw_normal(
    conditional: Normal, params: Array, cross_product: Array, rng: np.random.Generator
) -> Array:
    """Each equation's posterior under a flat prior on its coefficients and log SD."""
    rows, best = (
        cross_product[0, 0],
        conditional.maximize(params, Expectations(cross_product[0, 0], cross_product, None)),
    )
    projected, start = conditional.basis.T @ cross_product @ conditional.basis, 0
    for k in range(len(conditional.predictors), len(projected)):
        sd = np.exp(best[start + k]) * np.sqrt(rows / rng.chisquare(max(rows - k, 1)))
        values, vectors = np.linalg.eigh(projected[:k, :k])
        scales = np.where(values > 1e-6, np.maximum(values, 1e-6) ** -0.5, 0.0)  # skip empty cells
        best[start : start + k] += sd * vectors @ (scales * rng.normal(size=k))
        best[start + k], start = np.log(sd), start + k + 1
    return best


def _draw_other(
    conditional: Conditional,
    params: Array,
    precision: Array,
    features: Array,
    response: Response,
    rng: np.random.Generator,
) -> Array:
    """Jeffreys' Dirichlet posterior; or, with predictors, the posterior under a normal prior.

    That is sampled by elliptical slices about its Laplace approximation. They always move, even
    where separation makes the approximation poor.
    """
    if isinstance(conditional, Multinomial) and conditional.width == 1:
        counts = np.bincount(response.values.astype(int), minlength=len(conditional.levels))
        logs = np.log(rng.gamma(counts + 0.5))
        return logs[1:] - logs[0]

    def log_posterior(point: Array) -> float:
        return (
            conditional.evaluate(point, features, response).log_density.sum()
            - precision @ point**2 / 2
        )

    # The approximation must not depend on the present point, so its search starts at zero.
    mode = np.zeros(len(params))
    for _ in range(100):
        fitted = conditional.evaluate(mode, features, response).fitted
        sums = conditional.derivatives(mode, features, response, fitted, np.ones(features.shape[1]))
        information = sums.information + np.diag(precision)
        score = sums.score - precision * mode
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
