"""The response's conditional mean and variance, given whichever covariates a row has."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from missreg._conditionals.chain import Chain
from missreg._conditionals.families import Binomial
from missreg._conditionals.outcome import LOWER, OFFSET, OFFSET_PARTS, UPPER, Predictor
from missreg._data.table import Table
from missreg._design.augmentation import Expander, Values, is_missing, source_values
from missreg._design.estimability import Estimability
from missreg._errors import MissregError, listing, warn
from missreg._estep.assembly import Assembly
from missreg._estep.conditioning import Posterior, condition, covariance_times
from missreg._estep.louis import Mixture, Scores
from missreg._estep.plan import EXACT, QUADRATURE, SAMPLED, Blocker, Plan
from missreg._formula.expression import Expression
from missreg._types import Array

PLAN = Plan(level=1, draws=4096)


@dataclass(frozen=True)
class Moments:
    """For each row. The variances are NaN unless a covariance was supplied."""

    mean: Array
    mean_variance: Array  # from estimating the parameters
    variance: Array  # of a normal response about its mean: the residual and unknown covariates


def covariate_expressions(assembly: Assembly) -> list[Expression]:
    """What new rows must supply."""
    specs, sources = assembly.specs[: assembly.position + 1], assembly.sources
    keys = [variable.code for spec in specs[:-1] for variable in spec.variables]
    keys += [sources.of(factor).key for spec in specs for factor in spec.factors]
    return [e for key in dict.fromkeys(keys) for e in sources.all[key].expressions]


def covariate_values(assembly: Assembly, table: Table) -> tuple[Table, Array, Values]:
    """The rows that can be predicted, their places, and their values with the response hidden."""
    sources, expressions = assembly.sources, covariate_expressions(assembly)
    columns = {name for expression in expressions for name in expression.columns}
    columns -= set(OFFSET_PARTS.values())
    given = {n for e in expressions if e.code not in sources.variables for n in e.columns}
    given -= sources.drivers.keys()
    known = table.observed(given)
    empty = np.all([table.columns[name].missing for name in columns], axis=0)
    if (stranded := ~known & ~empty).any():
        names = sorted(name for name in given if table.columns[name].missing[stranded].any())
        raise MissregError(
            f"The new rows have gaps in {listing(names)}, which had none in the fit and so has no "
            "distribution. Fill them in, or refit with covariates='joint' or a stated link for it."
        )
    table = table.where(known)
    table = replace(
        table, columns={n: c for n, c in table.columns.items() if n not in (LOWER, UPPER)}
    )
    (response,), values = assembly.design.outcome.variables, {}
    for key, source in sources.all.items() if len(table) else []:
        if source.expressions[0] not in expressions:  # the response, or what only auxiliaries use
            blank = np.nan if key == response.code else 0.0
            values[key] = np.full(len(table), blank if source.levels is None else -1)
        elif not source.derived:
            values[key] = source_values(source, [e.evaluate(table) for e in source.expressions])
    return table, np.flatnonzero(known), values


def predict(
    assembly: Assembly,
    params: Array,
    covariance: Array | None,
    estimability: Estimability,
    table: Table,
    linear: bool = False,
) -> Moments:
    """An E-step in which the response is one more missing value, and auxiliaries play no part.

    With `linear`, the mean is that of a non-normal response's linear predictor. A row whose
    predictor is not estimable is NaN, and one that is separated gets its limit, without an error.
    """
    out = np.full((3, len(table)), np.nan)
    undetermined = np.zeros(len(table), dtype=bool)
    if (between := _between_levels(assembly, table)).any():
        fit = (assembly, params, covariance, estimability)
        out[:, between] = _direct(*fit, table.where(between), linear)
        rest = predict(*fit, table.where(~between), linear)
        out[:, ~between] = rest.mean, rest.mean_variance, rest.variance
        return Moments(*out)
    table, places, values = covariate_values(assembly, table)
    if not len(table):
        return Moments(*out)
    design, links = assembly.design, assembly.chain.links
    chain = Chain(links[: links.index(assembly.outcome) + 1], design.strata)
    normal = design.outcome.family is None
    variables = [v for spec in assembly.specs[: assembly.position + normal] for v in spec.variables]
    gappy = [variable for variable in variables if is_missing(values[variable.code]).any()]
    blocker = Blocker(Expander(design, gappy, assembly.position + 1))
    scores = Scores(chain, params[: chain.size], blocker.expander.layout.movable, PLAN.order)
    filler = blocker.filler(chain, params[: chain.size], PLAN)

    with np.errstate(all="ignore"):
        kinds = (EXACT, QUADRATURE, SAMPLED)
        for block in blocker.blocks(table, PLAN, kinds, filler, chain.size + design.width, values):
            rows, posterior = places[block.origin], condition(block, scores.density)
            mixture, errors = scores.mixture(posterior), covariance is not None
            limits = _predictor_limits(assembly, estimability, mixture)
            if normal:
                mean, variance, slope = _normal(assembly, scores, posterior, mixture, errors)
            else:
                mean, variance, slope = _other(scores, mixture, limits, linear, errors)
            out[0, rows], out[2, rows] = mean, variance
            if covariance is not None:
                own = covariance[: chain.size, : chain.size]
                out[1, rows] = np.einsum("pn,pn->n", slope, own @ slope)
            if limits.any():
                undetermined[rows] = mixture.average(np.isnan(limits)) > 0
                at_limit = mixture.average(limits == 0) < 1e-6
                out[1, rows[at_limit | np.isinf(mean)]] = np.nan
    out[:, undetermined] = np.nan
    _warn_of_undetermined(undetermined)
    if lost := np.count_nonzero(np.isnan(out[0, places]) & ~undetermined[places]):
        warn(
            f"{lost:,} rows have no finite mean over the values that their gaps may hold, so they "
            "are NaN. Fill in their covariates, or predict with which='linear'."
        )
    return Moments(*out)


def _predictor_limits(assembly: Assembly, estimability: Estimability, mixture: Mixture) -> Array:
    """`Estimability.limits` of the linear predictor, for each completion that a row may have."""
    limits = np.zeros(len(mixture.owner))
    if not estimability.is_complete:
        possible = mixture.share > 1e-7  # less is the rounding error of a probability of zero
        features = mixture.mean[: assembly.design.width, possible]
        limits[possible] = estimability.limits(features.T @ assembly.written_design)
    return limits


def _warn_of_undetermined(undetermined: Array) -> None:
    if count := np.count_nonzero(undetermined):
        warn(
            f"{count:,} rows need a coefficient that is not estimable, so their predictions are "
            "NaN. The summary's notes name it."
        )


def _mean_terms(predictor: Predictor, eta: Array, limits: Array) -> Array:
    """The response's mean and its two derivatives, (3, n), at the predictors `eta + limits`."""
    terms = np.array(predictor.family.mean(eta + limits, predictor.log_sd))
    terms[1:, np.isinf(limits)] = 0.0
    return terms


