"""The results of models with a non-normal response."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from missreg._errors import require_choice
from missreg._results.estimates import Estimates
from missreg._results.prediction import MeanPrediction
from missreg._results.results import Results
from missreg._results.summary import Fact, coefficient_table, facts_table
from missreg._results.tables import Report, number
from missreg._types import Array


class OutcomeResults(Results):
    """What GLMs and censored regressions share."""

    _engine: Any

    def predict(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None, which: str = "mean"
    ) -> pd.Series:
        """The expected response, given the covariates that each row has.

        Parameters
        ----------
        exog : data frame or dict, optional
            New rows, which may have gaps. The default is the fitted rows.
        offset, exposure : str, float or array_like, optional
            For the new rows. The default is their column of the name used in the fit.
        which : {"mean", "linear"}
            "linear" gives the expected linear predictor.

        Returns
        -------
        pandas.Series
        """
        moments, index = self._moments(exog, False, offset, exposure, which)
        return pd.Series(moments.mean[0], index)

    def get_prediction(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None, which: str = "mean"
    ) -> MeanPrediction:
        """Predictions with standard errors, and intervals formed on the link's scale.

        Parameters
        ----------
        exog, offset, exposure, which
            As for `predict`.

        Returns
        -------
        MeanPrediction
        """
        link = self._record.values["link"] if which == "mean" else "identity"
        moments, index = self._moments(exog, True, offset, exposure, which)
        return MeanPrediction(moments, index, self._row_df(exog), link)

    def _moments(self, exog: Any, errors: bool, offset: Any, exposure: Any, which: str) -> Any:
        require_choice("which", which, ["mean", "linear"])
        supplied = {"offset": offset, "exposure": exposure}
        return self._engine.predict_outcome(exog, errors, which == "linear", supplied)


class GLMResults(OutcomeResults):
    """A fitted generalised linear model."""

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = False
    ) -> Margins:
        """Average marginal effects of the design's columns, as in statsmodels.

        The average is over all the rows, and over what their gaps may hold.

        Parameters
        ----------
        at : {"overall"}
        method : {"dydx"}
        dummy : bool
            For a column of zeros and ones, give the change from 0 to 1 instead of the derivative.

        Returns
        -------
        Margins
        """
        require_choice("at", at, ["overall"])
        require_choice("method", method, ["dydx"])
        effects, covariance = self._engine.margins(dummy)
        keep = np.flatnonzero(self._names != "Intercept")
        return Margins(
            self.model.endog_names, self._names[keep], effects[keep], covariance[np.ix_(keep, keep)]
        )

    def _model_facts(self) -> list[Fact]:
        values = self._record.values
        return [("Family", f"{values['family']}, {values['link']} link"), *super()._model_facts()]

    def _fit_facts(self) -> list[Fact]:
        return [("Scale", number(self.scale))]


class CensoredResults(OutcomeResults):
    """A fitted regression for a censored response."""

    def _model_facts(self) -> list[Fact]:
        return [("Distribution", self._record.values["family"]), *super()._model_facts()]

    def _fit_facts(self) -> list[Fact]:
        names = ["Uncensored", "Right-censored", "Left-censored", "Interval-censored"]
        counts = zip(names, self._record.values["counts"], strict=True)
        return [
            *((name, f"{n:,}") for name, n in counts if n),
            ("Sigma", number(np.sqrt(self.scale))),
        ]


class Margins(Estimates):
    """Average marginal effects. `margeff` and `margeff_se` are statsmodels' names for them."""

    def __init__(self, response: str, names: Any, effects: Array, covariance: Array) -> None:
        super().__init__(names, effects, covariance, np.inf)
        self._response = response
        self.margeff, self.margeff_se = effects.copy(), self.bse.to_numpy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects as a frame, with statsmodels' column names.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
        """
        table = pd.concat(
            [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)], axis=1
        )
        names = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return table.set_axis(names, axis=1)

    def summary(self, alpha: float = 0.05) -> Report:
        """The effects as tables.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        facts = facts_table("Average Marginal Effects", [("Dep. Variable", self._response)], [])
        return Report([facts, coefficient_table(self, alpha, {}, "dy/dx")], [])
