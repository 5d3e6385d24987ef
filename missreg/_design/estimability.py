"""Which linear functions x'b of a formula's coefficients b the data determine.

The data leave b undetermined along a subspace N for one of two reasons:

- An empty cell. No row's predictor moves along N, so x'b has no estimate unless x is orthogonal
  to N. The fit leaves out as many columns as N has dimensions.
- Separation. The likelihood keeps rising as b runs off along some directions in N, which drive the
  predictors of the separated rows to infinity. If x acts on N as a non-negative combination of
  those rows, each signed so that it goes upwards, then x'b tends to +inf; if -x does, to -inf.

Either way, a fit holds one solution b and one generalised inverse of the information. Both give
the right answer for an *estimable* function, one with x orthogonal to N, and for no other.

Shapes: p columns in the formula, of which k are fitted, and q dimensions in N.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, optimize

from missreg._types import Array

TOLERANCE = 1e-8  # a smaller component in N, relative to the function's size, is rounding error


@dataclass(frozen=True)
class Estimability:
    """The undetermined subspace of a fit's coefficients. Its fields are part of the saved format.

    Attributes
    ----------
    fitted : ndarray of int, (k,)
        The columns that the fitted design holds.
    sizes : ndarray, (p,)
        Each column's typical size. Dividing x by it makes the tolerance free of units.
    undetermined : ndarray, (p, q)
        An orthonormal basis of N, for the coefficients times `sizes`.
    empty : int
        How many of the first of those directions are due to empty cells.
    rays : ndarray, (r, q)
        Signed separated rows in that basis. Their cone holds the functions that tend to +inf.
    escape : ndarray, (k,)
        A direction of the fitted coefficients that drives every separated row to its limit. It is
        zero without separation.
    """

    fitted: Array
    sizes: Array
    undetermined: Array
    empty: int
    rays: Array
    escape: Array

    @classmethod
    def of(cls, fitted: Array, sizes: Array, directions: Array) -> Self:
        """Without separation. `directions`, (p, q), spans N on the user's scale."""
        basis = np.linalg.qr(directions * sizes[:, None])[0] if directions.size else directions
        count = basis.shape[1]
        return cls(fitted, sizes, basis, count, np.empty((0, count)), np.zeros(len(fitted)))

    @classmethod
    def everything(cls, count: int) -> Self:
        """For `count` coefficients that the data all determine."""
        return cls.of(np.arange(count), np.ones(count), np.empty((count, 0)))

    @property
    def is_complete(self) -> bool:
        return not self.undetermined.size

    @property
    def is_separated(self) -> bool:
        return bool(self.escape.any())

    @property
    def directions(self) -> Array:
        """A basis of N on the user's scale, (p, q)."""
        return self.undetermined / self.sizes[:, None]

    @property
    def rank(self) -> int:
        """How many independent functions are estimable."""
        return len(self.sizes) - self.undetermined.shape[1]

    def components(self, rows: Array) -> Array:
        """How each function of `rows`, (n, p), acts on N: a unit vector, or zero if estimable."""
        scaled = np.nan_to_num(rows) / self.sizes
        components = scaled @ self.undetermined
        length = np.linalg.norm(components, axis=1)
        moves = length > TOLERANCE * np.linalg.norm(scaled, axis=1)
        return components * (moves / np.where(moves, length, 1.0))[:, None]

    def limits(self, rows: Array) -> Array:
        """What to add to each function's value: 0 if it is estimable, else +inf, -inf or NaN."""
        limits = np.zeros(len(rows))
        if self.is_complete:
            return limits
        components = self.components(rows)
        moves = components.any(axis=1)
        rises = in_cone(self.rays, components[moves])
        falls = in_cone(self.rays, -components[moves])
        limits[moves] = np.select([rises & ~falls, falls & ~rises], [np.inf, -np.inf], np.nan)
        return limits

    def coefficient_limits(self) -> Array:
        """`limits` of the p coefficients themselves."""
        count = len(self.sizes)
        return np.zeros(count) if self.is_complete else self.limits(np.eye(count))

    def in_empty_cells(self) -> Array:
        """Which coefficients can change without moving any row's predictor, separated or not."""
        return np.linalg.norm(self.undetermined[:, : self.empty], axis=1) > TOLERANCE

    def estimable_part(self, rows: Array) -> Array:
        """A basis, as rows, of the estimable functions among the combinations of `rows`."""
        scaled = rows / np.linalg.norm(rows / self.sizes, axis=1)[:, None]
        left, values, _ = linalg.svd((scaled / self.sizes) @ self.undetermined)
        return left[:, np.count_nonzero(values > TOLERANCE) :].T @ scaled

    def widen(self, values: Array) -> Array:
        """From k to p along the last axis, with zero for a column that was left out."""
        wide = np.zeros((*values.shape[:-1], len(self.sizes)))
        wide[..., self.fitted] = values
        return wide

    def of_columns(self, kept: slice) -> Self:
        """For the functions of the last few coefficients alone. Those before them are fitted."""
        first = kept.start
        return replace(
            self,
            fitted=self.fitted[first:] - first,
            sizes=self.sizes[kept],
            undetermined=self.undetermined[kept],
            escape=self.escape[kept],
        )

    def followed_by(self, count: int) -> Self:
        """With so many more parameters after the coefficients, all of them determined."""
        return replace(
            self,
            fitted=np.append(self.fitted, len(self.sizes) + np.arange(count)),
            sizes=np.append(self.sizes, np.ones(count)),
            undetermined=np.pad(self.undetermined, ((0, count), (0, 0))),
            escape=np.append(self.escape, np.zeros(count)),
        )

    def without_rows(self) -> Self:
        """The same limits for the coefficients, from rays that are no longer rows of the data."""
        if self.undetermined.shape[1] < 2:
            return self
        limits = self.coefficient_limits()
        infinite = np.isinf(limits)
        signed = np.eye(len(limits))[infinite] * np.sign(limits[infinite])[:, None]
        return replace(self, rays=self.components(signed))


def in_cone(rays: Array, vectors: Array) -> Array:
    """Which unit `vectors`, (n, q), are non-negative combinations of the `rays`, (r, q)."""
    inside = np.zeros(len(vectors), dtype=bool)
    pending = np.arange(len(vectors) if len(rays) else 0)
    # Each projection settles many vectors: all on the same face, or all beyond the same wall.
    while len(pending):
        face, residual = project_on_cone(rays, vectors[pending[0]])
        distance = np.linalg.norm(residual)
        if distance > 10 * TOLERANCE:
            settled = vectors[pending] @ residual > 10 * TOLERANCE * distance
        else:
            settled = on_face(face, vectors[pending])
            settled[0] = True
            inside[pending[settled]] = True
        settled[0] = True
        pending = pending[~settled]
    return inside


def on_face(face: Array, vectors: Array) -> Array:
    """The same for rays that are linearly independent, where least squares can tell."""
    weights = vectors @ np.linalg.pinv(face)
    misses = np.linalg.norm(weights @ face - vectors, axis=1)
    return (weights > -TOLERANCE).all(axis=1) & (misses < 10 * TOLERANCE)


def project_on_cone(rays: Array, vector: Array) -> tuple[Array, Array]:
    """The rays that make the cone's nearest point to `vector`, and `vector` minus that point."""
    weights = optimize.nnls(rays.T, vector, maxiter=100 + 30 * len(rays))[0]
    return rays[weights > 0], vector - weights @ rays
