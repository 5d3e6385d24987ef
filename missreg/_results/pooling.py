"""Rubin's rules."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from missreg._errors import MissregError, listing
from missreg._fitting.freedom import variances
from missreg._results.estimates import Estimates
from missreg._results.foreign import Analysis, has_converged, terms_of
from missreg._results.summary import coefficient_table, facts_table
from missreg._results.tables import Report
from missreg._types import Array


def _sandwich(rows: Array, covariance: Array) -> Array:
    """L V L', whatever V holds for the coefficients that L does not use."""
    used = rows.any(axis=0)
    return rows[:, used] @ covariance[np.ix_(used, used)] @ rows[:, used].T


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
        within, added = _sandwich(rows, self.within), _sandwich(rows, self.added)
        if not np.isfinite(within + added).all():
            return np.nan
        return np.trace(np.linalg.solve(within, added)) / len(rows)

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
        return (1 + self._rule.increase(rows)) * _sandwich(rows, self._rule.within)


def pool(fits: Iterable[Any], *, df_complete: float | None = None) -> Pooled:
    """Combine the fits to several imputations by Rubin's rules.

    Parameters
    ----------
    fits : iterable of results
        Each has ``params``, and ``cov_params()`` or at least ``bse``. With only ``bse``, tests of
        several coefficients are NaN. A table of params, as from ``MNLogit``, is pooled as one
        series, indexed by equation and coefficient.
    df_complete : float, optional
        The degrees of freedom with complete data. The default is the fits' own residual,
        cluster or Satterthwaite degrees of freedom, or else infinite.

    Returns
    -------
    Pooled
        With ``params``, ``bse``, ``df``, ``fmi``, ``summary()`` and the tests of a fit.
    """
    fits = list(fits)
    if len(fits) < 2 or not all(hasattr(fit, "params") for fit in fits):
        raise MissregError("pool needs two or more fitted results, each with params.")
    analyses = [Analysis.of(fit) for fit in fits]
    names = analyses[0].names
    for number, analysis in enumerate(analyses):
        if different := set(analysis.names) ^ set(names):
            raise MissregError(
                f"Fits 0 and {number} differ in the coefficients {listing(different)}. "
                "Fit one formula, with the same levels, to every imputation."
            )
    analyses = [analysis.arranged_as(names) for analysis in analyses]
    values = np.array([analysis.params for analysis in analyses])
    if not all(map(has_converged, fits)) or np.isnan(values).all(axis=1).any():
        raise MissregError("Some of the fits did not converge. Refit them before pooling.")

    # A coefficient that some fit could not estimate is NaN, and leaves the others as they are.
    values = np.where(np.isfinite(values), values, np.nan)
    covariances = np.array([analysis.covariance for analysis in analyses])
    within = np.where(np.isfinite(covariances), covariances, np.nan).mean(axis=0)
    lost = np.isnan(values).any(axis=0) | np.isnan(np.diag(within)) | (np.diag(within) < 0)
    within[lost] = within[:, lost] = np.nan
    added = (1 + 1 / len(fits)) * np.atleast_2d(np.cov(values.T))

    df = np.mean([analysis.df for analysis in analyses], axis=0)
    if df_complete is not None:
        df = np.broadcast_to(np.asarray(df_complete, dtype=float), len(names))
    if not np.all(df[~lost] > 0):
        raise MissregError("df_complete must be positive. Pass numpy.inf for a large sample.")
    rule = Rubin(len(fits), within, added, np.where(lost, np.inf, df))
    effects = getattr(fits[0], "_effects", None)
    return Pooled(names, values.mean(axis=0), rule, terms_of(fits[0], names), effects)
