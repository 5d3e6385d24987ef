"""A non-normal response's part in the E-step.

Given the normal links, a candidate's features are normal, and the response sees them only through
its linear predictor. So however many reals are missing, the integral has one dimension: write the
features as mean + axis * x + rest, where x is standard normal and the rest does not reach the
response. The integral over x is by Gauss-Hermite quadrature about its own mode.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import roots_hermitenorm

from missreg._chain.families import Terms
from missreg._chain.outcome import Predictor
from missreg._types import Array


@dataclass(frozen=True)
class Tilt:
    """Nodes for every candidate, adjacent and in order. One with a known predictor has one node."""

    axis: Array  # (features, candidates)
    candidate: Array  # of each node
    x: Array
    chance: Array  # within its candidate
    eta: Array
    terms: Terms
    log_density: Array  # of each candidate's response

    def expect(self, values: Array) -> Array:
        return np.bincount(self.candidate, self.chance * values)


@lru_cache
def _hermite(order: int) -> tuple[Array, Array]:
    nodes, weights = roots_hermitenorm(order)
    return nodes[:, None], (np.log(weights / np.sqrt(2 * np.pi)) + nodes**2 / 2)[:, None]


def tilt(predictor: Predictor, outcome: Array, mean: Array, pull: Array) -> Tilt:
    """`pull` is the covariance of the features with the predictor."""
    lower, upper, offset = outcome
    centre = predictor.coefficients @ mean + offset
    sd = np.sqrt(np.maximum(predictor.coefficients @ pull, 0.0))
    wide = sd > 1e-12 * np.abs(predictor.coefficients).max()
    axis = pull * (wide / np.where(wide, sd, 1.0))

    arguments = (predictor, centre[wide], sd[wide], lower[wide], upper[wide])
    mode, width = _mode(*arguments)
    nodes, log_weights = _hermite(predictor.order)
    counts = np.where(wide, predictor.order, 1)
    candidate, spread = np.repeat(np.arange(len(sd)), counts), np.repeat(wide, counts)
    x, log_chance = np.zeros((2, len(candidate)))
    at = mode + width * nodes
    x[spread] = at.T.ravel()
    log_chance[spread] = (log_weights + np.log(width) - at**2 / 2).T.ravel()

    eta = centre[candidate] + sd[candidate] * x
    terms = predictor.terms(eta, lower[candidate], upper[candidate])
    log_chance += terms[0]
    top = np.maximum(np.maximum.reduceat(log_chance, np.cumsum(counts) - counts), -1e300)
    chance = np.exp(log_chance - top[candidate])
    total = np.bincount(candidate, chance)
    chance /= np.where(total > 0, total, 1.0)[candidate]
    return Tilt(axis, candidate, x, chance, eta, terms, top + np.log(total))


def _mode(
    predictor: Predictor, centre: Array, sd: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """The mode of x and the SD that its curvature implies, by Newton's method with halving."""

    def at(x: Array, rows: Array | slice) -> Array:
        density, first, second, *_ = predictor.terms(
            centre[rows] + sd[rows] * x, lower[rows], upper[rows]
        )
        curvature = 1 + sd[rows] ** 2 * np.maximum(second, 0.0)
        return np.array([density - x * x / 2, (sd[rows] * first - x) / curvature, curvature])

    x, everything = np.zeros(len(sd)), slice(None)
    state = at(x, everything)
    peak = (predictor.family.peak(lower, upper) - centre) / sd
    rows = np.flatnonzero(np.isfinite(peak))
    trial = peak[rows]
    for _ in range(60):
        if len(rows):
            new = at(trial, rows)
            better = new[0] >= state[0, rows]
            x[rows[better]], state[:, rows[better]] = trial[better], new[:, better]
            state[1, rows[~better]] /= 2
        rows = np.flatnonzero(state[1] ** 2 * state[2] > 1e-8)
        if not len(rows):
            break
        trial = x[rows] + state[1, rows]
    return x, 1 / np.sqrt(state[2])
