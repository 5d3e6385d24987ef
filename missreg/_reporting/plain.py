"""What a model reports if it is not one regression, as plain data.

Such a model reports some functions q of its parameters. With J their Jacobian at the estimates, the
delta method gives them the covariance J I^-1 J', where I is the observed information. Their
fraction of missing information compares that with the same under the complete-data information.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from missreg._classic.mixture_parameters import MixtureParameters
from missreg._optimize.loop import Solution
from missreg._reporting.record import VariableRow
from missreg._types import Array


@dataclass(frozen=True)
class NormalRecord:
    """What only a multivariate normal reports."""

    mean: pd.Series
    cov: pd.DataFrame


class LabelledRows(NamedTuple):
    """A mixture's rows, on the user's scale."""

    x: Array  # (n, k)
    y: Array  # (n, d), with NaN for a missing value
    labels: pd.Index


@dataclass(frozen=True)
class MixtureRecord:
    """What only a mixture reports."""

    parameters: MixtureParameters  # on the user's scale
    selection: pd.DataFrame  # the criteria for each number of components
    columns: list[str]  # the names of y
    na_values: dict[str, list[Hashable]]  # each column's codes for a missing value, for new rows
    rows: LabelledRows | None  # None if the fit was saved without them


@dataclass(frozen=True)
class PlainRecord:
    """The numbers cover the q reported quantities. An unidentified one is NaN."""

    title: str
    names: pd.Index
    params: Array  # (q,)
    covariance: Array  # (q, q)
    fmi: Array  # (q,)
    mc_error: Array  # (q,)
    history: pd.DataFrame  # the objective and the quantities, at the start and after each step
    starts: Array  # the objective that each start reached
    llf: float
    parameters: int  # as AIC counts them
    converged: bool
    rate: float  # of plain EM

    nobs: float = np.nan
    cov_type: str = "louis"
    notes: list[str] = field(default_factory=list)
    variables: list[VariableRow] = field(default_factory=list)
    llf_obs: pd.Series | None = None
    normal: NormalRecord | None = None
    mixture: MixtureRecord | None = None

    @classmethod
    def of(
        cls,
        title: str,
        solution: Solution,
        names: pd.Index,
        path: Array,
        jacobian: Array,
        llf_shift: float = 0.0,
    ) -> PlainRecord:
        """The fields that every such model has. The caller then `replace`s those of its own.

        `path` has the quantities at each step, of shape (1 + steps, q), and `jacobian` is J, of
        shape (q, parameters). `llf_shift` turns the problem's log-likelihood into the user's.
        """
        information = solution.observed_information
        assert information is not None
        covariance = jacobian @ information.covariance() @ jacobian.T
        complete_variances = np.diag(information.complete_covariance(jacobian))
        with np.errstate(all="ignore"):
            fmi = 1 - complete_variances / np.diag(covariance)

        # A quantity is unidentified if it moves along a direction in which the likelihood is flat.
        flat_directions = information.unidentified()
        drift = np.linalg.norm(jacobian @ flat_directions, axis=1)
        params = path[-1].copy()
        if solution.converged:
            params[drift > 1e-3 * np.sqrt(complete_variances)] = np.nan

        llfs = solution.llfs + llf_shift
        labels = [", ".join(map(str, n)) if isinstance(n, tuple) else n for n in names]
        history = pd.DataFrame(np.column_stack([llfs, path]), columns=["llf", *labels])
        record = cls(
            title=title,
            names=names,
            params=params,
            covariance=covariance,
            fmi=np.where(fmi < 1e-12, 0.0, fmi),
            mc_error=np.zeros(len(params)),
            history=history.rename_axis("iteration"),
            starts=llfs[-1:],
            llf=float(llfs[-1]),
            parameters=len(solution.point.params) - flat_directions.shape[1],
            converged=bool(solution.converged),
            rate=information.rate,
        )
        return record.without_errors(np.isnan(params) | (complete_variances == 0))

    @property
    def unidentified(self) -> list[Hashable]:
        """Their names."""
        return self.names[np.isnan(self.params)].tolist()

    def without_errors(self, chosen: Array) -> PlainRecord:
        """The same with NaN errors for some quantities: unidentified, fixed, or at a boundary."""
        covariance = np.where(chosen | chosen[:, None], np.nan, self.covariance)
        return replace(self, covariance=covariance, fmi=np.where(chosen, np.nan, self.fmi))

    def without_rows(self) -> PlainRecord:
        """The same with nothing that is held for each row."""
        mixture = None if self.mixture is None else replace(self.mixture, rows=None)
        return replace(self, llf_obs=None, mixture=mixture)


def sds_and_correlations(covariance: Array) -> Array:
    """Of one covariance matrix, or of each in a stack. The correlations run row by row."""
    sd = np.sqrt(np.einsum("...jj->...j", covariance))
    i, j = np.nonzero(np.tri(sd.shape[-1], k=-1, dtype=bool))
    return np.concatenate([sd, covariance[..., i, j] / sd[..., i] / sd[..., j]], axis=-1)


def sd_and_correlation_names(columns: Sequence[str]) -> list[str]:
    """The labels of `sds_and_correlations`."""
    correlations = [f"corr({b}, {a})" for i, a in enumerate(columns) for b in columns[:i]]
    return [*(f"sd({name})" for name in columns), *correlations]
