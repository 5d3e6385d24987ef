"""Turn table rows into feature rows: one for each combination of the categories they lack."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from missreg._chain.features import Source, Space
from missreg._chain.variables import Variable
from missreg._formula.expression import Expression
from missreg._frame.column import Column
from missreg._frame.table import Table
from missreg._types import Array

Values = dict[str, Array]  # by source key: level codes with -1 for a gap, or numbers with NaN


@dataclass(frozen=True)
class Layout:
    """How the features move with the missing reals."""

    own: Array  # each real's own feature
    edges: Array  # (count, 2): a real, and another feature that is linear in it

    @property
    def movable(self) -> Array:
        return np.union1d(self.own, self.edges[:, 1])


@dataclass(frozen=True)
class Rows:
    """Candidate completions of some table rows, with the missing reals left at zero."""

    features: Array  # (features, candidates)
    missing: Array  # (reals, candidates)
    slopes: Array  # (edges, candidates); zero where the real is observed
    stratum: Array | None
    weight: Array  # of each candidate's table row
    origin: Array  # the table rows
    owner: Array | None  # each candidate's place in `origin`; None when every row has just one


def gaps_in(values: Array) -> Array:
    return values < 0 if values.dtype.kind == "i" else np.isnan(values)


def source_values(source: Source, columns: Sequence[Column]) -> Array:
    if source.levels is not None:
        return columns[0].codes(source.levels, source.expressions[0].label)
    if len(columns) == 1:
        return columns[0].values
    return np.column_stack([column.values for column in columns])


class Expander:
    """Builds `Rows` for a feature space. `gappy` are the variables that may be missing."""

    def __init__(self, space: Space, gappy: Sequence[Variable], cells: Sequence[Variable]) -> None:
        self.space, self.cells = space, cells
        self.categoricals = [variable for variable in gappy if variable.categorical]
        self.reals = [variable for variable in gappy if not variable.categorical]
        self._derived = [source for source in space.sources.all.values() if source.derived]
        own = [space.own_features(variable)[0] for variable in self.reals]
        plain = {key for key, source in space.sources.all.items() if not source.derived}
        edges = [
            (j, f)
            for feature, f in space.features.items()
            if len(feature) > 1 or (feature and feature[0][0] not in plain)
            for j, variable in enumerate(self.reals)
            if space.degree(feature, [variable])
        ]
        self.layout = Layout(np.array(own, int), np.array(edges, int).reshape(-1, 2))

    def values(self, table: Table) -> Values:
        """Every source that is not derived."""
        return {
            key: source_values(source, [e.evaluate(table) for e in source.expressions])
            for key, source in self.space.sources.all.items()
            if not source.derived
        }

    def combinations(self, values: Values, rows: int) -> Array:
        """How many combinations of categories each row lacks."""
        counts = np.ones(rows)
        for variable in self.categoricals:
            counts[values[variable.code] < 0] *= len(variable.levels or ())
        return counts

    def chunks(
        self, table: Table, values: Values, keep: Array, plain_size: int, mixed_size: int
    ) -> Iterator[Rows]:
        """The rows marked in `keep`, in chunks of about the given numbers of candidates."""
        counts = self.combinations(values, len(table))
        for mixed, size in ((False, plain_size), (True, mixed_size)):
            chosen = np.flatnonzero(keep & ((counts > 1) == mixed))
            if not len(chosen):
                continue
            total = np.cumsum(counts[chosen])
            pieces = -(-total[-1] // size)
            cuts = np.searchsorted(total, np.arange(1, pieces) * total[-1] / pieces, "right")
            for origin in np.split(chosen, cuts):
                if len(origin):
                    yield self._rows(table, values, origin, counts[origin] if mixed else None)

    def _rows(self, table: Table, values: Values, origin: Array, counts: Array | None) -> Rows:
        owner = None if counts is None else np.repeat(np.arange(len(origin)), counts.astype(int))
        source = origin if owner is None else origin[owner]
        unbroken = owner is None and origin[-1] - origin[0] + 1 == len(origin)
        at = slice(origin[0], origin[-1] + 1) if unbroken else source
        values = {key: array[at] for key, array in values.items()}
        if owner is not None:
            self._enumerate(values, np.arange(len(owner)) - np.searchsorted(owner, owner))
        needed = {name for each in self._derived for name in each.expressions[0].columns}
        given = {name: table.columns[name].take(at) for name in needed}

        missing = np.empty((len(self.reals), len(source)), dtype=bool)
        for variable, gaps in zip(self.reals, missing, strict=True):
            np.isnan(values[variable.code], out=gaps)
            centre = self.space.centre_and_spread(variable)[0]
            values[variable.code] = np.where(gaps, centre, values[variable.code])
        features = self.features(values, given, len(source))
        slopes = self._slopes(values, given, features, missing)
        stratum = None
        if self.cells:
            sizes = [len(variable.levels or ()) for variable in self.cells]
            stratum = np.ravel_multi_index([values[v.code] for v in self.cells], sizes)
        weight = np.ones(len(source)) if table.weight is None else table.weight[at]
        return Rows(features, missing, slopes, stratum, weight, origin, owner)

    def features(
        self, values: Values, given: dict[str, Column], rows: int, only: Sequence[int] | None = None
    ) -> Array:
        """The features at values that have no gaps."""
        derived = {}
        for source in self._derived:
            (expression,) = source.expressions
            inputs = {name: self._input(name, values, given) for name in expression.columns}
            derived[source.key] = source_values(source, [expression.compute(inputs)])
        return self.space.evaluate(values | derived, rows, only)

    def _input(self, name: str, values: Values, given: dict[str, Column]) -> Column:
        code = Expression.of_column(name).code
        variable = self.space.sources.variables.get(code)
        if variable is None:
            return given[name]
        if variable.levels is None:
            return Column(values[code])
        survey = self.space.sources.surveys[code]
        if survey.labelled:
            return Column(values[code], pd.Index(variable.levels), survey.order is not None)
        return Column(np.array(variable.levels, dtype=float)[values[code]])

    def _enumerate(self, values: Values, number: Array) -> None:
        """Read each candidate's number within its row as digits, one per missing category."""
        for variable in self.categoricals:
            codes = values[variable.code]
            gaps = np.flatnonzero(codes < 0)
            number[gaps], codes[gaps] = np.divmod(number[gaps], len(variable.levels or ()))

    def _slopes(
        self, values: Values, given: dict[str, Column], features: Array, missing: Array
    ) -> Array:
        """Features are linear in the missing reals, so a step of one SD gives exact slopes."""
        edges = self.layout.edges
        slopes = np.zeros((len(edges), features.shape[1]))
        for j in np.unique(edges[:, 0]):
            rows, mine = np.flatnonzero(missing[j]), np.flatnonzero(edges[:, 0] == j)
            if len(rows):
                moved = {key: array[rows] for key, array in values.items()}
                moved[self.reals[j].code] += self.space.centre_and_spread(self.reals[j])[1]
                inputs = {name: column.take(rows) for name, column in given.items()}
                after = self.features(moved, inputs, len(rows), edges[mine, 1].tolist())
                slopes[np.ix_(mine, rows)] = after - features[np.ix_(edges[mine, 1], rows)]
        return slopes
