"""The results of a regression."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import stats

from missreg._errors import ConvergenceWarning, MissregError, listing, require_choice, warn
from missreg._postfit.prediction import Moments
from missreg._results.estimates import quantile
from missreg._results.freedom import RULES, SmallSample
from missreg._results.keeping import Keepable
from missreg._results.missing_data import MissingDataMethods
from missreg._results.prediction import MeanPrediction, Prediction
from missreg._results.record import Record
from missreg._results.summary import (
    Fact,
    coefficient_table,
    estimation_facts,
    facts_table,
    gaps_table,
)
from missreg._results.tables import Report, TextTable, number
from missreg._types import Array


class Engine(Protocol):
    """The numerical side of a fit, for whatever is computed after it."""

    record: Record

    def frame(self, name: str) -> pd.DataFrame: ...

    def predict(self, data: Any, errors: bool) -> tuple[Moments, pd.Index]: ...

    def design_matrix(self, data: Any) -> Array: ...

    def response(self) -> Array: ...

    def llf_obs(self) -> pd.Series: ...

    def profile(self, deviances: Array) -> Array: ...

    def restricted_llf(self, other: Any) -> tuple[float, int]: ...

    def state(self, rows: bool) -> dict[str, Any]: ...


class Results(MissingDataMethods, Keepable):
    """A fitted model. docs/interface.md lists the attributes."""

    def __init__(self, model: Any, record: Record, engine: Engine) -> None:
        rule = dict(record.freedom or {})
        freedom = RULES[rule.pop("rule")](**rule) if rule else None
        super().__init__(
            record.names,
            record.params,
            record.covariance,
            record.df_resid,
            freedom,
            record.terms,
            record.effects,
            record.estimable(),
        )
        self._record, self._engine = record, engine
        engine.record = record
        self.model = model
        self.llf = record.llf
        self.nobs = record.nobs
        self.nobs_complete = record.nobs_complete
        self.df_model = record.df_model
        self.converged = record.converged
        self.convergence_rate = record.rate
        self.cov_type = record.cov_type
        if isinstance(freedom, SmallSample):
            self.df_resid_inference = freedom.df  # statsmodels' name, by which pool finds it

    @property
    def scale(self) -> float:
        """The residual variance."""
        return self._record.values["scale"]

    @property
    def llf_obs(self) -> pd.Series:
        """Each fitted row's share of `llf`, weight included; in a mixed model, each subject's."""
        return self._engine.llf_obs()

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the parameters of all links. NaN under sampling weights."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counted as for `aic`."""
        return self._criterion(np.log(self.nobs))

    @property
    def fmi(self) -> pd.Series:
        """Each coefficient's fraction of missing information."""
        return self._series(self._record.fmi)

    @property
    def method(self) -> str:
        """The algorithm that ran, such as "em", "quadrature" or "mcem"."""
        return self._record.values["method"]

    @property
    def mc_error(self) -> pd.Series:
        """Each coefficient's Monte Carlo error; zero unless `method` is "mcem"."""
        return self._series(self._record.values.get("mc_error", np.zeros(len(self._params))))

    @property
    def covariate_params(self) -> pd.DataFrame:
        """Estimates and standard errors of the other links."""
        return self._frame("covariate_params").copy()

    @property
    def history(self) -> pd.DataFrame:
        """The log-likelihood and the parameters, at the start and after each step."""
        return self._frame("history").copy()

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected response of each fitted row, given its observed covariates."""
        return self._fitted.copy()

    @property
    def resid(self) -> pd.Series:
        """The response minus `fittedvalues`; NaN where the response is missing."""
        return self._engine.response() - self._fitted

    def predict(self, exog: Any = None) -> pd.Series:
        """The expected response, given the covariates that each row has.

        Parameters
        ----------
        exog : data frame or dict, optional
            New rows, which may have gaps. The default is the fitted rows.

        Returns
        -------
        pandas.Series
            On the index of the rows.
        """
        moments, index = self._engine.predict(exog, errors=False)
        return pd.Series(moments.mean[0], index)

    def get_prediction(self, exog: Any = None) -> MeanPrediction:
        """Predictions with standard errors and intervals.

        Parameters
        ----------
        exog : data frame or dict, optional
            As for `predict`.

        Returns
        -------
        Prediction
        """
        moments, index = self._engine.predict(exog, errors=True)
        return Prediction(moments, index, self._row_df(exog))

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"wald", "profile"}
            Symmetric intervals from the standard errors, or profile-likelihood intervals.

        Returns
        -------
        pandas.DataFrame
            Lower limits in column 0 and upper limits in column 1.
        """
        require_choice("method", method, ["wald", "profile"])
        if method == "wald":
            return super().conf_int(alpha)
        self._require_likelihood("A profile interval")
        df = self._df()
        deviances = quantile(alpha, None) ** 2 * np.ones(len(self._names))
        if df is not None and isinstance(self._freedom, SmallSample):
            # With nothing missing, this gives exactly the t interval.
            df = np.where(np.isnan(df), self._freedom.df, df)
            deviances = df * self.nobs / self.df_resid * np.log1p(quantile(alpha, df) ** 2 / df)
        estimability = self._estimability
        ends = np.full((len(self._names), 2), np.nan)
        distances = self._engine.profile(deviances[estimability.fitted])
        ends[estimability.fitted] = self._params[:, None] + distances
        in_empty_cells = estimability.in_empty_cells()
        ends[in_empty_cells] = np.nan
        limits = pd.DataFrame(ends, self._names)
        if failed := list(limits.index[limits.isna().any(axis=1) & ~in_empty_cells]):
            message = f"The profile of {listing(failed)} could not be followed, so a limit is NaN."
            warn(f"{message} Use method='wald', or a bootstrap.", ConvergenceWarning)
        return limits

    def compare_lr_test(self, restricted: Results) -> tuple[float, float, float]:
        """Test a smaller formula against this one, by the likelihood ratio.

        The smaller formula is refitted under this fit's covariate model, so that both
        likelihoods describe the same variables.

        Parameters
        ----------
        restricted : Results
            A fit of a nested formula to the same data.

        Returns
        -------
        lr_stat, p_value, df_diff : float
        """
        if not self._may_nest(restricted):
            raise MissregError("compare_lr_test needs another missreg fit of the same kind.")
        self._require_likelihood("A likelihood-ratio test")
        llf, df = self._engine.restricted_llf(restricted._engine)
        if self.method == "mcem":
            warn("Both likelihoods have Monte Carlo error. Repeat the test with another seed.")
        elif llf > self.llf + 1e-3 + 1e-12 * abs(llf):
            raise MissregError(
                "The restricted model has the higher likelihood, so this fit is at a local "
                "maximum. Refit it with start_params taken from the restricted fit."
            )
        statistic = max(2 * (self.llf - llf), 0.0)
        return statistic, float(stats.chi2.sf(statistic, df)), float(df)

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
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        record = self._record
        left = [
            ("Dep. Variable", self.model.endog_names),
            *self._model_facts(),
            *estimation_facts(self.cov_type, self.converged, record.steps, self.convergence_rate),
        ]
        left += [("Df Model", f"{self.df_model:,.0f}"), ("Df Residuals", f"{self.df_resid:,.0f}")]
        right = [
            ("Rows used", f"{self.nobs:,.0f}"),
            ("Complete rows", f"{self.nobs_complete:,.0f}"),
        ]
        right += self._fit_facts()
        if record.likelihood == "pseudo":
            right.append(("Log-pseudolikelihood", f"{self.llf:.3f}"))
        else:
            right.append(("Log-Likelihood", f"{self.llf:.3f}"))
            right += [("AIC", f"{self.aic:.1f}"), ("BIC", f"{self.bic:.1f}")]
        tables = [
            facts_table(title or record.title, left, right),
            coefficient_table(self, alpha, self._extra_columns()),
            *self._extra_tables(),
            gaps_table(record.variables),
        ]
        return Report(tables, record.notes)

    def _state(self, rows: bool) -> dict[str, Any]:
        for name in self._frames_to_save():
            self._frame(name)
        record = self._record
        if not rows and record.estimability is not None:
            record = replace(record, estimability=vars(self._estimability.without_rows()))
        return {"record": vars(record), **self._engine.state(rows)}

    def _may_nest(self, other: Any) -> bool:
        return type(other) is type(self)

    def _row_df(self, exog: Any) -> Array | None:
        if (by_coefficient := self._df()) is None:
            return None
        # A row with gaps has no single contrast, so it takes the most cautious coefficient's.
        rows = self._engine.design_matrix(exog)
        known, df = np.isfinite(rows).all(axis=1) & rows.any(axis=1), np.empty(len(rows))
        df[:] = np.fmin.reduce(by_coefficient)
        df[known] = self._df(rows[known])
        return df

    def _frames_to_save(self) -> list[str]:
        return ["history", "covariate_params"]

    def _model_facts(self) -> list[Fact]:
        return [
            (
                "Method",
                {
                    "em": "ML by EM",
                    "quadrature": "ML by EM with quadrature",
                    "mcem": "ML by Monte Carlo EM",
                }[self.method],
            )
        ]

    def _fit_facts(self) -> list[Fact]:
        return [("Residual SD", number(np.sqrt(self.scale)))]

    def _extra_columns(self) -> dict[str, list[str]]:
        df = self._df()
        columns = {} if df is None else {"df": [f"{v:.1f}" if v < 1e3 else f"{v:.0f}" for v in df]}
        return columns | {"FMI": [f"{value:.2f}" for value in self.fmi]}

    def _extra_tables(self) -> list[TextTable]:
        return []

    @cached_property
    def _fitted(self) -> pd.Series:
        return self.predict()

    def _frame(self, name: str) -> pd.DataFrame:
        if name not in self._record.frames:
            self._record.frames[name] = self._engine.frame(name)
        return self._record.frames[name]

    def _criterion(self, penalty: float) -> float:
        if self._record.likelihood == "pseudo":
            return np.nan
        return -2 * self.llf + penalty * self._record.parameters

    def _require_likelihood(self, what: str) -> None:
        self._require_converged(what)
        if self._record.likelihood == "pseudo":
            raise MissregError(f"{what} is not valid with sampling weights. Use Wald inference.")
        if self._record.likelihood == "doubted":
            warn(f"{what} trusts the likelihood, and ignores cov_type={self.cov_type!r}.")


class OLSResults(Results):
    """A fitted linear regression."""

    @property
    def rsquared(self) -> float:
        """The share of the response's model-implied variance that the covariates explain."""
        return self._record.values["rsquared"]

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the number of coefficients."""
        return 1 - (1 - self.rsquared) * (self.df_model + self.df_resid) / self.df_resid

    def _fit_facts(self) -> list[Fact]:
        return [("R-squared (implied)", f"{self.rsquared:.3f}"), *super()._fit_facts()]
