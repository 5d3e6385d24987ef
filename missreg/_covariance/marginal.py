"""The likelihood of y ~ N(X b, V), as a problem for the EM loop. kernel.py has the notation.

The parameters are b and then V's parameters theta. With c = (-b, 1) the residuals are D c, and

    log-likelihood          -(log|V| + c' D' V^-1 D c + n log(2 pi)) / 2
    its gradient in b       X' V^-1 D c
    its gradient in psi_a   (c' P_a c - tr(V^-1 V_a)) / 2
    its Hessian in psi      tr(V^-1 V_a V^-1 V_b) / 2 - c' Q_ab c.

REML adds the *restriction* -log|X' V^-1 X / 2 pi| / 2, and the maximum of that sum over b is the
restricted likelihood. With incomplete covariates, each product of D with itself is an expectation
(joint.py), and the X of the restriction is the expected design (restricted.py).
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from missreg._covariance.kernel import Kernel, State
from missreg._linalg import group_sums
from missreg._optimize.information import whiten
from missreg._optimize.problem import EMProblem
from missreg._types import Array

METHODS = ["newton", "em", "ecm", "ecme"]


def residual_weights(coefficients: Array) -> Array:
    """c = (-b, 1), for which [X, y] c is the residuals."""
    return np.append(-coefficients, 1)


class Evaluation:
    """The likelihood and its derivatives at one V, as functions of the coefficients.

    Attributes
    ----------
    problem : Marginal
    params : ndarray
        V's parameters, theta.
    base : State
        V for the rows themselves. It gives the determinant and the traces, which need no data.
    state : State
        V for the problem's copies of the rows. It gives the products with D.
    cross_product : ndarray of shape (k + 1, k + 1)
        D' V^-1 D.
    inverse : ndarray of shape (k, k)
        F = (X' V^-1 X)^-1, which is the covariance of `gls` when V is known.
    gls : ndarray of shape (k,)
        The generalised least-squares coefficients, which maximise the likelihood at this V.
    """

    def __init__(self, problem: Marginal, params: Array, base: State, state: State) -> None:
        self.problem = problem
        self.params = params
        self.base = base
        self.state = state
        self.cross_product = np.sum([state.cross_product(d) for d in problem.prepared], axis=0)
        self.inverse = np.linalg.inv(self.cross_product[:-1, :-1])
        self.gls = self.inverse @ self.cross_product[:-1, -1]
        design = problem.design
        self._design = None if design is None else Evaluation(design, params, base, state)

    @property
    def design(self) -> Evaluation:
        """The evaluation whose X' V^-1 X is in the restriction."""
        return self._design or self

    @property
    def restriction(self) -> float:
        """What REML adds to the log-likelihood: -log|X' V^-1 X / 2 pi| / 2."""
        if not self.problem.reml:
            return 0.0
        information = self.design.cross_product[:-1, :-1]
        return -float(np.linalg.slogdet(information / (2 * np.pi))[1]) / 2

    def llf(self, coefficients: Array) -> float:
        c = residual_weights(coefficients)
        n = len(self.problem.kernel.unit)
        deviance = self.base.log_determinant + c @ self.cross_product @ c + n * np.log(2 * np.pi)
        return float(self.restriction - deviance / 2)

    @cached_property
    def jacobian(self) -> Array:
        """d psi / d theta, of shape (directions, parameters)."""
        return self.problem.kernel.jacobian(self.params)

    @cached_property
    def first_order(self) -> Array:
        """Every P_a, of shape (directions, k + 1, k + 1)."""
        return np.sum([self.state.first_order(d) for d in self.problem.prepared], axis=0)

    def second_order_traces(self, matrix: Array) -> Array:
        """tr(matrix Q_ab), of shape (directions, directions)."""
        parts = [self.state.second_order_traces(d, matrix) for d in self.problem.prepared]
        return np.sum(parts, axis=0)

    def second_order_sum(self, weights: Array) -> Array:
        """The sum of weights[a, b] Q_ab, of shape (k + 1, k + 1)."""
        parts = [self.state.second_order_sum(d, weights) for d in self.problem.prepared]
        return np.sum(parts, axis=0)

    def gradient(self, coefficients: Array) -> Array:
        """The gradient in psi, of shape (directions,)."""
        from_data = [
            np.tensordot(evaluation.first_order, matrix)
            for evaluation, matrix in self._trace_terms(coefficients)
        ]
        return (np.sum(from_data, axis=0) - self._traces) / 2

    def score(self, coefficients: Array) -> Array:
        """The gradient in (b, theta)."""
        in_coefficients = self.cross_product[:-1] @ residual_weights(coefficients)
        return np.append(in_coefficients, self.gradient(coefficients) @ self.jacobian)

    def metric(self, coefficients: Array) -> Array:
        """Fisher's information for theta, kept positive where a variance at zero makes it vanish.

        There the Jacobian loses rank, and the likelihood's curvature lies in the chain rule's
        second term. So that term is added, with the absolute values of its eigenvalues.
        """
        values, vectors = np.linalg.eigh(self._chain_rule_hessian(coefficients))
        return self._fisher + (vectors * np.abs(values)) @ vectors.T

    def information(self, coefficients: Array) -> Array:
        """The negative Hessian in (b, theta)."""
        from_data = [
            evaluation.second_order_traces(matrix)
            for evaluation, matrix in self._trace_terms(coefficients)
        ]
        in_theta = self.jacobian.T @ np.sum(from_data, axis=0) @ self.jacobian - self._fisher
        in_theta -= self._chain_rule_hessian(coefficients)
        if self.problem.reml:  # the restriction's Hessian also has tr(F P_a F P_b) / 2
            f_times_p = self.design.inverse @ self.design._first_order_in_theta[:, :-1, :-1]
            in_theta -= pairwise_traces(f_times_p) / 2
        mixed = self._first_order_in_theta[:, :-1] @ residual_weights(coefficients)
        in_coefficients = self.cross_product[:-1, :-1]
        return np.block([[in_coefficients, mixed.T], [mixed, (in_theta + in_theta.T) / 2]])

    def unit_scores(self, columns: Array, coefficients: Array) -> Array:
        """Each copy's ML score in (b, theta), for these rows of [X, y]. (units, parameters)."""
        copies = self.problem.copies
        residuals = columns @ residual_weights(coefficients)
        by_row = columns[:, :-1] * self.state.solve(residuals[:, None])
        in_coefficients = group_sums(copies.unit, copies.units) @ by_row
        in_theta = self.state.unit_scores(residuals) @ self.jacobian
        return np.hstack([in_coefficients, in_theta])

    @cached_property
    def _first_order_in_theta(self) -> Array:
        """Minus the derivative of D' V^-1 D in theta, of shape (parameters, k + 1, k + 1)."""
        return np.tensordot(self.jacobian, self.first_order, (0, 0))

    @cached_property
    def _traces(self) -> Array:
        return self.base.traces()

    @cached_property
    def _fisher(self) -> Array:
        """The expected information for theta under ML."""
        return self.jacobian.T @ self.base.double_traces() @ self.jacobian / 2

    def _trace_terms(self, coefficients: Array) -> list[tuple[Evaluation, Array]]:
        """The data enter the derivatives in psi through sums of tr(M P_a) and of tr(M Q_ab).

        Each item is the evaluation that has the P and Q of one term, and its M. The residuals
        have M = c c'. The restriction has M = F, bordered with zeros for y.
        """
        c = residual_weights(coefficients)
        of_residuals = np.outer(c, c)
        if not self.problem.reml:
            return [(self, of_residuals)]
        of_restriction = np.zeros_like(of_residuals)
        of_restriction[:-1, :-1] = self.design.inverse
        if self.design is self:
            return [(self, of_residuals + of_restriction)]
        return [(self, of_residuals), (self.design, of_restriction)]

    def _chain_rule_hessian(self, coefficients: Array) -> Array:
        return self.problem.kernel.chain_rule_hessian(self.params, self.gradient(coefficients))


def pairwise_traces(matrices: Array) -> Array:
    """tr(M_a M_b) for each pair of a stack of square matrices."""
    return np.tensordot(matrices, matrices, ([1, 2], [2, 1]))


class Marginal(EMProblem[Evaluation]):
    """Maximise the likelihood, or the restricted one. The E-step's result is an `Evaluation`.

    Parameters
    ----------
    kernel : Kernel
        The family of V for the rows that have a response.
    copies : Kernel
        The same family for the rows of `columns`. With complete covariates it is `kernel` itself.
        Otherwise it repeats each subject for every combination of its missing categories.
    columns : sequence of ndarray of shape (rows of copies, k + 1)
        Matrices whose cross-products add up to that of D. Complete covariates have just [X, y].
    reml : bool
    method : str
        One of `METHODS`.
    design : Marginal, optional
        A problem on the same rows, whose X takes the place of this one's in the restriction.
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
        self.kernel = kernel
        self.copies = copies
        self.columns = columns
        self.reml = reml
        self.method = method
        self.design = design
        self.k = columns[0].shape[1] - 1
        self.prepared = [copies.prepare(matrix) for matrix in columns]
        self._last: Evaluation | None = None

    def evaluate(self, theta: Array) -> Evaluation | None:
        """None where V is not a covariance.

        The last result is kept, since an M-step's last trial is the next E-step's point.
        """
        if self._last is None or not np.allclose(self._last.params, theta, 1e-15, 1e-300):
            self._last = None
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                base = self.kernel.at(theta)
                state = base if self.copies is self.kernel else self.copies.at(theta)
                if base is not None and state is not None:
                    self._last = Evaluation(self, theta, base, state)
        return self._last

    def forget(self) -> None:
        """Drop the last evaluation, which refers back here and so would outlive its use."""
        self._last = None

    def e_step(self, params: Array) -> tuple[Evaluation | None, float]:
        evaluation = self.evaluate(params[self.k :])
        if evaluation is None:
            return None, -np.inf
        return evaluation, evaluation.llf(params[: self.k])

    def m_step(self, evaluation: Evaluation, params: Array) -> Array:
        """Newton's step, or EM's with the random effects or the missed visits as missing data.

        The EM methods differ in the coefficients. "em" updates them along with theta, "ecm" after
        theta, and "ecme" by generalised least squares at the new theta, as REML always does.
        """
        if self.method == "newton":
            return self._with_gls(self._newton_step(evaluation))
        coefficients = evaluation.gls if self.reml else params[: self.k]
        gradient = evaluation.gradient(coefficients)
        if self.method == "em" and not self.reml:
            step, explained = self._coefficient_step(evaluation, coefficients)
            return np.append(coefficients + step, self._em_step(evaluation, gradient, explained))
        theta = self._em_step(evaluation, gradient, 0.0)
        if self.reml or self.method == "ecme":
            return self._with_gls(theta)
        at_new_theta = self.evaluate(theta)
        assert at_new_theta is not None
        step, _ = self._coefficient_step(at_new_theta, coefficients)
        return np.append(coefficients + step, theta)

    def score(self, evaluation: Evaluation, params: Array) -> Array:
        return evaluation.score(params[: self.k])

    def complete_information(self, evaluation: Evaluation, params: Array) -> list[Array]:
        """The expected information, as the yardstick against which the observed is measured."""
        return [evaluation.cross_product[:-1, :-1], evaluation.metric(params[: self.k])]

    def missing_information(self, evaluation: Evaluation, params: Array) -> Array:
        yardstick = block_diag(*self.complete_information(evaluation, params))
        return yardstick - evaluation.information(params[: self.k])

    def _em_step(self, evaluation: Evaluation, gradient: Array, explained: float) -> Array:
        theta = self.kernel.em_step(evaluation.params, gradient, explained)
        assert theta is not None
        return theta

    def _coefficient_step(self, evaluation: Evaluation, coefficients: Array) -> tuple[Array, float]:
        """EM's change in b under random effects, and the sum of squares that it explains.

        It is the least-squares fit to the expected errors, which are s^2 V^-1 r.
        """
        residual_variance = self.kernel.components(evaluation.params)[-1]
        x_times_errors = evaluation.score(coefficients)[: self.k] * residual_variance
        step = np.linalg.solve(self._unweighted_cross_product, x_times_errors)
        return step, x_times_errors @ step

    @cached_property
    def _unweighted_cross_product(self) -> Array:
        """X'X."""
        return np.sum([matrix[:, :-1].T @ matrix[:, :-1] for matrix in self.columns], axis=0)

    def _with_gls(self, theta: Array) -> Array:
        evaluation = self.evaluate(theta)
        assert evaluation is not None
        return np.append(evaluation.gls, theta)

    def _profile_llf(self, theta: Array) -> float:
        evaluation = self.evaluate(theta)
        llf = -np.inf if evaluation is None else evaluation.llf(evaluation.gls)
        return llf if np.isfinite(llf) else -np.inf

    def _newton_step(self, evaluation: Evaluation) -> Array:
        """The next theta: by Newton's step near the optimum, else the better of scoring and EM."""
        theta, gls = evaluation.params, evaluation.gls
        step, is_near = self._profile_direction(evaluation)
        step /= max(1.0, (np.abs(step) / (self.reach + np.abs(theta))).max())

        llf_to_beat = evaluation.llf(gls)
        llf_to_beat -= 1e-9 + 1e-13 * abs(llf_to_beat)  # rounding must not stop the last step
        fallback, halvings = theta, 30
        if not is_near:
            with suppress(np.linalg.LinAlgError):
                by_em = self.kernel.em_step(theta, evaluation.gradient(gls), 0.0)
                if by_em is not None and (em_llf := self._profile_llf(by_em)) > llf_to_beat:
                    llf_to_beat = em_llf
                    fallback, halvings = by_em, 2
        for halving in range(halvings):
            trial = theta + step / 2**halving
            if self._profile_llf(trial) > llf_to_beat:
                return trial
        return fallback

    def _profile_direction(self, evaluation: Evaluation) -> tuple[Array, bool]:
        """A step in theta with b profiled out, and whether it is Newton's and not Fisher scoring's.

        Newton's is taken within a standard error of the optimum, or where the observed information
        is within a factor of two of the expected. Both are judged after whitening by the expected.
        """
        k, gls = self.k, evaluation.gls
        whitener = whiten(evaluation.metric(gls), 0.0)[0]
        score = evaluation.score(gls)[k:] @ whitener
        information = evaluation.information(gls)
        mixed = information[k:, :k]
        profiled = information[k:, k:] - mixed @ evaluation.inverse @ mixed.T
        values, vectors = np.linalg.eigh(whitener.T @ profiled @ whitener)
        is_near = score @ score < 1 or (values.min() > 0.5 and values.max() < 2)
        if not is_near:
            return whitener @ score, False
        return whitener @ (vectors @ (score @ vectors / np.maximum(np.abs(values), 1e-4))), True
