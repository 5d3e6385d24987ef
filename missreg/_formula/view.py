"""How an expression sees its columns.

A table holds floats and labels. An expression gets the frame's own dtype back, wherever its values
come from: the fitted rows, new rows, or the values that an E-step gives to the missing ones.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from missreg._data.column import Column, plain
from missreg._errors import MissregError, listing

# A string is "int64", "float32", or "object" for integers of any length.
Dtype: TypeAlias = str | pd.CategoricalDtype


@dataclass(frozen=True)
class View:
    """What was settled about an expression when its model read the frame."""

    # Categoricals, and the numbers for which double precision would give another value.
    dtypes: Mapping[str, Dtype] = field(default_factory=dict)
    pooled: bool = False  # a row's value depends on other rows
    # If they enter only by summaries, such as x.mean(): the code with a name for each, and their
    # values in the whole frame.
    rowwise_code: str | None = None
    summaries: Mapping[str, Any] = field(default_factory=dict)


def as_dtype(column: Column, dtype: Dtype | None, name: str, term: str) -> pd.Series:
    """The column `name` as the expression `term` sees it."""
    if isinstance(dtype, pd.CategoricalDtype):
        return _categorical(column, dtype, name, term)
    if column.labels is not None:
        if column.labels.inferred_type == "integer":  # Python's integers cannot overflow
            return pd.Series(np.append(column.labels.to_numpy(object), np.nan)[column.values])
        return replace(column, declared=False).series()
    if dtype is None or dtype == "float32":
        return pd.Series(column.values, dtype=dtype, copy=True)
    if column.missing.any():
        return pd.Series(column.values).astype("Int64")
    if (column.values % 1).any():
        raise MissregError(
            f"{term} needs {name!r} to be an integer, so it has no value between whole numbers, "
            "where a new row or the model for a missing value puts it. Compute the term as a "
            "column first, or write it so that it holds for any number."
        )
    return pd.Series(column.values.astype(np.int64)).astype(dtype)


def _categorical(column: Column, dtype: pd.CategoricalDtype, name: str, term: str) -> pd.Series:
    """The fitted frame's categories, so that a label has one code in every set of rows."""
    codes, labels = column.values, column.labels
    if labels is None:
        codes, labels = pd.factorize(column.values)
    known = [] if dtype.categories is None else list(map(plain, dtype.categories))
    place = {label: i for i, label in enumerate(known)}
    used = np.flatnonzero(np.bincount(codes + 1, minlength=1)[1:])
    if unseen := [plain(labels[i]) for i in used if plain(labels[i]) not in place]:
        if dtype.ordered or "codes" in term:
            raise MissregError(
                f"{name!r} has {listing(unseen)}, which the fit never saw, and {term} needs its "
                "place among the categories. Recode those values, or make them missing."
            )
        place |= {label: len(known) + i for i, label in enumerate(unseen)}
        dtype = pd.CategoricalDtype(list(place))
    lookup = np.array([*(place.get(plain(label), -1) for label in labels), -1])
    return pd.Series(pd.Categorical.from_codes(lookup[codes], dtype=dtype))


def same_values(first: Column | None, second: Column | None, tolerance: float = 1e-9) -> bool:
    """Whether two evaluations agree, row by row. None stands for one that failed."""
    if first is None or second is None or first.values.shape != second.values.shape:
        return False
    if first.labels is None and second.labels is None:
        sizes = np.abs(first.values[np.isfinite(first.values)])
        floor = 0.1 * tolerance * np.median(sizes) if sizes.size else 0.0
        return np.allclose(first.values, second.values, tolerance, floor, equal_nan=True)
    if first.labels is None or second.labels is None:
        return False
    place = {label: i for i, label in enumerate(second.labels)}
    # The second's code for each label of the first: -2 if it has none, and -1 stays missing.
    lookup = np.array([*(place.get(label, -2) for label in first.labels), -1])
    return np.array_equal(lookup[first.values], second.values)
