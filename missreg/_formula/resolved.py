"""Terms whose meaning is settled, so that no later reading of their formula can change it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import patsy

from missreg._errors import MissregError
from missreg._formula.coding import Shape, code_terms
from missreg._formula.parsing import Factor, Term
from missreg._types import Array

# A contrast matrix of shape (levels, columns), and what each column adds to the factor's name.
ContrastColumns = tuple[Array, list[str]]


@dataclass(frozen=True, eq=False)
class FixedContrast:
    """A factor's two codings as plain matrices. It follows patsy's protocol for a contrast."""

    full: ContrastColumns | None  # spans the intercept too
    reduced: ContrastColumns | None

    def code_with_intercept(self, levels: Sequence[Hashable]) -> patsy.ContrastMatrix:
        return patsy.ContrastMatrix(*self.full or ())

    def code_without_intercept(self, levels: Sequence[Hashable]) -> patsy.ContrastMatrix:
        return patsy.ContrastMatrix(*self.reduced or ())


def with_fixed_coding(factor: Factor, shape_of: Callable[[Factor], Shape]) -> Factor:
    """The factor with its order of levels written out, and its contrast reduced to numbers."""
    levels = shape_of(factor)
    if isinstance(levels, int):
        return factor
    if factor.contrast is None:
        return replace(factor, levels=levels)

    def columns(beside: list[Term]) -> ContrastColumns | None:
        try:
            coding = code_terms([*beside, (factor,)], shape_of)
        except MissregError:  # a user's own contrast may define only the coding that is used
            return None
        suffixes = [name.removeprefix(factor.name) for name in coding.names[len(beside) :]]
        return coding.effects[factor.name][1], suffixes

    intercept: Term = ()
    contrast = FixedContrast(full=columns([]), reduced=columns([intercept]))
    return replace(factor, levels=levels, contrast=contrast)


def term_codes(text: str) -> tuple[list[list[str]], list[list[str]]]:
    """The code of each factor of each term, left and right of the tilde."""
    model = patsy.ModelDesc.from_formula(text)
    left, right = (
        [[factor.code for factor in term.factors] for term in side]
        for side in (model.lhs_termlist, model.rhs_termlist)
    )
    return left, right
