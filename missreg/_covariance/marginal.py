"""The likelihood of correlated normal responses, as a problem for the EM loop.

The parameters are the coefficients b and then those of V. For REML the objective is the
log-likelihood minus log|X' V^-1 X| / 2, whose maximum over b is the restricted likelihood.
With incomplete covariates, the X of that term is the expected design of restricted.py.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from missreg._covariance.kernel import Kernel, State
from missreg._linalg import group_sums
from missreg._optimize.information import whiten
from missreg._optimize.problem import EMProblem
from missreg._types import Array

METHODS = ["newton", "em", "ecm", "ecme"]


class Evaluation:
    """The derivatives at one V. `base` is for the rows themselves, and `state` for their copies."""

    def __init__(self, problem: Marginal, params: Array, base: State, state: State) -> None:
        self.problem, self.params, self.base, self.state = problem, params, base, state
        self.gram = np.sum([state.gram(data) for data in problem.sets], axis=0)
        self.inverse = np.linalg.inv(self.gram[:-1, :-1])
        self.best = self.inverse @ self.gram[:-1, -1]  # generalised least squares
        design = problem.design
        self._design = None if design is None else Evaluation(design, params, base, state)

    @property
    def design(self) -> Evaluation:
        """The evaluation whose X' V^-1 X is in the restricted likelihood."""
        return self._design or self

    @property
    def restriction(self) -> float:
        """What REML adds to the log-likelihood: -log|X' V^-1 X / 2 pi| / 2."""
        if not self.problem.reml:
            return 0.0
        return -float(np.linalg.slogdet(self.design.gram[:-1, :-1] / (2 * np.pi))[1]) / 2

    def llf(self, coefficients: Array) -> float:
        weights, rows = np.append(-coefficients, 1), len(self.problem.kernel.unit)
        total = self.base.log_determinant + weights @ self.gram @ weights
        return float(self.restriction - (total + rows * np.log(2 * np.pi)) / 2)

    @cached_property
    def jacobian(self) -> Array:
        return self.problem.kernel.jacobian(self.params)

    @cached_property
    def raw_slopes(self) -> Array:
        return np.sum([self.state.slopes(data) for data in self.problem.sets], axis=0)

    @cached_property
    def slopes(self) -> Array:
        """Minus the derivative of `gram` with respect to each parameter."""
        return np.tensordot(self.jacobian, self.raw_slopes, (0, 0))

    @cached_property
    def traces(self) -> Array:
        return self.base.traces()

    @cached_property
    def fisher(self) -> Array:
        return self.jacobian.T @ self.base.double_traces() @ self.jacobian / 2

    def gradient(self, coefficients: Array) -> Array:
        """In the kernel's directions."""
        parts = [np.tensordot(at.raw_slopes, weights) for at, weights in self._forms(coefficients)]
        return (np.sum(parts, axis=0) - self.traces) / 2

    def score(self, coefficients: Array) -> Array:
        pull = self.gram[:-1] @ np.append(-coefficients, 1)
        return np.append(pull, self.gradient(coefficients) @ self.jacobian)

    def metric(self, coefficients: Array) -> Array:
        """Fisher's information for V, kept positive where a variance at zero makes it vanish."""
        values, vectors = np.linalg.eigh(self._bend(coefficients))
        return self.fisher + (vectors * np.abs(values)) @ vectors.T

    def information(self, coefficients: Array) -> Array:
        """The negative Hessian in all the parameters."""
        raw = np.sum([at.curvature(weights) for at, weights in self._forms(coefficients)], axis=0)
        own = self.jacobian.T @ raw @ self.jacobian - self.fisher - self._bend(coefficients)
        if self.problem.reml:
            turned = self.design.inverse @ self.design.slopes[:, :-1, :-1]
            own -= np.tensordot(turned, turned, ([1, 2], [2, 1])) / 2
        cross = self.slopes[:, :-1] @ np.append(-coefficients, 1)
        return np.block([[self.gram[:-1, :-1], cross.T], [cross, (own + own.T) / 2]])

    def curvature(self, weights: Array) -> Array:
        """tr(weights Q_ab), for each pair of directions."""
        return np.sum([self.state.curvature(data, weights) for data in self.problem.sets], axis=0)

    def unit_scores(self, columns: Array, coefficients: Array) -> Array:
        """Each unit's ML score for these rows of [X, y], of shape (units, parameters)."""
        kernel, residuals = self.problem.copies, columns @ np.append(-coefficients, 1)
        pulls = columns[:, :-1] * self.state.solve(residuals[:, None])
        own = self.state.unit_scores(residuals) @ self.jacobian
        return np.hstack([group_sums(kernel.unit, kernel.units) @ pulls, own])

    def _forms(self, coefficients: Array) -> list[tuple[Evaluation, Array]]:
        """Matrices M such that the data enter the score of V through the sum of tr(M P_a)."""
        weights = np.append(-coefficients, 1)
        residual = np.outer(weights, weights)
        if not self.problem.reml:
            return [(self, residual)]
        restriction = np.zeros_like(residual)
        restriction[:-1, :-1] = self.design.inverse
        if self.design is self:
            return [(self, residual + restriction)]
        return [(self, residual), (self.design, restriction)]

    def _bend(self, coefficients: Array) -> Array:
        return self.problem.kernel.bend(self.params, self.gradient(coefficients))


