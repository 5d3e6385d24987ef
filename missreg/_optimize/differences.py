"""Numerical derivatives. The caller gives a step for each parameter, in the parameter's scale."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from missreg._types import Array


def natural_units(function: Callable[[Array], float], at: Array) -> Array:
    """For each parameter, the move that changes a log-likelihood by about a half.

    That is its standard error with the others held fixed. The second difference at a step h is
    about (h / unit)^2, so h is adjusted until it is near a hundredth of the unit.
    """
    units = np.where(at != 0, np.abs(at), 1.0) / 10
    centre = function(at)
    for j, axis in enumerate(np.eye(len(at))):
        h = units[j] / 100
        for _ in range(12):
            second_difference = abs(function(at + h * axis) + function(at - h * axis) - 2 * centre)
            if not np.isfinite(second_difference):  # the step left the parameter space
                h /= 10
                continue
            units[j] = 100 * h
            correction = np.clip(0.01 / np.sqrt(second_difference + 1e-300), 0.01, 10)
            if 0.5 < correction < 2:
                break
            h *= correction
    return units


def jacobian(function: Callable[[Array], Array | float], at: Array, steps: Array) -> Array:
    """Central differences of fourth order, of shape (values, parameters) or (parameters,).

    f'(x) = (8 (f(x + h) - f(x - h)) - (f(x + 2h) - f(x - 2h))) / 12h.
    """

    def change_along(h: Array) -> Array:
        near = np.subtract(function(at + h), function(at - h))
        far = np.subtract(function(at + 2 * h), function(at - 2 * h))
        return (8 * near - far) / 12

    return np.array([change_along(h) for h in np.diag(steps)]).T / steps


def hessian(function: Callable[[Array], float], at: Array, steps: Array) -> Array:
    """Central differences of second order, from the four corners around `at` for each pair."""
    moves = np.diag(steps)
    result = np.empty((len(at), len(at)))
    for i, j in zip(*np.tril_indices(len(at)), strict=True):
        together = moves[i] + moves[j]
        apart = moves[i] - moves[j]
        change = function(at + together) + function(at - together)
        change = change - function(at + apart) - function(at - apart)
        result[i, j] = result[j, i] = change / (4 * steps[i] * steps[j])
    return result


def spectral_radius(matrix: Array) -> float:
    """The largest modulus of an eigenvalue. For EM's Jacobian it is the rate of convergence."""
    if not np.isfinite(matrix).all():
        return np.nan
    return float(np.abs(np.linalg.eigvals(matrix)).max())
