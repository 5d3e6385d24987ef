"""Adaptive Gaussian cubature for many small integrals at once.

Each integral's region is cut into boxes, each with a product rule. A box is halved while the
integrand's highest Legendre coefficients in it matter, or while its log is too steep to rule out a
peak between the nodes. That finds every mode of a bimodal posterior. Known jumps and corners are
made edges of boxes from the start.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from missreg._types import Array


class Rule(NamedTuple):
    order: int  # nodes along a box's side
    tolerance: float  # for a smooth integrand, the error is about its square
    typical_nodes: int  # that an integral takes


RULES = {1: Rule(10, 1e-4, 80), 2: Rule(6, 5e-3, 1_000), 3: Rule(5, 3e-2, 10_000)}  # by dimension
NEGLIGIBLE = 1e-12  # share of an integral below which a node is dropped

# From the integral that each node belongs to, and the nodes, of shape (count, dimensions).
LogIntegrand = Callable[[Array, Array], Array]


class _Boxes(NamedTuple):
    owner: Array  # (boxes,): the integral of each
    low: Array  # (boxes, dimensions)
    high: Array

    def split(self, chosen: Array, axes: Array, at: Array) -> _Boxes:
        """Cut the chosen boxes in two, each along its own axis at its own place."""
        boxes = np.flatnonzero(chosen)
        new_low, new_high, high = self.low[boxes], self.high[boxes], self.high.copy()
        new_low[np.arange(len(boxes)), axes[boxes]] = high[boxes, axes[boxes]] = at[boxes]
        owner = np.append(self.owner, self.owner[boxes])
        return _Boxes(owner, np.vstack([self.low, new_low]), np.vstack([high, new_high]))


def cubature(
    log_integrand: LogIntegrand, centre: Array, sd: Array, breaks: Sequence[Array], level: int
) -> tuple[Array, Array, Array]:
    """Nodes for integrals whose mass lies within some `sd`s of `centre`.

    Both have shape (integrals, dimensions), and `breaks` lists each dimension's jumps and corners.
    Each `level` is finer. Returns each node's integral, its coordinates and its log-weight.
    """
    count, dimensions = centre.shape
    rule = RULES[dimensions]
    order = rule.order + level
    tolerance = rule.tolerance / (10 if dimensions < 3 else 3) ** level
    most_nodes = 10 * (1 + level) * rule.typical_nodes

    # The product rule on the unit box.
    points, weights = _legendre_rule(order, closed=dimensions == 1)
    highest_polynomials = legendre.legvander(points, order - 1)[:, -2:] * (order - 1)
    grid = np.indices([order] * dimensions).reshape(dimensions, -1).T
    unit_nodes, unit_log_weights = (points[grid] + 1) / 2, np.log(weights[grid] / 2).sum(axis=1)

    boxes = _first_boxes(centre, sd, breaks, reach=8 + 2 * level)
    kept = []
    log_settled = np.full(count, -np.inf)  # each integral over the boxes that need no more cuts
    for rounds_left in reversed(range(20 + 8 * dimensions + 4 * level)):
        owner, low, high = boxes
        nodes = low[:, None] + (high - low)[:, None] * unit_nodes
        log_weight = np.log(high - low).sum(axis=1)[:, None] + unit_log_weights
        values = log_integrand(np.repeat(owner, len(grid)), nodes.reshape(-1, dimensions))
        values = np.maximum(np.nan_to_num(values, nan=-np.inf), -1e300)
        log_mass = values.reshape(len(owner), -1) + log_weight
        log_box_mass = np.logaddexp.reduce(log_mass, axis=1)
        log_total = log_settled.copy()
        np.logaddexp.at(log_total, owner, log_box_mass)
        log_share = log_mass - log_total[owner, None]

        errors = _roughness(log_share, unit_log_weights, dimensions, highest_polynomials)
        crowded = np.bincount(owner, minlength=count)[owner] * len(grid) > most_nodes
        rough = (errors.max(axis=0) > tolerance) & ~crowded & (rounds_left > 0)
        np.logaddexp.at(log_settled, owner[~rough], log_box_mass[~rough])
        box, node = np.nonzero(~rough[:, None] & (log_share > np.log(NEGLIGIBLE)))
        kept.append((owner[box], nodes[box, node], log_weight[box, node], log_mass[box, node]))
        if not rough.any():
            break
        axes = errors.argmax(axis=0)[rough]
        middle = (low + high)[rough, axes] / 2
        boxes = _Boxes(owner[rough], low[rough], high[rough])
        boxes = boxes.split(np.ones(len(axes), dtype=bool), axes, middle)

    owner, nodes, log_weight, log_mass = map(np.concatenate, zip(*kept, strict=True))
    matters = log_mass - log_settled[owner] > np.log(NEGLIGIBLE)
    return owner[matters], nodes[matters], log_weight[matters]


def _first_boxes(centre: Array, sd: Array, breaks: Sequence[Array], reach: float) -> _Boxes:
    """Each integral's region, cut near its centre and at the breaks."""
    count, dimensions = centre.shape
    boxes = _Boxes(np.arange(count), centre - reach * sd, centre + reach * sd)
    offsets = (-3, 0, 3) if dimensions == 1 else (0,)
    for axis in range(dimensions):
        cuts = [centre[:, axis] + offset * sd[:, axis] for offset in offsets]
        cuts += [np.full(count, place) for place in breaks[axis]]
        for cut in cuts:
            at = cut[boxes.owner]
            inside = (boxes.low[:, axis] < at) & (at < boxes.high[:, axis])
            boxes = boxes.split(inside, np.full(len(at), axis), at)
    return boxes


