"""Turn table rows into feature rows: one for each way of completing what must be enumerated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from missreg._conditionals.outcome import LOWER, OFFSET, UPPER
from missreg._data.column import Column
from missreg._data.table import Table
from missreg._design.feature_design import Design
from missreg._design.features import Source
from missreg._errors import MissregError, listing
from missreg._spec.variables import Variable
from missreg._types import Array

Values = dict[str, Array]  # by source key: level codes with -1 for a gap, or numbers with NaN


@dataclass(frozen=True)
class Layout:
    """How the features move with the missing reals."""

    own: Array  # each real's own feature
    edges: Array  # (count, 2): a real, and another feature that depends on it

    @property
    def movable(self) -> Array:
        return np.union1d(self.own, self.edges[:, 1])


@dataclass(frozen=True)
class Cells:
    """Candidates: table rows, with some of their gaps filled in."""

    values: Values
    given: dict[str, Column]  # the other columns that derived sources and the outcome read
    weight: Array
    row: Array  # in the table; candidates of one row are adjacent
    log_weight: Array | None = None  # of a quadrature node or a draw

    def __len__(self) -> int:
        return len(self.row)

    def take(self, at: Array | slice) -> Cells:
        return Cells(
            {key: array[at] for key, array in self.values.items()},
            {name: column.take(at) for name, column in self.given.items()},
            self.weight[at],
            self.row[at],
            None if self.log_weight is None else self.log_weight[at],
        )


@dataclass(frozen=True)
class Rows:
    """The features of some candidates, with the reals that are still missing left at zero."""

    features: Array  # (features, candidates)
    missing: Array  # (reals, candidates)
    slopes: Array  # (edges, candidates); zero where the real is not missing
    stratum: Array | None
    weight: Array  # of each candidate's table row
    origin: Array  # the table rows
    owner: Array | None  # each candidate's place in `origin`; None when every row has just one
    log_weight: Array | None
    outcome: Array | None  # (3, candidates): the response's bounds, and the offset


def is_missing(values: Array) -> Array:
    return values < 0 if values.dtype.kind == "i" else np.isnan(values)


def source_values(source: Source, columns: Sequence[Column]) -> Array:
    if source.levels is not None:
        return columns[0].codes(source.levels, source.expressions[0].label)
    if len(columns) == 1:
        return columns[0].values
    return np.column_stack([column.values for column in columns])


class Expander:
    """Builds `Rows` for a design's first `links` links. `gappy` may be missing."""

    def __init__(self, design: Design, gappy: Sequence[Variable], links: int | None = None) -> None:
        self.design, self.space = design, design.space
        self.categoricals = [variable for variable in gappy if variable.categorical]
        self.reals = [variable for variable in gappy if not variable.categorical]
        self.derived = [source for source in design.sources.all.values() if source.derived]
        own = [self.space.own_features(variable)[0] for variable in self.reals]
        plain = {key for key, source in design.sources.all.items() if not source.derived}
        edges = [
            (j, f)
            for feature, f in self.space.features.items()
            if len(feature) > 1 or (feature and feature[0][0] not in plain)
            for j, variable in enumerate(self.reals)
            if self.space.degree(feature, [variable])
        ]
        self.layout = Layout(np.array(own, int), np.array(edges, int).reshape(-1, 2))
        self.conflicts = design.conflicts(self.reals, self.layout.edges, links)

    def values(self, table: Table) -> Values:
        """Every source that is not derived."""
        return {
            key: source_values(source, [e.evaluate(table) for e in source.expressions])
            for key, source in self.design.sources.all.items()
            if not source.derived
        }

    def cells(self, table: Table, values: Values | None = None) -> Cells:
        """One candidate for each row, with all its gaps still open."""
        needed = {name for each in self.derived for name in each.expressions[0].columns}
        needed |= {LOWER, UPPER, OFFSET} & table.columns.keys()
        given = {name: table.columns[name] for name in needed - self.design.sources.drivers.keys()}
        values = self.values(table) if values is None else values
        return Cells(values, given, table.weights(), np.arange(len(table)))

    def combinations(self, cells: Cells) -> Array:
        """How many combinations of categories each candidate lacks."""
        counts = np.ones(len(cells))
        for variable in self.categoricals:
            counts[cells.values[variable.code] < 0] *= len(variable.levels or ())
        return counts

    def nonlinear(self, cells: Cells) -> Array:
        """(reals, candidates): the missing reals that must be fixed to leave the others normal."""
        fixed, free = np.zeros((2, len(self.reals), len(cells)), dtype=bool)
        for j in np.argsort(self.conflicts.sum(axis=1), kind="stable"):
            if self.conflicts[j].any():
                gaps = np.isnan(cells.values[self.reals[j].code])
                fixed[j] = gaps & (self.conflicts[j, j] | free[self.conflicts[j]].any(axis=0))
                free[j] = gaps & ~fixed[j]
        return fixed

    def enumerate(self, cells: Cells) -> Cells:
        """A candidate for each combination of the missing categories."""
        counts = self.combinations(cells).astype(int)
        if counts.max() == 1:
            return cells
        source = np.repeat(np.arange(len(cells)), counts)
        cells, number = cells.take(source), np.arange(len(source)) - np.searchsorted(source, source)
        for variable in self.categoricals:  # read the number as digits, one per missing category
            codes = cells.values[variable.code]
            gaps = np.flatnonzero(codes < 0)
            number[gaps], codes[gaps] = np.divmod(number[gaps], len(variable.levels or ()))
        return cells

    def rows(self, cells: Cells, apart: bool = False) -> Rows:
        """The categories must be filled in. With `apart`, each candidate is a row of its own."""
        missing = np.empty((len(self.reals), len(cells)), dtype=bool)
        for variable, gaps in zip(self.reals, missing, strict=True):
            np.isnan(cells.values[variable.code], out=gaps)
        cells = self.centred(cells)
        features = self.features(cells)
        stratum = None
        if self.design.cells:
            sizes = [len(variable.levels or ()) for variable in self.design.cells]
            stratum = np.ravel_multi_index([cells.values[v.code] for v in self.design.cells], sizes)
        origin, owner = np.arange(len(cells)) if apart else cells.row, None
        first = np.append(True, origin[1:] != origin[:-1])
        if not first.all():
            origin, owner = origin[first], np.cumsum(first) - 1
        slopes = self._slopes(cells, features, missing)
        rest = (cells.weight, origin, owner, cells.log_weight, self.outcome(cells))
        return Rows(features, missing, slopes, stratum, *rest)

    def centred(self, cells: Cells) -> Cells:
        """The same candidates with each missing real at its centre."""
        filled = {}
        for variable in self.reals:
            own = cells.values[variable.code]
            filled[variable.code] = np.where(
                np.isnan(own), self.space.centre_and_spread(variable)[0], own
            )
        return replace(cells, values=cells.values | filled)

    def features(self, cells: Cells, only: Sequence[int] | None = None) -> Array:
        """The features of candidates that have no gaps."""
        derived = {
            source.key: self.derive(source, cells.values, cells.given) for source in self.derived
        }
        return self.space.evaluate(cells.values | derived, len(cells), only)

    def derive(self, source: Source, values: Values, given: dict[str, Column]) -> Array:
        (expression,) = source.expressions
        column = expression.compute(
            {name: self.column(name, values, given) for name in expression.columns}
        )
        if column.missing.any():
            name = next(n for n in expression.columns if n in self.design.sources.drivers)
            raise MissregError(
                f"{expression.label} is not defined at all the values that the model gives to a "
                f"missing {listing([name])}. Define it everywhere. Or make the quantity that must "
                "be positive a column, write the terms in it, and state a link for its np.log in "
                "covariates=."
            )
        found = source_values(source, [column])
        return found if source.levels is not None else np.clip(found, -1e100, 1e100)

    def column(self, name: str, values: Values, given: dict[str, Column]) -> Column:
        """A column on its own scale, from the variable that models it if there is one."""
        variable = self.design.sources.drivers.get(name)
        if variable is None:
            return given[name]
        own = values[variable.code]
        if variable.levels is None:
            return Column(own if variable.origin is None else variable.origin + np.exp(own))
        summary = self.design.sources.summaries[variable.code]
        if summary.labelled:
            return Column(own, pd.Index(variable.levels), summary.order is not None)
        return Column(np.array(variable.levels, dtype=float)[own])

    def outcome(self, cells: Cells) -> Array | None:
        """(3, candidates): a non-normal response's bounds, and the offset."""
        if self.design.outcome.family is None:
            return None
        response = cells.values[self.design.outcome.variables[0].code]
        response = np.where(is_missing(response), np.nan, response)
        defaults = {LOWER: response, UPPER: response, OFFSET: np.zeros(len(cells))}
        return np.array(
            [cells.given[n].values if n in cells.given else v for n, v in defaults.items()]
        )

    def _slopes(self, cells: Cells, features: Array, missing: Array) -> Array:
        """Features are linear in the reals left missing, so a step of one SD gives exact slopes."""
        edges = self.layout.edges
        slopes = np.zeros((len(edges), features.shape[1]))
        for j in np.unique(edges[:, 0]):
            rows, mine = np.flatnonzero(missing[j]), np.flatnonzero(edges[:, 0] == j)
            if len(rows):
                moved = cells.take(rows)
                moved.values[self.reals[j].code] += self.space.centre_and_spread(self.reals[j])[1]
                after = self.features(moved, edges[mine, 1].tolist())
                slopes[np.ix_(mine, rows)] = after - features[np.ix_(edges[mine, 1], rows)]
        return slopes
