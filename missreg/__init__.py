"""Regression with missing data, by exact maximum likelihood."""

from missreg import datasets, em, plot
from missreg._api.censored import censored
from missreg._api.columns import impute
from missreg._api.glm import glm, logit, poisson, probit
from missreg._api.linear import ols
from missreg._api.loading import load
from missreg._api.mixedlm import mixedlm
from missreg._api.mixture import mixture
from missreg._api.mmrm import mmrm
from missreg._api.multinomial import multinomial
from missreg._api.mvnorm import mvnorm
from missreg._api.ordinal import OrdinalResults, ordinal
from missreg._describe.mcar import mcar_test
from missreg._describe.patterns import patterns
from missreg._errors import (
    ConvergenceWarning,
    DataWarning,
    MissregError,
    MissregWarning,
    ModelWarning,
)
from missreg._results import ecosystem as _ecosystem
from missreg._results.pooling import pool
from missreg._version import VERSION as __version__

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "MissregError",
    "MissregWarning",
    "ModelWarning",
    "OrdinalResults",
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
    "ordinal",
]

_ecosystem.register()
