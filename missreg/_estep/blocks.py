"""Arrange candidate rows once, so that an iteration has no loop over rows or patterns.

Rows form a *group* when they lack the same reals and those reals move the features in the same
way: they then share one conditional covariance. Groups of the same size form a *batch*.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from missreg._design.augmentation import Layout, Rows
from missreg._types import Array


@dataclass(frozen=True)
class Batch:
    """Adjacent groups that each lack m reals, which move s features."""

    stratum: int
    rows: slice
    counts: Array  # rows in each group
    slots: Array  # (s, groups): the features that move
    loading: Array | None  # (s, m, groups): their slopes; None for the identity
    pairs: Array  # (s, s, groups): places in a flattened features-by-features matrix
    cells: Array  # (s, rows): places in the flattened features of the block


@dataclass(frozen=True)
class Block:
    """Rows for one E-step call. A block may serve only the normal or only the logit links."""

    features: Array  # (features, rows)
    weight: Array
    strata: list[tuple[int, slice]] = field(default_factory=list)  # empty: no normal links
    batches: list[Batch] = field(default_factory=list)
    logits: bool = True
    origin: Array | None = None  # the table rows; None once rows have been merged
    owner: Array | None = None  # places in `origin`, when rows have several candidates
    order: Array | None = None  # each candidate's place before sorting
    log_weight: Array | None = None
    outcome: Array | None = None
    sampled: bool = False

    def __sizeof__(self) -> int:
        """Dask reads this to decide what to spill to disk."""
        arrays = [self.features, self.weight, self.origin, self.owner, self.order, self.outcome]
        for batch in self.batches:
            arrays += [batch.slots, batch.loading, batch.pairs, batch.cells]
        return sum(array.nbytes for array in arrays if array is not None)


def pack(rows: Rows, layout: Layout) -> Block:
    """A block that keeps every candidate."""
    group, first = _groups(rows)
    order, strata, batches = _arrange(rows, layout, group, first)

    def sort(array: Array | None) -> Any:
        return None if array is None else array.take(order, axis=-1)

    origin = sort(rows.origin) if rows.owner is None else rows.origin
    rest = (origin, sort(rows.owner), order, sort(rows.log_weight), sort(rows.outcome))
    return Block(sort(rows.features), sort(rows.weight), strata, batches, True, *rest)


def condense(rows: Rows, layout: Layout, logit_features: int) -> list[Block]:
    """Blocks with the same sums as `pack`, in which frequent patterns take few rows."""
    if rows.owner is not None:
        return [pack(rows, layout)]
    group, first = _groups(rows)
    features, weight, group = _collapse(rows.features, rows.weight, group)
    order, strata, batches = _arrange(rows, layout, group, first)
    blocks = [Block(features.take(order, axis=1), weight[order], strata, batches, logits=False)]
    if logit_features:
        blocks += _logit_blocks(rows.features[:logit_features], rows.weight)
    return blocks


def _distinct(keys: Iterable[Array], rows: int) -> tuple[Array, Array]:
    """Number the distinct combinations of the keys. Returns the numbers and one row of each."""
    combined, size = np.zeros(rows, dtype=np.int64), 1
    for key in keys:
        if key.dtype == bool:
            count = 2
        else:
            key, found = pd.factorize(key)
            count = len(found)
        if size * count >= 2**62:
            combined, found = pd.factorize(combined)
            size = len(found)
        combined *= count
        combined += key
        size *= count
    number, found = pd.factorize(combined)
    example = np.empty(len(found), dtype=np.intp)
    example[number] = np.arange(rows)
    return number, example


def _groups(rows: Rows) -> tuple[Array, Array]:
    stratum = [] if rows.stratum is None else [rows.stratum]
    return _distinct([*rows.missing, *rows.slopes, *stratum], len(rows.weight))


def _sort(numbers: Array, count: int) -> Array:
    # NumPy's stable sort is a radix sort for 16-bit keys.
    return np.argsort(numbers.astype(np.uint16) if count < 2**16 else numbers, kind="stable")


def _collapse(features: Array, weight: Array, group: Array) -> tuple[Array, Array, Array]:
    """Replace each frequent group by rows with the same cross-product and total weight.

    Conditional means are linear in a row, constant included, so the normal links cannot tell.
    """
    size, counts = len(features), np.bincount(group)
    frequent = np.flatnonzero(counts > 4 * size + 16)
    if not len(frequent):
        return features, weight, group
    order, ends = _sort(group, len(counts)), np.cumsum(counts)
    scaled = features.take(order, axis=1)
    if (weight != 1).any():
        scaled *= np.sqrt(weight[order])
    members = (scaled[:, ends[g] - counts[g] : ends[g]] for g in frequent)
    grams = np.array([member @ member.T for member in members])
    values, vectors = np.linalg.eigh(grams)
    share = grams[:, 0, 0] / size
    roots = vectors * np.sqrt(np.maximum(values, 0) / share[:, None])[:, None, :]
    # The E-step takes a missing real to stand at zero, and eigenvectors carry rounding noise.
    roots[np.einsum("gff->gf", grams) == 0] = 0
    rare = np.flatnonzero((counts <= 4 * size + 16)[group])
    return (
        np.hstack([features.take(rare, axis=1), roots.transpose(1, 0, 2).reshape(size, -1)]),
        np.concatenate([weight[rare], np.repeat(share, size)]),
        np.concatenate([group[rare], np.repeat(frequent, size)]),
    )


def _logit_blocks(features: Array, weight: Array) -> list[Block]:
    """The logit links' view of rows whose categories are known, with equal rows merged."""
    if all(len(pd.unique(feature[:200])) <= 10 for feature in features):
        number, example = _distinct(features[1:], len(weight))
        features, weight = features[:, example], np.bincount(number, weight)
    step = max(1024, 2**17 // len(features))
    return [
        Block(features[:, i : i + step].copy(), weight[i : i + step])
        for i in range(0, len(weight), step)
    ]


def _arrange(
    rows: Rows, layout: Layout, group: Array, first: Array
) -> tuple[Array, list[tuple[int, slice]], list[Batch]]:
    """Sort rows by stratum, batch and group. `first` has a row of `rows` for each group."""
    size, movable = len(rows.features), layout.movable
    own, moved = np.searchsorted(movable, layout.own), np.searchsorted(movable, layout.edges[:, 1])
    missing, slopes = rows.missing[:, first], rows.slopes[:, first]
    moves = np.zeros((len(movable), len(first)), dtype=bool)
    moves[own] = missing
    np.logical_or.at(moves, moved, slopes != 0)
    stratum = np.zeros(len(first), int) if rows.stratum is None else rows.stratum[first]
    shapes = np.array([moves.sum(axis=0), missing.sum(axis=0), stratum])
    ranking = np.lexsort(shapes)
    order = _sort(np.argsort(ranking)[group], len(first))
    counts = np.bincount(group, minlength=len(first))[ranking]
    starts = np.append(0, np.cumsum(counts))

    shapes = shapes[:, ranking]
    cuts = [0, *(np.flatnonzero(np.diff(shapes).any(axis=0)) + 1), len(first)]
    strata: dict[int, slice] = {}
    batches = []
    for a, b in zip(cuts, cuts[1:], strict=False):
        s, m, cell = shapes[:, a].tolist()
        span, members = slice(starts[a], starts[b]), ranking[a:b]
        strata[cell] = slice(strata.get(cell, span).start, span.stop)
        if not m:
            continue
        slots = np.ascontiguousarray(movable[np.nonzero(moves[:, members].T)[1].reshape(-1, s).T])
        loading = None
        if s > m:
            slot = np.cumsum(moves[:, members], axis=0) - 1
            gap = np.cumsum(missing[:, members], axis=0) - 1
            loading = np.zeros((s, m, b - a))
            j, g = np.nonzero(missing[:, members])
            loading[slot[own[j], g], gap[j, g], g] = 1.0
            e, g = np.nonzero(slopes[:, members])
            loading[slot[moved[e], g], gap[layout.edges[e, 0], g], g] = slopes[e, members[g]]
        cells = np.repeat(slots, counts[a:b], axis=1) * len(group) + np.arange(
            span.start, span.stop
        )
        pairs = slots[:, None] * size + slots
        batches.append(Batch(cell, span, counts[a:b], slots, loading, pairs, cells))
    return order, list(strata.items()), batches
