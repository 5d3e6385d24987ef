"""A sample of a model's rows, gathered in memory."""

from __future__ import annotations

import numpy as np
import pandas as pd

from missreg._data.column import Column
from missreg._data.parts import Parts
from missreg._data.table import Table
from missreg._types import Array


def sample_positions(table: Table, rows: int, most: int) -> Array:
    """One piece's part of a sample of about `most` of all the `rows`.

    Rows without weight are never chosen."""
    keep = table.weights() > 0
    if rows > most:
        keep &= np.random.default_rng(0).random(len(table)) < most / rows
    return np.flatnonzero(keep)


def sample_rows(tables: Parts[Table], rows: int, most: int) -> Table:
    """At most about `most` of the `rows`, the same at every call, as one table in memory."""

    def choose(table: Table) -> list[Table]:
        chosen = sample_positions(table, rows, most)
        return [table if len(chosen) == len(table) else table.take(chosen)]

    pieces = tables.total(choose)
    pieces = [piece for piece in pieces if len(piece)]
    if len(pieces) == 1:
        return pieces[0]
    columns = {name: _joined([p.columns[name] for p in pieces]) for name in pieces[0].columns}
    weight = np.concatenate([piece.weights() for piece in pieces])
    return Table(columns, pd.RangeIndex(len(weight)), weight=weight)


def _joined(columns: list[Column]) -> Column:
    """The pieces of a column, each of which may have labels of its own."""
    labelled = [column.labels for column in columns if column.labels is not None]
    if not labelled:
        return Column(np.concatenate([column.values for column in columns]))
    labels = labelled[0].append(labelled[1:]).unique()
    codes = [
        np.full(len(c.values), -1)
        if c.labels is None
        else np.append(labels.get_indexer(c.labels), -1)[c.values]
        for c in columns
    ]
    return Column(np.concatenate(codes), labels, columns[0].declared)
