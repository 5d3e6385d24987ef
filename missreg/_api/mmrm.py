"""Mixed models for repeated measures."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from missreg import _limits
from missreg._api.grouped import BASELINE_REMEDY, TOLERANCE, GroupedModel
from missreg._covariance import structures
from missreg._covariance.degenerate import constant_cells, fitted_cells
from missreg._covariance.fitting import Fit
from missreg._covariance.repeated import RepeatedKernel
from missreg._data.column import sort_labels
from missreg._data.subjects import concatenate, group_codes, naturally_ordered, subject_values
from missreg._data.table import Table
from missreg._errors import MissregError, listing, require_choice, warn
from missreg._formula.expression import Expression
from missreg._optimize.loop import Settings
from missreg._results.mixed import MMRMResults
from missreg._results.record import Record
from missreg._types import Array


class MMRM(GroupedModel):
    """A repeated-measures model, as `missreg.mmrm` builds it."""

    _kind = "mmrm"
    _title = "Mixed Model for Repeated Measures"
    _results = MMRMResults

    def fit(
        self,
        *,
        reml: bool | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        small_sample: bool = False,
        start_params: Any = None,
        maxiter: int = Settings.maxiter,
        tol: float = TOLERANCE,
        accelerate: bool = True,
        progress: bool | None = None,
    ) -> MMRMResults:
        """Estimate the coefficients and the covariance of the visits.

        Parameters
        ----------
        reml : bool, optional
            The default is REML, which allows for missing covariates. False gives exact ML.
        cov_type : {"model", "kenward-roger", "louis", "cluster"}, optional
            The default is "model", or "louis" for ML with modelled covariates.
        cov_kwds : dict, optional
            ``groups`` and ``use_correction`` for "cluster". The default clusters are the subjects.
        small_sample : bool
            Make Kenward-Roger the default, and use t in place of z for "cluster".
        start_params, maxiter, tol, accelerate, progress
            As for `missreg.ols`.

        Returns
        -------
        MMRMResults
        """
        settings = Settings(maxiter, tol, accelerate)
        return self._fit(
            reml, "newton", cov_type, cov_kwds, small_sample, start_params, settings, progress
        )

    def _keys(self) -> list[str]:
        return list(self._options["columns"].values())

    def _groupings(self) -> list[tuple[str, ...]]:
        return [(self._options["columns"]["subject"],)]

    def _ordered(self, table: Table) -> Table:
        name = self._options["columns"]["visit"]
        return table.with_columns({name: naturally_ordered(table.columns[name])})

    def _kernel(self, table: Table, residuals: Array) -> RepeatedKernel:
        names = self._options["columns"]
        subject, subjects = group_codes(table, [names["subject"]])
        visit, visits = group_codes(table, [names["visit"]])
        if not 1 < len(visits) <= _limits.VISITS:
            raise MissregError(
                f"{names['visit']!r} has {len(visits):,} distinct visits, and mmrm takes from 2 to "
                f"{_limits.VISITS}. For times that differ between subjects, use mixedlm."
            )
        cells, counts = np.unique(subject * len(visits) + visit, return_counts=True)
        if counts.max() > 1:
            who, when = divmod(cells[counts.argmax()], len(visits))
            raise MissregError(
                f"Subject {subjects[who]!r} of {names['subject']!r} is repeated at visit "
                f"{visits[when]!r} of {names['visit']!r}. Keep one row for each subject and visit."
            )
        group, groups = np.zeros(len(table), dtype=int), ["Residual"]
        if "group" in names:
            group, groups = group_codes(table, [names["group"]])
            if subject_values(table.columns[names["group"]], subject, len(subjects)) is None:
                raise MissregError(
                    f"The group {names['group']!r} must not change within a subject."
                )
        variances = np.bincount(visit, residuals**2) / np.bincount(visit)
        structure = structures.structure(self._options["cov_struct"], np.sqrt(variances + 1e-10))
        return RepeatedKernel(structure, subject, len(subjects), visit, group, visits, groups)

    def _check_response(self, fewest: int = 5) -> list[str]:
        names, structure = self._options["columns"], self._options["cov_struct"]
        columns, (table, response) = self._system.columns, self._responses()
        known = table.observed(name for f in self._terms() for name in f.expression.columns)
        own_variances = structure == "us" or structure.endswith("h")
        # A whole visit or group is named before a visit within one group.
        partitions = [["visit"], ["group"], ["visit", "group"]] if "group" in names else [["visit"]]
        cautions = []
        for roles in partitions:
            cell, labels = group_codes(table, [names[role] for role in roles])
            fault, found = "is constant", constant_cells(response, cell, fewest)
            if not len(found):
                fault = "is an exact function of the covariates"
                found = fitted_cells(columns, np.where(known, cell, -1), fewest)
            if not len(found):
                continue
            place = f"{' and '.join(roles)} {listing(labels[i] for i in found)}"
            finding = f"The response {self.endog_names!r} {fault} at {place}"
            remedy = (
                BASELINE_REMEDY if roles == ["visit"] else "Leave those rows out, or drop group=."
            )
            if own_variances or roles == ["group"]:
                raise MissregError(
                    f"{finding}, so its variance there is zero and the likelihood is unbounded. "
                    f"{remedy}"
                )
            cautions.append(
                f"{finding}, but cov_struct={structure!r} gives all visits one variance, so the "
                f"standard errors are wrong. {remedy}"
            )
        return [warn(caution) for caution in cautions[:1]]

    def _describe(self, fit: Fit, record: Record) -> list[str]:
        kernel, components = fit.system.kernel, record.values["components"]
        assert isinstance(kernel, RepeatedKernel)
        count, (i, j) = len(kernel.visits), np.tril_indices(len(kernel.visits))
        matrices = np.empty((len(kernel.groups), count, count))
        matrices[:, i, j] = matrices[:, j, i] = components.estimate.to_numpy().reshape(-1, len(i))
        record.values |= {
            "scale": float(np.nanmean(np.einsum("gvv->gv", matrices))),
            "matrices": matrices,
            "visits": list(kernel.visits),
            "groups": list(kernel.groups) if "group" in self._options["columns"] else None,
            "subjects": kernel.units,
            "cov_struct": self._options["cov_struct"],
        }
        sds = np.sqrt(np.abs(np.einsum("gvv->gv", matrices)))
        correlations = [
            m / sd / sd[:, None]
            for m, sd in zip(matrices, sds, strict=True)
            if np.isfinite(m).all()
        ]
        smallest = min((np.linalg.eigvalsh(c)[0] for c in correlations), default=1.0)
        if smallest < 0 or (
            not record.converged and min(smallest, (sds.min() / sds.max()) ** 2) < 1e-7
        ):
            self._check_response(fewest=2)  # a few equal responses matter only if the fit fails
            raise MissregError(
                f"The {kernel.structure.description} covariance goes to a singular matrix: too few "
                "subjects have these visits together. Use a simpler cov_struct, such as 'ar1h'."
            )
        notes = [f"The covariance of the visits is {kernel.structure.description}; see cov_resid."]
        name, data = self._options["columns"]["visit"], self._data
        assert data.missed is not None
        listed = {*(data.column_summary(name).order or ()), *group_codes(data.missed, [name])[1]}
        if empty := sort_labels(listed - set(kernel.visits)):
            notes.append(f"Visit {listing(empty)} has no response and is left out; lags skip it.")
        if unknown := [label for _, label in components.index[components.estimate.isna()]]:
            message = (
                f"The covariance is not identified in {listing(dict.fromkeys(unknown))}, which is "
                "NaN: those visits are never observed together, or too seldom. The coefficients do "
                "not depend on it. For a whole matrix, use a simpler cov_struct, such as 'ar1h'."
            )
            notes.append(warn(message))
        return notes

    def _row_expressions(self) -> list[Expression]:
        names = self._options["columns"]
        return [Expression.of_column(names[role]) for role in ("visit", "group") if role in names]

    def _places(self, table: Table, values: Mapping[str, Any]) -> tuple[Array, Array]:
        """Each row's group and visit, as they were numbered in the fit."""
        names = self._options["columns"]
        visit = table.columns[names["visit"]].codes(values["visits"], names["visit"])
        if "group" not in names:
            return np.zeros(len(table), dtype=int), visit
        return table.columns[names["group"]].codes(values["groups"], names["group"]), visit

    def _row_variances(self, table: Table, values: Mapping[str, Any]) -> Array:
        group, visit = self._places(table, values)
        return np.where((visit < 0) | (group < 0), np.nan, values["matrices"][group, visit, visit])

    def _error_law(
        self,
        table: Table,
        matrices: Any,
        scale: float,
        values: Mapping[str, Any],
        rng: np.random.Generator,
    ) -> tuple[Array, Callable[[Array], Array]]:
        if np.isnan(values["matrices"]).any():
            raise MissregError("Imputation needs the whole covariance. Use a simpler cov_struct.")
        subject, subjects = group_codes(table, self._groupings()[0])
        (group, visit), shape = self._places(table, values), (len(subjects), len(values["visits"]))

        def times(vector: Array) -> Array:
            padded = np.zeros(shape)
            np.add.at(padded, (subject, visit), vector)
            return (padded @ np.array(matrices))[group, subject, visit]

        roots = np.linalg.cholesky(matrices).transpose(0, 2, 1)
        return (rng.normal(size=shape) @ roots)[group, subject, visit], times

    def _missed_visits(self, answered: Table, missed: Table) -> Table:
        names, both = self._options["columns"], concatenate(answered, missed)
        subject, subjects = group_codes(both, [names["subject"]])
        visit = group_codes(both, [names["visit"]])[0]
        wanted = np.zeros((len(subjects), visit.max() + 1), dtype=bool)
        wanted[:, np.unique(visit[: len(answered)])] = True
        response = self._statement.formula.response.expression.columns
        varying = set(both.columns) - {*response, *self._options["constant"]}
        present = both.observed(varying)
        wanted[subject[present], visit[present]] = False
        who, when = np.nonzero(wanted)
        columns = {}
        for name, column in both.columns.items():
            by_subject = subject_values(column, subject, len(subjects))
            by_visit = subject_values(column, visit, wanted.shape[1])
            if by_subject is None and by_visit is None and name not in response and len(who):
                raise MissregError(
                    f"{name!r} is unknown at the missed visits, since neither the subject nor the "
                    "visit fixes it. Give each missed visit a row with its covariates."
                )
            values = np.full(len(who), np.nan)
            if by_subject is not None and (
                name not in response or name in self._options["constant"]
            ):
                values = by_subject[who]
            elif by_visit is not None and name not in response:
                values = by_visit[when]
            columns[name] = replace(column, values=values.astype(column.values.dtype))
        added = Table(columns, both.index[np.zeros(len(who), int)], np.full(len(who), -1))
        return concatenate(missed.where(present[len(answered) :]), added)

    def _covariance_is_within(self, other: MMRM) -> bool:
        ours, theirs = self._options, other._options
        same = ours["columns"].items() <= theirs["columns"].items()
        return same and structures.is_nested(ours["cov_struct"], theirs["cov_struct"])


