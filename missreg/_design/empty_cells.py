"""Coefficients that a design leaves open by construction.

A term's *cells* are the products of one level's indicator from each categorical factor and one
column from each numeric factor. A cell is *empty* if it is zero in every row, whatever the row's
missing values may be and whether or not it has a response. Examples are a combination of levels
that never occurs, and a treatment at a visit where nobody is treated yet.

A design that loses rank only to empty cells is fitted without the redundant columns. Any other
loss of rank is collinearity, or is the work of missing values, and is refused.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from missreg import _limits
from missreg._data.summary import ColumnSummary
from missreg._data.table import Table
from missreg._design.features import Space
from missreg._design.sources import Sources
from missreg._formula.coding import Coding
from missreg._formula.evaluation import ModelData
from missreg._formula.parsing import Factor, Term
from missreg._linalg import independent_columns
from missreg._types import Array


class EmptyCells:
    """The empty cells of a formula's terms. No row is read until something gives cause."""

    def __init__(self, terms: Sequence[Term], space: Space, data: ModelData) -> None:
        self.terms = [term for term in terms if term]
        self.space = space
        self.data = data

    @cached_property
    def by_term(self) -> dict[Term, Array]:
        """For each term, which cells are empty, with an axis for each of its factors."""
        sources = self.space.sources
        counts = self.data.tables.total(partial(_possible_rows, self.terms, sources, True))
        if self.data.missed is not None:
            # A row that was set aside for having no response still shows that its cell exists.
            aside = _possible_rows(self.terms, sources, False, self.data.missed)
            counts = tuple(map(np.add, counts, aside))
        return {term: count == 0 for term, count in zip(self.terms, counts, strict=True)}

    def of_levels(self, term: Term) -> Array:
        """Which combinations of the term's levels are empty, the last factor's changing fastest."""
        shapes = [self.space.sources.shape(factor) for factor in term]
        numeric = tuple(axis for axis, shape in enumerate(shapes) if isinstance(shape, int))
        return self.by_term[term].all(axis=numeric).ravel()

    def open_directions(self, design: Array, kept: Sequence[int]) -> dict[int, Array]:
        """For each column left out that empty cells explain, a direction that changes no predictor.

        `design`, (features, p), writes the formula's columns in the features. Column j is explained
        if it equals the `kept` columns times some c, plus empty cells. Its direction is e_j - c.
        """
        vanishing = self._in_features
        design = np.pad(design, ((0, max(len(vanishing) - len(design), 0)), (0, 0)))
        vanishing = np.pad(vanishing, ((0, len(design) - len(vanishing)), (0, 0)))
        both = np.hstack([design[:, kept], vanishing])
        lengths = np.linalg.norm(both, axis=0)
        # A column that repeats others whatever the data, as k does C(k), is never explained.
        distinct = independent_columns(design, np.eye(len(design)))
        dropped = [j for j in distinct if j not in kept]
        if not (dropped and vanishing.size):
            return {}
        weights = np.linalg.lstsq(both / lengths, design[:, dropped], rcond=None)[0]
        errors = np.linalg.norm((both / lengths) @ weights - design[:, dropped], axis=0)
        directions = {}
        for j, combination, error in zip(dropped, weights.T, errors, strict=True):
            if error < 1e-10 * np.linalg.norm(design[:, j]):
                directions[j] = np.zeros(design.shape[1])
                directions[j][kept] = -(combination / lengths)[: len(kept)]
                directions[j][j] = 1.0
        return directions

    @cached_property
    def _in_features(self) -> Array:
        """The empty cells as combinations of the features, (features, cells)."""
        sources = self.space.sources
        space = Space(sources, self.space.standardisers)  # a copy, since cells may add features
        space.features = dict(self.space.features)
        runs, empty = [], []
        for term, cells in self.by_term.items():
            if cells.any():
                runs.append([(factor, _indicators(factor, sources)) for factor in term])
                empty.append(cells.ravel(order="F"))
        if not runs:
            return np.empty((0, 0))
        return space.express(Coding([], {}, runs, {}, {}))[:, np.concatenate(empty)]


def _indicators(factor: Factor, sources: Sources) -> Array | None:
    """The contrast matrix that gives each level a column, in the order of the source's levels."""
    shape = sources.shape(factor)
    if isinstance(shape, int):
        return None
    levels = sources.of(factor).levels or ()
    return np.eye(len(shape))[:, [shape.index(level) for level in levels]]


def _possible_rows(
    terms: Sequence[Term], sources: Sources, missing_counts: bool, table: Table
) -> tuple[Array, ...]:
    """For each term, how many rows may be non-zero in each of its cells."""
    counts = []
    for term in terms:
        *others, last = (_may_be_nonzero(f, sources, missing_counts, table) for f in term)
        product = np.ones((len(table), 1), dtype=np.float32)
        for nonzero in others:
            width = product.shape[1] * nonzero.shape[1]
            product = (product[:, :, None] * nonzero[:, None]).reshape(len(table), width)
        counts.append((product.T @ last).reshape([nonzero.shape[1] for nonzero in (*others, last)]))
    return tuple(counts)


def _may_be_nonzero(factor: Factor, sources: Sources, missing_counts: bool, table: Table) -> Array:
    """(rows, columns or levels). With `missing_counts`, a missing value may be anything."""
    shape, expression = sources.shape(factor), factor.expression
    width = shape if isinstance(shape, int) else len(shape)
    if not table.observed(expression.columns).any():
        return np.full((len(table), width), missing_counts)
    column = expression.evaluate(table)
    if isinstance(shape, int):
        nonzero = column.values.reshape(len(table), width) != 0
    else:
        levels = sources.of(factor).levels or ()
        present = ColumnSummary.of(column, _limits.LEVELS).values or ()
        unfitted = [level for level in present if level not in levels]
        codes = column.codes([*levels, *unfitted], expression.label)
        nonzero = codes[:, None] == np.arange(width)
    return np.where(column.missing[:, None], missing_counts, nonzero)
