"""The model of a format-1 fit, resolved as it was when it was fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from missreg._conditionals.families import FAMILIES, Censored
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor
from missreg._io.format1 import rules
from missreg._spec.rules import LinkSpec
from missreg._spec.variables import Statement, Summaries, Variable


def conditionals(
    state: Mapping[str, Any], statement: Statement, summaries: Summaries
) -> list[LinkSpec]:
    """The chain of the saved model `state`."""
    kind, options, formula = state["kind"], state["options"], statement.formula
    if kind in ("mixedlm", "mmrm"):
        by_subject = {
            code: replace(summaries[code], observed=observed, gaps=gaps)
            for code, (observed, gaps) in options["subject_counts"].items()
        }
        return rules.subject_chain(statement, {**summaries, **by_subject}, options["constant"])

    summary = summaries[formula.response.expression.code]
    levels = summary.levels if options.get("family") == "Binomial" else None
    variable = Variable(formula.response.expression, levels, summary.gaps)
    response = LinkSpec([variable], formula.terms, "response")
    if kind == "censored":
        response = replace(response, family=Censored.of(options["dist"]))
        flag = Factor("(censored)", Expression.of_column("(censored)"))
        return rules.row_chain(statement, summaries, response, [(flag,)])
    if kind == "glm":
        linear = (options["family"], options["link"]) == ("Gaussian", "identity")
        if options["columns"] or not linear:
            response = replace(response, family=FAMILIES[options["family"]](options["link"]))
    return rules.row_chain(statement, summaries, response)
