"""A multinomial whose observations are known only to lie in groups of cells."""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from missreg._linalg import information_floor
from missreg._optimize.problem import EMProblem
from missreg._types import Array


class GroupedCounts(EMProblem):
    """The parameters are log-probabilities, up to a constant that has no information."""

    def __init__(self, members: sparse.csr_array, counts: Array) -> None:
        """`members` marks the cells of each group."""
        self.members, self.counts, self.total = members, counts, counts.sum()

    def e_step(self, params: Array) -> tuple[Array, float]:
        chances = special.softmax(params)
        groups = self.members @ chances
        return chances * (self.members.T @ (self.counts / groups)), float(
            self.counts @ np.log(groups)
        )

    def m_step(self, expected: Array, params: Array) -> Array:
        return np.log(np.maximum(expected, information_floor(self.total) / 100) / self.total)

    def score(self, expected: Array, params: Array) -> Array:
        return expected - self.total * special.softmax(params)

    def complete_information(self, expected: Array, params: Array) -> list[Array]:
        return [self.total * self.slopes(params)]

    def missing_information(self, expected: Array, params: Array) -> Array:
        chances = special.softmax(params)
        shares = self.members.multiply(chances).multiply(
            (np.sqrt(self.counts) / (self.members @ chances))[:, None]
        )
        return np.diag(expected) - (shares.T @ shares).toarray()

    def information_floor(self, expected: Array) -> float:
        return information_floor(self.total)

    @staticmethod
    def slopes(params: Array) -> Array:
        """Of the probabilities."""
        chances = special.softmax(params)
        return np.diag(chances) - np.outer(chances, chances)
