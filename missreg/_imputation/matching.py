"""Predictive mean matching: a missing value takes the observed value of a similar row.

Donors are scored at the estimate and recipients at the drawn parameters, which is type 1 matching.
The donors also get Bayesian-bootstrap weights, new for each imputation. Without those, rows whose
scores tie would draw from the observed values as if they were the population.

A score is the predictive mean together with the predictive SD. Where the SD is constant it changes
nothing. Where it is not, as for x in y ~ x + I(x**2), the mean alone would lose the association.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from missreg._types import Array


def nearest_donors(pool: Array, targets: Array, donors: int, rng: np.random.Generator) -> Array:
    """For each target, the number of one of the `donors` members of the pool nearest to it.

    `pool` is (scores, members) and `targets` is (scores, recipients). Members that tie are all in
    or all out, and share the places that they take among the nearest.
    """
    centre, spread = pool.mean(axis=1, keepdims=True), max(pool.std(axis=1).max(), 1e-300)
    spread = max(spread, 1e-3 * np.abs(centre).max())  # so that rounding error breaks no tie
    points = ((pool - centre) / spread).round(11)
    order = np.lexsort(points)
    is_new = np.append(True, np.diff(points[:, order]).any(axis=0))
    starts = np.flatnonzero(is_new)
    ends = np.append(starts[1:], len(order))
    cumulative = np.append(0.0, np.cumsum(rng.exponential(size=len(order))))
    tie_size, tie_weight = ends - starts, cumulative[ends] - cumulative[starts]

    tree, ranks = KDTree(points[:, order[starts]].T), range(1, min(donors, len(starts)) + 1)
    near = tree.query(((targets - centre) / spread).T, list(ranks))[1]  # (recipients, ties)
    sizes = tie_size[near]
    places = np.clip(donors - (np.cumsum(sizes, axis=1) - sizes), 0, sizes)
    odds = np.cumsum(places * tie_weight[near] / sizes, axis=1)
    pick = (odds < rng.random((len(near), 1)) * odds[:, -1:]).sum(axis=1)
    tie = near[np.arange(len(near)), pick]
    within = cumulative[starts[tie]] + rng.random(len(tie)) * tie_weight[tie]
    return order[np.clip(np.searchsorted(cumulative, within) - 1, starts[tie], ends[tie] - 1)]
