"""The variance of the normal links' scores within candidates. docs/method.md derives it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from missreg._conditionals.chain import Chain
from missreg._types import Array

STRIP = 2**23  # numbers of the fourth-moment matrix that are held at a time


@dataclass(frozen=True)
class Quadratics:
    """One stratum's scores: (directions @ u) * (residuals @ u)[equation] - constant.

    A non-normal response adds two features, its density's derivatives in the predictor and in the
    scale. Given a node they are known, and its scores take the same form.
    """

    places: Array  # in the whole parameter vector
    directions: Array
    residuals: Array
    equation: Array
    constant: Array

    @classmethod
    def of(cls, chain: Chain, params: Array, stratum: int) -> Quadratics:
        parts, count, extra = [], 0, ((0, 0), (0, 2 * len(chain.outcomes)))
        for link, span in chain.normals_in(stratum):
            own = params[span]
            places, equation = np.arange(span.start, span.stop), count + link.equation_of
            matrices = (np.pad(m, extra) for m in (link.directions(own), link.residuals(own)[0]))
            parts.append((places, *matrices, equation, link.is_log_sd))
            count += len(link.responses)
        for outcome, span in chain.outcomes:
            is_scale = outcome.directions[:, -1] > 0
            directions = np.pad(outcome.directions[:, :-1], extra)
            directions[is_scale, 0] = 1.0
            residuals = np.eye(2, directions.shape[1], directions.shape[1] - 2)
            places = np.arange(span.start, span.stop)
            parts.append((places, directions, residuals, count + is_scale, is_scale & False))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def at(self, left: Array, right: Array) -> Array:
        """The bilinear form, column by column."""
        product = self.directions @ left
        product *= (self.residuals @ right)[self.equation]
        return product


class FourthMoments:
    """For each pair (b, d) of features missing together, the sum of C[b, d] (mm' + C/2)."""

    def __init__(self, movable: Array) -> None:
        self.movable = movable
        self.outer: dict[int, Array] = {}
        self.squares: sparse.csr_matrix | None = None

    def add(self, mean: Array, weight: Array, covariances: sparse.csr_matrix) -> None:
        weighted = covariances.copy()
        weighted.data *= np.repeat(weight, np.diff(covariances.indptr))
        by_pair = weighted.T.tocsr()
        squares = by_pair @ covariances
        self.squares = squares if self.squares is None else self.squares + squares
        rows, ends = np.ascontiguousarray(mean.T), by_pair.indptr
        for pair in np.flatnonzero(np.diff(ends)).tolist():
            span = slice(ends[pair], ends[pair + 1])
            members = rows.take(by_pair.indices[span], axis=0)
            outer = (members.T * by_pair.data[span]) @ members
            self.outer[pair] = self.outer[pair] + outer if pair in self.outer else outer

    def variance(self, form: Quadratics) -> Array:
        """J T J', where T holds the moments and J each quadratic's symmetric matrix."""
        count, size = len(self.movable), form.directions.shape[1]
        self._add_squares()
        jacobian = self._jacobian(form)
        total = np.zeros((len(form.places), len(form.places)))
        step = max(1, STRIP // (count * size * size))
        for start in range(0, count, step):
            stop = min(start + step, count)
            strip = np.zeros((count, size, stop - start, size))
            for pair, moment in self.outer.items():
                b, d = divmod(pair, count)
                if start <= d < stop:
                    strip[b, :, d - start] = moment
                if start <= b < stop:
                    strip[d, :, b - start] = moment
            half = jacobian @ strip.reshape(count * size, -1)
            part = jacobian if stop - start == count else jacobian[:, start * size : stop * size]
            total += part @ np.ascontiguousarray(half.T)
        return total

    def _add_squares(self) -> None:
        if self.squares is None:
            return
        ends, count = self.squares.indptr, len(self.movable)
        for pair, moment in self.outer.items():
            span = slice(ends[pair], ends[pair + 1])
            b, d = (self.movable[i] for i in np.divmod(self.squares.indices[span], count))
            moment[b, d] += self.squares.data[span] / 2
            moment[d, b] = moment[b, d]
        self.squares = None

    def _jacobian(self, form: Quadratics) -> sparse.csr_matrix:
        """J[parameter, (b, f)] = D[b] A[f] + A[b] D[f], for direction D and residual A."""
        count, size = len(self.movable), form.directions.shape[1]
        slot = np.full(size, -1)
        slot[self.movable] = np.arange(count)
        row, feature = np.nonzero(form.directions)
        values = form.directions[row, feature, None] * form.residuals[form.equation[row]]
        entry, other = np.nonzero(values)
        row, feature, values = row[entry], feature[entry], values[entry, other]
        b, f = slot[np.concatenate([feature, other])], np.concatenate([other, feature])
        moving = b >= 0
        places = (np.tile(row, 2)[moving], (b * size + f)[moving])
        shape = (len(form.places), count * size)
        return sparse.csr_matrix((np.tile(values, 2)[moving], places), shape=shape)
