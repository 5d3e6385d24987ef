"""The E-step of one block: the law of what is missing, given what is observed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from missreg._conditionals.chain import Density, Statistics
from missreg._conditionals.links import Derivatives
from missreg._estep.blocks import Batch, Block
from missreg._estep.hermite import Tilt, tilt
from missreg._types import Array


@dataclass(frozen=True)
class Posterior:
    """Given its candidate a row's features are normal, until a non-normal response tilts them."""

    block: Block
    mean: Array  # (features, rows)
    covariances: list[Array]  # for each batch, (s, s, groups)
    share: Array | None  # each candidate's probability; None when every row has just one
    weight: Array  # the row's weight times that probability
    chances: list[Array]  # each logit link's fitted probabilities
    log_density: Array  # of each candidate
    tilt: Tilt | None
    llf: float


def condition(block: Block, density: Density) -> Posterior:
    """Integrate out the missing reals, then weigh each row's candidates against each other."""
    features = block.features
    mean = features.copy() if block.batches else features
    log_density = np.zeros(features.shape[1])
    covariances = []
    if block.batches:
        first = min(batch.slots[0].min() for batch in block.batches)
        pull = np.empty_like(features)
        for stratum, rows in block.strata:
            np.matmul(
                density.precisions[stratum][first:], features[:, rows], out=pull[first:, rows]
            )
    for batch in block.batches:
        covariance, log_volume = _covariance(batch, density.precisions[batch.stratum])
        covariances.append(covariance)
        shift = np.einsum("abn,bn->an", per_row(covariance, batch), pull.take(batch.cells))
        cells = mean.reshape(-1)
        cells[batch.cells] = -shift if batch.loading is None else cells[batch.cells] - shift
        log_density[batch.rows] = per_row(log_volume, batch)
    for stratum, rows in block.strata:
        if len(density.residuals[stratum]):
            residuals = density.residuals[stratum] @ mean[:, rows]
            squares = np.einsum("en,en->n", residuals, residuals)
            # The constant's own feature is not 1 in a collapsed row, so it is not multiplied in.
            log_density[rows] += density.constants[stratum] - 0.5 * squares
    chances = []
    for link, coefficients in density.logits if block.logits else []:
        own, fitted = link.evaluate(coefficients, features)
        log_density += own
        chances.append(fitted)

    if block.log_weight is not None:
        log_density += block.log_weight
    posterior = Posterior(
        block, mean, covariances, None, block.weight, chances, log_density, None, 0.0
    )
    tilted = None
    if density.predictor is not None and block.outcome is not None:
        pull = covariance_times(posterior, density.predictor.coefficients)
        tilted = tilt(density.predictor, block.outcome, mean, pull)
        log_density += tilted.log_density

    if block.owner is None:
        return replace(
            posterior, tilt=tilted, llf=float(np.einsum("n,n->", block.weight, log_density))
        )
    share, log_total = normalise(log_density, block.owner)
    weight = block.weight * share
    llf = float(np.einsum("n,n->", weight, log_total[block.owner]))
    return replace(posterior, share=share, weight=weight, tilt=tilted, llf=llf)


def covariance_times(posterior: Posterior, vectors: Array) -> Array:
    """Each candidate's normal covariance times one vector, or times its own column of `vectors`."""
    result = np.zeros_like(posterior.mean)
    for batch, covariance in zip(posterior.block.batches, posterior.covariances, strict=True):
        if vectors.ndim == 1:
            product = per_row(np.einsum("abg,bg->ag", covariance, vectors[batch.slots]), batch)
        else:
            product = np.einsum("abn,bn->an", per_row(covariance, batch), vectors.take(batch.cells))
        result.reshape(-1)[batch.cells] = product
    return result


def normalise(log_density: Array, owner: Array) -> tuple[Array, Array]:
    """Each candidate's share of its row, and the log of each row's total."""
    top = np.full(owner.max() + 1, -np.inf)
    np.maximum.at(top, owner, log_density)
    share = np.exp(log_density - top[owner])
    total = np.bincount(owner, share)
    return share / total[owner], top + np.log(total)


