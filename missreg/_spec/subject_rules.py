"""The chain of a model with subjects: its covariates' conditionals have one row per subject."""

from __future__ import annotations

from dataclasses import replace

from missreg._conditionals.registry import NORMAL
from missreg._errors import MissregError, listing
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor, Term
from missreg._spec.model import ConditionalSpec, ModelSpec, Role
from missreg._spec.rules import covariate_conditionals
from missreg._spec.statement import Statement
from missreg._spec.subjects import SubjectSpec
from missreg._spec.variables import Summaries, check_distinct, column_summary, continuous_variable


def infer_subject_model(
    statement: Statement, summaries: Summaries, subjects: SubjectSpec
) -> ModelSpec:
    """The usual rules, applied to the formula's part in the subjects' own columns and means."""
    formula, constant = statement.formula, subjects.constant
    # The rows without a response are gone by now.
    response = replace(continuous_variable(formula.response, summaries, "response"), gaps=0)
    check_distinct(response, [], statement.covariate_factors)
    for stated in statement.stated:
        if varying := _columns(tuple(stated.factors)).difference(constant):
            raise MissregError(
                f"The model {stated.text!r} has one row per subject, but "
                f"{listing(sorted(varying))} "
                "varies within subjects. Take it out of that model."
            )

    terms = [term for term in formula.terms if _columns(term).issubset(constant)]
    for factor in (f for term in formula.terms if term not in terms for f in term):
        parts = [factor]
        if not _columns((factor,)).issubset(constant):
            own = [
                n for n in factor.expression.columns if n in constant and not _is_id(n, summaries)
            ]
            parts = [Factor(name, Expression.of_column(name)) for name in own]
        terms = terms + [(part,) for part in parts if (part,) not in terms]
    terms += [(factor,) for mean in subjects.means for factor in mean.factors]
    reduced = replace(statement, formula=replace(formula, terms=terms))
    regression = ConditionalSpec([response], formula.terms, Role.RESPONSE, NORMAL)
    return ModelSpec(covariate_conditionals(reduced, summaries), regression, subjects=subjects)


def _is_id(name: str, summaries: Summaries) -> bool:
    """Whether a complete column has about a label for each subject, and so can predict nothing."""
    summary = column_summary(summaries, name)
    if summary.gaps or not summary.labelled:
        return False
    return summary.values is None or len(summary.values) > summary.observed / 2


def _columns(term: Term) -> set[str]:
    return {name for factor in term for name in factor.expression.columns}
