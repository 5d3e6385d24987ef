"""Groups of rows that are independent of each other, for standard errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from missreg._data.column import Column, plain, sort_labels
from missreg._data.parts import Parts
from missreg._errors import MissregError
from missreg._types import Array


@dataclass(frozen=True)
class Clusters:
    """Each row's cluster, numbered from zero over the whole table."""

    codes: Parts[Array]
    count: int

    @classmethod
    def of(cls, labels: Parts[Column]) -> Clusters:
        levels = sort_labels(set(labels.total(_used_labels)))
        if len(levels) < 2:
            raise MissregError("groups has a single cluster, and clustered errors need several.")
        return cls(labels.map(lambda column: column.codes(levels, "groups")), len(levels))

    @classmethod
    def from_codes(cls, codes: Array) -> Clusters:
        """For rows in memory, whose codes may skip some numbers."""
        renumbered, used = pd.factorize(codes, sort=True)
        return cls(Parts([renumbered]), len(used))


def _used_labels(column: Column) -> list[Any]:
    assert column.labels is not None
    return [plain(label) for label in column.labels[column.label_counts() > 0]]
