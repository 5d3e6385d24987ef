"""Maximise a mixed model's likelihood, and derive what is reported from the optimum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from missreg._conditionals.normal import VanishingVariance
from missreg._covariance import small_sample
from missreg._covariance.effects import EffectsKernel
from missreg._covariance.joint import Joint
from missreg._covariance.kernel import derivative
from missreg._covariance.marginal import Evaluation, Marginal
from missreg._covariance.restricted import RestrictedJoint
from missreg._covariance.system import System
from missreg._design.rank import unbounded_error
from missreg._errors import MissregError, listing
from missreg._fitting.identification import require_identified
from missreg._fitting.solving import start_values
from missreg._linalg import group_sums, matrix_root
from missreg._optimize.differences import jacobian, spectral_radius
from missreg._optimize.information import ObservedInformation
from missreg._optimize.loop import Settings, Solution, maximize
from missreg._optimize.progress import Progress
from missreg._types import Array


def fit_system(
    system: System,
    reml: bool,
    method: str,
    settings: Settings,
    progress: Progress,
    start: Any = None,
) -> Fit:
    """Maximise the likelihood, or the restricted one. `start` is the user's start_params."""
    problem, params = system.problem(reml, method), _start(system, start)
    if isinstance(problem, Marginal):
        if method == "newton":  # there is nothing to gain on Newton's method
            settings = replace(settings, accelerate=False)
        return Fit(
            system, problem, _solve(system, problem, params, settings, progress), reml, method
        )

    ml = Fit(system, problem, _solve(system, problem, params, settings, progress), False, method)
    if not reml:
        return ml
    if start is None and ml.solution.converged:
        # A variance that ML put at zero could never leave it, so V starts a little way off.
        variances = 0.98 * ml.at.params + 0.02 * params[system.variances]
        params = np.append(ml.solution.point.params[: system.variances.start], variances)
    restricted = RestrictedJoint(problem, ml.solution.point.expected)
    solution = _solve(system, restricted, params, settings, progress)
    if solution.converged and not ml.solution.converged:  # the expected design was not final
        solution = replace(solution, converged=False, distance=ml.solution.distance)
    return Fit(system, restricted, solution, True, method, ml)


def _solve(
    system: System, problem: Marginal | Joint, start: Array, settings: Settings, progress: Progress
) -> Solution:
    try:
        solution = maximize(problem, start, settings, progress)
    except VanishingVariance as vanished:
        raise unbounded_error(system.design.spec, vanished) from None
    if solution.converged:
        assert solution.observed_information is not None
        require_identified(
            solution.observed_information, system.combinations, system.design.regression.columns
        )
    return solution


def _start(system: System, start: Any) -> Array:
    """The user may give the coefficients and, for random effects, the components after them."""
    params, names, kernel = system.start(), system.design.regression.coding.names, system.kernel
    if start is None:
        return params
    if isinstance(kernel, EffectsKernel) and np.size(start) == len(names) + kernel.size:
        start, variances = np.split(np.asarray(start, dtype=float), [len(names)])
        try:
            with np.errstate(all="ignore"):
                params[system.variances] = kernel.from_components(variances / system.spread**2)
        except np.linalg.LinAlgError:
            labels = listing(" ".join(label) for label in kernel.labels)
            raise MissregError(f"In start_params, {labels} must be positive definite.") from None
    params[system.coefficients] = system.from_user(
        start_values(start, names, system.design.estimability)
    )
    return params


