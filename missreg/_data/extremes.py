"""The ends of a numeric column, where infinities and undeclared missing-value codes sit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from missreg._types import Array

_NINES = [10**digits - last for digits in range(2, 10) for last in (1, 2, 3)]
_POSITIVE = [*_NINES, 777, 888, 7777, 8888, 99.9, 99.99, 999.9, 999.99, 9999.9]
_WRITTEN = [*_POSITIVE, *(-code for code in _POSITIVE), -9, -77, -88]
# Each code as it is written, by the values that it has in double and in single precision.
CODES = {float(np.float32(code)): code for code in _WRITTEN} | {code: code for code in _WRITTEN}


@dataclass(frozen=True)
class Extremes:
    """Code-like values at either end of a column, and the range of the rest."""

    low: float
    high: float
    codes: frozenset[float]

    @classmethod
    def of(cls, values: Array) -> Extremes:
        """Peel codes off both ends until each end is an ordinary value."""
        codes: set[float] = set()
        while True:
            low = float(np.fmin.reduce(values, initial=np.inf))
            high = float(np.fmax.reduce(values, initial=-np.inf))
            if not (found := CODES.keys() & {low, high}):
                return cls(low, high, frozenset(codes))
            codes |= found
            values = values[~np.isin(values, list(found))]

    def __add__(self, other: Extremes) -> Extremes:
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Extremes(low, high, self.codes | other.codes)

    @property
    def infinite(self) -> bool:
        return self.low == -np.inf or self.high == np.inf

    def suspects(self) -> list[float]:
        """Codes further from the rest than the rest is wide, or negative among positives."""
        width = self.high - self.low
        if not width > 0:
            return []

        def is_suspect(code: float) -> bool:
            distance = max(self.low - code, code - self.high)
            return distance > width or code < 0 <= self.low

        return sorted({CODES[code] for code in self.codes if is_suspect(code)})
