"""Find a mixture's best regular maximum from several starts, and compare numbers of components."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from missreg._classic.mixture import Collapsed, Components, Mixture
from missreg._optimize.loop import Settings, Solution, maximize
from missreg._optimize.progress import Progress
from missreg._types import Array

TRIAL_ROWS = 2_000  # at most, times the components, on which the starts are tried
INITS = ["separate", "pooled"]


def search(
    x: Array,
    y: Array,
    weight: Array,
    fixed: Components,
    equal: bool,
    restarts: int,
    init: str,
    rng: np.random.Generator,
    settings: Settings,
    progress: Progress,
) -> tuple[Mixture, Solution | None, list[float]]:
    """The problem, its best solution if any, and each start's rough log-likelihood or NaN."""
    problem, count = Mixture(x, y, weight, fixed, equal), len(fixed.weights)
    rows = np.lexsort(np.nan_to_num(np.column_stack([x, y])).T[-2:])  # row order must not matter
    rows = rows[:: 1 + len(rows) // (TRIAL_ROWS * count)]
    whole = len(rows) == len(y)
    # The information costs the square of the parameters, so a large trial puts it off.
    slow = max(settings.slow, problem.size)
    rough_settings = Settings(min(200, settings.maxiter), 0.01, settings.accelerate, slow)
    x, y, weight = x[rows], y[rows], weight[rows] * weight.sum() / weight[rows].sum()
    trial, reached = Mixture(x, y, weight, fixed, equal), []
    seen: dict[bytes, Solution | None] = {}
    for number in range(restarts if count > 1 else 1):
        progress.update(f"{count} components, start {number + 1} of {restarts}")
        member = _partition(x, np.nan_to_num(y), weight, fixed, number % 3 == 0, rng)
        if (key := member.tobytes()) not in seen:
            seen[key] = None
            with suppress(Collapsed):
                parts = _from_partition(trial, x, np.nan_to_num(y), weight, member)
                if init == "pooled":
                    pooled = np.tensordot(parts.weights, parts.covariances, 1)
                    parts.covariances[trial.free_spread] = pooled
                rough = maximize(
                    trial, trial.pack(parts), rough_settings, Progress(False), verify=False
                )
                seen[key] = None if trial.is_spurious(rough.point.params) else rough
        reached.append(np.nan if (own := seen[key]) is None else own.point.llf)
    for rough in sorted(filter(None, seen.values()), key=lambda found: -found.point.llf):
        with suppress(Collapsed):
            left = replace(settings, maxiter=settings.maxiter - (len(rough.llfs) - 1) * whole)
            solution = maximize(problem, rough.point.params, left, progress)
            if not problem.is_spurious(solution.point.params):
                return problem, solution.after(rough if whole else None), reached
    return problem, None, reached


def _partition(
    x: Array, y: Array, weight: Array, fixed: Components, kmeans: bool, rng: np.random.Generator
) -> Array:
    """Each row's first component: by k-means, or by the nearest of some random rows or lines."""
    count, held = len(fixed.weights), ~np.isnan(fixed.coefficients[:, 0, 0])
    misses = np.full((count, len(y)), np.inf)

    def miss(coefficients: Array) -> Array:
        return ((y - x @ coefficients.T) ** 2).sum(axis=1)

    for c in np.argsort(~held, kind="stable"):
        chances = weight * (
            misses.min(axis=0) + 1e-12 if kmeans and np.isfinite(misses).any() else 1
        )
        rows = rng.choice(len(y), x.shape[1], p=chances / chances.sum())
        misses[c] = miss(
            fixed.coefficients[c] if held[c] else np.linalg.lstsq(x[rows], y[rows], rcond=None)[0].T
        )
    member = misses.argmin(axis=0)
    for _ in range(30 if kmeans else 0):
        for c in np.flatnonzero(~held):
            own = x * (weight * (member == c))[:, None]
            misses[c] = miss(np.linalg.lstsq(own.T @ x, own.T @ y, rcond=None)[0].T)
        member, before = misses.argmin(axis=0), member
        if (member == before).all():
            break
    # Number the free clusters by their means, so that a repeated partition is recognised.
    level = np.bincount(member, y[:, 0], count) / np.maximum(
        np.bincount(member, minlength=count), 1
    )
    free, names = np.flatnonzero(~held), np.arange(count)
    # A fixed weight or variance may suit any of them, so then they are dealt at random.
    constrained = ~np.isnan(fixed.weights[free]) | ~np.isnan(fixed.covariances[free, 0, 0])
    names[free[np.argsort(level[free])]] = rng.permutation(free) if constrained.any() else free
    return names[member]


def _from_partition(
    problem: Mixture, x: Array, y: Array, weight: Array, member: Array
) -> Components:
    features, count = np.hstack([x, y]), len(problem.slots)
    # A few rows' worth of the whole sample gives even a cluster of one row a variance.
    shares = weight * (
        (member == np.arange(count)[:, None]) + (features.shape[1] + 1) / weight.sum() * 0.1
    )
    grams = np.array([(features * share[:, None]).T @ features for share in shares])
    boost = np.maximum((features.shape[1] + 1) / shares.sum(axis=1), 1.0)
    return problem.estimate(grams * boost[:, None, None], shares.sum(axis=1) * boost)


def singular_bic(counts: Sequence[int], llfs: Array, parameters: Array, rows: float) -> Array:
    """Drton and Plummer's criterion, on BIC's scale.

    If the truth has j components and the model i, the learning coefficient is at most half of j's
    parameters plus i - j, since the spare components need only have their weights vanish.
    """
    evidence: list[float] = []
    for i, llf in enumerate(llfs):
        own = llf - (parameters[: i + 1] + counts[i] - np.array(counts[: i + 1])) / 2 * np.log(rows)
        if not evidence:
            evidence.append(own[0])
            continue
        # The positive root of L^2 + b L - c, with everything scaled to avoid underflow.
        earlier, log_c = logsumexp(evidence), logsumexp(own[:-1] + evidence)
        top = max(earlier, own[-1], log_c / 2)
        b = np.exp(earlier - top) - np.exp(own[-1] - top)
        half = (abs(b) + np.sqrt(b * b + 4 * np.exp(log_c - 2 * top))) / 2
        evidence.append(log_c - top - np.log(half) if b > 0 else top + np.log(half))
    return -2 * np.array(evidence)
