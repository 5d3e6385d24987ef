"""The observed information, measured against the complete-data information.

In coordinates where the complete-data information is the identity, the eigenvalues of the observed
information are the shares of it that the data retain. The smallest is one minus EM's rate of
convergence, and a zero marks a direction that the data do not identify.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag, cho_solve, lapack
from scipy.sparse.linalg import LinearOperator, eigsh

from missreg._linalg import spans
from missreg._optimize.differences import jacobian
from missreg._types import Array

FLAT = 1e-7  # a direction that retains less than this share of its information is unidentified
SMALL = 150  # up to this many parameters, a full eigendecomposition is the cheapest way


class ObservedInformation:
    """The inverse of the observed information, and the directions in which it has none.

    Parameters
    ----------
    complete : sequence of ndarray
        Diagonal blocks of the expected complete-data information.
    missing : ndarray
        The missing information. It is overwritten.
    floor : float
        Complete-data information below which a direction is at a boundary, and is held fixed.
    """

    def __init__(self, complete: Sequence[Array], missing: Array, floor: float = 0.0) -> None:
        self._whiteners, self._frozen = zip(*(whiten(b, floor) for b in complete), strict=True)
        self._spans = spans([len(block) for block in complete])
        self._white_spans = spans([w.shape[1] for w in self._whiteners])
        observed = np.negative(missing, out=missing)
        for block, span in zip(complete, self._spans, strict=True):
            observed[span, span] += block
        shares = self._to_white(self._to_white(observed).T)

        self._flat = np.empty((len(shares), 0))
        self._root, self.smallest = _factorise(shares) if len(shares) > SMALL else (None, 0.0)
        if self.smallest <= FLAT:
            self._root = None
            values, vectors = np.linalg.eigh(shares)
            free = np.abs(values) > FLAT
            self._flat = vectors[:, ~free]
            # Absolute values keep a Newton step uphill where the likelihood is not concave.
            self._half = vectors[:, free] / np.sqrt(np.abs(values[free]))
            self.smallest = float(values[free].min(initial=1.0))

    @property
    def is_maximum(self) -> bool:
        return self.smallest > 0

    @property
    def rate(self) -> float:
        """The linear rate of plain EM, which is the largest fraction of missing information."""
        return max(0.0, 1 - self.smallest)

    def solve(self, vectors: Array) -> Array:
        """The inverse information times `vectors`."""
        white = self._to_white(vectors)
        if self._root is None:
            return self._from_white(self._half @ (self._half.T @ white))
        return self._from_white(cho_solve((self._root, True), white, check_finite=False))

    def covariance(self) -> Array:
        """NaN at a point that is not a maximum."""
        if not self.is_maximum:
            return np.full((self._spans[-1].stop,) * 2, np.nan)
        if self._root is None:
            half = self._from_white(self._half)
            return half @ half.T
        lower = np.tril(lapack.dpotri(self._root, lower=1)[0])
        return self._from_white(self._from_white(lower + np.tril(lower, -1).T).T)

    def complete_covariance(self, combinations: Array) -> Array:
        """The covariance of `combinations @ params`, had the data been complete."""
        white = self._to_white(combinations.T)
        return white.T @ white

    def unidentified(self) -> Array:
        """Directions, as columns, along which the likelihood is flat."""
        return self._from_white(self._flat)

    def boundary(self) -> Array:
        """Directions, as columns, in which even complete data would have no information."""
        return block_diag(*self._frozen)

    def undefined(self) -> Array:
        """Unit directions of either kind."""
        directions = np.hstack([self.unidentified(), self.boundary()])
        return directions / np.linalg.norm(directions, axis=0)

    def _to_white(self, array: Array) -> Array:
        pairs = zip(self._whiteners, self._spans, strict=True)
        return np.concatenate([whitener.T @ array[span] for whitener, span in pairs])

    def _from_white(self, array: Array) -> Array:
        pairs = zip(self._whiteners, self._white_spans, strict=True)
        return np.concatenate([whitener @ array[span] for whitener, span in pairs])


def whiten(block: Array, floor: float) -> tuple[Array, Array]:
    """W with W' block W = I on the directions that have information, and the other directions."""
    # Without a floor the parameters have arbitrary units, so each is put on its own scale.
    scale = np.ones(len(block)) if floor else np.sqrt(np.abs(np.diag(block)))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(block / scale / scale[:, None])
    values, vectors = np.abs(values), vectors / scale[:, None]
    free = values > max(floor, 1e-14 * values.max(initial=0.0))
    return vectors[:, free] / np.sqrt(values[free]), vectors[:, ~free]


def _factorise(shares: Array) -> tuple[Array | None, float]:
    """The Cholesky factor and the smallest eigenvalue, or nothing if there is no factor."""
    root, failed = lapack.dpotrf(shares, lower=1)
    if failed:
        return None, 0.0

    def solve(vector: Array) -> Array:
        return lapack.dpotrs(root, vector, lower=1)[0]

    inverse = LinearOperator(shares.shape, solve, dtype=float)
    start = np.random.default_rng(0).normal(size=len(shares))
    return root, 1 / float(eigsh(inverse, 1, v0=start, tol=1e-5, return_eigenvectors=False)[0])


def supplemented_information(
    update: Callable[[Array], Array], params: Array, complete: Sequence[Array]
) -> Array:
    """The missing information by supplemented EM: the complete information times EM's Jacobian."""
    information = block_diag(*complete)
    diagonal = np.diag(information)
    # A thousandth of a standard error, except where a boundary makes that a long way.
    steps = np.minimum(1e-3 / np.sqrt(np.maximum(diagonal, 1e-300)), 1e-3 * (1 + np.abs(params)))
    missing = information @ jacobian(update, params, steps)
    return (missing + missing.T) / 2
