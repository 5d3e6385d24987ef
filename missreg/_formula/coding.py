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
        """The design, with NaN for the gaps. `known` overrides numeric expressions, by code."""
        blocks = []
        for run in self.runs:
            block = np.ones((len(table), 1))
            for factor, contrast in run:
                shape, expression = self.shapes[factor], factor.expression
                if not table.observed(expression.columns).any():
                    width = shape if contrast is None else contrast.shape[1]
                    own = np.full((len(table), np.prod(width)), np.nan)
                elif known and expression.code in known:
                    own = known[expression.code]
                elif isinstance(shape, tuple) and contrast is not None:
                    codes = expression.evaluate(table).codes(shape, expression.label)
                    own = np.where(codes[:, None] < 0, np.nan, contrast[codes])
                else:
                    own = expression.evaluate(table).values
                own = own[:, None] if own.ndim == 1 else own
                block = np.hstack([column[:, None] * block for column in own.T])
            blocks.append(block)
        return np.hstack(blocks)


class _Blank:
    """Shows patsy a factor's shape and no data, through patsy's factor protocol."""

    origin = None

    def __init__(self, factor: Factor, shape: Shape) -> None:
        self.factor, self.shape = factor, shape

    def name(self) -> str:
        return self.factor.name

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if isinstance(self.shape, int):
            return np.zeros((1, self.shape))
        return patsy.builtins.C([], self.factor.contrast, self.shape)


def code_terms(terms: Sequence[Term], shape_of: Callable[[Factor], Shape]) -> Coding:
    """Let patsy choose the contrasts, order and labels."""
    blanks = {f: _Blank(f, shape_of(f)) for f in dict.fromkeys(f for term in terms for f in term)}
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
    return Coding(
        list(info.column_names), spans, runs, effects, {f: b.shape for f, b in blanks.items()}
    )


def parse_hypothesis(hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """The matrix R and vector q of the hypothesis R b = q, from text or from arrays."""
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except Exception as error:
        raise MissregError(
            f"The hypothesis {hypothesis!r} cannot be read: {getattr(error, 'message', error)}. "
            f"The {len(names)} coefficients are {listing(names, 10)}."
        ) from None
    return constraint.coefs, constraint.constants.ravel()
