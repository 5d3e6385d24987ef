"""The missing values' conditional law at given parameters: one draw from it, or its moments."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from missreg._conditionals.families import Censored
from missreg._conditionals.outcome import OFFSET
from missreg._data.table import Table
from missreg._design.augmentation import Cells, Expander, Values, is_missing
from missreg._estep.assembly import Assembly
from missreg._estep.blocks import pack
from missreg._estep.conditioning import condition, covariance_times
from missreg._estep.louis import Scores
from missreg._estep.plan import EXACT, QUADRATURE, SAMPLED, Blocker, Plan
from missreg._estep.proposal import Filler, posterior_noise
from missreg._imputation.protocol import Shift
from missreg._types import Array

EVERY_KIND = (EXACT, QUADRATURE, SAMPLED)


def choose(chances: Array, owner: Array, uniforms: Array) -> Array:
    """One index for each run of equal, ascending `owner` values, with the given chances."""
    ends = np.flatnonzero(np.append(owner[1:] != owner[:-1], True))
    total = np.cumsum(chances)
    before = np.append(0.0, total[ends[:-1]])
    return np.minimum(
        np.searchsorted(total, before + uniforms * (total[ends] - before), "right"), ends
    )


@np.errstate(all="ignore")
def draw_values(
    assembly: Assembly,
    table: Table,
    params: Array,
    rng: np.random.Generator,
    shift: Shift | None = None,
    values: Values | None = None,
) -> Values:
    """Every source's values, with the missing ones drawn. `values` may replace the table's."""
    blocker, expander = assembly.blocker, assembly.blocker.expander
    values = expander.values(table) if values is None else values
    gappy = [*expander.categoricals, *expander.reals]
    drawn = values | {v.code: values[v.code].copy() for v in assembly.design.variables}
    plan = Plan(draws=256, seed=int(rng.integers(2**32)))
    filler = blocker.filler(assembly.chain, params, plan)
    lacking = np.any(
        [np.zeros(len(table), bool), *(is_missing(values[v.code]) for v in gappy)], axis=0
    )
    wanted = replace(table, weight=lacking.astype(float))
    for cells, kind in blocker.candidates(
        wanted, plan, EVERY_KIND, filler, assembly.design.width, values
    ):
        chosen = _choose_candidates(filler, cells, rng, shift)
        filled = _draw_reals(filler, chosen, rng)
        if kind != EXACT or filler.density.predictor is not None:
            holes = {v.code: values[v.code][chosen.row] for v in expander.reals}
            filled = _jiggle(filler, filled, replace(chosen, values=chosen.values | holes), rng)
        for variable in gappy:
            drawn[variable.code][filled.row] = filled.values[variable.code]
    if shift is not None and any(v.code == shift.code for v in expander.reals):
        drawn[shift.code] += shift.delta * (np.isnan(values[shift.code]) & shift.rows)

    predictor = filler.density.predictor
    if predictor is not None and not isinstance(predictor.family, Censored):
        (response,) = assembly.design.outcome.variables
        rows = np.flatnonzero(is_missing(drawn[response.code]))
        if len(rows):
            cells = expander.cells(table, drawn).take(rows)
            eta = predictor.coefficients @ expander.features(cells)
            eta += cells.given[OFFSET].values if OFFSET in cells.given else 0.0
            if shift is not None and shift.code == response.code:
                eta += shift.delta * shift.rows[rows] * (1 if shift.level else -1)
            drawn[response.code][rows] = predictor.family.draw(eta, predictor.log_sd, rng)
    return drawn


def _choose_candidates(
    filler: Filler, cells: Cells, rng: np.random.Generator, shift: Shift | None
) -> Cells:
    if (np.diff(cells.row) > 0).all():
        return replace(cells, log_weight=None)
    if shift is not None and cells.values[shift.code].dtype.kind == "i":
        bonus = shift.delta * ((cells.values[shift.code] == shift.level) & shift.rows[cells.row])
        cells = replace(
            cells, log_weight=bonus + (0 if cells.log_weight is None else cells.log_weight)
        )
    posterior = condition(pack(filler.expander.rows(cells), filler.expander.layout), filler.density)
    share = np.empty(len(cells))
    share[posterior.block.order] = posterior.share
    picks = choose(share, cells.row, rng.random(len(np.unique(cells.row))))
    return replace(cells.take(picks), log_weight=None)


def _draw_reals(filler: Filler, cells: Cells, rng: np.random.Generator) -> Cells:
    expander, predictor = filler.expander, filler.density.predictor
    if not expander.reals:
        return cells
    posterior = filler.posterior(cells, filler.density)
    noise = posterior_noise(posterior, filler.density, rng)
    if (tilt := posterior.tilt) is not None and predictor is not None:
        # Along the axis, the response's nodes replace the normal draw.
        sd, x = (
            predictor.coefficients @ tilt.axis,
            tilt.x[choose(tilt.chance, tilt.candidate, rng.random(len(cells)))],
        )
        noise += tilt.axis * (x - predictor.coefficients @ noise / np.where(sd > 0, sd, 1.0))
    drawn = filler.unsorted(posterior, (posterior.mean + noise)[expander.layout.own])
    return filler.fill(cells, np.isnan([cells.values[v.code] for v in expander.reals]), drawn)


def _jiggle(filler: Filler, cells: Cells, holed: Cells, rng: np.random.Generator) -> Cells:
    """Metropolis steps, which keep the exact law and move the draws off the quadrature nodes."""
    expander, guide = filler.expander, replace(filler.guide, logits=[])
    if not expander.reals:
        return cells
    spread, current = filler.posterior(holed, guide), filler.log_density(cells, filler.density)
    sds = np.array([expander.space.centre_and_spread(variable)[1] for variable in expander.reals])
    for _ in range(12):
        steps = filler.unsorted(spread, posterior_noise(spread, guide, rng)[expander.layout.own])
        steps *= sds[:, None] * 10 ** rng.uniform(-2, 0, len(cells))
        moved = {
            v.code: cells.values[v.code] + s for v, s in zip(expander.reals, steps, strict=True)
        }
        proposed = filler.log_density(replace(cells, values=cells.values | moved), filler.density)
        accept = np.log(rng.random(len(cells))) < proposed - current
        kept = {code: np.where(accept, own, cells.values[code]) for code, own in moved.items()}
        cells, current = (
            replace(cells, values=cells.values | kept),
            np.where(accept, proposed, current),
        )
    return cells


@np.errstate(all="ignore")
def conditional_moments(
    assembly: Assembly, table: Table, params: Array, values: Values
) -> dict[str, Array]:
    """The distribution of each variable that has missing `values`, given the rest of each row.

    A continuous variable has its mean and SD, of shape (2, rows), and a categorical its
    probabilities, (levels, rows). The SD of a response that is not normal is NaN.
    """
    design, plan = assembly.design, Plan(level=1, draws=2048)
    response = design.outcome.variables[0] if design.outcome.family is not None else None
    gappy = [v for v in design.variables if is_missing(values[v.code]).any()]
    enumerated = [
        v for v in gappy if v is not response or v in assembly.blocker.expander.categoricals
    ]
    blocker = Blocker(Expander(design, enumerated))
    scores = Scores(assembly.chain, params, blocker.expander.layout.movable, plan.order)
    filler, predictor = blocker.filler(assembly.chain, params, plan), scores.density.predictor
    found = {
        v.code: np.full((2 if v.levels is None else len(v.levels), len(table)), np.nan)
        for v in gappy
    }
    for block in blocker.blocks(
        replace(table, weight=None), plan, EVERY_KIND, filler, design.width, values
    ):
        posterior = condition(block, scores.density)
        mixture, tilt = scores.mixture(posterior), posterior.tilt
        for variable in gappy:
            if variable not in enumerated:
                assert predictor is not None and mixture.eta is not None
                mean = mixture.average(predictor.family.mean(mixture.eta, predictor.log_sd)[0])
                own = [1 - mean, mean] if variable.categorical else [mean, mean * np.nan]
            elif variable.categorical:
                chances = mixture.average(mixture.mean[design.space.own_features(variable)])
                own = [1 - chances.sum(axis=0), *chances]
            else:
                (f,), (centre, spread) = (
                    design.space.own_features(variable),
                    design.space.centre_and_spread(variable),
                )
                within = covariance_times(posterior, np.eye(design.width)[f])[f]
                within = within if tilt is None else (within - tilt.axis[f] ** 2)[tilt.candidate]
                variance = mixture.average(
                    np.maximum(within, 0) + mixture.centred(mixture.mean[f]) ** 2
                )
                own = [
                    centre + spread * mixture.average(mixture.mean[f]),
                    spread * np.sqrt(variance),
                ]
            found[variable.code][:, block.origin] = own
    return found
