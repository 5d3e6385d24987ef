"""The records of a multinomial, a multivariate normal and a mixture, from their solutions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from missreg._classic.counts import GroupedCounts
from missreg._classic.search import Maximum
from missreg._classic.standardising import Standardised
from missreg._conditionals.normal import Normal
from missreg._errors import listing, warn
from missreg._estep.prepared_rows import PreparedRows
from missreg._optimize import differences
from missreg._optimize.loop import Solution
from missreg._reporting.notes import AT_RANDOM, variable_rows
from missreg._reporting.plain import (
    NormalRecord,
    PlainRecord,
    sd_and_correlation_names,
    sds_and_correlations,
)
from missreg._types import Array


def describe_multinomial(
    problem: GroupedCounts, solution: Solution, cells: pd.Index, never_alone: Array
) -> PlainRecord:
    """`never_alone` marks the cells that were named only in groups, and so have no estimate."""
    params = solution.point.params
    path = problem.probabilities(solution.path)
    record = PlainRecord.of("Multinomial", solution, cells, path, problem.jacobian(params))
    is_empty = problem.empty_cells(params)
    probabilities = record.params.copy()
    probabilities[is_empty] = 0.0
    probabilities[never_alone] = np.nan
    record = replace(
        record.without_errors(is_empty | never_alone),
        params=probabilities,
        parameters=record.parameters - 1,  # the probabilities add up to one
        nobs=problem.total,
    )
    notes = []
    if record.unidentified:
        message = (
            f"The probability of {listing(record.unidentified)} is not identified, so it is NaN: "
            "it is seen only in a group with others. Merge those levels."
        )
        notes.append(warn(message))
    if zero := cells[probabilities == 0].tolist():
        notes.append(
            f"The probability of {listing(zero)} is zero, a boundary with no standard error."
        )
    return replace(record, notes=notes)


def describe_normal(rows: PreparedRows, solution: Solution) -> PlainRecord:
    """The quantities are the means, then the SDs, then the correlations."""
    design = rows.design
    (normal,) = design.chain.conditionals
    assert isinstance(normal, Normal)
    columns = normal.variables

    def quantities(estimates: Array) -> Array:
        moments = normal.moments(estimates)
        means = moments.coefficients[:, 0]
        return np.concatenate([means, sds_and_correlations(moments.covariance)])

    estimates_path = design.parameter_map.to_user(solution.path)
    path = np.array([quantities(estimates) for estimates in estimates_path])
    names = pd.Index([f"mean({name})" for name in columns] + sd_and_correlation_names(columns))
    jacobian = _normal_jacobian(normal, estimates_path[-1])
    record = PlainRecord.of(
        "Multivariate Normal", solution, names, path, jacobian, rows.llf_shift()
    )

    notes = []
    if record.unidentified:
        message = (
            f"{listing(record.unidentified)} is not identified, so it is NaN: those columns are "
            "never observed together."
        )
        notes.append(warn(message))
    return replace(
        record,
        nobs=float(design.coverage.weights[1]),
        notes=[*notes, AT_RANDOM, *design.data.notes],
        variables=variable_rows(design),
        normal=_normal_record(record.params, columns),
    )


def _normal_jacobian(normal: Normal, estimates: Array) -> Array:
    """The conditional reports each variable's mean, SD and correlations in turn. Regroup them."""
    by_variable = [quantities.jacobian for quantities in normal.report(estimates)]
    of_means = [rows[:1] for rows in by_variable]
    of_sds = [rows[1:2] for rows in by_variable]
    of_correlations = [rows[2:] for rows in by_variable]
    in_estimates = np.vstack(of_means + of_sds + of_correlations)
    return in_estimates @ block_diag(*(equation.matrix for equation in normal.equations))


def _normal_record(quantities: Array, columns: Sequence[str]) -> NormalRecord:
    """From the reported quantities, so that an unidentified covariance is NaN too."""
    p = len(columns)
    means, sds, correlations = np.split(quantities, [p, 2 * p])
    correlation = np.eye(p)
    i, j = np.tril_indices(p, -1)
    correlation[i, j] = correlation[j, i] = correlations
    covariance = pd.DataFrame(correlation * np.outer(sds, sds), columns, columns)
    return NormalRecord(pd.Series(means, columns), covariance)


def describe_mixture(
    title: str,
    maximum: Maximum,
    data: Standardised,
    order: Array,
    columns: Sequence[str],
    mean_names: Sequence[str],
) -> PlainRecord:
    """The quantities are, for each component in `order`: its weight, B, SDs and correlations."""
    problem, solution = maximum.problem, maximum.solution
    params = solution.point.params

    def quantities(at: Array) -> Array:
        user = data.to_user(problem.parametrisation.unpack(at).take(order))
        means = user.coefficients.reshape(len(order), -1)
        spreads = sds_and_correlations(user.covariances)
        return np.column_stack([user.weights, means, spreads]).ravel()

    labels = ["weight", *mean_names, *sd_and_correlation_names(columns)]
    names = pd.Index([f"{label}[{c}]" for c in range(len(order)) for label in labels])
    path = np.array([quantities(at) for at in solution.path])
    jacobian = differences.jacobian(quantities, params, np.full(problem.size, 1e-4))
    is_fixed = np.abs(jacobian).max(axis=1) < 1e-9 * np.abs(quantities(params))  # but for rounding
    jacobian[is_fixed] = 0.0
    record = PlainRecord.of(title, solution, names, path, jacobian, data.llf_shift)

    starts = maximum.trial_llfs + data.llf_shift
    notes = []
    if record.unidentified:
        message = (
            f"{listing(record.unidentified)} is not identified, so it is NaN. Two components may "
            "coincide: use fewer."
        )
        notes.append(warn(message))
    if len(starts) > 1:
        at_best = np.sum(starts > np.nanmax(starts) - 0.01)
        notes.append(
            f"Of {len(starts)} starts, {at_best} reached the best maximum and "
            f"{np.isnan(starts).sum()} collapsed."
        )
    if problem.constraints.equal_variances:
        notes.append("The components' variances are equal.")
    if np.isnan(data.rows.y).any():
        notes.append(AT_RANDOM)
    return replace(record, nobs=data.nobs, starts=starts, notes=notes)
