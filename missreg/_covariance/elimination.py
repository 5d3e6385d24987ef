"""The algebra of V = s^2 (I + Z G Z'), done in the space of the effects.

Z = [Z1, Z2], where Z1 belongs to the factor with the most effects. Its levels share no row, so it
is eliminated by small matrices, one per level. What remains is a system in Z2 alone: sparse when
the factors are nested, and dense when they are crossed. With V1 = I + Z1 G1 Z1' and A = Z' V^-1 Z
at s = 1,

    A1 = Z1' V1^-1 Z1,  F = Z1' V1^-1 Z2,  M = Z2' V1^-1 Z2,  N = (I + M G2)^-1,  H = G2 N,
    A = [[A1 - F H F', F N'], [N F', N M]].
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from missreg._linalg import group_sums, spans
from missreg._types import Array

Data = tuple[Array, Array]  # D and Z' D


def block_diagonal(blocks: Array) -> sparse.csr_array:
    count, width, _ = blocks.shape
    places = np.repeat(np.arange(count * width).reshape(count, 1, width), width, axis=1)
    arrays = (blocks.ravel(), places.ravel(), np.arange(count * width + 1) * width)
    return sparse.csr_array(arrays, shape=(count * width,) * 2)


def repeat_block(block: Array, size: int) -> sparse.csr_array:
    return block_diagonal(np.tile(block, (size // len(block), 1, 1)))


def diagonal_blocks(left: Any, right: Any, width: int) -> Array:
    """The diagonal blocks of left @ right.T, without the rest of it."""
    pairs = ((i, j) for i in range(width) for j in range(width))
    entries = [np.ravel(_times(left[i::width], right[j::width]).sum(axis=1)) for i, j in pairs]
    return np.transpose(entries).reshape(-1, width, width)


def _times(left: Any, right: Any) -> Any:
    if sparse.issparse(right):
        left, right = right, left
    return left.multiply(right) if sparse.issparse(left) else left * right


def _trace(left: Any, right: Any) -> float:
    return float(_times(left, right.T).sum())


class Products:
    """What does not depend on the parameters. The factors come in the order of elimination."""

    def __init__(
        self,
        order: Sequence[int],
        designs: Sequence[sparse.csr_array],
        widths: Sequence[int],
        directions: Sequence[tuple[int, Array]],
        owner: Array,
        unit: Array,
        units: int,
    ) -> None:
        self.order, self.widths, self.directions = order, widths, directions
        self.owner, self.unit, self.units = owner, unit, units  # of each effect, and of each row
        self.spans = spans(design.shape[1] for design in designs)
        self.split = split = self.spans[0].stop
        self.design = sparse.csr_array(sparse.hstack(designs, format="csr"))
        self.transposed = self.design.T.tocsr()
        self.cross = self.transposed @ self.design
        self.own = diagonal_blocks(self.transposed[:split], self.transposed[:split], widths[0])
        self.between, self.rest = self.cross[:split, split:], self.cross[split:, split:]
        self.others = self.rest.shape[0]
        self.sizes = np.bincount(owner[split:], minlength=units)
        self.dense = (self.sizes.astype(float) ** 2).sum() > 0.05 * self.others**2
        if self.dense and self.between.nnz > 0.1 * split * self.others:
            self.between = self.between.toarray()

    def later(self, blocks: Sequence[Array]) -> sparse.csr_array:
        """The block-diagonal matrix over Z2 that has one of `blocks` for each factor."""
        parts = [
            repeat_block(b, s.stop - s.start) for b, s in zip(blocks, self.spans[1:], strict=True)
        ]
        return sparse.csr_array(sparse.block_diag(parts, format="csr"))

    def each_level(self, factor: int, matrix: Array, effects: Array) -> Array:
        """Apply a small matrix, or one for each level, to the effects of one factor."""
        shaped = effects.reshape(-1, self.widths[factor], effects.shape[1])
        return (matrix @ shaped).reshape(effects.shape)

    def invert(self, matrix: Any) -> tuple[Any, float]:
        """The inverse and log-determinant of I + matrix, over Z2, unit by unit."""
        if self.dense:
            matrix = matrix + np.eye(self.others)
            return np.linalg.inv(matrix), np.linalg.slogdet(matrix)[1]
        log_determinant, inverses = 0.0, []
        for _, blocks in self.unit_blocks(matrix):
            log_determinant += np.linalg.slogdet(blocks)[1].sum()
            inverses.append(block_diagonal(np.linalg.inv(blocks)))
        inverse = sparse.csr_array(sparse.block_diag(inverses, format="csr"))
        return inverse[self._rank][:, self._rank], log_determinant

    def unit_blocks(self, matrix: Any) -> Iterator[tuple[Array, Array]]:
        """For each size, the units with so many effects in Z2, and their blocks of I + matrix."""
        sizes, entries = self.sizes[self.owner[self.split :]], sparse.coo_array(matrix)
        for size in np.unique(sizes):
            units, mine = np.flatnonzero(self.sizes == size), sizes[entries.row] == size
            place = self._rank - np.count_nonzero(sizes < size)
            row, column = place[entries.row[mine]], place[entries.col[mine]]
            blocks = np.tile(np.eye(size), (len(units), 1, 1))
            blocks[row // size, row % size, column % size] += entries.data[mine]
            yield units, blocks

    @cached_property
    def _rank(self) -> Array:
        """Each effect's place in Z2 once that is sorted by the unit's size, and then by unit."""
        owner = self.owner[self.split :]
        return np.argsort(np.lexsort([owner, self.sizes[owner]]))


class EffectsState:
    def __init__(self, products: Products, relative: Sequence[Array], scale: float) -> None:
        self.products, self.relative, self.scale = products, relative, scale
        inflated = np.eye(products.widths[0]) + products.own @ relative[0]
        self._shrink = np.linalg.inv(inflated)
        self._a1 = self._shrink @ products.own
        self._by_level = np.linalg.slogdet(inflated)[1]
        self.log_determinant = self._by_level.sum() + len(products.unit) * np.log(scale)
        self._solved: dict[int, tuple[Data, Array, Array]] = {}
        if products.others:
            self._f = block_diagonal(self._shrink) @ products.between
            removed = products.between.T @ (repeat_block(relative[0], products.split) @ self._f)
            self._m = self._matched(products.rest) - self._matched(removed)
            self._g2 = products.later(relative[1:])
            self._n, log_determinant = products.invert(self._m @ self._g2)
            self._h = self._g2 @ self._n
            self.log_determinant += log_determinant

    def unit_log_determinants(self) -> Array:
        p = self.products
        if p.units == 1:
            return np.array([self.log_determinant])
        totals = np.bincount(p.unit) * np.log(self.scale)
        totals += np.bincount(p.owner[: p.split : p.widths[0]], self._by_level)
        if p.others:
            for units, blocks in p.unit_blocks(self._m @ self._g2):
                totals[units] += np.linalg.slogdet(blocks)[1]
        return totals

    def effects(self, totals: Array) -> tuple[Array, Array]:
        """From Z' v: the predicted effects G Z' V^-1 v, and Z' V^-1 v, both at s = 1."""
        p, relative = self.products, self.relative[0]
        first = p.each_level(0, self._shrink, totals[: p.split])
        if not p.others:
            return p.each_level(0, relative, first), first
        second = self._n @ (totals[p.split :] - p.between.T @ p.each_level(0, relative, first))
        later = self._g2 @ second
        first = first - self._f @ later
        return np.vstack([p.each_level(0, relative, first), later]), np.vstack([first, second])

    def solve(self, rows: Array) -> Array:
        p = self.products
        return (rows - p.design @ self.effects(p.transposed @ rows)[0]) / self.scale

    def gram(self, data: Data) -> Array:
        return self._solve(data)[0]

    def slopes(self, data: Data) -> Array:
        gram, pulled = self._solve(data)
        return np.array([*(pulled.T @ moved / self.scale for moved in self._moved(pulled)), gram])

    def traces(self) -> Array:
        totals = [blocks.sum(axis=0) for blocks in self.own_blocks]
        traces = [np.sum(totals[factor] * e) for factor, e in self.products.directions]
        return np.array([*traces, len(self.products.unit)])

    def double_traces(self) -> Array:
        p, traces = self.products, self.traces()
        main = [a for a, (factor, _) in enumerate(p.directions) if factor == 0]
        result = np.zeros((len(traces), len(traces)))
        result[-1] = result[:, -1] = traces
        turned = np.array([self._a1 @ p.directions[a][1] for a in main])
        result[np.ix_(main, main)] = np.einsum("alij,blji->ab", turned, turned, optimize=True)
        if not p.others:
            return result
        moved = {a: repeat_block(p.directions[a][1], p.split) @ self._f for a in main}
        inner = {a: self._matched(self._f.T @ moved[a]) for a in main}
        pulled, a1 = {a: self._h @ inner[a] for a in main}, block_diagonal(self._a1)
        later = {
            c: p.later(
                [e if i == factor else np.zeros((w, w)) for i, w in enumerate(p.widths) if i]
            )
            for c, (factor, e) in enumerate(p.directions)
            if factor
        }
        for a in main:
            for b in main:
                result[a, b] += _trace(pulled[a], pulled[b])
                result[a, b] -= 2 * _trace(self._h, moved[a].T @ (a1 @ moved[b]))
            sandwich = self._n @ inner[a] @ self._n.T
            for c, matrix in later.items():
                result[a, c] = result[c, a] = _trace(matrix, sandwich)
        turned2 = {c: matrix @ self._a2 for c, matrix in later.items()}
        for c in later:
            for d in later:
                result[c, d] = _trace(turned2[c], turned2[d])
        return result

    def curvature(self, data: Data, weights: Array) -> Array:
        return np.tensordot(self._second(data), weights)

    def blend(self, data: Data, weights: Array) -> Array:
        return np.tensordot(weights, self._second(data))

    def unit_scores(self, residuals: Array) -> Array:
        p, scores = self.products, []
        pulled = self.effects(p.transposed @ residuals[:, None])[1] / np.sqrt(self.scale)
        for factor, e in p.directions:
            span, width = p.spans[factor], p.widths[factor]
            own = pulled[span].reshape(-1, width)
            levels = np.einsum("li,li->l", own @ e, own) - np.tensordot(self.own_blocks[factor], e)
            scores.append(np.bincount(p.owner[span][::width], levels, p.units))
        squares = residuals * self.solve(residuals[:, None])[:, 0] - 1
        return np.column_stack([*scores, group_sums(p.unit, p.units) @ squares]) / 2

    @cached_property
    def own_blocks(self) -> list[Array]:
        """For each factor, the diagonal block of A at each level."""
        p = self.products
        if not p.others:
            return [self._a1]
        blocks = [
            self._a1 - self._in_strips(lambda f: diagonal_blocks(f @ self._h, f, p.widths[0]))
        ]
        for span, width in zip(p.spans[1:], p.widths[1:], strict=True):
            rows = slice(span.start - p.split, span.stop - p.split)
            blocks.append(diagonal_blocks(self._n[rows], self._m[rows], width))
        return blocks

    @cached_property
    def _a2(self) -> Any:
        return self._n @ self._m

    def _in_strips(self, function: Callable[[Any], Array]) -> Array:
        """Apply a function to F a few levels at a time, since F H can be large and dense."""
        p = self.products
        step = p.widths[0] * (max(1, 2**21 // p.others) if p.dense else p.split)
        return np.concatenate([function(self._f[i : i + step]) for i in range(0, p.split, step)])

    def _matched(self, matrix: Any) -> Any:
        return matrix.toarray() if self.products.dense and sparse.issparse(matrix) else matrix

    def _solve(self, data: Data) -> tuple[Array, Array]:
        if id(data) not in self._solved:  # the data are kept too, so that their id stays theirs
            effects, pulled = self.effects(data[1])
            # As a sum of squares it does not cancel when the effects dwarf the residual.
            rest = self.products.design @ effects
            rest -= data[0]
            self._solved[id(data)] = (
                data,
                (rest.T @ rest + effects.T @ pulled) / self.scale,
                pulled,
            )
        return self._solved[id(data)][1:]

    def _moved(self, effects: Array) -> list[Array]:
        """E times `effects`, for each direction but the last."""
        p, results = self.products, []
        for factor, e in p.directions:
            results.append(np.zeros_like(effects))
            results[-1][p.spans[factor]] = p.each_level(factor, e, effects[p.spans[factor]])
        return results

    def _second(self, data: Data) -> Array:
        """Every Q_ab. There are few directions, so they are held whole."""
        slopes, moved = self.slopes(data), self._moved(self._solve(data)[1])
        result = np.empty((len(slopes), *slopes.shape))
        result[-1] = result[:, -1] = slopes
        for b, right in enumerate(moved):
            pulled = self.effects(self.products.cross @ right)[1] / self.scale
            result[:-1, b] = [left.T @ pulled for left in moved]
        return result
