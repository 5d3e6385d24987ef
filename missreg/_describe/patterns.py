"""Where the gaps are."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from missreg._data.reading import read_columns
from missreg._data.source import Source
from missreg._data.table import Table
from missreg._errors import listing
from missreg._results.tables import WIDTH, TextTable
from missreg._types import Array

SHOWN_VARIABLES, SHOWN_PATTERNS = 20, 12


def gap_matrix(table: Table) -> Array:
    return np.column_stack([column.missing for column in table.columns.values()])


def distinct_rows(gaps: Array) -> tuple[Array, Array, Array]:
    """The distinct rows of a Boolean matrix, each row's number among them, and their counts."""
    packed = np.ascontiguousarray(np.packbits(gaps, axis=1))
    _, first, number, counts = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), True, True, True
    )
    return gaps[first], number, counts


class Patterns:
    """The pattern of gaps in a table.

    Attributes
    ----------
    gaps : pandas.DataFrame
        ``count`` and ``share`` for each variable.
    table : pandas.DataFrame
        A row for each pattern, commonest first, with True for a gap.
    counts : pandas.Series
        The number of rows with each of those patterns.
    kind : {"complete", "univariate", "monotone", "arbitrary"}
        Monotone means that, in some order of the variables, a gap is followed only by gaps.
    nobs, nobs_complete : int
    """

    def __init__(
        self, names: Sequence[str], patterns: Array, counts: Array, notes: Sequence[str]
    ) -> None:
        order = np.lexsort([*patterns.T[::-1], patterns.sum(axis=1), -counts])
        patterns, counts, self._notes = patterns[order], counts[order], notes
        self.table, self.counts = (
            pd.DataFrame(patterns, columns=names),
            pd.Series(counts, name="rows"),
        )
        self.nobs, self.nobs_complete = int(counts.sum()), int(counts[~patterns.any(axis=1)].sum())
        totals = counts @ patterns
        self.gaps = pd.DataFrame({"count": totals, "share": totals / self.nobs}, names)
        monotone = (np.diff(patterns[:, np.argsort(totals)].astype(np.int8), axis=1) >= 0).all()
        few = {0: "complete", 1: "univariate"}.get(int(np.count_nonzero(totals)))
        self.kind = few or ("monotone" if monotone else "arbitrary")

    def __repr__(self) -> str:
        heading, variables, patterns = self._parts()
        lines = [f"{count:>9} {share:>7}  {names}" for names, count, share in patterns]
        lines = [textwrap.fill(line, WIDTH, subsequent_indent=" " * 19) for line in lines]
        tables = [
            TextTable(variables, "lrr").as_text(),
            lines[0],
            "-" * WIDTH,
            *lines[1:],
            "=" * WIDTH,
        ]
        texts = [textwrap.fill(text, WIDTH) for text in (heading, *self._notes)]
        return "\n".join([texts[0], *tables, *texts[1:]])

    def _repr_html_(self) -> str:
        heading, *tables = self._parts()
        texts = [f"<p>{html.escape(text)}</p>" for text in (heading, *self._notes)]
        return "\n".join(
            [texts[0], *(TextTable(rows, "lrr").as_html() for rows in tables), *texts[1:]]
        )

    def _parts(self) -> tuple[str, list[list[str]], list[list[str]]]:
        def line(name: str, count: int) -> list[str]:
            return [name, f"{count:,}", f"{count / self.nobs:.1%}"]

        heading = (
            f"{self.nobs:,} rows, of which {self.nobs_complete:,} are complete, in "
            f"{len(self.counts):,} pattern{'s' * (len(self.counts) > 1)}. The whole is {self.kind}."
        )
        counts = self.gaps["count"].sort_values(ascending=False, kind="stable")
        shown = counts[:SHOWN_VARIABLES] if len(counts) > SHOWN_VARIABLES + 1 else counts
        variables = [["Variable", "Gaps", "Share"], *(line(*pair) for pair in shown.items())]
        if rest := len(counts) - len(shown):
            variables.append(
                line(f"{rest:,} more variables, each at most", counts.iloc[len(shown)])
            )
        patterns = [["Missing", "Rows", "Share"]]
        for (_, gaps), count in zip(
            self.table[:SHOWN_PATTERNS].iterrows(), self.counts, strict=False
        ):
            patterns.append(line(listing(gaps.index[gaps]) or "nothing", count))
        if (rest := len(self.counts) - SHOWN_PATTERNS) > 0:
            patterns.append(line(f"{rest:,} rarer patterns", self.counts[SHOWN_PATTERNS:].sum()))
        return heading, variables, patterns


def _count(table: Table) -> dict[bytes, int]:
    found, _, counts = distinct_rows(gap_matrix(table))
    return {row.tobytes(): int(count) for row, count in zip(found, counts, strict=True)}


def patterns(data: Any, *, columns: Sequence[str] | None = None, na_values: Any = None) -> Patterns:
    """Count the gaps in each variable, and the rows with each pattern of gaps.

    Parameters
    ----------
    data : data frame or dict
    columns : list of str, optional
        The default is all.
    na_values : list or dict, optional
        More values that mark a gap.

    Returns
    -------
    Patterns

    Examples
    --------
    >>> import missreg
    >>> missreg.patterns(missreg.datasets.load("airquality")).counts.tolist()
    [111, 35, 5, 2]
    """
    tables, names, notes = read_columns(Source(data, arrays=True), columns, na_values, lenient=True)
    counts = tables.total(_count)
    found = np.frombuffer(b"".join(counts), dtype=bool).reshape(-1, len(names))
    return Patterns(names, found, np.array(list(counts.values())), notes)
