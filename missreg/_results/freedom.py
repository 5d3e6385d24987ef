"""Rules for the denominator degrees of freedom of a hypothesis L b = q."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from missreg._types import Array


class Freedom(Protocol):
    def each(self, rows: Array) -> Array:
        """The degrees of freedom of each row's t-test."""

    def joint(self, rows: Array) -> tuple[float, float]:
        """The denominator degrees of freedom of the F-test, and a factor for its statistic."""


@dataclass(frozen=True)
class SmallSample:
    """df (1 - fmi), where fmi is the contrast's own fraction of missing information."""

    df: float
    complete: Array  # the coefficients' covariance, had the data been complete
    observed: Array

    def each(self, rows: Array) -> Array:
        return self.df * variances(rows, self.complete) / variances(rows, self.observed)

    def joint(self, rows: Array) -> tuple[float, float]:
        kept = np.linalg.solve(rows @ self.observed @ rows.T, rows @ self.complete @ rows.T)
        return self.df * np.trace(kept) / len(rows), 1.0


def variances(rows: Array, covariance: Array) -> Array:
    return np.einsum("ik,ik->i", rows @ covariance, rows)
