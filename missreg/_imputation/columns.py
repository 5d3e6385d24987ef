"""From modelled variables back to the user's columns, and into the user's frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from missreg._data.column import Column, as_series, plain
from missreg._data.source import Source
from missreg._data.table import Table
from missreg._design.sources import Values, is_missing
from missreg._formula.expression import Expression
from missreg._imputation.matching import nearest_donors
from missreg._spec.variables import Variable
from missreg._types import Array


def fill_columns(
    table: Table, variables: Sequence[Variable], drawn: Values, rng: np.random.Generator
) -> Table:
    """The table with the gaps that these variables' draws determine filled in."""
    filled = table
    # An expression of several columns may need those that are variables of their own.
    for variable in sorted(variables, key=lambda v: not v.expression.bare):
        own, expression = drawn[variable.code], variable.expression
        rows = np.flatnonzero(~is_missing(own) & ~filled.observed(expression.columns))
        if not len(rows):
            continue
        if expression.bare:
            column = table.columns[expression.columns[0]]
            new = {expression.columns[0]: _encode(column, variable.levels, own[rows])}
        else:
            new = _undo(variable, table, filled.take(rows), own, own[rows], rng)
        for name, values in new.items():
            filled = with_values(filled, name, rows, values)
    return filled


def with_values(table: Table, name: str, rows: Array, values: Array) -> Table:
    """A copy of the table in which one column has these values in these rows."""
    new = table.columns[name].values.copy()
    new[rows] = values
    return table.with_columns({name: replace(table.columns[name], values=new)})


def _encode(column: Column, levels: tuple[Any, ...] | None, values: Array) -> Array:
    if levels is None:
        return values
    if column.labels is None:
        return np.array(levels, dtype=float)[values]
    place = {plain(label): i for i, label in enumerate(column.labels)}
    return np.array([place[level] for level in levels])[values]


def _undo(
    variable: Variable,
    table: Table,
    part: Table,
    drawn: Array,
    targets: Array,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """Columns that give the drawn value of an expression.

    They start as those of the observed row with the nearest value, which is all that can be done
    for a threshold, or for an expression that uses other rows. Otherwise one is then solved for.
    """
    expression = variable.expression
    pool = np.flatnonzero(table.observed(expression.columns))
    donor = pool[nearest_donors(drawn[None, pool], targets[None], 1, rng)]
    columns = {}
    for name in expression.columns:
        own = part.columns[name]
        columns[name] = replace(
            own, values=np.where(own.missing, table.columns[name].values[donor], own.values)
        )
    unsolved = np.full(len(part), not (variable.categorical or expression.stored))
    for name in expression.columns:
        rows = np.flatnonzero(unsolved & part.columns[name].missing)
        if len(rows) and columns[name].labels is None:
            inputs = {other: column.take(rows) for other, column in columns.items()}
            observed = table.columns[name].values[pool]
            # Matching has already made the draw an observed value, which must come back exactly.
            exact = expression.compute(inputs).values == targets[rows]
            solved = _solve(expression, name, inputs, targets[rows], float(np.std(observed)))
            columns[name].values[rows] = np.where(exact, inputs[name].values, solved)
            unsolved[rows] = False
    return {name: column.values for name, column in columns.items()}


def _solve(
    expression: Expression, name: str, inputs: dict[str, Column], targets: Array, spread: float
) -> Array:
    """Walk from the donor's value towards the target, with steps that grow until they overshoot."""

    def miss(x: Array) -> Array:
        return np.nan_to_num(
            np.abs(expression.compute(inputs | {name: Column(x)}).values - targets), nan=np.inf
        )

    x = inputs[name].values.copy()
    error, step = miss(x), np.full(len(x), spread / 100)
    for _ in range(400):
        better = (trial := miss(x + step)) < error
        x, error = np.where(better, x + step, x), np.where(better, trial, error)
        step *= np.where(better, 2.0, -0.5)
        if (np.abs(step) <= 1e-14 * np.abs(x)).all():
            break
    # A draw outside the transform's range, such as a negative square, keeps the donor's value.
    return np.where(error <= 1e-8 * np.abs(targets).max(), x, inputs[name].values)


def as_frame(table: Table, names: Sequence[str]) -> pd.DataFrame:
    """The table's own columns, for a fit that no longer has the user's frame."""
    order = np.argsort(table.positions())
    own = {name: table.columns[name].take(order).series() for name in names}
    return pd.DataFrame(own).set_axis(table.index[order])


def write_back(source: Source, read: Table, filled: Table, names: Sequence[str]) -> Any:
    """A copy of the user's frame, with the gaps that `read` had and `filled` has not."""
    polars = not isinstance(source.data, pd.DataFrame)
    frame = source.data.clone() if polars else source.data.copy()
    places = read.positions()
    for name in (name for name in names if name in source.names):
        column, place = filled.columns[name], source.names.index(name)
        rows = np.flatnonzero(read.columns[name].missing & ~column.missing)
        if not len(rows):
            continue
        values = (
            column.values[rows]
            if column.labels is None
            else column.labels.take(column.values[rows])
        )
        if polars:
            own = frame[name]
            whole = np.dtype(str(own.dtype).lower()) if own.dtype.is_integer() else None
            values = _cast(values, whole, not own.dtype.is_numeric())
            merged = np.array(own.to_list(), dtype=object)
            merged[places[rows]] = values.tolist()
            frame = frame.with_columns(
                type(own)(name, merged.tolist(), dtype=own.dtype, strict=False)
            )
            continue
        series = as_series(frame.iloc[:, place])
        text = types.infer_dtype(series, skipna=True) == "string"
        dtype = series.dtype.subtype if isinstance(series.dtype, pd.SparseDtype) else series.dtype
        whole = getattr(dtype, "numpy_dtype", dtype) if types.is_integer_dtype(dtype) else None
        array = series.astype(dtype).array.copy()
        array[places[rows]] = pd.array(_cast(values, whole, text), dtype)
        frame.isetitem(place, pd.Series(array, frame.index, dtype).astype(series.dtype))
    return frame


def _cast(values: Any, whole: Any, text: bool) -> Any:
    """`whole` is the column's integer type, if it has one."""
    if isinstance(values, pd.Index):
        return values.to_numpy(object)
    if text:
        return np.array([repr(plain(value)) for value in values], dtype=object)
    if whole is None:
        return values
    return np.clip(np.round(values), np.iinfo(whole).min, np.iinfo(whole).max).astype(whole)
