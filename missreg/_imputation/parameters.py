"""New parameters for each imputation, which is what makes it proper."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from missreg._chain.links import LogitLink, NormalLink
from missreg._errors import MissregError
from missreg._estep.assembly import Assembly
from missreg._estep.blocks import pack
from missreg._estep.posterior import condition, statistics
from missreg._estep.sample import Plan
from missreg._imputation.draws import draw_values
from missreg._inference.covariance import Clusters, resampled_weights
from missreg._inference.profile import matrix_root
from missreg._inference.solving import refit
from missreg._types import Array

METHODS = ["asymptotic", "bootstrap", "gibbs"]
PRIOR_SD = 5.0  # of a logit link's standardised coefficients, so that an empty cell stays proper


def asymptotic(params: Array, covariance: Array, rng: np.random.Generator) -> Iterator[Array]:
    root = matrix_root(covariance)
    while True:
        yield params + root @ rng.normal(size=root.shape[1])


def bootstrap(
    assembly: Assembly,
    params: Array,
    plan: Plan,
    clusters: Clusters | None,
    rng: np.random.Generator,
) -> Iterator[Array]:
    failures = 0
    for weights in resampled_weights(assembly.data.table, clusters, False, rng):
        found = refit(assembly, params, plan, weights)
        failures = failures + 1 if found is None else 0
        if found is not None:
            yield found
        elif failures == 20:
            raise MissregError(
                "Twenty resamples in a row could not be fitted. Use method='asymptotic'."
            )


def gibbs(
    assembly: Assembly, params: Array, rate: float, rng: np.random.Generator
) -> Iterator[Array]:
    """Data augmentation from the ML fit, thinned until EM's rate predicts a correlation of 5%."""
    if assembly.chain.outcomes or assembly.data.table.weight is not None:
        raise MissregError(
            "method='gibbs' needs normal and categorical links, and no weights. Use 'bootstrap'."
        )
    spacing = int(np.clip(np.log(0.05) / np.log(np.clip(rate, 0.01, 0.999)), 5, 500))
    for _ in range(spacing):
        params = _sweep(assembly, params, rng)
    while True:
        for _ in range(spacing):
            params = _sweep(assembly, params, rng)
        yield params


def _sweep(assembly: Assembly, params: Array, rng: np.random.Generator) -> Array:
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
        new[span] = _draw_logit(logit, params[span], block.features, rng)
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


def _draw_logit(link: LogitLink, params: Array, features: Array, rng: np.random.Generator) -> Array:
    """Jeffreys' Dirichlet posterior, or with predictors a Metropolis step from the Laplace law."""
    if link.width == 1:
        counts = features[link.indicators].sum(axis=1)
        logs = np.log(rng.gamma(np.append(features.shape[1] - counts.sum(), counts) + 0.5))
        return logs[1:] - logs[0]

    def at(point: Array) -> tuple[float, Array, Array]:
        logs, chances = link.evaluate(link.coefficients(point), features)
        sums = link.derivatives(chances, features, np.ones(len(logs)))
        precision = link.information(point, sums)[0] + np.eye(len(point)) / PRIOR_SD**2
        step = np.linalg.solve(precision, link.score(point, sums) - point / PRIOR_SD**2)
        return logs.sum() - point @ point / (2 * PRIOR_SD**2), step, precision

    mode = np.zeros(len(params))
    for _ in range(50):
        _, step, precision = at(mode)
        mode += step / max(1.0, np.abs(step).max() / 2)
        if np.abs(step).max() < 1e-4:
            break
    root, df = np.linalg.cholesky(precision), 4 + 2 * len(mode)

    def log_ratio(point: Array) -> float:
        """Of the posterior to the t proposal."""
        return at(point)[0] + (df + len(mode)) / 2 * np.log1p(
            np.sum(((point - mode) @ root) ** 2) / df
        )

    current = log_ratio(params)
    for _ in range(3):
        trial = mode + np.linalg.solve(root.T, rng.normal(size=len(mode))) * np.sqrt(
            df / rng.chisquare(df)
        )
        # The ML estimate of an empty cell is far in the tail, and no place to linger.
        if (
            np.log(rng.random()) < (proposed := log_ratio(trial)) - current
            or np.abs(params).max() > 3 * PRIOR_SD
        ):
            params, current = trial, proposed
    return params
