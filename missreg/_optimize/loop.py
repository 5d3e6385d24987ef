"""The EM loop."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from missreg._errors import ConvergenceWarning, MissregError, require_count, warn
from missreg._optimize.acceleration import Anderson
from missreg._optimize.information import ObservedInformation
from missreg._optimize.problem import EMProblem
from missreg._optimize.progress import Progress
from missreg._types import Array

SLOW = 40  # accelerated steps after which Newton's method is worth its cost
STALL = 30  # steps without any gain after which there is no hope of one


@dataclass(frozen=True)
class Settings:
    maxiter: int = 10_000
    tol: float = 1e-7  # distance from the optimum, in standard errors
    accelerate: bool = True
    slow: int = SLOW

    def __post_init__(self) -> None:
        require_count("maxiter", self.maxiter, 0)
        if not isinstance(self.tol, numbers.Real) or not self.tol > 0:
            raise MissregError(f"tol must be a positive number, not {self.tol!r}.")


@dataclass(frozen=True)
class Point:
    """Parameters with their E-step."""

    params: Array
    expected: Any
    llf: float


@dataclass(frozen=True)
class Solution:
    point: Point
    observed_information: ObservedInformation | None  # None when the caller did not need it
    distance: float  # from the optimum, in standard errors
    converged: bool
    path: Array  # the parameters at the start and after each step
    llfs: Array
    e_steps: int

    def after(self, earlier: Solution | None) -> Solution:
        """The same, with the climb that led to its start put in front."""
        if earlier is None:
            return self
        path, llfs = (
            np.vstack([earlier.path[:-1], self.path]),
            np.append(earlier.llfs[:-1], self.llfs),
        )
        return replace(self, path=path, llfs=llfs, e_steps=self.e_steps + earlier.e_steps)


def wander(problem: EMProblem, start: Array, steps: int) -> Array:
    """Plain iterates of an E-step that is random, so that the likelihood cannot vet them."""
    path = [start]
    for _ in range(steps):
        path.append(problem.update(path[-1]))
    return np.array(path[1:])


def maximize(
    problem: EMProblem, start: Array, settings: Settings, progress: Progress, verify: bool = True
) -> Solution:
    """Climb until the optimum is within `tol` standard errors.

    A short step proves nothing when EM is slow. So the step only says when to look, and the
    verdict comes from the observed information I and the score g: the distance is sqrt(g' I^-1 g).
    With `verify` false, a climb that ends quickly is taken on trust, which suits resampling.
    """
    optimiser = _Optimiser(problem, start)
    look_below, look_at = settings.tol / 2, settings.slow if settings.accelerate else np.inf
    best, idle = np.inf, 0
    while True:
        steps = len(optimiser.path) - 1
        length = optimiser.length
        gained = steps == 0 or optimiser.llfs[-1] > optimiser.llfs[-2] + optimiser.noise
        best, idle = min(best, length), 0 if gained or length < best else idle + 1
        last = steps >= settings.maxiter or idle >= STALL or optimiser.stuck
        progress.update(f"step {steps}, moving {length:.1e} standard errors")

        if not (last or steps >= look_at or (steps and length < look_below)):
            optimiser.advance(settings.accelerate)
            continue
        if not verify and steps < settings.slow and length < look_below:
            return optimiser.solution(None, length, True)
        progress.update(f"step {steps}, computing the information")
        observed_information = optimiser.observed_information()
        score = problem.score(optimiser.point.expected, optimiser.point.params)
        newton = observed_information.solve(score)
        distance = float(np.sqrt(abs(score @ newton)))
        converged = distance < settings.tol and observed_information.is_maximum
        if converged or last:
            optimiser.check_step()
            return optimiser.solution(observed_information, distance, converged)
        if settings.accelerate and optimiser.leap(newton):
            look_at = steps + 1
        else:
            look_below = min(0.5, settings.tol / max(distance, settings.tol)) * length
            look_at = steps + SLOW // 2 if settings.accelerate else np.inf
            optimiser.advance(settings.accelerate)


class _Optimiser:
    """The present point, and the three ways to leave it. None of them lowers the likelihood."""

    def __init__(self, problem: EMProblem, start: Array) -> None:
        self.problem = problem
        self.path: list[Array] = []
        self.llfs: list[float] = []
        self.e_steps, self.stuck = 0, False
        self._anderson = Anderson(problem.units)
        point = self._evaluate(start)
        if not np.isfinite(point.llf):
            raise MissregError("The likelihood is not finite at the start. Check start_params.")
        self._accept(point)

    def advance(self, accelerate: bool) -> None:
        """An extrapolated step if that gains, and otherwise the EM step."""
        proposal = self._anderson.propose() if accelerate else None
        if proposal is not None:
            plain = self.point.params + self.step
            if self._attempt(plain + self._within_reach(proposal - plain)):
                return
            self._anderson.forget()
        # With a tiny residual variance, rounding can exceed both `noise` and the step's gain.
        if self.length**2 < 1e4 * self.noise:
            self.noise *= 1e4
        if self.problem.guaranteed:
            self._accept(self._sound_step())
        else:  # an M-step that is one Newton step may overshoot; a shorter one cannot
            self.stuck = not self._backtrack(self.step, 30)

    def check_step(self) -> None:
        """Acceleration can reach the optimum in spite of a faulty M-step, so try it there."""
        if self.problem.guaranteed:
            self._sound_step()

    def leap(self, newton: Array) -> bool:
        return self._backtrack(self._within_reach(newton), 6)

    def observed_information(self) -> ObservedInformation:
        at = (self.point.expected, self.point.params)
        complete = self.problem.complete_information(*at)
        floor = self.problem.information_floor(self.point.expected)
        return ObservedInformation(complete, self.problem.missing_information(*at), floor)

    def solution(
        self, observed_information: ObservedInformation | None, distance: float, converged: bool
    ) -> Solution:
        trace = np.array(self.path), np.array(self.llfs)
        return Solution(self.point, observed_information, distance, converged, *trace, self.e_steps)

    def _sound_step(self) -> Point:
        before, new = self.point, self.point.params + self.step
        point = self._evaluate(new) if np.isfinite(new).all() else None
        if point is None or not np.isfinite(point.llf):
            fault = (
                "the M-step returned"
                if point is None
                else "the log-likelihood at the new parameters is"
            )
            fault += " NaN or infinite"
        elif point.llf < before.llf - 1e-9 - 1e-11 * abs(before.llf):
            fault = f"the log-likelihood fell from {before.llf:.10g} to {point.llf:.10g}"
        else:
            return point
        raise MissregError(
            f"At iteration {len(self.path)}, {fault}, going from {before.params} to {new}. EM "
            "cannot do that, so the E-step, the M-step or the log-likelihood has a bug. With a "
            "prior, the M-step must include it."
        )

    def _within_reach(self, move: Array) -> Array:
        reach = self.problem.reach + np.abs(self.point.params) / 4
        return move / max(1.0, (np.abs(move) / reach).max())

    def _backtrack(self, move: Array, tries: int) -> bool:
        # Any step is harmless if it is short enough, so one that is cut far must really gain.
        return any(self._attempt(self.point.params + move / 2**i, i > 2) for i in range(tries))

    def _attempt(self, params: Array, must_gain: bool = False) -> bool:
        point = self._evaluate(params)
        least = self.point.llf + (self.noise if must_gain else -self.noise)
        if not (np.isfinite(point.llf) and point.llf >= least):
            return False
        self._accept(point)
        return True

    def _evaluate(self, params: Array) -> Point:
        self.e_steps += 1
        return Point(params, *self.problem.e_step(params))

    def _accept(self, point: Point) -> None:
        self.point = point
        self.noise = 1e-12 + 1e-14 * abs(point.llf)  # rounding error in a sum of this size
        self.path.append(point.params)
        self.llfs.append(point.llf)
        self.step = self.problem.m_step(point.expected, point.params) - point.params
        self.length = self.problem.length(point.expected, point.params, self.step)
        self._anderson.record(point.params, self.step)


def convergence_notes(
    solution: Solution, settings: Settings, remedy: str = "Try a simpler model."
) -> list[str]:
    """Warn of a climb that stopped short, and return the warning for the summary."""
    if solution.converged:
        return []
    steps = len(solution.llfs) - 1
    remedy = "Raise maxiter." if steps >= settings.maxiter else remedy
    where = f"about {solution.distance:.2g} standard errors from the maximum (tol={settings.tol:g})"
    if solution.observed_information is not None and not solution.observed_information.is_maximum:
        where = "at a point that is not a maximum, so there are no standard errors"
    message = f"The fit did not converge: after {steps:,} steps it stopped {where}. {remedy}"
    return [warn(message, ConvergenceWarning)]
