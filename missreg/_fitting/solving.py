"""Run EM on an assembly, and judge what it found."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from missreg._conditionals.links import Collapse
from missreg._data.table import Table
from missreg._design.estimability import Estimability
from missreg._design.rank import independent_columns
from missreg._errors import ConvergenceWarning, MissregError, listing, warn
from missreg._estep.assembly import Assembly
from missreg._estep.plan import Plan
from missreg._estep.row_problem import ChainProblem
from missreg._fitting.identification import estimable_parts, require_identified, unidentified
from missreg._fitting.limit import climb
from missreg._fitting.separation import Separation, estimability_of, find_separation
from missreg._optimize.information import whiten
from missreg._optimize.loop import SLOW, Settings, Solution, maximize
from missreg._optimize.progress import Progress
from missreg._types import Array

QUADRATURE_TARGET = 1e-4  # errors, in standard errors, at which refining stops
MC_TARGET = 0.025
FINEST = 2  # level of the deterministic rules
MOST_DRAWS = 8_192
DRAW_BUDGET = 2**25  # numbers in the features of all the draws


@dataclass(frozen=True)
class Solved:
    """A solution, and how its integrals were done."""

    solution: Solution
    problem: ChainProblem
    method: str  # "em", "quadrature" or "mcem"
    quadrature_error: float  # in standard errors
    mc_error: Array  # of each coefficient
    separation: Separation | None
    estimability: Estimability

    @property
    def plan(self) -> Plan:
        return self.problem.sample.plan


def solve(
    assembly: Assembly, settings: Settings, progress: Progress, plan: Plan, start: Any = None
) -> Solved:
    """The maximum of the likelihood. `start` holds the user's coefficients, if any."""
    try:
        params = assembly.start()
        if start is not None:
            user = assembly.chain.scale.to_user(params)
            user[assembly.coefficients] = start_values(
                start, assembly.coding.names, assembly.estimability
            )
            params = assembly.chain.scale.from_user(user)
        solved = _refine(assembly, params, settings, progress, plan)
        if not solved.solution.converged and settings.maxiter > SLOW:
            _check_collapsing(assembly, solved.solution)
    except Collapse as collapse:
        raise assembly.explain(collapse) from None
    solution = solved.solution
    assert solution.observed_information is not None
    _check_scale(assembly, solution.point.params)
    if assembly.chain.outcomes and _is_adrift(assembly, solved, settings):
        found = find_separation(assembly, solved.problem, solution.point.params, certain=False)
        if found is not None:
            solved = replace(
                solved, separation=found, estimability=estimability_of(assembly, found)
            )
    if solution.converged:
        require_identified(
            solution.observed_information, *estimable_parts(assembly, solved.estimability)
        )
    return solved


def _is_adrift(assembly: Assembly, solved: Solved, settings: Settings) -> bool:
    """Whether the fit found no finite maximum, for a reason other than a certain separation."""
    solution = solved.solution
    assert solution.observed_information is not None
    if not solution.converged:
        return settings.maxiter > SLOW
    combinations = estimable_parts(assembly, solved.estimability)[0]
    return bool(unidentified(solution.observed_information, combinations).any())


