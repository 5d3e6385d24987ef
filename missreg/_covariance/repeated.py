"""Repeated measures: each subject's V is the rows and columns of its visits in one matrix.

The directions are that matrix's entries, for each group. Subjects are padded to all the visits,
and the inverse for each pattern of visits is padded with zeros.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from missreg._covariance.kernel import diagonal_of
from missreg._covariance.structures import Patterned, Unstructured
from missreg._linalg import group_sums
from missreg._types import Array


class RepeatedKernel:
    def __init__(
        self,
        structure: Unstructured | Patterned,
        unit: Array,
        units: int,
        visit: Array,
        group: Array,
        visits: Sequence[Any],
        groups: Sequence[Any],
    ) -> None:
        """`unit`, `visit` and `group` are each row's codes; `visits` and `groups` name them."""
        self.structure, self.unit, self.units, self.visit = structure, unit, units, visit
        self.group, self.visits, self.groups = group, visits, groups
        self.size = len(groups) * len(structure.start)
        self._lower = np.tril_indices(len(visits))
        pairs = [(visits[i], visits[j]) for i, j in np.transpose(self._lower)]
        names = [f"var({a})" if a == b else f"cov({b}, {a})" for a, b in pairs]
        self.labels = [(str(group), name) for group in groups for name in names]

        seen = np.zeros((units, len(visits)), dtype=bool)
        seen[unit, visit] = True
        self.unit_group = np.zeros(units, dtype=np.intp)
        self.unit_group[unit] = group
        keys = np.column_stack([self.unit_group, np.packbits(seen, axis=1)])
        flat = keys.view(f"V{keys.itemsize * keys.shape[1]}").ravel()
        _, first, self.pattern, self.counts = np.unique(flat, True, True, True)
        self.seen, self.pattern_group = seen[first], self.unit_group[first]
        self.together = self.seen[:, :, None] & self.seen[:, None, :]

    def copies(self, rows: Array, unit: Array, units: int) -> RepeatedKernel:
        codes = (self.visit[rows], self.group[rows])
        return RepeatedKernel(self.structure, unit, units, *codes, self.visits, self.groups)

    def prepare(self, columns: Array) -> Array:
        padded = np.zeros((self.units, len(self.visits), columns.shape[1]))
        padded[self.unit, self.visit] = columns
        return padded

    def start(self) -> Array:
        return np.tile(self.structure.start, len(self.groups))

    def matrices(self, params: Array) -> Array:
        return np.array([self.structure.matrix(own) for own in self._by_group(params)])

    def at(self, params: Array) -> RepeatedState | None:
        full = self.matrices(params)[self.pattern_group]
        try:
            root = np.linalg.cholesky(np.where(self.together, full, np.eye(len(self.visits))))
        except np.linalg.LinAlgError:
            return None
        half = np.linalg.inv(root)
        by_pattern = 2 * np.log(np.einsum("pvv->pv", root)).sum(axis=1)
        return RepeatedState(self, half.transpose(0, 2, 1) @ half * self.together, by_pattern)

    def jacobian(self, params: Array) -> Array:
        return diagonal_of(*map(self.structure.jacobian, self._by_group(params)))

    def bend(self, params: Array, gradient: Array) -> Array:
        return diagonal_of(
            *map(self.structure.bend, self._by_group(params), self._by_group(gradient))
        )

    def em_step(self, params: Array, gradient: Array, explained: float) -> Array | None:
        """With missed visits as the missing data, the expected covariance is S + 2 S G S / n."""
        matrices = self.matrices(params)
        subjects = np.bincount(self.pattern_group, self.counts)[:, None, None]
        new = matrices + 2 * matrices @ gradient.reshape(matrices.shape) @ matrices / subjects
        found = [own for own in map(self.structure.nearest, new) if own is not None]
        return np.concatenate(found) if found else None

    def components(self, params: Array) -> Array:
        return self.matrices(params)[:, self._lower[0], self._lower[1]].ravel()

    def _by_group(self, vector: Array) -> Array:
        return vector.reshape(len(self.groups), -1)


