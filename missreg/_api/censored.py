"""Regression for a censored response."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from missreg._api.outcome_model import OutcomeEngine, OutcomeModel
from missreg._conditionals.censored import DISTRIBUTIONS
from missreg._conditionals.registry import Family
from missreg._data.checks import require_values
from missreg._data.column import Column
from missreg._data.table import Table
from missreg._data.text import to_numbers
from missreg._errors import MissregError, require_choice
from missreg._formula.evaluation import ModelData
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor, Formula
from missreg._optimize.loop import Solution
from missreg._results.outcome import CensoredResults
from missreg._spec.model import ConditionalSpec, ModelSpec, Role
from missreg._spec.response_columns import LOWER, UPPER
from missreg._spec.rules import infer_model
from missreg._spec.variables import Variable, check_distinct, continuous_variable
from missreg._types import Array

TYPICAL, CENSORED = (
    "(response)",
    "(censored)",
)  # a value within each row's bounds; whether they differ


class CensoredEngine(OutcomeEngine):
    def response(self) -> Array:
        """NaN where it is censored."""
        lower, upper = (self._table(None).columns[name].values for name in (LOWER, UPPER))
        exact = np.where(lower == upper, lower, np.nan)
        return np.exp(exact) if self.model._options["dist"] != "normal" else exact


class CensoredModel(OutcomeModel):
    """A regression with a censored response, as `missreg.censored` builds it."""

    _kind = "censored"
    _title = "Censored Regression with Missing Data"
    _results = CensoredResults
    _engine = CensoredEngine

    @property
    def _family(self) -> Family:
        return Family("censored", {"dist": self._options["dist"]})

    @cached_property
    def _written(self) -> Formula:
        return self._parser.formula(self.formula)

    def _parse_formula(self) -> Formula:
        name = self._written.response.name
        typical = replace(Expression.of_column(TYPICAL), label=name)
        return replace(self._written, response=Factor(name, typical))

    def _columns(self) -> list[str]:
        names = [*self._written.response.expression.columns, *super()._columns()]
        return [name for name in dict.fromkeys(names) if name != TYPICAL]

    def _unchecked(self) -> list[str]:
        return [name for role, name in self._options["columns"].items() if role != "event"]

    def _optional(self) -> set[str]:
        bounds = set(self._unchecked())
        return (
            super()._optional()
            | bounds
            | set(self._written.response.expression.columns if bounds else ())
        )

    def _survey(self, data: ModelData) -> ModelData:
        response = self._written.response.expression
        check_distinct(Variable(response, None, 0), [], self._statement.covariate_factors)
        if response.code not in data.states:
            response.learn(data.tables)
            data.states = data.states | {response.code: response.states}
        response.states = data.states[response.code]
        data.rows = data.tables.map(partial(_with_bounds, response, self._options))
        counts = data.tables.total(_count_kinds)
        if not counts[0] + counts[3] and not (counts[1] and counts[2]):
            raise MissregError(
                f"Every observed {response.label!r} is censored on the same side, so nothing "
                "locates it. Check that event is 1 where the response was seen."
            )
        self._options["counts"] = counts.tolist()
        flag = Factor(CENSORED, Expression.of_column(CENSORED))
        return data.including([*self._factors(), flag])

    def _spec(self) -> ModelSpec:
        formula, summaries = self._statement.formula, self._data.summaries
        response = continuous_variable(formula.response, summaries, "response")
        outcome = ConditionalSpec(
            [response],
            formula.terms,
            Role.RESPONSE,
            self._family,
            columns={"lower": LOWER, "upper": UPPER},
        )
        return infer_model(
            self._statement,
            summaries,
            outcome,
            (),
            [(Factor(CENSORED, Expression.of_column(CENSORED)),)],
        )

    def _remarks(self) -> list[str]:
        scale = "the log of " * (self._options["dist"] != "normal")
        return [
            f"Coefficients are effects on {scale}{self.endog_names}.",
            "Censoring is assumed to be uninformative.",
        ]

    def _uncounted(self) -> int:
        return 0  # as in R's survreg, so that AIC can compare the exponential with the others

    def _extra_df(self, other: CensoredModel) -> int:
        pair = (self._options["dist"], other._options["dist"])
        if pair[0] != pair[1] and pair != ("weibull", "exponential"):
            raise MissregError(
                f"The {pair[1]} distribution is not nested in the {pair[0]}. Compare aic."
            )
        return int(pair[0] != pair[1])

    def _values(self, solution: Solution, user: Array, constant: bool) -> dict[str, Any]:
        own = {
            "family": self._design.regression.conditional.description,
            "link": "identity" if self._options["dist"] == "normal" else "log",
            "counts": self._options["counts"],
        }
        return super()._values(solution, user, constant) | own


def _with_bounds(response: Expression, options: dict[str, Any], table: Table) -> Table:
    """Each response as an interval, on the scale that is modelled. NaN marks a missing one."""
    names, (floor, ceiling) = options["columns"], options["limits"]
    y = to_numbers(response.evaluate(table), response.label).values
    lower, upper = y, y
    if "event" in names:
        event = _indicator(table.columns[names["event"]], names["event"])
        if (np.isnan(event) & ~np.isnan(y)).any():
            raise MissregError(
                f"The event {names['event'].rstrip('=')!r} is missing in rows that have a time. "
                "Fill it in, or pass missing='drop'."
            )
        upper = np.where((event == 0) & ~np.isnan(y), np.inf, y)
    if floor is not None:
        lower, upper = np.where(y <= floor, -np.inf, lower), np.maximum(upper, floor)
    if ceiling is not None:
        lower, upper = np.minimum(lower, ceiling), np.where(y >= ceiling, np.inf, upper)
    if "lower" in names:
        low, high = (
            to_numbers(table.columns[names[role]], names[role]).values
            for role in ("lower", "upper")
        )
        require_values(
            names["lower"], low, ~(low > high) & (low < np.inf), "it must not exceed upper"
        )
        high = np.where(np.isclose(low, high, rtol=1e-12, atol=0), low, high)  # rounding apart
        given = ~(np.isnan(low) & np.isnan(high))
        lower = np.where(given, np.where(np.isnan(low), -np.inf, low), lower)
        upper = np.where(given, np.where(np.isnan(high), np.inf, high), upper)
    if options["dist"] != "normal":
        valid = (upper > 0) & ((lower >= 0) | (lower == -np.inf))
        require_values(
            response.label,
            np.where(upper > 0, lower, upper),
            valid,
            f"a {options['dist']} time is positive",
        )
        with np.errstate(divide="ignore"):
            lower, upper = np.log(np.maximum(lower, 0)), np.log(upper)
    ends = np.where(np.isinf([lower, upper]), [upper, lower], [lower, upper])
    unknown = ~np.isfinite(ends).all(axis=0)
    columns = {
        LOWER: lower,
        UPPER: upper,
        TYPICAL: np.where(unknown, 0, ends).mean(axis=0),
        CENSORED: lower != upper,
    }
    return table.with_columns({n: Column(np.where(unknown, np.nan, v)) for n, v in columns.items()})


def _indicator(column: Column, name: str) -> Array:
    if column.labels is not None and column.labels.inferred_type == "boolean":
        return np.append(column.labels.to_numpy(float), np.nan)[column.values]
    values = to_numbers(column, name).values
    require_values(name, values, np.isin(values, [0, 1]), "an event is 1, or 0 if censored")
    return values


def _count_kinds(table: Table) -> Array:
    """Rows that are exact, and right-, left- and interval-censored."""
    lower, upper = table.columns[LOWER].values, table.columns[UPPER].values
    kinds = [
        lower == upper,
        upper == np.inf,
        lower == -np.inf,
        np.isfinite(upper - lower) & (lower < upper),
    ]
    return np.count_nonzero(kinds, axis=1)


def censored(
    formula: str,
    data: Any,
    *,
    event: Any = None,
    dist: str = "normal",
    lower: Any = None,
    upper: Any = None,
    covariates: str | Sequence[str] = "auto",
    auxiliary: str | Sequence[str] | None = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    na_values: Any = None,
    subset: Any = None,
    missing: str = "ml",
) -> CensoredModel:
    """Regression for a censored response, keeping the incomplete rows.

    Parameters
    ----------
    formula : str
    data : data frame or dict
    event : str or array_like, optional
        1 where the response was seen, and 0 where it is right-censored.
    dist : {"normal", "lognormal", "weibull", "exponential"}
        The last three are accelerated failure time models.
    lower, upper : str, array_like or float, optional
        Two columns give the interval in which each response lies. A gap or an infinity leaves that
        end open, and a row with two gaps takes its response from the formula. A single number is
        a limit of detection: responses at or beyond it are censored there.
    covariates, auxiliary, freq_weights, sampling_weights, na_values, subset, missing
        As for `missreg.ols`.

    Returns
    -------
    CensoredModel
        A model with a ``fit`` method.
    """
    require_choice("dist", dist, DISTRIBUTIONS)
    limits = [float(end) if isinstance(end, numbers.Real) else None for end in (lower, upper)]
    lower, upper = (
        end if limit is None else None for end, limit in zip((lower, upper), limits, strict=True)
    )
    if (lower is None) != (upper is None):
        raise MissregError(
            "Bounds for each row need both lower= and upper=. Leave an open end missing, and make "
            "the two equal where the response is exact."
        )
    if event is None and lower is None and limits == [None, None]:
        raise MissregError("censored needs event=, or lower= and upper=, to know what is censored.")
    return CensoredModel(
        formula,
        data,
        covariates=covariates,
        auxiliary=auxiliary,
        freq_weights=freq_weights,
        sampling_weights=sampling_weights,
        na_values=na_values,
        subset=subset,
        missing=missing,
        settings={"dist": dist, "limits": limits},
        columns={"event": event, "lower": lower, "upper": upper},
    )
