"""Give a user's problem what the loop needs, by numerical differences where it has no formula.

The objective is the log-likelihood plus the log prior. The user's parameters have any scale, so
each has a `unit`, about its standard error, and the steps of all differences are fractions of it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from missreg._errors import MissregError, listing
from missreg._optimize import differences
from missreg._optimize.information import supplemented_information, whiten
from missreg._optimize.problem import EMProblem
from missreg._types import Array
from missreg.em._problems import Piece

CovType = Literal["louis", "sem", "numerical"]
INVALID = object()  # in place of the expectations, outside the parameter space; None may be valid
# The members that a problem must have for each kind of standard error.
NEEDS: dict[CovType, list[str]] = {
    "louis": ["complete_information", "missing_information"],
    "sem": ["complete_information"],
    "numerical": [],
}


class Sampling(NamedTuple):
    """The further arguments of a Monte Carlo E-step."""

    rng: np.random.Generator
    draws: int


class Adapter(EMProblem[object]):
    """A user's problem, as the loop's.

    Parameters
    ----------
    problem : object
        Anything with some of the members that `Steps` lists. They are looked up by name.
    size : int
        The number of parameters.
    log_prior : callable or None
    gradient : bool
        Whether to ignore the problem's M-step, and take one Newton step on Q instead.
    cov_type : str or None
        None is "louis" if the problem allows it, and otherwise "numerical".
    """

    reach = np.inf
    units: Array

    def __init__(
        self,
        problem: Any,
        size: int,
        log_prior: Callable[[Array], float] | None,
        gradient: bool,
        cov_type: CovType | None,
    ) -> None:
        self.problem = problem
        self.size = size
        self.log_prior = log_prior
        self.sampling: Sampling | None = None
        self._m_steps = [] if gradient else _m_steps_of(problem)
        self.guaranteed = bool(self._m_steps)
        self._require(["e_step"], "A problem")
        if not self._m_steps:
            self._require(
                ["complete_information"], "The gradient form, which stands in for an m_step,"
            )
        if cov_type is None:
            cov_type = "louis" if all(map(self.has, NEEDS["louis"])) else "numerical"
        self._require(NEEDS[cov_type], f"cov_type={cov_type!r}")
        self.cov_type = cov_type

    def has(self, name: str) -> bool:
        """Whether the user's problem has this member."""
        return getattr(self.problem, name, None) is not None

    def has_full_m_step(self, params: Array) -> bool:
        """Whether the update has EM's own Jacobian at the optimum `params`."""
        if not self._m_steps:
            return True  # the gradient form does
        if len(self._m_steps) > 1:
            return False  # a cycle may hold an ECME step
        # A true maximiser of Q does not depend on where it starts from.
        expected = self.e_step(params)[0]
        from_here = self.m_step(expected, params)
        from_nearby = self.m_step(expected, params + 0.01 * self.units)
        return bool((np.abs(from_here - from_nearby) < 1e-6 * self.units).all())

    def begin(self, params: Array) -> float | None:
        """Learn the parameters' units, and return the log-likelihood if the problem gives one.

        This E-step is unguarded, so that a fault in it shows.
        """
        result = self._user_e_step(params)
        if not (isinstance(result, tuple) and len(result) == 2 and np.size(result[1]) == 1):
            raise MissregError(
                "e_step must return a pair: the expectations, and the log-likelihood."
            )
        llf = result[1]
        if llf is not None and np.isfinite(llf):
            self.units = differences.natural_units(self.objective, params)
        else:
            self.units = np.where(params != 0, np.abs(params), 1.0) / 10
        return None if llf is None else float(np.squeeze(llf))

    def e_step(self, params: Array) -> tuple[object, float]:
        if self.has("valid") and not self.problem.valid(params):
            return INVALID, -np.inf
        try:  # acceleration may try a point outside the parameter space
            with np.errstate(all="ignore"):
                expected, llf = self._user_e_step(params)
                if llf is None:
                    return expected, np.nan
                return expected, float(np.squeeze(llf)) + self.prior(params)
        except (ValueError, ArithmeticError):
            return INVALID, np.nan

    def update(self, params: Array) -> Array:
        return self.m_step(self.e_step(params)[0], params)

    def objective(self, params: Array) -> float:
        return self.e_step(params)[1]

    def prior(self, params: Array) -> float:
        """The log prior."""
        return 0.0 if self.log_prior is None else float(np.squeeze(self.log_prior(params)))

    def m_step(self, expected: object, params: Array) -> Array:
        if expected is INVALID:
            return params * np.nan
        if not self._m_steps:  # Lange's gradient algorithm, kept uphill where Q is not concave
            whitener = whiten(self._stated_information(expected, params), 0.0).whitener
            return params + whitener @ (self.score(expected, params) @ whitener)
        with np.errstate(all="ignore"):
            for step in self._m_steps:
                params = self._as_array(step(expected, params.copy()), "m_step", ndim=1)
        return params

    def length(self, expected: object, params: Array, step: Array) -> float:
        return float(np.linalg.norm(step / self.units))

    def score(self, expected: object, params: Array) -> Array:
        steps = self.units / 500
        if not self.has("score"):
            return differences.jacobian(self.objective, params, steps)
        score = self._as_array(self.problem.score(expected, params), "score", ndim=1)
        if self.log_prior is not None:
            score += differences.jacobian(self.prior, params, steps)
        return score

    def complete_information(self, expected: object, params: Array) -> list[Array]:
        """The loop asks for this near the optimum, so it is also the time to renew the units."""
        if np.isfinite(self.objective(params)):
            self.units = differences.natural_units(self.objective, params)
        return [self._yardstick(expected, params)]

    def missing_information(self, expected: object, params: Array) -> Array:
        if self.cov_type == "louis":
            stated = self.problem.missing_information(expected, params)
            missing = self._as_array(stated, "missing_information", ndim=2)
        elif self.cov_type == "sem":
            if not self.has_full_m_step(params):
                raise MissregError(
                    "Supplemented EM needs one full M-step, not a cycle or a step whose result "
                    "depends on where it starts. Use cov_type='numerical'."
                )
            complete = self._stated_information(expected, params)
            missing = supplemented_information(self.update, params, [complete])
        else:
            yardstick = self._yardstick(expected, params)
            missing = yardstick + differences.hessian(self.objective, params, self.units / 300)
        if np.isfinite(missing).all():
            return missing
        # On a boundary there are no differences to take. This makes the point no maximum.
        return 2 * self._yardstick(expected, params)

    def _user_e_step(self, params: Array) -> Any:
        sampling = {} if self.sampling is None else self.sampling._asdict()
        return self.problem.e_step(params.copy(), **sampling)

    def _yardstick(self, expected: object, params: Array) -> Array:
        """The complete information or, without a formula for it, a matrix of the right size."""
        if self.has("complete_information"):
            return self._stated_information(expected, params)
        return np.diag(self.units**-2)

    def _stated_information(self, expected: object, params: Array) -> Array:
        """The problem's complete information, with the prior's."""
        stated = self.problem.complete_information(expected, params)
        information = self._as_array(stated, "complete_information", ndim=2)
        if self.log_prior is not None:
            information -= differences.hessian(self.prior, params, self.units / 300)
        return information

    def _as_array(self, value: object, name: str, ndim: int) -> Array:
        """A copy of what the member `name` returned, as a vector or a square matrix."""
        if isinstance(value, Mapping):
            raise MissregError(
                f"{name} must return numbers in the order of start_params, not a dict."
            )
        array = np.array(value, dtype=float)
        if array.size != self.size**ndim:
            raise MissregError(
                f"{name} returned {array.size} numbers, but there are {self.size} parameters."
            )
        return array.reshape([self.size] * ndim)

    def _require(self, names: list[str], what: str) -> None:
        if lacking := [name for name in names if not self.has(name)]:
            raise MissregError(f"{what} needs {listing(lacking)}. Add it to the problem.")


def _m_steps_of(problem: object) -> list[Piece]:
    """None, one, or the conditional maximisations of an ECM cycle."""
    m_step = getattr(problem, "m_step", None)
    if m_step is None:
        return []
    return list(m_step) if isinstance(m_step, Sequence) else [m_step]