def mmrm(
    formula: str,
    data: Any,
    *,
    subject: Any,
    visit: Any,
    cov_struct: str = "us",
    group: Any = None,
    covariates: str | Sequence[str] = "auto",
    na_values: Any = None,
    subset: Any = None,
    missing: str = "ml",
    auxiliary: None = None,
    freq_weights: None = None,
    sampling_weights: None = None,
) -> MMRM:
    """A linear model for repeated measures, with missed visits and incomplete baselines.

    Parameters
    ----------
    formula : str
        The fixed effects.
    data : data frame or dict
        One row for each subject and visit. A missed visit is an absent row or a missing response.
    subject, visit : str or array_like
        Visits follow a categorical's order, or else sort naturally: V2 before V10.
    cov_struct : {"us", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh"}
        The covariance of the visits. A final "h" gives each visit its own variance.
    group : str or array_like, optional
        Estimate a separate covariance for each of these groups of subjects.
    covariates, na_values, subset, missing
        As for `missreg.ols`. Covariate links have one row per subject.
    auxiliary, freq_weights, sampling_weights : None
        Not available for this model.

    Returns
    -------
    MMRM
        A model with a ``fit`` method.
    """
    require_choice("cov_struct", cov_struct, structures.NAMES)
    if subject is None or visit is None:
        raise MissregError("mmrm needs subject= and visit=, each a column name or an array.")
    return MMRM(
        formula,
        data,
        {
            "auxiliary": auxiliary,
            "freq_weights": freq_weights,
            "sampling_weights": sampling_weights,
        },
        covariates=covariates,
        na_values=na_values,
        subset=subset,
        missing=missing,
        settings={"cov_struct": cov_struct},
        columns={"subject": subject, "visit": visit, "group": group},
    )
