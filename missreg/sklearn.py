"""A scikit-learn transformer. It needs the ``sklearn`` extra.

The rows are taken to be multivariate normal. With the columns standardised, let P be the inverse of
their correlation matrix. A row's missing values m, given its observed values o, then have the mean
-P_mm^-1 P_mo x_o.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from missreg._api.columns import fit_normal
from missreg._describe.patterns import distinct_rows
from missreg._errors import MissregError, listing
from missreg._types import Array

__all__ = ["EMImputer"]


class EMImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill each missing value with its conditional mean under a multivariate normal fitted by EM.

    This is for prediction pipelines. For inference, use `missreg.impute`.

    Parameters
    ----------
    ridge : float
        The weight, in rows, of a prior with uncorrelated columns. It lets the fit accept collinear
        columns, such as a full set of dummies, and more columns than rows.

    Attributes
    ----------
    mean_ : ndarray of shape (features,)
    covariance_ : ndarray of shape (features, features)
    """

    def __init__(self, ridge: float = 0.01) -> None:
        self.ridge = ridge

    def fit(self, X: ArrayLike, y: object = None) -> EMImputer:
        """Estimate the mean and covariance.

        Parameters
        ----------
        X : array_like of shape (rows, features)
            With NaN for the missing values.
        y : ignored

        Returns
        -------
        EMImputer
        """
        data = validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan")
        names = np.asarray(self.get_feature_names_out())
        if not self.ridge >= 0:
            raise MissregError(f"ridge must be zero or more, not {self.ridge!r}.")
        if (empty := np.isnan(data).all(axis=0)).any():
            raise MissregError(
                f"{listing(names[empty].tolist())} is wholly missing. Drop it first."
            )
        mean = np.nanmean(data, axis=0)
        covariance = np.zeros((len(mean), len(mean)))
        varies = np.nanmax(data, axis=0) > np.nanmin(data, axis=0)
        if varies.any():
            rows, weight = _with_prior_rows(data[:, varies], self.ridge)
            mean[varies], covariance[np.ix_(varies, varies)] = fit_normal(
                rows, names[varies].tolist(), weight, tol=1e-4
            )
        self.mean_, self.covariance_ = mean, covariance
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Fill the missing values.

        Parameters
        ----------
        X : array_like of shape (rows, features)

        Returns
        -------
        ndarray
        """
        check_is_fitted(self)
        data = validate_data(
            self,
            X,
            dtype=[np.float64, np.float32],
            ensure_all_finite="allow-nan",
            reset=False,
            copy=True,
        )
        sd = np.sqrt(np.diag(self.covariance_))
        sd[sd == 0] = 1.0
        correlation = self.covariance_ / sd / sd[:, None]
        np.fill_diagonal(correlation, 1.0)
        precision = np.linalg.inv(correlation)
        standardised = np.nan_to_num((data - self.mean_) / sd)  # zero where it is missing
        distinct = distinct_rows(np.isnan(data))
        rows_by_pattern = np.split(np.argsort(distinct.codes), np.cumsum(distinct.counts)[:-1])
        for missing, rows in zip(distinct.patterns, rows_by_pattern, strict=True):
            from_observed = precision[missing] @ standardised[rows].T
            means = -np.linalg.solve(precision[np.ix_(missing, missing)], from_observed)
            data[np.ix_(rows, missing)] = self.mean_[missing] + sd[missing] * means.T
        return data

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _with_prior_rows(data: Array, ridge: float) -> tuple[Array, Array]:
    """The rows and their weights, after adding 2p rows that weigh `ridge` in all.

    The added rows lie sqrt(p) SDs from the mean, on either side along each of the p axes. So they
    have the observed means and variances, and no correlation.
    """
    n, p = data.shape
    mean = np.nanmean(data, axis=0)
    axes = np.sqrt(p) * np.diag(np.nanstd(data, axis=0))
    rows = np.vstack([data, mean + axes, mean - axes])
    return rows, np.append(np.ones(n), np.full(2 * p, ridge / (2 * p)))
