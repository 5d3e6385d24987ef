"""The scale on which a mixture is fitted, and the way to and from the user's.

Internally the columns of x are orthogonal with a mean square of one, and y is its least-squares
residual over that residual's SD:

    internal x = R'x,    internal y = (y - C internal x) / sd.

So a component's coefficients B and covariance Sigma are, for the user, (C + sd B) R' and
sd Sigma sd. Each observed value of y takes its log sd off the log-likelihood.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from missreg._classic.mixture import MixtureRows, log_densities
from missreg._classic.mixture_parameters import Constraints, MixtureParameters
from missreg._errors import MissregError
from missreg._linalg import invert_upper
from missreg._types import Array

Fixed: TypeAlias = Mapping[int, Mapping[str, ArrayLike]]  # the option of `missreg.mixture`


class Standardised:
    """The user's rows on the internal scale.

    Attributes
    ----------
    rows : MixtureRows
        Those that have an observed y. The others carry no information.
    nobs : float
        Their total weight.
    llf_shift : float
        Turns an internal log-likelihood into the user's.
    """

    def __init__(self, user_rows: MixtureRows) -> None:
        self._is_used = ~np.isnan(user_rows.y).all(axis=1)
        user_x, user_y, weight = (array[self._is_used] for array in user_rows)
        basis, triangle = np.linalg.qr(user_x)
        column_scales = np.sign(np.diag(triangle)) * np.sqrt(len(user_x))
        x = basis * column_scales
        self._rotation = invert_upper(triangle) * column_scales  # R
        self._centre = np.nanmean(user_y[:, :, None] * x[:, None], axis=0)  # C
        residuals = user_y - x @ self._centre.T
        self._sd = np.nanstd(residuals, axis=0)
        self.rows = MixtureRows(x, residuals / self._sd, weight)
        self.nobs = float(weight.sum())
        self.llf_shift = -float(weight @ ~np.isnan(user_y) @ np.log(self._sd))

    def to_user(self, internal: MixtureParameters) -> MixtureParameters:
        coefficients = (self._centre + self._sd[:, None] * internal.coefficients) @ self._rotation.T
        covariances = internal.covariances * np.outer(self._sd, self._sd)
        return MixtureParameters(internal.weights, coefficients, covariances)

    def row_log_likelihoods(self, internal: MixtureParameters) -> Array:
        """Each of the user's rows' weighted log-density. It is zero where no y is observed."""
        x, y, weight = self.rows
        on_internal_scale = logsumexp(log_densities(internal, x, y), axis=0)
        by_row = np.zeros(self._is_used.shape)
        by_row[self._is_used] = weight * (on_internal_scale - ~np.isnan(y) @ np.log(self._sd))
        return by_row

    def reporting_order(self, internal: MixtureParameters, fixed: Fixed) -> Array:
        """The components by the mean of their first y. Those in `fixed` keep their numbers."""
        order = np.arange(len(internal.weights))
        free = np.array([c for c in order.tolist() if c not in fixed], dtype=int)
        means = internal.coefficients[free, 0] @ self.rows.x.mean(axis=0)
        order[free] = free[np.argsort(means)]
        return order

    def constraints(self, components: int, fixed: Fixed, equal_variances: bool) -> Constraints:
        """The user's options, checked and on the internal scale."""
        d, k = self._centre.shape
        values = MixtureParameters(
            weights=np.full(components, np.nan),
            coefficients=np.full((components, d, k), np.nan),
            covariances=np.full((components, d, d), np.nan),
        )
        for c, given in fixed.items():
            is_understood = (
                c in range(components)
                and isinstance(given, Mapping)
                and set(given) <= {"weight", "mean", "variance"}
            )
            if not is_understood:
                raise MissregError(
                    f"fixed must map component numbers below {components} to dicts of 'weight', "
                    "'mean' or 'variance', as in {0: {'mean': 0, 'variance': 1}}."
                )
            try:
                self._fill(values, c, given)
            except (ValueError, TypeError):
                raise MissregError(
                    f"In fixed[{c}], a mean needs {d * k} numbers, and a variance a positive "
                    f"definite {d}-by-{d} matrix."
                ) from None
        constraints = Constraints(values, equal_variances)
        _require_estimable(constraints)
        return constraints

    def _fill(self, values: MixtureParameters, c: int, given: Mapping[str, ArrayLike]) -> None:
        """Write one component's fixed values. A wrong shape or variance is a ValueError."""
        d, k = self._centre.shape
        values.weights[c] = given.get("weight", np.nan)
        if "mean" in given:
            rotated = np.linalg.solve(self._rotation, np.reshape(given["mean"], (d, k)).T).T
            values.coefficients[c] = (rotated - self._centre) / self._sd[:, None]
        if "variance" in given:
            covariance = np.reshape(given["variance"], (d, d))
            values.covariances[c] = covariance / np.outer(self._sd, self._sd)
            np.linalg.cholesky(values.covariances[c])


def _require_estimable(constraints: Constraints) -> None:
    fixed, left = constraints.fixed, constraints.weight_left
    can_add_to_one = left > 0 if constraints.free_weight.any() else abs(left) < 1e-9
    if (fixed.weights <= 0).any() or not can_add_to_one:
        raise MissregError("The fixed weights must be positive, and leave room for the others.")
    has_free_shape = np.isnan(fixed.coefficients).any() or np.isnan(fixed.covariances).any()
    if not has_free_shape and constraints.free_weight.sum() < 2:
        raise MissregError("fixed leaves nothing to estimate. Free a weight, mean or variance.")
