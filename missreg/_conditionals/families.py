"""Laws of a response given its linear predictor, with the derivatives that EM needs.

A response is a pair of bounds, equal unless it is censored. `log_sd` is the log of the scale
parameter's root: of an SD, or of the Gamma's coefficient of variation.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from missreg._types import Array

# The log-density; its derivative and negative second derivative in the predictor; then, if there is
# a scale, its derivative in log_sd and the negative second derivatives, mixed and pure.
Terms = tuple[Array, ...]
_LOG_ROOT = 0.5 * np.log(2 * np.pi)


def _normal_density(z: Array) -> Array:
    return np.exp(-0.5 * z * z - _LOG_ROOT)


def inverse_link(link: str, eta: Array) -> tuple[Array, Array, Array]:
    """The mean, and its first two derivatives."""
    if link == "identity":
        return eta, np.ones_like(eta), np.zeros_like(eta)
    if link == "log":
        mean = np.exp(eta)
        return mean, mean, mean
    if link == "inverse":
        mean = np.where(eta > 0, 1 / eta, np.nan)
        return mean, -(mean**2), 2 * mean**3
    if link == "logit":
        mean, rest = special.expit(eta), special.expit(-eta)
        return mean, mean * rest, mean * rest * (rest - mean)
    if link == "probit":
        return special.ndtr(eta), _normal_density(eta), -eta * _normal_density(eta)
    rate = np.exp(np.minimum(eta, 30))  # complementary log-log
    slope = rate * np.exp(-rate)
    return -np.expm1(-rate), slope, slope * (1 - rate)


def apply_link(link: str, mean: Any) -> Any:
    links: dict[str, Any] = {"identity": np.asarray, "log": np.log, "logit": special.logit}
    links |= {"inverse": lambda m: 1 / m, "probit": special.ndtri}
    return links[link](mean) if link in links else np.log(-np.log1p(-mean))


@dataclass(frozen=True)
class Family:
    link: str
    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]

    @property
    def has_scale(self) -> bool:
        return False

    @property
    def description(self) -> str:
        return f"{self.name}, {self.link} link"

    def terms(self, eta: Array, lower: Array, upper: Array, log_sd: float) -> Terms:
        raise NotImplementedError

    def information(self, eta: Array, log_sd: float) -> tuple[Array, float, float]:
        """The expectations of the three second derivatives, for a response yet to be seen."""
        # The second derivative is linear in the response, so its mean is its value at the mean.
        mean = self.mean(eta, log_sd)[0]
        return np.nan_to_num(self.terms(eta, mean, mean, log_sd)[2]), 0.0, 2.0

    def mean(self, eta: Array, log_sd: float) -> tuple[Array, Array, Array]:
        """The expected response, and its derivatives in the predictor and in log_sd."""
        return *inverse_link(self.link, eta)[:2], np.zeros_like(eta)

    def peak(self, lower: Array, upper: Array) -> Array:
        """The predictor that suits each response best, or something not finite."""
        return apply_link(self.link, (lower + upper) / 2)

    def open_side(self, lower: Array, upper: Array) -> Array:
        """For each response, the way its predictor can go for ever with the likelihood rising.

        That is +1 for upwards, -1 for downwards, and 0 if the likelihood falls on both sides. Only
        rows with an open side can be separated.
        """
        return np.zeros(len(lower))

    def shoulder(self, lower: Array, upper: Array, log_sd: float) -> tuple[Array, float]:
        """The predictor at which an open row's likelihood levels off, and the width of that bend.

        It is NaN for a row that has no open side.
        """
        return np.where(self.open_side(lower, upper) != 0, 0.0, np.nan), 1.0

    def start(self, mean: float, sd: float) -> tuple[float, float, float]:
        """From the response's moments: a typical predictor, its natural unit, and log_sd."""
        return float(apply_link(self.link, mean)), 1.0, 0.0

    def draw(self, eta: Array, log_sd: float, rng: np.random.Generator) -> Array:
        raise NotImplementedError


