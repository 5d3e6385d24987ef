"""Signs that a categorical variable is not what its user thinks."""

from __future__ import annotations

import numbers
import re
from collections import Counter
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from missreg._data import text
from missreg._data.column import Column, plain
from missreg._errors import listing
from missreg._types import Array

_LONGEST_SCALE = 12  # numbers that can pass for categories, as months do
_LONGEST_LABELLED_SCALE = 9  # those between the two named ends of a scale from 0 to 10
_MEASURE = re.compile(r"[<>≤≥=~\s]*[$€£¥]?\s*[+\-\u2212]?(?:\d[\d.,]*|\.\d+)\s*(\D*|\D+[23])")


def level_counts(column: Column, weight: Array | None) -> dict[Hashable, float]:
    """The number of rows at each level that occurs. Whole weights stand for so many rows."""
    codes, labels = column.values, column.labels
    if labels is None:
        codes, labels = pd.factorize(column.values)
    if weight is not None and (weight % 1).any():
        weight = None
    counts = np.bincount(codes + 1, weight, minlength=len(labels) + 1)[1:]
    return {plain(labels[i]): float(counts[i]) for i in np.flatnonzero(counts)}


def numbers_as_labels(name: str, counts: Mapping[Hashable, float]) -> str | None:
    """A warning if many levels are numbers, alone or with a common unit."""
    units = {label: unit for label in counts if (unit := _unit(label)) is not None}
    if not units:
        return None
    ((unit, with_unit),) = Counter(units.values()).most_common(1)
    others = [label for label in counts if units.get(label) != unit]
    longest = _LONGEST_LABELLED_SCALE if others else _LONGEST_SCALE
    if with_unit <= longest or with_unit < len(others) or _are_serial_numbers(counts):
        return None
    if limits := [label for label in counts if text.kind_of(text.decoded(label)) == "limit"]:
        remedy = text.limit_advice(limits[0])
    elif others:
        remedy = (
            f"To use it as a number, recode {listing(others, 3)} and convert the column, or read "
            "a Stata or SPSS file with convert_categoricals=False."
        )
    elif unit:
        remedy = f"To use it as a number, remove the {unit!r} and convert the column."
    else:
        remedy = "To use it as a number, convert it with .astype(float)."
    return (
        f"{name!r} is taken as {len(counts):,} categories, but its labels look like numbers, such "
        f"as {listing([label for label in units if units[label] == unit][:2])}. {remedy} If they "
        f"are categories, write C({name}) in the formula."
    )


def lone_levels(name: str, counts: Mapping[Hashable, float]) -> str | None:
    """A warning if a level has one row, unless the levels are many and small, as subjects are."""
    lone = [label for label, count in counts.items() if count == 1]
    if not lone or len(counts) == 1:
        return None
    if len(counts) > _LONGEST_SCALE and np.median(list(counts.values())) < 10:
        return None
    return (
        f"{name!r} has only one row at the level {listing(lone)}, so all that is estimated for "
        "such a level rests on that row. If it is a total, a note or a misspelling, remove or "
        "correct it. Otherwise consider merging the level with another."
    )


def _unit(label: Hashable) -> str | None:
    """What follows the number in a label such as '52 kg'. None if it is no measurement."""
    label = text.decoded(label)
    if not isinstance(label, str):
        is_number = isinstance(label, numbers.Number) and not isinstance(label, bool)
        return "" if is_number else None
    if text.kind_of(label) == "padded":
        return None
    match = _MEASURE.fullmatch(label.strip())
    return match[1] if match else None


def _are_serial_numbers(counts: Mapping[Hashable, float]) -> bool:
    """Whether the levels are numbered from 1, or are whole numbers that are all equally common."""
    if not all(isinstance(label, int) for label in counts):
        return False
    balanced = len(set(counts.values())) == 1 and max(counts.values()) > 1
    return balanced or set(counts) == set(range(1, len(counts) + 1))
