"""A non-normal response's part in the E-step.

Given the normal links, a candidate's features are normal, and the response sees them only through
its linear predictor. So however many reals are missing, the integral has one dimension: write the
features as mean + axis * x + rest, where x is standard normal and the rest does not reach the
response. The integral over x is by Gauss-Hermite quadrature about its own mode.

That rule needs an integrand with one scale. When the predictor is very uncertain, a binary or
censored response's likelihood is nearly a step in x, and such a row gets a rule that crowds its
nodes at the step instead.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import roots_hermitenorm

from missreg._conditionals.families import Terms
from missreg._conditionals.outcome import Predictor
from missreg._types import Array

STEEP_NODES = 3  # times the Gauss-Hermite order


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

    rows = np.flatnonzero(wide)
    rules = _rules(predictor, centre[rows], sd[rows], lower[rows], upper[rows])
    counts = np.ones(len(sd), dtype=int)
    for chosen, nodes, _ in rules:
        counts[rows[chosen]] = len(nodes)
    candidate, first = np.repeat(np.arange(len(sd)), counts), np.cumsum(counts) - counts
    x, log_chance = np.zeros((2, len(candidate)))
    for chosen, nodes, log_weights in rules:
        places = first[rows[chosen], None] + np.arange(len(nodes))
        x[places], log_chance[places] = nodes.T, (log_weights - nodes**2 / 2).T

    eta = centre[candidate] + sd[candidate] * x
    terms = predictor.terms(eta, lower[candidate], upper[candidate])
    log_chance += terms[0]
    top = np.maximum(np.maximum.reduceat(log_chance, first), -1e300)
    chance = np.exp(log_chance - top[candidate])
    total = np.bincount(candidate, chance)
    chance /= np.where(total > 0, total, 1.0)[candidate]
    return Tilt(axis, candidate, x, chance, eta, terms, top + np.log(total))


def _rules(
    predictor: Predictor, centre: Array, sd: Array, lower: Array, upper: Array
) -> list[tuple[Array, Array, Array]]:
    """For each kind of rule: its rows, their nodes (nodes, rows), and the logs of their weights.

    The weights are for the integral over x, divided by the root of 2 pi.
    """
    mode, width = _mode(predictor, centre, sd, lower, upper)
    shoulder, bend = predictor.family.shoulder(lower, upper, predictor.log_sd)
    step, step_width = (shoulder - centre) / sd, bend / sd
    steep = (step_width < 2 / np.sqrt(predictor.order)) & (np.abs(step - mode) < 7 * width)
    nodes, log_weights = _hermite(predictor.order)
    mild_width = width[~steep]
    rules = [(~steep, mode[~steep] + mild_width * nodes, log_weights + np.log(mild_width))]
    if steep.any():
        centre, sd, mode, step, step_width = (
            each[steep] for each in (centre, sd, mode, step, step_width)
        )
        # The log of the integrand is concave, with a curvature of at least one. So its slope at
        # a point past both the mode and the step bounds the reach in which it falls by 30 more.
        ends = []
        for sign, outer in ((-1, np.minimum(mode, step)), (1, np.maximum(mode, step))):
            past = outer + sign * 4 * step_width
            slope = sd * predictor.terms(centre + sd * past, lower[steep], upper[steep])[1] - past
            ends.append(past + sign * 60 / (np.hypot(slope, np.sqrt(60)) + np.abs(slope)))
        count = STEEP_NODES * predictor.order
        rules.append((steep, *_step_rule(step, 2 * step_width, ends, count)))
    return rules


def _step_rule(step: Array, fine: Array, ends: list[Array], count: int) -> tuple[Array, Array]:
    """The trapezoid rule in t between the `ends`, where x = step + c asinh(fine / c sinh t).

    Nodes are spaced in proportion to `fine` at the step, spread out geometrically, and settle at a
    spacing in proportion to c that suits the normal density.
    """
    coarse = 2.5
    low, high = (np.arcsinh(np.sinh((end - step) / coarse) * coarse / fine) for end in ends)
    spacing = (high - low) / (count - 1)
    t = low + spacing * np.arange(count)[:, None]
    inner = fine / coarse * np.sinh(t)
    weights = spacing * fine * np.cosh(t) / np.hypot(1, inner)
    return step + coarse * np.arcsinh(inner), np.log(weights / np.sqrt(2 * np.pi))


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
