"""A table in pieces: one piece in memory, or the partitions of a Dask frame.

Code that maps a function over the pieces and adds up its results runs unchanged on both.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_FAN_IN = 8  # results that one Dask task adds up


def add(left: Any, right: Any) -> Any:
    """Add two summaries, looking inside dicts and tuples. None counts as nothing."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, dict):
        return {key: add(left.get(key), right.get(key)) for key in left | right}
    if isinstance(left, tuple):
        return tuple(map(add, left, right))
    return operator.add(left, right)


class Parts(Generic[T]):
    """Pieces in memory. Models reach their rows only through these methods."""

    in_memory = True

    def __init__(self, items: list[Any]) -> None:
        self.items = items

    def map(self, function: Callable[..., R], *others: Parts[Any]) -> Parts[R]:
        """Apply `function` to each piece, and to the matching pieces of `others`."""
        pieces = zip(self.items, *(other.items for other in others), strict=True)
        kind: type[Parts[Any]] = type(self)
        return kind([self._call(function, *piece) for piece in pieces])

    def total(self, function: Callable[..., R], *others: Parts[Any]) -> R:
        """The sum of `function` over the pieces, always in the same order."""
        return functools.reduce(add, self.map(function, *others).items)

    def fold(self, function: Callable[[R, T], R], start: R) -> R:
        """Pass a state through the pieces in turn."""
        return functools.reduce(function, self.items, start)

    def keep(self) -> Parts[T]:
        """The same pieces, computed once and held for repeated use."""
        return self

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)


class DaskParts(Parts[T]):
    """Delayed pieces. Dask holds their recipes, so it can rebuild those of a lost worker."""

    in_memory = False

    def total(self, function: Callable[..., R], *others: Parts[Any]) -> R:
        layer = self.map(function, *others).items
        while len(layer) > 1:
            starts = range(0, len(layer), _FAN_IN)
            layer = [self._call(_add_all, *layer[i : i + _FAN_IN]) for i in starts]
        return layer[0].compute()

    def fold(self, function: Callable[[R, T], R], start: R) -> R:
        state = self._call(lambda: start)
        for item in self.items:
            state = self._call(function, state, item)
        return state.compute()

    def keep(self) -> Parts[T]:
        import dask

        return DaskParts(list(dask.persist(*self.items)))

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        import dask

        return dask.delayed(function, pure=False, traverse=False)(*arguments)


def _add_all(*summaries: Any) -> Any:
    return functools.reduce(add, summaries)
