"""Exact relations between columns: a *target* that is a function of its *parents*.

An `Equation` is a weighted sum (totals, means, units, dummies), a product of powers (ratios, BMI)
or a logarithm, perhaps stored with rounding. A `Lookup` is a recode or a banding of one column.
Columns are float arrays here, with labels as their codes and NaN for a missing value.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from missreg._types import Array

Numbers = Mapping[str, Array]
Form = Literal["sum", "product", "log"]


@dataclass(frozen=True)
class Equation:
    """target = constant + sum(w x), constant * prod(x ** w), or constant + w log(x)."""

    target: str
    parents: tuple[str, ...]
    form: Form
    weights: Array
    constant: float
    is_exact: bool = True  # as opposed to true within rounding

    @property
    def is_obvious(self) -> bool:
        """Whether it cannot be a coincidence."""
        return self.is_exact

    @np.errstate(all="ignore")
    def compute(self, values: Numbers) -> Array:
        x = np.column_stack([values[name] for name in self.parents])
        if self.form == "product":
            return self.constant * (x**self.weights).prod(axis=1)
        return self.constant + (np.log(x) if self.form == "log" else x) @ self.weights

    @np.errstate(all="ignore")
    def solve(self, parent: str, values: Numbers) -> Array:
        """The parent's value that gives the target. Of two roots, it is the positive one."""
        weight = self.weights[self.parents.index(parent)]
        target = values[self.target]
        neutral = 0.0 if self.form == "sum" else 1.0  # at this value the parent has no effect
        rest = self.compute({**values, parent: np.full(len(target), neutral)})
        if self.form == "product":
            return np.sign(target / rest) * np.abs(target / rest) ** (1 / weight)
        term = (target - rest) / weight
        return term if self.form == "sum" else np.exp(term)

    def hides_sign(self, parent: str) -> bool:
        """Whether the parent enters by an even power."""
        return self.form == "product" and self.weights[self.parents.index(parent)] % 2 == 0


@dataclass(frozen=True)
class Lookup:
    """The target is `outputs[i]` where its one parent lies between `lows[i]` and `highs[i]`."""

    target: str
    parents: tuple[str, ...]
    lows: Array
    highs: Array
    outputs: Array

    @property
    def is_exact(self) -> bool:
        """Whether it is one-to-one."""
        return bool((self.lows == self.highs).all()) and len(set(self.outputs)) == len(self.outputs)

    @property
    def is_obvious(self) -> bool:
        """Whether it is one-to-one, or marks a single value as a dummy or a skip's gate does."""
        levels, counts = np.unique(self.outputs, return_counts=True)
        singles = np.isin(self.outputs, levels[counts == 1]) & (self.lows == self.highs)
        return self.is_exact or (len(levels) == 2 and bool(singles.any()))

    def compute(self, values: Numbers) -> Array:
        """The target. A parent that lies between two ranges goes with the nearer."""
        x = values[self.parents[0]]
        nearest = np.searchsorted((self.highs[:-1] + self.lows[1:]) / 2, x)
        return np.where(np.isnan(x), np.nan, self.outputs[nearest])

    def solve(self, parent: str, values: Numbers) -> Array:
        """NaN unless it is one-to-one."""
        place = pd.Index(self.outputs if self.is_exact else []).get_indexer(values[self.target])
        return np.append(self.lows, np.nan)[place]


Relation = Equation | Lookup
