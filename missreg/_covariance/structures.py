"""Covariance structures over visits, as the R package mmrm defines them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from missreg._covariance.kernel import derivative
from missreg._types import Array


def _by_lag(correlations: Array) -> Array:
    visits = np.arange(len(correlations) + 1)
    return np.append(1, correlations)[np.abs(visits[:, None] - visits)]


def _compound(rho: Array, visits: int) -> Array:
    return _by_lag(np.repeat(rho, visits - 1))


def _autoregressive(rho: Array, visits: int) -> Array:
    return _by_lag(np.cumprod(np.repeat(rho, visits - 1)))


def _toeplitz(rho: Array, visits: int) -> Array:
    return _by_lag(rho)


def _antedependent(rho: Array, visits: int) -> Array:
    """Visits i < j have the product of the correlations of the neighbours between them."""
    later = np.triu(np.ones((visits, visits), dtype=bool), 1)
    upper = np.triu(np.cumprod(np.where(later, np.append(1, rho), 1), axis=1), 1)
    return upper + upper.T + np.eye(visits)


# Name: what it is called, its correlation matrix, and whether it has a parameter for each lag.
_FAMILIES: dict[str, tuple[str, Callable[[Array, int], Array], bool]] = {
    "cs": ("compound symmetry", _compound, False),
    "ar1": ("autoregressive", _autoregressive, False),
    "toep": ("Toeplitz", _toeplitz, True),
    "ad": ("ante-dependence", _antedependent, True),
}
NAMES = ["us", *(name + suffix for name in _FAMILIES for suffix in ("", "h"))]


def is_nested(smaller: str, larger: str) -> bool:
    within = {"cs": ("cs", "toep"), "ar1": ("ar1", "toep", "ad")}
    family = smaller.removesuffix("h")
    variances = larger.endswith("h") or not smaller.endswith("h")
    return larger == "us" or (
        variances and larger.removesuffix("h") in within.get(family, (family,))
    )


class Unstructured:
    """The parameters are the entries themselves, over the starting SDs of their two visits."""

    description = "unstructured"

    def __init__(self, sds: Array) -> None:
        count = len(sds)
        self._lower = np.tril_indices(count)
        self._scale = np.outer(sds, sds)
        self._places = np.zeros((count, count), dtype=int)
        self._places[self._lower] = self._places.T[self._lower] = np.arange(len(self._lower[0]))
        self.start = np.eye(count)[self._lower]

    def matrix(self, params: Array) -> Array:
        return params[self._places] * self._scale

    def jacobian(self, params: Array) -> Array:
        return np.eye(len(params))[self._places.ravel()] * self._scale.reshape(-1, 1)

    def bend(self, params: Array, gradient: Array) -> Array:
        return np.zeros((len(params), len(params)))

    def nearest(self, matrix: Array) -> Array | None:
        return (matrix / self._scale)[self._lower]


class Patterned:
    """The parameters are log SDs, one in all or one for each visit, and then correlations."""

    def __init__(self, name: str, sds: Array) -> None:
        family, self._correlation, each_lag = _FAMILIES[name.removesuffix("h")]
        self.description = "heterogeneous " * name.endswith("h") + family
        self._visits = len(sds)
        log_sds = np.log(sds if name.endswith("h") else [np.sqrt(np.mean(sds**2))])
        self._split = len(log_sds)
        self.start = np.append(log_sds, np.zeros(self._visits - 1 if each_lag else 1))

    def matrix(self, params: Array) -> Array:
        sds = np.exp(params[: self._split])
        return sds[:, None] * self._correlation(params[self._split :], self._visits) * sds

    def jacobian(self, params: Array) -> Array:
        return derivative(self.matrix, params)

    def bend(self, params: Array, gradient: Array) -> Array:
        # Differences of an exact Jacobian are good to about ten digits.
        steps = 1e-5 * np.eye(len(params))
        bend = np.array(
            [gradient @ (self.jacobian(params + h) - self.jacobian(params - h)) for h in steps]
        )
        return (bend + bend.T) / 4e-5

    def nearest(self, matrix: Array) -> Array | None:
        return None


def structure(name: str, sds: Array) -> Unstructured | Patterned:
    return Unstructured(sds) if name == "us" else Patterned(name, sds)
