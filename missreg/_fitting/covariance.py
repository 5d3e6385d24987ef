"""Estimators of the covariance of all the parameters. docs/inference.md compares them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from missreg._data.column import Column, plain, sort_labels
from missreg._data.parts import Parts
from missreg._data.table import Table
from missreg._errors import (
    ConvergenceWarning,
    MissregError,
    listing,
    require_choice,
    require_count,
    warn,
)
from missreg._estep.row_posterior import UnitScores
from missreg._optimize.progress import Progress
from missreg._types import Array

OPTIONS = {
    "louis": (),
    "HC0": (),
    "cluster": ("groups", "use_correction"),
    "bootstrap": ("nrep", "seed", "groups"),
    "sem": (),
}

RowScores = Callable[[Table], Iterable[UnitScores]]  # of one piece of a table


def check_options(
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    known: Mapping[str, tuple[str, ...]] = OPTIONS,
) -> dict[str, Any]:
    require_choice("cov_type", cov_type, known)
    options = dict(cov_kwds or {})
    if unknown := [key for key in options if key not in known[cov_type]]:
        takes = listing(known[cov_type]) or "none"
        raise MissregError(f"cov_kwds has {listing(unknown)}, but {cov_type!r} takes {takes}.")
    if known is OPTIONS and cov_type == "cluster" and options.get("groups") is None:
        raise MissregError("cov_type='cluster' needs cov_kwds={'groups': a column name or array}.")
    return options


@dataclass(frozen=True)
class Clusters:
    """Each row's cluster, numbered over the whole table."""

    codes: Parts[Array]
    count: int

    @classmethod
    def of(cls, labels: Parts[Column]) -> Clusters:
        def used(column: Column) -> list[Any]:
            assert column.labels is not None
            return [plain(label) for label in column.labels[column.label_counts() > 0]]

        levels = sort_labels(set(labels.total(used)))
        if len(levels) < 2:
            raise MissregError("groups has a single cluster, and clustered errors need several.")
        return cls(labels.map(lambda column: column.codes(levels, "groups")), len(levels))


def row_meat(tables: Parts[Table], scores: RowScores, replicated: bool) -> Array:
    """The sum of w s s' when weights count rows, and of w^2 s s' when they are sampling weights."""

    def piece(table: Table) -> Array | None:
        total = None
        for found in scores(table):
            score, weight = found.scores, found.weight
            score *= np.sqrt(weight) if replicated else weight
            total = score @ score.T if total is None else total + score @ score.T
        return total

    meat = tables.total(piece)
    assert meat is not None
    return meat


def cluster_meat(tables: Parts[Table], scores: RowScores, clusters: Clusters) -> tuple[Array, int]:
    """The sum of S S' over the clusters' total scores S, and how many clusters inform the fit."""
    totals, sizes = tables.total(partial(_cluster_totals, scores, clusters.count), clusters.codes)
    return totals.T @ totals, int(np.count_nonzero(sizes))


def _cluster_totals(scores: RowScores, count: int, table: Table, codes: Array) -> tuple[Any, Array]:
    totals, sizes = None, np.zeros(count)
    for found in scores(table):
        rows, score, weight = found.units, found.scores, found.weight
        members = (codes[rows], np.arange(len(rows)))
        sums = sparse.csr_matrix((weight, members), shape=(count, len(rows))) @ score.T
        totals = sums if totals is None else totals + sums
        sizes += np.bincount(codes[rows], minlength=count)
    return totals, sizes


def resampled_weights(
    table: Table, clusters: Clusters | None, replicated: bool, rng: np.random.Generator
) -> Iterator[Array]:
    """An endless supply of bootstrap samples, each as new weights for the same rows."""
    weights, rows = table.weights(), len(table)
    while True:
        if clusters is not None:
            draws = np.bincount(
                rng.integers(clusters.count, size=clusters.count), None, clusters.count
            )
            yield weights * draws[clusters.codes.items[0]]
        elif replicated and table.weight is not None:
            yield rng.multinomial(round(weights.sum()), weights / weights.sum()).astype(float)
        else:
            yield weights * np.bincount(rng.integers(rows, size=rows), minlength=rows)


def bootstrap(
    refit: Callable[[Array], Array | None], samples: Iterator[Array], nrep: Any, progress: Progress
) -> tuple[Array, list[str]]:
    """The estimates of each resample that can be fitted, and a note on those that cannot."""
    require_count("cov_kwds['nrep']", nrep, 2)
    estimates = []
    for number in range(nrep):
        progress.update(f"resample {number + 1} of {nrep}")
        if (params := refit(next(samples))) is not None:
            estimates.append(params)
    failed = nrep - len(estimates)
    message = (
        f"{failed} of {nrep} bootstrap resamples could not be fitted, as happens when one lacks "
        "a rare level or has too few complete rows."
    )
    if len(estimates) < max(2, nrep / 2):
        raise MissregError(f"{message} Merge rare levels, or use cov_type='HC0'.")
    notes = [f"{message} They were left out."] if failed else []
    if failed > nrep / 20:
        warn(f"{notes[0]} The errors may be too small; compare cov_type='HC0'.", ConvergenceWarning)
    return np.array(estimates), notes
