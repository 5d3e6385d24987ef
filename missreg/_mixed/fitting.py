"""Maximise a mixed model's likelihood, and derive what is reported from the optimum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from missreg._chain.links import Collapse
from missreg._engine.differences import jacobian, spectral_radius
from missreg._engine.information import Curvature
from missreg._engine.loop import Settings, Solution, maximize
from missreg._engine.progress import Progress
from missreg._errors import MissregError, listing
from missreg._inference.profile import matrix_root
from missreg._inference.solving import require_identified, start_values
from missreg._mixed.effects import EffectsKernel
from missreg._mixed.joint import Joint
from missreg._mixed.kernel import derivative, summer
from missreg._mixed.marginal import Evaluation, Marginal
from missreg._mixed.system import System
from missreg._types import Array


def fit_system(
    system: System,
    reml: bool,
    method: str,
    settings: Settings,
    progress: Progress,
    start: Any = None,
) -> Fit:
    problem = system.problem(reml, method)
    if method == "newton" and isinstance(problem, Marginal):
        settings = replace(
            settings, accelerate=False
        )  # there is nothing to gain on Newton's method
    try:
        solution = maximize(problem, _start(system, start), settings, progress)
    except Collapse as collapse:
        raise system.assembly.explain(collapse) from None
    fit = Fit(system, problem, solution, reml, method)
    if solution.converged:
        require_identified(fit.curvature, system.combinations, system.assembly.coding.names)
    return fit


def _start(system: System, start: Any) -> Array:
    """The user may give the coefficients and, for random effects, the components after them."""
    params, names, kernel = system.start(), system.assembly.coding.names, system.kernel
    if start is None:
        return params
    if isinstance(kernel, EffectsKernel) and np.size(start) == system.k + kernel.size:
        start, variances = np.split(np.asarray(start, dtype=float), [system.k])
        try:
            with np.errstate(all="ignore"):
                params[system.variances] = kernel.from_components(variances / system.spread**2)
        except np.linalg.LinAlgError:
            labels = listing(" ".join(label) for label in kernel.labels)
            raise MissregError(f"In start_params, {labels} must be positive definite.") from None
    params[system.coefficients] = system.from_user(start_values(start, names))
    return params


@dataclass(frozen=True)
class Fit:
    system: System
    problem: Marginal | Joint
    solution: Solution
    reml: bool
    method: str

    @property
    def curvature(self) -> Curvature:
        assert self.solution.curvature is not None
        return self.solution.curvature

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
        return self.curvature.covariance()

    def covariance(self, kind: str) -> Array:
        """Of the covariate links and the coefficients, at least."""
        if kind == "kenward-roger":
            return self.at.kenward_roger(self.louis[self.system.variances, self.system.variances])
        return self.at.inverse if kind == "model" else self.louis

    def unit_scores(self) -> tuple[Array, Array, Array]:
        """An inverse information, each independent unit's score, and each row's unit."""
        system, point = self.system, self.solution.point
        if isinstance(self.problem, Joint):
            return (
                self.louis,
                self.problem.subject_scores(point.expected, point.params),
                system.subject,
            )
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
        totals = summer(cluster, cluster.max() + 1) @ scores @ bread
        return totals.T @ totals, count

    def user_block(self, covariance: Array) -> Array:
        span = self.system.coefficients
        matrix = self.system.combinations[:, span]
        return matrix @ covariance[span, span] @ matrix.T

    def satterthwaite(self) -> dict[str, Any]:
        """The arguments of the Satterthwaite and Kenward-Roger rules."""
        system = self.system
        matrix = system.combinations[:, system.coefficients]
        root = matrix_root(self.louis[system.variances, system.variances])
        return {
            "covariance": matrix @ self.at.inverse @ matrix.T,
            "slopes": matrix @ np.tensordot(root, self.at.inverse_slopes(), (0, 0)) @ matrix.T,
            "observed": None if system.candidates is None else self.user_block(self.louis),
        }

    def fmi(self) -> Array:
        """What the covariates' gaps take, against the same responses with the covariates known."""
        if self.system.candidates is None:
            return np.zeros(self.system.k)
        matrix = self.system.combinations[:, self.system.coefficients]
        own = np.append(self._coefficients, self.at.params)
        blocks = self.at.problem.complete_information(self.at, own)
        known = Curvature(blocks, self.at.problem.missing_information(self.at, own)).covariance()
        complete = np.diag(matrix @ known[: self.system.k, : self.system.k] @ matrix.T)
        return np.maximum(1 - complete / np.diag(self.user_block(self.louis)), 0.0)

    def rate(self) -> float:
        """The linear rate of the plain algorithm, from the Jacobian of its step."""
        if self.method == "newton":
            return np.nan if self.system.candidates is None else self.curvature.rate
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
            self._slopes @ self.curvature.undefined()[self.system.variances], axis=1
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
    def _slopes(self) -> Array:
        return derivative(self.system.components, self.at.params)

    @property
    def _coefficients(self) -> Array:
        return self.solution.point.params[self.system.coefficients]
