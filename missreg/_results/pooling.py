"""Rubin's rules."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from missreg._errors import MissregError, listing
from missreg._results.estimates import Estimates
from missreg._results.freedom import variances
from missreg._results.summary import coefficient_table, facts_table
from missreg._results.tables import Report
from missreg._types import Array


@dataclass(frozen=True)
class Rubin:
    """Degrees of freedom, from the covariance within imputations and what the spread adds."""

    m: int
    within: Array
    added: Array  # (1 + 1/m) times the covariance between imputations
    complete: Array  # each coefficient's degrees of freedom with complete data

    def each(self, rows: Array) -> Array:
        """Barnard and Rubin's."""
        lost = variances(rows, self.added) / variances(rows, self.within + self.added)
        with np.errstate(divide="ignore"):
            return 1 / (lost**2 / (self.m - 1) + 1 / (self._adjusted(rows) * (1 - lost)))

    def increase(self, rows: Array) -> float:
        """The average relative increase in variance."""
        return np.trace(
            np.linalg.solve(rows @ self.within @ rows.T, rows @ self.added @ rows.T)
        ) / len(rows)

    def joint(self, rows: Array) -> tuple[float, float]:
        """Reiter's where it is defined; else Li, Raghunathan and Rubin's, capped as in `each`."""
        k, r = len(rows), max(self.increase(rows), 1e-12)
        t, v = k * (self.m - 1), self._adjusted(rows).min()
        if k == 1:
            return self.each(rows)[0], 1.0
        if t <= 4:
            return 1 / (2 / (t * (1 + 1 / k) * (1 + 1 / r) ** 2) + (1 + r) / v), 1.0
        a = r * t / (t - 2)
        c1, c2 = v - 2 * (1 + a), v - 4 * (1 + a)
        if not 0 < c2 < np.inf:
            return 1 / (1 / (4 + (t - 4) * (1 + 1 / a) ** 2) + (1 + r) / v), 1.0
        terms = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
        terms += 4 / (c2 * c1) + 16 * c1 / c2**3 + 8 / c2**2
        return 4 + 1 / (1 / c2 + a**2 * terms / (t - 4)), 1.0

    def _adjusted(self, rows: Array) -> Array:
        df = np.where(rows != 0, self.complete, np.inf).min(axis=1)
        return df * (1 - 2 / (df + 3))


class Pooled(Estimates):
    """Estimates pooled over imputations, with t-tests and the D1 Wald test.

    Attributes
    ----------
    m : int
        The number of imputations.
    df : pandas.Series
        Barnard and Rubin's degrees of freedom.
    fmi : pandas.Series
        The fraction of missing information, with its allowance for a finite `df`.
    """

    def __init__(
        self, names: pd.Index, params: Array, rule: Rubin, terms: Any, effects: Any
    ) -> None:
        total = rule.within + rule.added
        super().__init__(names, params, total, rule.complete.min(), rule, terms, effects)
        self._rule, self.m = rule, rule.m
        self.df = self._series(rule.each(np.eye(len(params))))
        lost = np.diag(rule.added) / np.diag(total)
        self.fmi = lost + (1 - lost) * 2 / (self.df + 3)

    def summary(self, *, alpha: float = 0.05) -> Report:
        """The pooled estimates as tables.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        counts = [("Imputations", str(self.m))], [("Complete-data df", f"{self.df_resid:,.0f}")]
        extra = {
            "df": [f"{min(v, 1e5):.{int(v < 1e3)}f}" for v in self.df],
            "FMI": [f"{v:.2f}" for v in self.fmi],
        }
        tables = [
            facts_table("Pooled by Rubin's Rules", *counts),
            coefficient_table(self, alpha, extra),
        ]
        return Report(tables, ["Degrees of freedom are Barnard and Rubin's."])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _joint_covariance(self, rows: Array) -> Array:
        # A few imputations cannot estimate a whole matrix, so D1 takes it to be proportional.
        return (1 + self._rule.increase(rows)) * rows @ self._rule.within @ rows.T


def pool(fits: Iterable[Any], *, df_complete: float | None = None) -> Pooled:
    """Combine the fits to several imputations by Rubin's rules.

    Parameters
    ----------
    fits : iterable of results
        Each has ``params``, and ``cov_params()`` or at least ``bse``. With only ``bse``, tests of
        several coefficients are NaN.
    df_complete : float, optional
        The degrees of freedom with complete data. The default is what the fits' own t-tests use, or
        else infinite.

    Returns
    -------
    Pooled
        With ``params``, ``bse``, ``df``, ``fmi``, ``summary()`` and the tests of a fit.
    """
    fits = list(fits)
    if len(fits) < 2 or not all(hasattr(fit, "params") and np.ndim(fit.params) < 2 for fit in fits):
        raise MissregError("pool needs two or more fitted results, each with a vector of params.")
    estimates = [
        pd.Series(np.ravel(f.params), getattr(f.params, "keys", lambda: None)()) for f in fits
    ]
    names = estimates[0].index
    for number, own in enumerate(estimates):
        if set(own.index) != set(names):
            raise MissregError(
                f"Fits 0 and {number} differ in the coefficients "
                f"{listing(set(own.index) ^ set(names))}. "
                "Fit one formula, with the same levels, to every imputation."
            )
    orders = [own.index.get_indexer(names) for own in estimates]
    values = np.array(
        [own.to_numpy(float)[order] for own, order in zip(estimates, orders, strict=True)]
    )
    within = np.mean(
        [_covariance(fit)[np.ix_(o, o)] for fit, o in zip(fits, orders, strict=True)], axis=0
    )
    if not all(getattr(fit, "converged", True) for fit in fits) or not np.isfinite(values).all():
        raise MissregError("Some of the fits did not converge. Refit them before pooling.")
    if df_complete is None:
        own = [_complete_df(fit) for fit in fits]
        df_complete = np.mean(
            [np.broadcast_to(df, len(names))[o] for df, o in zip(own, orders, strict=True)], axis=0
        )
    if not np.all(np.asarray(df_complete) > 0):
        raise MissregError("df_complete must be positive. Pass numpy.inf for a large sample.")
    added = (1 + 1 / len(fits)) * np.atleast_2d(np.cov(values.T))
    rule = Rubin(
        len(fits), within, added, np.broadcast_to(np.asarray(df_complete, float), len(names))
    )
    return Pooled(
        names.map(str),
        values.mean(axis=0),
        rule,
        _terms(fits[0]),
        getattr(fits[0], "_effects", None),
    )


def _complete_df(fit: Any) -> Any:
    # statsmodels' df_resid_inference is what clustering leaves.
    found = (getattr(fit, n, None) for n in ("df_resid_inference", "df_satterthwaite", "df_resid"))
    return next((df for df in found if df is not None), np.inf)


def _covariance(fit: Any) -> Array:
    if hasattr(fit, "cov_params"):
        return np.atleast_2d(np.asarray(fit.cov_params(), dtype=float))
    if not hasattr(fit, "bse"):
        raise MissregError("These fits have no standard errors, so Rubin's rules cannot pool them.")
    errors = np.ravel(fit.bse).astype(float)
    return np.where(np.eye(len(errors)), errors**2, np.nan)


def _terms(fit: Any) -> dict[str, tuple[int, int]] | None:
    """Which coefficients make up each term, if the fit says."""
    data = getattr(getattr(fit, "model", None), "data", None)
    spec = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    if slices := getattr(spec, "term_slices", None):
        return {
            t.name() if hasattr(t, "name") else str(t): (s.start, s.stop) for t, s in slices.items()
        }
    return getattr(fit, "_terms", None)
