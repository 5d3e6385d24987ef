"""Exact relations between columns, and the search for them.

An `Equation` is a weighted sum (totals, means, units, dummies), a product of powers (ratios, BMI)
or a logarithm, perhaps stored with rounding. A `Lookup` is a recode or a banding of one column.
Columns are float arrays here, with labels as their codes and NaN for a missing value.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from missreg._imputation.support import Support
from missreg._types import Array

Numbers = Mapping[str, Array]
Form = Literal["sum", "product", "log"]

SEARCHED_ROWS = 1_000  # a relation is sought in this many rows, and then verified in all
SPARE_ROWS = 3  # beyond its coefficients, that an exact relation needs as evidence
SPARE_ROUNDED_ROWS = 20  # the same for one that holds only to within rounding
LOOSEST = 0.12  # SD of the rounding error, relative to that of the derived column
BY_CHANCE = 1e-6  # a lookup must be less likely than this between independent columns


@dataclass(frozen=True)
class Equation:
    """target = constant + sum(w x), constant * prod(x ** w), or constant + w log(x)."""

    target: str
    parents: tuple[str, ...]
    form: Form
    weights: Array
    constant: float
    is_exact: bool = True  # as opposed to true within rounding

    @property
    def is_obvious(self) -> bool:
        """Whether it cannot be a coincidence."""
        return self.is_exact

    @np.errstate(all="ignore")
    def compute(self, values: Numbers) -> Array:
        x = np.column_stack([values[name] for name in self.parents])
        if self.form == "product":
            return self.constant * (x**self.weights).prod(axis=1)
        return self.constant + (np.log(x) if self.form == "log" else x) @ self.weights

    @np.errstate(all="ignore")
    def solve(self, parent: str, values: Numbers) -> Array:
        """The parent's value that gives the target. Of two roots, it is the positive one."""
        weight, target = self.weights[self.parents.index(parent)], values[self.target]
        rest = self.compute({**values, parent: np.full(len(target), float(self.form != "sum"))})
        if self.form == "product":
            return np.sign(target / rest) * np.abs(target / rest) ** (1 / weight)
        return (target - rest) / weight if self.form == "sum" else np.exp((target - rest) / weight)

    def hides_sign(self, parent: str) -> bool:
        return self.form == "product" and self.weights[self.parents.index(parent)] % 2 == 0


@dataclass(frozen=True)
class Lookup:
    """The target is `outputs[i]` where its one parent lies between `lows[i]` and `highs[i]`."""

    target: str
    parents: tuple[str, ...]
    lows: Array
    highs: Array
    outputs: Array

    @property
    def is_exact(self) -> bool:
        """Whether it is one-to-one."""
        return bool((self.lows == self.highs).all()) and len(set(self.outputs)) == len(self.outputs)

    @property
    def is_obvious(self) -> bool:
        """Whether it is one-to-one, or marks a single value as a dummy or a skip's gate does."""
        levels, counts = np.unique(self.outputs, return_counts=True)
        singles = np.isin(self.outputs, levels[counts == 1]) & (self.lows == self.highs)
        return self.is_exact or (len(levels) == 2 and bool(singles.any()))

    def compute(self, values: Numbers) -> Array:
        x = values[self.parents[0]]
        nearest = np.searchsorted((self.highs[:-1] + self.lows[1:]) / 2, x)
        return np.where(np.isnan(x), np.nan, self.outputs[nearest])

    def solve(self, parent: str, values: Numbers) -> Array:
        """NaN unless it is one-to-one."""
        place = pd.Index(self.outputs if self.is_exact else []).get_indexer(values[self.target])
        return np.append(self.lows, np.nan)[place]


Relation = Equation | Lookup


