"""Predicted random effects and their conditional covariances."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from missreg._covariance.effects import EffectsKernel
from missreg._covariance.elimination import EffectsState
from missreg._covariance.system import System
from missreg._linalg import group_sums
from missreg._types import Array


def predict_effects(
    system: System, expected: Any, params: Array
) -> tuple[list[tuple[Array, Array]], Array]:
    """For each factor, its effects' means and covariances; and each row's expected residual.

    All are on the user's scale, given everything observed and with the parameters as known.
    """
    at, candidates = system.evaluation(expected), system.candidates
    kernel, copies, state = system.kernel, at.problem.copies, at.state
    assert isinstance(kernel, EffectsKernel) and isinstance(copies, EffectsKernel)
    assert isinstance(state, EffectsState)
    products, weights = copies.products, np.append(-params[system.coefficients], 1)
    share = np.ones(copies.units) if candidates is None else expected.share
    # The first column is the mean, and the others are a root of what the missing reals add.
    residuals = np.column_stack([columns @ weights for columns in _columns(system, expected)])
    effects = state.effects(products.transposed @ residuals)[0]

    found = []
    for i, (original, grouping) in enumerate(zip(kernel.groupings, copies.groupings, strict=True)):
        factor = products.order.index(i)
        span, width, relative = products.spans[factor], grouping.width, state.relative[factor]
        own = effects[span].reshape(-1, width, effects.shape[1])
        chance = share[products.owner[span][::width]]
        pooled = group_sums(grouping.levels, original.count) * chance
        mean = pooled @ own[:, :, 0]
        own[:, :, 0] -= mean[grouping.levels]
        spread = state.scale * (relative - relative @ state.own_blocks[factor] @ relative)
        spread += own @ own.transpose(0, 2, 1)
        covariance = (pooled @ spread.reshape(len(spread), -1)).reshape(-1, width, width)
        to_user = system.spread * grouping.to_user
        found.append((mean @ to_user.T, to_user @ covariance @ to_user.T))

    rest = state.scale * state.solve(residuals[:, :1])[:, 0] * share[copies.unit]
    return found, system.spread * (
        rest if candidates is None else np.bincount(candidates.rows, rest)
    )


def _columns(system: System, expected: Any) -> Iterator[Array]:
    if system.candidates is None:
        yield system.columns
        return
    for j in range(len(system.candidates.columns)):
        yield system.candidates.completed(expected.moments[:, :, j])[1]
