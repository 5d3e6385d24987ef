"""The order of the links and the predictors of each. docs/covariates.md states the rules."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, groupby

from missreg._conditionals.families import Family
from missreg._errors import MissregError
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor, Term
from missreg._spec.variables import (
    Statement,
    Summaries,
    Variable,
    auxiliary_variable,
    check_distinct,
    column_summary,
    covariate_variables,
    real_variable,
)


@dataclass(frozen=True)
class LinkSpec:
    """One categorical, or some jointly normal reals, regressed on `terms`."""

    variables: list[Variable]
    terms: list[Term]
    role: str  # "inferred", "stated", "response" or "auxiliary"
    cells: Sequence[Variable] = ()  # the link has parameters of its own in each of their cells
    family: Family | None = None  # of a response that is not normal

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor in term]


def infer_links(
    statement: Statement,
    summaries: Summaries,
    outcome: LinkSpec | None = None,
    extra: Sequence[Term] = (),
    given: Sequence[Term] = (),
) -> list[LinkSpec]:
    """The whole chain: covariates, then the response, then auxiliaries with any `extra` terms.

    `given` are complete quantities in the response's predictor that are not among its terms.
    """
    formula = statement.formula
    if outcome is None:
        outcome = LinkSpec(
            [real_variable(formula.response, summaries, "response")], formula.terms, "response"
        )
    (response,) = outcome.variables
    auxiliary = [auxiliary_variable(factor, summaries) for factor in statement.auxiliary]
    check_distinct(response, auxiliary, statement.covariate_factors)
    if auxiliary and outcome.family is not None and response.gaps and not response.categorical:
        raise MissregError(
            f"Auxiliaries are regressed on the response, and a missing {response.name!r} cannot be "
            f"summed out of that under the {outcome.family.description} model. Leave out the rows "
            "without a response, by subset=, or the auxiliaries."
        )
    links = [
        replace(link, terms=[*link.terms, *given]) if link.role == "inferred" else link
        for link in covariate_links(statement, summaries)
    ]
    links.append(outcome)
    terms = [(), *formula.terms, *given, response.main_effect, *extra]
    for categorical, run in groupby(auxiliary, lambda variable: variable.categorical):
        for group in [[variable] for variable in run] if categorical else [list(run)]:
            links.append(LinkSpec(group, terms, "auxiliary"))
            terms = terms + [variable.main_effect for variable in group]
    return links


def covariate_links(statement: Statement, summaries: Summaries) -> list[LinkSpec]:
    variables = covariate_variables(statement, summaries)
    if statement.mode == "auto":
        return _conditional_links(statement, variables, summaries)
    return _location_links(variables, cellwise=statement.mode == "cellwise")


def parents(factors: Iterable[Factor], variables: Sequence[Variable]) -> list[Variable]:
    """The modelled variables whose values these factors need."""
    modelled = {variable.expression for variable in variables}
    expressions = {factor.expression for factor in factors}
    columns = {name for expression in expressions - modelled for name in expression.columns}
    return [v for v in variables if v.expression in expressions or v.column in columns]


def _location_links(variables: list[Variable], cellwise: bool) -> list[LinkSpec]:
    """The general location model: a saturated multinomial, then normals in each cell."""
    categoricals = [variable for variable in variables if variable.categorical]
    reals = [variable for variable in variables if not variable.categorical]
    links = [
        LinkSpec([variable], _all_interactions(categoricals[:i]), "inferred")
        for i, variable in enumerate(categoricals)
    ]
    if reals and cellwise:
        links.append(LinkSpec(reals, [()], "inferred", cells=categoricals))
    elif reals:
        links.append(LinkSpec(reals, _all_interactions(categoricals), "inferred"))
    return links


def _all_interactions(variables: list[Variable]) -> list[Term]:
    factors = [variable.main_effect[0] for variable in variables]
    return [term for size in range(len(factors) + 1) for term in combinations(factors, size)]


def _conditional_links(
    statement: Statement, variables: list[Variable], summaries: Summaries
) -> list[LinkSpec]:
    given = _complete_terms(statement.formula.terms, summaries)
    listed = {link.response.expression for link in statement.stated}
    waiting = [variable for variable in variables if variable.expression not in listed]
    links: list[LinkSpec] = []
    placed: list[Variable] = []

    def infer(group: list[Variable]) -> None:
        terms = [term for term in given if set(parents(term, variables)) <= set(placed)]
        # A logit on an incomplete real has no closed-form E-step, so none is ever inferred.
        earlier = [v for v in placed if v.gaps and (v.categorical or not group[0].categorical)]
        links.append(LinkSpec(group, [(), *terms, *(v.main_effect for v in earlier)], "inferred"))
        placed.extend(group)
        waiting[:] = [variable for variable in waiting if variable not in group]

    def infer_in_order(wanted: list[Variable]) -> None:
        reals = [variable for variable in wanted if not variable.categorical]
        for variable in list(waiting):
            if variable.categorical and (reals or variable in wanted):
                infer([variable])
        if reals:
            infer(reals)

    for link in statement.stated:
        (variable,) = (v for v in variables if v.expression == link.response.expression)
        needs = parents(link.predictors, variables)
        for other in needs:
            if other not in placed and other not in waiting:
                raise MissregError(
                    f"The link {link.text!r} uses {other.name!r}, whose own link does not come "
                    "before it. Order covariates= so that each variable follows its predictors."
                )
        infer_in_order([other for other in waiting if other in needs])
        links.append(LinkSpec([variable], link.terms, "stated"))
        placed.append(variable)
    infer_in_order(list(waiting))
    return links


def _complete_terms(terms: list[Term], summaries: Summaries) -> list[Term]:
    """Every complete quantity in these terms.

    They are the terms of complete columns; then the complete factors of the other terms; and the
    complete columns inside an incomplete expression.
    """

    def is_complete(factor: Factor) -> bool:
        return not any(column_summary(summaries, name).gaps for name in factor.expression.columns)

    def quantity(factor: Factor) -> tuple[Expression, bool]:
        return factor.expression, factor.wrapped or summaries[factor.expression.code].labelled

    complete = [term for term in terms if term and all(map(is_complete, term))]
    present = {quantity(factor) for term in complete for factor in term}
    for factor in (factor for term in terms for factor in term):
        parts = [factor]
        if not is_complete(factor):
            columns = [Factor(n, Expression.of_column(n)) for n in factor.expression.columns]
            parts = [
                part for part in columns if is_complete(part) and _can_predict(part, summaries)
            ]
        for part in parts:
            if quantity(part) not in present:
                complete.append((part,))
                present.add(quantity(part))
    return complete


def _can_predict(factor: Factor, summaries: Summaries) -> bool:
    """Not so for a date or an ID inside an expression, which has about a level for each row."""
    summary = summaries[factor.expression.code]
    if not summary.labelled:
        return True
    return summary.values is not None and 1 < len(summary.values) <= summary.observed / 2
