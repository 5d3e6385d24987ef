"""Text columns: tell numbers held as text from labels, and find what is neither."""

from __future__ import annotations

import numbers
import re
import unicodedata
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from missreg import _limits
from missreg._errors import MissregError, listing
from missreg._frame.column import Column

BLANKS = frozenset({"", ".", "#n/a", "<na>"})  # never a real label
MARKERS = frozenset(
    {"na", "n/a", "n.a.", "nan", "null"}
)  # a gap among numbers, unclear among labels

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.ASCII)
_PADDED = re.compile(r"0\d+")  # a code such as 007, which is a label
_COMMA = re.compile(r"[+-]?\d[\d. ]*,[\d,.]+(e[+-]?\d+)?")
_DRESSED = re.compile(r"[(+\-\u2212]?[$€£¥]?\s?[+\-\u2212]?\d[\d.,'\s]*[%$€£¥)]?")


def kind_of(label: Any) -> str:
    """Classify one distinct value of a text column."""
    if not isinstance(label, str):
        numeric = isinstance(label, numbers.Real | Decimal) and not isinstance(label, bool)
        return "number" if numeric else "word"
    text = label.strip().lower()
    if text in BLANKS:
        return "blank"
    if text in MARKERS:
        return "marker"
    if _PADDED.fullmatch(text):
        return "padded"
    if _NUMBER.fullmatch(text):
        return "digits"
    if _COMMA.fullmatch(text):
        return "comma"
    return "dressed" if _DRESSED.fullmatch(text) else "word"


def is_text(column: Column) -> bool:
    return column.labels is not None and not column.declared and column.labels.dtype == object


@dataclass(frozen=True)
class Census:
    """How many rows of a text column hold each kind of value, with a few examples."""

    rows: dict[str, int]
    examples: dict[str, list[Any]]
    digits: set[str] = field(default_factory=set)  # the numerals, while they could be levels

    @classmethod
    def of(cls, column: Column) -> Census:
        assert column.labels is not None
        counts = column.label_counts()
        used = np.flatnonzero(counts)
        head = column.labels[used[:100]]
        if len(used) > _limits.LEVELS and all(kind_of(label) == "word" for label in head):
            # An identifier: say so without reading a million labels.
            return cls({"word": int(counts.sum())}, {"word": list(head[:4])})
        census = cls({}, {})
        for label, count in zip(column.labels[used].tolist(), counts[used].tolist(), strict=True):
            kind = kind_of(label)
            census.rows[kind] = census.rows.get(kind, 0) + count
            if len(found := census.examples.setdefault(kind, [])) < 4:
                found.append(label)
            if kind == "digits" and len(census.digits) <= _limits.LEVELS:
                census.digits.add(label.strip())
        return census

    def __add__(self, other: Census) -> Census:
        kinds = self.rows | other.rows
        rows = {kind: self.count(kind) + other.count(kind) for kind in kinds}
        examples = {k: list(dict.fromkeys(self.show(k) + other.show(k)))[:4] for k in kinds}
        return Census(rows, examples, self.digits | other.digits)

    def count(self, *kinds: str) -> int:
        return sum(self.rows.get(kind, 0) for kind in kinds)

    def show(self, *kinds: str) -> list[Any]:
        return [label for kind in kinds for label in self.examples.get(kind, [])]

    def holds_numbers(self, name: str, wrapped: bool) -> bool:
        """Whether to read the column as numbers. `wrapped` says that the formula has it in C()."""
        odd = self.count("word", "comma", "dressed")
        if not odd:
            merged = len(set(map(float, self.digits))) < len(self.digits)  # as 1.1 and 1.10
            codes = wrapped and (merged or self.count("padded"))
            return self.count("number", "digits") > 0 and not codes
        numeric = self.count("number", "digits", "padded", "comma", "dressed")
        if wrapped or numeric < self.count("word"):
            return False
        as_labels = f"If its values are labels, write C({name}) in the formula."
        if self.count("comma"):
            raise MissregError(
                f"Column {name!r} has commas in its numbers, such as {self.show('comma')[0]!r}. "
                "For decimal commas read the file with pandas.read_csv(..., decimal=','), and for "
                f"thousands separators with thousands=','. {as_labels}"
            )
        strays = self.show("word", "dressed")
        raise MissregError(
            f"Column {name!r} has text among its numbers: {listing(strays, 4)}. Correct it, or, "
            f"if it marks a gap, pass na_values={{{name!r}: [{strays[0]!r}]}}. {as_labels}"
        )


def to_numbers(column: Column, name: str) -> Column:
    """Read a labelled column as numbers, with blanks and the usual markers as gaps."""
    if column.labels is None:
        return column
    lookup = np.full(len(column.labels) + 1, np.nan)
    used = np.flatnonzero(column.label_counts())
    for i, label in zip(used.tolist(), column.labels[used].tolist(), strict=True):
        kind = kind_of(label)
        if kind in ("number", "digits", "padded"):
            lookup[i] = float(label)
        elif kind not in ("blank", "marker"):
            raise MissregError(f"Column {name!r} must hold numbers, but it has {label!r}.")
    return Column(lookup[column.values])


def without_blanks(column: Column) -> Column:
    assert column.labels is not None
    return column.blank_labels(np.array([kind_of(label) == "blank" for label in column.labels]))


def without_codes(column: Column, codes: list[Any]) -> Column:
    """Turn the user's `na_values` into gaps, whether they are written as numbers or as text."""
    numeric = [float(code) for code in codes if kind_of(code) in ("number", "digits")]
    if column.labels is None:
        return Column(np.where(np.isin(column.values, numeric), np.nan, column.values))
    written = {str(code).strip() for code in codes}
    blanked = [
        str(label).strip() in written
        or (kind_of(label) in ("number", "digits") and float(label) in numeric)
        for label in column.labels
    ]
    return column.blank_labels(np.array(blanked, dtype=bool))


def lookalikes(labels: pd.Index | tuple[Any, ...]) -> list[str]:
    """The first set of labels that differ only in case or spaces."""
    seen: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            key = "".join(unicodedata.normalize("NFKC", label).split()).casefold()
            seen.setdefault(key, []).append(label)
    return next((group for group in seen.values() if len(group) > 1), [])