def find_equation(
    target: str, candidates: Sequence[str], values: Numbers, supports: Mapping[str, Support]
) -> Equation | None:
    """The target as an equation in some of the candidates, if it is one."""
    rows = np.flatnonzero(~np.isnan(values[target]))
    rows = rows[:: 1 + len(rows) // SEARCHED_ROWS]
    if not candidates or len(rows) <= SPARE_ROWS:
        return None
    sample = np.column_stack([values[name][rows] for name in (target, *candidates)])
    logs = np.log(np.abs(np.where(sample == 0, np.nan, sample)))
    scales: dict[Form, tuple[Array, Array]] = {
        "sum": (sample[:, 0], sample[:, 1:]),
        "product": (logs[:, 0], logs[:, 1:]),
        "log": (sample[:, 0], logs[:, 1:]),
    }
    for form, (y, x) in scales.items():
        for chosen in _explaining_sets(y[~np.isnan(y)], x[~np.isnan(y)]):
            if form != "log" or len(chosen) == 1:
                parents = tuple(candidates[j] for j in sorted(chosen))
                if found := fit_equation(target, parents, form, values, supports):
                    return found
    return None


def _explaining_sets(y: Array, x: Array) -> Iterator[list[int]]:
    """Small sets of x's columns that fit y almost exactly, in the rows that have them all.

    Few rows may have every column. So columns are taken while enough rows are left: first those
    with the fewest missing values, and failing that those most correlated with y.
    """
    if len(y) <= SPARE_ROWS or not np.ptp(y):
        return
    seen = ~np.isnan(x)
    counts = np.maximum(seen.sum(axis=0), 1)
    centred = np.where(seen, x - np.nansum(x, axis=0) / counts, 0.0)
    size = np.sqrt((centred**2).sum(axis=0) * counts)
    varies = size > 1e-12 * np.abs(np.nan_to_num(x)).sum(axis=0)
    correlation = np.abs((y - y.mean()) @ centred) / np.where(varies, size, np.inf)
    tried = []
    for order in (np.lexsort([-correlation, -counts]), np.argsort(-correlation)):
        order = order[varies[order]]
        left = np.logical_and.accumulate(seen[:, order], axis=1).sum(axis=0)
        for spare in (SPARE_ROUNDED_ROWS, SPARE_ROWS):
            chosen = order[left > np.arange(len(order)) + 1 + spare]
            if len(chosen) and set(chosen) not in tried:
                tried.append(set(chosen))
                rows = seen[:, chosen].all(axis=1)
                if needed := _needed_columns(y[rows], x[np.ix_(rows, chosen)]):
                    yield chosen[needed].tolist()


def _needed_columns(y: Array, x: Array) -> list[int]:
    """By forward selection and then backward elimination. Empty if they cannot fit y closely."""
    y, x = y - y.mean(), x - x.mean(axis=0)
    if not y.any():
        return []
    y, x = y / np.linalg.norm(y), x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)

    def unexplained(columns: Sequence[int]) -> float:
        own = x[:, list(columns)]
        rest = y - own @ np.linalg.lstsq(own, y, rcond=None)[0]
        return rest @ rest * len(y) / max(len(y) - 1 - len(columns), 1)

    best = unexplained(range(x.shape[1]))
    if best > LOOSEST**2:
        return []
    chosen: list[int] = []
    enough = 2 * best + 1e-20
    rest, free = y, x  # what the chosen columns leave of each
    while rest @ rest > best + 1e-20 and len(chosen) < x.shape[1]:
        norms = np.linalg.norm(free, axis=0)
        gains = np.abs(rest @ free) / np.where(norms > 1e-9, norms, np.inf)
        if not gains.any():
            break
        chosen.append(int(gains.argmax()))
        axis = free[:, chosen[-1]] / norms[chosen[-1]]
        rest, free = rest - axis * (axis @ rest), free - np.outer(axis, axis @ free)
    for column in chosen[::-1]:
        if len(chosen) > 1 and unexplained([j for j in chosen if j != column]) <= enough:
            chosen.remove(column)
    return chosen


def fit_equation(
    target: str,
    parents: tuple[str, ...],
    form: Form,
    values: Numbers,
    supports: Mapping[str, Support],
) -> Equation | None:
    """The equation with the simplest coefficients that holds in every row, if there is one."""
    both = np.column_stack([values[name] for name in (target, *parents)])
    both = both[~np.isnan(both).any(axis=1)]
    own = dict(zip((target, *parents), both.T, strict=True))
    with np.errstate(all="ignore"):
        y = np.log(np.abs(both[:, 0])) if form == "product" else both[:, 0]
        x = both[:, 1:] if form == "sum" else np.log(np.abs(both[:, 1:]))
    usable = np.isfinite(y) & np.isfinite(x).all(axis=1)
    y, x, spare = y[usable], x[usable], usable.sum() - len(parents) - 1
    if spare < SPARE_ROWS or not np.ptp(x, axis=0).all():
        return None
    centred = (x - x.mean(axis=0)) / x.std(axis=0)
    fitted = np.linalg.lstsq(centred, y - y.mean(), rcond=None)[0] / x.std(axis=0)

    def candidates() -> Iterator[tuple[Equation, float]]:
        """Each with the factor by which estimating its coefficients can inflate its errors."""
        denominators = range(1, 3) if form == "product" else (*range(1, 13), len(parents), 100)
        fractions = [np.rint(fitted * d) / d for d in denominators]
        close = [w for w in fractions if np.allclose(w, fitted, rtol=0.05, atol=0)]
        for weights in [*close, fitted]:
            level = float(np.mean(y - x @ weights))
            constant = np.exp(level) if form == "product" and level < 700 else level
            for simple in (float(form == "product"), np.rint(constant), float(f"{constant:.3g}")):
                yield Equation(target, parents, form, weights, simple), 1.0
            yield (
                Equation(target, parents, form, weights, constant),
                1 + 5 * (len(parents) / spare) ** 0.5,
            )

    for is_exact in (True, False) if spare >= SPARE_ROUNDED_ROWS else (True,):
        for equation, slack in candidates():
            errors = np.abs(equation.compute(own) - own[target])
            if not np.sqrt(np.mean(errors**2)) <= LOOSEST * own[target].std():
                continue
            if (errors <= slack * _tolerance(equation, own, supports, is_exact)).all():
                return replace(equation, is_exact=is_exact)
    return None


