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

from missreg._conditionals.base import Response
from missreg._conditionals.chain import Chain, ExpectedStatistics
from missreg._covariance.kernel import Kernel
from missreg._covariance.marginal import Evaluation, Marginal
from missreg._estep.conditioning import normalise
from missreg._estep.quadratics import QuadraticScores
from missreg._linalg import group_sums, information_floor
from missreg._optimize.problem import EMProblem
from missreg._types import Array


@dataclass(frozen=True)
class Candidates:
    """Along the first axis of `features` and `columns`: the value at z = 0, then each slope."""

    subject: Array
    lacking: Array  # how many reals; the slopes beyond that are zero
    stratum: Array
    features: Array  # (1 + m, features, candidates)
    responses: dict[str, Response]  # of the conditionals that are not normal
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
    fitted: list[Array]  # of the pointwise conditionals
    statistics: ExpectedStatistics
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
        self._by_candidate = group_sums(candidates.unit, count)
        self._by_subject = group_sums(candidates.subject, candidates.subject.max() + 1)
        self._strata = [np.flatnonzero(candidates.stratum == s) for s in range(chain.strata)]

    def e_step(self, params: Array) -> tuple[Any, float]:
        try:
            with np.errstate(all="ignore"):
                return self._expect(*np.split(params, [self.chain.size, self.chain.size + self.k]))
        except np.linalg.LinAlgError:
            return None, -np.inf

    def m_step(self, expected: Expected, params: Array) -> Array:
        chain_params, own = np.split(params, [self.chain.size])
        new = expected.at.problem.m_step(expected.at, own)
        expected.at.problem.forget()
        return np.append(self.chain.maximize(chain_params, expected.statistics), new)

    def score(self, expected: Expected, params: Array) -> Array:
        chain_params, own = np.split(params, [self.chain.size])
        return np.append(
            self.chain.score(chain_params, expected.statistics), expected.at.score(own[: self.k])
        )

    def complete_information(self, expected: Expected, params: Array) -> list[Array]:
        chain_params, own = np.split(params, [self.chain.size])
        blocks = self.chain.information(chain_params, expected.statistics)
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
        return information_floor(expected.statistics.nobs)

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

    def _expect(self, chain_params: Array, coefficients: Array, own: Array) -> tuple[Any, float]:
        c, density = self.candidates, self.chain.density(chain_params)
        base, state = self.kernel.at(own), self.copies.at(own)
        if base is None or state is None:
            return None, -np.inf
        size = len(c.columns)
        residuals = (c.columns @ np.append(-coefficients, 1)).T
        pairs = residuals[:, :, None] * state.solve(residuals)[:, None]
        gram = (self._by_candidate @ pairs.reshape(len(pairs), -1)).reshape(-1, size, size)
        log_density = c.lacking * np.log(2 * np.pi) / 2
        for rows, constant, members in zip(
            density.residual_maps, density.log_constants, self._strata, strict=True
        ):
            if len(rows):
                errors = rows @ c.features[:, :, members]
                gram[members] += np.einsum("aec,bec->cab", errors, errors)
                log_density[members] += constant
        fitted = []
        for step in density.pointwise:
            response = c.responses[step.conditional.variable]
            evaluated = step.conditional.evaluate(chain_params[step.span], c.features[0], response)
            log_density += evaluated.log_density
            fitted.append(evaluated.fitted)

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
        derivatives = {}
        for step, values in zip(density.pointwise, fitted, strict=True):
            name = step.conditional.variable
            derivatives[name] = step.conditional.derivatives(
                chain_params[step.span], c.features[0], c.responses[name], values, share
            )
        marginal = self._response_problem([columns for _, columns in sets])
        statistics = ExpectedStatistics(llf, np.array(grams), derivatives)
        at = Evaluation(marginal, own, base, state)
        return Expected(share, moments, fitted, statistics, at, totals), llf

    def _response_problem(self, columns: list[Array]) -> Marginal:
        """The response's part of the M-step, from the expected cross-products of [X, y]."""
        return Marginal(self.kernel, self.copies, columns, False, self.method)

    def _node_scores(self, expected: Expected, params: Array) -> Iterator[tuple[float, Array]]:
        """The complete-data scores, (candidates, parameters), at each node of the cubature."""
        chain = self.chain
        chain_params, coefficients = params[: chain.size], params[chain.size : chain.size + self.k]
        forms = [
            QuadraticScores.of(chain, chain_params, s) for s in range(chain.strata) if chain.normal
        ]
        for weight, node in cubature(len(self.candidates.columns) - 1):
            features, columns = self.candidates.completed(expected.moments @ node)
            scores = np.zeros((chain.size, features.shape[1]))
            for form, members in zip(forms, self._strata, strict=False):
                own = features[:, members]
                scores[np.ix_(form.places, members)] = (
                    form.bilinear(own, own) - form.constant[:, None]
                )
            for step, fitted in zip(chain.pointwise, expected.fitted, strict=True):
                response = self.candidates.responses[step.conditional.variable]
                scores[step.span] = step.conditional.row_scores(
                    chain_params[step.span], features, response, fitted
                )
            yield weight, np.hstack([scores.T, expected.at.unit_scores(columns, coefficients)])
