"""Find a mixture's best regular maximum from several starts.

The likelihood has many local maxima, and is unbounded where a component collapses onto a few rows.
So each start gets a *trial*: a rough fit to at most a few thousand rows. The best trial that
neither collapses nor is spurious is then finished on all the rows.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from missreg._classic.mixture import Collapsed, Mixture, MixtureRows
from missreg._classic.mixture_parameters import Constraints
from missreg._classic.starts import cluster_sums, partition
from missreg._optimize.loop import Settings, Solution, maximize
from missreg._optimize.progress import Progress
from missreg._types import Array

Init = Literal["separate", "pooled"]
TRIAL_ROWS = 2_000  # at most, for each component
TRIAL_STEPS = 200
TRIAL_TOL = 0.01


@dataclass(frozen=True)
class Starts:
    """How to start."""

    count: int
    init: Init  # whether the starting clusters have their own covariances, or the pooled one
    seed: int


@dataclass(frozen=True)
class Maximum:
    """The best that was found."""

    problem: Mixture
    solution: Solution
    trial_llfs: Array  # of each start; NaN where it collapsed or was spurious


def search(
    rows: MixtureRows,
    constraints: Constraints,
    starts: Starts,
    settings: Settings,
    progress: Progress,
) -> Maximum | None:
    """None if every start collapses, even from pooled covariances, which are the steadier kind."""
    problem = Mixture(rows, constraints)
    sample = _trial_rows(rows, constraints.components)
    is_whole = len(sample.y) == len(rows.y)  # then a trial's steps are part of the fit's history
    trials, trial_llfs = _run_trials(sample, constraints, starts, settings, progress)
    for trial in sorted(trials, key=lambda trial: -trial.point.llf):
        steps_taken = len(trial.llfs) - 1 if is_whole else 0
        remaining = replace(settings, maxiter=settings.maxiter - steps_taken)
        with suppress(Collapsed):
            solution = maximize(problem, trial.point.params, remaining, progress)
            if not problem.is_spurious(solution.point.params):
                return Maximum(problem, solution.after(trial if is_whole else None), trial_llfs)
    if starts.init == "pooled":
        return None
    return search(rows, constraints, replace(starts, init="pooled"), settings, progress)


def _trial_rows(rows: MixtureRows, components: int) -> MixtureRows:
    """A systematic sample with the same total weight. It is sorted, so row order cannot matter."""
    last_columns = np.nan_to_num(np.column_stack([rows.x, rows.y])).T[-2:]
    stride = 1 + len(rows.y) // (TRIAL_ROWS * components)
    chosen = np.lexsort(last_columns)[::stride]
    weight = rows.weight[chosen] * rows.weight.sum() / rows.weight[chosen].sum()
    return MixtureRows(rows.x[chosen], rows.y[chosen], weight)


def _run_trials(
    rows: MixtureRows,
    constraints: Constraints,
    starts: Starts,
    settings: Settings,
    progress: Progress,
) -> tuple[list[Solution], Array]:
    """The distinct trials that ended well, and `Maximum.trial_llfs`."""
    components = constraints.components
    problem = Mixture(rows, constraints)
    rough = Settings(
        maxiter=min(TRIAL_STEPS, settings.maxiter),
        tol=TRIAL_TOL,
        accelerate=settings.accelerate,
        # The information costs the square of the parameters, so a large trial puts it off.
        slow=max(settings.slow, problem.size),
    )
    rng = np.random.default_rng([starts.seed, components])
    mean_filled = rows._replace(y=np.nan_to_num(rows.y))  # y is centred
    by_partition: dict[bytes, Solution | None] = {}
    llfs = []
    for number in range(starts.count if components > 1 else 1):
        progress.update(f"{components} components, start {number + 1} of {starts.count}")
        cluster = partition(mean_filled, constraints, kmeans=number % 3 == 0, rng=rng)
        key = cluster.tobytes()
        if key not in by_partition:
            by_partition[key] = _trial(problem, mean_filled, cluster, starts.init, rough)
        trial = by_partition[key]
        llfs.append(np.nan if trial is None else trial.point.llf)
    return [trial for trial in by_partition.values() if trial is not None], np.array(llfs)


def _trial(
    problem: Mixture, mean_filled: MixtureRows, cluster: Array, init: Init, settings: Settings
) -> Solution | None:
    constraints = problem.constraints
    try:
        start = problem.estimate(cluster_sums(mean_filled, cluster, constraints.components))
        if init == "pooled":
            start.covariances[constraints.free_covariance] = start.pooled_covariance
        params = problem.parametrisation.pack(start)
        solution = maximize(problem, params, settings, Progress(False), verify=False)
    except Collapsed:
        return None
    return None if problem.is_spurious(solution.point.params) else solution
