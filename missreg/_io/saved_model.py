"""A model's parsed formulas and its conditionals, as plain data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from missreg._conditionals.registry import Family
from missreg._design.sources import Sources
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor, Parser, Term
from missreg._formula.resolved import FixedContrast, with_fixed_coding
from missreg._formula.scope import Scope
from missreg._io.format1.parsing import Format1Parser
from missreg._spec.model import ConditionalSpec, ModelSpec, Role
from missreg._spec.variables import Summaries, Variable


class RememberingParser(Parser):
    """Parses each text once, and can be given the results of an earlier parser."""

    def __init__(self, scope: Scope, frozen: Format1Parser | None = None) -> None:
        super().__init__(scope)
        self._frozen = frozen
        self.parsed_sides: dict[str, tuple[list[Term], list[Term]]] = {}
        self.parsed_variables: dict[str, Factor] = {}

    def sides(self, text: str) -> tuple[list[Term], list[Term]]:
        if not isinstance(text, str):
            return super().sides(text)
        if text not in self.parsed_sides:
            parse = super().sides if self._frozen is None else self._frozen.sides
            self.parsed_sides[text] = parse(text)
        return self.parsed_sides[text]

    def variable(self, text: str) -> Factor:
        if text not in self.parsed_variables:
            parse = super().variable if self._frozen is None else self._frozen.variable
            self.parsed_variables[text] = parse(text)
        return self.parsed_variables[text]


def describe_model(
    parser: RememberingParser, spec: ModelSpec, summaries: Summaries
) -> dict[str, Any]:
    def expression(own: Expression) -> list[Any]:
        return [own.code, own.label, own.columns, list(own.names)]

    def factor(own: Factor) -> list[Any]:
        if own.contrast is not None or own.levels is not None:
            sources = Sources([], [(own,)], summaries)
            own = with_fixed_coding(own, sources.shape)
        contrast = None if own.contrast is None else [own.contrast.full, own.contrast.reduced]
        return [own.name, expression(own.expression), own.wrapped, contrast, own.levels]

    def terms(own: Sequence[Term]) -> list[Any]:
        return [[factor(each) for each in term] for term in own]

    def variables(own: Sequence[Variable]) -> list[Any]:
        return [[expression(v.expression), v.levels, v.gaps, v.origin] for v in own]

    return {
        "sides": [[text, *map(terms, sides)] for text, sides in parser.parsed_sides.items()],
        "variables": [[text, factor(own)] for text, own in parser.parsed_variables.items()],
        "links": [
            [
                variables(s.variables),
                terms(s.terms),
                s.role,
                variables(s.strata),
                s.family.name,
                dict(s.family.options),
                dict(s.columns),
            ]
            for s in spec.conditionals
        ],
    }


def restore_model(state: dict[str, Any], parser: RememberingParser) -> ModelSpec:
    """Give the parser its earlier results, and return the conditionals."""
    restored: dict[tuple[str, str], Expression] = {}

    def expression(code: str, label: str, columns: tuple[str, ...], names: list[str]) -> Expression:
        objects = {name: parser.scope.lookup(name) for name in names}
        return restored.setdefault((code, label), Expression(code, label, columns, objects))

    def factor(name: str, own: list[Any], wrapped: bool, contrast: Any, levels: Any) -> Factor:
        fixed = None if contrast is None else FixedContrast(*contrast)
        return Factor(name, expression(*own), wrapped, fixed, levels)

    def terms(own: list[Any]) -> list[Term]:
        return [tuple(factor(*each) for each in term) for term in own]

    def variables(own: list[Any]) -> list[Variable]:
        return [Variable(expression(*first), *rest) for first, *rest in own]

    for text, left, right in state["sides"]:
        parser.parsed_sides[text] = (terms(left), terms(right))
    for text, own in state["variables"]:
        parser.parsed_variables[text] = factor(*own)
    return ModelSpec.of(
        [
            ConditionalSpec(
                variables(own),
                terms(used),
                Role(role),
                Family(name, options),
                variables(strata),
                columns,
            )
            for own, used, role, strata, name, options, columns in state["links"]
        ]
    )
