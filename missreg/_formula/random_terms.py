"""Random terms, written (1 + x | g), (1 | a/b) or (1 + x || g)."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from missreg._errors import MissregError
from missreg._formula.parsing import Parser, Term

_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`""")


@dataclass(frozen=True)
class RandomTerm:
    """Correlated effects for each combination of the `groups` columns."""

    terms: list[Term]
    groups: tuple[str, ...]


class WrittenTerm(NamedTuple):
    """The text of (effects | groups), or of (effects || groups) if they are not correlated."""

    effects: str
    groups: str
    correlated: bool


def split_random(formula: str) -> tuple[str, list[WrittenTerm]]:
    """The fixed formula, and the random terms that were cut out of it."""
    if not isinstance(formula, str):
        return formula, []
    masked = _QUOTED.sub(lambda match: "_" * len(match[0]), formula)
    fixed_pieces = []
    found = []
    copied_to = 0
    for opening, bar, closing in _brackets_with_bars(masked, formula):
        before = masked[:opening].rstrip()[-1:]
        after = masked[closing + 1 :].lstrip()[:1]
        if before.isalnum() or before == "_":  # a call, as in I(a | b)
            continue
        if before not in ("+", "~") or after not in ("+", "-", ""):
            raise MissregError(f"In {formula!r}, a random term can only be added, with '+'.")
        correlated = masked[bar + 1] != "|"
        groups_start = bar + 1 if correlated else bar + 2
        effects = formula[opening + 1 : bar]
        found.append(WrittenTerm(effects, formula[groups_start:closing], correlated))
        # The term goes with the plus before it. Straight after the tilde, 1 takes its place.
        piece = formula[copied_to:opening].rstrip()
        fixed_pieces.append(piece[:-1] if before == "+" else piece + " 1")
        copied_to = closing + 1
    return "".join([*fixed_pieces, formula[copied_to:]]), found


def _brackets_with_bars(masked: str, formula: str) -> Iterator[tuple[int, int, int]]:
    """Where each outermost bracket with a bar directly in it opens, has its first bar, and closes.

    `masked` is the formula with its quoted text blotted out.
    """
    depth = 0
    opening = 0
    bar = None
    for i, character in enumerate(masked):
        if character in "([{":
            if depth == 0:
                opening = i
                bar = None
            depth += 1
        elif character == "|" and depth == 1 and bar is None:
            bar = i
        elif character == "|" and depth == 0:
            raise MissregError(f"In {formula!r}, put each random term in brackets, as (1 | g).")
        elif character in ")]}":
            depth -= 1
            if depth == 0 and bar is not None:
                yield opening, bar, i


def effect_terms(parser: Parser, effects: str) -> list[Term]:
    left, terms = parser.sides(effects)
    if left or not terms:
        raise MissregError(f"The random effects {effects!r} must be terms, such as '1' or '1 + x'.")
    return terms


def random_terms(parser: Parser, effects: str, groups: str, correlated: bool) -> list[RandomTerm]:
    """One written term, as one for each nested grouping and each independent block of effects."""
    terms = effect_terms(parser, effects)
    blocks = [terms] if correlated else [[term] for term in terms]
    found = []
    for grouping in parser.sides(f"0 + {groups}")[1]:
        if not grouping or not all(factor.expression.bare for factor in grouping):
            raise MissregError(
                f"The groups {groups.strip()!r} must be columns, as in g, a/b or a:b."
            )
        names = tuple(factor.expression.columns[0] for factor in grouping)
        found += [RandomTerm(block, names) for block in blocks]
    return found
