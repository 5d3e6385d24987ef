"""Average marginal effects, over what each row's gaps may hold given everything observed."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from missreg._conditionals.families import inverse_link
from missreg._conditionals.outcome import OutcomeLink
from missreg._data.table import Table
from missreg._estep.assembly import Assembly
from missreg._estep.conditioning import condition
from missreg._estep.plan import Plan
from missreg._types import Array


def average_effects(
    assembly: Assembly, params: Array, plan: Plan, dummy: bool
) -> tuple[Array, Array]:
    """Each design column's effect, and its derivative with respect to all the parameters.

    With `dummy`, a column that holds only 0 and 1 gets the change from one to the other.
    """
    if not isinstance(assembly.outcome, OutcomeLink):
        return assembly.chain.scale.to_user(params)[assembly.coefficients], assembly.combinations
    binary = np.zeros(len(assembly.columns), dtype=bool)
    if dummy:
        binary = assembly.data.tables.total(partial(_other_values, assembly.coding.matrix)) == 0
        binary = binary[assembly.estimability.fitted]
    link, span = assembly.outcome, assembly.coefficients
    coefficients = assembly.chain.scale.to_user(params)[span]
    scores, blocks = assembly.scores(params, plan), assembly.row_blocks(params, plan)
    to_user = assembly.combinations[:, span]

    def piece(table: Table) -> tuple[Array, Array, float]:
        effects, slopes, rows = np.zeros(len(binary)), np.zeros((len(binary), len(params))), 0.0
        for block in blocks(table):
            mixture = scores.mixture(condition(block, scores.density))
            weight, x = (
                mixture.weight[mixture.owner] * mixture.share,
                link.design.T @ mixture.mean[:-2],
            )
            assert mixture.eta is not None
            _, first, second = np.nan_to_num(inverse_link(link.family.link, mixture.eta))
            values = np.outer(coefficients, first)
            direct = np.outer(coefficients, x @ (weight * second)) + weight @ first * np.eye(len(x))
            for j in np.flatnonzero(binary):
                ends = [
                    inverse_link(link.family.link, mixture.eta + coefficients[j] * (v - x[j]))
                    for v in (0, 1)
                ]
                values[j], direct[j] = (
                    ends[1][0] - ends[0][0],
                    x @ (weight * (ends[1][1] - ends[0][1])),
                )
                direct[j, j] = weight @ ends[1][1]
            effects += values @ weight
            slopes += (mixture.centred(values) * weight) @ scores.of_components(mixture).T
            slopes[:, span] += direct @ to_user
            rows += mixture.weight.sum()
        return effects, slopes, rows

    def quietly(table: Table) -> tuple[Array, Array, float]:
        with np.errstate(all="ignore"):
            return piece(table)

    effects, slopes, rows = assembly.data.tables.total(quietly)
    return effects / rows, slopes / rows


def _other_values(matrix: Callable[[Table], Array], table: Table) -> Array:
    design = matrix(table)
    return np.sum((design != 0) & (design != 1) & ~np.isnan(design), axis=0)
