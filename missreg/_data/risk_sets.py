"""Who is at risk at each event time, for sums in either direction in linear time.

There are n rows, and K distinct event times, numbered by stratum and then by time. Let R be the
n by K matrix with R[i, k] = 1 if row i is in the stratum of time k, and entry_i <= t_k <= time_i.
Each row of R is one run of ones. So R = A L, where L takes cumulative sums within the strata, and
a row of A has +1 at the end of its run and, after delayed entry, -1 just before its start.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from missreg._types import Array


class RiskSets:
    """Each argument has shape (n,). A row whose time is NaN is never at risk.

    Attributes
    ----------
    times, strata, events : (K,)
        Each event time, its stratum's number, and how many events it has.
    event_rows, event_times : (events,)
        The rows that end in an event, and the number of each one's time.
    """

    def __init__(self, time: Array, event: Array, entry: Array, stratum: Array) -> None:
        rows = np.flatnonzero(~np.isnan(time))
        # One integer orders the pairs of a stratum and a time.
        distinct, rank = np.unique(np.append(time[rows], entry[rows]), return_inverse=True)
        base = stratum[rows].astype(np.int64) * len(distinct)
        exit_key = base + rank[: len(rows)]
        entry_key = base + rank[len(rows) :]

        is_event = event[rows] == 1
        keys, self.event_times, self.events = np.unique(
            exit_key[is_event], return_inverse=True, return_counts=True
        )
        self.event_rows = rows[is_event]
        self.strata, time_rank = np.divmod(keys, len(distinct))
        self.times = distinct[time_rank]

        start = np.searchsorted(keys, entry_key, "left")
        stop = np.searchsorted(keys, exit_key, "right")
        at_risk = stop > start
        delayed = at_risk & (start > np.searchsorted(keys, base))
        signs = np.repeat([1.0, -1.0], [at_risk.sum(), delayed.sum()])
        owners = np.append(rows[at_risk], rows[delayed])
        ends = np.append(stop[at_risk], start[delayed]) - 1
        self._ends = sparse.csr_matrix((signs, (owners, ends)), shape=(len(time), len(keys)))

    def while_at_risk(self, by_time: Array) -> Array:
        """R @ by_time: each row's sum over the times at which it is at risk."""
        return self._ends @ _cumulative(by_time, self.strata)

    def over_risk_set(self, by_row: Array) -> Array:
        """R' @ by_row: each time's sum over the rows that are at risk then."""
        return _cumulative((self._ends.T @ by_row)[::-1], self.strata[::-1])[::-1]


def _cumulative(values: Array, strata: Array) -> Array:
    """Along the first axis, afresh in each stratum so that none loses digits to another."""
    if strata[0] == strata[-1]:
        return np.cumsum(values, axis=0)
    sums = pd.DataFrame(values).groupby(strata, sort=False).cumsum()
    return sums.to_numpy().reshape(values.shape)
