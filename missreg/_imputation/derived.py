"""Imputing a table in which some columns are exact functions of others.

1. Where a relation lacks one value, that value is deduced, in either direction.
2. The other values are imputed. A derived column stays in the model only if it has something to
   add: it is not linear, or it is observed where several of its parents are not. An equation's
   column then gets a little noise, in the model alone, so that the likelihood stays bounded.
3. The parents are adjusted to agree exactly with an observed derived value, and the missing derived
   values are computed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from missreg._data.table import Table
from missreg._errors import DataWarning, listing, warn
from missreg._imputation.imputer import Ties
from missreg._imputation.relations import (
    Equation,
    Lookup,
    Numbers,
    Relation,
    find_equation,
    find_lookup,
    fit_equation,
)
from missreg._imputation.skips import Range, Rule, numbers
from missreg._imputation.support import Support
from missreg._types import Array

MANY_COLUMNS = 50
NOISE = 0.05  # relative to the smallest of the parents' contributions


class Derivations:
    """The relations among some columns of a table, and what follows from them.

    Attributes
    ----------
    table : Table
        With the deduced values, and the noise. The model is fitted to it.
    modelled : list of str
        The columns for the model.
    categories : list of str
        Those of them that are recodes or bands, and so categorical even if they hold numbers.
    ties : Ties
    """

    def __init__(self, table: Table, names: Sequence[str]) -> None:
        self._values = {name: numbers(table.columns[name]) for name in names}
        self._supports = {
            name: Support.of(own[~np.isnan(own)])
            for name, own in self._values.items()
            if table.columns[name].labels is None
        }
        self._relations: list[Relation] = []
        unused = []
        for relation in find_relations(self._values, self._supports):
            if isinstance(relation, Equation) and _skips_missing_parents(relation, self._values):
                unused.append(relation.target)
                warn(
                    f"{relation.target!r} was computed from whichever of "
                    f"{listing(relation.parents)} are observed, so it is left as it is and not "
                    "used. To have it agree with the imputed values, make it missing wherever one "
                    "of them is.",
                    DataWarning,
                )
            else:
                self._relations.append(relation)
        for relation in self._relations:
            if not relation.is_obvious and np.isnan(self._values[relation.target]).any():
                warn(_description(relation), DataWarning)
        self._deduce()

        noisy, rules = dict(self._values), []
        functions: dict[str, list[str]] = {}
        held: dict[str, Array] = {}
        self.categories: list[str] = []
        rng = np.random.default_rng(0)
        for relation in self._relations:
            lacking = np.isnan([self._values[name] for name in relation.parents]).any(axis=0)
            binding = lacking & ~np.isnan(self._values[relation.target])
            is_curved = isinstance(relation, Equation) and relation.form != "sum"
            if not lacking.any():  # an ordinary complete predictor
                continue
            if not binding.any() and not is_curved:
                unused.append(relation.target)
            elif isinstance(relation, Lookup):
                self.categories.append(relation.target)
                rules += _rules_of(relation)
            else:
                noise = self._noise(relation) * rng.normal(size=len(table))
                noisy[relation.target] = self._values[relation.target] + noise
                for name in relation.parents:
                    functions.setdefault(name, []).append(relation.target)
                    held[name] = held.get(name, False) | binding
        self.table = _with_numbers(table, noisy)
        self.modelled = [name for name in names if name not in unused]
        self.ties = Ties(rules, functions, held)

    def complete(self, imputed: Table, raw: bool) -> Table:
        """One imputation of `table`, with every relation holding. `raw` values are not rounded."""
        values = {name: numbers(imputed.columns[name]) for name in self._values}
        values |= {r.target: self._values[r.target].copy() for r in self._relations}
        free = {name: np.isnan(own) for name, own in self._values.items()}
        self._compute(values, free, raw)
        # A relation among derived columns goes before theirs; a subtotal before the grand total.
        targets = {relation.target for relation in self._relations}
        equations = [relation for relation in self._relations if isinstance(relation, Equation)]
        for equation in sorted(
            equations, key=lambda e: (targets.isdisjoint(e.parents), len(e.parents))
        ):
            self._reconcile(equation, values, free, raw)
        self._compute(values, free, raw)
        return _with_numbers(imputed, values)

    def _deduce(self) -> None:
        values, changed = self._values, True
        while changed:
            changed = False
            for relation in self._relations:
                for name in (relation.target, *relation.parents):
                    if name == relation.target:
                        found = relation.compute(values)
                    elif self._is_ambiguous(relation, name):
                        continue
                    else:
                        found = relation.solve(name, values)
                    if (rows := np.isnan(values[name]) & np.isfinite(found)).any():
                        values[name][rows] = self._tidy(relation, name, found[rows])
                        changed = True

    def _is_ambiguous(self, relation: Relation, parent: str) -> bool:
        is_even = isinstance(relation, Equation) and relation.hides_sign(parent)
        return is_even and self._supports[parent].lower < 0

    def _tidy(self, relation: Relation, name: str, values: Array) -> Array:
        """Computed values as the column would have stored them."""
        if isinstance(relation, Lookup):
            return values
        support = self._supports[name]
        rounded = support.rounded(values)
        if not relation.is_exact:
            return np.maximum(rounded, support.lower)
        return np.where(np.abs(rounded - values) <= 1e-4 * support.step, rounded, values)

    def _noise(self, equation: Equation) -> float:
        if equation.form != "sum":
            return NOISE * np.nanstd(self._values[equation.target])
        spreads = [np.nanstd(self._values[name]) for name in equation.parents]
        return NOISE * np.min(np.abs(equation.weights) * spreads)

    def _compute(self, values: dict[str, Array], free: Mapping[str, Array], raw: bool) -> None:
        """Set the derived columns where they are free. A parent that is derived was found later."""
        for relation in reversed(self._relations):
            found = relation.compute(values)
            if relation.is_exact or not raw:
                found = self._tidy(relation, relation.target, found)
            rows = free[relation.target]
            values[relation.target][rows] = np.where(np.isfinite(found), found, np.nan)[rows]

    def _reconcile(
        self, equation: Equation, values: dict[str, Array], free: dict[str, Array], raw: bool
    ) -> None:
        """Move the free parents until they give the target, in the rows where that is fixed."""
        target, supports = equation.target, self._supports
        is_share = (
            equation.form == "sum" and len(equation.parents) > 1 and max(equation.weights) < 0
        )
        if is_share and (not raw or len(supports[target].seen) == 2):
            # What the others leave over must be a possible value too, as for dummies.
            computed = equation.compute(values)
            possible = np.clip(computed, *supports[target].limits())
            rows = free[target] & (np.abs(possible - computed) > 0)
            values[target][rows], free[target] = possible[rows], free[target] & ~rows
        movable = np.array([free[name] & ~free[target] for name in equation.parents])
        for j, name in enumerate(equation.parents):
            rows = np.flatnonzero(movable[j])
            if not len(rows):
                continue
            own = {other: values[other][rows] for other in (target, *equation.parents)}
            later = movable[j + 1 :, rows]
            solved = equation.solve(name, own)
            if equation.hides_sign(name):
                solved = np.copysign(solved, own[name])
            solved = np.where(np.isfinite(solved), solved, own[name])
            # It takes its share of the miss, and the last free parent takes all that is left.
            moved = own[name] + (solved - own[name]) / (1 + later.sum(axis=0))
            if not raw or len(supports[name].seen) <= 3:
                if equation.form == "sum":
                    moved = np.clip(moved, *self._feasible(equation, j, solved, own, later))
                moved = supports[name].nearest(moved)
            last = self._tidy(equation, name, solved)
            values[name][rows] = np.where(later.any(axis=0), moved, last)
            free[name] = free[name] & ~movable[j]

    def _feasible(
        self, equation: Equation, j: int, solved: Array, values: Numbers, later: Array
    ) -> tuple[Array, Array]:
        """The range of parent j from which the free parents after it can still reach the target."""
        low, high = solved.copy(), solved.copy()
        for i, is_free in enumerate(later, start=j + 1):
            name, rate = equation.parents[i], -equation.weights[i] / equation.weights[j]
            ends = [rate * (limit - values[name]) for limit in self._supports[name].limits()]
            low += np.where(is_free, np.minimum(*ends), 0.0)
            high += np.where(is_free, np.maximum(*ends), 0.0)
        return low, high


def find_relations(values: Numbers, supports: Mapping[str, Support]) -> list[Relation]:
    """The relations that involve a missing value. Columns with a support hold numbers."""
    incomplete = {name for name, own in values.items() if np.isnan(own).any()}
    basic = list(values)
    found: list[Relation] = []
    # Computed columns tend to come last, so the search starts there.
    waiting = [name for name in basic if name in supports] if incomplete else []
    if len(waiting) > MANY_COLUMNS:  # a relation that matters also explains an incomplete column
        waiting = [name for name in waiting if name in incomplete]
    while waiting:
        name = waiting[-1]
        others = [other for other in basic if other in supports and other != name]
        if (equation := find_equation(name, others, values, supports)) is None:
            waiting.pop()
            continue
        found.append(_oriented(equation, values, supports))
        basic.remove(found[-1].target)
        waiting = [other for other in waiting if other in basic]

    numeric = [name for name in basic if name in supports]
    for i, relation in enumerate(found):
        if not set(relation.parents) <= set(basic):
            found[i] = find_equation(relation.target, numeric, values, supports) or relation

    parents = {name for relation in found for name in relation.parents}
    for target in [name for name in reversed(basic) if name not in parents]:
        if target in supports and len(supports[target].seen) > len(values[target]) / 2:
            continue  # too few of its values repeat
        for parent in basic:
            if parent == target or not incomplete & {target, parent}:
                continue
            if lookup := find_lookup(target, parent, values, parent in supports):
                found.append(lookup)
                basic.remove(target)
                break
    return [r for r in found if incomplete & {r.target, *r.parents}]


def _oriented(equation: Equation, values: Numbers, supports: Mapping[str, Support]) -> Equation:
    """The same relation, solved for the column that was most plausibly computed from the rest.

    That one is missing wherever another is; failing that, it is the total of the others.
    """
    members = [name for name in values if name in (equation.target, *equation.parents)]
    lacking = np.isnan([values[name] for name in members]).any(axis=0)
    forms = [equation]
    for name in equation.parents if equation.form != "log" else ():
        others = tuple(other for other in members if other != name)
        if other_way := fit_equation(name, others, equation.form, values, supports):
            forms.append(other_way)

    def plausibility(form: Equation) -> tuple[bool, ...]:
        follows = bool(np.isnan(values[form.target][lacking]).all())
        if form.form == "product":
            return bool((form.weights % 1 == 0).all()), follows
        return follows, bool((form.weights > 0).all())

    return max(forms, key=plausibility)


def _skips_missing_parents(equation: Equation, values: Numbers) -> bool:
    """Whether a total or mean was taken over the observed parents alone, or prorated from them."""
    if equation.form != "sum" or len(equation.parents) < 2:
        return False
    x = np.column_stack([values[name] for name in equation.parents])
    seen, target = ~np.isnan(x), values[equation.target]
    rows = ~np.isnan(target) & seen.any(axis=1) & ~seen.all(axis=1)
    partial = np.nan_to_num(x[rows]) @ equation.weights
    prorated = partial * len(equation.parents) / seen[rows].sum(axis=1)
    # Missing parents can truly be zero, so the evidence is weighed by how often observed ones are.
    by_chance = max(np.mean(x[seen] == 0), 0.2) ** rows.sum()
    step = 0.0 if equation.is_exact else Support.of(target[~np.isnan(target)]).step
    tolerance = 0.51 * step + 1e-6 * np.nanstd(target)
    return by_chance < 0.01 and any(
        (np.abs(equation.constant + own - target[rows]) <= tolerance).all()
        for own in (partial, prorated)
    )


def _rules_of(lookup: Lookup) -> list[Rule]:
    return [
        Rule(Range(lookup.parents[0], low, high), Range(lookup.target, output, output))
        for low, high, output in zip(lookup.lows, lookup.highs, lookup.outputs, strict=True)
    ]


def _description(relation: Relation) -> str:
    if isinstance(relation, Lookup):
        kind = "a grouping"
    else:
        name = {"sum": "weighted sum", "product": "product of powers", "log": "logarithm"}
        kind = f"a rounded {name[relation.form]}"
    return (
        f"{relation.target!r} is {kind} of {listing(relation.parents)} in every row that has them, "
        "so its missing values are derived and not drawn. If that is a coincidence, leave one of "
        "these out, with columns=."
    )


def _with_numbers(table: Table, values: Numbers) -> Table:
    columns = {}
    for name, own in values.items():
        column = table.columns[name]
        stored = own.copy() if column.labels is None else np.nan_to_num(own, nan=-1).astype(int)
        columns[name] = replace(column, values=stored)
    return table.with_columns(columns)
