"""The probability of each pattern of missing values, as a chain of logits.

The incomplete variables are taken in order, from the least to the most often missing. Whether one
is missing depends on

- the always-observed columns, through a cubic in each one's rank;
- which of the earlier variables are missing, and whether any is, times those ranks;
- the ranks of the earlier variables, where they are observed.

All of that is observed, so the model is one of missing at random. It includes drop-out that
depends on earlier answers. Weak normal priors keep the coefficients finite.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from missreg._data.parts import Parts
from missreg._robust.columns import Block
from missreg._robust.working_law import Ranks
from missreg._types import Array

# Prior SDs of the coefficients, whose predictors have variances of about 1 or are indicators.
LINEAR_SD, CURVED_SD, INDICATOR_SD = 1.0, 0.15, 10.0
MOST_STEPS = 25


@dataclass(frozen=True)
class WeightedMatrix:
    """Some rows of the working columns."""

    matrix: Array
    weight: Array


@dataclass(frozen=True)
class Predictors:
    """What the logits read of n rows, with the rows along the last axis."""

    always: Array  # the constant, then the always-observed columns' ranks, then their curves
    linear: Array  # those ranks alone
    ranks: Array  # of the incomplete columns, and zero where missing
    missing: Array  # (variables, n)


class MissingnessModel:
    """`sample` gives the ranks, and `fit` the coefficients."""

    def __init__(self, sample: WeightedMatrix, blocks: Sequence[Block]) -> None:
        matrix, weight = sample.matrix, sample.weight
        # Variables that are missing in just the same rows are one step of the chain.
        together: dict[bytes, list[int]] = {}
        for block in blocks:
            if block.incomplete:
                key = np.isnan(matrix[:, block.span.start]).tobytes()
                together.setdefault(key, []).extend(range(block.span.start, block.span.stop))
        self.steps = sorted(together.values(), key=lambda own: weight @ np.isnan(matrix[:, own[0]]))
        self._incomplete = [j for own in self.steps for j in own]
        self._always = [j for j in range(matrix.shape[1]) if j not in self._incomplete]
        self._ranks = [Ranks.of(column, weight) for column in matrix.T]
        self._curved = [i for i, j in enumerate(self._always) if len(self._ranks[j].values) > 2]
        self._earlier_columns = np.cumsum([0, *map(len, self.steps)])
        self.coefficients = [np.zeros(len(self._prior_sds(j))) for j in range(len(self.steps))]

    def fit(self, pieces: Parts[WeightedMatrix], scale: float) -> None:
        """Newton's method on all the rows, whose weights count `scale` rows each."""
        predictors = pieces.map(lambda piece: (self.predictors(piece.matrix), piece.weight)).keep()
        for _ in range(MOST_STEPS):
            sums = predictors.total(partial(self._derivatives, list(self.coefficients)))
            decrements = []
            for j, (score, information) in enumerate(sums):
                precision = self._prior_sds(j) ** -2.0
                score = scale * score - precision * self.coefficients[j]
                step = np.linalg.solve(scale * information + np.diag(precision), score)
                self.coefficients[j] = self.coefficients[j] + step / max(1, np.abs(step).max() / 3)
                decrements.append(step @ score)
            if max(decrements) < 0.05:
                break

    def predictors(self, matrix: Array) -> Predictors:
        pairs = zip(self._ranks, matrix.T, strict=True)
        centred = np.array([2 * ranks.fraction(column) - 1 for ranks, column in pairs])
        linear, t = np.sqrt(3) * centred[self._always], centred[self._always][self._curved]
        # Legendre polynomials, which are orthonormal over the ranks.
        quadratic, cubic = np.sqrt(5) * (3 * t**2 - 1) / 2, np.sqrt(7) * (5 * t**2 - 3) * t / 2
        return Predictors(
            np.vstack([np.ones(len(matrix)), linear, quadratic, cubic]),
            linear,
            np.sqrt(3) * np.nan_to_num(centred[self._incomplete]),
            np.isnan(matrix[:, [own[0] for own in self.steps]]).T,
        )

    def complete_probability(self, matrix: Array) -> Array:
        """For complete rows, the probability that they had of being complete."""
        predictors = self.predictors(matrix)
        logits = [own @ self._design(predictors, j) for j, own in enumerate(self.coefficients)]
        return special.expit(-np.array(logits)).prod(axis=0)

    def blank(
        self, matrix: Array, row: Array, uniforms: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """For each `row` of a complete `matrix`, a pattern that it might have had instead.

        The patterns divide the unit interval by their probabilities, and each of the `uniforms`
        picks one, so evenly spread numbers give evenly spread patterns. Returns the hidden
        columns, (points, d), and each number's position within its pattern's part.
        """
        predictors, count = self.predictors(matrix), len(self.steps)
        complete = self.complete_probability(matrix)[row]
        position = complete + (1 - complete) * uniforms  # the complete pattern comes first
        length = np.ones(len(row))
        missing = np.zeros((count, len(row)))
        any_missing = np.zeros(len(row), dtype=bool)
        hidden = np.zeros((len(row), matrix.shape[1]), dtype=bool)
        for j, own in enumerate(self.coefficients):
            sizes = [len(predictors.always), self._earlier_columns[j], j]
            _, on_ranks, on_missing, on_any = np.split(own, np.cumsum(sizes))
            logit = (own @ self._design(predictors, j))[row]
            if j:
                # A missing variable adds its own coefficient, and takes away its rank's part.
                parts = on_ranks[:, None] * predictors.ranks[: len(on_ranks)]
                changes = on_missing[:, None] - np.add.reduceat(parts, self._earlier_columns[:j])
                logit += np.einsum("jb,jb->b", changes.take(row, axis=1), missing[:j])
                logit += any_missing * (on_any[0] + on_any[1:] @ predictors.linear)[row]
            observed = special.expit(-logit)
            lacks = position >= observed
            part = np.where(lacks, 1 - observed, observed).clip(min=1e-300)
            position, length = (position - lacks * observed) / part, length * part
            missing[j], hidden[:, self.steps[j]] = lacks, lacks[:, None]
            any_missing |= lacks
            spent = np.flatnonzero(any_missing & (length < 1e-6))  # its digits are running out
            position[spent], length[spent] = rng.random(len(spent)), 1.0
        return hidden, position

    def _design(self, predictors: Predictors, j: int) -> Array:
        if not j:
            return predictors.always
        earlier = predictors.missing[:j]
        any_missing = earlier.any(axis=0)
        ranks = predictors.ranks[: self._earlier_columns[j]]
        return np.vstack(
            [predictors.always, ranks, earlier, any_missing, any_missing * predictors.linear]
        )

    def _prior_sds(self, j: int) -> Array:
        linear = len(self._always)
        sds = [INDICATOR_SD, LINEAR_SD, CURVED_SD, LINEAR_SD, INDICATOR_SD, LINEAR_SD]
        counts = [1, linear, 2 * len(self._curved)]
        counts += [self._earlier_columns[j], j + 1, linear] if j else [0, 0, 0]
        return np.repeat(sds, counts)

    def _derivatives(
        self, coefficients: list[Array], piece: tuple[Predictors, Array]
    ) -> tuple[tuple[Array, Array], ...]:
        """Each logit's score and information."""
        predictors, weight = piece
        sums = []
        for j, own in enumerate(coefficients):
            design = self._design(predictors, j)
            probability = special.expit(own @ design)
            score = design @ (weight * (predictors.missing[j] - probability))
            weighted = design * np.sqrt(weight * probability * (1 - probability))
            sums.append((score, weighted @ weighted.T))
        return tuple(sums)
