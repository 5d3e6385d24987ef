"""The saved format: a zip of one JSON document and its arrays. docs/saving.md describes it."""

from __future__ import annotations

import datetime
import io
import json
import os
import zipfile
from collections.abc import Callable
from decimal import Decimal
from typing import IO, Any

import numpy as np
import pandas as pd

from missreg._errors import MissregError
from missreg._types import Array
from missreg._version import VERSION

FORMAT = 2
Target = str | os.PathLike[str] | IO[bytes]


def _index(values: Any, dtype: Any, name: Any) -> pd.Index:
    # "str" is left to inference: before pandas 3 it would turn a gap into the text "nan".
    inferred = dtype in (None, "str")
    index = pd.Index(values, name=name, dtype=None if inferred else object, tupleize_cols=False)
    return index if inferred else index.astype(dtype)


def _index_parts(index: pd.Index) -> list[Any]:
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return [index.to_numpy(), None, index.name]
    return [index.tolist(), str(index.dtype), index.name]


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


def _frame(index: pd.Index, columns: pd.Index, values: Array) -> pd.DataFrame:
    return pd.DataFrame(values, index, columns)


# Tag: the type, how to take it apart, and how to put it together. Subclasses come first.
_KINDS: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "tuple": (tuple, list, lambda *items: items),
    "dict": (dict, lambda d: [list(pair) for pair in d.items()], lambda *pairs: dict(pairs)),
    "set": (set | frozenset, list, lambda *items: set(items)),
    "range": (range, lambda r: [r.start, r.stop, r.step], range),
    "NA": (type(pd.NA), lambda _: [], lambda: pd.NA),
    "NaT": (type(pd.NaT), lambda _: [], lambda: pd.NaT),
    "timestamp": (
        datetime.datetime,
        lambda t: [t.isoformat(), t.tzinfo and str(t.tzinfo)],
        _timestamp,
    ),
    "date": (datetime.date, lambda d: [d.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda t: [t.isoformat()], datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda d: [pd.Timedelta(d).isoformat()], pd.Timedelta),
    "period": (pd.Period, lambda p: [str(p), p.freqstr], pd.Period),
    "interval": (pd.Interval, lambda i: [i.left, i.right, i.closed], pd.Interval),
    "decimal": (Decimal, lambda d: [str(d)], Decimal),
    "bytes": (bytes, lambda b: [b.hex()], bytes.fromhex),
    "objects": (np.ndarray, lambda a: [a.tolist()], lambda items: np.array(items, dtype=object)),
    "rangeindex": (
        pd.RangeIndex,
        lambda i: [i.start, i.stop, i.step, i.name],
        lambda a, b, c, name: pd.RangeIndex(a, b, c, name=name),
    ),
    "multiindex": (
        pd.MultiIndex,
        lambda i: [list(i.levels), list(i.codes), list(i.names)],
        lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    ),
    "categoricalindex": (
        pd.CategoricalIndex,
        lambda i: [i.codes, i.categories, i.ordered, i.name],
        lambda c, k, o, name: pd.CategoricalIndex(pd.Categorical.from_codes(c, k, o), name=name),
    ),
    "index": (pd.Index, _index_parts, _index),
    "series": (pd.Series, lambda s: [s.to_numpy(), s.index], pd.Series),
    "frame": (pd.DataFrame, lambda f: [f.index, f.columns, f.to_numpy()], _frame),
}


def encode(value: Any, arrays: list[Array]) -> Any:
    """JSON for a value. Its arrays are appended to `arrays`."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        arrays.append(value)
        return {"$": "array", "of": len(arrays) - 1}
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) and key != "$" for key in value):
        return {key: encode(item, arrays) for key, item in value.items()}
    for tag, (kind, split, _) in _KINDS.items():
        if isinstance(value, kind):
            return {"$": tag, "of": encode(split(value), arrays)}
    raise MissregError(
        f"The fit cannot be saved: {value!r} is a {type(value).__name__}, which is not plain "
        "data. Use numbers, text or dates for labels and for the index."
    )


def write(state: dict[str, Any], target: Target) -> None:
    arrays: list[Array] = []
    document = json.dumps(encode(state, arrays))
    with zipfile.ZipFile(target, "w") as archive:
        archive.writestr("format.json", json.dumps({"format": FORMAT, "missreg": VERSION}))
        archive.writestr("state.json", document, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(source: Target) -> dict[str, Any]:
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            return read(file)
    try:
        with zipfile.ZipFile(source) as archive:
            header = json.loads(archive.read("format.json"))
            if header["format"] > FORMAT:
                raise MissregError(
                    f"This fit was saved in format {header['format']} by a newer missreg "
                    f"({header.get('missreg')}); this one reads up to format {FORMAT}. Upgrade."
                )

            def decode(item: dict[str, Any]) -> Any:
                if "$" not in item:
                    return item
                if item["$"] == "array":
                    return np.load(
                        io.BytesIO(archive.read(f"{item['of']}.npy")), allow_pickle=False
                    )
                return _KINDS[item["$"]][2](*item["of"])

            return json.loads(archive.read("state.json"), object_hook=decode)
    except MissregError:
        raise
    except Exception as error:
        raise damaged(error) from error


def damaged(error: Exception) -> MissregError:
    return MissregError(
        f"This file is damaged, or was not written by a fit's save() ({type(error).__name__}: "
        f"{error}). Restore it from a copy, or refit. Open a pickle with pickle.load."
    )
