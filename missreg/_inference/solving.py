"""Run EM on an assembly, and judge what it found."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from missreg._chain.basis import independent_columns
from missreg._chain.links import Collapse
from missreg._errors import ConvergenceWarning, MissregError, listing, warn
from missreg._estep.assembly import Assembly
from missreg._frame.parts import Parts
from missreg._frame.table import Table
from missreg._types import Array
from missreg.em._information import Curvature
from missreg.em._loop import SLOW, Settings, Solution, maximize
from missreg.em._progress import Progress


def solve(
    assembly: Assembly, settings: Settings, progress: Progress, start: Any = None
) -> Solution:
    """The maximum of the likelihood. `start` holds the user's coefficients, if any."""
    try:
        params = assembly.start()
        if start is not None:
            user = assembly.chain.scale.to_user(params)
            user[assembly.coefficients] = start_values(start, assembly.coding.names)
            params = assembly.chain.scale.from_user(user)
        solution = maximize(assembly.problem(not settings.accelerate), params, settings, progress)
        if not solution.converged and settings.maxiter > SLOW:
            _check_collapsing(assembly, solution)
    except Collapse as collapse:
        raise assembly.explain(collapse) from None
    if solution.converged:
        assert solution.curvature is not None
        require_identified(solution.curvature, assembly.combinations, assembly.coding.names)
    return solution


def _check_collapsing(assembly: Assembly, solution: Solution) -> None:
    """Rounding can halt a climb towards a zero variance before the M-step sees one."""
    for link, span in assembly.chain.normals:
        lost = np.exp(2 * solution.point.params[span][link.is_log_sd]) < 1e-6
        if lost.any():
            gram = assembly.chain.gram_of(link, solution.point.expected)
            raise Collapse(link, int(lost.argmax()), gram)


def start_values(start: Any, names: Sequence[str]) -> Array:
    if isinstance(start, pd.Series | dict) and set(start.keys()) == set(names):
        start = [start[name] for name in names]
    try:
        values = np.asarray(start, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise MissregError(f"start_params needs a finite number for each of {listing(names, 10)}.")
    return values


def require_identified(curvature: Curvature, combinations: Array, names: Sequence[str]) -> None:
    """Refuse coefficients that move along a direction in which the likelihood does not."""
    errors = np.sqrt(np.diag(curvature.complete_covariance(combinations)))
    flat = np.linalg.norm(combinations @ curvature.unidentified(), axis=1) > 1e-3 * errors
    drift = np.linalg.norm(combinations @ curvature.boundary(), axis=1)
    flat |= drift > 1e-3 * np.linalg.norm(combinations, axis=1)
    if flat.any():
        raise MissregError(
            f"The coefficients of {listing(np.array(names)[flat].tolist())} are not identified: "
            "the likelihood is flat as they change. The terms are collinear in the rows that have "
            "the response, or their variables are too seldom observed together. Remove one of them."
        )


def convergence_notes(solution: Solution, settings: Settings) -> list[str]:
    if solution.converged:
        return []
    steps = len(solution.llfs) - 1
    remedy = "Raise maxiter." if steps >= settings.maxiter else "Try a simpler model."
    where = f"about {solution.distance:.2g} standard errors from the maximum (tol={settings.tol:g})"
    if solution.curvature is not None and not solution.curvature.is_maximum:
        where = "at a point that is not a maximum, so there are no standard errors"
    message = f"The fit did not converge: after {steps:,} steps it stopped {where}. {remedy}"
    return [warn(message, ConvergenceWarning)]


def refit(assembly: Assembly, params: Array, weights: Array) -> Array | None:
    """The estimates under new row weights, or None if they are not well defined."""
    table = replace(assembly.data.table, weight=weights)
    problem = assembly.problem(blocks=Parts([assembly.blocker.condensed(table)]))
    try:
        solution = maximize(problem, params, Settings(300, 1e-3), Progress(False), verify=False)
        if solution.curvature is not None:
            require_identified(solution.curvature, assembly.combinations, assembly.coding.names)
    except (Collapse, MissregError):
        return None
    k = len(assembly.coding.names)
    gram = solution.point.expected.gram.sum(axis=0)
    full_rank = len(independent_columns(assembly.outcome.design[:, :k], gram)) == k
    return solution.point.params if solution.converged and full_rank else None


def row_scores(assembly: Assembly, params: Array) -> Any:
    """A function from a piece of the table to its rows' observed-data scores."""
    scores, blocker = assembly.problem().scores(params), assembly.blocker

    def chunks(table: Table) -> Iterator[tuple[Any, Array, Array]]:
        for block in blocker.rowwise(table, scores.chain.size):
            yield block.origin, *scores.of_rows(block)

    return chunks
