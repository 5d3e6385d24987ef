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
from missreg._spec.variables import Statement, Surveys, Variable


def conditionals(
    state: Mapping[str, Any], statement: Statement, surveys: Surveys
) -> list[LinkSpec]:
    """The chain of the saved model `state`."""
    kind, options, formula = state["kind"], state["options"], statement.formula
    if kind in ("mixedlm", "mmrm"):
        by_subject = {
            code: replace(surveys[code], observed=observed, gaps=gaps)
            for code, (observed, gaps) in options["subject_counts"].items()
        }
        return rules.subject_chain(statement, {**surveys, **by_subject}, options["constant"])

    survey = surveys[formula.response.expression.code]
    levels = survey.levels if options.get("family") == "Binomial" else None
    variable = Variable(formula.response.expression, levels, survey.gaps)
    response = LinkSpec([variable], formula.terms, "response")
    if kind == "censored":
        response = replace(response, family=Censored.of(options["dist"]))
        flag = Factor("(censored)", Expression.of_column("(censored)"))
        return rules.row_chain(statement, surveys, response, [(flag,)])
    if kind == "glm":
        linear = (options["family"], options["link"]) == ("Gaussian", "identity")
        if options["columns"] or not linear:
            response = replace(response, family=FAMILIES[options["family"]](options["link"]))
    return rules.row_chain(statement, surveys, response)
