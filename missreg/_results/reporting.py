"""From a solution to the arguments of `PlainResults`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from missreg._optimize.loop import Solution
from missreg._types import Array


def report(
    solution: Solution, names: pd.Index, path: Array, slopes: Array, shift: float = 0.0
) -> dict[str, Any]:
    """`path` is the reported quantities at each step, and `slopes` their final derivatives.

    A quantity that moves along a direction in which the likelihood is flat becomes NaN. `shift` is
    added to the log-likelihood.
    """
    observed_information, params = solution.observed_information, path[-1].copy()
    assert observed_information is not None
    covariance = slopes @ observed_information.covariance() @ slopes.T
    complete = np.diag(observed_information.complete_covariance(slopes))
    drift = np.linalg.norm(slopes @ observed_information.unidentified(), axis=1)
    if solution.converged:
        params[drift > 1e-3 * np.sqrt(complete)] = np.nan
    labels = [", ".join(map(str, n)) if isinstance(n, tuple) else n for n in names]
    history = pd.DataFrame(np.column_stack([solution.llfs + shift, path]), columns=["llf", *labels])
    with np.errstate(all="ignore"):
        fmi = 1 - complete / np.diag(covariance)
    found = {
        "names": names,
        "params": params,
        "covariance": covariance,
        "fmi": np.where(fmi < 1e-12, 0.0, fmi),
    }
    found |= {"history": history.rename_axis("iteration"), "converged": bool(solution.converged)}
    withhold_errors(found, np.isnan(params) | (complete == 0))
    return found | {
        "rate": observed_information.rate,
        "parameters": len(solution.point.params) - observed_information.unidentified().shape[1],
    }


def withhold_errors(found: dict[str, Any], which: Array) -> None:
    """For quantities that are unidentified, fixed, or at a boundary."""
    found["fmi"][which] = found["covariance"][which] = found["covariance"][:, which] = np.nan


def spread_names(columns: Sequence[str]) -> list[str]:
    """The labels of `spreads`."""
    pairs = [f"corr({b}, {a})" for i, a in enumerate(columns) for b in columns[:i]]
    return [*(f"sd({name})" for name in columns), *pairs]


def spreads(covariance: Array) -> Array:
    """The SDs and then the correlations, of one covariance matrix or of each in a stack."""
    sd = np.sqrt(np.einsum("...jj->...j", covariance))
    i, j = np.nonzero(np.tri(sd.shape[-1], k=-1, dtype=bool))
    return np.concatenate([sd, covariance[..., i, j] / sd[..., i] / sd[..., j]], axis=-1)
