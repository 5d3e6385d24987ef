"""Random effects: V = s^2 (I + Z G Z'), with G = L L' for the effects of each level.

The parameters are the free entries of each L, and then log s. A variance at zero is an ordinary
point for them. The directions are s^2 Z E Z' for each free entry of G, and then V itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from missreg import _limits
from missreg._covariance.elimination import EffectsState, Products
from missreg._covariance.kernel import diagonal_of
from missreg._errors import MissregError, listing
from missreg._linalg import spans
from missreg._types import Array


@dataclass(frozen=True, eq=False)
class Grouping:
    """One factor's random effects."""

    name: str
    effects: list[str]
    codes: Array  # each row's level
    levels: Array  # each level's place in the original factor
    columns: Array  # (rows, effects), orthonormal within each term
    to_user: Array  # turns effects of these columns into effects of the user's
    free: Array  # which entries of L, and of G's lower triangle, are parameters

    @property
    def width(self) -> int:
        return len(self.effects)

    @property
    def count(self) -> int:
        return len(self.levels)

    def design(self) -> sparse.csr_array:
        rows, width = self.columns.shape
        places = (self.codes[:, None] * width + np.arange(width)).ravel()
        arrays = (self.columns.ravel(), places, np.arange(rows + 1) * width)
        return sparse.csr_array(arrays, shape=(rows, self.count * width))

    @cached_property
    def basis(self) -> Array:
        """The symmetric matrix E of each free entry."""
        i, j = np.nonzero(self.free)
        basis = np.zeros((len(i), self.width, self.width))
        basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = 1.0
        return basis


def linked_units(codes: Sequence[Array]) -> tuple[int, Array]:
    """Sets of rows that share no level of any factor with the others."""
    starts = np.cumsum([0, *(c.max() + 1 for c in codes)])
    ends = np.concatenate([c + start for c, start in zip(codes, starts, strict=False)])
    edges = (np.ones(len(ends), dtype=bool), (np.tile(codes[0], len(codes)), ends))
    count, unit = connected_components(sparse.csr_matrix(edges, shape=(starts[-1],) * 2), False)
    return count, unit[codes[0]].astype(np.intp)


