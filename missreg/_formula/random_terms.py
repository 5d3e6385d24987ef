"""Random terms, written (1 + x | g), (1 | a/b) or (1 + x || g)."""

from __future__ import annotations

import re
from dataclasses import dataclass

from missreg._errors import MissregError
from missreg._formula.parsing import Parser, Term

_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`""")


@dataclass(frozen=True)
class RandomTerm:
    """Correlated effects for each combination of the `groups` columns."""

    terms: list[Term]
    groups: tuple[str, ...]


def split_random(formula: str) -> tuple[str, list[tuple[str, str, bool]]]:
    """The fixed formula, and each random term's effects, groups, and whether they correlate."""
    if not isinstance(formula, str):
        return formula, []
    masked = _QUOTED.sub(lambda match: "_" * len(match[0]), formula)
    pieces, found, depth, start, bar, kept = [], [], 0, 0, None, 0
    for i, character in enumerate(masked):
        if character in "([{":
            depth, start, bar = depth + 1, *((i, None) if depth == 0 else (start, bar))
        elif character == "|" and depth == 1 and bar is None:
            bar = i
        elif character == "|" and depth == 0:
            raise MissregError(f"In {formula!r}, put each random term in brackets, as (1 | g).")
        elif character in ")]}":
            depth -= 1
            before, after = masked[:start].rstrip()[-1:], masked[i + 1 :].lstrip()[:1]
            if depth or bar is None or before.isalnum() or before == "_":
                continue
            if before not in ("+", "~") or after not in ("+", "-", ""):
                raise MissregError(f"In {formula!r}, a random term can only be added, with '+'.")
            double = masked[bar + 1] == "|"
            found.append((formula[start + 1 : bar], formula[bar + 1 + double : i], not double))
            pieces.append(formula[kept:start].rstrip())
            pieces[-1] = pieces[-1][:-1] if before == "+" else pieces[-1] + " 1"
            kept = i + 1
    return "".join([*pieces, formula[kept:]]), found


def effect_terms(parser: Parser, effects: str) -> list[Term]:
    left, terms = parser.sides(effects)
    if left or not terms:
        raise MissregError(f"The random effects {effects!r} must be terms, such as '1' or '1 + x'.")
    return terms


def random_terms(parser: Parser, effects: str, groups: str, correlated: bool) -> list[RandomTerm]:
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
