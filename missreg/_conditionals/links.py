"""Link functions g, with g(mean) = eta."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from missreg._types import Array

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class InverseLink(NamedTuple):
    """The mean at some values of eta, and its first two derivatives in eta."""

    mean: Array
    first: Array
    second: Array


class Link(ABC):
    @abstractmethod
    def __call__(self, mean: Array) -> Array:
        """The linear predictor at which the response has this mean."""

    @abstractmethod
    def inverse(self, eta: Array) -> InverseLink: ...


class Identity(Link):
    def __call__(self, mean: Array) -> Array:
        return mean

    def inverse(self, eta: Array) -> InverseLink:
        return InverseLink(eta, np.ones_like(eta), np.zeros_like(eta))


class Log(Link):
    def __call__(self, mean: Array) -> Array:
        return np.log(mean)

    def inverse(self, eta: Array) -> InverseLink:
        mean = np.exp(eta)
        return InverseLink(mean, mean, mean)


class Reciprocal(Link):
    """For a positive mean, so that it is NaN unless eta is positive."""

    def __call__(self, mean: Array) -> Array:
        return 1 / mean

    def inverse(self, eta: Array) -> InverseLink:
        mean = np.where(eta > 0, 1 / eta, np.nan)
        return InverseLink(mean, -(mean**2), 2 * mean**3)


class Logit(Link):
    def __call__(self, mean: Array) -> Array:
        return special.logit(mean)

    def inverse(self, eta: Array) -> InverseLink:
        mean, complement = special.expit(eta), special.expit(-eta)
        density = mean * complement
        return InverseLink(mean, density, density * (complement - mean))


class Probit(Link):
    def __call__(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def inverse(self, eta: Array) -> InverseLink:
        density = np.exp(-0.5 * eta**2 - LOG_ROOT_TWO_PI)
        return InverseLink(special.ndtr(eta), density, -eta * density)


class ComplementaryLogLog(Link):
    def __call__(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def inverse(self, eta: Array) -> InverseLink:
        hazard = np.exp(np.minimum(eta, 30))
        density = hazard * np.exp(-hazard)
        return InverseLink(-np.expm1(-hazard), density, density * (1 - hazard))


LINKS: dict[str, Link] = {
    "identity": Identity(),
    "log": Log(),
    "inverse": Reciprocal(),
    "logit": Logit(),
    "probit": Probit(),
    "cloglog": ComplementaryLogLog(),
}
