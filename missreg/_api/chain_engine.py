"""What a fitted chain computes on request."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from missreg._api.completer import Completer
from missreg._conditionals.base import LOG_SD
from missreg._data.source import Source
from missreg._data.table import Table
from missreg._design.model_frame import ModelFrame
from missreg._errors import MissregError
from missreg._estep.plan import Accuracy
from missreg._estep.prepared_rows import PreparedRows
from missreg._fitting.solving import solve
from missreg._formula.expression import Expression
from missreg._linalg import independent_columns, matrix_root
from missreg._optimize.information import ObservedInformation
from missreg._optimize.loop import Settings, Solution
from missreg._optimize.progress import Progress
from missreg._postfit.covariate_table import quantity_table
from missreg._postfit.prediction import Moments, Predictor, covariate_expressions
from missreg._postfit.profile import profile_limits, separated_profile_limits
from missreg._postfit.row_likelihood import row_log_likelihoods
from missreg._results.record import Record
from missreg._spec.response_columns import OFFSET_PARTS
from missreg._types import Array


@dataclass(frozen=True)
class Optimum:
    """All the parameters and their covariance, on the internal scale."""

    params: Array
    covariance: Array
    inflation: float  # of the residual variance, in a small sample
    plan: Accuracy = Accuracy()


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
        saved, design = self._saved, self.design
        assert saved is not None
        scale = design.parameter_map
        size = design.size  # format 1 gave a mixed model one more
        same = scale.labels == saved["labels"][:size]
        if same and design.data.rows is not None:
            now = self._checksums()
            same = all(
                np.allclose(now[code], own, rtol=1e-6) for code, own in saved["checks"].items()
            )
        if not same:
            raise MissregError(
                "The saved formula no longer gives the columns that were fitted. A function that "
                "it calls has probably changed: restore it, or refit."
            )
        params, root = scale.from_user(saved["values"][:size]), scale.shrink(saved["root"][:size])
        return Optimum(params, root @ root.T, saved["inflation"], Accuracy(*saved["plan"].values()))

    @cached_property
    def problem(self) -> Any:
        return self.model._rows.problem(self.optimum.params, self.optimum.plan)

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
            scale, optimum = self.design.parameter_map, self.optimum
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
        design, optimum = self.design, self.optimum
        table = self._table(data)
        covariance = optimum.covariance if errors else None
        moments = Predictor(design, optimum.params, covariance, self.record.estimable())(table)
        variance = moments.variance + (0.0 if design.spec.subjects else self.record.values["scale"])
        return replace(moments, variance=variance * optimum.inflation), table.index

    def design_matrix(self, data: Any) -> Array:
        """The formula's design matrix, with NaN where a row lacks a covariate."""
        return self.design.regression.coding.matrix(self._table(data))

    def response(self) -> Array:
        return self.model._statement.formula.response.expression.evaluate(self._table(None)).values

    def llf_obs(self) -> pd.Series:
        optimum = self.optimum
        return row_log_likelihoods(
            self.design, self.model._rows.posterior(optimum.params, optimum.plan), self.record.llf
        )

    def _table(self, data: Any, extra: Sequence[Expression] = ()) -> Table:
        """New rows, or the fitted ones."""
        if data is None:
            table = self.design.data.table
            return table.where(table.weights() > 0)
        expressions = [*covariate_expressions(self.design), *extra]
        read = [each for each in expressions if each.columns[0] not in OFFSET_PARTS.values()]
        return self.design.data.read_new(Source(data), read)

    def profile(self, deviances: Array) -> Array:
        """How far below and above its estimate each coefficient's profile limits lie."""
        problem, params = self.problem, self.optimum.params
        covariance, combinations = (
            self.observed_information.covariance(),
            self.design.combinations,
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
        return solved.solution.point.llf + smaller.llf_shift(), df + self.model._extra_df(
            other.model
        )

    def _restricted(self, other: ChainEngine, may_be_equal: bool) -> tuple[PreparedRows, int]:
        """Our chain with the other formula's terms, and how many coefficients that saves."""
        ours, formula = self.design, other.model._statement.formula
        self.model._require_comparable(other.model)
        family = other.design.spec.regression.family
        response = replace(ours.spec.regression, terms=formula.terms, family=family)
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
        smaller = PreparedRows(
            ModelFrame(
                replace(ours.spec, response=response), data, spare=ours.spec.regression.terms
            )
        )
        larger, k = smaller.design.features.spare, len(smaller.design.regression.columns)
        assert larger is not None
        both = np.hstack([larger, smaller.design.regression.written])
        rank = len(independent_columns(both, smaller.pilot().cross_product))
        if rank > len(ours.regression.columns) or (k == rank and not may_be_equal):
            raise not_nested
        return smaller, rank - k

    def _checksums(self) -> dict[str, Array]:
        """Sizes of the terms that call the caller's code, by which a change in it shows."""
        data = self.design.data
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
        design, solution = self.design, self._solution
        assert solution is not None
        scale, own = design.parameter_map, design.regression.span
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
        table = np.column_stack([solution.llfs + self.model._rows.llf_shift(), values[:, order]])
        index = pd.RangeIndex(len(table), name="iteration")
        return pd.DataFrame(table, index, ["llf", *(names[j] for j in order)])

    def _covariate_params(self) -> pd.DataFrame:
        undefined = self.observed_information.undefined()
        steps = self.design.steps_beside_response
        return quantity_table(steps, self.optimum.params, self.optimum.covariance, undefined)
