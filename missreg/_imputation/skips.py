"""Skip patterns: answers to one column that fix another, as a non-smoker smokes none a day.

A rule reads "if the gate lies in [low, high], the dependent equals this value". It also says that a
row with any other value has its gate outside that range. Imputation keeps both, by matching each
row only with donors of which the rules say the same.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy import special

from missreg._data.column import Column
from missreg._data.table import Table
from missreg._imputation.support import SCALE_POINTS
from missreg._types import Array

SIGNIFICANCE = 1e-5  # a pattern must be less likely than this between independent columns

# The verdicts of the rules on a range of values in one row, from the weakest to the strongest.
UNKNOWN = 0  # the rule's other column is missing
OPEN = 1  # the value may lie in the range or not
EXCLUDED = 2  # it must not
REQUIRED = 3  # it must


@dataclass(frozen=True)
class Range:
    """Some values of one column: numbers, or the codes of labels."""

    column: str
    low: float
    high: float

    def holds(self, values: Array) -> Array:
        return (values >= self.low) & (values <= self.high)


@dataclass(frozen=True)
class Rule:
    """Wherever one column lies in the range `gate`, another lies in the range `dependent`."""

    gate: Range
    dependent: Range


Verdicts = Mapping[Range, Array]  # for some ranges of one column, the verdict in each row


def numbers(column: Column) -> Array:
    """The values or label codes as floats, with NaN where they are missing."""
    return np.where(column.missing, np.nan, column.values)


def find_rules(
    table: Table, names: Sequence[str], imputed: Collection[str], units: Callable[[str], Array]
) -> list[Rule]:
    """The rules that hold without exception among these columns, and involve an imputed one."""
    values = {n: numbers(table.columns[n]) for n in names if table.columns[n].values.ndim == 1}
    special_values = {n: _special_values(values[n], table.columns[n]) for n in values}
    is_first = {name: units(name) == np.arange(len(table)) for name in values}
    rules = []
    for gate, dependent in permutations(values, 2):
        if not len(special_values[dependent]) or not (gate in imputed or dependent in imputed):
            continue
        # Two columns that describe subjects are counted once for each subject.
        rows = ~np.isnan(values[gate] + values[dependent]) & (is_first[gate] | is_first[dependent])
        x, y = values[gate][rows], values[dependent][rows]
        ranges = [(value, value) for value in special_values[gate]]
        if len(x) and gate not in imputed and table.columns[gate].labels is None:
            ranges += _tails(x, y)
        for low, high in dict.fromkeys(ranges):
            inside = y[(x >= low) & (x <= high)]
            if not len(inside) or (inside != inside[0]).any():
                continue
            fixed = inside[0]
            if fixed not in special_values[dependent]:
                continue
            if _log_probability(len(inside), np.sum(y == fixed), len(y)) < np.log(SIGNIFICANCE):
                rules.append(Rule(Range(gate, low, high), Range(dependent, fixed, fixed)))
    return rules


def _special_values(values: Array, column: Column) -> Array:
    """Every level of a category or scale. For a measurement, a repeated zero or extreme."""
    seen, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if column.labels is not None or len(seen) <= SCALE_POINTS:
        return seen[counts > 1]
    return seen[(counts > 2) & np.isin(seen, [0.0, seen[0], seen[-1]])]


def _tails(gate: Array, dependent: Array) -> Iterator[tuple[float, float]]:
    """The ranges at each end of a numeric gate in which the dependent is constant."""
    first_change = gate[dependent != dependent[gate.argmin()]].min(initial=np.inf)
    lowest = gate < first_change
    if lowest.any():
        yield -np.inf, gate[lowest].max()
    last_change = gate[dependent != dependent[gate.argmax()]].max(initial=-np.inf)
    highest = gate > last_change
    if highest.any():
        yield gate[highest].min(), np.inf


def _log_probability(inside: int, having: int, rows: int) -> float:
    """That `inside` rows taken at random are all among the `having` rows with some value.

    It is hypergeometric: choose(having, inside) / choose(rows, inside).
    """

    def log_ordered_samples(population: int) -> float:
        return special.gammaln(population + 1) - special.gammaln(population - inside + 1)

    return float(log_ordered_samples(having) - log_ordered_samples(rows))


def partners(rules: Sequence[Rule], name: str) -> set[str]:
    """The columns that share a rule with this one."""
    pairs = [{rule.gate.column, rule.dependent.column} for rule in rules]
    return {other for pair in pairs if name in pair for other in pair} - {name}


def verdicts(rules: Sequence[Rule], name: str, table: Table, unit: Array) -> Verdicts:
    """What the other columns of `table` say, in each row, of each range of this column.

    A subject's first row, which `unit` names, speaks for all its rows.
    """
    found: dict[Range, Array] = {}
    for rule in rules:
        if rule.dependent.column == name:
            this_range, other = rule.dependent, table.columns[rule.gate.column]
            verdict = np.where(rule.gate.holds(other.values), REQUIRED, OPEN)
        elif rule.gate.column == name:
            this_range, other = rule.gate, table.columns[rule.dependent.column]
            verdict = np.where(rule.dependent.holds(other.values), OPEN, EXCLUDED)
        else:
            continue
        strongest = found.setdefault(this_range, np.full(len(table), UNKNOWN))
        np.maximum.at(strongest, unit, np.where(other.missing, UNKNOWN, verdict))
    return found


def violations(ruling: Verdicts, rows: Array, values: Array) -> Array:
    """Which of the values break a rule in the numbered rows. `rows` may be one row for them all."""
    broken = np.zeros(len(values), dtype=bool)
    for this_range, verdict in ruling.items():
        broken |= verdict[rows] == np.where(this_range.holds(values), EXCLUDED, REQUIRED)
    return broken


def donor_pools(
    ruling: Verdicts, recipients: Array, donors: Array, donated: Array
) -> Iterator[tuple[Array, Array]]:
    """Groups of recipients, each with its eligible donors, as positions in those two arrays.

    They are the donors of which the rules say the same; failing that, those whose value, in
    `donated`, the rules allow.
    """
    if not ruling:
        yield np.arange(len(recipients)), np.arange(len(donors))
        return
    by_row = np.array(list(ruling.values()))  # (ranges, rows)
    patterns, pattern_of = np.unique(by_row[:, recipients], axis=1, return_inverse=True)
    of_donors = by_row[:, donors]
    for number, verdict in enumerate(patterns.T):
        members = np.flatnonzero(pattern_of.ravel() == number)
        known = verdict != UNKNOWN
        allowed = ~violations(ruling, recipients[members[:1]], donated)
        alike = allowed & (of_donors[known] == verdict[known, None]).all(axis=0)
        pools = (alike, allowed, np.ones(len(donors), dtype=bool))
        yield members, np.flatnonzero(next(pool for pool in pools if pool.any()))