def _between_levels(assembly: Assembly, table: Table) -> Array:
    """Complete rows with a new value of a number that was modelled as a category, such as 0.5."""
    factors = assembly.specs[assembly.position].factors
    between = np.zeros(len(table), dtype=bool)
    for spec in assembly.specs[: assembly.position]:
        for variable in spec.variables:
            if variable.levels and not assembly.sources.summaries[variable.code].labelled:
                column = variable.expression.evaluate(table)
                between |= ~column.missing & ~np.isin(column.values, variable.levels)
    return between & table.observed([n for f in factors for n in f.expression.columns])


def _direct(
    assembly: Assembly,
    params: Array,
    covariance: Array | None,
    estimability: Estimability,
    table: Table,
    linear: bool,
) -> Array:
    """The moments of complete rows, which need only the formula."""
    chain, written = assembly.chain, assembly.coding.matrix(table)
    matrix, limits = written[:, estimability.fitted], estimability.limits(written)
    user, last = chain.scale.to_user(params[: chain.size]), chain.span_of(assembly.outcome).stop - 1
    offset = table.columns[OFFSET].values if OFFSET in table.columns else 0.0
    out = np.full((3, len(table)), np.nan)
    out[0], slope = matrix @ user[assembly.coefficients] + offset, matrix @ assembly.combinations
    predictor = chain.density(params[: chain.size]).predictor
    if predictor is None:
        out[2] = np.exp(2 * user[last])
    elif linear:
        out[0] += limits
    else:
        with np.errstate(invalid="ignore"):
            out[0], by_eta, by_scale = _mean_terms(predictor, out[0], limits)
        slope *= by_eta[:, None]
        slope[:, last] += by_scale
    if covariance is not None:
        own = covariance[: chain.size, : chain.size]
        out[1] = np.einsum("np,np->n", slope, slope @ own)
    out[1, limits != 0] = np.nan
    out[:, np.isnan(limits)] = np.nan
    _warn_of_undetermined(np.isnan(limits))
    return out


def _normal(
    assembly: Assembly, scores: Scores, posterior: Posterior, mixture: Mixture, errors: bool
) -> tuple[Array, ...]:
    """The derivative of a conditional mean is its conditional covariance with the score."""
    space, (response,) = assembly.design.space, assembly.design.outcome.variables
    (feature,), (centre, spread) = space.own_features(response), space.centre_and_spread(response)
    mean = centre + spread * mixture.average(mixture.mean[feature])
    if not errors:
        return mean, np.array(np.nan), np.empty(0)
    offsets = mixture.centred(mixture.mean[feature])
    pull = covariance_times(posterior, np.eye(len(mixture.mean))[feature])
    slope = scores.of_components(mixture) * offsets
    for stratum, rows in mixture.strata:
        form, own = scores.forms[stratum], mixture.mean[:, rows]
        slope[form.places, rows] += form.at(own, pull[:, rows]) + form.at(pull[:, rows], own)
    return (
        mean,
        spread**2 * mixture.average(pull[feature] + offsets**2),
        spread * mixture.average(slope),
    )


def _other(
    scores: Scores, mixture: Mixture, limits: Array, linear: bool, errors: bool
) -> tuple[Array, ...]:
    predictor = scores.density.predictor
    assert predictor is not None and mixture.eta is not None
    terms = np.array([mixture.eta + limits, np.ones_like(mixture.eta), np.zeros_like(mixture.eta)])
    if not linear:
        terms = _mean_terms(predictor, mixture.eta, limits)
        terms[np.isnan(terms) & (mixture.share < 1e-6)] = 0.0
        # A mean that rests on the far tail is infinite or nearly so, as for exp of a log-normal.
        size = np.abs(terms[0])
        heavy = mixture.average(size * (mixture.share < 1e-9)) > 0.01 * mixture.average(size)
        if not isinstance(predictor.family, Binomial):  # a probability is bounded
            terms[:, heavy[mixture.owner]] = np.nan
    if not errors:
        return mixture.average(terms[0]), np.array(np.nan), np.empty(0)
    # With the mean's derivatives in place of the density's, the response's scores are its gradient.
    mixture.mean[-2:] = terms[1:]
    slope = scores.of_components(mixture)
    slope[: scores.chain.outcomes[0][1].start] *= mixture.centred(terms[0])
    return mixture.average(terms[0]), np.array(np.nan), mixture.average(slope)
