"""The working law of all of a model's columns, and draws of missing values from it.

It is an average of normal mixtures of several sizes. Some are fitted to the columns as they are,
which suits straight-line relations, and some to their normal scores, which suits skewed columns.

A categorical enters through its indicators. Within a class, a missing one is drawn by Bayes' rule,
with the other columns normal and linear in the indicators.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from missreg._robust.columns import Block
from missreg._robust.mixture import Mixture, MixtureFitter, grouped
from missreg._types import Array

MOST_CLASSES = 8
KNOTS = 60


@dataclass(frozen=True)
class Ranks:
    """A column's observed distribution function, at a few of its values."""

    values: Array
    fractions: Array  # of the rows below each, counting half of those equal to it

    @classmethod
    def of(cls, column: Array, weight: Array) -> Ranks:
        seen = ~np.isnan(column)
        if not seen.any():
            return cls(np.zeros(1), np.full(1, 0.5))
        values, place = np.unique(column[seen], return_inverse=True)
        mass = np.bincount(place, weight[seen]) / weight[seen].sum()
        fractions = np.clip(np.cumsum(mass) - mass / 2, 1e-9, 1 - 1e-9)
        lowest, highest = special.ndtri(fractions[[0, -1]])
        wanted = special.ndtr(np.linspace(lowest, highest, KNOTS))
        knots = np.unique(np.searchsorted(fractions, wanted).clip(max=len(values) - 1))
        knots = np.union1d(knots, [0, len(values) - 1])
        return cls(values[knots], fractions[knots])

    def fraction(self, column: Array) -> Array:
        return np.interp(column, self.values, self.fractions)

    def to_scores(self, column: Array) -> Array:
        return np.interp(column, self.values, special.ndtri(self.fractions))

    def from_scores(self, scores: Array) -> Array:
        return np.interp(scores, special.ndtri(self.fractions), self.values)


@dataclass(frozen=True)
class Member:
    """One mixture of the average. `scored` has the columns that it sees as normal scores."""

    mixture: Mixture
    scored: dict[int, Ranks]
    categoricals: Sequence[Block]  # the incomplete ones

    def refitted(self, matrix: Array, weight: Array) -> Member:
        fitter = MixtureFitter(_to_scores(matrix, self.scored), weight)
        return replace(self, mixture=fitter.refit(self.mixture))

    def draw(
        self, matrix: Array, row: Array, hidden: Array, uniforms: Array, rng: np.random.Generator
    ) -> Array:
        """An antithetic pair of completions for each of b points, of shape (b, 2, d).

        A point is the `row` of `matrix` without its `hidden` columns, and its `uniforms` entry
        picks its class. Equal points should be adjacent, so that they share their conditioning.
        """
        is_new = np.append(True, (row[1:] != row[:-1]) | (hidden[1:] != hidden[:-1]).any(axis=1))
        case, groups = np.cumsum(is_new) - 1, grouped(hidden[is_new])
        filled = np.nan_to_num(_to_scores(matrix, self.scored))
        law = self.mixture.condition(filled, row[is_new], groups)
        thresholds = np.cumsum(law.probabilities[:-1], axis=0).take(case, axis=1)
        classes = (uniforms > thresholds).sum(axis=0)

        completed = np.repeat(matrix[row][:, None], 2, axis=1)
        for group, means, covariances in zip(groups, law.means, law.covariances, strict=True):
            place = np.full(case[-1] + 1, -1)
            place[group.cases] = np.arange(len(group.cases))
            points = np.flatnonzero(place[case] >= 0)
            at, k = place[case[points]], classes[points]
            columns, mean = group.columns[at], means[k, at]
            root = np.linalg.cholesky(covariances)[k, group.pattern[at]]
            noise, choices = rng.standard_normal(columns.shape), None
            if self.categoricals:
                choices = rng.random((len(self.categoricals), len(points)))
            for side in range(2):
                if choices is not None:
                    self._choose_levels(noise, choices, columns, mean, root, k)
                    choices = 1 - choices
                drawn = mean + np.einsum("bij,bj->bi", root, noise)
                completed[points[:, None], side, columns] = drawn
                noise = -noise
        for j, ranks in self.scored.items():
            points = np.flatnonzero(hidden[:, j])
            completed[points, :, j] = ranks.from_scores(completed[points, :, j])
        return completed

    def _choose_levels(
        self, noise: Array, choices: Array, columns: Array, mean: Array, root: Array, k: Array
    ) -> None:
        """Set the `noise` of the indicators so that mean + root @ noise is a drawn level's.

        Indicators come first and `root` is lower triangular, so later columns follow their law
        given the drawn levels.
        """
        for block, uniforms in zip(self.categoricals, choices, strict=True):
            points, first = np.nonzero(columns == block.span.start)
            width = block.span.stop - block.span.start
            own = first[:, None] + np.arange(width)
            loadings = root[points[:, None], own]
            earlier = noise[points] * (np.arange(columns.shape[1]) < first[:, None])
            centre = mean[points[:, None], own] + np.einsum("bij,bj->bi", loadings, earlier)
            triangle = np.take_along_axis(loadings, own[:, None], axis=2)
            needed = np.eye(width + 1)[1:] - centre[:, :, None]  # (points, width, levels)
            for i in range(width):
                needed[:, i] -= np.einsum("bj,bjl->bl", triangle[:, i, :i], needed[:, :i])
                needed[:, i] /= triangle[:, i, i, None]
            log_odds = self._level_offsets(block)[k[points]] - (needed**2).sum(axis=1) / 2
            cumulative = np.cumsum(special.softmax(log_odds, axis=1)[:, :-1], axis=1)
            level = (uniforms[points, None] > cumulative).sum(axis=1)
            noise[points[:, None], own] = needed[np.arange(len(points)), :, level]

    def _level_offsets(self, block: Block) -> Array:
        """(K, levels): what turns the indicators' normal density into the levels' probabilities."""
        means = self.mixture.means[:, block.span]
        precisions = np.linalg.inv(self.mixture.covariances[:, block.span, block.span])
        probabilities = np.column_stack([1 - means.sum(axis=1), means]).clip(min=1e-6)
        deviations = np.eye(means.shape[1] + 1)[:, 1:] - means[:, None]
        distances = np.einsum("kli,kij,klj->kl", deviations, precisions, deviations)
        return np.log(probabilities) + distances / 2


def fit_working_law(matrix: Array, weight: Array, blocks: Sequence[Block]) -> list[Member]:
    """The members of the average. Classes are added for as long as AIC improves."""
    categoricals = [block for block in blocks if block.categorical and block.incomplete]
    indicators = max((block.span.stop for block in blocks if block.categorical), default=0)
    ranks = {j: Ranks.of(matrix[:, j], weight) for j in range(indicators, matrix.shape[1])}
    scored = {j: each for j, each in ranks.items() if len(each.values) > 2}
    members = []
    for scale in ({}, scored):
        mixtures: list[Mixture] = []
        best = -np.inf
        for mixture, llf in MixtureFitter(_to_scores(matrix, scale), weight).sequence(MOST_CLASSES):
            if mixtures and llf - mixture.size < best:
                break
            mixtures.append(mixture)
            best = llf - mixture.size
        largest = mixtures[1:][-2:] or mixtures
        members += [Member(mixture, scale, categoricals) for mixture in largest]
        if len(mixtures) == 1 and not scale:  # one normal law fits the columns as they are
            break
    return members


def _to_scores(matrix: Array, scored: dict[int, Ranks]) -> Array:
    matrix = matrix.copy()
    for j, ranks in scored.items():
        matrix[:, j] = ranks.to_scores(matrix[:, j])
    return matrix
