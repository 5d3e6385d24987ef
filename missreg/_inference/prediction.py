"""The response's conditional mean and variance, given whichever covariates a row has."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from missreg._chain.coverage import check_row_combinations
from missreg._chain.expansion import Expander, Values, gaps_in, source_values
from missreg._errors import MissregError, listing
from missreg._estep.assembly import Assembly
from missreg._estep.blocks import Block
from missreg._estep.louis import Scores, average
from missreg._estep.posterior import Posterior, condition, per_row
from missreg._estep.sample import Blocker
from missreg._formula.expression import Expression
from missreg._frame.table import Table
from missreg._types import Array


@dataclass(frozen=True)
class Moments:
    """For each row. The variances are NaN unless a covariance was supplied."""

    mean: Array
    mean_variance: Array  # from estimating the parameters
    variance: Array  # of the response about its mean: the residual, and the unknown covariates


def covariate_expressions(assembly: Assembly) -> list[Expression]:
    """What new rows must supply."""
    later = {v.code for spec in assembly.specs[assembly.position :] for v in spec.variables}
    sources = assembly.sources.all
    return [e for key, source in sources.items() if key not in later for e in source.expressions]


def covariate_values(assembly: Assembly, table: Table) -> tuple[Table, Array, Values]:
    """The rows that can be predicted, their places, and their values with the response hidden."""
    variables = assembly.sources.variables
    columns = {name for e in covariate_expressions(assembly) for name in e.columns}
    modelled = {name for variable in variables.values() for name in variable.expression.columns}
    given = {
        name
        for key, source in assembly.sources.all.items()
        if key not in variables
        for name in source.expressions[0].columns
        if not source.derived or name not in modelled
    }
    known = table.observed(given)
    empty = np.all([table.columns[name].missing for name in columns], axis=0)
    if (stranded := ~known & ~empty).any():
        names = sorted(name for name in given if table.columns[name].missing[stranded].any())
        raise MissregError(
            f"The new rows have gaps in {listing(names)}, which had none in the fit and so has no "
            "distribution. Fill them in, or refit with covariates='joint' or a stated link for it."
        )
    table = table.where(known)
    later = {v.code for spec in assembly.specs[assembly.position :] for v in spec.variables}
    values = {}
    for key, source in assembly.sources.all.items() if len(table) else []:
        if key in later:
            values[key] = np.full(len(table), np.nan if source.levels is None else -1)
        elif not source.derived:
            values[key] = source_values(source, [e.evaluate(table) for e in source.expressions])
    return table, np.flatnonzero(known), values


def predict(assembly: Assembly, params: Array, covariance: Array | None, table: Table) -> Moments:
    """An E-step in which the response is one more missing value."""
    out = np.full((3, len(table)), np.nan)
    table, places, values = covariate_values(assembly, table)
    if not len(table):
        return Moments(*out)
    design, chain = assembly.design, assembly.chain
    gappy = [variable for variable in design.variables if gaps_in(values[variable.code]).any()]
    design.require_linear(gappy)
    expander = Expander(design.space, gappy, design.cells)
    check_row_combinations(expander.combinations(values, len(table)).max(), gappy)
    scores = Scores(chain, params, expander.layout.movable)
    (response,) = assembly.specs[assembly.position].variables
    (feature,) = design.space.own_features(response)
    centre, spread = design.space.centre_and_spread(response)

    for block in Blocker(design, expander).rowwise(table, chain.size, values):
        assert block.origin is not None
        rows = places[block.origin]
        posterior = condition(block, scores.density)
        means = posterior.mean[feature]
        mean = average(posterior, means[None])[0]
        out[0, rows] = centre + spread * mean
        if covariance is not None:
            offsets = means - (mean if block.owner is None else mean[block.owner])
            pull = _covariances_with(feature, posterior, block)
            out[2, rows] = spread**2 * average(posterior, (pull[feature] + offsets**2)[None])[0]
            slope = average(posterior, _covariance_with_score(scores, posterior, pull, offsets))
            out[1, rows] = spread**2 * np.einsum("pn,pn->n", slope, covariance @ slope)
    return Moments(*out)


def _covariances_with(feature: int, posterior: Posterior, block: Block) -> Array:
    """Each candidate's conditional covariance of every feature with this one."""
    result = np.zeros_like(posterior.mean)
    for batch, covariance in zip(block.batches, posterior.covariances, strict=True):
        column = np.einsum("abg,bg->ag", covariance, batch.slots == feature)
        result.reshape(-1)[batch.cells] = per_row(column, batch)
    return result


def _covariance_with_score(
    scores: Scores, posterior: Posterior, pull: Array, offsets: Array
) -> Array:
    """The derivative of a conditional mean is its conditional covariance with the score."""
    result = np.zeros((scores.chain.size, len(offsets)))
    if posterior.share is not None:
        result = scores.of_candidates(posterior, scores.covariances(posterior)) * offsets
    for stratum, rows in posterior.block.strata:
        form, mean = scores.forms[stratum], posterior.mean[:, rows]
        result[form.places, rows] += form.at(mean, pull[:, rows]) + form.at(pull[:, rows], mean)
    return result
