"""How far each row pulls the coefficients."""

from __future__ import annotations

import numpy as np

from missreg._estep.assembly import Assembly
from missreg._estep.conditioning import condition
from missreg._estep.plan import Plan
from missreg._types import Array


@np.errstate(all="ignore")
def row_influence(assembly: Assembly, params: Array, plan: Plan, covariance: Array) -> Array:
    """One Newton step from the fit to the fit without each row, of shape (rows, coefficients).

    A row whose covariates are known is also divided by one minus its leverage, which makes the
    result exact for least squares on complete data.
    """
    table, span = assembly.data.table, assembly.coefficients
    scores, pull = assembly.scores(params, plan), assembly.combinations @ covariance
    changes = np.zeros((len(table), len(pull)))
    for block in assembly.row_blocks(params, plan)(table):
        posterior = condition(block, scores.density)
        mixture = scores.mixture(posterior)
        form = scores.forms[0]
        x = form.directions[np.isin(form.places, np.r_[span])] @ mixture.mean
        curvature = 1.0 if posterior.tilt is None else posterior.tilt.terms[2]
        leverage = mixture.average(curvature * np.einsum("kn,kn->n", x, covariance[span, span] @ x))
        known = table.observed(n for v in assembly.design.variables for n in v.expression.columns)
        kept = np.maximum(1 - mixture.weight * leverage * known[block.origin], 1e-3)
        changes[block.origin] = (
            pull @ mixture.average(scores.of_components(mixture)) * mixture.weight / kept
        ).T
    return assembly.estimability.widen(changes)