class Binomial(Family):
    name, links = "Binomial", ("logit", "probit", "cloglog")

    def terms(self, eta: Array, lower: Array, upper: Array, log_sd: float) -> Terms:
        sign = 2 * lower - 1
        z = sign * eta
        if self.link == "logit":
            small = np.exp(-np.abs(z))
            other = np.where(z > 0, small, 1.0) / (1 + small)
            return np.minimum(z, 0) - np.log1p(small), sign * other, small / (1 + small) ** 2
        if self.link == "probit":
            log_chance = special.log_ndtr(z)
            ratio = np.exp(-0.5 * z * z - _LOG_ROOT - log_chance)
            return log_chance, sign * ratio, ratio * (ratio + z)
        rate = np.exp(np.clip(eta, -700, 300))
        slope, event = rate / np.expm1(rate), lower == 1
        return (
            np.where(event, np.log(-np.expm1(-rate)), -rate),
            np.where(event, slope, -rate),
            np.where(event, slope * (slope + rate - 1), rate),
        )

    def information(self, eta: Array, log_sd: float) -> tuple[Array, float, float]:
        chance = self.mean(eta, log_sd)[0]
        no, yes = (self.terms(eta, y, y, log_sd)[2] for y in (np.zeros(1), np.ones(1)))
        return (1 - chance) * no + chance * yes, 0.0, 2.0

    def open_side(self, lower: Array, upper: Array) -> Array:
        return np.nan_to_num(2 * lower - 1)

    def shoulder(self, lower: Array, upper: Array, log_sd: float) -> tuple[Array, float]:
        # A missing response has it too, since its predicted probability bends in the same place.
        return np.zeros(len(lower)), 1.0

    def draw(self, eta: Array, log_sd: float, rng: np.random.Generator) -> Array:
        return (rng.random(len(eta)) < self.mean(eta, log_sd)[0]).astype(float)


class Poisson(Family):
    name, links = "Poisson", ("log",)

    def terms(self, eta: Array, lower: Array, upper: Array, log_sd: float) -> Terms:
        mean = np.exp(eta)
        return lower * eta - mean - special.gammaln(lower + 1), lower - mean, mean

    def open_side(self, lower: Array, upper: Array) -> Array:
        return np.where(lower == 0, -1.0, 0.0)

    def draw(self, eta: Array, log_sd: float, rng: np.random.Generator) -> Array:
        return rng.poisson(np.exp(eta)).astype(float)


class Gamma(Family):
    """A predictor that gives no positive mean has density zero."""

    name, links, has_scale = "Gamma", ("inverse", "log", "identity"), True

    def terms(self, eta: Array, lower: Array, upper: Array, log_sd: float) -> Terms:
        mean, slope, bend = inverse_link(self.link, eta)
        shape, ratio, rate = np.exp(-2 * log_sd), lower / mean, slope / mean
        core = np.log(shape * ratio) - ratio
        first = shape * (ratio - 1) * rate
        second = shape * (ratio * rate**2 - (ratio - 1) * (bend / mean - rate**2))
        by_scale = -2 * shape * (core + 1 - special.digamma(shape))
        pure = 2 * by_scale - 4 * shape * (1 - shape * special.polygamma(1, shape))
        density = shape * core - special.gammaln(shape) - np.log(lower)
        return np.where(mean > 0, density, -np.inf), first, second, by_scale, 2 * first, pure

    def start(self, mean: float, sd: float) -> tuple[float, float, float]:
        centre = float(apply_link(self.link, mean))
        return centre, 1.0 if self.link == "log" else centre, float(np.log(sd / mean))

    def draw(self, eta: Array, log_sd: float, rng: np.random.Generator) -> Array:
        shape = np.exp(-2 * log_sd)
        return rng.gamma(shape, size=len(eta)) * self.mean(eta, log_sd)[0] / shape


class Gaussian(Family):
    name, links, has_scale = "Gaussian", ("identity", "log"), True

    def terms(self, eta: Array, lower: Array, upper: Array, log_sd: float) -> Terms:
        mean, slope, bend = (part * np.exp(-log_sd) for part in inverse_link(self.link, eta))
        z = lower * np.exp(-log_sd) - mean
        first, square = z * slope, z * z
        density = -0.5 * square - _LOG_ROOT - log_sd
        return density, first, slope**2 - z * bend, square - 1, 2 * first, 2 * square

    def open_side(self, lower: Array, upper: Array) -> Array:
        return np.where((lower <= 0) & (self.link == "log"), -1.0, 0.0)

    def shoulder(self, lower: Array, upper: Array, log_sd: float) -> tuple[Array, float]:
        return np.where(self.open_side(lower, upper) != 0, log_sd, np.nan), 1.0

    def start(self, mean: float, sd: float) -> tuple[float, float, float]:
        if self.link == "log":
            return float(np.log(max(mean, 1e-3 * sd))), 1.0, float(np.log(sd))
        return mean, sd, float(np.log(sd))

    def draw(self, eta: Array, log_sd: float, rng: np.random.Generator) -> Array:
        return rng.normal(self.mean(eta, log_sd)[0], np.exp(log_sd))


