"""Little's test that values are missing completely at random."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from missreg._api.columns import fit_normal
from missreg._data.reading import read_columns
from missreg._data.source import Source
from missreg._data.subjects import sorted_codes
from missreg._data.table import Table
from missreg._describe.patterns import distinct_rows
from missreg._errors import MissregError
from missreg._formula.evaluation import ModelData
from missreg._linalg import independent_columns
from missreg._types import Array

MOST_LEVELS = 20


@dataclass(frozen=True, repr=False)
class MCARTest:
    """Little's test, and where any difference lies.

    Attributes
    ----------
    statistic, df, pvalue
        A small p-value says that the gaps depend on observed values. No test can show whether they
        depend on the missing ones.
    comparisons : pandas.DataFrame
        For each variable with gaps and each other variable: the other's mean where the first is
        observed and where it is missing, their difference in SDs, and Welch's p-value.
    """

    statistic: float
    df: int
    pvalue: float
    comparisons: pd.DataFrame

    def __repr__(self) -> str:
        verdict = (
            f"Little's MCAR test: chi-squared {self.statistic:.2f} on {self.df:,} df, p = "
            f"{self.pvalue:.2g}."
        )
        strongest = self.comparisons.sort_values("pvalue")[:8]
        shown = strongest.to_string(float_format="{:.3g}".format, line_width=80)
        return (
            f"{textwrap.fill(verdict, 80)}\nThe clearest differences between rows with and "
            f"without a gap:\n{shown}"
        )


def mcar_test(
    data: Any, *, columns: Sequence[str] | None = None, na_values: Any = None
) -> MCARTest:
    """Test whether the variables' means differ between the patterns of gaps.

    Parameters
    ----------
    data : data frame or dict
    columns : list of str, optional
        The default is all. A column of labels enters as dummies.
    na_values : list or dict, optional
        More values that mark a gap.

    Returns
    -------
    MCARTest
    """
    tables, _, notes = read_columns(Source(data, arrays=True), columns, na_values, keep_empty=False)
    table = ModelData(tables, {}, notes).table
    numbers = _as_numbers(table)
    names = _without_redundant(numbers)
    matrix = numbers[names].to_numpy()
    patterns, number, counts = distinct_rows(np.isnan(matrix))
    df = int((~patterns).sum()) - matrix.shape[1]
    if df <= 0:
        raise MissregError(
            "Little's test needs a variable that is observed under two patterns of gaps."
        )
    mean, covariance = fit_normal(matrix, names)
    sd = np.sqrt(np.diag(covariance))
    offsets = pd.DataFrame((matrix - mean) / sd).groupby(number).mean().fillna(0.0).to_numpy()
    statistic, correlation = 0.0, covariance / sd / sd[:, None]
    for part in np.array_split(np.arange(len(counts)), 1 + counts.size * covariance.size // 2**22):
        seen = ~patterns[part]
        padded = np.where(seen[:, :, None] & seen[:, None, :], correlation, np.eye(len(sd)))
        solved = np.linalg.solve(padded, offsets[part, :, None])[..., 0]
        statistic += counts[part] @ (offsets[part] * solved).sum(axis=1)
    return MCARTest(
        float(statistic), df, float(stats.chi2.sf(statistic, df)), _comparisons(table, numbers)
    )


def _as_numbers(table: Table) -> pd.DataFrame:
    columns: dict[str, Array] = {}
    for name, column in table.columns.items():
        if column.labels is None:
            columns[name] = column.values
            continue
        codes, levels = sorted_codes(column)
        if not 1 < len(levels) <= MOST_LEVELS:
            raise MissregError(
                f"{name!r} has {len(levels):,} labels, and the test takes from 2 to {MOST_LEVELS}. "
                "Leave it out, with columns=."
            )
        for j, level in enumerate(levels[1:], start=1):
            columns[f"{name}[{level}]"] = np.where(codes < 0, np.nan, codes == j)
    return pd.DataFrame(columns)


def _without_redundant(numbers: pd.DataFrame) -> list[str]:
    """A complete column that the other complete ones determine adds nothing to the test."""
    complete = numbers.dropna(axis=1)
    centred = (complete - complete.mean()) / complete.std().replace(0, 1)
    ones = np.column_stack([np.ones(len(numbers)), centred])
    kept = {
        complete.columns[j - 1]
        for j in independent_columns(np.eye(ones.shape[1]), ones.T @ ones)[1:]
    }
    return [name for name in numbers if name in kept or name not in complete]


def _comparisons(table: Table, numbers: pd.DataFrame) -> pd.DataFrame:
    parts = {}
    for name, column in table.columns.items():
        if not column.missing.any():
            continue
        seen, lost = (
            numbers[rows].agg(["mean", "std", "count"])
            for rows in (~column.missing, column.missing)
        )
        with np.errstate(all="ignore"):
            pvalue = stats.ttest_ind_from_stats(
                *lost.to_numpy(), *seen.to_numpy(), equal_var=False
            ).pvalue
        part = {"observed": seen.loc["mean"], "missing": lost.loc["mean"]}
        part["difference"] = (part["missing"] - part["observed"]) / numbers.std()
        parts[name] = pd.DataFrame(part).assign(pvalue=pvalue).dropna(subset="difference")
    return pd.concat(parts, names=["gap in", "mean of"])
