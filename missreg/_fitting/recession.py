"""Directions of the coefficients in which no row's likelihood falls.

Row i has a design vector x_i. It is *open* if its likelihood keeps rising as its predictor goes to
one side, s_i = +1 or -1, and *closed* if the likelihood falls on both. A direction of recession d
has x_i'd = 0 in the closed rows and s_i x_i'd >= 0 in the open ones. The rows in which some such d
makes the inequality strict are *separated*; all the others are *pinned*.

By Gordan's theorem, either some d makes s_i x_i'd > 0 in all of a set of open rows, or some
non-negative combination of their s_i x_i is zero, and then the rows in that combination are pinned.
The search starts with all k dimensions, and removes those that pinned rows see until either none
is left or one direction separates every row that still moves.

Only sums over rows, and a few rows at a time, leave the pieces of the table.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import optimize

from missreg._data.parts import Parts
from missreg._types import Array

STILL = 1e-9  # a unit row that moves by less than this does not move
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


@dataclass(frozen=True)
class Constraints:
    """One piece's n rows. A row that lacks a category appears once for each that it may have.

    Attributes
    ----------
    rows : ndarray, (n, k)
        s_i x_i, or x_i if the row is closed, at unit length. Missing continuous values stand at
        their centres.
    is_open : ndarray of bool, (n,)
    residuals : ndarray, (n,)
        The derivative of each row's log-likelihood along its entry in `rows`, at the present fit.
    pattern : ndarray of int, (n,)
        Rows of one pattern lack the same continuous values, which move x_i in the same way.
    slopes : ndarray, (m, k)
        The unit directions in which those values move x_i.
    slope_pattern : ndarray of int, (m,)
    """

    rows: Array
    is_open: Array
    residuals: Array
    pattern: Array
    slopes: Array
    slope_pattern: Array

    def known(self, space: Array) -> Array:
        """The rows whose movement in `space`, (k, q), does not depend on a missing value."""
        return ~np.isin(self.pattern, self.slope_pattern[moves(self.slopes, space)])

    def moving(self, space: Array) -> Array:
        """The open rows that `space` moves by a known amount."""
        return self.is_open & self.known(space) & moves(self.rows, space)

    def with_slopes(self, chosen: Array) -> Array:
        """Vectors that span whatever the chosen rows may be."""
        own = np.isin(self.slope_pattern, self.pattern[chosen])
        return np.vstack([self.rows[chosen], self.slopes[own]])


Piece = TypeVar("Piece", bound=Constraints)


@dataclass(frozen=True)
class Span:
    """Vectors held as the triangle of their QR factorisation. Those of several pieces add up."""

    triangle: Array
    count: int

    @classmethod
    def of(cls, vectors: Array) -> Span:
        return cls(_triangle(vectors), len(vectors))

    def __add__(self, other: Span) -> Span:
        both = np.vstack([self.triangle, other.triangle])
        return Span(_triangle(both), self.count + other.count)

    def split(self, space: Array) -> tuple[Array, Array]:
        """Orthonormal bases of the part of `space` that these unit vectors see, and of the rest."""
        if not (self.count and space.size):
            return space[:, :0], space
        _, values, right = np.linalg.svd(self.triangle @ space)
        rank = np.count_nonzero(values > STILL / 100 * np.sqrt(self.count))
        return space @ right[:rank].T, space @ right[rank:].T


def _triangle(vectors: Array) -> Array:
    return np.asarray(np.linalg.qr(vectors, mode="r")) if len(vectors) else vectors


def moves(vectors: Array, space: Array) -> Array:
    return np.linalg.norm(vectors @ space, axis=1) > STILL


def span_of(pieces: Parts[Piece], choose: Callable[[Constraints], Array]) -> Span:
    return pieces.total(lambda piece: Span.of(choose(piece)))


def find_recession(pieces: Parts[Piece], size: int, certain: bool) -> tuple[Array, Array] | None:
    """The span of the directions of recession, (k, q), and one that separates all it can, (k,).

    If `certain`, a direction must work whatever the missing continuous values are, so it cannot
    involve them. Otherwise the open rows in which it does involve them are ignored. The result is
    None if no row is separated.
    """
    closed = span_of(pieces, lambda piece: piece.with_slopes(~piece.is_open))
    space = closed.split(np.eye(size))[1]
    if certain:
        space = span_of(pieces, lambda piece: piece.slopes).split(space)[1]
    while space.shape[1]:
        smaller = _balanced_rows(pieces, space).split(space)[1]
        if smaller.shape[1] == space.shape[1]:
            direction, pinned = _widest_margin(pieces, space)
            if direction is not None:
                return space, direction
            smaller = Span.of(pinned).split(space)[1]
        if smaller.shape[1] == space.shape[1]:
            break
        space = smaller
    return None


def _balanced_rows(pieces: Parts[Piece], space: Array) -> Span:
    """Rows that the fit's residuals prove to be pinned, which spares most linear programs.

    Near a maximum the residuals r_i nearly balance the rows a_i. If u is the regression of 1 on
    a_i with weights r_i, then the weights r_i (1 - a_i'u) balance them exactly. When those are all
    positive, every one of the rows is pinned. Otherwise the offenders are left out for another try.
    """
    fits: list[Array] = []

    def chosen(earlier: list[Array], piece: Constraints) -> Array:
        keep = piece.moving(space) & (piece.residuals > 1e-4)
        for fit in earlier:
            keep &= piece.rows @ fit < 0.5
        return keep

    def weighted(earlier: list[Array], piece: Constraints) -> Array:
        keep = chosen(earlier, piece)
        columns = np.column_stack([piece.rows[keep] @ space, np.ones(keep.sum())])
        return columns * np.sqrt(piece.residuals[keep])[:, None]

    def unweighted(earlier: list[Array], piece: Constraints) -> Array:
        return piece.rows[chosen(earlier, piece)]

    for _ in range(6):
        before = span_of(pieces, partial(weighted, fits))
        if not before.count:
            break
        design, ones = before.triangle[:, :-1], before.triangle[:, -1]
        fits = [*fits, space @ np.linalg.lstsq(design, ones, rcond=1e-12)[0]]
        after = span_of(pieces, partial(unweighted, fits))
        if after.count == before.count:
            return after
    return Span.of(np.empty((0, len(space))))


def _widest_margin(pieces: Parts[Piece], space: Array) -> tuple[Array | None, Array]:
    """A direction that separates all the moving rows; or else None, and some pinned rows.

    The linear program maximises t subject to a_i'z >= t and |z_j| <= 1. It starts with a few rows,
    and takes in those that its answer fails. When t is zero, its dual names the pinned rows.
    """
    dimensions = space.shape[1]
    working, z, margin = np.empty((0, len(space))), np.zeros(dimensions), 1.0
    while True:
        found = pieces.total(partial(_worst_rows, space, z, margin / 2))
        if not len(added := np.vstack(found)):
            return (space @ z if len(working) else None), working
        working = np.vstack([working, added])
        constraints = np.column_stack([-unit_rows(working @ space), np.ones(len(working))])
        best = optimize.linprog(
            np.append(np.zeros(dimensions), -1.0),
            constraints,
            np.zeros(len(working)),
            bounds=[(-1, 1)] * dimensions + [(None, None)],
            method="highs-ds",
            options=_TIGHT,
        )
        if not best.success:
            return None, working[:0]
        z = best.x[:-1]
        margin = float((-constraints[:, :-1] @ z).min())
        if margin < STILL:
            return None, working[best.ineqlin.marginals < -1e-7]


def _worst_rows(space: Array, z: Array, least: float, piece: Constraints) -> list[Array]:
    """A few distinct rows whose margin along z is under `least`, the smallest first."""
    rows = piece.rows[piece.moving(space)]
    directions = unit_rows(rows @ space)
    margins = directions @ z
    failing = np.flatnonzero(margins < least)
    # Equal rows have equal sums under any fixed weights.
    key = (directions[failing] @ np.sqrt(np.arange(2, len(z) + 2))).round(12)
    distinct = failing[np.unique(key, return_index=True)[1]]
    return [rows[distinct[np.argsort(margins[distinct])[: 50 + 5 * len(z)]]]]


def unit_rows(vectors: Array) -> Array:
    """Each row over its length; a row of zeros stays as it is."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)
