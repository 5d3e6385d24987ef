"""Correlated responses together with a chain for the subjects' incomplete covariates.

A candidate is a subject with one combination of its missing categories. Given it, the subject's
missing reals z are normal, and both its features and its rows of [X, y] are linear in z.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from missreg._conditionals.chain import Chain, Statistics
from missreg._conditionals.links import information_floor
from missreg._covariance.kernel import Kernel, summer
from missreg._covariance.marginal import Evaluation, Marginal
from missreg._estep.conditioning import normalise
from missreg._estep.quadratics import Quadratics
from missreg._optimize.problem import EMProblem
from missreg._types import Array


@dataclass(frozen=True)
class Candidates:
    """Along the first axis of `features` and `columns`: the value at z = 0, then each slope."""

    subject: Array
    lacking: Array  # how many reals; the slopes beyond that are zero
    stratum: Array
    features: Array  # (1 + m, features, candidates)
    columns: Array  # (1 + m, rows, k + 1)
    rows: Array  # the answered row that each of those rows repeats
    unit: Array  # the candidate that it belongs to

    def completed(self, weights: Array) -> tuple[Array, Array]:
        """Features and columns at each candidate's own value of (1, z)."""
        columns = np.einsum("na,ank->nk", weights[self.unit], self.columns)
        return np.einsum("ca,afc->fc", weights, self.features), columns


@dataclass(frozen=True)
class Expected:
    share: Array  # of each candidate in its subject
    moments: Array  # (candidates, 1 + m, 1 + m): (1, z) is this times (1, standard normals)
    chances: list[Array]
    statistics: Statistics
    at: Evaluation
    log_densities: Array  # of each subject's observed values, without the constant of its V


def cubature(dimensions: int) -> Iterator[tuple[float, Array]]:
    """Weights and nodes (1, x) that give a standard normal's moments exactly up to the fifth."""
    m, axes = dimensions, np.sqrt(3) * np.eye(dimensions)
    yield 1 + (m * m - 7 * m) / 18, np.append(1, np.zeros(m))
    for axis, sign in product(axes, (-1, 1)):
        yield (4 - m) / 18, np.append(1, sign * axis)
    for (a, b), s, t in product(combinations(axes, 2), (-1, 1), (-1, 1)):
        yield 1 / 36, np.append(1, s * a + t * b)


