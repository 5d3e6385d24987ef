"""The results of models that are not one regression. They are plain data throughout."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from missreg._errors import MissregError
from missreg._results.estimates import Estimates
from missreg._results.keeping import Keepable
from missreg._results.summary import estimation_facts, facts_table, gaps_table
from missreg._results.tables import Report, TextTable, number
from missreg._types import Array


class PlainResults(Estimates, Keepable):
    """Estimates with standard errors.

    Attributes
    ----------
    params, bse, fmi, mc_error : pandas.Series
    llf, aic, bic, nobs, convergence_rate : float
        `nobs` and `bic` are NaN for a problem of your own.
    converged : bool
    cov_type : str
    history : pandas.DataFrame
        The log-likelihood and the parameters, at the start and after each step.
    starts : pandas.DataFrame
        The log-likelihood that each start reached.
    """

    _kind: ClassVar[str] = "plain"

    def __init__(
        self,
        *,
        title: str,
        names: pd.Index,
        params: Array,
        covariance: Array,
        fmi: Array,
        history: pd.DataFrame,
        parameters: int,
        converged: bool,
        rate: float,
        notes: list[str],
        nobs: float = np.nan,
        cov_type: str = "louis",
        values: dict[str, Any] | None = None,
        model: Any = None,
    ) -> None:
        """The arguments other than `model` are the saved format."""
        self._plain = {k: v for k, v in locals().items() if k not in ("self", "model", "__class__")}
        super().__init__(names, params, covariance, np.inf)
        self._values, self._model = values or {}, model
        self.fmi, self.history = self._series(fmi), history.copy()
        self.mc_error = self._series(self._values.get("mc_error", np.zeros(len(params))))
        self.llf, self.nobs = float(self._values.get("llf", history.llf.iloc[-1])), nobs
        self.starts = pd.DataFrame({"llf": self._values.get("starts", [self.llf])}).rename_axis(
            "start"
        )
        self.aic, self.bic = (penalty * parameters - 2 * self.llf for penalty in (2, np.log(nobs)))
        self.converged, self.convergence_rate, self.cov_type = converged, rate, cov_type

    def summary(self, *, title: str | None = None, alpha: float = 0.05) -> Report:
        """The fit as tables.

        Parameters
        ----------
        title : str, optional
            Replaces the heading.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        steps = len(self.history) - 1
        left = estimation_facts(self.cov_type, self.converged, steps, self.convergence_rate)
        facts = {"Rows used": (self.nobs, ",.0f"), "Log-Likelihood": (self.llf, ".3f")}
        facts |= {"AIC": (self.aic, ".1f"), "BIC": (self.bic, ".1f")}
        right = [
            (name, format(value, style))
            for name, (value, style) in facts.items()
            if np.isfinite(value)
        ]

        # A probability or an SD has no null value of zero, so there is no z or p-value.
        rows = [["", "estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "FMI"]]
        table = np.column_stack([self.params, self.bse, self.conf_int(alpha), self.fmi])
        for name, (*values, fmi) in zip(self._labels, table, strict=True):
            cells = ["" if np.isnan(value) else number(value) for value in values]
            rows.append(
                [
                    name,
                    cells[0] or "not identified",
                    *cells[1:],
                    "" if np.isnan(fmi) else f"{fmi:.2f}",
                ]
            )
        tables = [
            facts_table(title or self._plain["title"], left, right),
            TextTable(rows, "lrrrrr"),
        ]
        if "variables" in self._values:
            tables.append(gaps_table(self._values["variables"]))
        return Report(tables + self._extra_tables(), self._plain["notes"])

    def _extra_tables(self) -> list[TextTable]:
        return []

    def _llf_obs(self) -> pd.Series:
        if "llf_obs" not in self._values:
            raise MissregError(
                "llf_obs needs the fitted rows. This fit was saved without them, or by a release "
                "that did not keep it. Refit the model."
            )
        return self._values["llf_obs"].copy()

    def _state(self, rows: bool) -> dict[str, Any]:
        by_row = ("rows", "llf_obs")
        values = {key: value for key, value in self._values.items() if rows or key not in by_row}
        model = None if self._model is None else self._model._state(rows)
        return {"kind": self._kind, "plain": self._plain | {"values": values}, "model": model}


class NormalResults(PlainResults):
    """A fitted multivariate normal. `params` holds the means, SDs and correlations."""

    _kind = "mvnorm"
    # A fresh fit computes `llf_obs` on request, since the fit itself never visits single rows.
    _by_row: Callable[[], pd.Series] | None = None
    _rows_in_memory = False

    @property
    def llf_obs(self) -> pd.Series:
        """Each fitted row's share of `llf`, weight included."""
        return self._llf_obs() if self._by_row is None else self._by_row()

    @property
    def mean(self) -> pd.Series:
        """The ML means."""
        return self._values["mean"].copy()

    @property
    def cov(self) -> pd.DataFrame:
        """The ML covariance, which divides by n."""
        return self._values["cov"].copy()

    @property
    def corr(self) -> pd.DataFrame:
        """The correlations."""
        sd = np.sqrt(np.diag(self.cov))
        return self.cov / sd / sd[:, None]

    def _state(self, rows: bool) -> dict[str, Any]:
        state = super()._state(rows)
        if rows and self._rows_in_memory:
            state["plain"]["values"]["llf_obs"] = self.llf_obs
        return state
