"""Which columns of numerals a formula uses as text.

Text that holds only numerals is read as numbers, and so are integers too long for a float. That
must not change what an expression means, so each is tried both ways: `dose == '2'` needs the text,
`np.log(dose)` needs the numbers, and `stamp % 1000` needs the exact integers.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from itertools import combinations

import pandas as pd

from missreg._data import text
from missreg._data.column import Column
from missreg._data.parts import Parts
from missreg._data.table import Table
from missreg._errors import MissregError, listing
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor
from missreg._formula.syntax import column_read
from missreg._formula.view import Dtype, as_dtype, same_values

_MOST_MIXED = 4  # columns of one expression for which every mix of text and numbers is tried


def kept_as_text(
    factors: Sequence[Factor],
    keys: Collection[str],
    dtypes: Mapping[str, Dtype],
    tables: Parts[Table],
    censuses: Mapping[str, text.Census],
) -> set[str]:
    """The columns that must keep their labels, although they could pass for numbers."""
    # For each text column, the factors that use it.
    uses = {name: [f for f in factors if name in f.expression.columns] for name in censuses}
    numerals = {name: census for name, census in censuses.items() if census.has_numerals}
    kept = {
        name
        for name, census in numerals.items()
        if _coded_as_text(uses[name], census, key=name in keys)
    }
    for factor in factors:
        if not factor.expression.bare and numerals.keys() & set(factor.expression.columns):
            kept.update(tables.total(partial(_needs_text, factor, numerals, dtypes)))
    for name in kept:
        plain_term = any(f.expression.bare and not f.wrapped for f in uses[name])
        if plain_term and numerals[name].long and numerals[name].count("number"):
            raise MissregError(
                f"{name!r} has integers too long for floating point, and the formula uses it both "
                "as a number and for its exact digits. Compute the latter term as a column first."
            )
    # Among stray text such as '12%', numerals are an error unless the formula deals with the text.
    for name, census in censuses.items():
        if census.count("digits", "comma", "dressed") and name not in numerals and uses[name]:
            reads = partial(_reads_text, name, numerals.keys() - kept, dtypes)
            if all(not f.expression.bare and tables.total(partial(reads, f)) for f in uses[name]):
                kept.add(name)
    return kept


def _coded_as_text(uses: Sequence[Factor], census: text.Census, key: bool) -> bool:
    """Whether C() names a level by its text, or would code the text otherwise than the numbers."""
    wrapped = [factor for factor in uses if factor.wrapped and factor.expression.bare]
    named = [level for factor in wrapped for level in factor.named_levels]
    if any(isinstance(level, str) for level in named):
        return census.count("digits", "padded") > 0
    only_text = census.count("digits") == sum(census.rows.values())
    if key or not only_text or len(wrapped) < len(uses) or not wrapped:
        return False
    if any(factor.levels is not None for factor in wrapped):
        return False
    return bool(named) or sorted(census.digits) != sorted(census.digits, key=float)


def _needs_text(
    factor: Factor, numerals: Mapping[str, text.Census], dtypes: Mapping[str, Dtype], table: Table
) -> list[str]:
    """The columns for which text gives this factor another value than numbers, in one piece.

    Each mix of text and numbers is tried, from the one with most text. The first that can be
    evaluated and makes sense decides. It makes no sense if it joins digits or ignores the text.
    """
    expression = factor.expression
    labelled = [n for n in expression.columns if n in numerals and text.is_text(table.columns[n])]
    multiplied = _operands(expression.tree, sums=False)
    undecided = [n for n in labelled if n not in multiplied or numerals[n].count("number")]
    if not undecided:
        return []
    as_numbers, rows = _inputs(expression, labelled, dtypes, table)
    if not len(rows):
        return []
    as_text = {
        name: as_dtype(rows.columns[name], None, name, expression.label).set_axis(rows.index)
        for name in undecided
    }
    with_numbers = expression.attempt(as_numbers)
    gives_numbers = with_numbers is not None and with_numbers.labels is None and not factor.wrapped
    senseless: list[str] = []
    for names in _mixes(undecided):
        inputs = as_numbers | {name: as_text[name] for name in names}
        result = expression.attempt(inputs)
        if result is None:
            continue
        if same_values(result, with_numbers):
            break
        strings = [name for name in names if not numerals[name].count("number")]
        joins_digits = gives_numbers and result.labels is not None  # as a + b does
        ignores_text = with_numbers is not None and not all(  # as s == 2 does
            _matters(expression, inputs, name, result) for name in strings
        )
        if joins_digits or ignores_text:
            senseless = senseless or strings
            continue
        needed = [
            name
            for name in names
            if not same_values(result, expression.attempt(inputs | {name: as_numbers[name]}))
        ]
        # Measurements must not be compared in alphabetical order.
        for name in (n for n in strings if n in needed and not numerals[n].only_codes):
            if with_numbers is not None and _matters(expression, as_numbers, name, with_numbers):
                raise _ambiguous(expression, [name])
        return needed or list(names)
    if senseless and all(numerals[name].only_codes for name in senseless):
        raise _ambiguous(expression, senseless)
    return []


def _reads_text(
    name: str, numerals: Collection[str], dtypes: Mapping[str, Dtype], factor: Factor, table: Table
) -> int:
    """1 if this factor makes use of the column's text in one piece, and else 0."""
    expression = factor.expression
    if name in _operands(expression.tree, sums=not factor.wrapped):
        return 0
    inputs, rows = _inputs(expression, numerals, dtypes, table)
    result = expression.attempt(inputs) if len(rows) else None
    return int(result is not None and _matters(expression, inputs, name, result))


