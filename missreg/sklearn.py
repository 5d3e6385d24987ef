"""A scikit-learn transformer. It needs the ``sklearn`` extra."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from missreg._api.columns import fit_normal
from missreg._describe.patterns import distinct_rows
from missreg._errors import MissregError, listing
from missreg._types import Array

__all__ = ["EMImputer"]


class EMImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill each gap with its conditional mean under a multivariate normal fitted by EM.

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

    def fit(self, X: Any, y: Any = None) -> EMImputer:
        """Estimate the mean and covariance.

        Parameters
        ----------
        X : array_like of shape (rows, features)
            With NaN for the gaps.
        y : ignored

        Returns
        -------
        EMImputer
        """
        X = validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan")
        names = np.asarray(self.get_feature_names_out())
        if not self.ridge >= 0:
            raise MissregError(f"ridge must be zero or more, not {self.ridge!r}.")
        if (empty := np.isnan(X).all(axis=0)).any():
            raise MissregError(
                f"{listing(names[empty].tolist())} is wholly missing. Drop it first."
            )
        mean, sd = np.nanmean(X, axis=0), np.nanstd(X, axis=0)
        varies, covariance = (
            np.nanmax(X, axis=0) > np.nanmin(X, axis=0),
            np.zeros((len(sd), len(sd))),
        )
        if p := int(varies.sum()):
            axes = np.sqrt(p) * np.diag(sd[varies])
            rows = np.vstack([X[:, varies], mean[varies] + axes, mean[varies] - axes])
            weight = np.append(np.ones(len(X)), np.full(2 * p, self.ridge / (2 * p)))
            mean[varies], covariance[np.ix_(varies, varies)] = fit_normal(
                rows, names[varies].tolist(), weight, 1e-4
            )
        self.mean_, self.covariance_ = mean, covariance
        return self

    def transform(self, X: Any) -> Array:
        """Fill the gaps.

        Parameters
        ----------
        X : array_like of shape (rows, features)

        Returns
        -------
        ndarray
        """
        check_is_fitted(self)
        X = validate_data(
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
        precision, centred = np.linalg.inv(correlation), np.nan_to_num((X - self.mean_) / sd)
        patterns, number, counts = distinct_rows(np.isnan(X))
        for gaps, rows in zip(
            patterns, np.split(np.argsort(number), np.cumsum(counts)), strict=False
        ):
            means = -np.linalg.solve(
                precision[np.ix_(gaps, gaps)], precision[gaps] @ centred[rows].T
            )
            X[np.ix_(rows, gaps)] = self.mean_[gaps] + sd[gaps] * means.T
        return X

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
