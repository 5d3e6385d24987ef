"""The results of mixedlm and mmrm."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from missreg._errors import MissregError, listing
from missreg._results.freedom import Satterthwaite
from missreg._results.record import Record
from missreg._results.results import OLSResults, Results
from missreg._results.summary import Fact
from missreg._results.tables import TextTable, number
from missreg._types import Array


class GroupedResults(Results):
    """What the two models share."""

    _engine: Any

    def __init__(self, model: Any, record: Record, engine: Any) -> None:
        super().__init__(model, record, engine)
        engine.values = self._values = record.values
        self.reml: bool = record.values["reml"]

    @property
    def fe_params(self) -> pd.Series:
        """statsmodels' name for `params`."""
        return self.params

    @property
    def bse_fe(self) -> pd.Series:
        """statsmodels' name for `bse`."""
        return self.bse

    @property
    def df_satterthwaite(self) -> pd.Series:
        """Each coefficient's degrees of freedom, less what any missing covariates take."""
        rule = Satterthwaite(**self._values["satterthwaite"])
        return self._series(rule.each(np.eye(len(self._params))))

    @property
    def variance_components(self) -> pd.DataFrame:
        """Each variance and covariance, with its standard error."""
        return self._values["components"].copy()

    def lsmeans(
        self, by: str | Sequence[str], *, at: Mapping[str, Any] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Least-squares means.

        The other categoricals' levels get equal weight, and numeric covariates are held at their
        means over the rows that have a response.

        Parameters
        ----------
        by : str or list of str
            The columns whose cells are wanted, such as ``["arm", "visit"]``.
        at : dict, optional
            Values at which to hold columns instead.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``std_err``, ``df``, ``ci_lower`` and ``ci_upper`` for each cell.
        """
        if not (names := _names(by)):
            raise MissregError("lsmeans needs at least one column.")
        index, rows = self._engine.mean_rows(names, at or {})
        return self._contrast_table(index, rows, alpha).drop(columns=["statistic", "pvalue"])

    def lsmeans_contrasts(
        self,
        factor: str,
        *,
        by: str | Sequence[str] = (),
        reference: Any = None,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Differences between least-squares means, not adjusted for multiplicity.

        Parameters
        ----------
        factor : str
            The column whose levels are compared.
        by : str or list of str
            Compare within each cell of these columns.
        reference : optional
            Compare each level with this one. The default is every pair, later minus earlier.
        at, alpha
            As for `lsmeans`.

        Returns
        -------
        pandas.DataFrame
            The columns of `lsmeans`, with ``statistic`` and ``pvalue``.
        """
        index, rows = self._engine.mean_rows([*_names(by), factor], at or {})
        levels = index.get_level_values(-1).unique().tolist()
        pairs = list(combinations(range(len(levels)), 2))
        if reference is not None:
            if reference not in levels:
                raise MissregError(
                    f"reference must be one of {listing(levels)}, not {reference!r}."
                )
            base = levels.index(reference)
            pairs = [(base, j) for j in range(len(levels)) if j != base]
        starts = range(0, len(rows), len(levels))
        names = [f"{levels[j]} - {levels[i]}" for i, j in pairs]
        if index.nlevels > 1:
            labels = [(*index[start][:-1], name) for start in starts for name in names]
            index = pd.MultiIndex.from_tuples(labels, names=index.names)
        else:
            index = pd.Index(names, name=factor)
        differences = np.array([rows[s + j] - rows[s + i] for s in starts for i, j in pairs])
        return self._contrast_table(index, differences, alpha)

    def _state(self, rows: bool) -> dict[str, Any]:
        state = super()._state(rows)
        if rows:
            return state
        record, kept = state["record"], state["model"]["data"]["notes"]
        removed = [note for note in self.model._data.notes if note not in kept]
        anonymous = {
            "frames": {name: record["frames"][name] for name in self._frames_to_save()},
            "notes": [note for note in record["notes"] if note not in removed],
        }
        return state | {"record": record | anonymous}

    def _may_nest(self, other: Any) -> bool:
        return type(other) in (type(self), OLSResults)

    def _model_facts(self) -> list[Fact]:
        method = self._values["method"]
        by = f" by {method.upper()}" if method != "newton" else " by EM" * self._values["chained"]
        return [("Method", ("REML" if self.reml else "ML") + by)]

    def _extra_columns(self) -> dict[str, list[str]]:
        columns = super()._extra_columns()
        return {
            name: cells
            for name, cells in columns.items()
            if name != "FMI" or self._values["chained"]
        }

    def _component_table(self, rows: pd.DataFrame) -> TextTable:
        cells = [
            [
                f"{group} {name}",
                "not identified" if np.isnan(value) else number(value),
                "" if np.isnan(error) else number(error),
            ]
            for (group, name), value, error in rows.itertuples()
        ]
        return TextTable([["Variance component", "estimate", "std err"], *cells], "lrr")


class MixedLMResults(GroupedResults):
    """A fitted linear mixed model."""

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects. With several factors, the labels name them."""
        factors = self._values["factors"]
        prefix = len(factors) > 1
        names = [
            f"{name}: " * prefix + effect for name, effects, _ in factors for effect in effects
        ]
        return pd.DataFrame(block_diag(*self._values["matrices"]), names, names)

    @property
    def random_effects(self) -> dict[Any, pd.Series]:
        """Each group's predicted effects. With several factors, the keys are (factor, group)."""
        return {key: pd.Series(row[: len(names)], names) for key, names, row in self._levels()}

    @property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """Their conditional covariances, with the same keys."""
        return {
            key: pd.DataFrame(row[len(names) :].reshape(len(names), -1), names, names)
            for key, names, row in self._levels()
        }

    @property
    def fittedvalues(self) -> pd.Series:
        """The fixed part plus the predicted effects, which `predict` leaves out."""
        return self._engine.response() - self.resid

    @property
    def resid(self) -> pd.Series:
        """The response minus `fittedvalues`."""
        return self._engine.residuals()

    def _state(self, rows: bool) -> dict[str, Any]:
        if rows and self.model._saved is None:
            self._levels()  # so that the effects are among the saved frames
        return super()._state(rows)

    def _levels(self) -> list[tuple[Any, pd.Index, Array]]:
        factors, found = self._values["factors"], []
        for i, (name, effects, _) in enumerate(factors):
            frame, names = self._frame(f"effects {i}"), pd.Index(effects)
            keys = frame.index if len(factors) == 1 else [(name, level) for level in frame.index]
            found += [
                (key, names, row) for key, row in zip(keys, frame.to_numpy(copy=True), strict=True)
            ]
        return found

    def _fit_facts(self) -> list[Fact]:
        return [(f"Groups, {name}", f"{count:,}") for name, _, count in self._values["factors"]]

    def _extra_tables(self) -> list[TextTable]:
        return [self._component_table(self._values["components"])]


class MMRMResults(GroupedResults):
    """A fitted repeated-measures model."""

    @property
    def cov_resid(self) -> pd.DataFrame:
        """The covariance of the visits. With `group`, the groups' matrices are stacked."""
        visits, groups = self._values["visits"], self._values["groups"]
        index = visits if groups is None else pd.MultiIndex.from_product([groups, visits])
        return pd.DataFrame(np.vstack(self._values["matrices"]), index, visits)

    def _model_facts(self) -> list[Fact]:
        by_group = ", by group" * (self._values["groups"] is not None)
        return [*super()._model_facts(), ("Covariance", self._values["cov_struct"] + by_group)]

    def _fit_facts(self) -> list[Fact]:
        subjects, visits = self._values["subjects"], len(self._values["visits"])
        missed = f"{subjects * visits - self.nobs:,.0f} of {subjects * visits:,}"
        return [("Subjects", f"{subjects:,}"), ("Missed visits", missed)]

    def _extra_tables(self) -> list[TextTable]:
        table = self._values["components"]
        variances = table.index.get_level_values(1).str.startswith("var(")
        return [self._component_table(table[variances | table.estimate.isna()])]


def _names(by: str | Sequence[str]) -> list[str]:
    return [by] if isinstance(by, str) else list(by)
