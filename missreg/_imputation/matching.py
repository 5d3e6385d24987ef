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
    centre = pool.mean(axis=1, keepdims=True)
    # The floor on the scale, and the rounding, keep rounding error from breaking a tie.
    scale = max(pool.std(axis=1).max(), 1e-3 * np.abs(centre).max(), 1e-300)
    points = ((pool - centre) / scale).round(11)

    # A tie is a run of equal points in sorted order. It may have a single member.
    order = np.lexsort(points)
    starts_tie = np.append(True, np.diff(points[:, order]).any(axis=0))
    starts = np.flatnonzero(starts_tie)
    ends = np.append(starts[1:], len(order))
    cumulative_weight = np.append(0.0, np.cumsum(rng.exponential(size=len(order))))
    tie_weight = cumulative_weight[ends] - cumulative_weight[starts]

    # Each recipient's nearest ties, and how many of the `donors` places each takes.
    tree = KDTree(points[:, order[starts]].T)
    ranks = list(range(1, min(donors, len(starts)) + 1))
    _, near = tree.query(((targets - centre) / scale).T, ranks)  # (recipients, ranks)
    sizes = (ends - starts)[near]
    nearer_members = np.cumsum(sizes, axis=1) - sizes
    places = np.clip(donors - nearer_members, 0, sizes)

    # Draw a tie by its places times its mean weight, and then one of its members by weight.
    cumulative_odds = np.cumsum(places * tie_weight[near] / sizes, axis=1)
    threshold = rng.random((len(near), 1)) * cumulative_odds[:, -1:]
    tie = near[np.arange(len(near)), (cumulative_odds < threshold).sum(axis=1)]
    within_tie = cumulative_weight[starts[tie]] + rng.random(len(tie)) * tie_weight[tie]
    member = np.searchsorted(cumulative_weight, within_tie) - 1
    return order[np.clip(member, starts[tie], ends[tie] - 1)]