def _inputs(
    expression: Expression, numerals: Collection[str], dtypes: Mapping[str, Dtype], table: Table
) -> tuple[dict[str, pd.Series], Table]:
    """The observed rows' inputs with the `numerals` as floats, and those rows as they were read."""
    columns: dict[str, Column] = {}
    for name in expression.columns:
        column = table.columns[name]
        if name in numerals:
            column = text.to_numbers(column, name)
        columns[name] = text.without_blanks(column) if text.is_text(column) else column
    observed = table.with_columns(columns).observed(columns)
    rows = table.where(observed)
    inputs = {}
    for name, column in columns.items():
        dtype = None if name in numerals else dtypes.get(name)
        series = as_dtype(column.take(observed), dtype, name, expression.label)
        inputs[name] = series.set_axis(rows.index)
    return inputs, rows


def _mixes(names: Sequence[str]) -> list[tuple[str, ...]]:
    """The sets of columns to try as text. The first has them all, as patsy does."""
    sizes = range(len(names), 0, -1) if len(names) <= _MOST_MIXED else (len(names), 1)
    return [mix for size in sizes for mix in combinations(names, size)]


def _matters(
    expression: Expression, inputs: Mapping[str, pd.Series], name: str, result: Column
) -> bool:
    """Whether the result changes when a column is overwritten with a value that it never has."""
    filler = -12345.678 if inputs[name].dtype.kind == "f" else "not in the data"
    overwritten = {**inputs, name: pd.Series(filler, inputs[name].index)}
    return not same_values(result, expression.attempt(overwritten))


def _operands(tree: ast.AST, sums: bool) -> set[str]:
    """Columns that arithmetic is done on. Text is never tried in a product, which repeats it."""

    def direct(node: ast.AST) -> set[str]:
        if isinstance(node, ast.BinOp):
            return direct(node.left) | direct(node.right)
        return {name} if (name := column_read(node)) else set()

    operations = [node for node in ast.walk(tree) if isinstance(node, ast.BinOp)]
    if not sums:
        operations = [node for node in operations if not isinstance(node.op, ast.Add)]
    return {name for node in operations for name in direct(node)}


def _ambiguous(expression: Expression, names: Sequence[str]) -> MissregError:
    return MissregError(
        f"{listing(names)} holds numbers written as text, and {expression.label} has one value for "
        "the text and another for the numbers. For the numbers, convert it with "
        "pandas.to_numeric. For the text, compute the term as a column first."
    )
