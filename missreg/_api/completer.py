"""What a fitted chain does with its own gaps: fill them, and check the links that fill them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from missreg._data.column import plain, read_column
from missreg._data.parts import Parts
from missreg._data.subjects import concatenate
from missreg._data.table import COMPUTED, Table
from missreg._design.design import Design
from missreg._design.sources import is_missing
from missreg._errors import (
    DataWarning,
    MissregError,
    listing,
    nearest,
    warn,
)
from missreg._fitting.covariance import Clusters
from missreg._imputation import checks
from missreg._imputation.columns import as_frame, write_back
from missreg._imputation.draws import conditional_moments, imputed_variables
from missreg._imputation.imputer import Imputer, Seed
from missreg._imputation.prior import (
    ParameterPosterior,
    Prior,
    posterior_of_fit,
    with_bounded_normals,
)
from missreg._imputation.protocol import ImputationModel, Shift
from missreg._imputation.rows import RowModel, covariate_normals, without_empty_cells
from missreg._postfit.influence import row_influence
from missreg._spec.variables import Variable
from missreg._types import Array


class Completer:
    """The subclass supplies the `model`, its `optimum`, `problem` and `observed_information`."""

    model: Any
    optimum: Any
    problem: Any
    observed_information: Any
    clusters: Clusters | None = None

    @property
    def design(self) -> Design:
        return self.model._design

    def rows(self, every_visit: bool = False) -> Table:
        """The rows that are imputed. Empty ones count if no column is merely conditioned on."""
        table, empty = self.design.data.table, self.design.data.missed
        modelled = {name for v in self._imputed() if v.gaps for name in v.expression.columns}
        read = {name for name in table.columns if not name.endswith(COMPUTED)}
        if empty is None or table.weight is not None or modelled != read:
            return table
        both = replace(concatenate(table, empty), weight=None)
        return both.take(np.argsort(both.positions()))

    def completions(
        self,
        m: int,
        method: str,
        seed: Seed,
        pmm: bool | None,
        donors: int = 5,
        shift: Shift | None = None,
    ) -> Iterator[Table]:
        """`rows`, completed m times."""
        if self.model._options["weighting"] == "freq_weights":
            raise MissregError(
                "A row with a frequency weight stands for several, and each needs its own draw. "
                "Repeat the rows, as with data.loc[data.index.repeat(weights)], and refit."
            )
        model = self.imputation_model(self.rows(every_visit=shift is not None))
        tables = Imputer(model, pmm, donors).completions(m, method, seed, shift)
        return without_empty_cells(self.design, model.table, tables)

    def imputation_model(self, table: Table) -> ImputationModel:
        return RowModel(self.model._rows, table, self._posterior, self.optimum.plan, self.clusters)

    @cached_property
    def _posterior(self) -> ParameterPosterior:
        design, optimum = self.design, self.optimum
        prior = Prior.of(design.chain, self.model._rows.start())
        posterior = posterior_of_fit(
            self.problem, prior, optimum.params, optimum.covariance, self.observed_information
        )
        return with_bounded_normals(posterior, covariate_normals(design))

    def to_frame(self, filled: Table) -> Any:
        """The user's frame with the gaps that `filled` has filled."""
        if self.model._source is None:
            return as_frame(filled, [n for n in self.model._columns() if not n.endswith("=")])
        read = self._as_read()
        return write_back(self.model._source, read, filled, list(read.columns))

    def conditional_means(self) -> pd.DataFrame:
        table, found = self.rows(), {}
        values = self.design.augmenter.values(table)
        moments = conditional_moments(self.design, table, self.optimum.params, values)
        for variable in self._imputed():
            own, gaps = values[variable.code], is_missing(values[variable.code])
            if variable.levels is None:
                found[variable.name] = np.where(gaps, moments.get(variable.code, [own])[0], own)
            for j, level in enumerate(variable.levels or ()):
                chance = moments[variable.code][j] if gaps.any() else 0.0
                found[f"P({variable.name}={level})"] = np.where(gaps, chance, own == j)
        return pd.DataFrame(found, table.index)

    def overimputed(self, column: str) -> pd.DataFrame:
        """Each observed value of a real, beside its law given the rest of its row."""
        variable, table = self.variable(column), self.rows()
        outcome = self.design.spec.regression
        if variable.categorical or (not outcome.is_normal and variable in outcome.variables):
            raise MissregError(
                f"Over-imputation needs a variable modelled as normal, and {column!r} is not."
            )
        values = self.design.augmenter.values(table)
        blanked = values | {variable.code: np.full(len(table), np.nan)}
        mean, sd = conditional_moments(self.design, table, self.optimum.params, blanked)[
            variable.code
        ]
        frame = pd.DataFrame(
            {"observed": values[variable.code], "mean": mean, "sd": sd}, table.index
        )
        return frame.dropna().rename_axis(columns=variable.name)

    def variable(self, column: str) -> Variable:
        """The modelled variable of this name, or made of this column."""
        variables = self._imputed()
        for test in (lambda v: v.name == column, lambda v: column in v.expression.columns):
            if found := [variable for variable in variables if test(variable)]:
                return found[0]
        raise MissregError(
            f"{column!r} is not a modelled variable. {nearest(column, [v.name for v in variables])}"
        )

    def shift(self, column: str, level: Any, where: Mapping[str, Any] | None) -> Shift:
        """A shift of zero, for the rows and level that the user chose."""
        variable, table = self.variable(column), self.rows(every_visit=True)
        rows = ~table.observed(variable.expression.columns)
        for name, wanted in (where or {}).items():
            rows &= self._values_of(name, table).isin(np.ravel(wanted).tolist()).to_numpy()
        absent = self._absent_rows(variable, table)
        if not rows.any():
            which = f" where {where}" if where else ""
            message = f"{column!r} has no missing values{which}, so there is nothing to shift."
            raise MissregError(f"{message} {absent}".strip())
        if absent:
            warn(absent, DataWarning)
        levels = variable.levels
        if level is None and len(levels or ()) in (0, 2):
            return Shift(variable.code, 0.0, rows)
        if levels is None or plain(level) not in levels:
            takes = (
                "left out, since it is continuous"
                if levels is None
                else f"one of {listing(levels)}"
            )
            raise MissregError(f"For {column!r}, level= must be {takes}.")
        return Shift(variable.code, 0.0, rows, levels.index(plain(level)))

    def analyse(self, table: Table, cov_type: str) -> Any:
        """The formula's usual fit to rows without gaps. Robust errors stay robust."""
        options: dict[str, Any] = {"small_sample": self.design.spec.regression.is_normal}
        if self.clusters is not None:
            ours, codes = self.design.data.table, self.clusters.codes.items[0]
            table = table.where(np.isin(table.positions(), ours.positions()))
            kept = pd.factorize(codes[np.searchsorted(ours.positions(), table.positions())])[0]
            groups = Clusters(Parts([kept]), kept.max() + 1)
            return self.model._on(table).fit(
                cov_type="cluster", cov_kwds={"groups": groups}, **options
            )
        if cov_type == "cluster":
            raise MissregError("A loaded fit no longer has its clusters. Refit it first.")
        return self.model._on(table).fit(
            cov_type="HC0" if cov_type in ("HC0", "bootstrap") else None, **options
        )

    def naive_tables(self) -> dict[str, Table]:
        """The complete rows; and all with a response, with covariates at their mean or mode."""
        table, statement = self.rows(), self.model._statement
        answered = table.observed(statement.formula.response.expression.columns)
        names = {
            name for factor in statement.formula.predictors for name in factor.expression.columns
        }
        filled = {}
        for name in names:
            column, variables = table.columns[name], self.design.sources.drivers
            seen = column.values[~column.missing]
            categorical = (
                variables[name].categorical
                if name in variables
                else self.design.data.column_summary(name).looks_categorical
            )
            values, counts = np.unique(seen, return_counts=True)
            typical = values[counts.argmax()] if categorical else seen.mean()
            filled[name] = replace(column, values=np.where(column.missing, typical, column.values))
        return {
            "listwise deletion": table.where(answered & table.observed(names)),
            "mean or mode filling": table.with_columns(filled).where(answered),
        }

    def influence(self) -> pd.DataFrame:
        """How much each coefficient would fall if a row were left out."""
        optimum, table = self.optimum, self.design.data.table
        changes = row_influence(
            self.design,
            self.model._rows.posterior(optimum.params, optimum.plan),
            self.observed_information.covariance(),
        )
        return pd.DataFrame(changes, table.index, self.model.exog_names)

    def link_checks(self) -> tuple[pd.DataFrame, list[str]]:
        """The table of checks, and the warnings that it gave."""
        table = checks.check_table(self.design, self._link_sums(), self._gap_shares())
        return table, checks.give_warnings(table)

    def shape_warnings(self) -> list[str]:
        return checks.shape_warnings(self.design, self._gap_shares(), self._link_sums)

    def _gap_shares(self) -> dict[str, float]:
        return checks.missing_shares(self.design)

    def _link_sums(self) -> dict[str, Array]:
        return checks.row_sums(self.design, self.optimum.params)

    def _imputed(self) -> list[Variable]:
        return imputed_variables(self.design)

    def _values_of(self, name: str, table: Table) -> pd.Series:
        """Any column of the user's frame, at these rows. One that was added has a gap."""
        if name in table.columns:
            return table.columns[name].series()
        if (source := self.model._source) is None:
            raise MissregError(
                f"A loaded fit has only the model's columns, and {name!r} is not one."
            )
        source.require(name, " for where=")
        column, places = (
            read_column(source.pieces([name]).items[0][1][name], name),
            table.positions(),
        )
        return column.take(places).series().mask(places < 0)

    def _absent_rows(self, variable: Variable, table: Table) -> str:
        """A caution, if some missing values of this variable may have no row to be shifted in."""
        return ""

    def _as_read(self) -> Table:
        return self.rows()
