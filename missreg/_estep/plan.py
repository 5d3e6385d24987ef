"""The rows of a table as blocks: which are exact, which need quadrature, and which are sampled."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from missreg import _limits
from missreg._conditionals.chain import Chain, Density
from missreg._data.parts import Parts
from missreg._data.table import Table
from missreg._design.augmentation import Cells, Expander, Values, is_missing
from missreg._estep.blocks import Block, condense, pack
from missreg._estep.cubature import RULES
from missreg._estep.proposal import Filler
from missreg._types import Array

CHUNK = 2**22  # numbers in the features of the rows that are collapsed together
BLOCK = 2**18  # numbers in the features of a block of candidates, so that it stays in cache
EXACT, QUADRATURE, SAMPLED = range(3)


@dataclass(frozen=True)
class Plan:
    """How finely to integrate."""

    level: int = 0  # of the deterministic rules
    draws: int = 32  # for each sampled row
    seed: int = 0
    forced: bool = False  # sample every row that has a gap

    @property
    def order(self) -> int:
        """Of the Gauss-Hermite rule for a linear predictor."""
        return 16 * 2**self.level


@dataclass(frozen=True)
class Blocker:
    """Cuts one piece of a table into blocks."""

    expander: Expander

    def sort(
        self, table: Table, forced: bool, values: Values | None = None
    ) -> tuple[Cells, Array, Array]:
        """Each row, its kind (-1 if it adds nothing), and about how many candidates it has."""
        expander, design = self.expander, self.expander.design
        cells = expander.cells(table, values)
        cost, kind = expander.combinations(cells), np.full(len(table), EXACT)
        if expander.conflicts.any():
            dimensions = expander.nonlinear(cells).sum(axis=0)
            nodes = np.array([1, *(rule[2] for rule in RULES.values()), np.inf])
            cost, kind[dimensions > 0] = (
                cost * nodes[np.minimum(dimensions, len(nodes) - 1)],
                QUADRATURE,
            )
        keep = cells.weight > 0
        # A row with no modelled variable observed has likelihood 1.
        if values is None and all(variable.gaps for variable in design.variables):
            keep &= ~np.all([is_missing(cells.values[v.code]) for v in design.variables], axis=0)
        if cost.max() > _limits.ALWAYS_ENUMERATED:
            affordable = cost <= _limits.COMBINATIONS
            if 8 * design.width * cost[keep & affordable].sum() > _limits.EXPANDED_BYTES / 8:
                affordable = cost <= _limits.ALWAYS_ENUMERATED
            kind[~affordable] = SAMPLED
        for variable in (*expander.categoricals, *expander.reals) if forced else ():
            kind[is_missing(cells.values[variable.code])] = SAMPLED
        kind[~keep] = -1
        return cells, kind, cost

    def census(self, forced: bool, table: Table) -> tuple[Array, list[float], list[str]] | None:
        """The rows of each kind, this piece's candidates, and what its costliest row lacks."""
        if not len(table):
            return None
        cells, kind, cost = self.sort(table, forced)
        variables, worst = (*self.expander.categoricals, *self.expander.reals), cost.argmax()
        lacking = [
            v.name for v in variables if is_missing(cells.values[v.code][worst : worst + 1])[0]
        ]
        candidates = np.where(kind == SAMPLED, Plan.draws, cost)[kind >= 0].sum()
        return np.bincount(kind + 1, minlength=4)[1:], [candidates], lacking

    def blocks(
        self,
        table: Table,
        plan: Plan,
        kinds: tuple[int, ...],
        filler: Filler | None = None,
        per_row: int | None = None,
        values: Values | None = None,
    ) -> Iterator[Block]:
        """Blocks for the rows of these kinds.

        They are condensed for iterating on, unless the caller will hold `per_row` numbers for each.
        """
        design, layout = self.expander.design, self.expander.layout
        collapsible = per_row is None and design.outcome.family is None
        for cells, kind in self.candidates(table, plan, kinds, filler, per_row, values):
            rows = self.expander.rows(cells)
            if collapsible and kind == EXACT:
                yield from condense(rows, layout, design.logit_features)
            else:
                yield replace(pack(rows, layout), sampled=kind == SAMPLED)

    def candidates(
        self,
        table: Table,
        plan: Plan,
        kinds: tuple[int, ...],
        filler: Filler | None,
        per_row: int | None,
        values: Values | None = None,
    ) -> Iterator[tuple[Cells, int]]:
        """Whole rows' candidates, a chunk at a time, with their kind."""
        if not len(table):
            return
        expander, design = self.expander, self.expander.design
        cells, kind, cost = self.sort(table, plan.forced, values)
        size = max(BLOCK // design.width, 1024) if per_row is None else max(CHUNK // per_row, 256)
        large = max(CHUNK // design.width, 20 * design.width) if per_row is None else size
        if design.outcome.family is not None:  # each candidate will have nodes of its own
            large = size = max(size * 4 // plan.order, 256)
        if EXACT in kinds:
            for chunk in _chunks(cells, (kind == EXACT) & (cost == 1), cost, large):
                yield chunk, EXACT
            for chunk in _chunks(cells, (kind == EXACT) & (cost > 1), cost, size):
                yield expander.enumerate(chunk), EXACT
        if filler is None:
            return
        for chunk in _chunks(cells, (kind == QUADRATURE) & (QUADRATURE in kinds), cost, size):
            yield filler.at_nodes(expander.enumerate(chunk), plan.level), QUADRATURE
        sampled = (kind == SAMPLED) & (SAMPLED in kinds)
        # Pieces of one table must not share their random numbers.
        piece = np.array(sum(np.nansum(own[:1000]) for own in cells.values.values()), float)
        rng = np.random.default_rng([plan.seed, plan.draws, int(piece.view(np.uint64))])
        for chunk in _chunks(cells, sampled, np.full(len(cost), plan.draws), size):
            yield filler.at_draws(chunk, plan.draws, plan.forced, rng), SAMPLED

    def rough(self, density: Density, forced: bool, table: Table) -> list[Block]:
        """The rows that are not exact, with their gaps filled by a few draws from `density`."""
        if not len(table):
            return []
        cells, kind, cost = self.sort(table, forced)
        filler, rng = Filler(self.expander, density, density), np.random.default_rng(0)
        chunks = _chunks(cells, kind > EXACT, np.full(len(cost), 4), BLOCK // 8)
        drawn = (filler.at_draws(chunk, 4, False, rng) for chunk in chunks)
        return [pack(self.expander.rows(each), self.expander.layout) for each in drawn]

    def filler(self, chain: Chain, params: Array, plan: Plan) -> Filler:
        """Its guide keeps the equations that stay linear, and puts a wide normal on other reals."""
        expander, density = self.expander, chain.density(params, plan.order)
        features, own = list(expander.space.features), expander.layout.own
        bent = [
            f
            for f in set(expander.layout.edges[:, 1])
            if expander.space.degree(features[f], expander.reals) > 1
        ]
        guides = []
        for residuals in density.residuals:
            residuals = residuals.reshape(-1, len(features))
            linear = residuals[~residuals[:, bent].any(axis=1)]
            # A real's own equation is the first one that it enters.
            lost = [f for f in own if residuals[np.flatnonzero(residuals[:, f])[0], bent].any()]
            guides.append(np.vstack([linear, np.eye(len(features))[lost] / 1.5]))
        return Filler(expander, density, Density(guides, [0.0] * len(guides), density.logits))


def _chunks(cells: Cells, chosen: Array, cost: Array, size: int) -> Iterator[Cells]:
    rows = np.flatnonzero(chosen)
    if not len(rows):
        return
    total = np.cumsum(cost[rows])
    pieces = -(-total[-1] // size)
    for part in np.split(
        rows, np.searchsorted(total, np.arange(1, pieces) * total[-1] / pieces, "right")
    ):
        if len(part):
            unbroken = part[-1] - part[0] + 1 == len(part)
            yield cells.take(slice(part[0], part[-1] + 1) if unbroken else part)


class Sample:
    """All the blocks of a table, with quadrature nodes that follow the parameters.

    Nodes are placed afresh only after a real move. So the last steps all climb one and the same
    finite mixture, whose likelihood EM cannot lower.
    """

    def __init__(
        self,
        blocker: Blocker,
        chain: Chain,
        tables: Parts[Table],
        fixed: Parts[list[Block]],
        plan: Plan,
        adaptive: bool,
    ) -> None:
        self.blocker, self.chain, self.tables, self.plan = blocker, chain, tables, plan
        self._fixed, self._adaptive = fixed, adaptive
        self._anchor: tuple[Array, Parts[list[Block]]] | None = None
        self._latest: tuple[Array, Parts[list[Block]]] | None = None
        self._accepted: Array | None = None

    def at(self, params: Array) -> Parts[list[Block]]:
        return self._rule(params)[1] if self._adaptive else self._fixed

    def accept(self, params: Array) -> None:
        """The climb has moved here."""
        if self._adaptive:
            self._anchor = self._rule(params)
            self._accepted = self._shape(params)

    def refined(self) -> Sample:
        """The same draws, with the next finer deterministic rules."""
        plan = replace(self.plan, level=self.plan.level + 1)
        return Sample(self.blocker, self.chain, self.tables, self._fixed, plan, self._adaptive)

    def extend(self, kind: int, params: Array) -> Parts[list[Block]]:
        """The fixed blocks, and those of one more kind placed for these parameters."""
        filler = self.blocker.filler(self.chain, params, self.plan)
        more = self.tables.map(
            partial(listed_blocks, self.blocker, self.plan, (kind,), filler)
        ).keep()
        return self._fixed.map(list.__add__, more)

    def _rule(self, params: Array) -> tuple[Array, Parts[list[Block]]]:
        shape = self._shape(params)

        def distance(other: Array) -> float:
            return np.linalg.norm(shape - other, axis=1).max()

        creeping = self._accepted is not None and distance(self._accepted) < 0.01
        if self._anchor is not None and distance(self._anchor[0]) < (0.6 if creeping else 0.2):
            return self._anchor
        if self._latest is None or not distance(self._latest[0]) < 0.2:
            self._latest = shape, self.extend(QUADRATURE, params)
        return self._latest

    def _shape(self, params: Array) -> Array:
        """The parameters that place the nodes, in units of the residual SDs."""
        rows = [link.residuals(params[span])[0] for link, span in self.chain.normals]
        for link, span in self.chain.outcomes:
            own = link.predictor(params[span], 0)
            rows.append(
                own.coefficients / link.unit * np.exp(-params[span][-1] * link.family.has_scale)
            )
        return np.vstack(rows)


def listed_blocks(
    blocker: Blocker, plan: Plan, kinds: tuple[int, ...], filler: Filler | None, table: Table
) -> list[Block]:
    with np.errstate(all="ignore"):
        return list(blocker.blocks(table, plan, kinds, filler))
