"""One clean column: floats with NaN, or codes into a list of labels."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from missreg._errors import MissregError, listing
from missreg._types import Array


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers, of shape (rows,) or (rows, width), or codes into `labels` with -1 for a gap."""

    values: Array
    labels: pd.Index | None = None
    declared: bool = False  # the labels and their order come from a categorical dtype

    @cached_property
    def missing(self) -> Array:
        if self.labels is not None:
            return self.values < 0
        gaps = np.isnan(self.values)
        return gaps if gaps.ndim == 1 else np.asarray(gaps.any(axis=1))

    def take(self, rows: Array | slice) -> Column:
        return replace(self, values=self.values[rows])

    def scatter(self, rows: Array) -> Column:
        """Put the values at the rows marked True, with gaps elsewhere."""
        values = np.full((len(rows), *self.values.shape[1:]), np.nan if self.labels is None else -1)
        values[rows] = self.values
        return replace(self, values=values)

    def blank_labels(self, blanked: Array) -> Column:
        """Turn the labels marked True into gaps."""
        lookup = np.append(np.where(blanked, -1, np.arange(len(blanked))), -1)
        return replace(self, values=lookup[self.values])

    def label_counts(self) -> Array:
        assert self.labels is not None
        return np.bincount(self.values + 1, minlength=len(self.labels) + 1)[1:]

    def series(self) -> pd.Series:
        """The column as formula code sees it."""
        if self.labels is None:
            return pd.Series(self.values, copy=True)
        coded = pd.Series(pd.Categorical.from_codes(self.values, self.labels, ordered=True))
        if self.declared:
            return coded
        return coded.astype(object if self.missing.any() else self.labels.dtype).infer_objects()

    def codes(self, levels: Sequence[Any], name: str) -> Array:
        """Positions in `levels`, with -1 for a gap."""
        values, own = (
            pd.factorize(self.values) if self.labels is None else (self.values, self.labels)
        )
        position = {level: i for i, level in enumerate(levels)}
        lookup = np.array([*(position.get(plain(label), -2) for label in own), -1])
        codes = lookup[values]
        if (codes == -2).any():
            unseen = [plain(own[i]) for i in np.unique(values[codes == -2])]
            raise MissregError(
                f"{name!r} has {listing(unseen)}, which the fit never saw. Its levels are "
                f"{listing(levels, 10)}. Recode those values, or make them missing."
            )
        return codes


def read_column(data: Any, name: str) -> Column:
    """Copy a series or array of any dtype into a Column."""
    if isinstance(data, pd.DataFrame) or np.ndim(data) == 2:
        matrix = np.array(data, dtype=float)
        return Column(matrix[:, 0] if matrix.shape[1] == 1 else matrix)
    series = as_series(data)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return Column(series.cat.codes.to_numpy(np.intp, copy=True), series.cat.categories, True)
    if types.is_complex_dtype(dtype):
        raise MissregError(f"{name!r} holds complex numbers. Use their real parts or their sizes.")
    if types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype):
        if types.is_integer_dtype(dtype) and (series.dropna().abs() > 2**53).any():
            # As floats these would run together, and integers this long are IDs.
            codes, labels = pd.factorize(series, sort=True)
            return Column(codes, pd.Index(labels.tolist(), dtype=object), declared=True)
        if isinstance(dtype, np.dtype):
            return Column(np.array(series, dtype=float))
        return Column(series.to_numpy(float, na_value=np.nan, copy=True))
    try:
        codes, labels = pd.factorize(series)
    except TypeError as error:
        raise MissregError(f"{name!r} must hold one number or label per row ({error}).") from None
    if labels.dtype.kind not in "mM":
        labels = pd.Index(labels.to_numpy(object), dtype=object)
    return Column(codes, labels)


def as_series(data: Any) -> pd.Series:
    """A pandas view of a pandas, Polars, NumPy or plain sequence."""
    if isinstance(data, pd.Series):
        return data
    if type(data).__module__.startswith("polars"):
        kind = type(data.dtype).__name__
        if kind in ("Enum", "Categorical"):
            order = data.dtype.categories.to_list() if kind == "Enum" else None
            return pd.Series(pd.Categorical(data.to_list(), categories=order))
        return pd.Series(data.to_numpy())
    return pd.Series(data)


def plain(value: Any) -> Any:
    """A level as a Python value, so that it prints as 2 rather than np.float64(2.0)."""
    if isinstance(value, np.generic):
        value = value.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def sort_labels(labels: Iterable[Any]) -> tuple[Any, ...]:
    """Sort labels, numbers before text when both occur."""
    labels = list(labels)
    try:
        return tuple(sorted(labels))
    except TypeError:
        return tuple(sorted(labels, key=lambda label: (isinstance(label, str), str(label))))
