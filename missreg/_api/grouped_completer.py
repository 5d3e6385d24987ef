"""Imputation and influence for models with subjects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from missreg._api.chain_engine import ChainEngine
from missreg._conditionals.base import Response
from missreg._covariance.joint import Joint
from missreg._data.reading import read_like
from missreg._data.subjects import concatenate, group_codes
from missreg._data.table import Table
from missreg._errors import MissregError
from missreg._imputation import checks
from missreg._imputation.prior import (
    ParameterPosterior,
    Prior,
    posterior_of_fit,
    with_bounded_normals,
)
from missreg._imputation.protocol import ImputationModel
from missreg._imputation.rows import covariate_normals
from missreg._imputation.subjects import SubjectModel, subject_covariates
from missreg._spec.variables import Variable
from missreg._types import Array


class GroupedCompleter(ChainEngine):
    """The subclass supplies the `fit`."""

    fit: Any
    values: dict[str, Any]  # the record's

    def rows(self, every_visit: bool = False) -> Table:
        """The rows with a response, then those without one that can be placed."""
        data, model = self.design.data, self.model
        answered, missed = self._table(None), data.missed
        assert missed is not None
        if every_visit:
            missed = model._missed_visits(answered, missed)
        varying = set(model._columns()) - {*model._options["constant"], *self._response.columns}
        usable = missed.observed([*varying, *model._keys()])
        for name in (
            set(model._columns()) - set(self._response.columns) - set(model._groupings()[0])
        ):
            if (column := missed.columns[name]).labels is not None:  # a level seen with no response
                usable &= column.missing | np.isin(column.values, answered.columns[name].values)
        return replace(concatenate(answered, missed.where(usable)), weight=None)

    def conditional_means(self) -> pd.DataFrame:
        raise MissregError(f"impute_mean is not available for {self.model._kind}. Use impute.")

    def overimputed(self, column: str) -> pd.DataFrame:
        raise MissregError(f"Over-imputation is not available for {self.model._kind}.")

    def analyse(self, table: Table, cov_type: str) -> Any:
        answered = table.where(table.observed(self._response.columns))  # not in an empty cell
        return self.model._on(answered).fit(reml=self.values["reml"], cov_type=cov_type)

    def influence(self) -> pd.DataFrame:
        """By subject, since rows are not independent."""
        fit, names = self.fit, self.model._options["subject"]
        if names is None:
            raise MissregError(
                "With crossed random effects there are no independent units to leave out."
            )
        system, (bread, scores, unit) = fit.system, fit.unit_scores()
        labels, subject = group_codes(self.design.data.table, names)[1], system.subject
        changes = (scores @ bread)[:, system.coefficients] @ system.combinations[
            :, system.coefficients
        ].T
        order = unit[np.unique(subject, return_index=True)[1]]
        return pd.DataFrame(
            self.design.estimability.widen(changes[order]),
            pd.Index(labels, name=":".join(names).rstrip("="), tupleize_cols=False),
            self.model.exog_names,
        )

    @property
    def _response(self) -> Any:
        return self.model._statement.formula.response.expression

    def _values_of(self, name: str, table: Table) -> pd.Series:
        values, names = super()._values_of(name, table), self.model._options["subject"]
        if name in table.columns or names is None:
            return values
        return values.where(
            values.notna(), values.groupby(group_codes(table, names)[0]).transform("first")
        )

    def _as_read(self) -> Table:
        """The rows as the frame has them, before a subject's rows lent each other their values."""
        rows, data = self.rows(), self.design.data
        numeric = {
            name: column.labels is None
            for name, column in rows.columns.items()
            if name in self.model._columns()
        }
        return read_like(self.model._source, numeric, data.na_values).take(rows.positions())

    def _gap_shares(self) -> dict[str, float]:
        counts = self.model._options["subject_counts"]
        return super()._gap_shares() | {code: g / (n + g) for code, (n, g) in counts.items()}

    def _link_sums(self) -> dict[str, Array]:
        fit = self.fit
        if not isinstance(fit.problem, Joint):
            return {}
        features = fit.problem.draw(fit.solution.point.expected, np.random.default_rng(0))
        codes = subject_covariates(fit.system, features)
        responses = {v.name: Response(codes[v.code]) for v in self.design.spec.covariate_variables}
        stratum = self.design.features.stratum(codes)
        return checks.conditional_sums(
            self.design, self.optimum.params, features, responses, stratum
        )

    def imputation_model(self, table: Table) -> ImputationModel:
        def error_law(
            matrices: list[Array], variance: float, rng: np.random.Generator
        ) -> tuple[Array, Callable[[Array], Array]]:
            return self.model._error_law(table, matrices, variance, self.values, rng)

        fit, options = self.fit, self.model._options
        joint = fit.problem if isinstance(fit.problem, Joint) else None
        subject, constant = options["subject"], options["constant"]
        return SubjectModel(fit.system, joint, table, self._posterior, subject, constant, error_law)

    @cached_property
    def _posterior(self) -> ParameterPosterior:
        fit = self.fit
        prior, params = Prior.of(fit.system.chain, fit.system.start()), fit.solution.point.params
        posterior = posterior_of_fit(
            fit.problem, prior, params, fit.louis, fit.observed_information
        )
        return with_bounded_normals(posterior, covariate_normals(self.design))

    def _absent_rows(self, variable: Variable, table: Table) -> str:
        """mmrm adds a row for each missed visit. mixedlm does not know which visits were due."""
        if variable.expression != self._response:
            return ""
        groupings = [group_codes(table, names)[0] for names in self.model._groupings()]
        subject = max(groupings, key=np.max)
        counts = np.bincount(subject)
        due = counts.max()
        # A column with a few values, none of them twice in a subject, is the schedule of visits.
        for name in set(table.columns) - set(self._response.columns):
            visit = group_codes(table, [name])[0]
            is_schedule = visit.min() >= 0 and visit.max() < 2 * counts.max()
            if is_schedule and not pd.MultiIndex.from_arrays([subject, visit]).has_duplicates:
                due = max(due, visit.max() + 1)
        if (counts == due).all():
            return ""
        return (
            f"Only a missing {variable.name!r} that has a row is shifted, and "
            f"{np.sum(counts < due):,} of the {len(counts):,} subjects have fewer than {due} rows. "
            "If they missed visits, those are still taken to be missing at random. Give each "
            "missed visit a row with its covariates and a blank response, or use mmrm."
        )
