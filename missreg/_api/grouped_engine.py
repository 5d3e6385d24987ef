"""What a fitted mixedlm or mmrm computes on request."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from missreg._api.grouped_completer import GroupedCompleter
from missreg._covariance.contributions import unit_log_likelihoods
from missreg._covariance.fitting import Fit, fit_system
from missreg._covariance.system import System
from missreg._data.reading import read_like
from missreg._data.source import Source
from missreg._data.subjects import group_codes, subject_values
from missreg._data.table import Table
from missreg._errors import MissregError
from missreg._formula.expression import Expression
from missreg._optimize.information import ObservedInformation
from missreg._optimize.loop import Settings
from missreg._optimize.progress import Progress
from missreg._postfit.marginal_means import mean_rows
from missreg._postfit.prediction import Moments, covariate_expressions
from missreg._postfit.profile import profile_limits
from missreg._spec.subject_means import source_expression
from missreg._types import Array


class GroupedEngine(GroupedCompleter):
    """Its `optimum` has the design's parameters, and so none of the covariance's."""

    @cached_property
    def fit(self) -> Fit:
        """A loaded fit finds its optimum again when it needs the likelihood."""
        return self._refit(self.model._system, self.values["reml"])

    @cached_property
    def observed_information(self) -> ObservedInformation:
        return self.fit.observed_information

    def predict(self, data: Any, errors: bool) -> tuple[Moments, pd.Index]:
        moments, index = super().predict(data, errors)
        if errors:
            table = self._table(data, self.model._row_expressions())
            own = self.model._row_variances(table, self.values)
            moments = replace(moments, variance=moments.variance + own)
        return moments, index

    def _table(self, data: Any, extra: Sequence[Expression] = ()) -> Table:
        """New rows, with what the fit derived from the other rows of their subjects."""
        if data is None:
            return super()._table(None)
        source, means = Source(data), self.model._subject_means()
        derived = {factor.expression for mean in means for factor in mean.factors}
        needed = [e for e in [*covariate_expressions(self.design), *extra] if e not in derived]
        table = self.design.data.read_new(source, needed)
        constant = [name for name in self.model._options["constant"] if name in table.columns]
        gappy = [name for name in constant if table.columns[name].missing.any()]
        if not gappy and not means:
            return table

        names, subject = self.model._options["subject"], np.full(len(table), -1)
        if set(names) <= set(source.names):
            subject = group_codes(read_like(source, dict.fromkeys(names, False), {}), names)[0]
        for name in gappy if (subject >= 0).any() else []:
            column = table.columns[name]
            if (values := subject_values(column, subject, subject.max() + 1)) is not None:
                filled = np.where(subject < 0, column.values, values[subject])
                table = table.with_columns({name: replace(column, values=filled)})
        for mean in means:
            expression = source_expression(mean, self.model._terms())
            table = table.with_columns(mean.columns(mean.of_rows(expression, table, subject)))
        return table

    def mean_rows(self, by: Sequence[str], at: Mapping[str, Any]) -> tuple[pd.Index, Array]:
        return mean_rows(self.design, by, at, self.values["means"])

    def llf_obs(self) -> pd.Series:
        """By subject; with crossed factors, by each set of rows that the factors link."""
        shares, unit = unit_log_likelihoods(self.fit.likelihood)
        names = self.model._options["subject"]
        if names is None:
            return pd.Series(shares[pd.unique(unit)]).rename_axis("unit")
        subject, labels = group_codes(self.design.data.table, names)
        first_rows = np.unique(subject, return_index=True)[1]
        index = pd.Index(labels, name=":".join(names).rstrip("="), tupleize_cols=False)
        return pd.Series(shares[unit[first_rows]], index)

    def profile(self, deviances: Array) -> Array:
        """The ML fit's profile limits, measured from this fit's coefficients."""
        if self._is_restricted:
            raise MissregError("A profile of a coefficient needs the ML fit. Use fit(reml=False).")
        fit = self.fit.likelihood
        params, combinations = fit.solution.point.params, fit.system.combinations
        limits = profile_limits(fit.problem, params, fit.louis, combinations, deviances)
        return limits + (combinations @ (params - self.fit.solution.point.params))[:, None]

    @property
    def _is_restricted(self) -> bool:
        """Whether `llf` is REML's. With incomplete covariates it is always the ML fit's."""
        return self.values["reml"] and not self.values["chained"]

    def restricted_llf(self, other: Any) -> tuple[float, int]:
        """Refit the other model's terms and covariance on our rows, with our covariate links."""
        smaller, saved = self._restricted(other, may_be_equal=True)
        reml, independent = self._is_restricted, not isinstance(other, GroupedEngine)
        if not independent and reml != other.values["reml"] and not self.values["chained"]:
            raise MissregError("One fit is REML and the other ML. Refit both with the same reml=.")
        if reml and (saved or set(other.model.exog_names) != set(self.model.exog_names)):
            raise MissregError(
                "REML likelihoods with different fixed effects cannot be compared. Refit both "
                "with reml=False, or use wald_test."
            )
        if independent:
            return self._independent_llf(self.model._system_of(smaller, self.model))
        nested = other.model._covariance_is_within(self.model)
        fit = self._refit(self.model._system_of(smaller, other.model), reml) if nested else None
        if fit is None or fit.parameters >= self.fit.parameters:
            raise MissregError(
                "The restricted model is not nested in this one: its covariance is not a special "
                "case of ours, or it is no smaller. Compare their aic instead."
            )
        return fit.llf, self.fit.parameters - fit.parameters

    def _independent_llf(self, system: System) -> tuple[float, int]:
        """The criterion with no correlation at all, and how many parameters that saves."""
        if system.candidates is not None:
            raise MissregError("With incomplete covariates, an ols fit is not nested in this one.")
        reml, x, y = self.values["reml"], system.columns[:, :-1], system.columns[:, -1]
        free, rest = len(y) - reml * system.k, y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
        llf = (
            free * (np.log(2 * np.pi * rest @ rest / free) + 1)
            + reml * np.linalg.slogdet(x.T @ x)[1]
        )
        return system.llf_shift(reml) - llf / 2, self.fit.parameters - system.k - 1

    def _refit(self, system: System, reml: bool) -> Fit:
        fit = fit_system(system, reml, "newton", Settings(tol=1e-6), Progress(False))
        if not fit.solution.converged:
            raise MissregError("A refit that this needs did not converge. Use Wald inference.")
        return fit

    def _history(self) -> pd.DataFrame:
        fit, system, scale = self.fit, self.fit.system, self.design.parameter_map
        path, size = fit.solution.path, system.chain.size
        user = scale.to_user(np.array([system.design_params(params) for params in path]))
        components = [system.components(params[system.variances]) for params in path]
        llf = fit.solution.llfs + system.llf_shift(fit.reml)
        names = [
            "llf",
            *self.design.regression.columns,
            *(" ".join(pair) for pair in system.kernel.labels),
        ]
        names += [f"{variable} ~ {label}" for variable, label in scale.labels[:size]]
        table = np.column_stack([llf, user[:, system.coefficients], components, user[:, :size]])
        return pd.DataFrame(table, pd.RangeIndex(len(table), name="iteration"), names)
