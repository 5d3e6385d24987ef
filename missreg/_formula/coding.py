"""Which design columns a list of terms has, in patsy's order and with patsy's labels."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from missreg._data.table import Table
from missreg._errors import MissregError, listing
from missreg._formula.parsing import Factor, Term, term_name
from missreg._types import Array

Shape = int | tuple[Any, ...]  # a numeric factor's width, or a categorical factor's levels


@dataclass(frozen=True)
class Coding:
    """A design without its rows."""

    names: list[str]
    terms: dict[str, tuple[int, int]]  # each term's first column and the one past its last
    # Each run of columns is the product of its factors' columns, the first changing fastest.
    # A categorical factor comes with its contrast matrix, of shape (levels, columns).
    runs: list[list[tuple[Factor, Array | None]]]
    # For each categorical main effect, its levels and their rows of the contrast matrix.
    effects: dict[str, tuple[tuple[Any, ...], Array]]
    shapes: dict[Factor, Shape]

    def matrix(self, table: Table, known: Mapping[str, Array] | None = None) -> Array:
        """The design, of shape (rows, names), with NaN where a value is missing.

        `known` overrides the values of numeric expressions, by their code.
        """
        blocks = []
        for run in self.runs:
            block = np.ones((len(table), 1))
            for factor, contrast in run:
                columns = self._factor_columns(factor, contrast, table, known or {})
                block = np.hstack([column[:, None] * block for column in columns.T])
            blocks.append(block)
        return np.hstack(blocks)

    def _factor_columns(
        self, factor: Factor, contrast: Array | None, table: Table, known: Mapping[str, Array]
    ) -> Array:
        """One factor's values, or its levels' rows of the contrast. Of shape (rows, width)."""
        shape = self.shapes[factor]
        expression = factor.expression
        if not table.observed(expression.columns).any():
            width = shape if contrast is None else contrast.shape[1]
            return np.full((len(table), np.prod(width)), np.nan)
        if expression.code in known:
            values = known[expression.code]
        elif isinstance(shape, tuple) and contrast is not None:
            codes = expression.evaluate(table).codes(shape, expression.label)
            values = np.where(codes[:, None] < 0, np.nan, contrast[codes])
        else:
            values = expression.evaluate(table).values
        return values[:, None] if values.ndim == 1 else values


class _Blank:
    """Shows patsy a factor's shape and no data, through patsy's factor protocol."""

    origin = None

    def __init__(self, factor: Factor, shape: Shape) -> None:
        self.factor, self.shape = factor, shape

    def name(self) -> str:
        return self.factor.name

    def memorize_passes_needed(self, state: object, environment: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> object:
        if isinstance(self.shape, int):
            return np.zeros((1, self.shape))
        return patsy.builtins.C([], self.factor.contrast, self.shape)


def code_terms(terms: Sequence[Term], shape_of: Callable[[Factor], Shape]) -> Coding:
    """Let patsy choose the contrasts, order and labels."""
    factors = dict.fromkeys(factor for term in terms for factor in term)
    blanks = {factor: _Blank(factor, shape_of(factor)) for factor in factors}
    termlist = list(dict.fromkeys(patsy.Term([blanks[f] for f in term]) for term in terms))
    try:
        (info,) = patsy.design_matrix_builders(
            [termlist], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except Exception as error:
        named = [f.name for f in blanks if f.contrast is not None] or map(term_name, terms)
        raise MissregError(
            f"The coding of {listing(named)} does not fit the observed levels: "
            f"{getattr(error, 'message', error)}"
        ) from None
    runs, effects = [], {}
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            contrasts = {blank: c.matrix for blank, c in subterm.contrast_matrices.items()}
            runs.append([(blank.factor, contrasts.get(blank)) for blank in subterm.factors])
            if len(term.factors) == 1 and contrasts:
                effects[term.name()] = (term.factors[0].shape, contrasts[term.factors[0]])
    spans = {name: (s.start, s.stop) for name, s in info.term_name_slices.items()}
    shapes = {factor: blank.shape for factor, blank in blanks.items()}
    return Coding(list(info.column_names), spans, runs, effects, shapes)
