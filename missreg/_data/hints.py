"""Why a column that the user names may not be in the frame."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import pandas as pd

from missreg._errors import nearest

_TITLE_ROWS = 10  # how far down to look for the real header
_PLACEHOLDER = re.compile(r"Unnamed: \d+|_duplicated_\d+|__UNNAMED__\d+")  # of pandas and Polars


def why_absent(name: str, columns: Sequence[str], frame: object = None) -> str:
    """A sentence with the likeliest cause and its remedy. A Dask `frame` is not computed."""
    index = getattr(getattr(frame, "_meta", frame), "index", None)
    if isinstance(index, pd.Index) and name in map(str, index.names):
        return "It is held in the index: make it a column with data.reset_index()."
    for column in columns:
        if _visible(column) == _visible(name):
            return (
                f"They have {column!a}, which looks like {name!a} but differs in Unicode form or "
                "by an invisible character. Copy the name from data.columns, or rename the column."
            )
    if len(columns) == 1 and re.search("[;\t]", columns[0]):
        return "The file was read as one column: give pandas.read_csv its separator, by sep=."
    remedy = "Read the file again with skiprows= or header=."
    if name.strip() in _first_cells(frame):
        return f"It is a value in the first rows, so a title row may be the header. {remedy}"
    unnamed = sum(bool(_PLACEHOLDER.fullmatch(column)) for column in columns)
    if unnamed > 1 and unnamed >= len(columns) / 2:
        return f"Most columns have no name, so a title row may be the header. {remedy}"
    return nearest(name, columns)


def _visible(name: str) -> str:
    """The name in one Unicode form, without format characters such as a byte-order mark."""
    composed = unicodedata.normalize("NFKC", name)
    return "".join(letter for letter in composed if unicodedata.category(letter) != "Cf")


def _first_cells(frame: Any) -> set[str]:
    """The text in the first rows of a pandas or Polars frame, split at the usual separators."""
    if isinstance(frame, pd.DataFrame):
        # Under a title of one cell, read_csv puts all the columns but the last in the index.
        top = frame.head(_TITLE_ROWS)
        rows = [*top.to_numpy(object), *top.index.to_frame().to_numpy(object)]
    elif hasattr(frame, "height"):
        rows = frame.head(_TITLE_ROWS).rows()
    else:
        return set()
    cells = (cell for row in rows for cell in row if isinstance(cell, str))
    return {part.strip(' "') for cell in cells for part in re.split("[,;\t]", cell)}
