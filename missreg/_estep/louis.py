"""Conditional means and variances of the complete-data score. docs/method.md derives them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from missreg._conditionals.chain import Chain
from missreg._estep.blocks import Block
from missreg._estep.conditioning import Posterior, condition, per_row
from missreg._estep.quadratics import FourthMoments, Quadratics
from missreg._types import Array


@dataclass(frozen=True)
class Mixture:
    """A block's posterior as normal components: its candidates, or their nodes under a tilt."""

    mean: Array  # (features, components)
    covariances: sparse.csr_matrix  # by pair (b <= d) of movable features
    strata: list[tuple[int, slice]]
    chances: list[Array]  # of the logit links
    owner: Array  # each component's row of the block
    share: Array  # of that row
    weight: Array  # of each row
    eta: Array | None  # a non-normal response's predictor

    @property
    def single(self) -> bool:
        return len(self.owner) == len(self.weight)

    def average(self, values: Array) -> Array:
        """Average over each row's components, along the last axis."""
        if values.ndim == 1:
            return np.bincount(self.owner, self.share * values)
        return values if self.single else np.array([self.average(row) for row in values])

    def centred(self, values: Array) -> Array:
        return values - self.average(values).take(self.owner, axis=-1)


class Scores:
    """The complete-data score at one value of the parameters."""

    def __init__(self, chain: Chain, params: Array, movable: Array, order: int) -> None:
        self.chain, self.movable = chain, movable
        self.density = chain.density(params, order)
        strata = range(chain.strata if chain.normals or chain.outcomes else 0)
        self.forms = [Quadratics.of(chain, params, stratum) for stratum in strata]

    def mixture(self, posterior: Posterior) -> Mixture:
        block, tilt, count = posterior.block, posterior.tilt, len(posterior.weight)
        owner, share, weight = np.arange(count), np.ones(count), block.weight
        if block.owner is not None and posterior.share is not None:
            owner, share, weight = block.owner, posterior.share, np.empty(block.owner.max() + 1)
            weight[owner] = block.weight
        covariances = self._covariances(posterior)
        if tilt is None:
            return Mixture(
                posterior.mean,
                covariances,
                block.strata,
                posterior.chances,
                owner,
                share,
                weight,
                None,
            )

        # Given a node, the features have lost their variance along the axis.
        at, rows = tilt.candidate, np.repeat(np.arange(count), np.diff(covariances.indptr))
        b, d = (self.movable[i] for i in np.divmod(covariances.indices, max(len(self.movable), 1)))
        covariances.data -= tilt.axis[b, rows] * tilt.axis[d, rows]
        by_scale = tilt.terms[3] if len(tilt.terms) > 3 else np.zeros(len(at))
        moved = posterior.mean.take(at, axis=1) + tilt.axis.take(at, axis=1) * tilt.x
        strata = [(s, slice(*np.searchsorted(at, [r.start, r.stop]))) for s, r in block.strata]
        mean, chances = (
            np.vstack([moved, tilt.terms[1], by_scale]),
            [c[:, at] for c in posterior.chances],
        )
        return Mixture(
            mean,
            covariances[at],
            strata,
            chances,
            owner[at],
            share[at] * tilt.chance,
            weight,
            tilt.eta,
        )

    def of_components(self, mixture: Mixture) -> Array:
        """The expected score given each component, of shape (parameters, components)."""
        scores = np.zeros((self.chain.size, len(mixture.owner)))
        for stratum, rows in mixture.strata if self.forms else []:
            form, mean = self.forms[stratum], mixture.mean[:, rows]
            own = form.at(mean, mean)
            own[form.constant] -= 1
            if mixture.covariances.nnz:
                own += self._traces(form, mixture.covariances[rows]).T
            scores[form.places, rows] = own
        for (link, span), chances in zip(self.chain.logits, mixture.chances, strict=True):
            scores[span] = link.row_scores(chances, mixture.mean)
        return scores

    def of_rows(self, block: Block) -> tuple[Array, Array]:
        """The observed-data score and the weight of each table row of an uncollapsed block."""
        with np.errstate(all="ignore"):
            mixture = self.mixture(condition(block, self.density))
        return mixture.average(self.of_components(mixture)), mixture.weight

    def variance(self, blocks: Iterable[Block]) -> Array:
        """The missing information: the variance of the score, given what is observed."""
        total = np.zeros((self.chain.size, self.chain.size))
        moments: dict[int, FourthMoments] = defaultdict(lambda: FourthMoments(self.movable))
        for block in blocks:
            if block.owner is None and not block.batches:
                continue
            with np.errstate(all="ignore"):
                mixture = self.mixture(condition(block, self.density))
            weight, covariances = mixture.weight[mixture.owner] * mixture.share, mixture.covariances
            for stratum, rows in mixture.strata if covariances.nnz else []:
                part = covariances if len(mixture.strata) == 1 else covariances[rows]
                moments[stratum].add(mixture.mean[:, rows], weight[rows], part)
            if not mixture.single:
                scores = mixture.centred(self.of_components(mixture))
                scores *= np.sqrt(weight)
                total += scores @ scores.T
        for stratum, moment in moments.items():
            places = self.forms[stratum].places
            in_order = np.array_equal(places, np.arange(len(total)))
            total[... if in_order else np.ix_(places, places)] += moment.variance(
                self.forms[stratum]
            )
        return total

    def sampling_error(self, combinations: Array, blocks: Iterable[Block]) -> Array:
        """The bias and the variance that sampling gives to these combinations of the score."""
        total = np.zeros((2, len(combinations)))
        for block in (block for block in blocks if block.sampled):
            with np.errstate(all="ignore"):
                posterior = condition(block, self.density)
                mixture = self.mixture(posterior)
            offsets = mixture.centred(combinations @ self.of_components(mixture)) * mixture.share
            if posterior.tilt is not None:  # the nodes of one draw err together
                offsets = np.array([np.bincount(posterior.tilt.candidate, row) for row in offsets])
            total += [offsets @ posterior.weight, offsets**2 @ block.weight**2]
        return total

    def _covariances(self, posterior: Posterior) -> sparse.csr_matrix:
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

    def _traces(self, form: Quadratics, covariances: sparse.csr_matrix) -> Array:
        """What the conditional covariance adds to each quadratic's mean."""
        present = np.flatnonzero(np.bincount(covariances.indices, minlength=1))
        b, d = (self.movable[i] for i in np.divmod(present, len(self.movable)))
        residuals = form.residuals[form.equation].T
        weights = form.directions.T[b] * residuals[d] + form.directions.T[d] * residuals[b]
        weights[b == d] /= 2
        return covariances[:, present] @ weights
