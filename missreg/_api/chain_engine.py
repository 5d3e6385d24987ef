"""What a fitted chain computes on request."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from missreg._api.completer import Completer
from missreg._conditionals.links import LOG_SD
from missreg._conditionals.outcome import OFFSET_PARTS
from missreg._data.source import Source
from missreg._data.table import Table
from missreg._design.rank import independent_columns
from missreg._errors import MissregError
from missreg._estep.assembly import Assembly
from missreg._estep.plan import Plan
from missreg._fitting.solving import solve
from missreg._formula.expression import Expression
from missreg._optimize.information import ObservedInformation
from missreg._optimize.loop import Settings, Solution
from missreg._optimize.progress import Progress
from missreg._postfit.covariate_table import covariate_table
from missreg._postfit.prediction import Moments, covariate_expressions, predict
from missreg._postfit.profile import matrix_root, profile_limits, separated_profile_limits
from missreg._postfit.row_likelihood import row_log_likelihoods
from missreg._results.record import Record
from missreg._types import Array


@dataclass(frozen=True)
class Optimum:
    """All the parameters and their covariance, on the internal scale."""

    params: Array
    covariance: Array
    inflation: float  # of the residual variance, in a small sample
    plan: Plan = Plan()


class ChainEngine(Completer):
    """Holds a fresh `optimum` with its `solution`, or else the `saved` state of one."""

    record: Record  # what the fit reported; its results set this

    def __init__(
        self,
        model: Any,
        optimum: Optimum | None = None,
        solution: Solution | None = None,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.model, self._solution, self._saved = model, solution, saved
        if optimum is not None:
            self.optimum = optimum

    @cached_property
    def optimum(self) -> Optimum:
        saved, assembly = self._saved, self.assembly
        assert saved is not None
        scale = assembly.chain.scale
        same = scale.labels == saved["labels"]
        if same and assembly.data.rows is not None:
            now = self._checksums()
            same = all(
                np.allclose(now[code], own, rtol=1e-6) for code, own in saved["checks"].items()
            )
        if not same:
            raise MissregError(
                "The saved formula no longer gives the columns that were fitted. A function that "
                "it calls has probably changed: restore it, or refit."
            )
        params, root = scale.from_user(saved["values"]), scale.shrink(saved["root"])
        return Optimum(params, root @ root.T, saved["inflation"], Plan(**saved["plan"]))

    @cached_property
    def problem(self) -> Any:
        return self.assembly.problem(self.optimum.params, self.optimum.plan)

    @cached_property
    def observed_information(self) -> ObservedInformation:
        if self._solution is not None and self._solution.observed_information is not None:
            return self._solution.observed_information
        problem, params = self.problem, self.optimum.params
        expected = problem.e_step(params)[0]
        complete = problem.complete_information(expected, params)
        missing = problem.missing_information(expected, params)
        return ObservedInformation(complete, missing, problem.information_floor(expected))

    def state(self, rows: bool) -> dict[str, Any]:
        estimates = self._saved
        if estimates is None:
            scale, optimum = self.assembly.chain.scale, self.optimum
            estimates = {
                "labels": scale.labels,
                "values": scale.to_user(optimum.params),
                # A root loses half as many digits as the covariance would on the way back.
                "root": scale.stretch(matrix_root(optimum.covariance)),
                "inflation": optimum.inflation,
                "plan": vars(optimum.plan),
                "checks": self._checksums(),
            }
        return {"model": self.model._state(rows), "estimates": estimates}

    def frame(self, name: str) -> pd.DataFrame:
        return self._history() if name == "history" else self._covariate_params()

    def predict(self, data: Any, errors: bool) -> tuple[Moments, pd.Index]:
        assembly, optimum = self.assembly, self.optimum
        table = self._table(data)
        covariance = optimum.covariance if errors else None
        moments = predict(assembly, optimum.params, covariance, self.record.estimable(), table)
        return replace(moments, variance=moments.variance * optimum.inflation), table.index

    def design(self, data: Any) -> Array:
        """The formula's design matrix, with NaN where a row lacks a covariate."""
        return self.assembly.coding.matrix(self._table(data))

    def response(self) -> Array:
        return self.model._statement.formula.response.expression.evaluate(self._table(None)).values

    def llf_obs(self) -> pd.Series:
        optimum = self.optimum
        return row_log_likelihoods(self.assembly, optimum.params, optimum.plan, self.record.llf)

    def _table(self, data: Any, extra: Sequence[Expression] = ()) -> Table:
        """New rows, or the fitted ones."""
        if data is None:
            table = self.assembly.data.table
            return table.where(table.weights() > 0)
        expressions = [*covariate_expressions(self.assembly), *extra]
        read = [each for each in expressions if each.columns[0] not in OFFSET_PARTS.values()]
        return self.assembly.data.read_new(Source(data), read)

    def profile(self, deviances: Array) -> Array:
        """How far below and above its estimate each coefficient's profile limits lie."""
        problem, params = self.problem, self.optimum.params
        covariance, combinations = (
            self.observed_information.covariance(),
            self.assembly.combinations,
        )
        estimability = self.record.estimable()
        if estimability.is_separated:
            return separated_profile_limits(
                problem, params, covariance, combinations, deviances, estimability
            )
        return profile_limits(problem, params, covariance, combinations, deviances)

    def restricted_llf(self, other: ChainEngine) -> tuple[float, int]:
        """Refit the other formula in place of ours, with every other link unchanged."""
        smaller, df = self._restricted(other, may_be_equal=self.model._extra_df(other.model) > 0)
        solved = solve(smaller, Settings(), Progress(False), replace(self.optimum.plan, level=0))
        if not solved.solution.converged:
            raise MissregError("The restricted model did not converge. Use wald_test instead.")
        return solved.solution.point.llf + smaller.llf_shift, df + self.model._extra_df(other.model)

    def _restricted(self, other: ChainEngine, may_be_equal: bool) -> tuple[Assembly, int]:
        """Our chain with the other formula's terms, and how many coefficients that saves."""
        ours, formula = self.assembly, other.model._statement.formula
        self.model._require_comparable(other.model)
        specs = list(ours.specs)
        family = other.assembly.design.outcome.family
        specs[ours.position] = replace(specs[ours.position], terms=formula.terms, family=family)
        not_nested = MissregError(
            f"{formula.text!r} is not nested in {self.model.formula!r}. Call compare_lr_test on "
            "the larger model, and write an incomplete covariate the same way in both."
        )
        data, variables = ours.data.including(formula.predictors), ours.sources.variables
        modelled = ours.sources.drivers.keys()
        for expression in (factor.expression for factor in formula.predictors):
            gappy = {n for n in expression.columns if data.column_summary(n).gaps}
            if expression.code not in variables and gappy - modelled:
                raise not_nested
        smaller = Assembly(data, specs, spare=ours.specs[ours.position].terms)
        larger, k = smaller.design.spare, len(smaller.columns)
        assert larger is not None
        both = np.hstack([larger, smaller.written_design])
        rank = len(independent_columns(both, smaller.pilot.gram.sum(axis=0)))
        if rank > len(ours.columns) or (k == rank and not may_be_equal):
            raise not_nested
        return smaller, rank - k

    def _checksums(self) -> dict[str, Array]:
        """Sizes of the terms that call the caller's code, by which a change in it shows."""
        data = self.assembly.data
        if not data.tables.in_memory:
            return {}
        found = {f.expression: None for f in self.model._terms() if f.expression.names}
        columns = {e.code: e.evaluate(data.table) for e in found}
        return {
            code: np.nansum(np.abs(c.values), axis=0)
            if c.labels is None
            else np.sort(c.label_counts())
            for code, c in columns.items()
        }

    def _history(self) -> pd.DataFrame:
        assembly, solution = self.assembly, self._solution
        assert solution is not None
        scale, own = assembly.chain.scale, assembly.chain.span_of(assembly.outcome)
        values, labels = scale.to_user(solution.path), scale.labels
        names = [f"{variable} ~ {label}" for variable, label in labels]
        for j in range(own.start, own.stop):
            names[j] = labels[j][1]
        if names[own.stop - 1] == LOG_SD:
            names[own.stop - 1], values[:, own.stop - 1] = (
                "scale",
                np.exp(2 * values[:, own.stop - 1]),
            )
        order = np.r_[own, : own.start, own.stop : len(names)]
        table = np.column_stack([solution.llfs + assembly.llf_shift, values[:, order]])
        index = pd.RangeIndex(len(table), name="iteration")
        return pd.DataFrame(table, index, ["llf", *(names[j] for j in order)])

    def _covariate_params(self) -> pd.DataFrame:
        chain, observed_information = self.assembly.chain, self.observed_information
        pairs = zip(chain.links, chain.spans, strict=True)
        links = [(link, span) for link, span in pairs if link is not self.assembly.outcome]
        return covariate_table(
            links, self.optimum.params, self.optimum.covariance, observed_information.undefined()
        )
