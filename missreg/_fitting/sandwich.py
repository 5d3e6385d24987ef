"""The sandwich estimator of a covariance (Huber 1967; Liang and Zeger 1986):

    B M B,    with B the inverse information and M the variance of the total score.

Unit i has the weight w_i and the score s_i. M is

    sum_i w_i s_i s_i'      if a weight counts repeats of its unit,
    sum_i w_i^2 s_i s_i'    if it is a sampling weight,
    sum_g S_g S_g'          for clusters g, where S_g is the sum of w_i s_i over the cluster.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from missreg._data.clusters import Clusters
from missreg._data.parts import Parts, add
from missreg._data.table import Table
from missreg._fitting.optimum import EstimatingEquations
from missreg._types import Array


def sandwich(equations: EstimatingEquations, tables: Parts[Table], repeats: bool) -> Array:
    """For independent units. `repeats` says whether the weights count repeats."""
    return equations.bread @ tables.total(partial(_meat, equations, repeats)) @ equations.bread


def cluster_sandwich(
    equations: EstimatingEquations, tables: Parts[Table], clusters: Clusters
) -> tuple[Array, int]:
    """For clusters of units. Also returns how many of them inform the fit."""
    totals, sizes = tables.total(partial(_totals, equations, clusters.count), clusters.codes)
    changes = totals @ equations.bread
    return changes.T @ changes, int(np.count_nonzero(sizes))


def _meat(equations: EstimatingEquations, repeats: bool, table: Table) -> Array | None:
    total = None
    for units in equations.scores(table):
        weighted = units.scores * (np.sqrt(units.weight) if repeats else units.weight)
        total = add(total, weighted @ weighted.T)
    return total


def _totals(
    equations: EstimatingEquations, count: int, table: Table, codes: Array
) -> tuple[Array | None, Array]:
    """S, of shape (clusters, parameters), and each cluster's number of units."""
    totals, sizes = None, np.zeros(count)
    for units in equations.scores(table):
        cluster, place = codes[units.units], np.arange(len(units.units))
        members = sparse.csr_matrix((units.weight, (cluster, place)), shape=(count, len(place)))
        totals = add(totals, members @ units.scores.T)
        sizes += np.bincount(cluster, minlength=count)
    return totals, sizes
