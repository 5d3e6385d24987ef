"""Give a user's problem what the loop needs, by numerical differences where it has no formula."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from missreg._errors import MissregError, listing
from missreg._optimize import differences
from missreg._optimize.information import supplemented_information, whiten
from missreg._optimize.problem import EMProblem
from missreg._types import Array

INVALID = object()  # in place of the expectations, outside the parameter space
NEEDS = {
    "louis": ["complete_information", "missing_information"],
    "sem": ["complete_information"],
    "numerical": [],
}


class Adapter(EMProblem):
    """The objective is the log-likelihood plus the log prior."""

    reach = np.inf
    units: Array

    def __init__(
        self,
        problem: Any,
        size: int,
        log_prior: Callable[[Array], float] | None,
        gradient: bool,
        cov_type: str | None,
    ) -> None:
        self.problem, self.size, self.log_prior = problem, size, log_prior
        self.sampling: dict[str, Any] = {}  # further arguments of a Monte Carlo E-step
        steps = getattr(problem, "m_step", None)
        self.steps = (
            []
            if gradient or steps is None
            else list(steps)
            if isinstance(steps, Sequence)
            else [steps]
        )
        self.guaranteed = bool(self.steps)
        self._require(["e_step"], "A problem")
        if not self.steps:
            self._require(
                ["complete_information"], "The gradient form, which stands in for an m_step,"
            )
        louis = all(map(self.has, NEEDS["louis"]))
        self.cov_type = cov_type or ("louis" if louis else "numerical")
        self._require(NEEDS[self.cov_type], f"cov_type={self.cov_type!r}")

    def is_full(self, params: Array) -> bool:
        """Whether steps are EM's own: a maximiser does not depend on where it starts from."""
        if len(self.steps) != 1:
            # At the optimum the gradient form has EM's Jacobian. A cycle may hold an ECME step.
            return not self.steps
        expected = self.e_step(params)[0]
        here, there = (self.m_step(expected, params + k * self.units) for k in (0, 0.01))
        return bool((np.abs(here - there) < 1e-6 * self.units).all())

    def has(self, name: str) -> bool:
        return getattr(self.problem, name, None) is not None

    def begin(self, params: Array) -> float | None:
        """Call the E-step unguarded, so that a fault shows, and learn the parameters' sizes."""
        result = self.problem.e_step(params.copy(), **self.sampling)
        if not (isinstance(result, tuple) and len(result) == 2 and np.size(result[1]) == 1):
            raise MissregError(
                "e_step must return a pair: the expectations, and the log-likelihood."
            )
        self.units = np.where(params != 0, np.abs(params), 1.0) / 10
        if result[1] is not None and np.isfinite(result[1]):
            self.units = differences.natural_units(self.objective, params)
        return result[1]

    def e_step(self, params: Array) -> tuple[Any, float]:
        if self.has("valid") and not self.problem.valid(params):
            return INVALID, -np.inf
        try:  # acceleration may try a point outside the parameter space
            with np.errstate(all="ignore"):
                expected, llf = self.problem.e_step(params.copy(), **self.sampling)
                return expected, np.nan if llf is None else float(np.squeeze(llf)) + self.prior(
                    params
                )
        except (ValueError, ArithmeticError):
            return INVALID, np.nan

    def objective(self, params: Array) -> float:
        return self.e_step(params)[1]

    def prior(self, params: Array) -> float:
        return 0.0 if self.log_prior is None else float(np.squeeze(self.log_prior(params)))

    def m_step(self, expected: Any, params: Array) -> Array:
        if expected is INVALID:
            return params * np.nan
        if not self.steps:  # Lange's gradient algorithm, kept uphill where Q is not concave
            white = whiten(self._complete(expected, params), 0.0)[0]
            return params + white @ (self.score(expected, params) @ white)
        with np.errstate(all="ignore"):
            for step in self.steps:
                params = self._shaped(step(expected, params.copy()), "m_step", 1)
        return params

    def length(self, expected: Any, params: Array, step: Array) -> float:
        return float(np.linalg.norm(step / self.units))

    def score(self, expected: Any, params: Array) -> Array:
        if not self.has("score"):
            return differences.jacobian(self.objective, params, self.units / 500)
        own = self._shaped(self.problem.score(expected, params), "score", 1)
        return own + (
            differences.jacobian(self.prior, params, self.units / 500) if self.log_prior else 0.0
        )

    def complete_information(self, expected: Any, params: Array) -> list[Array]:
        """Without a formula for it, any yardstick of the right size will do."""
        if np.isfinite(self.objective(params)):
            self.units = differences.natural_units(self.objective, params)
        return [self._yardstick(expected, params)]

    def missing_information(self, expected: Any, params: Array) -> Array:
        if self.cov_type == "louis":
            found = self._shaped(
                self.problem.missing_information(expected, params), "missing_information", 2
            )
        elif self.cov_type == "sem":
            if not self.is_full(params):
                raise MissregError(
                    "Supplemented EM needs one full M-step, not a cycle or a step whose result "
                    "depends on where it starts. Use cov_type='numerical'."
                )
            found = supplemented_information(
                self.update, params, [self._complete(expected, params)]
            )
        else:
            found = self._yardstick(expected, params) + differences.hessian(
                self.objective, params, self.units / 300
            )
        # On a boundary there are no differences to take. This makes the point no maximum.
        return found if np.isfinite(found).all() else 2 * self._yardstick(expected, params)

    def _yardstick(self, expected: Any, params: Array) -> Array:
        return (
            self._complete(expected, params)
            if self.has("complete_information")
            else np.diag(self.units**-2)
        )

    def _complete(self, expected: Any, params: Array) -> Array:
        own = self._shaped(
            self.problem.complete_information(expected, params), "complete_information", 2
        )
        return own - (
            differences.hessian(self.prior, params, self.units / 300) if self.log_prior else 0.0
        )

    def _shaped(self, value: Any, name: str, dimensions: int) -> Array:
        if isinstance(value, Mapping):
            raise MissregError(
                f"{name} must return numbers in the order of start_params, not a dict."
            )
        array = np.array(value, dtype=float)
        if array.size != self.size**dimensions:
            raise MissregError(
                f"{name} returned {array.size} numbers, but there are {self.size} parameters."
            )
        return array.reshape([self.size] * dimensions)

    def _require(self, names: list[str], what: str) -> None:
        if lacking := [name for name in names if not self.has(name)]:
            raise MissregError(f"{what} needs {listing(lacking)}. Add it to the problem.")
