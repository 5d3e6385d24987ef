"""Parse a formula into terms, factors and expressions."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass, field
from typing import Any

import patsy

from missreg._errors import MissregError
from missreg._formula.expression import Expression, column_read
from missreg._formula.scope import Scope


@dataclass(frozen=True)
class Factor:
    """An expression, and how the formula asks for it to be coded."""

    name: str
    expression: Expression
    wrapped: bool = False  # in C()
    contrast: Any = field(default=None, compare=False)
    levels: Any = field(default=None, compare=False)

    @property
    def quotes_a_number(self) -> bool:
        """As in `dose == '2'`, which shows that the column's digits are meant as text."""
        return bool(re.search(r"""(?<!Q\()['"][+-]?\d[\d.]*['"]""", self.name))


Term = tuple[Factor, ...]  # the empty term is the intercept


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term) or "Intercept"


@dataclass(frozen=True)
class Formula:
    text: str
    response: Factor
    terms: list[Term]

    @property
    def predictors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def factors(self) -> list[Factor]:
        return [self.response, *self.predictors]


class Parser:
    """Parses the formulas of one model, so that equal code shares one Expression."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.expressions: dict[str, Expression] = {}

    def formula(self, text: str) -> Formula:
        left, terms = self.sides(text)
        if len(left) != 1 or len(left[0]) != 1:
            raise MissregError(
                f"The formula {text!r} needs exactly one variable left of '~'. Write arithmetic "
                "inside I(), as in 'I(after - before) ~ x'."
            )
        return Formula(text, left[0][0], terms)

    def sides(self, text: str) -> tuple[list[Term], list[Term]]:
        """The terms left and right of the tilde."""
        if not isinstance(text, str):
            raise MissregError(f"A formula is a string such as 'y ~ x', not {type(text).__name__}.")
        try:
            model = patsy.ModelDesc.from_formula(self.scope.hide(text))
        except MissregError:
            raise
        except Exception as error:
            reason = self.scope.reveal(str(getattr(error, "message", error)))
            raise MissregError(
                f"The formula {text!r} cannot be parsed: {reason}. Put backticks around a column "
                "name that holds spaces or symbols."
            ) from None
        codes = {f.code for term in model.lhs_termlist + model.rhs_termlist for f in term.factors}
        factors = {code: self._factor(code) for code in sorted(codes)}
        left, right = (
            [tuple(factors[factor.code] for factor in term.factors) for term in side]
            for side in (model.lhs_termlist, model.rhs_termlist)
        )
        return left, right

    def variable(self, text: str) -> Factor:
        """One column, named plainly, or one expression."""
        if text in self.scope.columns:
            return Factor(text, self.column(text))
        return self._factor(self.scope.hide(text))

    def column(self, name: str) -> Expression:
        expression = Expression.of_column(name)
        return self.expressions.setdefault(expression.code, expression)

    def _factor(self, code: str) -> Factor:
        name = self.scope.reveal(code)
        if code.isidentifier():
            return Factor(name, self.column(self.scope.column(code) or self.scope.require(code)))
        try:
            tree = ast.parse(code.strip(), mode="eval").body
        except SyntaxError:
            raise MissregError(
                f"The term {name!r} is not valid Python. Put backticks around a column name "
                "that holds spaces or symbols."
            ) from None
        match tree:
            case ast.Call(func=ast.Name(id="C"), args=[data, *rest], keywords=keywords):
                options = dict(zip(("contrast", "levels"), rest, strict=False))
                options |= {str(keyword.arg): keyword.value for keyword in keywords}
                if len(rest) > 2 or set(options) - {"contrast", "levels"}:
                    raise MissregError(f"In {name}, C() takes only a contrast and levels.")
                values = {key: self._constant(node, name) for key, node in options.items()}
                label = self.scope.reveal(ast.unparse(data))
                return Factor(name, self._expression(data, label), True, **values)
        return Factor(name, self._expression(tree, name))

    def _expression(self, tree: ast.expr, label: str) -> Expression:
        resolver = _Resolver(self.scope, tree)
        tree = resolver.visit(tree)
        if name := column_read(tree):
            return self.column(name)
        if not resolver.columns:
            raise self.scope.unknown(label)
        expression = Expression(ast.unparse(tree), label, tuple(resolver.columns), resolver.names)
        self.expressions.setdefault(expression.code, expression)
        for name in expression.columns:
            self.column(name)
        return self.expressions[expression.code]

    def _constant(self, tree: ast.expr, term: str) -> Any:
        try:
            names = {n.id for n in ast.walk(tree) if isinstance(n, ast.Name)}
            known = {name: self.scope.lookup(name) for name in names if self.scope.knows(name)}
            return eval(ast.unparse(tree), known)
        except Exception as error:
            raise MissregError(f"The coding in {term} cannot be evaluated: {error}") from error


class _Resolver(ast.NodeTransformer):
    """Rewrites each column as Q('name'), and collects what the other names stand for."""

    def __init__(self, scope: Scope, tree: ast.expr) -> None:
        self.scope = scope
        self.columns: dict[str, None] = {}
        self.names: dict[str, Any] = {}
        nodes = list(ast.walk(tree))
        self._called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        self._bound = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if name := column_read(node):
            return self._read(self.scope.require(name))
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        root: ast.expr = node
        while isinstance(root, ast.Attribute):
            root = root.value
        if isinstance(root, ast.Name) and not self._is_known(root.id):
            raise self.scope.unknown(ast.unparse(node))  # probably a misspelt dotted name
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._bound:
            return node
        called = id(node) in self._called
        if not called and (name := self.scope.column(node.id)):
            return self._read(name)
        if self.scope.knows(node.id):
            self.names[node.id] = self.scope.lookup(node.id)
            return node
        if called:
            raise MissregError(
                f"The formula calls {node.id!r}, which is not defined. Define or import it first."
            )
        raise self.scope.unknown(node.id)

    def _is_known(self, name: str) -> bool:
        return name in self._bound or self.scope.knows(name) or bool(self.scope.column(name))

    def _read(self, name: str) -> ast.AST:
        self.columns[name] = None
        return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(name)], [])
