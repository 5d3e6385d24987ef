"""A variable with L ordered levels, by a cumulative logit or probit (McCullagh 1980):

    P(y <= j) = F(tau_j - x' beta),    j = 1, ..., L - 1.

Inside, eta keeps an intercept b, and the cut points c_j = tau_j + b start from c_1 = 0. The
nuisance parameters are the logs of their increments, so that any values keep them in order.
A row at level j has probability p = F(upper) - F(lower), where upper = c_j - eta and
lower = c_(j-1) - eta, with c_0 and c_L infinite.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from missreg._conditionals.base import Quantities, Response, Support
from missreg._conditionals.links import LOG_ROOT_TWO_PI
from missreg._conditionals.single_index import IndexTerms, Mean, NuisanceTerms, SingleIndex, Start
from missreg._types import Array


class _Bounds(NamedTuple):
    """log p, its derivatives in the two bounds, and minus its second derivatives. Each is (n,)."""

    log_probability: Array
    upper_score: Array
    lower_score: Array
    upper_information: Array
    lower_information: Array
    mixed_information: Array


class Ordinal(SingleIndex):
    name = "ordinal"
    support = Support.ORDERED
    links = ("logit", "probit")
    absorbs_intercept = True

    @property
    def nuisance_labels(self) -> list[str]:
        return [f"log width of {level}" for level in self.levels[1:-1]]

    def initial(self) -> Start:
        """Equally likely levels."""
        thresholds = self.link(np.arange(1, len(self.levels)) / len(self.levels))
        return Start(-thresholds[0], nuisance=tuple(np.log(np.diff(thresholds))))

    def terms(self, eta: Array, response: Response, nuisance: Array) -> IndexTerms:
        """A rise in eta lowers both bounds."""
        at = self._bounds(eta, response, nuisance)
        information = at.upper_information + at.lower_information + 2 * at.mixed_information
        return IndexTerms(at.log_probability, -(at.upper_score + at.lower_score), information)

    def nuisance_terms(
        self, eta: Array, response: Response, nuisance: Array, weight: Array
    ) -> NuisanceTerms:
        at, level = self._bounds(eta, response, nuisance), response.values.astype(int)
        jacobian = _cut_jacobian(nuisance)
        upper, lower = jacobian[:, level + 1], jacobian[:, level]
        scores = upper * at.upper_score + lower * at.lower_score
        cross = -upper * (at.upper_information + at.mixed_information)
        cross -= lower * (at.lower_information + at.mixed_information)

        # A row involves two neighbouring cut points, so their information is tridiagonal.
        def by_level(values: Array) -> Array:
            return np.bincount(level, weight * values, len(self.levels))

        diagonal = np.append(by_level(at.lower_information), 0.0)
        diagonal[1:] += by_level(at.upper_information)
        mixed = np.diag(by_level(at.mixed_information), 1)
        information = jacobian @ (np.diag(diagonal) + mixed + mixed.T) @ jacobian.T
        # The second derivative of exp is its first, so the scores enter the Hessian too.
        return NuisanceTerms(scores, cross, information - np.diag(scores @ weight))

    def mean(self, eta: Array, nuisance: Array) -> Mean:
        return self.level_probabilities(eta, nuisance)

    def open_side(self, response: Response) -> Array:
        level = response.values
        return np.select([level == len(self.levels) - 1, level == 0], [1.0, -1.0], 0.0)

    def shoulder(self, response: Response, nuisance: Array) -> tuple[Array, float]:
        side, cuts = self.open_side(response), _cut_points(nuisance)
        return np.select([side > 0, side < 0], [cuts[-2], cuts[1]], np.nan), 1.0

    def report(self, estimates: Array) -> Iterator[Quantities]:
        """The slopes beta, and then the thresholds tau, each named by the levels that it parts."""
        k, intercept = len(self.predictors), self.predictors.index("Intercept")
        slopes = [j for j in range(k) if j != intercept]
        nuisance = estimates[k:]
        by_thresholds = np.zeros((len(self.levels) - 1, self.size))
        by_thresholds[:, intercept] = -1.0
        by_thresholds[:, k:] = _cut_jacobian(nuisance)[:, 1:-1].T
        yield Quantities(
            self.variable,
            [self.predictors[j] for j in slopes] + [f"{a}/{b}" for a, b in pairwise(self.levels)],
            np.append(estimates[slopes], _cut_points(nuisance)[1:-1] - estimates[intercept]),
            np.vstack([np.eye(self.size)[slopes], by_thresholds]),
        )

    def _bounds(self, eta: Array, response: Response, nuisance: Array) -> _Bounds:
        cuts, level = _cut_points(nuisance), response.values.astype(int)
        lower, upper = cuts[level] - eta, cuts[level + 1] - eta
        # F is symmetric, so subtract in whichever tail keeps the digits.
        log_cdf = special.log_expit if self.link_name == "logit" else special.log_ndtr
        larger = log_cdf(np.where(lower > 0, -lower, upper))
        smaller = log_cdf(np.where(lower > 0, -upper, lower))
        log_probability = larger + np.log(-np.expm1(smaller - larger))

        at_upper, upper_slope = self._density_ratios(upper, log_probability)
        at_lower, lower_slope = self._density_ratios(lower, log_probability)
        return _Bounds(
            log_probability,
            at_upper,
            -at_lower,
            at_upper**2 - upper_slope,
            at_lower**2 + lower_slope,
            -at_upper * at_lower,
        )

    def _density_ratios(self, bound: Array, log_probability: Array) -> tuple[Array, Array]:
        """F'(bound) / p and F''(bound) / p, which are zero at an infinite bound."""
        finite = np.isfinite(bound)
        z = np.where(finite, bound, 0.0)
        if self.link_name == "logit":
            log_density, log_slope = -np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z))), -np.tanh(z / 2)
        else:
            log_density, log_slope = -0.5 * z**2 - LOG_ROOT_TWO_PI, -z
        ratio = np.exp(np.where(finite, log_density - log_probability, -np.inf))
        return ratio, ratio * log_slope


def _cut_points(nuisance: Array) -> Array:
    """c_0, ..., c_L."""
    return np.concatenate([[-np.inf, 0.0], np.cumsum(np.exp(nuisance)), [np.inf]])


def _cut_jacobian(nuisance: Array) -> Array:
    """The derivative of each cut point, of shape (nuisance parameters, L + 1)."""
    count = len(nuisance)
    return np.exp(nuisance)[:, None] * np.triu(np.ones((count, count + 3)), 2)
