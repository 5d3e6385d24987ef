"""Expressions whose value in one row depends on other rows, such as x - x.mean() or x.cumsum().

Such a *pooled* expression means what it does in patsy only on the whole frame. So its summaries, or
failing that its values, are computed there once and kept. It is refused on new rows.
"""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from missreg._data.column import Column, read_column
from missreg._data.parts import Parts
from missreg._data.table import Table
from missreg._formula.expression import Expression, pooled_error
from missreg._formula.syntax import column_read, stateful_calls
from missreg._formula.view import View, same_values
from missreg._types import Array

_SPREAD_ROWS = 32  # of each piece, tried together
_RARE_LABELS = 6  # of the result, each tried alone
_ACROSS_ROWS = re.compile(  # methods of a column
    "min|max|mean|median|mode|std|var|sum|quantile|rank|shift|diff|cum(sum|prod|min|max)|groupby"
    "|rolling|expanding|ewm|value_counts|duplicated"
)


@dataclass(frozen=True)
class Sample:
    """A few rows of one piece, and the values that the expression has for them in that piece."""

    inputs: dict[str, pd.Series]
    values: pd.Series | Array  # labels, or numbers


def is_pooled(expression: Expression, tables: Parts[Table]) -> bool:
    """Whether a row's value changes with the company that it is in, or with its index.

    Plain arithmetic is cleared by its syntax. Other code is run on each piece. Then its telling
    rows are run alone, and a sample of every piece is run together, in reverse order.
    """
    if expression.elementwise:
        return False
    methods = [node for node in ast.walk(expression.tree) if isinstance(node, ast.Attribute)]
    if any(column_read(node.value) and _ACROSS_ROWS.fullmatch(node.attr) for node in methods):
        return True
    expression.learn(tables)
    changes, samples = tables.total(partial(_try_piece, expression))
    if changes or not samples:
        return bool(changes)
    inputs = {
        name: pd.concat([sample.inputs[name] for sample in samples])[::-1].reset_index(drop=True)
        for name in expression.columns
    }
    values = [sample.values for sample in samples]
    if isinstance(values[0], pd.Series):
        expected = read_column(pd.concat(map(pd.Series, values))[::-1], expression.label)
    elif len({each.shape[1:] for each in values}) == 1:
        expected = Column(np.concatenate(values)[::-1])
    else:
        return True
    return not same_values(expected, expression.attempt(inputs, learnt=True))


def _try_piece(expression: Expression, table: Table) -> tuple[int, list[Sample]]:
    """1 if a row's value changes when it is alone, else 0; and a sample of the piece."""
    table = table.where(table.observed(expression.columns))
    if not len(table):
        return 0, []
    result = expression.attempt(expression.seen(table.columns, table.index), learnt=True)
    if result is None:  # the error is reported when the expression is evaluated on the frame
        return 1, []

    def inputs(rows: Array) -> dict[str, pd.Series]:
        return expression.seen({n: table.columns[n].take(rows) for n in expression.columns})

    telling = _telling_rows(result, [table.columns[name] for name in expression.columns])
    for row in telling:
        twice = np.array([row, row])  # some functions squeeze a single row into a scalar
        if not same_values(result.take(twice), expression.attempt(inputs(twice), learnt=True)):
            return 1, []
    rows = np.union1d(telling, np.linspace(0, len(table) - 1, _SPREAD_ROWS).astype(int))
    values = result.take(rows)
    labels = None if values.labels is None else values.series().astype(object)
    return 0, [Sample(inputs(rows), values.values if labels is None else labels)]


def _telling_rows(result: Column, inputs: list[Column]) -> Array:
    """The first and last rows, those at the ends of each column, and those with a rare result."""
    rows = [0, len(result.values) - 1]
    for column in (result, *inputs):
        values = column.values if column.values.ndim == 1 else column.values[:, 0]
        rows += [int(values.argmin()), int(values.argmax())]
    if result.labels is not None:
        counts = result.label_counts()
        rarest = [code for code in np.argsort(counts) if counts[code]][:_RARE_LABELS]
        rows += [int(np.argmax(result.values == code)) for code in rarest]
    return np.unique(rows)


def with_summaries(expression: Expression, whole: Table, values: Column) -> View | None:
    """A view in which each summary is a constant, if that gives these `values` row by row."""
    view = expression.view
    if view is None or any(stateful_calls(expression.tree, expression.names)):
        return None
    finder = _SummaryFinder(expression, whole)
    code = ast.unparse(finder.visit(ast.parse(expression.code, mode="eval")))
    names = expression.names | finder.summaries
    trial = Expression(code, expression.label, expression.columns, names, view=View(view.dtypes))
    observed = whole.observed(expression.columns)
    if not finder.summaries or is_pooled(trial, Parts([whole])):
        return None
    found = trial.attempt(trial.seen(whole.where(observed).columns))
    if not same_values(values.take(observed), found):
        return None
    return replace(view, rowwise_code=code, summaries=finder.summaries)


class _SummaryFinder(ast.NodeTransformer):
    """Replaces each call that reduces columns to one value by a name for that value."""

    def __init__(self, expression: Expression, whole: Table) -> None:
        self.expression, self.whole = expression, whole
        self.summaries: dict[str, Any] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        columns = {name for inner in ast.walk(node) if (name := column_read(inner))}
        if not columns or column_read(node):
            return node
        rows = self.whole.where(self.whole.observed(columns))
        inputs = self.expression.seen(rows.columns, rows.index)
        try:
            with np.errstate(all="ignore"):
                value = eval(ast.unparse(node), self.expression.names | {"Q": inputs.get})
        except Exception:  # it has a variable of the lambda or comprehension around it
            return node
        if not isinstance(value, int | float | str | np.number | pd.Timestamp | pd.Timedelta):
            return self.generic_visit(node)
        name = f"_summary_{len(self.summaries)}"
        self.summaries[name] = value
        return ast.Name(name, ast.Load())


def on_whole_frame(expression: Expression, whole: Table) -> Column:
    """The values as patsy gives them, missing wherever one of the columns is."""
    observed = whole.observed(expression.columns)
    if not observed.any():
        return Column(np.full(len(whole), np.nan))
    if observed.all():
        return expression.apply(expression.seen(whole.columns, whole.index), learnt=False)
    seen = whole.where(observed)
    observed_inputs = expression.seen(seen.columns, seen.index)
    values = expression.attempt(expression.seen(whole.columns, whole.index))
    if values is None or values.missing.all():  # as np.median(x) is, with a single NaN in x
        return expression.apply(observed_inputs, learnt=False).scatter(observed)
    values = values.take(observed)
    if len(expression.columns) == 1 and not same_values(
        values, expression.attempt(observed_inputs)
    ):
        raise pooled_error(expression, "across the missing values of its column")
    return values.scatter(observed)
