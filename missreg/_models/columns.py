"""Models of some columns alike, with no response: for imputing, and for means and covariances."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date, timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from missreg import _limits
from missreg._chain.links import NormalLink
from missreg._chain.rules import LinkSpec, covariate_links
from missreg._chain.variables import Statement, Variable
from missreg._engine.loop import Settings, Solution, convergence_notes
from missreg._engine.progress import Progress
from missreg._errors import DataWarning, MissregError, listing, warn
from missreg._estep.assembly import Assembly
from missreg._estep.sample import Plan
from missreg._formula.evaluation import ModelData
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor, Formula
from missreg._frame.column import Column
from missreg._frame.parts import Parts
from missreg._frame.reading import read_columns
from missreg._frame.source import Source
from missreg._frame.survey import Survey
from missreg._frame.table import Table
from missreg._imputation.columns import write_back
from missreg._inference.covariate_table import normal_moments
from missreg._inference.solving import solve
from missreg._models.chain_engine import Optimum
from missreg._models.completer import Completer
from missreg._types import Array


def column_factors(names: Sequence[str], wrapped: bool = False) -> list[Factor]:
    return [Factor(name, Expression.of_column(name), wrapped) for name in names]


def normal_assembly(
    tables: Parts[Table], names: Sequence[str], notes: Sequence[str] = ()
) -> Assembly:
    """Jointly normal columns."""
    factors = column_factors(names)
    data = ModelData(tables, {}, list(notes)).including(factors)
    if labelled := [name for name in names if data.column_survey(name).labelled]:
        raise MissregError(
            f"{listing(labelled)} must hold numbers. Leave labels out, with columns=."
        )
    variables = [Variable(f.expression, None, data.column_survey(f.name).gaps) for f in factors]
    return Assembly(data, [LinkSpec(variables, [()], "inferred")])


def fit_normal(
    matrix: Array, names: Sequence[str], weight: Array | None = None, tol: float = Settings.tol
) -> tuple[Array, Array]:
    """The ML mean and covariance of a matrix with gaps."""
    columns = {
        name: Column(np.ascontiguousarray(own)) for name, own in zip(names, matrix.T, strict=True)
    }
    assembly = normal_assembly(
        Parts([Table(columns, pd.RangeIndex(len(matrix)), None, weight)]), names
    )
    settings, (link,) = Settings(tol=tol), assembly.chain.links
    with Progress(None) as progress:
        solution = solve(assembly, settings, progress, Plan()).solution
    convergence_notes(solution, settings)
    assert isinstance(link, NormalLink)
    means, covariance, _ = normal_moments(link, assembly.chain.scale.to_user(solution.point.params))
    return means[:, 0], covariance


class Imputer(Completer):
    """The inferred covariate model, with every column as a covariate. It is its own `model`."""

    _options = {"weighting": None}

    def __init__(self, source: Source, columns: Any, na_values: Any) -> None:
        self.model, self._source = self, source
        tables, names, notes = read_columns(source, columns, na_values)
        data = ModelData(tables, {}, notes)
        surveys = {name: Survey.of(column, 3) for name, column in data.table.columns.items()}
        if unusable := [name for name, survey in surveys.items() if not _is_usable(survey)]:
            if gappy := [name for name in unusable if surveys[name].gaps]:
                raise MissregError(
                    f"{listing(gappy)} cannot be imputed: a column must have numbers or a modest "
                    "set of labels, and must vary. Leave it out, with columns=."
                )
            if ignored := [name for name in unusable if len(surveys[name].values or "ab") > 1]:
                warn(
                    f"{listing(ignored)} look like IDs or dates, and are not used as predictors. "
                    "Choose the columns with columns=.",
                    DataWarning,
                )
        factors = column_factors([name for name in names if name not in unusable])
        self.data = data.including(factors)
        formula = Formula("", column_factors([""])[0], [(), *((factor,) for factor in factors)])
        self.specs = covariate_links(Statement(formula, "auto", [], []), self.data.surveys)

    @cached_property
    def _assembly(self) -> Assembly:
        return Assembly(self.data, self.specs)

    def fit(self, progress: Progress) -> Solution:
        solved = solve(self._assembly, Settings(), progress, Plan())
        solution = solved.solution
        if not solution.converged or solution.curvature is None:
            raise MissregError(
                "The model of the columns did not converge. Use fewer, with columns=."
            )
        self.curvature = solution.curvature
        if self.curvature.unidentified().size:
            warn(
                "Some columns are never observed together, or too seldom, so their association in "
                "the imputations is arbitrary."
            )
        self.optimum = Optimum(solution.point.params, self.curvature.covariance(), 1.0, solved.plan)
        return solution


def _is_usable(survey: Survey) -> bool:
    count = np.inf if survey.values is None else len(survey.values)
    if not survey.labelled or count < 2:
        return count > 1
    dated = (
        survey.order is None and survey.values and isinstance(survey.values[0], date | timedelta)
    )
    return not dated and count <= min(_limits.MODELLED_LEVELS, max(survey.observed / 2, 3))


def impute(
    data: Any,
    m: int = 20,
    *,
    seed: int | np.random.Generator | None = None,
    method: str = "asymptotic",
    pmm: bool = False,
    donors: int = 5,
    columns: Sequence[str] | None = None,
    na_values: Any = None,
) -> list[Any]:
    """Multiple imputation without a formula.

    Each incomplete column gets its inferred link, given the main effects of the others. If the
    analysis will have interactions or nonlinear terms, use the fit's own ``impute`` instead.

    Parameters
    ----------
    data : data frame or dict
    m, seed, method, pmm, donors
        As for a fit's ``impute``.
    columns : list of str, optional
        The columns to use and to fill. The default is all.
    na_values : list or dict, optional
        More values that mark a gap.

    Returns
    -------
    list of data frames
    """
    imputer = Imputer(Source(data, arrays=True), columns, na_values)
    if not imputer.specs:
        table = imputer.data.table
        return [write_back(imputer._source, table, table, []) for _ in range(m)]
    with Progress(None) as progress:
        imputer.fit(progress)
    if not pmm:
        imputer.shape_warnings()
    return [
        imputer.to_frame(t) for t in imputer.completions(m, method, seed, donors if pmm else None)
    ]
