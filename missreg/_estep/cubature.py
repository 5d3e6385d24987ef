"""Adaptive Gaussian cubature for many small integrals at once.

Each integral's region is cut into boxes. A box is halved while the integrand's highest Legendre
coefficients matter, or while its log is too steep to rule out a peak between the nodes. That finds
every mode of a bimodal posterior. Known jumps and corners are made edges of boxes from the start.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre

from missreg._types import Array

# By dimension: nodes along a box's side, the tolerance, and about how many nodes an integral takes.
# For a smooth integrand the error is about the square of the tolerance.
RULES = {1: (10, 1e-4, 80), 2: (6, 5e-3, 1_000), 3: (5, 3e-2, 10_000)}
NEGLIGIBLE = 1e-12  # share of an integral below which a node is dropped

LogIntegrand = Callable[[Array, Array], Array]  # from each node's integral and its coordinates


def cubature(
    log_integrand: LogIntegrand, centre: Array, sd: Array, breaks: Sequence[Array], level: int
) -> tuple[Array, Array, Array]:
    """Nodes for integrals whose mass lies near `centre`, of shape (integrals, dimensions).

    Returns each node's integral, its coordinates and its log-weight. Each `level` is finer.
    """
    count, d = centre.shape
    order, tolerance, typical = RULES[d]
    order, tolerance = order + level, tolerance / (10 if d < 3 else 3) ** level
    unit, weights = _rule(order, closed=d == 1)
    highest = legendre.legvander(unit, order - 1)[:, -2:] * (order - 1)
    grid = np.indices([order] * d).reshape(d, -1).T
    offsets, log_weights = (unit[grid] + 1) / 2, np.log(weights[grid] / 2).sum(axis=1)

    reach = (8 + 2 * level) * sd
    owner, low, high = np.arange(count), centre - reach, centre + reach
    for axis in range(d):
        cuts = [centre[:, axis] + k * sd[:, axis] for k in ((-3, 0, 3) if d == 1 else (0,))]
        for cut in [*cuts, *(np.full(count, jump) for jump in breaks[axis])]:
            inside = (low[:, axis] < cut[owner]) & (cut[owner] < high[:, axis])
            owner, low, high = _split(
                owner, low, high, inside, np.full(len(owner), axis), cut[owner]
            )

    kept, settled = [], np.full(count, -np.inf)
    for rounds_left in reversed(range(20 + 8 * d + 4 * level)):
        nodes = low[:, None] + (high - low)[:, None] * offsets
        log_weight = np.log(high - low).sum(axis=1)[:, None] + log_weights
        values = log_integrand(np.repeat(owner, len(grid)), nodes.reshape(-1, d))
        log_mass = (
            np.maximum(np.nan_to_num(values, nan=-np.inf).reshape(len(owner), -1), -1e300)
            + log_weight
        )
        boxes, total = np.logaddexp.reduce(log_mass, axis=1), settled.copy()
        np.logaddexp.at(total, owner, boxes)
        log_share = log_mass - total[owner, None]
        errors = np.array(
            [_roughness(log_share, log_weights, order, d, axis, highest) for axis in range(d)]
        )
        crowded = (
            np.bincount(owner, minlength=count)[owner] * len(grid) > 10 * (1 + level) * typical
        )
        rough = (errors.max(axis=0) > tolerance) & ~crowded & (rounds_left > 0)
        np.logaddexp.at(settled, owner[~rough], boxes[~rough])
        box, node = np.nonzero(~rough[:, None] & (log_share > np.log(NEGLIGIBLE)))
        kept.append((owner[box], nodes[box, node], log_weight[box, node], log_mass[box, node]))
        if not rough.any():
            break
        axes = errors.argmax(axis=0)[rough]
        owner, low, high = owner[rough], low[rough], high[rough]
        middle = (low + high)[np.arange(len(axes)), axes] / 2
        owner, low, high = _split(owner, low, high, np.ones(len(axes), dtype=bool), axes, middle)

    owner, nodes, log_weight, log_mass = map(np.concatenate, zip(*kept, strict=True))
    matters = log_mass - settled[owner] > np.log(NEGLIGIBLE)
    return owner[matters], nodes[matters], log_weight[matters]


def _roughness(
    log_share: Array, log_weights: Array, order: int, d: int, axis: int, highest: Array
) -> Array:
    """For each box, a measure of the error along one axis, as a share of the integral."""

    def along(array: Array) -> Array:
        shaped = np.moveaxis(array.reshape(-1, *[order] * d), 1 + axis, -1)
        return shaped.reshape(len(shaped), -1, order)

    tail = np.abs(along(np.exp(log_share)) @ highest).sum(axis=(1, 2))
    heights = along(np.maximum(log_share - log_weights, -1e6))
    drops = np.abs(np.diff(heights, axis=-1))
    # Between two nodes a parabola rises above the higher by a fraction of the drops around it.
    bound = np.maximum(heights[..., 1:], heights[..., :-1]) + 0.35 * drops
    hidden = np.where(drops > 10, np.exp(np.minimum(bound, 0.0)), 0.0).max(axis=(1, 2))
    return np.maximum(tail, hidden)


def _split(
    owner: Array, low: Array, high: Array, chosen: Array, axes: Array, at: Array
) -> tuple[Array, Array, Array]:
    """Cut the chosen boxes in two, each along its own axis."""
    boxes = np.flatnonzero(chosen)
    new_low, new_high, high = low[boxes], high[boxes], high.copy()
    new_low[np.arange(len(boxes)), axes[boxes]] = high[boxes, axes[boxes]] = at[boxes]
    return np.append(owner, owner[boxes]), np.vstack([low, new_low]), np.vstack([high, new_high])


def find_breaks(function: Callable[[Array], Array], low: float, high: float) -> Array:
    """Where a function of one variable, with any number of columns, has a jump or a corner."""

    def bends(points: Array) -> Array:
        values = function(points.ravel()).reshape(*points.shape, -1).astype(float)
        sizes = np.abs(values).sum(axis=-1)[..., 1:-1]
        return np.maximum(np.abs(np.diff(values, 2, axis=-2)).sum(axis=-1) - 1e-14 * sizes, 0.0)

    grid = np.linspace(low, high, 2001)
    bend = bends(grid)
    around = np.convolve(bend, [1, 0, 0, 0, 0, 0, 1], "same")
    peaks = (
        (bend > 4 * around + 1e-9 * bend.max())
        & (bend >= np.roll(bend, 1))
        & (bend > np.roll(bend, -1))
    )
    found, reach = grid[1:-1][peaks][:100], 1.5 * (grid[1] - grid[0])
    for _ in range(14 if len(found) else 0):
        points = found[:, None] + reach * np.linspace(-1, 1, 21)
        bend, reach = bends(points), 0.15 * reach
        found = np.where(
            bend.any(axis=1), points[np.arange(len(found)), 1 + bend.argmax(axis=1)], found
        )
    return found


def _rule(order: int, closed: bool) -> tuple[Array, Array]:
    """Gauss's or Lobatto's nodes and weights. No unknown jump can hide beyond a closed rule's."""
    if not closed:
        return legendre.leggauss(order)
    top = legendre.Legendre.basis(order - 1)
    nodes = np.concatenate([[-1.0], top.deriv().roots().real, [1.0]])
    return nodes * (1 - 1e-9), 2 / (order * (order - 1) * top(nodes) ** 2)
