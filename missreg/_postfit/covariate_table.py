"""The other links' estimates, in the form in which a statistician would quote them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from missreg._conditionals.chain import Link
from missreg._conditionals.links import LogitLink, NormalLink
from missreg._types import Array

# Labels, estimates, and their derivatives with respect to the link's user-scale parameters.
Quantities = tuple[list[tuple[str, str]], Array, Array]


def covariate_table(
    links: Sequence[tuple[Link, slice]], params: Array, covariance: Array, undefined: Array
) -> pd.DataFrame:
    """Estimates with delta-method errors; NaN for one that moves along an `undefined` direction."""
    labels, estimates, errors = [], [np.empty(0)], [np.empty(0)]
    for link, span in links:
        assert isinstance(link, LogitLink | NormalLink)
        matrix = block_diag(*(equation.matrix for equation in link.equations))
        user = matrix @ params[span] + np.concatenate([e.shift for e in link.equations])
        quantities = (
            _logit(link, user) if isinstance(link, LogitLink) else normal_quantities(link, user)
        )
        for names, values, jacobian in quantities:
            slope = jacobian @ matrix
            variance = np.einsum("ip,ip->i", slope @ covariance[span, span], slope)
            adrift = np.linalg.norm(slope @ undefined[span], axis=1)
            error = np.sqrt(np.maximum(variance, 0))
            errors.append(np.where(adrift > 1e-3 * np.linalg.norm(slope, axis=1), np.nan, error))
            labels += names
            estimates.append(values)
    index = pd.MultiIndex.from_tuples(labels, names=["variable", "parameter"])
    columns = {"estimate": np.concatenate(estimates), "std_err": np.concatenate(errors)}
    return pd.DataFrame(columns, index=index)


def _logit(link: LogitLink, user: Array) -> Iterator[Quantities]:
    if link.predictors != ["Intercept"]:
        yield [(link.variable, name) for name in link.equations[0].labels], user, np.eye(len(user))
        return
    odds = np.exp(np.append(0.0, user) - user.max(initial=0.0))
    p = odds / odds.sum()
    names = [(link.variable, f"P({level})") for level in link.levels]
    yield names, p, (np.diag(p) - np.outer(p, p))[:, 1:]


def normal_moments(link: NormalLink, user: Array) -> tuple[Array, Array, Array]:
    """The reals' coefficients on the predictors alone, their covariance, and M.

    The link holds z = G x + B z + e with e ~ N(0, D). With M = (I - B)^-1, the coefficients are
    M G and the covariance is M D M'.
    """
    k, p = len(link.predictors), len(link.responses)
    table = np.zeros((p, k + p))
    table[np.tri(p, k + p, k, dtype=bool)] = user
    mixing = np.linalg.inv(np.eye(p) - np.tril(table[:, k:], -1))
    return mixing @ table[:, :k], (mixing * np.exp(2 * np.diag(table, k))) @ mixing.T, mixing


def normal_quantities(link: NormalLink, user: Array) -> Iterator[Quantities]:
    """Each real on the predictors alone, then its residual SD and correlations."""
    k, p = len(link.predictors), len(link.responses)
    row, column = np.nonzero(np.tri(p, k + p, k))
    means, cov, mixing = normal_moments(link, user)
    sd, variances = np.sqrt(np.diag(cov)), np.exp(2 * user[link.is_log_sd])

    # Each parameter moves the means by into * of_means, and the covariance by into * of_cov + its
    # transpose.
    into = mixing[:, row]
    of_means = np.vstack([np.eye(k), means]).T[:, column] * ~link.is_log_sd
    of_cov = np.hstack([np.zeros((p, k)), cov])[:, column]
    of_cov[:, link.is_log_sd] = mixing * variances
    of_log_sd = into * of_cov / sd[:, None] ** 2
    predictors = ["mean"] if link.predictors == ["Intercept"] else link.predictors
    for j, name in enumerate(link.responses):
        corr, norm = cov[j, :j] / sd[j] / sd[:j], (sd[j] * sd[:j])[:, None]
        of_corr = (into[j] * of_cov[:j] + into[:j] * of_cov[j]) / norm
        of_corr -= corr[:, None] * (of_log_sd[j] + of_log_sd[:j])
        names = [*predictors, "sd", *(f"corr({other})" for other in link.responses[:j])]
        yield (
            [(name + link.where, each) for each in names],
            np.concatenate([means[j], [sd[j]], corr]),
            np.vstack([into[j] * of_means, sd[j] * of_log_sd[j], of_corr]),
        )
