"""Compare mixtures with different numbers of components.

BIC takes the log marginal likelihood of a model to be llf - (parameters / 2) log n. That is too
harsh on a mixture with more components than the truth, whose information is singular. Drton and
Plummer's singular BIC puts a *learning coefficient* in place of half the parameters:

    log L_ij = llf_i - lambda_ij log n,    for model i if the truth is model j <= i.

The spare components need only have their weights vanish, so lambda_ij is at most half of j's
parameters plus the number of spare components. That bound is used. The marginal likelihood L_i is
then the average of the L_ij over j, weighted by the L_j themselves:

    L_i sum_(j <= i) L_j = sum_(j <= i) L_ij L_j.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from missreg._classic.search import Maximum
from missreg._types import Array


def selection_table(maxima: Sequence[Maximum], llf_shift: float, nobs: float) -> pd.DataFrame:
    """The criteria of fits in ascending order of components. `llf_shift` is added to each llf."""
    components = np.array([maximum.problem.constraints.components for maximum in maxima])
    llfs = np.array([maximum.solution.point.llf + llf_shift for maximum in maxima])
    parameters = np.array([maximum.problem.size for maximum in maxima])
    columns = {
        "llf": llfs,
        "parameters": parameters,
        "bic": parameters * np.log(nobs) - 2 * llfs,
        "sbic": singular_bic(components, llfs, parameters, nobs),
    }
    return pd.DataFrame(columns, pd.Index(components.tolist(), name="components"), dtype=float)


def singular_bic(components: Array, llfs: Array, parameters: Array, nobs: float) -> Array:
    """-2 log L_i for each model, which is on BIC's scale."""
    log_marginals: list[float] = []
    for i, llf in enumerate(llfs):
        spare_components = components[i] - components[: i + 1]
        learning_coefficients = (parameters[: i + 1] + spare_components) / 2
        given_truth = llf - learning_coefficients * np.log(nobs)
        log_marginals.append(_log_marginal(given_truth, log_marginals))
    return -2 * np.array(log_marginals)


def _log_marginal(given_truth: Array, smaller: list[float]) -> float:
    """log L_i, from each log L_ij and the smaller models' log L_j.

    It is the positive root of L^2 + b L - c, with b = sum L_j - L_ii and c = sum L_ij L_j over
    j < i. Everything is scaled against underflow, and the root is taken without cancellation.
    """
    if not smaller:
        return given_truth[0]
    log_sum = logsumexp(smaller)
    log_c = logsumexp(given_truth[:-1] + smaller)
    log_scale = max(log_sum, given_truth[-1], log_c / 2)
    b = np.exp(log_sum - log_scale) - np.exp(given_truth[-1] - log_scale)
    c = np.exp(log_c - 2 * log_scale)
    larger_modulus = (abs(b) + np.sqrt(b * b + 4 * c)) / 2
    if b > 0:  # the root of larger modulus is the negative one, and the two multiply to -c
        return log_c - log_scale - np.log(larger_modulus)
    return log_scale + np.log(larger_modulus)
