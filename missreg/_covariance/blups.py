"""Predicted random effects and their conditional covariances, in the notation of elimination.py.

Given the covariates and the residuals r, a level's effects have

    mean          G Z' U^-1 r
    covariance    s^2 (G - G A G),

at that level's rows and columns. With incomplete covariates r is random too, so the variance of
that mean is added: over the missing continuous values, and between a subject's candidates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from missreg._covariance.effects import EffectsKernel
from missreg._covariance.elimination import EffectsState
from missreg._covariance.evaluation import Evaluation, residual_weights
from missreg._covariance.joint import SubjectExpectations
from missreg._covariance.system import System
from missreg._linalg import group_sums
from missreg._types import Array


class FactorEffects(NamedTuple):
    means: Array  # (levels, q)
    covariances: Array  # (levels, q, q)


class PredictedEffects(NamedTuple):
    """On the user's scale, given everything observed and with the parameters as known."""

    factors: list[FactorEffects]
    residuals: Array  # (n,): each row's expected error, after the effects


def predict_effects(
    system: System, expected: Evaluation | SubjectExpectations, params: Array
) -> PredictedEffects:
    """`expected` is the E-step's result at `params`."""
    evaluation = system.evaluation(expected)
    kernel, copies, state = system.kernel, evaluation.problem.copies, evaluation.copy_state
    assert isinstance(kernel, EffectsKernel) and isinstance(copies, EffectsKernel)
    assert isinstance(state, EffectsState)
    design = copies.design

    # The first set of columns is the mean, and the others are a root of the covariance.
    if isinstance(expected, Evaluation):
        column_sets = [system.columns]
        posterior_weight = np.ones(copies.units)
        original_row = np.arange(len(system.columns))
    else:
        assert system.candidates is not None
        roots = np.moveaxis(expected.moments, 2, 0)
        column_sets = [system.candidates.completed(root).columns for root in roots]
        posterior_weight = expected.posterior_weight
        original_row = system.candidates.rows
    c = residual_weights(params[system.coefficients])
    residuals = np.column_stack([columns @ c for columns in column_sets])
    predicted = state.effects(design.transposed @ residuals).predicted

    factors = []
    for i, (original, copied) in enumerate(zip(kernel.groupings, copies.groupings, strict=True)):
        factor, q = design.order.index(i), copied.width
        by_copy = predicted[design.spans[factor]].reshape(-1, q, len(column_sets))
        level_weight = posterior_weight[design.level_units(factor)]
        average_copies = group_sums(copied.levels, original.count) * level_weight
        means = average_copies @ by_copy[:, :, 0]

        by_copy[:, :, 0] -= means[copied.levels]
        g = state.relative[factor]
        given_covariates = state.scale * (g - g @ state.level_blocks[factor] @ g)
        about_mean = given_covariates + by_copy @ by_copy.transpose(0, 2, 1)
        covariances = (average_copies @ about_mean.reshape(-1, q * q)).reshape(-1, q, q)
        to_user = system.spread * copied.to_user
        factors.append(FactorEffects(means @ to_user.T, to_user @ covariances @ to_user.T))

    errors = state.scale * state.solve(residuals[:, :1])[:, 0]  # U^-1 r
    expected_errors = np.bincount(original_row, errors * posterior_weight[copies.unit])
    return PredictedEffects(factors, system.spread * expected_errors)