@dataclass(frozen=True)
class Censored(Family):
    """A location and scale for the response, or with the log link for its log.

    The bounds are on that same scale, but the density is of the response itself.
    """

    dist: str
    name, links = "Censored", ("identity", "log")

    @classmethod
    def of(cls, dist: str) -> Censored:
        return cls("identity" if dist == "normal" else "log", dist)

    @property
    def has_scale(self) -> bool:
        return self.dist != "exponential"

    @property
    def description(self) -> str:
        return {"lognormal": "log-normal", "weibull": "Weibull"}.get(self.dist, self.dist)

    def terms(self, eta: Array, lower: Array, upper: Array, log_sd: float) -> Terms:
        sd, exact = np.exp(log_sd), lower == upper
        out = np.empty((6, *eta.shape))
        z = (lower[exact] - eta[..., exact]) / sd
        density, slope, bend = self._standard(z)
        jacobian = log_sd + (lower[exact] if self.link == "log" else 0)
        mixed = -(bend * z + slope)
        out[..., exact] = density - jacobian, -slope, -bend, -slope * z - 1, mixed, mixed * z

        a, b = ((bound[~exact] - eta[..., ~exact]) / sd for bound in (lower, upper))
        # Subtract in whichever tail keeps the digits.
        near, far = (
            self._log_tail(np.where(a > 0, a, b), a > 0),
            self._log_tail(np.where(a > 0, b, a), a > 0),
        )
        log_chance = near + np.log(-np.expm1(far - near))
        sums = np.zeros((5, *a.shape))
        for sign, end in ((-1, a), (1, b)):
            z = np.where(np.isfinite(end), end, 0.0)
            density, slope, _ = self._standard(z)
            share = np.where(np.isfinite(end), sign * np.exp(density - log_chance), 0.0)
            sums += share * [-np.ones_like(z), slope, -z, 1 + z * slope, z * (1 + z * slope)]
        first, second, by_scale, mixed, pure = sums
        rest = (first**2 - second, by_scale, first * by_scale - mixed, by_scale**2 - pure)
        out[..., ~exact] = log_chance, first, *rest
        terms = (out[0], out[1] / sd, out[2] / sd**2, out[3], out[4] / sd, out[5])
        return terms if self.has_scale else terms[:3]

    def information(self, eta: Array, log_sd: float) -> tuple[Array, float, float]:
        second, skew = np.full(eta.shape, np.exp(-2 * log_sd)), 1 - np.euler_gamma
        if self.dist.endswith("normal"):
            return second, 0.0, 2.0
        return second, skew * np.exp(-log_sd), np.pi**2 / 6 + skew**2

    def mean(self, eta: Array, log_sd: float) -> tuple[Array, Array, Array]:
        if self.link == "identity":
            return super().mean(eta, log_sd)
        sd = np.exp(log_sd)
        if self.dist == "lognormal":
            mean, rate = np.exp(eta + sd**2 / 2), sd**2
        else:
            mean, rate = np.exp(eta + special.gammaln(1 + sd)), sd * special.digamma(1 + sd)
        return mean, mean, rate * mean

    def peak(self, lower: Array, upper: Array) -> Array:
        return (lower + upper) / 2

    def open_side(self, lower: Array, upper: Array) -> Array:
        return np.select([upper == np.inf, lower == -np.inf], [1.0, -1.0], 0.0)

    def shoulder(self, lower: Array, upper: Array, log_sd: float) -> tuple[Array, float]:
        bound = np.select([upper == np.inf, lower == -np.inf], [lower, upper], np.nan)
        return bound, float(np.exp(log_sd))

    def start(self, mean: float, sd: float) -> tuple[float, float, float]:
        return mean, sd if self.has_scale else 1.0, float(np.log(sd))

    def draw(self, eta: Array, log_sd: float, rng: np.random.Generator) -> Array:
        normal = self.dist.endswith("normal")
        noise = rng.normal(size=len(eta)) if normal else -rng.gumbel(size=len(eta))
        return eta + np.exp(log_sd) * noise

    def _standard(self, z: Array) -> tuple[Array, Array, Array]:
        """The standard log-density and its first two derivatives."""
        if self.dist.endswith("normal"):
            return -0.5 * z * z - _LOG_ROOT, -z, -np.ones_like(z)
        rate = np.exp(np.minimum(z, 300))
        return z - rate, 1 - rate, -rate

    def _log_tail(self, z: Array, above: Array) -> Array:
        if self.dist.endswith("normal"):
            return special.log_ndtr(np.where(above, -z, z))
        return np.where(above, -np.exp(z), np.log(-np.expm1(-np.exp(z))))


FAMILIES = {family.name: family for family in (Binomial, Poisson, Gamma, Gaussian)}