def _refine(
    assembly: Assembly, params: Array, settings: Settings, progress: Progress, plan: Plan
) -> Solved:
    """Climb, then climb again with finer rules or more draws, until their error is small."""
    _, integrated, sampled = assembly.census(plan.forced)[0]
    tilted = bool(assembly.chain.outcomes and assembly.blocker.expander.reals)
    method = "mcem" if sampled else "quadrature" if integrated or tilted else "em"
    most = max(Plan.draws, min(MOST_DRAWS, DRAW_BUDGET // max(sampled * assembly.design.width, 1)))
    earlier: Solution | None = None
    while True:
        problem = assembly.problem(params, plan, not settings.accelerate)
        taken = 0 if earlier is None else len(earlier.llfs) - 1
        # Against the Monte Carlo error, a closer approach would mean nothing.
        own = replace(
            settings, maxiter=settings.maxiter - taken, tol=max(settings.tol, 1e-4 * bool(sampled))
        )
        solution, separation = climb(assembly, problem, params, own, progress)
        estimability = estimability_of(assembly, separation)
        first, earlier = earlier is None, solution.after(earlier)
        params, observed_information = solution.point.params, solution.observed_information
        assert observed_information is not None
        error, mc_error, finer = 0.0, np.zeros(len(assembly.columns)), plan
        if integrated or tilted:
            progress.update("checking the quadrature")
            error = _quadrature_error(problem, solution)
            if (error > QUADRATURE_TARGET or not solution.converged) and plan.level < FINEST:
                finer = replace(finer, level=plan.level + 1)
        if sampled:
            pulled = observed_information.solve(assembly.combinations.T).T
            scores = assembly.scores(params, plan)
            bias, variance = problem.sample.at(params).total(partial(scores.sampling_error, pulled))
            finite = estimability.coefficient_limits()[estimability.fitted] == 0
            mc_error = np.where(finite, np.sqrt(bias**2 + variance), 0.0)
            variances = np.einsum("kp,kp->k", pulled, assembly.combinations)
            relative = (mc_error[finite] / np.sqrt(variances[finite])).max(initial=0)
            # The first sample was drawn at the start, far from the optimum, so it never stands.
            rough = relative > MC_TARGET or not solution.converged or plan.draws < 256
            if first or (plan.draws < most and rough):
                finer = replace(finer, draws=int(min(4 * plan.draws, most)))
        spent = len(earlier.llfs) > settings.maxiter
        if spent or (finer == plan and not (sampled and first)):
            # A rule's likelihood and its score peak slightly apart, so no climb can get closer.
            blur = np.clip(10 * error, QUADRATURE_TARGET, 100 * QUADRATURE_TARGET)
            stalled = method == "quadrature" and not (spent or solution.converged)
            if stalled and observed_information.is_maximum and solution.distance < blur:
                earlier, error = replace(earlier, converged=True), max(error, solution.distance)
            return Solved(earlier, problem, method, error, mc_error, separation, estimability)
        plan = finer


def _quadrature_error(problem: ChainProblem, solution: Solution) -> float:
    """How far the next finer rule would move the estimates, in standard errors, or else `llf`."""
    point, finer = solution.point, ChainProblem(problem.sample.refined(), False)
    expected, llf = finer.e_step(point.params)
    change = finer.score(expected, point.params) - problem.score(point.expected, point.params)
    assert solution.observed_information is not None
    return max(
        np.sqrt(abs(change @ solution.observed_information.solve(change))),
        abs(llf - point.llf) / np.sqrt(expected.rows),
    )


def integration_notes(assembly: Assembly, solved: Solved, errors: Array) -> list[str]:
    notes, (_, _, sampled) = [], assembly.census(solved.plan.forced)[0]
    if solved.quadrature_error > 100 * QUADRATURE_TARGET:
        message = (
            f"The quadrature is not accurate: a finer rule moves the estimates by "
            f"{solved.quadrature_error:.2g} standard errors. Smooth the formula's terms in the "
            "incomplete reals, or compare fit(method='mcem')."
        )
        notes.append(warn(message, ConvergenceWarning))
    elif solved.method == "quadrature" or solved.quadrature_error:
        bound = 10 ** np.ceil(np.log10(solved.quadrature_error + 2e-5))
        notes.append(
            "Missing reals are integrated by adaptive quadrature. A finer rule moves the estimates "
            f"by less than {bound:g} standard errors."
        )
    if sampled:
        relative = (solved.mc_error / np.where(solved.mc_error > 0, errors, 1.0)).max()
        message = (
            f"Monte Carlo EM took {solved.plan.draws:,} draws for each of {sampled:,} rows, with "
            f"seed {solved.plan.seed}. Its error is at most {relative:.2g} standard errors"
        )
        rough = f"{message}, which is not small. Compare fits with other seeds."
        notes.append(warn(rough, ConvergenceWarning) if relative > 4 * MC_TARGET else f"{message}.")
    return notes


def _check_scale(assembly: Assembly, params: Array) -> None:
    for link, span in assembly.chain.outcomes:
        if link.family.has_scale and params[span][-1] < np.log(1e-5):
            raise MissregError(
                f"The likelihood is unbounded: {link.variable!r} can be fitted exactly, so its "
                "scale goes to zero. Use fewer terms, or check that no covariate is made from the "
                "response."
            )


def _check_collapsing(assembly: Assembly, solution: Solution) -> None:
    """Rounding can halt a climb towards a zero variance before the M-step sees one."""
    for link, span in assembly.chain.normals:
        lost = np.exp(2 * solution.point.params[span][link.is_log_sd]) < 1e-6
        if lost.any():
            gram = assembly.chain.gram_of(link, solution.point.expected)
            raise Collapse(link, int(lost.argmax()), gram)


def start_values(
    start: Any, names: Sequence[str], estimability: Estimability | None = None
) -> Array:
    """The user's value for each fitted column. One that is not estimable may be left as NaN."""
    estimability = estimability or Estimability.everything(len(names))
    if isinstance(start, pd.Series | dict) and set(start.keys()) == set(names):
        start = [start[name] for name in names]
    try:
        values = np.asarray(start, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape == (len(names),):
        values = np.where(np.isnan(values) & estimability.in_empty_cells(), 0.0, values)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise MissregError(f"start_params needs a finite number for each of {listing(names, 10)}.")
    return values[estimability.fitted]


def complete_covariance(assembly: Assembly, solved: Solved) -> Array:
    """The coefficients' covariance, had nothing been missing."""
    solution, span = solved.solution, assembly.chain.span_of(assembly.outcome)
    if assembly.chain.outcomes and assembly.design.outcome.variables[0].gaps:
        information = solved.problem.with_every_response(solution.point.params)
        floor = solved.problem.information_floor(solution.point.expected)
        root = assembly.combinations[:, span] @ whiten(information, floor)[0]
        return root @ root.T
    assert solution.observed_information is not None
    return solution.observed_information.complete_covariance(assembly.combinations)


def refit(
    assembly: Assembly,
    params: Array,
    plan: Plan,
    weights: Array,
    estimability: Estimability | None = None,
) -> Array | None:
    """The estimates under new row weights, or None if they are not well defined.

    What `estimability` says the whole sample leaves undetermined, a resample may leave too.
    """
    estimable = estimable_parts(assembly, estimability or assembly.estimability)
    problem = assembly.problem(params, plan, table=replace(assembly.data.table, weight=weights))
    verify = bool(assembly.chain.outcomes)  # separation shows only in the information
    try:
        solution = maximize(
            problem, params, Settings(300, 1e-5 if verify else 1e-3), Progress(False), verify
        )
        if solution.observed_information is not None:
            require_identified(solution.observed_information, *estimable)
    except (Collapse, MissregError):
        return None
    k = len(assembly.columns)
    gram = solution.point.expected.gram.sum(axis=0)
    full_rank = (
        verify or not k or len(independent_columns(assembly.outcome.design[:, :k], gram)) == k
    )
    return solution.point.params if solution.converged and full_rank else None


def row_scores(assembly: Assembly, params: Array, plan: Plan) -> Any:
    """A function from a piece of the table to its rows' observed-data scores."""
    scores, blocks = assembly.scores(params, plan), assembly.row_blocks(params, plan)

    def chunks(table: Table) -> Iterator[tuple[Any, Array, Array]]:
        for block in blocks(table):
            yield block.origin, *scores.of_rows(block)

    return chunks