def _roughness(
    log_share: Array, unit_log_weights: Array, dimensions: int, highest_polynomials: Array
) -> Array:
    """A measure of each box's error along each axis, as a share of its integral.

    `log_share` has shape (boxes, nodes), and the result (dimensions, boxes).
    """
    order = len(highest_polynomials)

    def along(array: Array, axis: int) -> Array:
        """As lines of nodes along one axis: (boxes, lines, order)."""
        shaped = np.moveaxis(array.reshape(-1, *[order] * dimensions), 1 + axis, -1)
        return shaped.reshape(len(shaped), -1, order)

    share, log_height = np.exp(log_share), np.maximum(log_share - unit_log_weights, -1e6)
    errors = []
    for axis in range(dimensions):
        tail = np.abs(along(share, axis) @ highest_polynomials).sum(axis=(1, 2))
        heights = along(log_height, axis)
        drops = np.abs(np.diff(heights, axis=-1))
        # Between two nodes a parabola rises above the higher by a fraction of the drops around it.
        bound = np.maximum(heights[..., 1:], heights[..., :-1]) + 0.35 * drops
        hidden_peak = np.where(drops > 10, np.exp(np.minimum(bound, 0.0)), 0.0).max(axis=(1, 2))
        errors.append(np.maximum(tail, hidden_peak))
    return np.array(errors)


def find_breaks(function: Callable[[Array], Array], low: float, high: float) -> Array:
    """Where a function of one variable, with any number of columns, has a jump or a corner.

    Those are the isolated peaks of its second differences on a grid, narrowed down on finer grids.
    """

    def second_differences(points: Array) -> Array:
        values = function(points.ravel()).reshape(*points.shape, -1).astype(float)
        rounding = 1e-14 * np.abs(values).sum(axis=-1)[..., 1:-1]
        return np.maximum(np.abs(np.diff(values, 2, axis=-2)).sum(axis=-1) - rounding, 0.0)

    grid = np.linspace(low, high, 2001)
    sizes = second_differences(grid)
    nearby = np.convolve(sizes, [1, 0, 0, 0, 0, 0, 1], "same")
    isolated = sizes > 4 * nearby + 1e-9 * sizes.max()
    peaks = isolated & (sizes >= np.roll(sizes, 1)) & (sizes > np.roll(sizes, -1))
    found, reach = grid[1:-1][peaks][:100], 1.5 * (grid[1] - grid[0])
    for _ in range(14 if len(found) else 0):
        points = found[:, None] + reach * np.linspace(-1, 1, 21)
        sizes = second_differences(points)
        best = points[np.arange(len(found)), 1 + sizes.argmax(axis=1)]
        found = np.where(sizes.any(axis=1), best, found)
        reach *= 0.15
    return found


def _legendre_rule(order: int, closed: bool) -> tuple[Array, Array]:
    """Gauss's or Lobatto's nodes and weights. No unknown jump can hide beyond a closed rule's."""
    if not closed:
        return legendre.leggauss(order)
    polynomial = legendre.Legendre.basis(order - 1)
    nodes = np.concatenate([[-1.0], polynomial.deriv().roots().real, [1.0]])
    return nodes * (1 - 1e-9), 2 / (order * (order - 1) * polynomial(nodes) ** 2)
