"""Imputation and influence for models with subjects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from missreg._chain.expansion import Values, gaps_in
from missreg._errors import MissregError
from missreg._frame.reading import read_like
from missreg._frame.subjects import concatenate, group_codes
from missreg._frame.table import Table
from missreg._imputation import checks, parameters
from missreg._imputation.columns import fill_columns
from missreg._imputation.draws import Shift
from missreg._mixed.joint import Joint
from missreg._models.chain_engine import ChainEngine
from missreg._types import Array


class GroupedCompleter(ChainEngine):
    """The subclass supplies the `fit`."""

    fit: Any
    values: dict[str, Any]  # the record's

    def rows(self, every_visit: bool = False) -> Table:
        """The rows with a response, then those without one that can be placed."""
        data, model = self.assembly.data, self.model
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
        if self.values["chained"]:  # with its covariates known, it would have had the defaults
            return self.model._on(table).fit(cov_type="cluster" if cov_type == "cluster" else None)
        return self.model._on(table).fit(reml=self.values["reml"], cov_type=cov_type)

    def influence(self) -> pd.DataFrame:
        """By subject, since rows are not independent."""
        fit, names = self.fit, self.model._options["subject"]
        if names is None:
            raise MissregError(
                "With crossed random effects there are no independent units to leave out."
            )
        system, (bread, scores, unit) = fit.system, fit.unit_scores()
        labels, subject = group_codes(self.assembly.data.table, names)[1], system.subject
        changes = (scores @ bread)[:, system.coefficients] @ system.combinations[
            :, system.coefficients
        ].T
        order = unit[np.unique(subject, return_index=True)[1]]
        return pd.DataFrame(
            changes[order],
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
        rows, data = self.rows(), self.assembly.data
        numeric = {name: column.labels is None for name, column in rows.columns.items()}
        return read_like(self.model._source, numeric, data.na_values).take(rows.positions())

    def _gap_shares(self) -> dict[str, float]:
        counts = self.model._options["subject_counts"]
        return super()._gap_shares() | {code: g / (n + g) for code, (n, g) in counts.items()}

    def _link_sums(self) -> dict[str, Array]:
        fit = self.fit
        if not isinstance(fit.problem, Joint):
            return {}
        features = fit.problem.draw(fit.solution.point.expected, np.random.default_rng(0))
        stratum = None
        if cells := self.assembly.design.cells:
            codes = self._subject_values(features)
            stratum = np.ravel_multi_index(
                [codes[v.code] for v in cells], [len(v.levels or ()) for v in cells]
            )
        return checks.link_sums(self.assembly, self.optimum.params, features, stratum)

    def _parameters(self, method: str, rng: np.random.Generator) -> Iterator[Array]:
        if method != "asymptotic":
            raise MissregError(f"{self.model._kind} imputes only with method='asymptotic'.")
        fit, failures = self.fit, 0
        for params in parameters.asymptotic(fit.solution.point.params, fit.louis, rng):
            matrices = fit.system.kernel.matrices(params[fit.system.variances])
            failures = (
                0 if all(np.linalg.eigvalsh(m)[0] > -1e-12 for m in matrices) else failures + 1
            )
            if not failures:
                yield params
            elif failures > 1000:
                raise MissregError("The covariance is too uncertain to draw. Use a simpler one.")

    def _subject_values(self, features: Array) -> Values:
        space, found = self.assembly.design.space, {}
        for variable in self.assembly.design.variables[:-1]:
            own = features[space.own_features(variable)]
            if variable.categorical:
                found[variable.code] = np.rint(np.arange(1, len(own) + 1) @ own).astype(int)
            else:
                centre, spread = space.centre_and_spread(variable)
                found[variable.code] = centre + spread * own[0]
        return found

    def _complete(
        self, params: Array, rng: np.random.Generator, donors: int | None, shift: Shift | None
    ) -> Table:
        if donors is not None:
            raise MissregError(f"Predictive mean matching is not available for {self.model._kind}.")
        system, table = self.fit.system, self.rows(every_visit=shift is not None)
        *covariates, response = self.assembly.design.variables
        if covariates:
            # One row of each subject is filled, so that an expression is undone once for them all.
            drawn_values = self._draw_covariates(table, params, rng, shift)
            subject = group_codes(table, self.model._options["subject"])[0]
            first = np.unique(subject, return_index=True)[1]
            own = {code: values[first] for code, values in drawn_values.items()}
            filled = fill_columns(table.take(first), covariates, own, rng).take(subject).columns
            table = table.with_columns(
                {n: filled[n] for v in covariates for n in v.expression.columns}
            )
        scale = self.assembly.chain.scale
        mean = (
            self.assembly.coding.matrix(table)
            @ scale.to_user(system.as_chain(params))[system.coefficients]
        )
        y, answered = self._response.evaluate(table).values, len(system.columns)

        # A draw of all the errors, corrected by its miss in the answered rows, has the right law.
        variances = params[system.variances]
        matrices = [system.spread**2 * m for m in system.kernel.matrices(variances)]
        errors, times = self.model._error_law(
            table, matrices, system.components(variances)[-1], self.values, rng
        )
        miss = np.zeros(len(table))
        miss[:answered] = system.kernel.at(variances).solve((y - mean - errors)[:answered, None])[
            :, 0
        ]
        drawn = mean + errors + times(miss / system.spread**2)
        if shift is not None and shift.code == response.code:
            drawn += shift.delta * shift.rows
        return fill_columns(
            table, [response], {response.code: np.where(np.isnan(y), drawn, y)}, rng
        )

    def _draw_covariates(
        self, table: Table, params: Array, rng: np.random.Generator, shift: Shift | None
    ) -> Values:
        fit, names = self.fit, self.model._options["subject"]
        labels = group_codes(self.assembly.data.table, names)[1]
        codes, own = group_codes(table, names)
        place = {label: i for i, label in enumerate(labels)}
        subject = np.array([place.get(label, -1) for label in own])[codes]
        variables, bonus = {v.code: v for v in self.assembly.design.variables[:-1]}, 0.0
        if shift is not None and shift.code in variables and variables[shift.code].categorical:
            candidates = fit.system.candidates
            levels = self._subject_values(candidates.features[0])[shift.code]
            bonus = shift.delta * (
                (levels == shift.level) & np.isin(candidates.subject, subject[shift.rows])
            )
        drawn = self._subject_values(fit.problem.draw(fit.problem.e_step(params)[0], rng, bonus))
        observed, found = self.assembly.blocker.expander.values(table), {}
        for code, values in drawn.items():
            found[code] = np.where(
                gaps_in(observed[code]) & (subject >= 0), values[subject], observed[code]
            )
            if shift is not None and shift.code == code and not variables[code].categorical:
                found[code] += shift.delta * shift.rows
        return found