class Marginal(EMProblem):
    """`columns` are matrices [X, y] for the rows of `copies`, whose cross-products add up.

    With nothing missing there is one, and `copies` is the kernel itself. If `design` is given,
    REML's determinant is that of its columns, which are for the same rows.
    """

    def __init__(
        self,
        kernel: Kernel,
        copies: Kernel,
        columns: Sequence[Array],
        reml: bool,
        method: str,
        design: Marginal | None = None,
    ) -> None:
        self.design = design
        self.kernel, self.copies, self.reml, self.method = kernel, copies, reml, method
        self.columns, self.k = columns, columns[0].shape[1] - 1
        self.sets = [copies.prepare(own) for own in columns]
        self._last: Evaluation | None = None

    def at(self, params: Array) -> Evaluation | None:
        """None where V is not a covariance. An M-step's last trial is the next E-step's point."""
        if self._last is None or not np.allclose(self._last.params, params, 1e-15, 1e-300):
            self._last = None
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                base = self.kernel.at(params)
                state = base if self.copies is self.kernel else self.copies.at(params)
                if base is not None and state is not None:
                    self._last = Evaluation(self, params, base, state)
        return self._last

    def forget(self) -> None:
        """Drop the last evaluation, which refers back here and so would outlive its use."""
        self._last = None

    def e_step(self, params: Array) -> tuple[Any, float]:
        at = self.at(params[self.k :])
        return at, -np.inf if at is None else at.llf(params[: self.k])

    def m_step(self, at: Evaluation, params: Array) -> Array:
        """docs/mixed.md defines the methods."""
        coefficients = at.best if self.reml else params[: self.k]
        if self.method == "newton":
            return self._with_best_coefficients(self._newton(at))
        explained = 0.0
        if self.method == "em" and not self.reml:
            pull = at.score(coefficients)[: self.k] * self.kernel.components(at.params)[-1]
            move = np.linalg.solve(self._cross, pull)
            explained, new_coefficients = pull @ move, coefficients + move
        new = self.kernel.em_step(at.params, at.gradient(coefficients), explained)
        assert new is not None
        if self.reml or self.method == "ecme":
            return self._with_best_coefficients(new)
        if self.method == "ecm":
            halfway = self.at(new)
            assert halfway is not None
            pull = halfway.score(coefficients)[: self.k] * self.kernel.components(new)[-1]
            new_coefficients = coefficients + np.linalg.solve(self._cross, pull)
        return np.append(new_coefficients, new)

    def score(self, at: Evaluation, params: Array) -> Array:
        return at.score(params[: self.k])

    def complete_information(self, at: Evaluation, params: Array) -> list[Array]:
        """The yardstick against which the observed information is measured."""
        return [at.gram[:-1, :-1], at.metric(params[: self.k])]

    def missing_information(self, at: Evaluation, params: Array) -> Array:
        yardstick = block_diag(*self.complete_information(at, params))
        return yardstick - at.information(params[: self.k])

    @cached_property
    def _cross(self) -> Array:
        return np.sum([own[:, :-1].T @ own[:, :-1] for own in self.columns], axis=0)

    def _with_best_coefficients(self, params: Array) -> Array:
        at = self.at(params)
        assert at is not None
        return np.append(at.best, params)

    def _profile(self, params: Array) -> float:
        at = self.at(params)
        llf = -np.inf if at is None else at.llf(at.best)
        return llf if np.isfinite(llf) else -np.inf

    def _newton(self, at: Evaluation) -> Array:
        """Newton's step near the optimum; far from it, the better of scoring and EM."""
        k, metric = self.k, at.metric(at.best)
        white = whiten(metric, 0.0)[0]
        pull = at.score(at.best)[k:] @ white
        information = at.information(at.best)
        cross = information[k:, :k]
        profiled = information[k:, k:] - cross @ at.inverse @ cross.T
        values, vectors = np.linalg.eigh(white.T @ profiled @ white)
        near = pull @ pull < 1 or (values.min() > 0.5 and values.max() < 2)
        if near:
            pull = vectors @ (pull @ vectors / np.maximum(np.abs(values), 1e-4))
        move = white @ pull
        move /= max(1.0, (np.abs(move) / (self.reach + np.abs(at.params))).max())

        best, llf = at.params, at.llf(at.best)
        llf -= 1e-9 + 1e-13 * abs(llf)  # rounding must not stop the last step
        with suppress(np.linalg.LinAlgError):
            em = None if near else self.kernel.em_step(at.params, at.gradient(at.best), 0.0)
            if em is not None and (reached := self._profile(em)) > llf:
                best, llf = em, reached
        for halvings in range(30 if best is at.params else 2):
            if self._profile(trial := at.params + move / 2**halvings) > llf:
                return trial
        return best
