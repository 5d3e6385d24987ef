"""Clean columns of the same rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from missreg._data.column import Column
from missreg._types import Array

COMPUTED = " computed="  # ends the name of a column that is made from others, and so is never read


@dataclass(frozen=True, eq=False)
class Table:
    """One piece of the data: all of it in memory, or one partition of a Dask frame."""

    columns: dict[str, Column]
    index: pd.Index
    places: Array | None = None  # in the user's frame; None when no row has been left out
    weight: Array | None = None
    empty: Table | None = None  # the rows left out for having no value, which can still be imputed
    whole: Table | None = None  # before any row was left out; held only while a model is built

    def __len__(self) -> int:
        return len(self.index)

    def where(self, keep: Array) -> Table:
        """The rows marked True."""
        return self if keep.all() else self.take(np.flatnonzero(keep))

    def take(self, rows: Array) -> Table:
        """The numbered rows."""
        return Table(
            {name: column.take(rows) for name, column in self.columns.items()},
            self.index[rows],
            rows if self.places is None else self.places[rows],
            None if self.weight is None else self.weight[rows],
        )

    def observed(self, names: Iterable[str]) -> Array:
        """Rows that have all of these columns."""
        missing = np.zeros(len(self), dtype=bool)
        for name in names:
            missing |= self.columns[name].missing
        return ~missing

    def positions(self) -> Array:
        """Each row's position in the user's frame."""
        return np.arange(len(self)) if self.places is None else self.places

    def weights(self) -> Array:
        return np.ones(len(self)) if self.weight is None else self.weight

    def with_weight(self, weight: Array | None) -> Table:
        return replace(self, weight=weight)

    def with_columns(self, columns: dict[str, Column]) -> Table:
        return replace(self, columns=self.columns | columns)
