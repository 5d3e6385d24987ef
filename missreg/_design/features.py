"""One well-conditioned set of columns, the features, in which every link is written.

A feature is a product of atoms. An atom is the indicator of a level other than the first, or a
centred and scaled number. Every design column is an exact linear combination of features, so
contrasts, units and origins never reach the numerical layers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from missreg._data.column import plain
from missreg._errors import MissregError, listing
from missreg._formula.coding import Coding, Shape
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor
from missreg._spec.rules import LinkSpec
from missreg._spec.variables import Summaries, Variable, column_summary, levels_of
from missreg._types import Array

Atom = tuple[str, int]  # a source's key and a column of it
Feature = tuple[Atom, ...]


@dataclass(frozen=True)
class Source:
    """Where atoms come from: one categorical, or numeric expressions standardised together."""

    key: str
    expressions: tuple[Expression, ...]
    levels: tuple[Any, ...] | None
    derived: bool  # a function of modelled variables, so it is recomputed as they are filled in


class Sources:
    """The source of every factor in a chain."""

    def __init__(self, links: Sequence[LinkSpec], summaries: Summaries) -> None:
        self.variables = {v.code: v for link in links for v in link.variables}
        self.drivers = {v.column: v for v in self.variables.values() if v.column is not None}
        # The log of a column has that column's gaps, and need not be a term of any formula.
        logs = {v.code: column_summary(summaries, name) for name, v in self.drivers.items()}
        self.summaries = {**logs, **summaries}
        self.all = {
            code: Source(code, (v.expression,), v.levels, False)
            for code, v in self.variables.items()
        }
        self._numeric: dict[str, str] = {}  # expression code to source key
        related: dict[tuple[str, ...], dict[Expression, None]] = {}
        for factor in (factor for link in links for factor in link.factors):
            expression = factor.expression
            if expression.code in self.variables:
                continue
            derived = any(name in self.drivers for name in expression.columns)
            if self._is_categorical(factor):
                key = f"C({expression.code})"
                self.all[key] = Source(
                    key, (expression,), levels_of(expression, summaries), derived
                )
            elif derived:
                self._add_numeric([expression], derived)
            else:
                related.setdefault(tuple(sorted(expression.columns)), {})[expression] = None
        # Powers of a year are nearly collinear, so functions of one column are whitened together.
        for group in related.values():
            self._add_numeric(sorted(group, key=lambda e: (len(e.code), e.code)), False)

    def of(self, factor: Factor) -> Source:
        code = factor.expression.code
        if code in self.variables:
            return self.all[code]
        return self.all[f"C({code})" if self._is_categorical(factor) else self._numeric[code]]

    def shape(self, factor: Factor) -> Shape:
        """A numeric factor's width, or a categorical one's levels in the order asked for."""
        if not self._is_categorical(factor):
            return self.summaries[factor.expression.code].width
        levels = self.of(factor).levels
        assert levels is not None
        if factor.levels is None:
            return levels
        asked = [plain(level) for level in factor.levels]
        if unlisted := [level for level in levels if level not in asked]:
            raise MissregError(f"The levels in {factor.name} leave out {listing(unlisted)}.")
        return tuple(level for level in asked if level in levels)

    def _is_categorical(self, factor: Factor) -> bool:
        return factor.wrapped or self.summaries[factor.expression.code].labelled

    def _add_numeric(self, expressions: list[Expression], derived: bool) -> None:
        key = "; ".join(expression.code for expression in expressions)
        self.all[key] = Source(key, tuple(expressions), None, derived)
        self._numeric |= {expression.code: key for expression in expressions}


class Space:
    """The features, numbered as links ask for them. Feature 0 is the constant."""

    def __init__(self, sources: Sources, standardisers: Mapping[str, Array]) -> None:
        self.sources = sources
        self.standardisers = standardisers
        self.features: dict[Feature, int] = {(): 0}

    def own_features(self, variable: Variable) -> list[int]:
        """The feature of a real, or the indicators of a categorical."""
        count = 1 if variable.levels is None else len(variable.levels) - 1
        return [self._number(((variable.code, j),)) for j in range(count)]

    def centre_and_spread(self, variable: Variable) -> tuple[float, float]:
        triangle = self.standardisers[variable.code]
        return triangle[0, 1], triangle[1, 1]

    def express(self, coding: Coding, responses: Sequence[Variable] = ()) -> Array:
        """The matrix W, of shape (features so far, columns), with design = features @ W."""
        runs = coding.runs + [[(variable.main_effect[0], None)] for variable in responses]
        entries, column = [], 0
        for run in runs:
            matrix: Array = np.ones((1, 1))
            choices: list[list[Feature]] = []
            for factor, contrast in run:
                key, loading = self._loading(factor, contrast)
                matrix = np.kron(loading, matrix) if choices else loading
                choices.append([(), *(((key, j),) for j in range(len(loading) - 1))])
            for atoms, row in zip(product(*reversed(choices)), matrix, strict=True):
                if row.any():
                    entries.append((self._number(tuple(sorted(sum(atoms, ())))), column, row))
            column += matrix.shape[1]
        design = np.zeros((len(self.features), column))
        for feature, start, row in entries:
            design[feature, start : start + len(row)] += row
        return design

    def degree(self, feature: Feature, variables: Sequence[Variable]) -> float:
        """0 if the feature does not involve these reals, 1 if it is linear in them, else more."""
        codes = {variable.code for variable in variables}
        columns = {v.column for v in variables if v.column is not None}
        logged = {v.column for v in variables if v.origin is not None}
        total = 0.0
        for key, _ in feature:
            source = self.sources.all[key]
            if source.derived:
                degree = source.expressions[0].degree(columns)
                bent = source.levels is not None or logged & set(source.expressions[0].columns)
                total += np.inf if degree and bent else degree
            else:
                total += key in codes
        return total

    def evaluate(self, values: Mapping[str, Array], rows: int, only: Sequence[int] | None) -> Array:
        """Features, of shape (features, rows), from each source's codes or raw numbers."""
        features = list(self.features)
        wanted = features if only is None else [features[i] for i in only]
        numbers: dict[str, Array] = {}

        def atom(key: str, j: int) -> Array:
            if self.sources.all[key].levels is not None:
                return values[key] == j + 1
            triangle = self.standardisers[key]
            if len(triangle) == 2:
                centred = values[key] - triangle[0, 1]
                return np.divide(centred, triangle[1, 1], out=centred)
            if key not in numbers:
                numbers[key] = np.linalg.inv(triangle[1:, 1:]).T @ (values[key] - triangle[0, 1:]).T
            return numbers[key][j]

        out = np.empty((len(wanted), rows))
        for row, feature in zip(out, wanted, strict=True):
            row[:] = atom(*feature[0]) if feature else 1.0
            for other in feature[1:]:
                row *= atom(*other)
        return out

    def _number(self, feature: Feature) -> int:
        return self.features.setdefault(feature, len(self.features))

    def _loading(self, factor: Factor, contrast: Array | None) -> tuple[str, Array]:
        """A factor's columns in terms of the constant and its source's atoms."""
        source = self.sources.of(factor)
        if source.levels is None:
            widths = [self.sources.summaries[e.code].width for e in source.expressions]
            i = source.expressions.index(factor.expression)
            start = 1 + sum(widths[:i])
            return source.key, self.standardisers[source.key][:, start : start + widths[i]]
        if contrast is None:  # a numeric categorical keeps its score
            table = np.array(source.levels, dtype=float)[:, None]
        else:
            shape = self.sources.shape(factor)
            assert isinstance(shape, tuple)
            place = {level: i for i, level in enumerate(shape)}
            table = np.asarray(contrast, dtype=float)[[place[level] for level in source.levels]]
        return source.key, np.vstack([table[:1], table[1:] - table[0]])
