"""Category probabilities from partly grouped counts."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from missreg import _limits
from missreg._api.columns import column_factors
from missreg._classic.counts import GroupedCounts
from missreg._data.reading import read_columns
from missreg._data.source import Source
from missreg._data.subjects import sorted_codes
from missreg._errors import MissregError, listing, warn
from missreg._formula.evaluation import ModelData
from missreg._optimize.loop import Settings, convergence_notes, maximize
from missreg._optimize.progress import Progress
from missreg._reporting.notes import AT_RANDOM
from missreg._results.plain import PlainResults
from missreg._results.reporting import report, withhold_errors
from missreg._types import Array


class Multinomial:
    """A multinomial, as `missreg.multinomial` builds it."""

    def __init__(
        self,
        cells: pd.Index,
        groups: Sequence[Array],
        counts: Array,
        unseen: Array,
        said: list[str],
    ) -> None:
        """`groups` lists the cells of each count. The `unseen` were never counted alone."""
        if len(cells) < 2 or not counts.sum():
            raise MissregError("A multinomial needs at least two levels, and a count above zero.")
        groups = [group for group, count in zip(groups, counts, strict=True) if count]
        ends = np.cumsum([0, *map(len, groups)])
        members = sparse.csr_array(
            (np.ones(ends[-1]), np.concatenate(groups), ends), (len(groups), len(cells))
        )
        self._problem = GroupedCounts(members, counts[counts > 0])
        self._cells, self._unseen, self._notes = cells, unseen, said

    def fit(
        self,
        *,
        maxiter: int = Settings.maxiter,
        tol: float = Settings.tol,
        accelerate: bool = True,
        progress: bool | None = None,
    ) -> PlainResults:
        """Estimate the probabilities, from equal ones.

        Parameters
        ----------
        maxiter, tol, accelerate, progress
            As for `missreg.ols`.

        Returns
        -------
        PlainResults
            With the probabilities in ``params``.
        """
        problem, settings, cells = self._problem, Settings(maxiter, tol, accelerate), self._cells
        with Progress(progress) as display:
            solution = maximize(
                problem, np.full(len(cells), -np.log(len(cells))), settings, display
            )
        path = special.softmax(solution.path, axis=1)
        found, said = report(solution, cells, path, problem.slopes(solution.point.params)), []
        empty = path[-1] * problem.total < 100 * problem.information_floor(path[-1])
        found["params"][empty], found["params"][self._unseen] = 0.0, np.nan
        withhold_errors(found, empty | self._unseen)
        found["parameters"] -= 1  # the probabilities add up to one
        if unknown := cells[np.isnan(found["params"])].tolist():
            message = (
                f"The probability of {listing(unknown)} is not identified, so it is NaN: it is "
                "seen only in a group with others. Merge those levels."
            )
            said.append(warn(message))
        if zero := cells[found["params"] == 0].tolist():
            said.append(
                f"The probability of {listing(zero)} is zero, a boundary with no standard error."
            )
        said = [*convergence_notes(solution, settings), *said, *self._notes]
        return PlainResults(title="Multinomial", notes=said, nobs=float(problem.total), **found)


def _from_counts(counts: Mapping[Any, Any]) -> Multinomial:
    for key, count in counts.items():
        if not (np.isfinite(count) and count >= 0) or key == ():
            raise MissregError(
                f"The count of {key!r} is {count!r}. Each level or group needs one of zero or more."
            )
        if pd.isna(key) is True:
            raise MissregError(
                "A count has a missing level. Give it the tuple of levels it may be."
            )
    groups = [
        list(dict.fromkeys(key)) if isinstance(key, tuple | frozenset) else [key] for key in counts
    ]
    alone = [group[0] for group in groups if len(group) == 1]
    place = {
        level: i
        for i, level in enumerate(dict.fromkeys(alone + [g for group in groups for g in group]))
    }
    members = [np.array([place[level] for level in group]) for group in groups]
    unseen = np.arange(len(place)) >= len(set(alone))
    said = ["Grouping is assumed not to depend on the level within a group."]
    return Multinomial(
        pd.Index(list(place)), members, np.array(list(counts.values()), float), unseen, said
    )


def _from_frame(data: Any, columns: Any, na_values: Any, options: dict[str, Any]) -> Multinomial:
    tables, names, said = read_columns(
        Source(data), columns, na_values, keep_empty=False, labels=True, **options
    )
    read = ModelData(tables, {}, said).including(column_factors(names, wrapped=True))
    codes, levels = zip(*(sorted_codes(read.table.columns[name]) for name in names), strict=True)
    shape = [len(own) for own in levels]
    if prod(shape) > _limits.LEVELS:
        raise MissregError(
            f"{listing(names)} have {prod(shape):,} cells, and the limit is {_limits.LEVELS:,}. "
            "Choose the categorical columns, with columns=."
        )
    patterns, number = np.unique(np.array(codes), axis=1, return_inverse=True)
    grid = np.arange(prod(shape)).reshape(shape)
    groups = [np.ravel(grid[tuple(slice(None) if c < 0 else c for c in own)]) for own in patterns.T]
    cells = (
        pd.MultiIndex.from_product(levels, names=names)
        if len(names) > 1
        else pd.Index(levels[0], name=names[0])
    )
    counts = np.bincount(number.ravel(), read.table.weights())
    return Multinomial(cells, groups, counts, np.zeros(len(cells), bool), [AT_RANDOM, *read.notes])


def multinomial(
    counts: Any,
    *,
    columns: Sequence[str] | None = None,
    freq_weights: Any = None,
    na_values: Any = None,
    subset: Any = None,
    missing: str = "ml",
) -> Multinomial:
    """Category probabilities when some observations are known only to lie in a group of levels.

    Parameters
    ----------
    counts : dict or data frame
        Counts by level, with a tuple of levels for a group. Or a frame of categoricals with gaps,
        whose cross-table has the cells.
    columns : list of str, optional
        Of a frame. The default is all.
    freq_weights, na_values, subset, missing
        For a frame, as for `missreg.ols`.

    Returns
    -------
    Multinomial
        A model with a ``fit`` method.

    Examples
    --------
    >>> import missreg
    >>> missreg.multinomial({"a": 10, "b": 30, ("a", "b"): 20}).fit().params.round(6).tolist()
    [0.25, 0.75]
    """
    if isinstance(counts, pd.Series):
        counted = pd.api.types.is_numeric_dtype(counts) and not isinstance(
            counts.index, pd.RangeIndex
        )
        if counted and (counts.index.nlevels > 1 or counts.index.hasnans):  # from value_counts
            counts, freq_weights = counts.index.to_frame(index=False), counts.to_numpy()
        else:
            counts = counts.to_dict() if counted else counts.to_frame()
    if isinstance(counts, Mapping) and all(
        isinstance(count, numbers.Real) for count in counts.values()
    ):
        if any(option is not None for option in (columns, freq_weights, na_values, subset)):
            raise MissregError(
                "columns, freq_weights, na_values and subset are for a frame, not for counts."
            )
        return _from_counts(counts)
    return _from_frame(
        counts,
        columns,
        na_values,
        {"freq_weights": freq_weights, "subset": subset, "missing": missing},
    )