class RepeatedState:
    def __init__(self, kernel: RepeatedKernel, inverses: Array, log_determinants: Array) -> None:
        """There is an inverse and a log-determinant for each pattern of visits."""
        self.kernel = kernel
        self.inverses = inverses
        self.log_determinant = float(kernel.counts @ log_determinants)
        self._log_determinants = log_determinants
        self._solved: dict[int, tuple[Array, Array]] = {}

    def unit_log_determinants(self) -> Array:
        return self._log_determinants[self.kernel.pattern]

    def solve(self, rows: Array) -> Array:
        kernel = self.kernel
        return (self._by_unit @ kernel.prepare(rows))[kernel.unit, kernel.visit]

    def gram(self, data: Array) -> Array:
        return _flat(data).T @ _flat(self._solve(data))

    def slopes(self, data: Array) -> Array:
        solved, (_, visits, k) = self._solve(data), data.shape
        groups, wide = len(self.kernel.groups), solved.reshape(len(solved), -1)
        parts = (wide if groups == 1 else wide[self.kernel.unit_group == g] for g in range(groups))
        grams = np.array([part.T @ part for part in parts]).reshape(groups, visits, k, visits, k)
        return grams.transpose(0, 1, 3, 2, 4).reshape(-1, k, k)

    def traces(self) -> Array:
        kernel = self.kernel
        weighted = kernel.counts[:, None] * self.inverses.reshape(len(self.inverses), -1)
        return (group_sums(kernel.pattern_group, len(kernel.groups)) @ weighted).ravel()

    def double_traces(self) -> Array:
        return self._pair_with_inverse(self.kernel.counts[:, None, None] * self.inverses)

    def curvature(self, data: Array, weights: Array) -> Array:
        solved = self._solve(data)
        outer = (_flat(solved) @ weights).reshape(solved.shape) @ solved.transpose(0, 2, 1)
        sums = group_sums(self.kernel.pattern, len(self.inverses)) @ outer.reshape(len(outer), -1)
        return self._pair_with_inverse(sums.reshape(self.inverses.shape))

    def blend(self, data: Array, weights: Array) -> Array:
        kernel, solved = self.kernel, self._solve(data)
        weights = weights.reshape(2 * (len(kernel.groups), *self.inverses.shape[1:]))
        middle = np.empty_like(self.inverses)
        for g in range(len(kernel.groups)):
            own = kernel.pattern_group == g
            middle[own] = np.tensordot(self.inverses[own], weights[g, :, :, g], ([1, 2], [1, 2]))
        return _flat(solved).T @ _flat(middle[kernel.pattern] @ solved)

    def unit_scores(self, residuals: Array) -> Array:
        kernel = self.kernel
        solved = self._by_unit @ kernel.prepare(residuals[:, None])
        scores = np.zeros((kernel.units, len(kernel.groups), *self.inverses.shape[1:]))
        own = (solved * solved.transpose(0, 2, 1) - self._by_unit) / 2
        scores[np.arange(kernel.units), kernel.unit_group] = own
        return scores.reshape(kernel.units, -1)

    @cached_property
    def _by_unit(self) -> Array:
        return self.inverses[self.kernel.pattern]

    def _solve(self, data: Array) -> Array:
        if id(data) not in self._solved:  # the data are kept too, so that their id stays theirs
            self._solved[id(data)] = (data, self._by_unit @ data)
        return self._solved[id(data)][1]

    def _pair_with_inverse(self, matrices: Array) -> Array:
        """The sum over patterns of F[s, v] W[t, u], at directions (s, t) and (u, v)."""
        size, blocks = self.inverses[0].size, []
        for g in range(len(self.kernel.groups)):
            own = self.kernel.pattern_group == g
            sums = np.tensordot(matrices[own], self.inverses[own], (0, 0))
            blocks.append(sums.transpose(0, 2, 3, 1).reshape(size, size))
        return diagonal_of(*blocks)


def _flat(array: Array) -> Array:
    return array.reshape(-1, array.shape[-1])
