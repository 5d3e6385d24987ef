"""Orthonormal bases for a link's columns, and the search for collinear ones."""

from __future__ import annotations

import numpy as np

from missreg._types import Array


def orthonormal(design: Array) -> tuple[Array, Array]:
    """Q and R with design = Q R, R's diagonal positive, and Q as sparse as the design allows."""
    used = np.flatnonzero(design.any(axis=1))
    # In this order an ordinary design is already triangular, and Q just selects features.
    used = used[np.argsort((design[used] != 0).argmax(axis=1), kind="stable")]
    q, r = np.linalg.qr(design[used])
    signs = np.where(np.diag(r) < 0, -1.0, 1.0)
    basis = np.zeros_like(design)
    basis[used] = q * signs
    return basis, signs[:, None] * r


def invert_upper(triangle: Array) -> Array:
    # Not SciPy's triangular solver: waking its BLAS threads beside NumPy's costs milliseconds.
    return np.linalg.inv(triangle)


def independent_columns(design: Array, gram: Array) -> list[int]:
    """The columns that add something, in the data, to those before them.

    `gram` is the features' cross-product. Each column is first made orthogonal to the earlier
    ones as a vector of weights, which is exact however large its mean is.
    """
    size, count = design.shape
    euclid, white, pulled = np.zeros((3, min(size, count), size))
    kept: list[int] = []
    for j, column in enumerate(design.T):
        k = len(kept)
        rest = column - (euclid[:k] @ column) @ euclid[:k]
        rest -= (euclid[:k] @ rest) @ euclid[:k]
        norm = np.linalg.norm(rest)
        if k == size or norm <= 1e-13 * np.linalg.norm(column):
            continue
        rest /= norm
        new = rest - (pulled[:k] @ rest) @ white[:k]
        pull = gram @ new
        left = new @ pull
        if left > max(1e-11 * (rest @ gram @ rest), 1e-14 * gram[0, 0]):
            euclid[k], white[k], pulled[k] = rest, new / np.sqrt(left), pull / np.sqrt(left)
            kept.append(j)
    return kept


def explaining_columns(design: Array, target: Array, gram: Array) -> list[int]:
    """Which of the independent columns of `design` it takes to reproduce `target`."""
    if not design.shape[1]:
        return []
    basis, triangle = orthonormal(design)
    fit = np.linalg.lstsq(basis.T @ gram @ basis, basis.T @ gram @ target, rcond=None)[0]
    weights = invert_upper(triangle) @ fit
    mean = gram[0] / gram[0, 0]
    covariance = gram / gram[0, 0] - np.outer(mean, mean)
    columns = np.column_stack([design, target])[1:]
    spread = np.sqrt(np.abs(np.einsum("fc,fc->c", columns, covariance[1:, 1:] @ columns)))
    return np.flatnonzero(np.abs(weights) * spread[:-1] > 1e-4 * spread[-1] + 1e-12).tolist()
