"""Regression with missing data, by exact maximum likelihood."""

from missreg import datasets
from missreg._errors import ConvergenceWarning, DataWarning, MissregError, MissregWarning
from missreg._models.censored import censored
from missreg._models.glm import glm, logit, poisson, probit
from missreg._models.linear import ols
from missreg._models.loading import load
from missreg._models.mixedlm import mixedlm
from missreg._models.mmrm import mmrm
from missreg._results import ecosystem as _ecosystem
from missreg._version import VERSION as __version__

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "MissregError",
    "MissregWarning",
    "__version__",
    "censored",
    "datasets",
    "glm",
    "logit",
    "poisson",
    "probit",
    "load",
    "mixedlm",
    "mmrm",
    "ols",
]

_ecosystem.register()
