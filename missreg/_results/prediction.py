"""Predictions with their intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd

from missreg._inference.prediction import Moments
from missreg._results.estimates import quantile
from missreg._types import Array


class Prediction:
    """The result of ``get_prediction``.

    Attributes
    ----------
    predicted_mean : pandas.Series
        The expected response, given the covariates that each row has.
    se_mean : pandas.Series
        Its standard error, from estimating the parameters.
    se_obs : pandas.Series
        The standard error for a new response, which adds the residual and the unknown covariates.
    """

    def __init__(self, moments: Moments, index: pd.Index, df: Array | None) -> None:
        self.predicted_mean = pd.Series(moments.mean, index)
        self.se_mean = pd.Series(np.sqrt(moments.mean_variance), index)
        self.se_obs = pd.Series(np.sqrt(moments.mean_variance + moments.variance), index)
        self._df = df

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
        mean = self.predicted_mean.to_numpy()
        half = quantile(alpha, self._df) * (self.se_obs if obs else self.se_mean).to_numpy()
        return np.column_stack([mean - half, mean + half])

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
        table = [self.predicted_mean, self.se_mean, *map(self.conf_int, (False, True), [alpha] * 2)]
        names = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        return pd.DataFrame(np.column_stack(table), self.predicted_mean.index, names)