def statistics(posterior: Posterior, density: Density, size: int) -> Statistics:
    """The expected sufficient statistics. The logit derivatives are taken at `density`."""
    derivatives: list[Derivatives | None] = [None] * len(density.logits)
    for i, chances in enumerate(posterior.chances):
        link = density.logits[i][0]
        derivatives[i] = link.derivatives(chances, posterior.block.features, posterior.weight)
    gram = _gram(posterior, len(density.residuals), size)
    if (tilted := posterior.tilt) is None:
        return Statistics(posterior.llf, gram, derivatives)

    def total(values: Array) -> Array:
        """The expected sum of values times the features."""
        sums = [posterior.weight * tilted.expect(values * x) for x in (1, tilted.x)]
        return posterior.mean @ sums[0] + tilted.axis @ sums[1]

    _, first, second, *scale = tilted.terms
    gradient, curvature = np.append(total(first), 0.0), np.zeros((size + 1, size + 1))
    curvature[:-1, :-1] = _gram(posterior, len(gram), size, second).sum(axis=0)
    if scale:
        gradient[-1], curvature[-1, -1] = (
            posterior.weight @ tilted.expect(scale[i]) for i in (0, 2)
        )
        curvature[-1, :-1] = curvature[:-1, -1] = total(scale[1])
    return Statistics(posterior.llf, gram, [*derivatives, Derivatives(gradient, curvature)])


def _gram(posterior: Posterior, strata: int, size: int, values: Array | float = 1.0) -> Array:
    """The expected cross-product in each stratum, weighted by `values` at a tilt's nodes."""
    block, weight, tilted = posterior.block, posterior.weight, posterior.tilt
    gram = np.zeros((strata, size, size))
    if tilted is not None:
        powers = (np.ones(len(tilted.x)), tilted.x, tilted.x**2 - 1)
        weight, shift, stretch = (weight * tilted.expect(values * power) for power in powers)
    for stratum, rows in block.strata:
        mean = posterior.mean[:, rows]
        if tilted is None:
            scaled = mean * np.sqrt(weight[rows])
            gram[stratum] = scaled @ scaled.T
        else:
            axis = tilted.axis[:, rows]
            gram[stratum] = (mean * weight[rows] + axis * shift[rows]) @ mean.T
            gram[stratum] += (mean * shift[rows] + axis * stretch[rows]) @ axis.T
    for batch, covariance in zip(block.batches, posterior.covariances, strict=True):
        totals = np.add.reduceat(weight[batch.rows], np.cumsum(batch.counts) - batch.counts)
        added = np.bincount(batch.pairs.ravel(), (covariance * totals).ravel(), size * size)
        gram[batch.stratum] += added.reshape(size, size)
    return gram


def per_row(array: Array, batch: Batch) -> Array:
    """Repeat each group's entry, on the last axis, for each of its rows."""
    if len(batch.counts) == batch.cells.shape[1]:
        return array
    return np.repeat(array, batch.counts, axis=-1)


def _covariance(batch: Batch, precision: Array) -> tuple[Array, Array]:
    """The covariance of the moving features, and the log of the normal integral's volume."""
    matrices, loading = precision.take(batch.pairs), batch.loading
    if loading is not None:
        matrices = np.einsum("amg,akg->mkg", loading, np.einsum("abg,bkg->akg", matrices, loading))
    log_volume = 0.5 * (len(matrices) * np.log(2 * np.pi) - invert(matrices))
    if loading is not None:
        matrices = np.einsum("akg,bkg->abg", np.einsum("amg,mkg->akg", loading, matrices), loading)
    return matrices, log_volume


def invert(matrices: Array) -> Array:
    """Invert positive definite matrices of shape (m, m, count) in place; return log-determinants.

    Sweeping all of them at once is many times faster than LAPACK on matrices this small.
    """
    pivots = np.empty(matrices.shape[1:])
    for k, pivot in enumerate(pivots):
        pivot[:] = matrices[k, k]
        column = matrices[:, k].copy()
        scaled = column / pivot
        matrices -= column[:, None] * scaled
        matrices[k] = matrices[:, k] = scaled
        matrices[k, k] = -1 / pivot
    np.negative(matrices, out=matrices)
    return np.log(pivots).sum(axis=0)
