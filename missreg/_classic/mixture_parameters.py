"""A mixture's parameters, and the unconstrained vector in which they are optimised.

There are K components. Component c has weight pi_c, and in it y ~ N(B_c x, Sigma_c), where y has d
elements and x has k. A plain mixture has x = 1.

The vector starts with the log-odds of the free weights against the first of them. Then come the
free entries of each component's *conditional*, which is the chain's `Normal`: it regresses each y
on x and on the earlier y's,

    y = G x + T y + e,    T strictly lower triangular,    e_j ~ N(0, s_j^2).

With M = (I - T)^-1, that gives B = M G and Sigma = M diag(s^2) M'. So G is the *mean's part* of the
conditional, and T and log s are the *covariance's part*, which equal variances tie together. A
component with a fixed B takes B x off y first, and has G = 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from missreg._conditionals.base import Setting
from missreg._conditionals.normal import Normal
from missreg._types import Array

FIXED = -1  # in place of a position in the vector


@dataclass(frozen=True)
class MixtureParameters:
    weights: Array  # (K,): pi
    coefficients: Array  # (K, d, k): B
    covariances: Array  # (K, d, d): Sigma

    def take(self, order: Array) -> MixtureParameters:
        """The components in another order."""
        return MixtureParameters(
            self.weights[order], self.coefficients[order], self.covariances[order]
        )

    @property
    def pooled_covariance(self) -> Array:
        """sum_c pi_c Sigma_c."""
        return np.tensordot(self.weights, self.covariances, 1)


@dataclass(frozen=True)
class Constraints:
    """Which mixture is to be fitted. Each `free_` property has shape (K,)."""

    fixed: MixtureParameters  # NaN where a component's weight, mean or covariance is free
    equal_variances: bool  # whether the free covariances are one matrix

    @property
    def components(self) -> int:
        return len(self.fixed.weights)

    @property
    def free_weight(self) -> Array:
        return np.isnan(self.fixed.weights)

    @property
    def free_mean(self) -> Array:
        return np.isnan(self.fixed.coefficients[:, 0, 0])

    @property
    def free_covariance(self) -> Array:
        return np.isnan(self.fixed.covariances[:, 0, 0])

    @property
    def weight_left(self) -> float:
        """What the free weights add up to."""
        return float(1 - np.nansum(self.fixed.weights))


class Parametrisation:
    """Maps `MixtureParameters` to and from the vector.

    Attributes
    ----------
    size : int
        The length of the vector.
    odds : int
        How many log-odds it starts with.
    conditional : Normal
        Of one component, on the features u = (x, y).
    positions : ndarray of shape (K, conditional.size)
        Where each component's conditional has its parameters in the vector, or `FIXED`.
    centring : ndarray of shape (K, k + d, k + d)
        Turns u into the features of a component's conditional, by taking a fixed B x off y.
    """

    def __init__(self, constraints: Constraints) -> None:
        self._constraints = constraints
        self._free_weight = constraints.free_weight
        self._weight_left = constraints.weight_left
        fixed = constraints.fixed
        components, d, k = fixed.coefficients.shape
        features = np.eye(k + d)
        self.conditional = Normal(
            Setting(
                [""] * d,
                [""] * k,
                features[:, :k],
                spreads=np.ones(d),
                variable_matrix=features[:, k:],
            )
        )
        # The conditional's parameters fill the table [G, T + diag(log s)] up to its diagonal.
        self._filled = np.tri(d, k + d, k, dtype=bool)
        self._strictly_lower = np.tri(d, k=-1)
        self.odds = max(int(self._free_weight.sum()) - 1, 0)
        self.positions, self.size = self._lay_out(is_of_mean=np.nonzero(self._filled)[1] < k)

        self._fixed_coefficients = np.nan_to_num(fixed.coefficients)
        self.centring = np.tile(features, (components, 1, 1))
        self.centring[:, k:, :k] = -self._fixed_coefficients
        is_free = constraints.free_covariance[:, None, None]
        covariances = np.where(is_free, np.eye(d), fixed.covariances)  # the identity is never read
        self._fixed_values = self._as_conditionals(np.zeros((components, d, k)), covariances)

    def pack(self, parameters: MixtureParameters) -> Array:
        params = np.empty(self.size)
        log_weights = np.log(parameters.weights[self._free_weight])
        params[: self.odds] = log_weights[1:] - log_weights[:1]
        free_coefficients = parameters.coefficients * self._constraints.free_mean[:, None, None]
        conditionals = self._as_conditionals(free_coefficients, parameters.covariances)
        is_free = self.positions != FIXED
        params[self.positions[is_free]] = conditionals[is_free]
        return params

    def unpack(self, params: Array) -> MixtureParameters:
        components, d, k = self._fixed_coefficients.shape
        tables = np.zeros((components, d, k + d))
        tables[:, self._filled] = self.conditionals(params)
        on_x, on_y = tables[:, :, :k], tables[:, :, k:]
        mixing = np.linalg.inv(np.eye(d) - on_y * self._strictly_lower)  # M
        roots = mixing * np.exp(np.einsum("cjj->cj", on_y))[:, None]
        return MixtureParameters(
            weights=self.all_weights(self.relative_weights(params)),
            coefficients=mixing @ on_x + self._fixed_coefficients,
            covariances=roots @ roots.transpose(0, 2, 1),
        )

    def relative_weights(self, params: Array) -> Array:
        """The free weights, scaled to add up to one."""
        if not self._free_weight.any():
            return np.empty(0)
        log_odds = np.concatenate([[0.0], params[: self.odds]])
        odds = np.exp(log_odds - log_odds.max())
        return odds / odds.sum()

    def all_weights(self, relative_weights: Array) -> Array:
        """pi, from the free weights scaled to add up to one."""
        weights = self._constraints.fixed.weights.copy()
        weights[self._free_weight] = self._weight_left * relative_weights
        return weights

    def conditionals(self, params: Array) -> Array:
        """Each component's parameters for `conditional`, of shape (K, conditional.size)."""
        from_vector = np.append(params, 0.0)[self.positions]
        return np.where(self.positions == FIXED, self._fixed_values, from_vector)

    def _lay_out(self, is_of_mean: Array) -> tuple[Array, int]:
        """`positions` and `size`: for each component, its mean's part and then its covariance's."""
        constraints = self._constraints
        mean_size = int(is_of_mean.sum())
        covariance_size = len(is_of_mean) - mean_size
        positions = np.full((constraints.components, len(is_of_mean)), FIXED)
        size = self.odds
        covariance_start = None
        for c in range(constraints.components):
            if constraints.free_mean[c]:
                positions[c, is_of_mean] = size + np.arange(mean_size)
                size += mean_size
            if constraints.free_covariance[c]:
                if covariance_start is None or not constraints.equal_variances:
                    covariance_start = size
                    size += covariance_size
                positions[c, ~is_of_mean] = covariance_start + np.arange(covariance_size)
        return positions, size

    def _as_conditionals(self, coefficients: Array, covariances: Array) -> Array:
        """From B and Sigma. The Cholesky factor of Sigma is M diag(s)."""
        roots = np.linalg.cholesky(covariances)
        s = np.einsum("cjj->cj", roots)
        unmixing = np.linalg.inv(roots / s[:, None])  # I - T
        on_y = np.log(s)[:, None] * np.eye(s.shape[1]) - unmixing * self._strictly_lower
        return np.concatenate([unmixing @ coefficients, on_y], axis=2)[:, self._filled]
