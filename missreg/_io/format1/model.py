"""The model of a format-1 fit, resolved as it was when it was fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from missreg._conditionals.registry import Family
from missreg._design.model_frame import ModelFrame
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor, Parser, Term
from missreg._formula.scope import Scope
from missreg._io import saved_data
from missreg._io.format1 import rules
from missreg._io.format1.parsing import Format1Parser
from missreg._model.censored_recipe import CensoredRecipe
from missreg._model.family_recipe import FamilyRecipe
from missreg._model.reading import parse_statement
from missreg._model.recipe import Recipe
from missreg._model.resolved import ResolvedModel
from missreg._model.subject_recipe import RandomEffectsRecipe, RepeatedMeasuresRecipe
from missreg._spec.model import ModelSpec, Role
from missreg._spec.statement import Statement
from missreg._spec.subjects import SubjectSpec
from missreg._spec.variables import Summaries, Variable


class _Parser(Parser):
    """Reads each formula as format 1 did."""

    def __init__(self, scope: Scope, summaries: Summaries) -> None:
        super().__init__(scope)
        self._frozen = Format1Parser(scope.columns, scope.lookup, summaries)

    def sides(self, text: str) -> tuple[list[Term], list[Term]]:
        return self._frozen.sides(text)

    def variable(self, text: str) -> Factor:
        return self._frozen.variable(text)


def restore_model(state: Mapping[str, Any], names: Mapping[str, Any]) -> ResolvedModel:
    """`names` are the loader's variables, which supply what could not be saved."""
    options, structure = state["options"], state["structure"]
    data = saved_data.restore_data(state["data"])
    scope = Scope(state["columns"], saved_data.SavedNames(state["names"], names))
    recipe = replace(_recipe(state["kind"], options), columns=options["columns"])
    statement = parse_statement(
        _Parser(scope, data.summaries),
        options["formula"],
        recipe,
        options["covariates"],
        options["auxiliary"],
    )
    for factor in statement.term_factors + statement.written_factors:
        factor.expression.states = data.states.get(factor.expression.code, [])
    spec = _spec(state["kind"], options, statement, data.summaries)
    frame = ModelFrame(spec, data, structure["standardisers"])
    return ResolvedModel(
        recipe, statement, frame, options["weighting"], scope.used, None, structure["predictors"]
    )


def _recipe(kind: str, options: Mapping[str, Any]) -> Recipe:
    match kind:
        case "glm":
            return FamilyRecipe(Family(options["family"], {"link": options["link"]}))
        case "censored":
            return CensoredRecipe(options["dist"], *options["limits"])
        case "mixedlm":
            return RandomEffectsRecipe(options["re_formula"])
        case "mmrm":
            return RepeatedMeasuresRecipe(options["cov_struct"])
    return Recipe()


def _spec(
    kind: str, options: Mapping[str, Any], statement: Statement, summaries: Summaries
) -> ModelSpec:
    formula = statement.formula
    if kind in ("mixedlm", "mmrm"):
        constant = options["constant"]
        subjects = SubjectSpec(options["subject"], constant, [], options["subject_counts"])
        chain = rules.subject_chain(statement, subjects.summaries(summaries), constant)
        return replace(ModelSpec.of(chain), subjects=subjects)

    summary = summaries[formula.response.expression.code]
    levels = summary.levels if options.get("family") == "Binomial" else None
    variable = Variable(formula.response.expression, levels, summary.gaps)
    response = rules.conditional([variable], formula.terms, Role.RESPONSE)
    if kind == "censored":
        response = replace(
            response,
            family=Family("censored", {"dist": options["dist"]}),
            columns={"lower": "(lower)", "upper": "(upper)"},
        )
        flag = Factor("(censored)", Expression.of_column("(censored)"))
        return ModelSpec.of(rules.row_chain(statement, summaries, response, [(flag,)]))
    if kind == "glm":
        linear = (options["family"], options["link"]) == ("Gaussian", "identity")
        if options["columns"] or not linear:
            response = replace(
                response,
                family=Family(options["family"], {"link": options["link"]}),
                columns={"offset": "(offset)"} if options["columns"] else {},
            )
    return ModelSpec.of(rules.row_chain(statement, summaries, response))
