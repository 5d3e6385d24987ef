"""Formulas as format 1 read them. They were valid when saved, so nothing is checked."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Callable, Collection
from typing import Any

from missreg._data.column import plain
from missreg._formula.coding import Shape
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor, Term
from missreg._formula.resolved import term_codes, with_fixed_coding
from missreg._formula.syntax import column_read
from missreg._spec.variables import Summaries

_LETTER = r"(?:[A-Za-z_]|[^\x00-\x7f\s])"
_TOKEN = re.compile(
    r"""(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`(?P<ticked>[^`]*)`"""
    rf"|(?<![\w.])(?P<word>{_LETTER}(?:{_LETTER}|[\d.])*)"
)
_STAND_IN = re.compile(r"_column(\d+)_")


class Format1Parser:
    """`lookup` gives the object behind a name that is not one of the `columns`."""

    def __init__(
        self, columns: Collection[str], lookup: Callable[[str], Any], summaries: Summaries
    ) -> None:
        self.columns, self.lookup, self.summaries = columns, lookup, summaries
        self.expressions: dict[str, Expression] = {}
        self._hidden: list[tuple[str, str]] = []  # a column, and how the formula wrote it

    def sides(self, text: str) -> tuple[list[Term], list[Term]]:
        """The terms left and right of the tilde."""
        left, right = term_codes(self._hide(text))
        codes = sorted({code for term in left + right for code in term})
        factors = {code: self._factor(code) for code in codes}

        def terms(side: list[list[str]]) -> list[Term]:
            return [tuple(factors[code] for code in term) for term in side]

        return terms(left), terms(right)

    def variable(self, text: str) -> Factor:
        """One column, named plainly, or one expression."""
        if text in self.columns:
            return Factor(text, Expression.of_column(text))
        return self._factor(self._hide(text))

    def column_named(self, identifier: str) -> str | None:
        if hidden := _STAND_IN.fullmatch(identifier):
            return self._hidden[int(hidden[1])][0]
        return identifier if identifier in self.columns else None

    def _hide(self, formula: str) -> str:
        """Replace the column names that Python could not parse by names that it can."""

        def replace(match: re.Match[str]) -> str:
            if match["ticked"] is not None:
                return self._stand_in(match["ticked"], match[0])
            word = name = match["word"]
            if word is None:
                return match[0]
            while name not in self.columns and "." in name:
                name = name.rpartition(".")[0]  # a method call may follow a dotted name
            if keyword.iskeyword(name):
                before = formula[: match.start()].rstrip()[-1:]
                if before and (before.isalnum() or before in "_)]'\"`"):
                    return word  # it follows an operand, so it is the operator
            elif name.isascii() and name.isidentifier():
                return word
            if name not in self.columns:
                return word
            return self._stand_in(name, name) + word[len(name) :]

        return _TOKEN.sub(replace, formula)

    def _stand_in(self, column: str, written: str) -> str:
        if (column, written) not in self._hidden:
            self._hidden.append((column, written))
        return f"_column{self._hidden.index((column, written))}_"

    def _reveal(self, code: str) -> str:
        return _STAND_IN.sub(lambda match: self._hidden[int(match[1])][1], code)

    def _factor(self, code: str) -> Factor:
        name = self._reveal(code)
        if code.isidentifier():
            return Factor(name, Expression.of_column(self.column_named(code) or code))
        tree = ast.parse(code.strip(), mode="eval").body
        match tree:
            case ast.Call(func=ast.Name(id="C"), args=[data, *rest], keywords=keywords):
                options = dict(zip(("contrast", "levels"), rest, strict=False))
                options |= {str(each.arg): each.value for each in keywords}
                values = {option: self._constant(node) for option, node in options.items()}
                expression = self._expression(data, self._reveal(ast.unparse(data)))
                factor = Factor(name, expression, True, **values)
                return with_fixed_coding(factor, self._observed_levels) if values else factor
        return Factor(name, self._expression(tree, name))

    def _observed_levels(self, factor: Factor) -> Shape:
        """The levels among which a contrast counted its positions."""
        observed = self.summaries[factor.expression.code].levels
        if factor.levels is None:
            return observed
        return tuple(level for level in map(plain, factor.levels) if level in observed)

    def _expression(self, tree: ast.expr, label: str) -> Expression:
        resolver = _Resolver(self, tree)
        tree = resolver.visit(tree)
        if name := column_read(tree):
            return Expression.of_column(name)
        expression = Expression(ast.unparse(tree), label, tuple(resolver.columns), resolver.names)
        return self.expressions.setdefault(expression.code, expression)

    def _constant(self, tree: ast.expr) -> Any:
        names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        objects = {name: self.lookup(name) for name in names - _bound_names(tree)}
        return eval(ast.unparse(tree), objects)


def _bound_names(tree: ast.expr) -> set[str]:
    """The arguments of lambdas and the variables of comprehensions."""
    nodes = list(ast.walk(tree))
    arguments = {node.arg for node in nodes if isinstance(node, ast.arg)}
    names = (node for node in nodes if isinstance(node, ast.Name))
    return arguments | {name.id for name in names if isinstance(name.ctx, ast.Store)}


class _Resolver(ast.NodeTransformer):
    """Rewrites each column as Q('name'), and collects what the other names stand for."""

    def __init__(self, parser: Format1Parser, tree: ast.expr) -> None:
        self.parser = parser
        self.columns: dict[str, None] = {}
        self.names: dict[str, Any] = {}
        self._called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        self._bound = _bound_names(tree)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if name := column_read(node):
            return self._read(name)
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._bound:
            return node
        if id(node) not in self._called and (name := self.parser.column_named(node.id)):
            return self._read(name)
        self.names[node.id] = self.parser.lookup(node.id)
        return node

    def _read(self, name: str) -> ast.AST:
        self.columns[name] = None
        return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(name)], [])