class EffectsKernel:
    def __init__(self, groupings: Sequence[Grouping], unit: Array, units: int) -> None:
        self.groupings, self.unit, self.units = list(groupings), unit, units
        self._spans = spans(int(g.free.sum()) for g in groupings)
        self.size = self._spans[-1].stop + 1
        self.labels = [
            (g.name, f"var({g.effects[i]})" if i == j else f"cov({g.effects[j]}, {g.effects[i]})")
            for g in groupings
            for i, j in np.argwhere(g.free)
        ] + [("Residual", "var")]

    @cached_property
    def products(self) -> Products:
        # The factor with the most effects is eliminated level by level.
        gs = self.groupings
        order = sorted(range(len(gs)), key=lambda i: -gs[i].count * gs[i].width)
        main, *rest = (gs[i] for i in order)
        owners = [np.repeat(self._level_units(gs[i]), gs[i].width) for i in order]
        linked = np.concatenate([np.empty(0, int), *owners[1:]])
        if np.bincount(linked, minlength=1).max() > _limits.LINKED_EFFECTS:
            raise MissregError(
                f"Beside those of {main.name!r}, the random effects of "
                f"{listing(g.name for g in rest)} link more than {_limits.LINKED_EFFECTS:,} "
                "levels together, which is the limit. Merge levels, or drop a random term."
            )
        directions = [(order.index(i), e) for i, g in enumerate(gs) for e in g.basis]
        designs = [gs[i].design() for i in order]
        widths = [gs[i].width for i in order]
        return Products(
            order, designs, widths, directions, np.concatenate(owners), self.unit, self.units
        )

    def copies(self, rows: Array, unit: Array, units: int) -> EffectsKernel:
        copied = []
        for g in self.groupings:
            codes, pairs = pd.factorize(unit * g.count + g.codes[rows])
            copied.append(replace(g, codes=codes, levels=pairs % g.count, columns=g.columns[rows]))
        return EffectsKernel(copied, unit, units)

    def prepare(self, columns: Array) -> tuple[Array, Array]:
        return columns, self.products.transposed @ columns

    def start(self) -> Array:
        return np.concatenate(
            [*(np.eye(g.width)[g.free] for g in self.groupings), [-np.log(2) / 2]]
        )

    def roots(self, params: Array) -> list[Array]:
        roots = [np.zeros((g.width, g.width), params.dtype) for g in self.groupings]
        for root, g, span in zip(roots, self.groupings, self._spans, strict=True):
            root[g.free] = params[span]
        return roots

    def at(self, params: Array) -> EffectsState | None:
        relative = [root @ root.T for root in self.roots(params)]
        ordered = [relative[i] for i in self.products.order]
        try:
            return EffectsState(self.products, ordered, float(np.exp(2 * params[-1])))
        except np.linalg.LinAlgError:
            return None

    def jacobian(self, params: Array) -> Array:
        blocks = []
        for g, root in zip(self.groupings, self.roots(params), strict=True):
            i, j = np.nonzero(g.free)
            # The derivative of G[a, b] with respect to L[i, j].
            blocks.append((i[:, None] == i) * root[j][:, j] + (j[:, None] == i) * root[i][:, j])
        return diagonal_of(*blocks, 2.0)

    def bend(self, params: Array, gradient: Array) -> Array:
        blocks = []
        for g, slope in zip(self.groupings, self._matrices(gradient), strict=True):
            i, j = np.nonzero(g.free)
            blocks.append(2 * slope[i][:, i] * (j[:, None] == j))
        bend = diagonal_of(*blocks, 0.0)
        bend[-1] = bend[:, -1] = 2 * gradient @ self.jacobian(params)
        return bend

    def em_step(self, params: Array, gradient: Array, explained: float) -> Array:
        """Laird and Ware's updates, written in terms of the gradient."""
        roots, slopes = self.roots(params), self._matrices(gradient)
        inner = [root.T @ slope @ root for root, slope in zip(roots, slopes, strict=True)]
        change = 2 * (gradient[-1] - sum(map(np.trace, inner))) - explained / np.exp(2 * params[-1])
        ratio = 1 + change / len(self.unit)
        new = [
            (root @ np.linalg.cholesky(np.eye(g.width) + 2 * middle / g.count))[g.free]
            for g, root, middle in zip(self.groupings, roots, inner, strict=True)
        ]
        return np.append(np.concatenate(new) / np.sqrt(ratio), params[-1] + np.log(ratio) / 2)

    def matrices(self, params: Array) -> list[Array]:
        """Each factor's covariance of the user's effects."""
        halves = (
            g.to_user @ root for g, root in zip(self.groupings, self.roots(params), strict=True)
        )
        return [np.exp(2 * params[-1]) * half @ half.T for half in halves]

    def components(self, params: Array) -> Array:
        entries = [m[g.free] for g, m in zip(self.groupings, self.matrices(params), strict=True)]
        return np.concatenate([*entries, np.exp(2 * params[-1:])])

    def from_components(self, values: Array) -> Array:
        """The inverse of `components`, for positive definite covariances."""
        params = []
        for g, span in zip(self.groupings, self._spans, strict=True):
            inverse = np.linalg.inv(g.to_user)
            relative = inverse @ np.tensordot(values[span], g.basis, 1) @ inverse.T / values[-1]
            params.append(np.linalg.cholesky(relative)[g.free])
        return np.append(np.concatenate(params), np.log(values[-1]) / 2)

    def _matrices(self, gradient: Array) -> list[Array]:
        """The gradient with respect to each G, as a symmetric matrix."""
        pairs = zip(self.groupings, self._spans, strict=True)
        full = [np.tensordot(gradient[span], g.basis, 1) for g, span in pairs]
        return [(matrix + np.diag(np.diag(matrix))) / 2 for matrix in full]

    def _level_units(self, grouping: Grouping) -> Array:
        units = np.empty(grouping.count, dtype=np.intp)
        units[grouping.codes] = self.unit
        return units
