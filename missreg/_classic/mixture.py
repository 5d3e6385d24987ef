"""Mixtures of normal regressions y = B x + e. A plain mixture has x = 1.

Each component is one normal link on the same block of rows, so gaps in y and Louis' identity are
handled by the regressions' own E-step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from missreg._conditionals.base import Expectations, Setting
from missreg._conditionals.chain import Chain, JointDensity
from missreg._conditionals.normal import Normal
from missreg._design.augmentation import Dependence, FeatureRows
from missreg._estep.blocks import Block, pack
from missreg._estep.components import Components as NormalComponents
from missreg._estep.conditioning import BlockPosterior, condition
from missreg._estep.louis import CompleteScore
from missreg._estep.quadratics import FourthMoments
from missreg._estep.statistics import statistics
from missreg._optimize.problem import EMProblem
from missreg._types import Array

BLOCK_ROWS = 2**14


@dataclass(frozen=True)
class Components:
    """As constraints, NaN marks what is free."""

    weights: Array  # (K,)
    coefficients: Array  # (K, d, k)
    covariances: Array  # (K, d, d)

    def take(self, order: Array) -> Components:
        return Components(self.weights[order], self.coefficients[order], self.covariances[order])


class Collapsed(Exception):
    """A component has shrunk onto a few rows."""


def _blocks(x: Array, y: Array, weight: Array) -> list[Block]:
    dependence = Dependence(x.shape[1] + np.arange(y.shape[1]), np.empty((0, 2), int))
    blocks = []
    for start in range(0, len(y), BLOCK_ROWS):
        rows = np.arange(start, min(start + BLOCK_ROWS, len(y)))
        features, missing = np.vstack([x[rows].T, np.nan_to_num(y[rows].T)]), np.isnan(y[rows].T)
        own = FeatureRows(
            features,
            missing,
            slopes=np.empty((0, len(rows))),
            responses={},
            stratum=None,
            weight=weight[rows],
            log_weight=None,
            origin=rows,
            owner=None,
        )
        blocks.append(pack(own, dependence))
    return blocks


def _densities(parts: Components) -> list[JointDensity]:
    white = np.linalg.inv(np.linalg.cholesky(parts.covariances))
    rows = np.concatenate([-white @ parts.coefficients, white], axis=2)
    constants = np.log(parts.weights) + np.log(
        np.einsum("cjj->cj", white) / np.sqrt(2 * np.pi)
    ).sum(axis=1)
    return [
        JointDensity(np.empty(0), [own], [constant])
        for own, constant in zip(rows, constants, strict=True)
    ]


def log_densities(parts: Components, x: Array, y: Array) -> Array:
    """Each row's joint log-density with each component, of shape (K, rows)."""
    logs = np.empty((len(parts.weights), len(y)))
    for block in _blocks(x, y, np.ones(len(y))):
        logs[:, block.origin] = [
            condition(block, density).log_density for density in _densities(parts)
        ]
    return logs


