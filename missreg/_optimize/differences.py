"""Numerical derivatives, with steps measured in standard errors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from missreg._types import Array


def natural_units(function: Callable[[Array], float], at: Array) -> Array:
    """For each parameter, the move that changes a log-likelihood by about a half."""
    units, top = np.where(at != 0, np.abs(at), 1.0) / 10, function(at)
    for j, axis in enumerate(np.eye(len(at))):
        h = units[j] / 100
        for _ in range(12):
            bend = abs(function(at + h * axis) + function(at - h * axis) - 2 * top)
            if not np.isfinite(bend):
                h /= 10
                continue
            factor = np.clip(0.01 / np.sqrt(bend + 1e-300), 0.01, 10)
            units[j] = 100 * h
            if 0.5 < factor < 2:
                break
            h *= factor
    return units


def jacobian(function: Callable[[Array], Array | float], at: Array, steps: Array) -> Array:
    """Central differences of fourth order, with the parameters along the last axis."""

    def along(h: Array) -> Array:
        near = np.subtract(function(at + h), function(at - h))
        return (8 * near - np.subtract(function(at + 2 * h), function(at - 2 * h))) / 12

    return np.array([along(h) for h in np.diag(steps)]).T / steps


def hessian(function: Callable[[Array], float], at: Array, steps: Array) -> Array:
    moves, result = np.diag(steps), np.empty((len(at), len(at)))
    for i, j in zip(*np.tril_indices(len(at)), strict=True):
        a, b = moves[i] + moves[j], moves[i] - moves[j]
        value = function(at + a) + function(at - a) - function(at + b) - function(at - b)
        result[i, j] = result[j, i] = value / (4 * steps[i] * steps[j])
    return result


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else np.nan
