"""A piece of formula code, evaluated only in the rows where its columns are observed."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import patsy.builtins
import patsy.splines

from missreg._errors import MissregError, listing
from missreg._frame.column import Column, plain, read_column
from missreg._frame.parts import Parts
from missreg._frame.table import Table

_LINEAR = (patsy.builtins.I, patsy.builtins.center, patsy.builtins.standardize)
_POSITIVE = (np.log, np.log2, np.log10, np.log1p, np.sqrt)


@dataclass(unsafe_hash=True)
class Expression:
    """Code in which every column is written Q('name'), so that equal code means equal values."""

    code: str
    label: str = field(compare=False)
    columns: tuple[str, ...] = field(compare=False)
    names: dict[str, Any] = field(default_factory=dict, compare=False)
    # What each stateful transform, such as center or bs, has learnt; innermost first.
    states: list[dict[str, Any]] = field(default_factory=list, compare=False)

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(f"Q({name!r})", name, (name,))

    @classmethod
    def log_of(cls, name: str, origin: float) -> Expression:
        shift = f" + {-origin!r}".replace("+ -", "- ") if origin else ""
        return cls(f"np.log(Q({name!r}){shift})", f"np.log({name}{shift})", (name,), {"np": np})

    @property
    def bare(self) -> bool:
        """Whether this is just a column."""
        return self.code == f"Q({self.columns[0]!r})"

    def learn(self, tables: Parts[Table]) -> None:
        """Teach the stateful transforms, from the observed values of the whole table."""
        self.states = []
        for call in [] if self.bare else _stateful_calls(_parse(self.code), self.names):
            transform = _transform_class(call, self.names)
            state = tables.fold(partial(self._memorize, len(self.states)), vars(transform()))
            learner = _revive(transform, state)
            self._guarded(learner.memorize_finish)
            self.states = [*self.states, vars(learner)]

    def evaluate(self, table: Table) -> Column:
        """The values, with a gap wherever one of the columns has a gap."""
        if self.bare:
            return table.columns[self.columns[0]]
        rows = table.observed(self.columns)
        if not rows.any():
            return Column(np.full(len(rows), np.nan))
        inputs = {name: table.columns[name].take(rows) for name in self.columns}
        values = self.compute(inputs)
        bad = values.missing
        if values.labels is None:
            bad = bad | np.isinf(values.values).reshape(len(bad), -1).any(axis=1)
        if bad.any():
            first = np.flatnonzero(bad)[:1]
            at = [f"{n} = {plain(c.take(first).series()[0])!r}" for n, c in inputs.items()]
            raise MissregError(
                f"{self.label} is NaN or infinite for {bad.sum():,} observed values of "
                f"{listing(self.columns)}, first at {', '.join(at)}. Correct those values, or "
                "use a transform that is defined for them."
            )
        return values if rows.all() else values.scatter(rows)

    def compute(self, inputs: Mapping[str, Column]) -> Column:
        """The values for inputs that have no gaps."""
        result = self._run(_compile(self.code, self._stateful_names()), inputs)
        rows = len(inputs[self.columns[0]].values)
        if np.ndim(result) not in (1, 2) or len(result) != rows:
            raise MissregError(f"{self.label} must give one value for each row of the data.")
        column = read_column(result, self.label)
        labels = None if column.declared else column.labels
        if labels is not None and labels.inferred_type in ("floating", "integer"):
            return Column(np.append(labels.to_numpy(float), np.nan)[column.values])
        return column

    def is_rowwise(self, table: Table) -> bool:
        """Whether a row's value stays the same when other rows go; x - x.mean() does not."""
        rows = np.flatnonzero(table.observed(self.columns))[:200]
        if self.bare or len(rows) < 2:
            return True

        def values(rows: Any) -> Any:
            column = self.compute({n: table.columns[n].take(rows) for n in self.columns})
            return column.values if column.labels is None else column.series().to_numpy(object)

        # Halves of a discrete column share their median and range, so try its two ends alone too.
        first, everything = table.columns[self.columns[0]].values[rows], np.arange(len(rows))
        first = first.reshape(len(rows), -1)[:, 0]
        parts = [
            *np.array_split(everything, 2),
            *np.tile([first.argmin(), first.argmax()], (2, 1)).T,
        ]
        try:
            whole = values(rows)[np.concatenate(parts)]
            joined = np.concatenate([values(rows[part]) for part in parts])
        except ValueError:
            return False
        if whole.dtype == object:
            return bool((whole == joined).all())
        return np.allclose(whole, joined, rtol=1e-9, atol=1e-12 * np.abs(whole).max())

    def degree(self, columns: Collection[str]) -> float:
        """0 if these columns play no part, 1 if the code is linear in them, and more if not."""
        if not any(name in columns for name in self.columns):
            return 0
        return _degree(_parse(self.code), columns, self.names)

    def floor(self, column: str) -> float | None:
        """The value at or below which a log or root of this column is undefined."""
        floors = []
        for node in ast.walk(_parse(self.code)):
            match node:
                case ast.Call(func=func, args=[inner]) if _function(func, self.names) in _POSITIVE:
                    floors.append(
                        self._root(inner, column, _function(func, self.names) is np.log1p)
                    )
                case ast.BinOp(left=inner, op=ast.Pow(), right=power) if self._fractional(power):
                    floors.append(self._root(inner, column, 0))
        return max((floor for floor in floors if floor is not None), default=None)

    def log_origin(self) -> float | None:
        """c if this is exactly log(column - c)."""
        match _parse(self.code):
            case ast.Call(func=func, args=[inner]) if len(self.columns) == 1:
                function = _function(func, self.names)
                line = self._line(inner, self.columns[0])
                if function in (np.log, np.log1p) and line and np.isclose(line[1], 1, 0, 1e-12):
                    return 0.0 - line[0] - (function is np.log1p)
        return None

    def _root(self, node: ast.expr, column: str, shift: float) -> float | None:
        line = self._line(node, column)
        return 0.0 - (line[0] + shift) / line[1] if line and line[1] > 0 else None

    def _line(self, node: ast.expr, column: str) -> tuple[float, float] | None:
        """The intercept and slope of code that is linear in one column and reads no other."""
        read = {column_read(inner) for inner in ast.walk(node)} - {None}
        stateful = any(_stateful_calls(node, self.names))
        if read != {column} or stateful or _degree(node, [column], self.names) != 1:
            return None
        at = eval(ast.unparse(node), self.names | {"Q": lambda _: np.array([0.0, 1.0])})
        return float(at[0]), float(at[1] - at[0])

    def _fractional(self, node: ast.expr) -> bool:
        constant = not any(map(column_read, ast.walk(node)))
        return constant and bool(np.any(eval(ast.unparse(node), dict(self.names)) % 1))

    def _stateful_names(self) -> frozenset[str]:
        calls = _stateful_calls(_parse(self.code), self.names)
        return frozenset(ast.unparse(call.func) for call in calls)

    def _memorize(self, number: int, state: dict[str, Any], table: Table) -> dict[str, Any]:
        call = list(_stateful_calls(_parse(self.code), self.names))[number]
        learner = _revive(_transform_class(call, self.names), state)
        columns = [name for node in ast.walk(call) if (name := column_read(node))]
        rows = table.observed(columns)
        if rows.any():
            inputs = {name: table.columns[name].take(rows) for name in columns}
            self._run(_compile(self.code, self._stateful_names(), number), inputs, learner)
        return vars(learner)

    def _run(self, code: CodeType, inputs: Mapping[str, Column], learner: Any = None) -> Any:
        calls = _stateful_calls(_parse(self.code), self.names)
        learnt = zip(calls, self.states, strict=False)
        steps = [_step(_revive(_transform_class(c, self.names), state)) for c, state in learnt]
        if learner is not None:
            steps.append(learner.memorize_chunk)
        scope = self.names | {"Q": lambda name: inputs[name].series(), "_steps": steps}
        return self._guarded(lambda: eval(code, scope))

    def _guarded(self, action: Callable[[], Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                return action()
        except Exception as error:
            floats = isinstance(error, TypeError) and "float" in str(error)
            hint = ". A formula sees numbers as floats: use .astype(int) if need be." * floats
            raise MissregError(
                f"The term {self.label} cannot be evaluated on {listing(self.columns)}. "
                f"{type(error).__name__}: {error}{hint}"
            ) from error


def column_read(node: ast.AST) -> str | None:
    """The name in a Q('name') node."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


@lru_cache(maxsize=1024)
def _parse(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


@lru_cache(maxsize=1024)
def _compile(code: str, stateful: frozenset[str], only: int | None = None) -> CodeType:
    """Compile the code, or only its numbered stateful call, with such calls sent to `_steps`."""
    tree = ast.parse(code, mode="eval")
    calls = [node for node in _calls(tree) if ast.unparse(node.func) in stateful]
    for number, call in enumerate(calls):
        call.func = ast.parse(f"_steps[{number}]", mode="eval").body
    return compile(ast.unparse(tree if only is None else calls[only]), "<formula>", "eval")


def _calls(node: ast.AST) -> Iterator[ast.Call]:
    for child in ast.iter_child_nodes(node):
        yield from _calls(child)
    if isinstance(node, ast.Call):
        yield node


def _function(node: ast.expr, names: Mapping[str, Any]) -> Any:
    if isinstance(node, ast.Attribute):
        return getattr(_function(node.value, names), node.attr, None)
    return names.get(node.id) if isinstance(node, ast.Name) else None


def _transform_class(call: ast.Call, names: Mapping[str, Any]) -> Any:
    return getattr(_function(call.func, names), "__patsy_stateful_transform__", None)


def _stateful_calls(tree: ast.AST, names: Mapping[str, Any]) -> Iterator[ast.Call]:
    return (call for call in _calls(tree) if _transform_class(call, names))


def _revive(transform: Any, state: dict[str, Any]) -> Any:
    # patsy's transforms refuse to be pickled, so only their attributes are kept.
    instance = transform.__new__(transform)
    vars(instance).update(state)
    return instance


def _step(transform: Any) -> Callable[..., Any]:
    """A learnt transform. patsy's bs refuses values past its outer knots; ours goes on straight."""
    if not isinstance(transform, patsy.splines.BS):
        return transform.transform

    def extended(x: Any, *arguments: Any, **options: Any) -> Any:
        x, (low, high) = np.ravel(x), transform._all_knots[[0, -1]]
        inside = np.clip(x, low, high)
        basis = transform.transform(inside, *arguments, **options)
        for end, step in ((low, 1e-6 * (high - low)), (high, 1e-6 * (low - high))):
            near = transform.transform(np.array([end, end + step]), *arguments, **options)
            basis += np.outer((x - inside) * (inside == end), (near[1] - near[0]) / step)
        return basis

    return extended


def _degree(node: ast.AST, columns: Collection[str], names: Mapping[str, Any]) -> float:
    degree = partial(_degree, columns=columns, names=names)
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
        case ast.Call(func=func, args=[argument]) if _function(func, names) in _LINEAR:
            return degree(argument)
    return math.inf
