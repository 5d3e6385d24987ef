"""Profile-likelihood limits for a linear combination of the parameters."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize

from missreg._types import Array

Objective = Callable[[Array], tuple[float, Array]]  # the log-likelihood and its gradient


def matrix_root(covariance: Array) -> Array:
    """H with H H' equal to a positive semidefinite matrix."""
    if np.isnan(covariance).any():
        return covariance[:, :1] * np.nan
    scale = np.sqrt(np.diag(covariance))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    keep = values > 1e-15 * values.max()
    return scale[:, None] * vectors[:, keep] * np.sqrt(values[keep])


def profile_limits(
    problem: Any, optimum: Array, covariance: Array, combinations: Array, deviances: Array
) -> Array:
    """How far below and above its estimate each combination's limits lie."""
    root = matrix_root(covariance)

    def objective(at: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            expected, llf = problem.e_step(at)
            return llf, problem.score(expected, at) if np.isfinite(llf) else at

    rows = zip(combinations, deviances, strict=True)
    return np.array(
        [[s * _limit(objective, optimum, root, s * c, d) for s in (-1, 1)] for c, d in rows]
    )


def _limit(
    objective: Objective, optimum: Array, root: Array, combination: Array, deviance: float
) -> float:
    """How far the combination can rise before twice the fall in log-likelihood is `deviance`.

    `root` is a root of the inverse information. In its coordinates the Hessian is near the
    identity, so each inner maximisation takes a few steps. The result is infinite if the
    likelihood never falls that far, and NaN if an inner maximisation fails.
    """
    top = objective(optimum)[0]
    axis = root.T @ combination
    error = np.linalg.norm(axis)
    axis /= error
    others = np.zeros(len(axis))

    def fall(free: Array, at: float) -> tuple[float, Array]:
        llf, score = objective(optimum + root @ (free + at * axis))
        if not np.isfinite(llf):
            return 1e100, np.zeros(len(free))
        slope = root.T @ score
        return top - llf, (slope @ axis) * axis - slope

    @cache
    def excess(at: float) -> float:
        nonlocal others
        if at == 0:
            return -np.sqrt(deviance)
        options = {"gtol": 1e-6, "ftol": 1e-15, "maxiter": 500}
        best = optimize.minimize(fall, others, (at,), "L-BFGS-B", jac=True, options=options)
        if np.abs(best.jac).max() > 1e-2:
            raise ArithmeticError
        others = best.x
        return np.sqrt(2 * max(best.fun, 0.0)) - np.sqrt(deviance)

    try:
        inside, outside = 0.0, float(np.sqrt(deviance))
        while excess(outside) < 0:
            inside, outside = outside, 1.5 * outside
            if outside > 1e3:
                return np.inf
        return error * optimize.brentq(excess, inside, outside, xtol=1e-7)
    except ArithmeticError:
        return np.nan
