"""Generalised linear models."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from missreg._api.outcome_model import OutcomeModel
from missreg._conditionals.registry import Family
from missreg._conditionals.statsmodels_families import read_family
from missreg._data.table import Table
from missreg._errors import MissregError, warn
from missreg._formula.evaluation import ModelData
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor
from missreg._optimize.loop import Solution
from missreg._results.outcome import GLMResults
from missreg._spec.model import ConditionalSpec, ModelSpec, Role
from missreg._spec.response_columns import OFFSET, OFFSET_PARTS, offset_columns
from missreg._spec.rules import infer_model
from missreg._spec.variables import Variable, continuous_variable
from missreg._types import Array


class GLM(OutcomeModel):
    """A generalised linear model, as `missreg.glm` builds it."""

    _kind = "glm"
    _title = "Generalised Linear Model with Missing Data"
    _results = GLMResults

    @property
    def _family(self) -> Family:
        return Family(self._options["family"], {"link": self._options["link"]})

    def _survey(self, data: ModelData) -> ModelData:
        columns = self._options["columns"]
        if "exposure" in columns and self._options["link"] != "log":
            raise MissregError("An exposure needs the log link. Use offset= instead.")
        if columns:
            data.rows = data.tables.map(partial(_with_offset, columns))
        data = data.including([*self._factors(), *self._offset_factors()])
        response = self._statement.formula.response
        if self._family.name != "Binomial":
            continuous_variable(response, data.summaries, "response")
        summary = data.summaries[response.expression.code]
        levels = None if summary.values is None else summary.levels
        data.tables.total(partial(_check_support, self._family, response, levels))
        return data

    def _spec(self) -> ModelSpec:
        formula, summaries, family = self._statement.formula, self._data.summaries, self._family
        if (family.name, self._options["link"]) == ("Gaussian", "identity") and not self._options[
            "columns"
        ]:
            return super()._spec()
        if family.name == "Binomial":
            summary = summaries[formula.response.expression.code]
            response = Variable(formula.response.expression, summary.levels, summary.gaps)
        else:
            response = continuous_variable(formula.response, summaries, "response")
        outcome = ConditionalSpec(
            [response],
            formula.terms,
            Role.RESPONSE,
            family,
            columns={"offset": OFFSET} if self._options["columns"] else {},
        )
        given = [(factor,) for factor in self._offset_factors()]
        return infer_model(self._statement, summaries, outcome, given)

    def _offset_factors(self) -> list[Factor]:
        """The offset and the log exposure, unless the formula has them as terms too."""
        taken = {factor.name for factor in self._statement.formula.predictors}
        factors = []
        for role, column in self._options["columns"].items():
            name = column.rstrip("=") if role == "offset" else f"np.log({column.rstrip('=')})"
            if name not in taken:
                factors.append(Factor(name, Expression.of_column(OFFSET_PARTS[role])))
        return factors

    def _remarks(self) -> list[str]:
        (response,) = self._frame.spec.regression.variables
        notes = [
            f"The {role} is {name.rstrip('=')}."
            for role, name in self._options["columns"].items()
            if name != f"{role}="
        ]
        if response.levels is not None:
            event, other = response.levels[1], response.levels[0]
            notes.insert(
                0, f"The model is for the chance that {response.name} is {event!r}, not {other!r}."
            )
        return notes

    def _warn_of_statsmodels_event(self) -> None:
        """patsy gives each label of a response a column, and statsmodels models the first."""
        factor = self._statement.formula.response
        (response,) = self._frame.spec.regression.variables
        if self._family.name != "Binomial" or response.levels is None:
            return
        was_text = factor.expression.bare and any(
            note.startswith(f"{factor.expression.columns[0]}: text was read as numbers")
            for note in self._data.notes
        )
        labelled = factor.wrapped or was_text or self._data.summaries[response.code].labelled
        other, event = response.levels
        first = other if factor.levels is None else next(iter(factor.levels))
        if labelled and first != event:
            warn(
                f"The model is for the probability that {response.name} is {event!r}. statsmodels' "
                f"glm models the first label, {other!r}, so its coefficients point the other way. "
                "To settle it, code the response as the numbers 0 and 1."
            )

    def _extra_df(self, other: GLM) -> int:
        if self._family != other._family:
            raise MissregError("The fits have different families or links, so neither is nested.")
        return 0

    def _values(self, solution: Solution, user: Array, constant: bool) -> dict[str, Any]:
        own = {"family": self._family.name, "link": self._options["link"]}
        return super()._values(solution, user, constant) | own


def _with_offset(names: dict[str, str], table: Table) -> Table:
    for role, name in names.items():
        if table.columns[name].missing.any():
            raise MissregError(
                f"The {role} {name.rstrip('=')!r} has gaps, and has no distribution. Fill them, or "
                "pass missing='drop'."
            )
    parts = {role: (name, table.columns[name]) for role, name in names.items()}
    return table.with_columns(offset_columns(parts))


def _check_support(family: Family, response: Factor, levels: Any, table: Table) -> None:
    column, label = response.expression.evaluate(table), response.expression.label
    if column.values.ndim > 1:
        raise MissregError(
            f"The response {label} must be one column. Give each trial a row, or use freq_weights."
        )
    is_numeric = column.labels is None and not response.wrapped
    family.kind.check_support(label, column.values if is_numeric else np.empty(0), levels)


def glm(
    formula: str,
    data: Any,
    *,
    family: Any = None,
    offset: Any = None,
    exposure: Any = None,
    covariates: str | Sequence[str] = "auto",
    auxiliary: str | Sequence[str] | None = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    na_values: Any = None,
    subset: Any = None,
    missing: str = "ml",
) -> GLM:
    """A generalised linear model that keeps the incomplete rows.

    Parameters
    ----------
    formula : str
        A Binomial response is 0 or 1, or has two labels, of which the second is modelled.
        statsmodels' ``glm`` models the first, so labels get a warning.
    data : data frame or dict
    family : statsmodels family, optional
        Binomial with the logit, probit or complementary log-log link; Poisson with the log link;
        Gamma with the inverse, log or identity link; or Gaussian, the default, with the identity
        or log link. One whose variance function or methods were changed is refused.
    offset, exposure : str or array_like, optional
        The offset, and the log of the exposure, are added to the linear predictor.
    covariates, auxiliary, freq_weights, sampling_weights, na_values, subset, missing
        As for `missreg.ols`.

    Returns
    -------
    GLM
        A model with a ``fit`` method.
    """
    own = Family("Gaussian", {"link": "identity"}) if family is None else read_family(family)
    model = GLM(
        formula,
        data,
        covariates=covariates,
        auxiliary=auxiliary,
        freq_weights=freq_weights,
        sampling_weights=sampling_weights,
        na_values=na_values,
        subset=subset,
        missing=missing,
        settings={"family": own.name, "link": own.options["link"]},
        columns={"offset": offset, "exposure": exposure},
    )
    model._warn_of_statsmodels_event()
    return model


def _shorthand(formula: str, data: Any, family: Family, options: dict[str, Any]) -> GLM:
    """`glm` without its warning: statsmodels' own logit and probit take no labels to differ on."""
    shared = inspect.signature(glm).bind(formula, data, family=None, **options).kwargs
    del shared["family"]
    columns = {role: shared.pop(role, None) for role in ("offset", "exposure")}
    settings = {"family": family.name, "link": family.options["link"]}
    return GLM(formula, data, settings=settings, columns=columns, **shared)


def logit(formula: str, data: Any, **options: Any) -> GLM:
    """Logistic regression that keeps the incomplete rows.

    Parameters
    ----------
    formula, data, **options
        As for `glm`, without ``family``.

    Returns
    -------
    GLM
    """
    return _shorthand(formula, data, Family("Binomial", {"link": "logit"}), options)


def probit(formula: str, data: Any, **options: Any) -> GLM:
    """Probit regression that keeps the incomplete rows.

    Parameters
    ----------
    formula, data, **options
        As for `glm`, without ``family``.

    Returns
    -------
    GLM
    """
    return _shorthand(formula, data, Family("Binomial", {"link": "probit"}), options)


def poisson(formula: str, data: Any, **options: Any) -> GLM:
    """Poisson regression that keeps the incomplete rows.

    Parameters
    ----------
    formula, data, **options
        As for `glm`, without ``family``.

    Returns
    -------
    GLM
    """
    return _shorthand(formula, data, Family("Poisson", {"link": "log"}), options)
