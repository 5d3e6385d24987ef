"""`checks`, applied to a fit of rows or of subjects."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from missreg._conditionals.base import Response
from missreg._covariance.joint import Joint
from missreg._fitting.fit import Fit
from missreg._imputation import checks
from missreg._imputation.subjects import subject_covariates
from missreg._types import Array


def check_covariates(fit: Fit) -> pd.DataFrame:
    """The table of checks. Each row that has advice also gives a warning."""
    table = checks.check_table(fit.design, _sums(fit), _missing_shares(fit))
    checks.give_warnings(table)
    return table


def shape_warnings(fit: Fit) -> list[str]:
    return checks.shape_warnings(fit.design, _missing_shares(fit), partial(_sums, fit))


def _missing_shares(fit: Fit) -> dict[str, float]:
    subjects, shares = fit.design.spec.subjects, checks.missing_shares(fit.design)
    counts = {} if subjects is None else subjects.counts
    return shares | {code: gaps / (observed + gaps) for code, (observed, gaps) in counts.items()}


def _sums(fit: Fit) -> dict[str, Array]:
    design = fit.design
    if design.spec.subjects is None:
        return checks.row_sums(design, fit.params)
    optimum = fit.subject_optimum()
    if not isinstance(optimum.problem, Joint):
        return {}
    features = optimum.problem.draw(optimum.solution.point.expected, np.random.default_rng(0))
    values = subject_covariates(optimum.system, features)
    responses = {v.name: Response(values[v.code]) for v in design.spec.covariate_variables}
    stratum = design.features.stratum(values)
    return checks.conditional_sums(design, fit.params, features, responses, stratum)
