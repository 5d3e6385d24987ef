"""What an expression's syntax tree shows, and the stateful transforms that it calls."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import patsy.builtins
import patsy.splines

from missreg._formula.namespace import patsy_name

_LINEAR = (patsy.builtins.I, patsy.builtins.center, patsy.builtins.standardize)


def column_read(node: ast.AST) -> str | None:
    """The name in a Q('name') node."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


@lru_cache(maxsize=1024)
def parse(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


@lru_cache(maxsize=1024)
def compiled(code: str, stateful: frozenset[str], only: int | None = None) -> CodeType:
    """Compile the code, or only its numbered stateful call, with such calls sent to `_steps`."""
    tree = ast.parse(code, mode="eval")
    calls = [node for node in _calls(tree) if ast.unparse(node.func) in stateful]
    for number, call in enumerate(calls):
        call.func = ast.parse(f"_steps[{number}]", mode="eval").body
    return compile(ast.unparse(tree if only is None else calls[only]), "<formula>", "eval")


def _calls(node: ast.AST) -> Iterator[ast.Call]:
    """The calls in a tree, inner ones first, which is the order in which they must learn."""
    for child in ast.iter_child_nodes(node):
        yield from _calls(child)
    if isinstance(node, ast.Call):
        yield node


def object_named(node: ast.expr, names: Mapping[str, Any]) -> Any:
    """What a name or dotted name refers to, or None."""
    if isinstance(node, ast.Attribute):
        return getattr(object_named(node.value, names), node.attr, None)
    return names.get(node.id) if isinstance(node, ast.Name) else None


def transform_class(call: ast.Call, names: Mapping[str, Any]) -> Any:
    """The class behind a call of a stateful transform, such as center() or bs(), or None."""
    return getattr(object_named(call.func, names), "__patsy_stateful_transform__", None)


def stateful_calls(tree: ast.AST, names: Mapping[str, Any]) -> Iterator[ast.Call]:
    """The calls of transforms that learn from the data, inner ones first."""
    return (call for call in _calls(tree) if transform_class(call, names))


def revive(transform: Any, state: dict[str, Any]) -> Any:
    """An instance from its class and attributes, since patsy's transforms refuse to be pickled."""
    instance = transform.__new__(transform)
    vars(instance).update(state)
    return instance


def learnt_step(transform: Any) -> Callable[..., Any]:
    """A learnt transform. patsy's bs refuses values past its outer knots; ours goes on straight."""
    if not isinstance(transform, patsy.splines.BS):
        return transform.transform

    def extended(x: Any, *arguments: Any, **options: Any) -> Any:
        x = np.ravel(x)
        low, high = transform._all_knots[[0, -1]]
        inside = np.clip(x, low, high)
        basis = transform.transform(inside, *arguments, **options)
        for end, step in ((low, 1e-6 * (high - low)), (high, 1e-6 * (low - high))):
            near = transform.transform(np.array([end, end + step]), *arguments, **options)
            slope = (near[1] - near[0]) / step
            overshoot = np.where(inside == end, x - inside, 0.0)
            basis += np.outer(overshoot, slope)
        return basis

    return extended


def is_elementwise(node: ast.AST, names: Mapping[str, Any]) -> bool:
    """Whether this is columns and scalars, joined by operators, ufuncs and patsy's transforms."""

    def reads_columns(part: ast.AST) -> bool:
        return any(map(column_read, ast.walk(part)))

    match node:
        case ast.Call() if column_read(node):
            return True
        case ast.Constant():
            return True
        case ast.Name() | ast.Attribute():
            return not reads_columns(node) and np.isscalar(object_named(node, names))
        case ast.BinOp(left=left, op=op, right=right) if not isinstance(op, ast.MatMult):
            parts = [left, right]
        case ast.UnaryOp(operand=operand):
            parts = [operand]
        case ast.Compare(left=left, comparators=comparators):
            parts = [left, *comparators]
        case ast.Call(func=func, args=arguments, keywords=keywords):
            function = object_named(func, names)
            if any(reads_columns(keyword.value) for keyword in keywords):
                return False
            is_where = function is np.where and len(arguments) == 3
            if isinstance(function, np.ufunc) or function is abs or is_where:
                parts = arguments
            elif patsy_name(function) in ("I", "center", "standardize", "scale", "bs", "cr", "cc"):
                parts = arguments[:1]
                if any(map(reads_columns, arguments[1:])):
                    return False
            else:
                return False
        case _:
            return False
    return all(is_elementwise(part, names) for part in parts)


def degree_in(node: ast.AST, columns: Collection[str], names: Mapping[str, Any]) -> float:
    """Its degree as a polynomial in these columns. Infinite if it is not seen to be one."""
    degree = partial(degree_in, columns=columns, names=names)
    if not any(column_read(inner) in columns for inner in ast.walk(node)):
        return 0
    if column_read(node):
        return 1
    match node:
        case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
            return degree(operand)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
            return max(degree(left), degree(right))
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return degree(left) + degree(right)
        case ast.BinOp(left=left, op=ast.Div(), right=right) if not degree(right):
            return degree(left)
        case ast.Call(func=func, args=[argument]) if object_named(func, names) in _LINEAR:
            return degree(argument)
    return math.inf
