"""What a fit reports, as plain data. These fields are part of the saved format."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from missreg._design.estimability import Estimability
from missreg._types import Array


@dataclass
class Record:
    title: str
    names: list[str]
    params: Array
    covariance: Array
    terms: dict[str, tuple[int, int]]
    effects: dict[str, tuple[tuple[Any, ...], Array]]
    fmi: Array
    llf: float
    parameters: int  # as AIC counts them
    nobs: float
    nobs_complete: float
    df_model: float
    df_resid: float
    converged: bool
    rate: float
    steps: int
    cov_type: str
    variables: list[tuple[str, int, int, str]]  # name, gaps, rows, distribution
    notes: list[str]
    freedom: dict[str, Any] | None = None  # a rule's name under "rule", and its arguments
    likelihood: str = "full"  # "pseudo" under sampling weights; "doubted" under robust errors
    values: dict[str, Any] = field(default_factory=dict)  # what only some models have
    frames: dict[str, pd.DataFrame] = field(default_factory=dict)  # filled when first asked for
    # The fields of an Estimability, if some coefficients have no finite estimate. `names`, `terms`
    # and `effects` still cover the whole formula, but the numbers only the fitted columns.
    estimability: dict[str, Any] | None = None

    def estimable(self) -> Estimability:
        """Which functions of the coefficients have estimates."""
        if self.estimability is None:
            return Estimability.everything(len(self.names))
        return Estimability(**self.estimability)
