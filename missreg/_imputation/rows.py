"""The `ImputationModel` of independent rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from missreg._conditionals.families import Censored
from missreg._conditionals.links import Collapse
from missreg._data.table import Table
from missreg._design.augmentation import Values
from missreg._errors import MissregError, warn
from missreg._estep.assembly import Assembly
from missreg._estep.plan import SAMPLED, Plan
from missreg._fitting.covariance import Clusters
from missreg._imputation.columns import with_values
from missreg._imputation.draws import conditional_moments, draw_values
from missreg._imputation.parameters import bootstrap, gibbs
from missreg._imputation.prior import (
    ParameterPosterior,
    Prior,
    posterior_mode,
    with_bounded_normals,
)
from missreg._imputation.protocol import Shift
from missreg._optimize.progress import Progress
from missreg._spec.variables import Variable
from missreg._types import Array


def imputed_variables(assembly: Assembly) -> list[Variable]:
    """A censored response is never imputed: it would need a censoring time as well."""
    design = assembly.design
    skipped = design.outcome.variables if isinstance(design.outcome.family, Censored) else []
    return [variable for variable in design.variables if variable not in skipped]


def model_columns(assembly: Assembly) -> list[str]:
    """The columns that some conditional reads or models."""
    expressions = [e for source in assembly.design.sources.all.values() for e in source.expressions]
    return list(dict.fromkeys(name for e in expressions for name in e.columns))


def covariate_normals(assembly: Assembly) -> list[slice]:
    """Where the normal conditionals other than the response's sit among the parameters."""
    response = assembly.outcome if assembly.has_response else None
    return [span for link, span in assembly.chain.normals if link is not response]


def without_empty_cells(
    assembly: Assembly, before: Table, completed: Iterable[Table]
) -> Iterator[Table]:
    """Leave the response missing in a cell of the design that has none: its mean is unknown."""
    estimability, warned = assembly.estimability, False
    (response,) = assembly.design.outcome.variables
    for table in completed:
        if not estimability.is_complete:
            unknown = estimability.components(assembly.coding.matrix(table)).any(axis=1)
            rows = np.flatnonzero(unknown & ~before.observed(response.expression.columns))
            for name in response.expression.columns:
                table = with_values(table, name, rows, before.columns[name].values[rows])
            if len(rows) and not warned:
                warned = True
                warn(
                    f"{response.name!r} stays missing in {len(rows):,} rows, because it is never "
                    "observed in their cell of the design. To impute it there, fit a formula "
                    "without that interaction."
                )
        yield table


@dataclass(frozen=True)
class RowModel:
    """A fitted chain, with the rows to impute. `ImputationModel` describes the methods."""

    assembly: Assembly
    table: Table
    posterior: ParameterPosterior
    plan: Plan
    clusters: Clusters | None = None

    @property
    def estimate(self) -> Array:
        return self.posterior.mode

    @property
    def stages(self) -> Sequence[Sequence[Variable]]:
        return [imputed_variables(self.assembly)]

    def observed(self) -> Values:
        return self.assembly.blocker.expander.values(self.table)

    def predictors(self) -> list[str]:
        return [name for name in model_columns(self.assembly) if name in self.table.columns]

    def units(self, column: str) -> Array:
        return np.arange(len(self.table))

    def sweeps(self, variable: Variable) -> list[Array]:
        return [np.ones(len(self.table), dtype=bool)]

    def parameters(self, method: str, rng: np.random.Generator) -> Iterator[Array]:
        if method == "bootstrap":
            return bootstrap(self.assembly, self.posterior, self.plan, self.clusters, rng)
        if method == "gibbs":
            return gibbs(self.assembly, self.posterior, rng)
        return self.posterior.draws(rng)

    def draw(
        self,
        stage: int,
        values: Values,
        params: Array,
        rng: np.random.Generator,
        shift: Shift | None,
    ) -> Values:
        return draw_values(self.assembly, self.table, params, rng, shift, values)

    def predictive(
        self,
        variable: Variable,
        values: Values,
        params: Array,
        rows: Array,
        rng: np.random.Generator,
    ) -> Array:
        blanked = self._blanked(variable, values, rows)
        moments = conditional_moments(self.assembly, self.table.take(rows), params, blanked)
        # A GLM's mean fixes its SD, which comes as NaN.
        return np.nan_to_num(moments[variable.code])

    def replicates(
        self, variable: Variable, values: Values, rows: Array, rng: np.random.Generator
    ) -> Array:
        blanked, table = self._blanked(variable, values, rows), self.table.take(rows)
        return draw_values(self.assembly, table, self.estimate, rng, None, blanked)[variable.code]

    @staticmethod
    def _blanked(variable: Variable, values: Values, rows: Array) -> Values:
        blank = np.full(len(rows), -1 if variable.categorical else np.nan)
        return {key: own[rows] for key, own in values.items()} | {variable.code: blank}


def fit_row_model(assembly: Assembly, progress: Progress) -> RowModel:
    """Fit a chain that serves only to impute. With the weak prior, separation cannot stall it."""
    # Rows too large to enumerate are sampled: roughly at the start, and then near the mode.
    is_sampled = assembly.census()[0][SAMPLED] > 0
    try:
        params = assembly.start()
        prior = Prior.of(assembly.chain, params)
        for plan in [Plan(), Plan(draws=256)] if is_sampled else [Plan()]:
            problem = assembly.problem(params, plan)
            solution = posterior_mode(problem, prior, params, progress=progress)
            params = solution.point.params
    except Collapse as collapse:
        raise assembly.explain(collapse) from None
    if not solution.converged or (observed_information := solution.observed_information) is None:
        raise MissregError(
            "The model of the columns did not converge: too few rows have them all, or one is "
            "made from others. Use fewer, with columns=."
        )
    if observed_information.unidentified().size:
        warn(
            "Some columns are never observed together, or too seldom, so their association in "
            "the imputations is arbitrary."
        )
    at_boundary = problem if prior.weak_spans(observed_information) else None
    posterior = ParameterPosterior(
        params, observed_information.covariance(), prior, observed_information.rate, at_boundary
    )
    posterior = with_bounded_normals(posterior, covariate_normals(assembly))
    return RowModel(assembly, assembly.data.table, posterior, plan)
