"""The model of a format-1 fit, resolved as it was when it was fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from missreg._conditionals.registry import Family
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor
from missreg._io.format1 import rules
from missreg._spec.model import ModelSpec, Role
from missreg._spec.variables import Statement, Summaries, Variable


def resolve(state: Mapping[str, Any], statement: Statement, summaries: Summaries) -> ModelSpec:
    """The chain of the saved model `state`."""
    kind, options, formula = state["kind"], state["options"], statement.formula
    if kind in ("mixedlm", "mmrm"):
        by_subject = {
            code: replace(summaries[code], observed=observed, gaps=gaps)
            for code, (observed, gaps) in options["subject_counts"].items()
        }
        return ModelSpec.of(
            rules.subject_chain(statement, {**summaries, **by_subject}, options["constant"])
        )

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
