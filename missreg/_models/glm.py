"""Generalised linear models."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from statsmodels.genmod import families

from missreg._chain.families import FAMILIES, Family
from missreg._chain.outcome import OFFSET
from missreg._chain.rules import LinkSpec, infer_links
from missreg._chain.variables import Variable, real_variable
from missreg._engine.loop import Solution
from missreg._errors import MissregError, listing
from missreg._formula.evaluation import ModelData
from missreg._formula.expression import Expression
from missreg._frame.table import Table
from missreg._models.outcome_model import OutcomeModel, require_values, total_offset
from missreg._results.outcome import GLMResults
from missreg._types import Array

_LINKS = {"inversepower": "inverse", "inverse_power": "inverse"}


class GLM(OutcomeModel):
    """A generalised linear model, as `missreg.glm` builds it."""

    _kind = "glm"
    _title = "Generalised Linear Model with Missing Data"
    _results = GLMResults

    @property
    def _family(self) -> Family:
        return FAMILIES[self._options["family"]](self._options["link"])

    def _survey(self, data: ModelData) -> ModelData:
        columns = self._options["columns"]
        if "exposure" in columns and self._family.link != "log":
            raise MissregError("An exposure needs the log link. Use offset= instead.")
        if columns:
            data.rows = data.tables.map(partial(_with_offset, columns))
        data = data.including(self._factors())
        response = self._statement.formula.response
        if self._family.name != "Binomial":
            real_variable(response, data.surveys, "response")
        if not response.wrapped and not data.surveys[response.expression.code].labelled:
            data.tables.total(partial(_check_range, self._family.name, response.expression))
        return data

    def _links(self) -> list[LinkSpec]:
        formula, surveys, family = self._statement.formula, self._data.surveys, self._family
        if (family.name, family.link) == ("Gaussian", "identity") and not self._options["columns"]:
            return infer_links(self._statement, surveys)
        if family.name == "Binomial":
            survey = surveys[formula.response.expression.code]
            if survey.values is None or len(survey.values) > 2:
                found = "many" if survey.values is None else listing(survey.levels)
                raise MissregError(
                    f"A Binomial response has two levels, but {formula.response.name!r} has "
                    f"{found}. Merge them into two, or mark a gap with na_values=."
                )
            response = Variable(formula.response.expression, survey.levels, survey.gaps)
        else:
            response = real_variable(formula.response, surveys, "response")
        outcome = LinkSpec([response], formula.terms, "response", family=family)
        return infer_links(self._statement, surveys, outcome)

    def _remarks(self) -> list[str]:
        (response,) = self._assembly.design.outcome.variables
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

    def _extra_df(self, other: GLM) -> int:
        if self._family != other._family:
            raise MissregError("The fits have different families or links, so neither is nested.")
        return 0

    def _values(self, solution: Solution, user: Array, constant: bool) -> dict[str, Any]:
        own = {"family": self._family.name, "link": self._family.link}
        return super()._values(solution, user, constant) | own


def _with_offset(names: dict[str, str], table: Table) -> Table:
    for role, name in names.items():
        if table.columns[name].missing.any():
            raise MissregError(
                f"The {role} {name.rstrip('=')!r} has gaps, and has no distribution. Fill them, or "
                "pass missing='drop'."
            )
    return table.with_columns(
        {OFFSET: total_offset({r: (n, table.columns[n]) for r, n in names.items()})}
    )


def _check_range(family: str, expression: Expression, table: Table) -> None:
    y = expression.evaluate(table).values
    if y.ndim > 1:
        raise MissregError(
            f"The response {expression.label} must be one column. Give each trial a row, or use "
            "freq_weights."
        )
    rules = {
        "Binomial": (np.isin(y, [0, 1]), "a Binomial response is 0 or 1, or has two labels"),
        "Poisson": ((y >= 0) & (y == np.floor(y)), "a Poisson response is a count"),
        "Gamma": (y > 0, "a Gamma response is positive"),
    }
    if family in rules:
        require_values(expression.label, y, *rules[family])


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
    data : data frame or dict
    family : statsmodels family, optional
        Binomial with the logit, probit or complementary log-log link; Poisson with the log link;
        Gamma with the inverse, log or identity link; or Gaussian, the default, with the identity
        or log link.
    offset, exposure : str or array_like, optional
        The offset, and the log of the exposure, are added to the linear predictor.
    covariates, auxiliary, freq_weights, sampling_weights, na_values, subset, missing
        As for `missreg.ols`.

    Returns
    -------
    GLM
        A model with a ``fit`` method.
    """
    name, link = "Gaussian", "identity"
    if family is not None:
        name, link = type(family).__name__, type(getattr(family, "link", None)).__name__.lower()
    link = _LINKS.get(link, link)
    if name not in FAMILIES:
        raise MissregError(
            f"family must be one of statsmodels' {listing(FAMILIES)}, such as "
            f"sm.families.Poisson(), not {family!r}."
        )
    if link not in FAMILIES[name].links:
        raise MissregError(
            f"The {name} family takes the links {listing(FAMILIES[name].links)}, not {link!r}."
        )
    return GLM(
        formula,
        data,
        covariates=covariates,
        auxiliary=auxiliary,
        freq_weights=freq_weights,
        sampling_weights=sampling_weights,
        na_values=na_values,
        subset=subset,
        missing=missing,
        settings={"family": name, "link": link},
        columns={"offset": offset, "exposure": exposure},
    )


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
    return glm(formula, data, family=families.Binomial(), **options)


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
    return glm(formula, data, family=families.Binomial(families.links.Probit()), **options)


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
    return glm(formula, data, family=families.Poisson(), **options)