class Mixture(EMProblem):
    """The parameters are log-odds of the free weights, then the free entries of the links.

    A link regresses each y on x and the earlier y's, and equal variances tie all of it but x's
    coefficients. A component with a fixed mean takes it off y first, and has none of those.
    """

    def __init__(self, x: Array, y: Array, weight: Array, fixed: Components, equal: bool) -> None:
        self.blocks, self.rows, self.fixed, self.equal = (
            _blocks(x, y, weight),
            weight.sum(),
            fixed,
            equal,
        )
        count, self.d, self.k = fixed.coefficients.shape
        self.free_weight = np.isnan(fixed.weights)
        self.free_mean, self.free_spread = (
            np.isnan(a[:, 0, 0]) for a in (fixed.coefficients, fixed.covariances)
        )
        self.odds = max(int(self.free_weight.sum()) - 1, 0)
        self._left = 1 - np.nansum(fixed.weights)
        columns = np.eye(self.k + self.d)
        self.link = Normal(
            Setting(
                [""] * self.d,
                [""] * self.k,
                columns[:, : self.k],
                spreads=np.ones(self.d),
                variable_matrix=columns[:, self.k :],
            )
        )
        self._mask = np.tri(self.d, self.k + self.d, self.k, dtype=bool)
        self._below = np.tri(self.d, k=-1)
        of_mean = np.nonzero(self._mask)[1] < self.k

        self.slots, self.size, shared = np.full((count, self.link.size), -1), self.odds, None
        for c, slots in enumerate(self.slots):
            for part, free in ((of_mean, self.free_mean[c]), (~of_mean, self.free_spread[c])):
                if free and (part is of_mean or shared is None):
                    slots[part] = self.size + np.arange(part.sum())
                    self.size += int(part.sum())
                    shared = slots[part] if equal and part is not of_mean else shared
                elif free:
                    slots[part] = shared
        self._offsets = np.tile(np.eye(self.k + self.d), (count, 1, 1))
        self._offsets[:, self.k :, : self.k] = -np.nan_to_num(fixed.coefficients)
        spreads = np.where(self.free_spread[:, None, None], np.eye(self.d), fixed.covariances)
        self._held = self._to_links(np.zeros_like(fixed.coefficients), spreads)

    def pack(self, parts: Components) -> Array:
        params, logs = np.empty(self.size), np.log(parts.weights[self.free_weight])
        params[: self.odds] = logs[1:] - logs[:1]
        links = self._to_links(
            parts.coefficients * self.free_mean[:, None, None], parts.covariances
        )
        params[self.slots[self.slots >= 0]] = links[self.slots >= 0]
        return params

    def unpack(self, params: Array) -> Components:
        weights = self.fixed.weights.copy()
        weights[self.free_weight] = self._left * self._shares(params)
        table = np.zeros((len(weights), *self._mask.shape))
        table[:, self._mask] = self._links(params)
        own = table[:, :, self.k :]
        mixing = np.linalg.inv(np.eye(self.d) - own * self._below)
        root = mixing * np.exp(np.einsum("cjj->cj", own))[:, None]
        coefficients = mixing @ table[:, :, : self.k] - self._offsets[:, self.k :, : self.k]
        return Components(weights, coefficients, root @ root.transpose(0, 2, 1))

    def e_step(self, params: Array) -> tuple[tuple[Array, Array], float]:
        """Each component's expected cross-product and number of rows."""
        size, llf = self.k + self.d, 0.0
        grams, counts = np.zeros((len(self.slots), size, size)), np.zeros(len(self.slots))
        try:
            with np.errstate(all="ignore"):
                densities = _densities(self.unpack(params))
                for block in self.blocks:
                    posteriors, own = self._posteriors(block, densities)
                    grams += [statistics(p, size).cross_products[0] for p in posteriors]
                    counts += [posterior.weight.sum() for posterior in posteriors]
                    llf += own
        except np.linalg.LinAlgError:
            llf = -np.inf
        return (grams, counts), llf

    def m_step(self, expected: tuple[Array, Array], params: Array) -> Array:
        return self.pack(self.estimate(*expected))

    def estimate(self, grams: Array, counts: Array) -> Components:
        k, free, spread = self.k, self.free_mean, self.free_spread
        if (
            counts < np.where(spread & (not self.equal), k * free + self.d, k * free / 2) + 1e-6
        ).any():
            raise Collapsed
        coefficients = self.fixed.coefficients.copy()
        try:
            coefficients[free] = np.linalg.solve(
                grams[free, :k, :k], grams[free, :k, k:]
            ).transpose(0, 2, 1)
        except np.linalg.LinAlgError:
            raise Collapsed from None
        rows = np.concatenate(
            [-coefficients, np.broadcast_to(np.eye(self.d), self.fixed.covariances.shape)], axis=2
        )
        squares, covariances = rows @ grams @ rows.transpose(0, 2, 1), self.fixed.covariances.copy()
        if spread.any():
            pooled = squares[spread].sum(axis=0) / counts[spread].sum()
            covariances[spread] = (
                pooled if self.equal else (squares / counts[:, None, None])[spread]
            )
            if np.linalg.eigvalsh(covariances[spread]).min() < 1e-12:
                raise Collapsed
        weights = self.fixed.weights.copy()
        weights[self.free_weight] = (
            self._left * counts[self.free_weight] / counts[self.free_weight].sum()
        )
        return Components(weights, coefficients, covariances)

    def is_spurious(self, params: Array) -> bool:
        """Whether a component is both far narrower than the rest and made of few rows."""
        parts = self.unpack(params)
        white = np.linalg.inv(np.linalg.cholesky(np.tensordot(parts.weights, parts.covariances, 1)))
        narrowest = np.linalg.eigvalsh(white @ parts.covariances @ white.T)[:, 0]
        few = parts.weights * self.rows < 5 * (self.k + self.d)
        return bool((self.free_spread & few & (narrowest < 0.01)).any())

    def score(self, expected: tuple[Array, Array], params: Array) -> Array:
        score, counts = np.zeros(self.size + 1), expected[1][self.free_weight]
        score[: self.odds] = (counts - counts.sum() * self._shares(params))[1:]
        for slots, own, gram, count in zip(
            self.slots, self._links(params), *self._shifted(expected), strict=True
        ):
            score[slots] += (
                self.link.score(own, Expectations(gram[0, 0], gram, None))
                + (gram[0, 0] - count) * self.link.is_log_sd
            )
        return score[:-1]

    def complete_information(self, expected: tuple[Array, Array], params: Array) -> list[Array]:
        total, shares = np.zeros((self.size + 1, self.size + 1)), self._shares(params)[1:]
        odds = expected[1][self.free_weight].sum() * (np.diag(shares) - np.outer(shares, shares))
        total[: self.odds, : self.odds] = odds
        for slots, own, gram in zip(
            self.slots, self._links(params), self._shifted(expected)[0], strict=True
        ):
            for j, block in enumerate(
                self.link.information(own, Expectations(gram[0, 0], gram, None))
            ):
                places = slots[self.link.equation_of == j]
                total[np.ix_(places, places)] += block
        return [total[:-1, :-1]]

    def missing_information(self, expected: tuple[Array, Array], params: Array) -> Array:
        """The variance within each component, from the gaps, and that between components."""
        total, densities = np.zeros((self.size + 1, self.size + 1)), _densities(self.unpack(params))
        scorers, movable = [], self.k + np.arange(self.d)
        for own, offset in zip(self._links(params), self._offsets, strict=True):
            scorer = CompleteScore(Chain([self.link], 1), own, movable, 0)
            (form,) = scorer.quadratics
            scorer.quadratics = [
                replace(
                    form, directions=form.directions @ offset, residuals=form.residuals @ offset
                )
            ]
            scorers.append(scorer)
        odds = np.zeros((len(self.slots), self.odds))
        odds[self.free_weight] = (np.eye(self.free_weight.sum()) - self._shares(params))[:, 1:]
        for block in self.blocks:
            mean = np.zeros((self.size + 1, len(block.weight)))
            for c, posterior in enumerate(self._posteriors(block, densities)[0]):
                slots, mixture = (
                    np.append(np.arange(self.odds), self.slots[c]),
                    NormalComponents.of(posterior),
                )
                scores = np.vstack(
                    [
                        np.outer(odds[c], np.ones(len(block.weight))),
                        scorers[c].given_components(mixture),
                    ]
                )
                weighted = scores * posterior.weight
                own = weighted @ scores.T
                if (covariances := mixture.sparse_covariances(movable)).nnz:
                    moments = FourthMoments(movable)
                    moments.add(mixture.mean, posterior.weight, covariances)
                    own[self.odds :, self.odds :] += moments.variance(scorers[c].quadratics[0])
                total[np.ix_(slots, slots)] += own
                mean[slots] += weighted
            total -= (mean / block.weight) @ mean.T
        return total[:-1, :-1]

    @staticmethod
    def _posteriors(
        block: Block, densities: Sequence[JointDensity]
    ) -> tuple[list[BlockPosterior], float]:
        posteriors = [condition(block, density) for density in densities]
        logs = np.array([posterior.log_density for posterior in posteriors])
        top = logs.max(axis=0)
        logs -= top
        shares = np.exp(logs, out=logs)
        total = shares.sum(axis=0)
        shares *= block.weight / total
        llf = float(np.einsum("n,n->", block.weight, top + np.log(total)))
        return [replace(p, weight=share) for p, share in zip(posteriors, shares, strict=True)], llf

    def _shares(self, params: Array) -> Array:
        logs = np.concatenate([[0.0], params[: self.odds]])
        odds = np.exp(logs - logs.max())
        return odds / odds.sum() if self.free_weight.any() else odds[:0]

    def _links(self, params: Array) -> Array:
        return np.where(self.slots >= 0, np.append(params, 0.0)[self.slots], self._held)

    def _shifted(self, expected: tuple[Array, Array]) -> tuple[Array, Array]:
        return self._offsets @ expected[0] @ self._offsets.transpose(0, 2, 1), expected[1]

    def _to_links(self, coefficients: Array, covariances: Array) -> Array:
        root = np.linalg.cholesky(covariances)
        sd = np.einsum("cjj->cj", root)
        unmixing = np.linalg.inv(root / sd[:, None])
        own = np.log(sd)[:, None] * np.eye(self.d) - unmixing * self._below
        return np.concatenate([unmixing @ coefficients, own], axis=2)[:, self._mask]
