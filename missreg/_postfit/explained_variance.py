"""R-squared: one minus the residual variance over the response's variance under the model."""

from __future__ import annotations

from functools import partial

import numpy as np

from missreg._conditionals.normal import Normal
from missreg._data.table import Table
from missreg._errors import silenced
from missreg._fitting.fit import Fit
from missreg._postfit.fitted_values import residual_variance
from missreg._postfit.prediction import Predictor
from missreg._spec.response_columns import WEIGHT
from missreg._types import Array


def rsquared(fit: Fit, has_constant: bool) -> float | None:
    """For independent rows of a linear model, and otherwise None.

    Without a constant, the response's variance is taken about zero.
    """
    response, spec, scale = (
        fit.design.regression.conditional,
        fit.design.spec,
        residual_variance(fit),
    )
    if spec.subjects is not None:
        return None
    if isinstance(response, Normal):
        expected = fit.optimum().solution.point.expected
        moments = expected.cross_product / expected.nobs
        in_features = response.matrix[:, -1].copy()
        if has_constant:
            in_features[0] = -moments[0, 1:] @ in_features[1:]
        return 1 - scale / float(in_features @ moments @ in_features)
    is_weighted_linear = response.description == "Gaussian, identity link"
    if not is_weighted_linear or list(spec.regression.columns) != ["weight"]:
        return None
    predictor = Predictor(
        fit.design.without_rows(), fit.params, None, fit.estimability, linear=True
    )
    origin = float(response.setting.centres[0]) if has_constant else 0.0
    rows, weight, total, squares = fit.design.data.tables.total(
        partial(_weighted_sums, predictor, scale, origin)
    )
    return float(1 - scale * rows / (squares - total**2 / weight if has_constant else squares))


def _weighted_sums(predictor: Predictor, scale: float, origin: float, table: Table) -> Array:
    """Of 1, w, w y and w y^2, with y from the `origin`. A missing y adds its expectation."""
    weight = table.columns[WEIGHT].values
    y = predictor.design.spec.regression.variable.values(table) - origin
    variance, missing = np.zeros(len(table)), np.isnan(y)
    if missing.any():
        with silenced():  # a row in an empty cell is just left out
            moments = predictor(table.where(missing))
        y[missing] = moments.mean[0] - origin
        variance[missing] = moments.variance[0] + scale / weight[missing]
    terms = np.array([np.ones(len(y)), weight, weight * y, weight * (y**2 + variance)])
    return terms[:, ~np.isnan(y)] @ table.weights()[~np.isnan(y)]
