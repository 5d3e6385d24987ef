"""The chain of a model with subjects: its covariate links have one row per subject."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from missreg._chain.rules import LinkSpec, covariate_links
from missreg._chain.variables import (
    Statement,
    Surveys,
    check_distinct,
    column_survey,
    real_variable,
)
from missreg._errors import MissregError, listing
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor, Term


def subject_links(
    statement: Statement, surveys: Surveys, constant: Collection[str]
) -> list[LinkSpec]:
    """The usual rules, applied to the formula's part in the `constant` columns."""
    formula = statement.formula
    # The rows without a response are gone by now.
    response = replace(real_variable(formula.response, surveys, "response"), gaps=0)
    check_distinct(response, [], statement.covariate_factors)
    for link in statement.stated:
        if varying := _columns(tuple(link.factors)).difference(constant):
            raise MissregError(
                f"The link {link.text!r} has one row per subject, but {listing(sorted(varying))} "
                "varies within subjects. Take it out of the link."
            )

    def complete(term: Term) -> bool:
        return not any(column_survey(surveys, name).gaps for name in _columns(term))

    terms = [term for term in formula.terms if _columns(term).issubset(constant)]
    covered = set().union(*(_columns(term) for term in terms if complete(term)))
    for factor in (f for term in formula.terms if term not in terms for f in term):
        own = [name for name in factor.expression.columns if name in constant]
        parts = [Factor(name, Expression.of_column(name)) for name in own]
        for part in [factor] if len(own) == len(factor.expression.columns) else parts:
            if not (complete((part,)) and _columns((part,)) <= covered):
                terms = [*terms, (part,)] if (part,) not in terms else terms
    reduced = replace(statement, formula=replace(formula, terms=terms))
    return [*covariate_links(reduced, surveys), LinkSpec([response], formula.terms, "response")]


def _columns(term: Term) -> set[str]:
    return {name for factor in term for name in factor.expression.columns}
