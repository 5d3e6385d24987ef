"""Anderson acceleration: extrapolate the last few EM steps to where they would vanish.

Write g for the EM map, and f_i = g(x_i) - x_i for the step from iterate x_i. Near the optimum f is
nearly linear in x, so a combination of iterates has the same combination of steps. The proposal is

    g(x_t) - sum_i w_i (g(x_i+1) - g(x_i)),

where the weights w minimise the length of the combined step, f_t - sum_i w_i (f_i+1 - f_i).
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from missreg._types import Array


class _Iterate(NamedTuple):
    mapped: Array  # g(x)
    step: Array  # f, over the parameters' units


class Anderson:
    """Holds the last `memory` changes. `units` is the size of each parameter."""

    def __init__(self, units: Array | float, memory: int = 10) -> None:
        self._units = units
        self._iterates: deque[_Iterate] = deque(maxlen=memory + 1)

    def record(self, params: Array, step: Array) -> None:
        """Add an iterate, with the EM step from it."""
        self._iterates.append(_Iterate(params + step, step / self._units))

    def forget(self) -> None:
        """Keep only the newest iterate, after a proposal has failed."""
        while len(self._iterates) > 1:
            self._iterates.popleft()

    def propose(self) -> Array | None:
        """The extrapolated parameters, or None if the iterates do not determine them."""
        if len(self._iterates) < 2:
            return None
        mapped = np.array([iterate.mapped for iterate in self._iterates])
        steps = np.array([iterate.step for iterate in self._iterates])
        changes = np.diff(steps, axis=0)
        # The changes shrink geometrically. Scaled alike, they are dropped only for collinearity.
        lengths = np.linalg.norm(changes, axis=1)
        if not (lengths.all() and np.isfinite(lengths).all()):
            return None
        weights = np.linalg.lstsq(changes.T / lengths, steps[-1], rcond=1e-8)[0] / lengths
        return mapped[-1] - weights @ np.diff(mapped, axis=0)
