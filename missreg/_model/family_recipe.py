"""The recipe of a response that is one column, in any family, with an optional offset."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from missreg._conditionals.base import Support
from missreg._conditionals.registry import Family
from missreg._data.table import Table
from missreg._errors import MissregError, listing
from missreg._formula.evaluation import ModelData
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor
from missreg._model.recipe import Recipe, Summarised
from missreg._spec.model import ConditionalSpec, ModelSpec, Role
from missreg._spec.response_columns import OFFSET, OFFSET_PARTS, offset_columns
from missreg._spec.rules import infer_model
from missreg._spec.statement import Statement
from missreg._spec.subjects import SubjectSpec
from missreg._spec.variables import Summaries, Variable, continuous_variable, modelled_levels

LINEAR = Family("Gaussian", {"link": "identity"})


@dataclass(frozen=True)
class FamilyRecipe(Recipe):
    """Its `columns` may be an "offset" and an "exposure"."""

    family: Family

    def summarise(self, data: ModelData, statement: Statement) -> Summarised:
        if "exposure" in self.columns and self.family.options.get("link") != "log":
            raise MissregError("An exposure needs the log link. Use offset= instead.")
        if self.columns:
            data.rows = data.tables.map(partial(_with_offset, self.columns))
        data = data.including([*statement.factors, *self._offset_factors(statement)])
        response = statement.formula.response
        support = self.family.kind.support
        if not support.has_levels:
            continuous_variable(response, data.summaries, "response")
        if support.has_levels or (support == Support.COUNT and statement.auxiliary):
            data = data.including([replace(response, wrapped=True)])  # so as to list its values
        summary = data.summaries[response.expression.code]
        levels = None if summary.values is None else summary.levels
        data.tables.total(partial(_check_support, self.family, response, levels))
        return Summarised(data)

    def resolve(
        self, statement: Statement, summaries: Summaries, subjects: SubjectSpec | None
    ) -> ModelSpec:
        if self.family == LINEAR and not self.columns:
            return super().resolve(statement, summaries, subjects)
        formula = statement.formula
        if self.family.kind.support.has_levels:
            expression = formula.response.expression
            levels = modelled_levels(expression, summaries)
            variable = Variable(expression, levels, summaries[expression.code].gaps)
        else:
            variable = continuous_variable(formula.response, summaries, "response")
        columns = {"offset": OFFSET} if self.columns else {}
        response = ConditionalSpec(
            [variable], formula.terms, Role.RESPONSE, self.family, columns=columns
        )
        given = [(factor,) for factor in self._offset_factors(statement)]
        return infer_model(statement, summaries, response, given)

    def notes(self, spec: ModelSpec) -> list[str]:
        response, notes = spec.regression.variable, []
        if self.family.kind.support == Support.ORDERED:
            levels = listing(response.levels or (), 12)
            notes.append(f"From lowest to highest, the levels of {response.name} are {levels}.")
        elif response.levels is not None and len(response.levels) == 2:
            other, event = response.levels
            notes.append(
                f"The model is for the chance that {response.name} is {event!r}, not {other!r}."
            )
        named = {role: name for role, name in self.columns.items() if name != f"{role}="}
        return notes + [f"The {role} is {name.rstrip('=')}." for role, name in named.items()]

    def nuisance_saved_by(self, smaller: Recipe) -> int:
        if not isinstance(smaller, FamilyRecipe) or self.family != smaller.family:
            raise MissregError("The fits have different families or links, so neither is nested.")
        return 0

    def _offset_factors(self, statement: Statement) -> list[Factor]:
        """The offset and the log exposure, unless the formula has them as terms too."""
        taken = {factor.name for factor in statement.formula.predictors}
        factors = []
        for role, column in self.columns.items():
            name = column.rstrip("=") if role == "offset" else f"np.log({column.rstrip('=')})"
            if name not in taken:
                factors.append(Factor(name, Expression.of_column(OFFSET_PARTS[role])))
        return factors


def _with_offset(names: Mapping[str, str], table: Table) -> Table:
    for role, name in names.items():
        if table.columns[name].missing.any():
            raise MissregError(
                f"The {role} {name.rstrip('=')!r} has gaps, and has no distribution. Fill them, or "
                "pass missing='drop'."
            )
    parts = {role: (name, table.columns[name]) for role, name in names.items()}
    return table.with_columns(offset_columns(parts))


def _check_support(
    family: Family, response: Factor, levels: Sequence[Any] | None, table: Table
) -> None:
    column, label = response.expression.evaluate(table), response.expression.label
    if column.values.ndim > 1:
        raise MissregError(
            f"The response {label} must be one column. Give each trial a row, or use freq_weights."
        )
    is_numeric = column.labels is None and not response.wrapped
    family.kind.check_support(label, column.values if is_numeric else np.empty(0), levels)
