"""Conditional means and variances of the complete-data score. docs/method.md derives them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from missreg._chain.chain import Chain
from missreg._estep.blocks import Block
from missreg._estep.posterior import Posterior, condition, per_row
from missreg._types import Array

STRIP = 2**23  # numbers of the fourth-moment matrix that are held at a time


@dataclass(frozen=True)
class Quadratics:
    """One stratum's normal scores: (directions @ u) * (residuals @ u)[equation] - constant."""

    places: Array  # in the whole parameter vector
    directions: Array
    residuals: Array
    equation: Array
    constant: Array

    @classmethod
    def of(cls, chain: Chain, params: Array, stratum: int) -> Quadratics:
        parts, count = [], 0
        for link, span in chain.normals_in(stratum):
            own = params[span]
            places, equation = np.arange(span.start, span.stop), count + link.equation_of
            residuals = link.residuals(own)[0]
            parts.append((places, link.directions(own), residuals, equation, link.is_log_sd))
            count += len(link.responses)
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def at(self, left: Array, right: Array) -> Array:
        """The bilinear form, column by column."""
        product = self.directions @ left
        product *= (self.residuals @ right)[self.equation]
        return product


class Scores:
    """The complete-data score at one value of the parameters."""

    def __init__(self, chain: Chain, params: Array, movable: Array) -> None:
        self.chain, self.movable = chain, movable
        self.density = chain.density(params)
        self.forms = [Quadratics.of(chain, params, stratum) for stratum in range(chain.strata)]

    def covariances(self, posterior: Posterior) -> sparse.csr_matrix:
        """Each candidate's conditional covariances, by pair (b <= d) of movable features."""
        count, block = len(self.movable), posterior.block
        lengths = np.zeros(len(posterior.weight) + 1, dtype=np.intp)
        data, pairs = [np.empty(0)], [np.empty(0, dtype=np.intp)]
        for batch, covariance in zip(block.batches, posterior.covariances, strict=True):
            b, d = np.triu_indices(len(covariance))
            slots = np.searchsorted(self.movable, batch.slots)
            data.append(per_row(covariance[b, d], batch).T.ravel())
            pairs.append(per_row(slots[b] * count + slots[d], batch).T.ravel())
            lengths[1:][batch.rows] = len(b)
        arrays = (np.concatenate(data), np.concatenate(pairs), np.cumsum(lengths))
        return sparse.csr_matrix(arrays, shape=(len(posterior.weight), count * count))

    def of_candidates(self, posterior: Posterior, covariances: sparse.csr_matrix) -> Array:
        """The expected score given each candidate, of shape (parameters, candidates)."""
        block = posterior.block
        scores = np.zeros((self.chain.size, len(posterior.weight)))
        for stratum, rows in block.strata:
            form, mean = self.forms[stratum], posterior.mean[:, rows]
            own = form.at(mean, mean)
            own[form.constant] -= 1
            if covariances.nnz:
                own += self._traces(form, covariances[rows]).T
            scores[form.places, rows] = own
        for (link, span), chances in zip(self.chain.logits, posterior.chances, strict=True):
            scores[span] = link.row_scores(chances, block.features)
        return scores

    def of_rows(self, block: Block) -> tuple[Array, Array]:
        """The observed-data score and the weight of each table row of an uncollapsed block."""
        posterior = condition(block, self.density)
        scores = self.of_candidates(posterior, self.covariances(posterior))
        return average(posterior, scores), row_weights(block)

    def variance(self, blocks: Iterable[Block]) -> Array:
        """The missing information: the variance of the score, given what is observed."""
        total = np.zeros((self.chain.size, self.chain.size))
        moments: dict[int, FourthMoments] = defaultdict(lambda: FourthMoments(self.movable))
        for block in blocks:
            if block.owner is None and not block.batches:
                continue
            posterior = condition(block, self.density)
            covariances = self.covariances(posterior)
            for stratum, rows in block.strata if covariances.nnz else []:
                part = covariances if len(block.strata) == 1 else covariances[rows]
                moments[stratum].add(posterior.mean[:, rows], posterior.weight[rows], part)
            if block.owner is not None:
                scores = self.of_candidates(posterior, covariances)
                scores -= average(posterior, scores).take(block.owner, axis=1)
                scores *= np.sqrt(posterior.weight)
                total += scores @ scores.T
        for stratum, moment in moments.items():
            form = self.forms[stratum]
            everything = len(form.places) == len(total)
            total[... if everything else np.ix_(form.places, form.places)] += moment.variance(form)
        return total

    def _traces(self, form: Quadratics, covariances: sparse.csr_matrix) -> Array:
        """What the conditional covariance adds to each quadratic's mean."""
        present = np.flatnonzero(np.bincount(covariances.indices, minlength=1))
        b, d = (self.movable[i] for i in np.divmod(present, len(self.movable)))
        residuals = form.residuals[form.equation].T
        weights = form.directions.T[b] * residuals[d] + form.directions.T[d] * residuals[b]
        weights[b == d] /= 2
        return covariances[:, present] @ weights


def average(posterior: Posterior, values: Array) -> Array:
    """Average over each row's candidates, along the last axis."""
    owner = posterior.block.owner
    if owner is None:
        return values
    return np.array([np.bincount(owner, posterior.share * row) for row in values])


def row_weights(block: Block) -> Array:
    if block.owner is None:
        return block.weight
    weights = np.empty(block.owner.max() + 1)
    weights[block.owner] = block.weight
    return weights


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
