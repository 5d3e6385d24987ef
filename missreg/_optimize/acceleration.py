"""Anderson acceleration: extrapolate the last few EM steps to where they would vanish."""

from __future__ import annotations

from collections import deque

import numpy as np

from missreg._types import Array


class Anderson:
    """Combines recent iterates so that the combined EM step is as short as it can be."""

    def __init__(self, units: Array | float, memory: int = 10) -> None:
        self._units = units
        self._points: deque[tuple[Array, Array]] = deque(maxlen=memory + 1)

    def record(self, params: Array, step: Array) -> None:
        self._points.append((params + step, step / self._units))

    def forget(self) -> None:
        """Keep only the newest point, after a proposal has failed."""
        while len(self._points) > 1:
            self._points.popleft()

    def propose(self) -> Array | None:
        if len(self._points) < 2:
            return None
        targets, steps = map(np.array, zip(*self._points, strict=True))
        changes = np.diff(steps, axis=0)
        sizes = np.linalg.norm(changes, axis=1)
        if not (sizes.all() and np.isfinite(sizes).all()):
            return None
        weights = np.linalg.lstsq(changes.T / sizes, steps[-1], rcond=1e-8)[0] / sizes
        return targets[-1] - weights @ np.diff(targets, axis=0)
