"""Regression with missing data, by exact maximum likelihood."""

from missreg import datasets, em, plot
from missreg._describe.mcar import mcar_test
from missreg._describe.patterns import patterns
from missreg._errors import (
    ConvergenceWarning,
    DataWarning,
    MissregError,
    MissregWarning,
    ModelWarning,
)
from missreg._models.censored import censored
from missreg._models.columns import impute
from missreg._models.glm import glm, logit, poisson, probit
from missreg._models.linear import ols
from missreg._models.loading import load
from missreg._models.mixedlm import mixedlm
from missreg._models.mixture import mixture
from missreg._models.mmrm import mmrm
from missreg._models.multinomial import multinomial
from missreg._models.mvnorm import mvnorm
from missreg._results import ecosystem as _ecosystem
from missreg._results.pooling import pool
from missreg._version import VERSION as __version__

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "MissregError",
    "MissregWarning",
    "ModelWarning",
    "__version__",
    "censored",
    "datasets",
    "em",
    "glm",
    "logit",
    "patterns",
    "plot",
    "poisson",
    "pool",
    "probit",
    "impute",
    "load",
    "mcar_test",
    "mixedlm",
    "mixture",
    "mmrm",
    "multinomial",
    "mvnorm",
    "ols",
]

_ecosystem.register()
