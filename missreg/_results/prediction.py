"""Predictions with their intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd

from missreg._conditionals.links import LINKS
from missreg._postfit.prediction import Moments
from missreg._results.estimates import quantile
from missreg._types import Array


class MeanPrediction:
    """The result of ``get_prediction``.

    Attributes
    ----------
    predicted_mean : pandas.Series
        The expected response, given the covariates that each row has.
    se_mean : pandas.Series
        Its standard error, from estimating the parameters.
    """

    def __init__(
        self, moments: Moments, index: pd.Index, df: Array | None, link: str = "identity"
    ) -> None:
        self.predicted_mean = pd.Series(moments.mean[0], index)
        self.se_mean = pd.Series(np.sqrt(moments.mean_variance[0]), index)
        self._df, self._link = df, link

    def conf_int(self, *, alpha: float = 0.05) -> Array:
        """Intervals for the mean.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        numpy.ndarray
            Lower and upper limits, of shape (rows, 2).
        """
        return self._interval(self.se_mean, alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions and their intervals, with statsmodels' column names.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
        """
        columns = {"mean": self.predicted_mean.to_numpy(), "mean_se": self.se_mean.to_numpy()}
        for name, errors in self._errors().items():
            columns[f"{name}_ci_lower"], columns[f"{name}_ci_upper"] = self._interval(
                errors, alpha
            ).T
        return pd.DataFrame(columns, self.predicted_mean.index)

    def _errors(self) -> dict[str, pd.Series]:
        return {"mean": self.se_mean}

    def _interval(self, errors: pd.Series, alpha: float) -> Array:
        with np.errstate(all="ignore"):
            centre = LINKS[self._link](self.predicted_mean.to_numpy())
            half = (
                quantile(alpha, self._df) * errors.to_numpy() / LINKS[self._link].inverse(centre)[1]
            )
            return LINKS[self._link].inverse(np.column_stack([centre - half, centre + half]))[0]


class Prediction(MeanPrediction):
    """Predictions of a normal response, which also have intervals for a new value.

    Attributes
    ----------
    se_obs : pandas.Series
        The standard error for a new response, which adds the residual and the unknown covariates.
    """

    def __init__(self, moments: Moments, index: pd.Index, df: Array | None) -> None:
        super().__init__(moments, index, df)
        self.se_obs = pd.Series(np.sqrt(moments.mean_variance + moments.variance)[0], index)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Intervals for the mean, or for a new response.

        Parameters
        ----------
        obs : bool
            Give the interval for a new response.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        numpy.ndarray
            Lower and upper limits, of shape (rows, 2).
        """
        return self._interval(self.se_obs if obs else self.se_mean, alpha)

    def _errors(self) -> dict[str, pd.Series]:
        return {"mean": self.se_mean, "obs": self.se_obs}
