"""Linear mixed models."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from missreg._api.grouped import BASELINE_REMEDY, TOLERANCE, GroupedModel
from missreg._api.grouped_engine import GroupedEngine
from missreg._covariance.blups import predict_effects
from missreg._covariance.degenerate import constant_cells
from missreg._covariance.effects import EffectsKernel, Grouping, linked_units
from missreg._covariance.fitting import Fit
from missreg._covariance.marginal import METHODS
from missreg._data.subjects import group_codes
from missreg._data.table import Table
from missreg._design.sources import Sources
from missreg._errors import MissregError, listing, require_choice, warn
from missreg._formula.coding import Coding, code_terms
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor, Formula
from missreg._formula.random_terms import RandomTerm, effect_terms, random_terms, split_random
from missreg._linalg import group_sums, invert_upper, matrix_root
from missreg._optimize.loop import Settings
from missreg._results.mixed import MixedLMResults
from missreg._results.record import Record
from missreg._types import Array


class EffectsEngine(GroupedEngine):
    def frame(self, name: str) -> pd.DataFrame:
        if not name.startswith("effects"):
            return super().frame(name)
        if self.model._data.rows is None:
            raise MissregError(
                "The fit was saved with remove_data=True, which leaves out the groups' random "
                "effects. Refit it, or load a copy that was saved whole."
            )
        number = int(name.split()[1])
        means, covariances = self._predicted[0][number]
        labels = group_codes(self._table(None), self.model._groupings()[number])[1]
        index = pd.Index(labels, dtype=object, tupleize_cols=False)
        return pd.DataFrame(np.hstack([means, covariances.reshape(len(means), -1)]), index)

    def residuals(self) -> pd.Series:
        return pd.Series(self._predicted[1], self._table(None).index)

    @cached_property
    def _predicted(self) -> tuple[list[tuple[Array, Array]], Array]:
        point = self.fit.solution.point
        return predict_effects(self.fit.system, point.expected, point.params)


class MixedLM(GroupedModel):
    """A linear mixed model, as `missreg.mixedlm` builds it."""

    _kind = "mixedlm"
    _title = "Linear Mixed Model"
    _results = MixedLMResults
    _engine = EffectsEngine

    def fit(
        self,
        *,
        reml: bool | None = None,
        method: str | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        small_sample: bool = False,
        start_params: Any = None,
        maxiter: int = Settings.maxiter,
        tol: float = TOLERANCE,
        accelerate: bool = True,
        progress: bool | None = None,
    ) -> MixedLMResults:
        """Estimate the coefficients and the variance components.

        Parameters
        ----------
        reml : bool, optional
            The default is REML, which allows for missing covariates. False gives exact ML.
        method : {"newton", "em", "ecm", "ecme"}, optional
            The default is Newton's method, with scoring and EM steps far from the optimum.
        cov_type, cov_kwds, small_sample
            As for `missreg.mmrm`.
        start_params : array_like, optional
            The coefficients, which the variance components may follow in the summary's order.
        maxiter, tol, accelerate, progress
            As for `missreg.ols`. ``accelerate=False`` gives the plain iterates of `method`.

        Returns
        -------
        MixedLMResults
        """
        method = "newton" if method is None else method
        require_choice("method", method, METHODS)
        settings = Settings(maxiter, tol, accelerate)
        return self._fit(
            reml, method, cov_type, cov_kwds, small_sample, start_params, settings, progress
        )

    def _parse_formula(self) -> Formula:
        return self._parser.formula(split_random(self.formula)[0])

    @cached_property
    def _random(self) -> list[RandomTerm]:
        parser, re_formula = self._parser, self._options["re_formula"]
        terms = [t for part in split_random(self.formula)[1] for t in random_terms(parser, *part)]
        if "groups" in self._options["columns"]:
            effects = effect_terms(parser, "1" if re_formula is None else re_formula)
            terms.insert(0, RandomTerm(effects, (self._options["columns"]["groups"],)))
        elif re_formula is not None or not terms:
            raise MissregError(
                "mixedlm needs a random term such as (1 | g) in the formula, or groups=."
            )
        return terms

    def _random_factors(self) -> list[Factor]:
        return [factor for random in self._random for term in random.terms for factor in term]

    def _terms(self) -> list[Factor]:
        return self._statement.factors + self._random_factors()

    def _slopes(self) -> set[str]:
        return {name for factor in self._random_factors() for name in factor.expression.columns}

    def _groupings(self) -> list[tuple[str, ...]]:
        return list(dict.fromkeys(random.groups for random in self._random))

    def _keys(self) -> list[str]:
        return list(dict.fromkeys(name for names in self._groupings() for name in names))

    @cached_property
    def _codings(self) -> dict[tuple[str, ...], list[Coding]]:
        sources = Sources([], [t for r in self._random for t in r.terms], self._data.summaries)
        return {
            names: [code_terms(r.terms, sources.shape) for r in self._random if r.groups == names]
            for names in self._groupings()
        }

    def _kernel(self, table: Table, residuals: Array) -> EffectsKernel:
        groupings = [_grouping(table, names, codings) for names, codings in self._codings.items()]
        units, unit = linked_units([grouping.codes for grouping in groupings])
        kernel = EffectsKernel(groupings, unit, units)
        state = kernel.at(kernel.start())
        assert state is not None
        overlap = state.double_traces()
        scale = np.sqrt(np.diag(overlap)) + 1e-100
        values, vectors = np.linalg.eigh(overlap / scale / scale[:, None])
        if values[0] < 1e-11:
            raise _unidentified(
                [kernel.labels[j] for j in np.flatnonzero(np.abs(vectors[:, 0]) > 1e-4)]
            )
        return kernel

    def _check_response(self) -> list[str]:
        """Any value of a row-level column that most groups have may be a visit."""
        table, response = self._responses()
        groups = max(len(group_codes(table, names)[1]) for names in self._groupings())
        factors = [*self._statement.formula.predictors, *self._random_factors()]
        columns = dict.fromkeys(name for factor in factors for name in factor.expression.columns)
        fewest = max(5, groups // 2)
        if np.unique(response, return_counts=True)[1].max() < fewest or not np.ptp(response):
            return []
        for name in (name for name in columns if name not in self._options["constant"]):
            cell, labels = group_codes(table, [name])
            if len(found := constant_cells(response, cell, fewest)):
                message = (
                    f"The response {self.endog_names!r} is constant where {name!r} is "
                    f"{listing(labels[i] for i in found)}, but the model gives all rows one "
                    f"residual variance, so the standard errors are wrong. {BASELINE_REMEDY}"
                )
                return [warn(message)]
        return []

    def _describe(self, fit: Fit, record: Record) -> list[str]:
        kernel, components, params = (
            fit.system.kernel,
            record.values["components"],
            fit.at.params.copy(),
        )
        assert isinstance(kernel, EffectsKernel)
        if components.estimate.isna().any():
            raise _unidentified(components.index[components.estimate.isna()])
        if not record.converged and np.exp(2 * params[-1]) < 1e-10:
            raise MissregError(
                f"The likelihood is unbounded: the random effects fit {self.endog_names!r} "
                "exactly. Check that the response varies within groups."
            )
        # Rounding leaves a trace of a variance that the likelihood has put at zero.
        params[:-1][np.abs(params[:-1]) < 1e-5] = 0.0
        components["estimate"] = fit.system.components(params)
        components.loc[components.estimate == 0, "std_err"] = np.nan
        record.values |= {
            "scale": float(components.estimate.iloc[-1]),
            "factors": [(g.name, g.effects, g.count) for g in kernel.groupings],
            "matrices": [fit.system.spread**2 * matrix for matrix in kernel.matrices(params)],
        }
        notes = []
        for grouping, root in zip(kernel.groupings, kernel.roots(params), strict=True):
            if not root.diagonal().all():
                what = (
                    "a singular covariance"
                    if root.any() and grouping.width > 1
                    else "a variance of zero"
                )
                notes.append(
                    f"The random effects of {grouping.name} have {what}. The maximum is on "
                    "that boundary, where a variance's standard error has no meaning."
                )
        return notes

    def _row_expressions(self) -> list[Expression]:
        return [factor.expression for factor in self._random_factors()]

    def _row_variances(self, table: Table, values: Mapping[str, Any]) -> Array:
        total = np.full(len(table), values["scale"])
        for codings, matrix in zip(self._codings.values(), values["matrices"], strict=True):
            design = np.hstack([coding.matrix(table) for coding in codings])
            total += np.einsum("nq,nq->n", design @ matrix, design)
        return total

    def _error_law(
        self,
        table: Table,
        matrices: Any,
        scale: float,
        values: Mapping[str, Any],
        rng: np.random.Generator,
    ) -> tuple[Array, Callable[[Array], Array]]:
        errors, parts = np.sqrt(scale) * rng.normal(size=len(table)), []
        for (names, codings), matrix in zip(self._codings.items(), matrices, strict=True):
            codes, design = (
                group_codes(table, names)[0],
                np.hstack([c.matrix(table) for c in codings]),
            )
            root = matrix_root(matrix) if matrix.any() else matrix
            errors += (
                design * (rng.normal(size=(codes.max() + 1, root.shape[1])) @ root.T)[codes]
            ).sum(axis=1)
            parts.append((codes, design, matrix))

        def times(vector: Array) -> Array:
            product = scale * vector
            for codes, design, matrix in parts:
                totals = group_sums(codes, codes.max() + 1) @ np.nan_to_num(
                    design * vector[:, None]
                )
                product += (design * (totals @ matrix)[codes]).sum(axis=1)
            return product

        return errors, times

    def _covariance_is_within(self, other: MixedLM) -> bool:
        def blocks(model: MixedLM) -> list[set[tuple[frozenset[str], str]]]:
            pairs = ((names, c) for names, codings in model._codings.items() for c in codings)
            return [{(frozenset(names), effect) for effect in c.names} for names, c in pairs]

        return all(any(own <= theirs for theirs in blocks(other)) for own in blocks(self))


def _grouping(table: Table, names: tuple[str, ...], codings: Sequence[Coding]) -> Grouping:
    name = "Group" if names == ("groups=",) else ":".join(names)
    effects = [effect for coding in codings for effect in coding.names]
    columns, inverses = [], []
    for coding in codings:
        design = coding.matrix(table)
        basis, triangle = np.linalg.qr(design)
        if (np.abs(np.diag(triangle)) <= 1e-11 * np.linalg.norm(design, axis=0)).any():
            raise MissregError(
                f"The random effects {listing(coding.names)} of {name!r} are collinear."
            )
        columns.append(basis * np.sqrt(len(table)))
        inverses.append(invert_upper(triangle) * np.sqrt(len(table)))
    codes, labels = group_codes(table, names)
    free = block_diag(*(np.tri(len(inverse)) for inverse in inverses)) > 0
    return Grouping(
        name,
        effects,
        codes,
        np.arange(len(labels)),
        np.hstack(columns),
        block_diag(*inverses),
        free,
    )


def _unidentified(labels: Any) -> MissregError:
    return MissregError(
        f"The variance components {listing(' '.join(label) for label in labels)} are not "
        "identified. A group needs more rows than random effects, a slope must vary within its "
        "groups, and a factor cannot be both fixed and random. Remove a random term."
    )


def mixedlm(
    formula: str,
    data: Any,
    *,
    groups: Any = None,
    re_formula: str | None = None,
    covariates: str | Sequence[str] = "auto",
    na_values: Any = None,
    subset: Any = None,
    missing: str = "ml",
    auxiliary: None = None,
    freq_weights: None = None,
    sampling_weights: None = None,
) -> MixedLM:
    """A linear mixed model that keeps the subjects whose baseline covariates are incomplete.

    Parameters
    ----------
    formula : str
        Fixed effects, and random terms such as ``(1 + x | g)``, ``(1 | a/b)`` or, for
        uncorrelated effects, ``(1 + x || g)``.
    data : data frame or dict
    groups : str or array_like, optional
        A grouping factor, as in statsmodels.
    re_formula : str, optional
        The random effects of `groups`. The default is an intercept.
    covariates, na_values, subset, missing
        As for `missreg.ols`. Covariate links have one row per outermost group.
    auxiliary, freq_weights, sampling_weights : None
        Not available for this model.

    Returns
    -------
    MixedLM
        A model with a ``fit`` method.

    Examples
    --------
    >>> import missreg
    >>> pigs = missreg.datasets.load("pig_sire")
    >>> results = missreg.mixedlm("gain ~ C(sire) + (1 | litter)", pigs).fit()
    >>> print(f"{results.scale:.4f}")
    0.0387
    """
    return MixedLM(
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
        settings={"re_formula": re_formula},
        columns={"groups": groups},
    )
