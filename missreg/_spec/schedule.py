"""Find the row-level columns whose subject mean only records which visits took place.

Drop-out can depend on the response, so such a mean must not be conditioned on. No argument names
the time in a mixed model, so it is recognised from the values, whatever the order of the rows. A
*clock* is a column that tells the occasions of a group apart. The columns left out are the clocks
and what they determine.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from missreg._types import Array

MOST_OCCASIONS = 30  # a clock with more values than this is cut into as many ranges at most
UNEXPLAINED = 0.1  # the most that a function of the occasions leaves of its means' variance


def schedule_columns(
    columns: Mapping[str, Array],
    subject: Array,
    groupings: Sequence[Array],
    baseline: Array,
    visit: Array | None = None,
) -> set[str]:
    """The names of the columns that record the schedule.

    Parameters
    ----------
    columns : mapping of str to ndarray
        The complete row-level columns, each of shape (rows,). Labels are given as codes.
    subject : ndarray
        Each row's subject, numbered from zero.
    groupings : sequence of ndarray
        The same for every grouping factor. Time repeats within a site, but not within a patient.
    baseline : ndarray
        An intercept and the complete subject-level covariates, of shape (subjects, any).
    visit : ndarray, optional
        The codes of a column that is known to be a clock.
    """
    found = {
        name
        for name, values in columns.items()
        if any(_is_time(values, g) or _follows_one_plan(values, g) for g in groupings)
    }
    clocks = [_occasions(columns[name]) for name in sorted(found)]
    if visit is not None:
        clocks.append(visit)
    return found | {
        name
        for name in columns.keys() - found
        if any(_is_determined(columns[name], clock, subject, baseline) for clock in clocks)
    }


def _is_time(values: Array, group: Array) -> bool:
    """Whether a group's values are distinct, and keep to a timetable or run from a common start.

    A tenth of the rows may break the rule, as unscheduled visits do.
    """
    order = np.lexsort([values, group])
    ordered = values[order]
    consecutive = np.diff(group[order]) == 0
    earlier, later = ordered[:-1][consecutive], ordered[1:][consecutive]
    if len(earlier) < 8:
        return False
    shortest_step = np.quantile(later - earlier, 0.1, method="lower")
    if shortest_step == 0:
        return False

    sizes = np.bincount(group)
    usual = later - earlier >= shortest_step
    # A few cuts could separate a few pairs by chance, so each cut must serve five.
    most_cuts = min(int(1.5 * sizes.max()) - 1, len(earlier) // 5)
    if _can_be_separated(earlier[usual], later[usual], most_cuts):
        return True
    ends = np.cumsum(sizes)
    means = np.bincount(group, values) / sizes
    smallest, largest = ordered[ends - sizes], ordered[ends - 1]
    return _is_origin(smallest, means, sizes) or _is_origin(largest, means, sizes)


def _can_be_separated(earlier: Array, later: Array, most_cuts: int) -> bool:
    """Whether so many cuts of the axis can put each pair in different windows.

    The fewest cuts are found by always cutting just below the first end of an uncut pair.
    """
    order = np.argsort(earlier)
    starts = earlier[order]
    first_end = np.minimum.accumulate(later[order][::-1])[::-1]  # of the pairs from here on
    uncut = 0
    for _ in range(most_cuts):
        uncut = int(np.searchsorted(starts, first_end[uncut]))
        if uncut == len(starts):
            return True
    return False


def _is_origin(starts: Array, means: Array, sizes: Array) -> bool:
    """Whether the groups start at one value, or start alike and run further with more rows."""
    if len(starts) >= 5 and np.mean(starts == np.median(starts)) >= 0.8:
        return True
    if not np.ptp(sizes) or not np.ptp(means):
        return False
    explained = np.corrcoef(means, sizes)[0, 1] ** 2
    is_significant = explained >= max(0.15, min(0.8, 16 / len(sizes)))
    centred = sizes - sizes.mean()
    return bool(is_significant and abs(centred @ starts) <= 0.3 * abs(centred @ means))


def _follows_one_plan(values: Array, group: Array) -> bool:
    """Whether every group's values are part of one list, as for before, after, after."""
    distinct, codes = np.unique(values, return_inverse=True)
    longest = np.bincount(group).max()
    if len(distinct) > longest:
        return False
    pairs, counts = np.unique(group * len(distinct) + codes, return_counts=True)
    value = pairs % len(distinct)
    planned = np.zeros(len(distinct), dtype=int)
    np.maximum.at(planned, value, counts)
    # The largest of some unequal groups may have the most of every value, so three must agree.
    attained = np.bincount(value, counts == planned[value])
    return bool(planned.sum() <= longest and attained.min() >= 3)


def _occasions(clock: Array) -> Array:
    """Codes for a clock's values, or for ranges of them that hold equally many rows."""
    distinct, codes = np.unique(clock, return_inverse=True)
    if len(distinct) <= max(MOST_OCCASIONS, np.sqrt(len(clock))):
        return codes
    ranges = int(np.clip(len(clock) // 20, 2, MOST_OCCASIONS))
    return np.searchsorted(np.quantile(clock, np.arange(1, ranges) / ranges), clock)


def _is_determined(values: Array, occasion: Array, subject: Array, baseline: Array) -> bool:
    """Whether the occasions explain the subjects' means, given their baseline covariates.

    The column is regressed on `baseline` at each occasion, so that arm times time is found too.
    """
    centred = values - values.mean()
    residuals = np.empty(len(values))
    for rows in np.split(np.argsort(occasion), np.cumsum(np.bincount(occasion))[:-1]):
        residuals[rows] = _residuals(centred[rows], baseline[subject[rows]])
    sizes = np.bincount(subject)
    unexplained = np.bincount(subject, residuals) / sizes
    means = _residuals(np.bincount(subject, centred) / sizes, baseline)
    rounding = 1e-12 * centred.var()
    return bool(np.mean(unexplained**2) <= UNEXPLAINED * np.mean(means**2) + rounding)


def _residuals(values: Array, predictors: Array) -> Array:
    if not len(values):
        return values
    return values - predictors @ np.linalg.lstsq(predictors, values, rcond=None)[0]
