"""Scores that are quadratic in normal features, and their variance. docs/method.md derives it.

A parameter of a normal conditional has the complete-data score (D u)(A u) - c, for a direction D
and a row A of the residual map. Write that as u'J u / 2 with J = D'A + A'D. If u has mean m and
covariance C, two such scores have covariance

    sum over b, d of  C[b, d]  J_1[b] (m m' + C / 2) J_2[d]'.

The sums over the rows of C[b, d] (m m' + C / 2) do not depend on the parameter. They are formed
once for each pair of features (b, d) that are ever missing together.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from missreg._conditionals.chain import Chain
from missreg._types import Array

STRIP = 2**23  # numbers of the fourth-moment matrix that are held at a time


@dataclass(frozen=True)
class QuadraticScores:
    """One stratum's scores: (directions @ u) * (residuals @ u)[equation] - constant.

    An integrated conditional's coefficients have this form too, if u is extended by one more
    feature: the score in eta, which is known given a node.
    """

    places: Array  # (scores,): in the whole parameter vector
    directions: Array  # (scores, features)
    residuals: Array  # (equations, features)
    equation: Array  # (scores,)
    constant: Array  # (scores,): True where 1 is subtracted

    @classmethod
    def of(cls, chain: Chain, params: Array, stratum: int) -> QuadraticScores:
        extension = ((0, 0), (0, int(chain.integrated is not None)))
        parts, equations = [], 0
        for step in chain.normal_in(stratum):
            normal = step.conditional
            directions = np.pad(normal.score_directions(params[step.span]), extension)
            residuals = np.pad(normal.residual_map(params[step.span]), extension)
            equation = equations + normal.equation_of
            parts.append((np.r_[step.span], directions, residuals, equation, normal.is_log_sd))
            equations += len(residuals)
        if chain.integrated is not None:
            directions = np.pad(chain.integrated.conditional.directions, extension)
            count, width = directions.shape
            places = chain.integrated.span.start + np.arange(count)
            last_feature = np.eye(1, width, width - 1)
            equation, constant = np.full(count, equations), np.zeros(count, dtype=bool)
            parts.append((places, directions, last_feature, equation, constant))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def bilinear(self, left: Array, right: Array) -> Array:
        """(D left)(A right), column by column, of shape (scores, columns)."""
        product = self.directions @ left
        product *= (self.residuals @ right)[self.equation]
        return product

    def traces(self, covariances: sparse.csr_matrix, movable: Array) -> Array:
        """D C A', which a component's covariance adds to its mean scores. (components, scores)."""
        present = np.flatnonzero(np.bincount(covariances.indices, minlength=1))
        b, d = (movable[place] for place in np.divmod(present, len(movable)))
        residuals = self.residuals[self.equation].T
        weights = self.directions.T[b] * residuals[d] + self.directions.T[d] * residuals[b]
        weights[b == d] /= 2
        return covariances[:, present] @ weights


class FourthMoments:
    """For each pair (b, d) of `movable` features, the weighted sum of C[b, d] (m m' + C / 2)."""

    def __init__(self, movable: Array) -> None:
        self.movable = movable
        self._sums: dict[int, Array] = {}  # by pair, numbered as in `Components.sparse_covariances`
        self._covariance_products: sparse.csr_matrix | None = None  # the sums of C[b, d] C[e, f]

    def add(self, mean: Array, weight: Array, covariances: sparse.csr_matrix) -> None:
        """Take in some components. `mean` has shape (features, components)."""
        weighted = covariances.copy()
        weighted.data *= np.repeat(weight, np.diff(covariances.indptr))
        by_pair = weighted.T.tocsr()
        products = by_pair @ covariances
        if self._covariance_products is not None:
            products += self._covariance_products
        self._covariance_products = products
        means, ends = np.ascontiguousarray(mean.T), by_pair.indptr
        for pair in np.flatnonzero(np.diff(ends)).tolist():
            span = slice(ends[pair], ends[pair + 1])
            members = means.take(by_pair.indices[span], axis=0)
            outer = (members.T * by_pair.data[span]) @ members
            self._sums[pair] = self._sums[pair] + outer if pair in self._sums else outer

    def variance(self, scores: QuadraticScores) -> Array:
        """The sum of the scores' covariances within components: J T J', where T holds the sums."""
        count, width = len(self.movable), scores.directions.shape[1]
        self._add_covariance_products()
        jacobian = self._jacobian(scores)
        total = np.zeros((len(scores.places), len(scores.places)))
        step = max(1, STRIP // (count * width * width))
        for start in range(0, count, step):
            stop = min(start + step, count)
            strip = np.zeros((count, width, stop - start, width))  # some columns of T
            for pair, moment in self._sums.items():
                b, d = divmod(pair, count)
                if start <= d < stop:
                    strip[b, :, d - start] = moment
                if start <= b < stop:
                    strip[d, :, b - start] = moment
            half = jacobian @ strip.reshape(count * width, -1)
            part = jacobian if stop - start == count else jacobian[:, start * width : stop * width]
            total += part @ np.ascontiguousarray(half.T)
        return total

    def _add_covariance_products(self) -> None:
        """Add C[b, d] C / 2 to each pair's sum."""
        products, self._covariance_products = self._covariance_products, None
        if products is None:
            return
        for pair, moment in self._sums.items():
            span = slice(products.indptr[pair], products.indptr[pair + 1])
            places = np.divmod(products.indices[span], len(self.movable))
            e, f = (self.movable[place] for place in places)
            moment[e, f] += products.data[span] / 2
            moment[f, e] = moment[e, f]

    def _jacobian(self, scores: QuadraticScores) -> sparse.csr_matrix:
        """J[score, (b, f)] = D[b] A[f] + A[b] D[f], for a movable feature b and any feature f."""
        count, width = len(self.movable), scores.directions.shape[1]
        place = np.full(width, -1)
        place[self.movable] = np.arange(count)
        score, in_direction = np.nonzero(scores.directions)
        products = (
            scores.directions[score, in_direction, None] * scores.residuals[scores.equation[score]]
        )
        entry, in_residual = np.nonzero(products)
        score, in_direction, values = (
            score[entry],
            in_direction[entry],
            products[entry, in_residual],
        )
        b = place[np.concatenate([in_direction, in_residual])]
        f = np.concatenate([in_residual, in_direction])
        moves = b >= 0
        indices = (np.tile(score, 2)[moves], (b * width + f)[moves])
        shape = (len(scores.places), count * width)
        return sparse.csr_matrix((np.tile(values, 2)[moves], indices), shape=shape)
