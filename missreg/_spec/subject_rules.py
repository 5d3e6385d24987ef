"""The chain of a model with subjects: its covariate links have one row per subject."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from missreg._errors import MissregError, listing
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor, Term
from missreg._spec.rules import LinkSpec, covariate_links
from missreg._spec.variables import (
    Statement,
    Summaries,
    check_distinct,
    column_summary,
    real_variable,
)


def subject_links(
    statement: Statement, summaries: Summaries, constant: Collection[str], means: Sequence[Factor]
) -> list[LinkSpec]:
    """The usual rules, applied to the formula's part in the `constant` columns and the `means`."""
    formula = statement.formula
    # The rows without a response are gone by now.
    response = replace(real_variable(formula.response, summaries, "response"), gaps=0)
    check_distinct(response, [], statement.covariate_factors)
    for link in statement.stated:
        if varying := _columns(tuple(link.factors)).difference(constant):
            raise MissregError(
                f"The link {link.text!r} has one row per subject, but {listing(sorted(varying))} "
                "varies within subjects. Take it out of the link."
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
    terms += [(mean,) for mean in means]
    reduced = replace(statement, formula=replace(formula, terms=terms))
    return [*covariate_links(reduced, summaries), LinkSpec([response], formula.terms, "response")]


def _is_id(name: str, summaries: Summaries) -> bool:
    """Whether a complete column has about a label for each subject, and so can predict nothing."""
    summary = column_summary(summaries, name)
    if summary.gaps or not summary.labelled:
        return False
    return summary.values is None or len(summary.values) > summary.observed / 2


def _columns(term: Term) -> set[str]:
    return {name for factor in term for name in factor.expression.columns}
