"""Structures for the covariance matrix S over v visits, as the R package mmrm defines them.

Apart from the unstructured one, S = diag(sd) R diag(sd). The visits share one SD, or have one each
if the name ends in "h". To add a structure, write its R and list it in `_CORRELATIONS`. R must be
analytic and accept complex values, since its derivatives are taken by the complex step. All the
steps are taken at once: parameters of shape (..., count) give matrices of shape (..., v, v).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from missreg._covariance.kernel import COMPLEX_STEP
from missreg._types import Array


def _after_one(values: Array) -> Array:
    """With a 1 put first on the last axis."""
    return np.concatenate([np.ones((*values.shape[:-1], 1)), values], axis=-1)


def _by_lag(correlations: Array) -> Array:
    """R, from the correlations at lags 1 to v - 1."""
    visits = np.arange(correlations.shape[-1] + 1)
    lags = np.abs(visits[:, None] - visits)
    return _after_one(correlations)[..., lags]


def _compound(rho: Array, visits: int) -> Array:
    """R_ij = rho."""
    return _by_lag(np.repeat(rho, visits - 1, axis=-1))


def _autoregressive(rho: Array, visits: int) -> Array:
    """R_ij = rho^|i - j|."""
    return _by_lag(np.cumprod(np.repeat(rho, visits - 1, axis=-1), axis=-1))


def _toeplitz(rho: Array, visits: int) -> Array:
    """R_ij = rho_|i - j|."""
    return _by_lag(rho)


def _antedependent(rho: Array, visits: int) -> Array:
    """R_ij = rho_i ... rho_(j - 1) for i < j, where rho_i is between visits i and i + 1."""
    is_later = np.triu(np.ones((visits, visits), dtype=bool), 1)
    factors = np.where(is_later, _after_one(rho)[..., None, :], 1)
    upper = np.triu(np.cumprod(factors, axis=-1), 1)
    return upper + upper.swapaxes(-1, -2) + np.eye(visits)


class _Correlation(NamedTuple):
    description: str
    matrix: Callable[[Array, int], Array]  # R, from its parameters and v
    has_one_parameter: bool  # or else v - 1


_CORRELATIONS = {
    "cs": _Correlation("compound symmetry", _compound, has_one_parameter=True),
    "ar1": _Correlation("autoregressive", _autoregressive, has_one_parameter=True),
    "toep": _Correlation("Toeplitz", _toeplitz, has_one_parameter=False),
    "ad": _Correlation("ante-dependence", _antedependent, has_one_parameter=False),
}
_SPECIAL_CASE_OF = {"cs": ["toep"], "ar1": ["toep", "ad"]}
NAMES = ["us", *(name + suffix for name in _CORRELATIONS for suffix in ("", "h"))]


def is_nested(smaller: str, larger: str) -> bool:
    """Whether the first structure is the second, or a special case of it."""
    if larger == "us":
        return True
    if smaller.endswith("h") and not larger.endswith("h"):
        return False
    correlation = smaller.removesuffix("h")
    return larger.removesuffix("h") in [correlation, *_SPECIAL_CASE_OF.get(correlation, [])]


class Unstructured:
    """The parameters are the lower triangle of S, each over the starting SDs of its two visits."""

    description = "unstructured"

    def __init__(self, sds: Array) -> None:
        visits = len(sds)
        self._lower = np.tril_indices(visits)
        self._sd_products = np.outer(sds, sds)
        self.start = np.eye(visits)[self._lower]
        self._parameter_of = np.zeros((visits, visits), dtype=int)  # each entry of S
        self._parameter_of[self._lower] = np.arange(len(self.start))
        self._parameter_of.T[self._lower] = np.arange(len(self.start))

    def matrix(self, params: Array) -> Array:
        """S, of shape (v, v)."""
        return params[self._parameter_of] * self._sd_products

    def jacobian(self, params: Array) -> Array:
        """Of the entries of S, of shape (v * v, parameters)."""
        return np.eye(len(params))[self._parameter_of.ravel()] * self._sd_products.reshape(-1, 1)

    def chain_rule_hessian(self, params: Array, gradient: Array) -> Array:
        """Zero, since S is linear in the parameters."""
        return np.zeros((len(params), len(params)))

    def estimate(self, sample_covariance: Array) -> Array | None:
        """The ML parameters from complete visits."""
        return (sample_covariance / self._sd_products)[self._lower]


class Patterned:
    """The parameters are the log SDs, one in all or one for each visit, and then those of R."""

    def __init__(self, name: str, sds: Array) -> None:
        self._correlation = _CORRELATIONS[name.removesuffix("h")]
        self._visits = len(sds)
        if name.endswith("h"):
            self.description = f"heterogeneous {self._correlation.description}"
            log_sds = np.log(sds)
        else:
            self.description = self._correlation.description
            log_sds = np.log([np.sqrt(np.mean(sds**2))])
        self._sd_count = len(log_sds)
        correlation_count = 1 if self._correlation.has_one_parameter else self._visits - 1
        self.start = np.append(log_sds, np.zeros(correlation_count))

    def matrix(self, params: Array) -> Array:
        """S, of shape (v, v)."""
        sds = np.exp(params[..., : self._sd_count])
        correlation = self._correlation.matrix(params[..., self._sd_count :], self._visits)
        return sds[..., :, None] * correlation * sds[..., None, :]

    def jacobian(self, params: Array) -> Array:
        """Of the entries of S, of shape (v * v, parameters): Im S(params + i h e_j) / h."""
        stepped = self.matrix(params + 1j * COMPLEX_STEP * np.eye(len(params)))
        return stepped.imag.reshape(len(params), -1).T / COMPLEX_STEP

    def chain_rule_hessian(self, params: Array, gradient: Array) -> Array:
        """As for `Kernel`. Central differences of the exact Jacobian give about ten digits."""
        h = 1e-5
        changes = np.array(
            [
                gradient @ (self.jacobian(params + step) - self.jacobian(params - step))
                for step in h * np.eye(len(params))
            ]
        )
        return (changes + changes.T) / (4 * h)

    def estimate(self, sample_covariance: Array) -> Array | None:
        """None: even from complete visits, the ML parameters have no closed form."""
        return None


Structure = Unstructured | Patterned


def structure(name: str, sds: Array) -> Structure:
    """One of `NAMES`, starting from independent visits with these SDs."""
    return Unstructured(sds) if name == "us" else Patterned(name, sds)