def _tolerance(
    equation: Equation, values: Numbers, supports: Mapping[str, Support], is_exact: bool
) -> Array:
    """The most that storing the columns, or also rounding them, can make each row miss by."""

    def error(name: str) -> Array:
        support, own = supports[name], values[name]
        is_single = support.decimals != 0 and (own.astype(np.float32) == own).all()
        storage = (2e-7 if is_single else 1e-12) * np.abs(own) + 1e-10 * own.std()
        # The steps of a coarse column, such as an item, are its true values and not rounding.
        is_rounded = not is_exact and support.step < own.std() / (
            2 if name == equation.target else 3
        )
        return storage + (support.step / 2 if is_rounded else 0.0)

    computed, total = equation.compute(values), error(equation.target)
    for name in equation.parents:
        total += np.abs(equation.compute({**values, name: values[name] + error(name)}) - computed)
    return total


def find_lookup(target: str, parent: str, values: Numbers, is_ordered: bool) -> Lookup | None:
    """The target as a recode of the parent or, if that is a number, as bands of it."""
    x, y = values[parent], values[target]
    rows = ~np.isnan(x + y)
    if not rows.any() or _contradicts(x[rows][:300], y[rows][:300]):
        return None
    inputs, first, place, counts = np.unique(
        x[rows], return_index=True, return_inverse=True, return_counts=True
    )
    outputs, sizes = y[rows][first], np.unique(y[rows], return_counts=True)[1]
    if len(sizes) < 2 or _contradicts(x[rows], y[rows]):
        return None

    cuts = np.flatnonzero(np.diff(outputs))
    log_arrangements = special.gammaln(rows.sum() + 1) - special.gammaln(sizes + 1).sum()
    is_banded = is_ordered and len(cuts) + 1 == len(sizes) <= len(inputs) / 2
    if is_banded and special.gammaln(len(sizes) + 1) - log_arrangements < np.log(BY_CHANCE):
        if not _cuts_a_continuum(inputs, cuts):
            return None
        starts, ends = np.append(0, cuts + 1), np.append(cuts, len(inputs) - 1)
        return Lookup(target, (parent,), inputs[starts], inputs[ends], outputs[starts])

    # Only a repeated input can contradict a recode, and one never seen with the target has none.
    log_agreement = np.log(((sizes / rows.sum()) ** 2).sum())
    repeats = rows.sum() - len(inputs)
    is_recode = repeats * log_agreement < np.log(BY_CHANCE) and np.mean(counts[place] == 1) < 0.1
    if is_recode and np.isin(x[~np.isnan(x)], inputs).all():
        return Lookup(target, (parent,), inputs, inputs, outputs)
    return None


def _contradicts(x: Array, y: Array) -> bool:
    """Whether some value of x goes with two values of y."""
    order = np.argsort(x)
    return bool(((np.diff(x[order]) == 0) & (np.diff(y[order]) != 0)).any())


def _cuts_a_continuum(inputs: Array, cuts: Array) -> bool:
    """Bands cut through a column's values. Groups that merely lie far apart are not bands."""
    spacings = np.diff(inputs)
    nearby = [np.delete(spacings, cut)[max(cut - 10, 0) : cut + 10].mean() for cut in cuts]
    return bool(np.median(spacings[cuts] / nearby) < 8)