@dataclass(frozen=True)
class Fit:
    """An optimum of a system's likelihood, with the covariances that follow from it."""

    system: System
    problem: Marginal | Joint
    solution: Solution
    reml: bool
    method: str
    ml: Fit | None = None  # the ML fit on which REML with incomplete covariates rests

    @property
    def likelihood(self) -> Fit:
        """The fit whose criterion is reported and compared.

        The adjusted likelihood of restricted.py cannot be compared between models, so a fit with
        incomplete covariates answers with its ML fit.
        """
        return self.ml or self

    @property
    def observed_information(self) -> ObservedInformation:
        assert self.solution.observed_information is not None
        return self.solution.observed_information

    @property
    def llf(self) -> float:
        return self.solution.point.llf + self.system.llf_shift(self.reml)

    @property
    def at(self) -> Evaluation:
        return self.system.evaluation(self.solution.point.expected)

    @property
    def parameters(self) -> int:
        """All of them, less those of V that the data do not touch."""
        untouched = np.count_nonzero(np.diag(self.at.metric(self._coefficients)) == 0)
        return len(self.solution.point.params) - int(untouched)

    @cached_property
    def louis(self) -> Array:
        return self.observed_information.covariance()

    def covariance(self, kind: str) -> Array:
        """Of the covariates' conditionals and the coefficients, at least.

        With incomplete covariates, "model" and "kenward-roger" are the covariance that complete
        covariates would give, plus what the missing values add to Louis' covariance.
        """
        if kind == "louis":
            return self.louis
        complete = self.at.inverse
        if kind == "kenward-roger":
            complete = small_sample.kenward_roger(self.at, self._variances_roots(kind)[1])
        if self.system.candidates is None:
            return complete
        covariance, span, k = self.louis.copy(), self.system.coefficients, self.system.k
        covariance[span, span] = complete + self._increase[:k, :k]
        return covariance

    def unit_scores(self) -> tuple[Array, Array, Array]:
        """An inverse information, each independent unit's score, and each row's unit."""
        system, point = self.system, self.solution.point
        if isinstance(self.problem, Joint):
            scores = self.problem.subject_scores(point.expected, point.params)
            if self.reml:  # each subject takes an equal share of the adjustment's score
                scores -= scores.mean(axis=0)
            return self.louis, scores, system.subject
        # For the coefficients alone, as with estimating equations.
        scores = self.at.unit_scores(system.columns, self._coefficients)[:, : system.k]
        return self.at.inverse, scores, system.kernel.unit

    def sandwich(self, codes: Array | None) -> tuple[Array, int]:
        """The covariance for clusters of whole units, and their number. `codes` are by row."""
        bread, scores, unit = self.unit_scores()
        cluster = np.arange(len(scores))
        if codes is not None:
            cluster[unit] = codes
            if (cluster[unit] != codes).any():
                raise MissregError(
                    "Rows that the model correlates lie in different clusters. Give groups that "
                    "hold whole subjects, or leave groups out to cluster by subject."
                )
        if (count := len(np.unique(cluster))) < 2:
            raise MissregError("Crossed random effects link all the rows into a single cluster.")
        totals = group_sums(cluster, cluster.max() + 1) @ scores @ bread
        return totals.T @ totals, count

    def user_block(self, covariance: Array) -> Array:
        span = self.system.coefficients
        matrix = self.system.combinations[:, span]
        return matrix @ covariance[span, span] @ matrix.T

    def freedom(self, rule: str) -> dict[str, Any]:
        """The arguments of the "satterthwaite" or the "kenward-roger" degrees of freedom."""
        matrix = self.system.combinations[:, self.system.coefficients]
        known, observed = self._variances_roots(rule)
        arguments = {
            "covariance": matrix @ self.at.inverse @ matrix.T,
            "slopes": matrix @ small_sample.covariance_slopes(self.at, known) @ matrix.T,
        }
        if self.system.candidates is None:
            return arguments
        return arguments | {
            "observed": self.user_block(self.covariance("model")),
            "observed_slopes": matrix
            @ small_sample.covariance_slopes(self.at, observed)
            @ matrix.T,
        }

    def fmi(self) -> Array:
        """What the covariates' gaps take, against the same responses with the covariates known."""
        k = self.system.k
        if self.system.candidates is None:
            return np.zeros(k)
        matrix = self.system.combinations[:, self.system.coefficients]
        added = np.diag(matrix @ self._increase[:k, :k] @ matrix.T)
        return np.maximum(added / np.diag(self.user_block(self.louis)), 0.0)

    def rate(self) -> float:
        """The linear rate of the plain algorithm, from the Jacobian of its step."""
        if self.method == "newton":
            return np.nan if self.system.candidates is None else self.observed_information.rate
        params = self.solution.point.params
        return min(
            spectral_radius(jacobian(self.problem.update, params, np.full(len(params), 1e-5))), 1.0
        )

    def mean_features(self) -> Array | None:
        """The subjects' expected features, averaged over the answered rows."""
        candidates, expected = self.system.candidates, self.solution.point.expected
        if candidates is None:
            return None
        weights = expected.share * np.bincount(candidates.unit, minlength=len(expected.share))
        return candidates.completed(expected.moments[:, :, 0])[0] @ weights / weights.sum()

    def undefined_components(self) -> Array:
        """Which variance components move along a direction in which the likelihood does not."""
        if not self.solution.converged:
            return np.zeros(len(self._slopes), dtype=bool)
        drift = np.linalg.norm(
            self._slopes @ self.observed_information.undefined()[self.system.variances], axis=1
        )
        sizes = np.linalg.norm(self._slopes, axis=1)
        return drift > 1e-3 * sizes + 1e-8 * sizes.max()

    def component_table(self, undefined: Array) -> pd.DataFrame:
        span = self.system.variances
        variance = np.einsum("cp,cp->c", self._slopes @ self.louis[span, span], self._slopes)
        table = np.column_stack([self.system.components(self.at.params), np.sqrt(np.abs(variance))])
        table[undefined] = np.nan
        index = pd.MultiIndex.from_tuples(self.system.kernel.labels, names=["group", "parameter"])
        return pd.DataFrame(table, index, ["estimate", "std_err"])

    @cached_property
    def _known(self) -> Array:
        """Louis' covariance of the coefficients and of V, had the covariates been complete."""
        if self.system.candidates is None:
            return self.louis
        problem, own = self.at.problem, np.append(self._coefficients, self.at.params)
        yardstick = problem.complete_information(self.at, own)
        return ObservedInformation(
            yardstick, problem.missing_information(self.at, own)
        ).covariance()

    @property
    def _increase(self) -> Array:
        """What the missing covariates add to that. It is positive semidefinite."""
        span = slice(self.system.coefficients.start, None)
        return self.louis[span, span] - self._known

    def _variances_roots(self, rule: str) -> tuple[Array, Array]:
        """Roots of the covariance of V's estimate: had the covariates been complete, and as it is.

        Each has shape (the kernel's directions, any). Kenward-Roger for random effects takes the
        expected information, like pbkrtest. All else takes the observed, like lmerTest and mmrm.
        """
        system, jacobian = self.system, self.at.jacobian
        if rule == "kenward-roger" and isinstance(system.kernel, EffectsKernel):
            known = small_sample.expected_root(self.at)
        else:
            known = jacobian @ matrix_root(self._known[system.k :, system.k :])
        if system.candidates is None:
            return known, known
        added = small_sample.nonnegative_root(self._increase[system.k :, system.k :])
        return known, np.hstack([known, jacobian @ added])

    @cached_property
    def _slopes(self) -> Array:
        return derivative(self.system.components, self.at.params)

    @property
    def _coefficients(self) -> Array:
        return self.solution.point.params[self.system.coefficients]