class Joint(EMProblem):
    """The parameters are the chain's, and then those of `Marginal`."""

    def __init__(self, chain: Chain, kernel: Kernel, candidates: Candidates, method: str) -> None:
        self.chain, self.kernel, self.candidates, self.method = chain, kernel, candidates, method
        count = len(candidates.subject)
        self.copies = kernel.copies(candidates.rows, candidates.unit, count)
        self.k = candidates.columns.shape[2] - 1
        self._by_candidate = summer(candidates.unit, count)
        self._by_subject = summer(candidates.subject, candidates.subject.max() + 1)
        self._strata = [np.flatnonzero(candidates.stratum == s) for s in range(chain.strata)]

    def e_step(self, params: Array) -> tuple[Any, float]:
        try:
            with np.errstate(all="ignore"):
                return self._expect(*np.split(params, [self.chain.size, self.chain.size + self.k]))
        except np.linalg.LinAlgError:
            return None, -np.inf

    def m_step(self, expected: Expected, params: Array) -> Array:
        links, own = np.split(params, [self.chain.size])
        new = expected.at.problem.m_step(expected.at, own)
        expected.at.problem.forget()
        return np.append(self.chain.maximize(links, expected.statistics), new)

    def score(self, expected: Expected, params: Array) -> Array:
        links, own = np.split(params, [self.chain.size])
        return np.append(
            self.chain.score(links, expected.statistics), expected.at.score(own[: self.k])
        )

    def complete_information(self, expected: Expected, params: Array) -> list[Array]:
        links, own = np.split(params, [self.chain.size])
        blocks = self.chain.information(links, expected.statistics)
        return blocks + expected.at.problem.complete_information(expected.at, own)

    def missing_information(self, expected: Expected, params: Array) -> Array:
        """Louis' identity. The score is quadratic in z, so the cubature is exact for its square."""
        size = self.chain.size
        own = expected.at.problem.missing_information(expected.at, params[size:])
        total = block_diag(np.zeros((size, size)), own)
        centre = self.subject_scores(expected, params)[self.candidates.subject]
        for weight, scores in self._node_scores(expected, params):
            scores = (scores - centre) * np.sqrt(expected.share)[:, None]
            total += weight * (scores.T @ scores)
        return total

    def information_floor(self, expected: Expected) -> float:
        return information_floor(expected.statistics.rows)

    def subject_scores(self, expected: Expected, params: Array) -> Array:
        """Each subject's observed-data score."""
        mean = sum(weight * scores for weight, scores in self._node_scores(expected, params))
        return self._by_subject @ (expected.share[:, None] * mean)

    def draw(
        self, expected: Expected, rng: np.random.Generator, bonus: Array | float = 0.0
    ) -> Array:
        """Each subject's features at one draw. `bonus` is added to the candidates' log-chances."""
        subject = self.candidates.subject
        with np.errstate(divide="ignore"):
            keys = np.log(expected.share) + bonus + rng.gumbel(size=len(subject))
        order = np.lexsort([-keys, subject])
        chosen = order[np.unique(subject[order], return_index=True)[1]]
        noise = rng.normal(size=expected.moments.shape[:2])
        noise[:, 0] = 1.0
        weights = np.einsum("cab,cb->ca", expected.moments, noise)[chosen]
        return np.einsum("ca,afc->fc", weights, self.candidates.features[:, :, chosen])

    def _expect(self, links: Array, coefficients: Array, own: Array) -> tuple[Any, float]:
        c, density = self.candidates, self.chain.density(links)
        base, state = self.kernel.at(own), self.copies.at(own)
        if base is None or state is None:
            return None, -np.inf
        size = len(c.columns)
        residuals = (c.columns @ np.append(-coefficients, 1)).T
        pairs = residuals[:, :, None] * state.solve(residuals)[:, None]
        gram = (self._by_candidate @ pairs.reshape(len(pairs), -1)).reshape(-1, size, size)
        log_density = c.lacking * np.log(2 * np.pi) / 2
        for rows, constant, members in zip(
            density.residuals, density.constants, self._strata, strict=True
        ):
            if len(rows):
                errors = rows @ c.features[:, :, members]
                gram[members] += np.einsum("aec,bec->cab", errors, errors)
                log_density[members] += constant
        chances = []
        for link, odds in density.logits:
            logs, fitted = link.evaluate(odds, c.features[0])
            log_density += logs
            chances.append(fitted)

        unused = np.arange(size - 1) >= c.lacking[:, None]
        root = np.linalg.cholesky(gram[:, 1:, 1:] + unused[:, None] * np.eye(size - 1))
        half = np.linalg.inv(root)
        white = np.einsum("cab,cb->ca", half, gram[:, 1:, 0])
        log_density -= (gram[:, 0, 0] - (white**2).sum(axis=1)) / 2
        log_density -= np.log(np.einsum("caa->ca", root)).sum(axis=1)
        share, totals = normalise(log_density, c.subject)
        llf = totals.sum() - (base.log_determinant + len(self.kernel.unit) * np.log(2 * np.pi)) / 2

        moments = np.zeros_like(gram)
        moments[:, 0, 0], moments[:, 1:, 1:] = 1.0, half.transpose(0, 2, 1)
        moments[:, 1:, 0] = -np.einsum("cba,cb->ca", half, white)
        # The mean and each column of the root serve as rows whose cross-products add up.
        sets = [c.completed(moments[:, :, j] * np.sqrt(share)[:, None]) for j in range(size)]
        grams = [sum(u[:, members] @ u[:, members].T for u, _ in sets) for members in self._strata]
        logits = zip(density.logits, chances, strict=True)
        derivatives = [
            link.derivatives(fitted, c.features[0], share) for (link, _), fitted in logits
        ]
        marginal = self._response_problem([columns for _, columns in sets])
        statistics = Statistics(llf, np.array(grams), list(derivatives))
        at = Evaluation(marginal, own, base, state)
        return Expected(share, moments, chances, statistics, at, totals), llf

    def _response_problem(self, columns: list[Array]) -> Marginal:
        """The response's part of the M-step, from the expected cross-products of [X, y]."""
        return Marginal(self.kernel, self.copies, columns, False, self.method)

    def _node_scores(self, expected: Expected, params: Array) -> Iterator[tuple[float, Array]]:
        """The complete-data scores, (candidates, parameters), at each node of the cubature."""
        chain = self.chain
        links, coefficients = params[: chain.size], params[chain.size : chain.size + self.k]
        forms = [Quadratics.of(chain, links, s) for s in range(chain.strata) if chain.normals]
        for weight, node in cubature(len(self.candidates.columns) - 1):
            features, columns = self.candidates.completed(expected.moments @ node)
            scores = np.zeros((chain.size, features.shape[1]))
            for form, members in zip(forms, self._strata, strict=False):
                own = features[:, members]
                scores[np.ix_(form.places, members)] = form.at(own, own) - form.constant[:, None]
            for (link, span), chances in zip(chain.logits, expected.chances, strict=True):
                scores[span] = link.row_scores(chances, features)
            yield weight, np.hstack([scores.T, expected.at.unit_scores(columns, coefficients)])
