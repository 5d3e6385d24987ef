"""Linear regression."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from missreg._api.chain_model import ChainModel
from missreg._conditionals.normal import Normal
from missreg._optimize.loop import Solution
from missreg._results.results import OLSResults
from missreg._types import Array


class OLS(ChainModel):
    """A linear regression, as `missreg.ols` builds it."""

    _kind = "ols"
    _title = "Linear Regression with Missing Data"
    _results = OLSResults

    def _values(self, solution: Solution, user: Array, constant: bool) -> dict[str, Any]:
        scale = float(np.exp(2 * user[self._design.regression.coefficients.stop]))
        expected, normal = solution.point.expected, self._design.regression.conditional
        assert isinstance(normal, Normal)
        moments, response = expected.cross_product / expected.nobs, normal.matrix[:, -1].copy()
        if constant:
            response[0] = -moments[0, 1:] @ response[1:]
        total = float(response @ moments @ response)
        return {"scale": scale, "rsquared": 1 - scale / total}


def ols(
    formula: str,
    data: Any,
    *,
    covariates: str | Sequence[str] = "auto",
    auxiliary: str | Sequence[str] | None = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    na_values: Any = None,
    subset: Any = None,
    missing: str = "ml",
) -> OLS:
    """Linear regression that keeps the incomplete rows.

    Parameters
    ----------
    formula : str
        A patsy formula. It is Python code, and may call your own functions.
    data : data frame or dict
        A pandas, Polars or Dask frame, or a dict of arrays. It is never changed.
    covariates : {"auto", "joint", "cellwise"} or list of str
        The model for the covariates. A list states links, as in ``["C(smoker) ~ age"]``.
    auxiliary : list of str, optional
        Columns outside the formula that help to predict its gaps.
    freq_weights, sampling_weights : str or array_like, optional
        How many rows each row stands for, or the inverse of its chance of being sampled.
    na_values : list or dict, optional
        More values that mark a gap, for all the model's columns or for each by name.
    subset : str or array_like, optional
        A Boolean column or mask, or labels of the index.
    missing : {"ml", "drop", "raise"}
        Keep the incomplete rows, drop them, or refuse them.

    Returns
    -------
    OLS
        A model with a ``fit`` method.

    Examples
    --------
    >>> import missreg
    >>> data = missreg.datasets.load("iq_maths")
    >>> results = missreg.ols("maths ~ C(class) + iq", data).fit()
    >>> print(f"{results.params['iq']:.4f}")
    0.4887
    """
    return OLS(
        formula,
        data,
        covariates=covariates,
        auxiliary=auxiliary,
        freq_weights=freq_weights,
        sampling_weights=sampling_weights,
        na_values=na_values,
        subset=subset,
        missing=missing,
    )
