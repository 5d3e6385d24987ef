"""A multinomial whose observations are known only to lie in groups of cells.

Cell c has probability p_c. Group g was counted n_g times, and has probability P_g, the sum of its
cells'. The log-likelihood is sum_g n_g log P_g. The E-step divides each count among the group's
cells, in the proportions w_gc = p_c / P_g, and the M-step takes the cells' relative frequencies.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy import sparse, special

from missreg._linalg import information_floor
from missreg._optimize.problem import EMProblem
from missreg._types import Array


class GroupedCounts(EMProblem[Array]):
    """The parameters are the log p_c, up to a constant that has no information.

    The E-step's result is each cell's expected count.
    """

    def __init__(self, cells: int, groups: Sequence[Array], counts: Array) -> None:
        """`groups` lists the cells of each of the `counts`."""
        counted = [group for group, count in zip(groups, counts, strict=True) if count > 0]
        row_starts = np.cumsum([0, *map(len, counted)])
        entries = (np.ones(row_starts[-1]), np.concatenate(counted), row_starts)
        self._membership = sparse.csr_array(entries, shape=(len(counted), cells))
        self._counts = counts[counts > 0]
        self.total = float(self._counts.sum())

    def start(self) -> Array:
        """Equal probabilities."""
        cells = self._membership.shape[1]
        return np.full(cells, -np.log(cells))

    @staticmethod
    def probabilities(params: Array) -> Array:
        """Of one vector of parameters, or of each row of a path."""
        return special.softmax(params, axis=-1)

    def jacobian(self, params: Array) -> Array:
        """Of the probabilities: diag(p) - p p'."""
        p = self.probabilities(params)
        return np.diag(p) - np.outer(p, p)

    def empty_cells(self, params: Array) -> Array:
        """Which probabilities have gone to the boundary at zero."""
        return self.probabilities(params) * self.total < 100 * information_floor(self.total)

    def e_step(self, params: Array) -> tuple[Array, float]:
        p = self.probabilities(params)
        of_groups = self._membership @ p
        expected = p * (self._membership.T @ (self._counts / of_groups))
        return expected, float(self._counts @ np.log(of_groups))

    def m_step(self, expected: Array, params: Array) -> Array:
        least = information_floor(self.total) / 100  # keeps an empty cell's log finite
        return np.log(np.maximum(expected, least) / self.total)

    def score(self, expected: Array, params: Array) -> Array:
        return expected - self.total * self.probabilities(params)

    def complete_information(self, expected: Array, params: Array) -> list[Array]:
        return [self.total * self.jacobian(params)]

    def missing_information(self, expected: Array, params: Array) -> Array:
        """The covariance of the cells' counts: sum_g n_g (diag(w_g) - w_g w_g')."""
        p = self.probabilities(params)
        by_group = np.sqrt(self._counts) / (self._membership @ p)
        scaled = self._membership.multiply(p).multiply(by_group[:, None])  # sqrt(n_g) w_gc
        return np.diag(expected) - (scaled.T @ scaled).toarray()

    def information_floor(self, expected: Array) -> float:
        return information_floor(self.total)


def cross_table_groups(
    codes: Array, shape: Sequence[int], weight: Array
) -> tuple[list[Array], Array]:
    """The groups and counts of a cross-table's partly classified rows.

    `codes` has shape (variables, rows), with -1 for a missing value, and `shape` has each
    variable's number of levels. Cells are numbered with the last variable changing fastest.
    """
    distinct, group_of_row = np.unique(codes, axis=1, return_inverse=True)
    cells = np.arange(prod(shape)).reshape(shape)
    groups = []
    for levels in distinct.T:
        possible = tuple(slice(None) if level < 0 else level for level in levels)
        groups.append(np.ravel(cells[possible]))
    return groups, np.bincount(group_of_row.ravel(), weight)
