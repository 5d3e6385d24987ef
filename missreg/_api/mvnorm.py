"""The mean and covariance of incomplete columns."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from missreg._api.columns import normal_rows
from missreg._conditionals.normal import Normal
from missreg._data.reading import read_columns
from missreg._data.source import Source
from missreg._errors import listing, warn
from missreg._estep.plan import Accuracy
from missreg._estep.prepared_rows import PreparedRows
from missreg._fitting.solving import solve
from missreg._optimize.loop import Settings, convergence_notes
from missreg._optimize.progress import Progress
from missreg._postfit.row_likelihood import row_log_likelihoods
from missreg._reporting import notes
from missreg._results.plain import NormalResults
from missreg._results.reporting import report, spread_names, spreads
from missreg._types import Array


class MultivariateNormal:
    """A multivariate normal, as `missreg.mvnorm` builds it."""

    def __init__(self, rows: PreparedRows) -> None:
        self._rows = rows

    def fit(
        self,
        *,
        maxiter: int = Settings.maxiter,
        tol: float = Settings.tol,
        accelerate: bool = True,
        progress: bool | None = None,
    ) -> NormalResults:
        """Estimate the means and the covariance.

        Parameters
        ----------
        maxiter, tol, accelerate, progress
            As for `missreg.ols`.

        Returns
        -------
        NormalResults
        """
        design, settings = self._rows.design, Settings(maxiter, tol, accelerate)
        with Progress(progress) as display:
            solution = solve(self._rows, settings, display, Accuracy()).solution
        (link,), scale = design.chain.conditionals, design.parameter_map
        assert isinstance(link, Normal)
        columns, path = link.variables, scale.to_user(solution.path)

        def quantities(user: Array) -> Array:
            means, covariance, _ = link.moments(user)
            return np.concatenate([means[:, 0], spreads(covariance)])

        own = [quantities.jacobian for quantities in link.report(path[-1])]
        slopes = np.vstack(
            [part[rows] for rows in (slice(1), slice(1, 2), slice(2, None)) for part in own]
        )
        slopes = slopes @ block_diag(*(equation.matrix for equation in link.equations))
        names = [f"mean({name})" for name in columns] + spread_names(columns)
        found = report(
            solution,
            pd.Index(names),
            np.array([quantities(p) for p in path]),
            slopes,
            self._rows.llf_shift(),
        )

        said = convergence_notes(solution, settings, "Use fewer columns.")
        if unknown := found["names"][np.isnan(found["params"])].tolist():
            said.append(
                warn(
                    f"{listing(unknown)} is not identified, so it is NaN: those columns are never "
                    "observed together."
                )
            )
        mean, sd, pairs = np.split(found["params"], [len(columns), 2 * len(columns)])
        correlation, (i, j) = np.eye(len(columns)), np.tril_indices(len(columns), -1)
        correlation[i, j] = correlation[j, i] = pairs
        values = {
            "mean": pd.Series(mean, columns),
            "cov": pd.DataFrame(correlation * np.outer(sd, sd), columns, columns),
        }
        values["variables"] = notes.variable_rows(design)
        said += [notes.AT_RANDOM, *design.data.notes]
        nobs = float(design.coverage.weights[1])
        results = NormalResults(
            title="Multivariate Normal", notes=said, nobs=nobs, values=values, **found
        )
        params = solution.point.params
        results._by_row = partial(
            row_log_likelihoods, design, self._rows.posterior(params, Accuracy()), results.llf
        )
        results._rows_in_memory = design.data.tables.in_memory
        return results


def mvnorm(
    data: Any,
    *,
    columns: Sequence[str] | None = None,
    freq_weights: Any = None,
    na_values: Any = None,
    subset: Any = None,
    missing: str = "ml",
) -> MultivariateNormal:
    """The mean, covariance and correlations of numeric columns with gaps.

    Parameters
    ----------
    data : data frame, dict or matrix
    columns : list of str, optional
        The default is all.
    freq_weights, na_values, subset, missing
        As for `missreg.ols`.

    Returns
    -------
    MultivariateNormal
        A model with a ``fit`` method.

    Examples
    --------
    >>> import missreg
    >>> results = missreg.mvnorm(missreg.datasets.load("airquality")).fit()
    >>> print(f"{results.mean['Ozone']:.1f}")
    42.5
    """
    options = {"freq_weights": freq_weights, "subset": subset, "missing": missing}
    source = Source(data, arrays=True)
    return MultivariateNormal(
        normal_rows(*read_columns(source, columns, na_values, keep_empty=False, **options))
    )
