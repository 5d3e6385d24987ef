"""What the loop asks of a problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from missreg._types import Array


class EMProblem:
    """The parameters are a vector of free reals, and `expected` is whatever an E-step returns."""

    # The longest move beyond the EM step in any one parameter. Ours are standardised, so a longer
    # leap than this is never an informed one.
    reach = 3.0
    # Whether an M-step cannot lower the likelihood unless it has a bug. Otherwise it is halved.
    guaranteed = False
    # The size of each parameter, if they are not standardised.
    units: Array | float = 1.0

    def e_step(self, params: Array) -> tuple[Any, float]:
        """The expectations, and the log-likelihood, which is not finite at an invalid point."""
        raise NotImplementedError

    def m_step(self, expected: Any, params: Array) -> Array:
        raise NotImplementedError

    def score(self, expected: Any, params: Array) -> Array:
        raise NotImplementedError

    def complete_information(self, expected: Any, params: Array) -> list[Array]:
        """Its diagonal blocks."""
        raise NotImplementedError

    def missing_information(self, expected: Any, params: Array) -> Array:
        """The complete information minus the observed."""
        raise NotImplementedError

    def information_floor(self, expected: Any) -> float:
        """Complete information below which a direction is at a boundary."""
        return 0.0

    def length(self, expected: Any, params: Array, step: Array) -> float:
        """Of an EM step, in standard errors. The step is about the covariance times the score."""
        return float(np.sqrt(abs(self.score(expected, params) @ step)))

    def update(self, params: Array) -> Array:
        """One plain iteration."""
        return self.m_step(self.e_step(params)[0], params)
