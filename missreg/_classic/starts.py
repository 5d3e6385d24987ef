"""Starting values for a mixture: a random partition of the rows, and the estimates from it.

A cluster's *centre* is a regression B x, so that the same steps serve plain mixtures, where x = 1,
and mixtures of regressions. The rows given here must have no missing y.
"""

from __future__ import annotations

import numpy as np

from missreg._classic.mixture import ComponentSums, MixtureRows
from missreg._classic.mixture_parameters import Constraints
from missreg._types import Array

KMEANS_STEPS = 30


def partition(
    rows: MixtureRows, constraints: Constraints, kmeans: bool, rng: np.random.Generator
) -> Array:
    """Each row's cluster: by k-means, or else by the nearest of some random centres."""
    distances = _random_centres(rows, constraints, spread_out=kmeans, rng=rng)
    cluster = distances.argmin(axis=0)
    for _ in range(KMEANS_STEPS if kmeans else 0):
        for c in np.flatnonzero(constraints.free_mean):
            weighted = rows.x * (rows.weight * (cluster == c))[:, None]
            centre = _least_squares(weighted.T @ rows.x, weighted.T @ rows.y)
            distances[c] = _squared_distances(rows, centre)
        previous, cluster = cluster, distances.argmin(axis=0)
        if (cluster == previous).all():
            break
    return _renumbered(cluster, rows.y[:, 0], constraints, rng)


def cluster_sums(rows: MixtureRows, cluster: Array, components: int) -> ComponentSums:
    """A partition's sufficient statistics, from which even a cluster of one row has a variance."""
    features = np.hstack([rows.x, rows.y])
    enough_rows = features.shape[1] + 1
    is_member = cluster == np.arange(components)[:, None]
    # Each cluster also gets a sliver of the whole sample, and a small one is scaled up.
    sliver = enough_rows / rows.weight.sum() * 0.1
    weights = rows.weight * (is_member + sliver)
    cross_products = np.array([(features * weight[:, None]).T @ features for weight in weights])
    counts = weights.sum(axis=1)
    scale = np.maximum(enough_rows / counts, 1.0)
    return ComponentSums(cross_products * scale[:, None, None], counts * scale)


def _random_centres(
    rows: MixtureRows, constraints: Constraints, spread_out: bool, rng: np.random.Generator
) -> Array:
    """Each row's squared distance from each centre, of shape (K, n).

    A free centre passes through k random rows. With `spread_out`, a row's probability of being
    drawn is proportional to its squared distance from the centres so far, as in k-means++.
    """
    n, k = rows.x.shape
    distances = np.full((constraints.components, n), np.inf)
    fixed_first = np.argsort(constraints.free_mean, kind="stable")
    for c in fixed_first:
        odds = rows.weight
        if spread_out and np.isfinite(distances).any():
            odds = odds * (distances.min(axis=0) + 1e-12)
        drawn = rng.choice(n, k, p=odds / odds.sum())
        if constraints.free_mean[c]:
            centre = _least_squares(rows.x[drawn], rows.y[drawn])
        else:
            centre = constraints.fixed.coefficients[c]
        distances[c] = _squared_distances(rows, centre)
    return distances


def _renumbered(
    cluster: Array, first_y: Array, constraints: Constraints, rng: np.random.Generator
) -> Array:
    """Number the free clusters by their means, so that a repeated partition is recognised."""
    components = constraints.components
    sizes = np.bincount(cluster, minlength=components)
    means = np.bincount(cluster, first_y, components) / np.maximum(sizes, 1)
    free = np.flatnonzero(constraints.free_mean)
    # A fixed weight or variance may suit any of them, so then they are dealt at random.
    are_alike = (constraints.free_weight & constraints.free_covariance)[free].all()
    numbers = np.arange(components)
    numbers[free[np.argsort(means[free])]] = free if are_alike else rng.permutation(free)
    return numbers[cluster]


def _least_squares(x: Array, y: Array) -> Array:
    """B, of shape (d, k)."""
    return np.linalg.lstsq(x, y, rcond=None)[0].T


def _squared_distances(rows: MixtureRows, centre: Array) -> Array:
    return ((rows.y - rows.x @ centre.T) ** 2).sum(axis=1)
