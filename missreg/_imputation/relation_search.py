"""The search for exact relations among the columns of a table.

An equation is sought by least squares, on the raw or the log scale. Columns that fit another almost
exactly are pared down to those that are needed, their coefficients are rounded to simple fractions
if possible, and the result is verified in every row to within the columns' rounding. A lookup is
accepted if no row contradicts it, and so much agreement would be improbable under independence.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from missreg._imputation.relations import Equation, Form, Lookup, Numbers, Relation
from missreg._imputation.support import Support
from missreg._types import Array

MANY_COLUMNS = 50  # past this, only incomplete columns are tried as the target of an equation
SEARCHED_ROWS = 1_000  # a relation is sought in this many rows, and then verified in all
SPARE_ROWS = 3  # beyond its coefficients, that an exact relation needs as evidence
SPARE_ROUNDED_ROWS = 20  # the same for one that holds only to within rounding
LOOSEST = 0.12  # SD of the rounding error, relative to that of the derived column
SIGNIFICANCE = 1e-6  # a lookup must be less likely than this between independent columns


def find_relations(values: Numbers, supports: Mapping[str, Support]) -> list[Relation]:
    """The relations that involve a missing value. Columns with a support hold numbers."""
    incomplete = {name for name, column in values.items() if np.isnan(column).any()}
    if not incomplete:
        return []
    equations = _find_equations(values, supports, incomplete)
    lookups = _find_lookups(values, supports, incomplete, equations)
    relations: list[Relation] = [*equations, *lookups]
    return [each for each in relations if incomplete & {each.target, *each.parents}]


def _find_equations(
    values: Numbers, supports: Mapping[str, Support], incomplete: Collection[str]
) -> list[Equation]:
    """Set derived columns aside one at a time, until no equation holds among the others."""
    underived = [name for name in values if name in supports]
    waiting = list(underived)
    if len(waiting) > MANY_COLUMNS:  # a relation that matters also explains an incomplete column
        waiting = [name for name in waiting if name in incomplete]
    found = []
    while waiting:
        name = waiting[-1]  # computed columns tend to come last
        others = [other for other in underived if other != name]
        if (equation := find_equation(name, others, values, supports)) is None:
            waiting.pop()
            continue
        found.append(_oriented(equation, values, supports))
        underived.remove(found[-1].target)
        waiting = [other for other in waiting if other in underived]

    # If a parent turned out to be derived itself, prefer an equation in the underived columns.
    for i, equation in enumerate(found):
        if not set(equation.parents) <= set(underived):
            found[i] = find_equation(equation.target, underived, values, supports) or equation
    return found


def _find_lookups(
    values: Numbers,
    supports: Mapping[str, Support],
    incomplete: Collection[str],
    equations: Sequence[Equation],
) -> list[Lookup]:
    """Recodes and bands, of which the target has no part in the `equations`."""
    derived = {equation.target for equation in equations}
    parents = {name for equation in equations for name in equation.parents}
    underived = [name for name in values if name not in derived]
    found = []
    for target in [name for name in reversed(underived) if name not in parents]:
        if target in supports and len(supports[target].seen) > len(values[target]) / 2:
            continue  # too few of its values repeat
        for parent in underived:
            if parent == target or not (target in incomplete or parent in incomplete):
                continue
            if lookup := find_lookup(target, parent, values, is_ordered=parent in supports):
                found.append(lookup)
                underived.remove(target)
                break
    return found


def _oriented(equation: Equation, values: Numbers, supports: Mapping[str, Support]) -> Equation:
    """The same relation, solved for the column that was most plausibly computed from the rest.

    That one is missing wherever another is; failing that, it is the total of the others.
    """
    if equation.form == "log":
        return equation
    members = [name for name in values if name in (equation.target, *equation.parents)]
    lacks_member = np.isnan([values[name] for name in members]).any(axis=0)
    arrangements = [equation]
    for name in equation.parents:
        others = tuple(other for other in members if other != name)
        if rearranged := fit_equation(name, others, equation.form, values, supports):
            arrangements.append(rearranged)

    def plausibility(candidate: Equation) -> tuple[bool, bool]:
        inherits_missingness = bool(np.isnan(values[candidate.target][lacks_member]).all())
        if candidate.form == "product":
            has_whole_powers = bool((candidate.weights % 1 == 0).all())
            return has_whole_powers, inherits_missingness
        return inherits_missingness, bool((candidate.weights > 0).all())

    return max(arrangements, key=plausibility)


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

    y is (rows,) and complete, and x is (rows, columns). Few rows may have every column. So columns
    are taken while enough rows are left: first those with the fewest missing values, and failing
    that those most correlated with y.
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
        rows_left = np.logical_and.accumulate(seen[:, order], axis=1).sum(axis=0)
        coefficients = np.arange(len(order)) + 1
        for spare in (SPARE_ROUNDED_ROWS, SPARE_ROWS):
            chosen = order[rows_left > coefficients + spare]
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
        """1 - R^2, adjusted for the degrees of freedom."""
        regressors = x[:, list(columns)]
        residuals = y - regressors @ np.linalg.lstsq(regressors, y, rcond=None)[0]
        return residuals @ residuals * len(y) / max(len(y) - 1 - len(columns), 1)

    best = unexplained(range(x.shape[1]))
    if best > LOOSEST**2:
        return []
    chosen: list[int] = []
    enough = 2 * best + 1e-20
    y_left, x_left = y, x  # their residuals on the chosen columns
    while y_left @ y_left > best + 1e-20 and len(chosen) < x.shape[1]:
        norms = np.linalg.norm(x_left, axis=0)
        gains = np.abs(y_left @ x_left) / np.where(norms > 1e-9, norms, np.inf)
        if not gains.any():
            break
        chosen.append(int(gains.argmax()))
        axis = x_left[:, chosen[-1]] / norms[chosen[-1]]
        y_left = y_left - axis * (axis @ y_left)
        x_left = x_left - np.outer(axis, axis @ x_left)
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
    matrix = np.column_stack([values[name] for name in (target, *parents)])
    matrix = matrix[~np.isnan(matrix).any(axis=1)]
    complete = dict(zip((target, *parents), matrix.T, strict=True))
    with np.errstate(all="ignore"):
        y = np.log(np.abs(matrix[:, 0])) if form == "product" else matrix[:, 0]
        x = matrix[:, 1:] if form == "sum" else np.log(np.abs(matrix[:, 1:]))
    usable = np.isfinite(y) & np.isfinite(x).all(axis=1)
    y, x = y[usable], x[usable]
    spare = len(y) - len(parents) - 1  # the residual degrees of freedom
    if spare < SPARE_ROWS or not np.ptp(x, axis=0).all():
        return None
    standardised = (x - x.mean(axis=0)) / x.std(axis=0)
    fitted = np.linalg.lstsq(standardised, y - y.mean(), rcond=None)[0] / x.std(axis=0)

    def candidates() -> Iterator[tuple[Equation, float]]:
        """Each with the factor by which estimating its coefficients can inflate its errors."""
        denominators = range(1, 3) if form == "product" else (*range(1, 13), len(parents), 100)
        fractions = [np.rint(fitted * d) / d for d in denominators]
        close = [w for w in fractions if np.allclose(w, fitted, rtol=0.05, atol=0)]
        for weights in [*close, fitted]:
            level = float(np.mean(y - x @ weights))
            constant = np.exp(level) if form == "product" and level < 700 else level
            neutral = 1.0 if form == "product" else 0.0
            for simple in (neutral, np.rint(constant), float(f"{constant:.3g}")):
                yield Equation(target, parents, form, weights, simple), 1.0
            inflation = 1 + 5 * (len(parents) / spare) ** 0.5
            yield Equation(target, parents, form, weights, constant), inflation

    may_be_rounded = spare >= SPARE_ROUNDED_ROWS
    for is_exact in [True, False] if may_be_rounded else [True]:
        for equation, slack in candidates():
            errors = np.abs(equation.compute(complete) - complete[target])
            if not np.sqrt(np.mean(errors**2)) <= LOOSEST * complete[target].std():
                continue
            if (errors <= slack * _tolerance(equation, complete, supports, is_exact)).all():
                return replace(equation, is_exact=is_exact)
    return None


def _tolerance(
    equation: Equation, values: Numbers, supports: Mapping[str, Support], is_exact: bool
) -> Array:
    """The most that storing the columns, or also rounding them, can make each row miss by."""

    def error(name: str) -> Array:
        support, column = supports[name], values[name]
        is_single = support.decimals != 0 and (column.astype(np.float32) == column).all()
        storage = (2e-7 if is_single else 1e-12) * np.abs(column) + 1e-10 * column.std()
        # The steps of a coarse column, such as an item, are its true values and not rounding.
        steps_per_sd = 2 if name == equation.target else 3
        is_rounded = not is_exact and support.step < column.std() / steps_per_sd
        return storage + (support.step / 2 if is_rounded else 0.0)

    computed = equation.compute(values)
    total = error(equation.target)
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
    outputs = y[rows][first]
    _, sizes = np.unique(y[rows], return_counts=True)
    if len(sizes) < 2 or _contradicts(x[rows], y[rows]):
        return None

    # Of the n! / prod(sizes!) arrangements of the target's k values along x, k! are in bands.
    cuts = np.flatnonzero(np.diff(outputs))
    log_arrangements = special.gammaln(rows.sum() + 1) - special.gammaln(sizes + 1).sum()
    log_probability = special.gammaln(len(sizes) + 1) - log_arrangements
    is_banded = is_ordered and len(cuts) + 1 == len(sizes) <= len(inputs) / 2
    if is_banded and log_probability < np.log(SIGNIFICANCE):
        if not _cuts_a_continuum(inputs, cuts):
            return None
        starts, ends = np.append(0, cuts + 1), np.append(cuts, len(inputs) - 1)
        return Lookup(target, (parent,), inputs[starts], inputs[ends], outputs[starts])

    # Only a repeated input can contradict a recode, and one never seen with the target has none.
    log_agreement = np.log(((sizes / rows.sum()) ** 2).sum())  # of two rows taken at random
    repeats = rows.sum() - len(inputs)
    is_recode = repeats * log_agreement < np.log(SIGNIFICANCE) and np.mean(counts[place] == 1) < 0.1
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
