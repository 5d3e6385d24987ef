"""Put data and link specifications together into something that EM can climb."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from missreg import _limits
from missreg._conditionals.chain import Chain, Statistics
from missreg._conditionals.links import Collapse, NormalLink
from missreg._conditionals.outcome import OFFSET, OutcomeLink
from missreg._data.parts import Parts
from missreg._data.table import Table
from missreg._design.augmentation import Expander
from missreg._design.coverage import Coverage, check_seen, measure
from missreg._design.empty_cells import EmptyCells
from missreg._design.estimability import Estimability
from missreg._design.feature_design import Design, check_size
from missreg._design.features import Sources
from missreg._design.rank import explaining_columns, independent_columns
from missreg._design.scaling import bulk_standardiser
from missreg._errors import MissregError, listing
from missreg._estep.blocks import Block
from missreg._estep.louis import Scores
from missreg._estep.plan import EXACT, QUADRATURE, SAMPLED, Blocker, Plan, Sample, listed_blocks
from missreg._estep.row_problem import ChainProblem, expect, pilot_density
from missreg._formula.coding import Coding
from missreg._formula.evaluation import ModelData, pooled_error
from missreg._formula.parsing import Term
from missreg._spec.rules import LinkSpec
from missreg._types import Array


@dataclass(frozen=True)
class Choices:
    """What an assembly learnt from the rows. A saved fit is rebuilt from these."""

    standardisers: dict[str, Array]
    columns: list[list[str]]  # the predictors that each link kept


class Assembly:
    """A chain on a table. Everything that reads rows is computed when first needed."""

    def __init__(
        self,
        data: ModelData,
        specs: Sequence[LinkSpec],
        choices: Choices | None = None,
        spare: Sequence[Term] = (),
    ) -> None:
        self.data, self.specs, self._choices = data, list(specs), choices
        self.position = [*(spec.role for spec in specs), "response"].index("response")
        extra = [LinkSpec([], list(spare), "spare")] if spare else []
        self.sources = Sources([*specs, *extra], data.summaries)
        if choices is None:
            self._check_sources()
            check_size(specs, self.sources)
            standardisers = self._standardisers()
        else:
            standardisers = choices.standardisers
        self.design = Design(specs, self.sources, standardisers, spare)
        self.coding = [*self.design.codings, Coding([], {}, [], {}, {})][self.position]
        # Nothing depends on a missing non-normal response, unless an auxiliary does.
        last = self.design.outcome.family is not None and self.position == len(specs) - 1
        gappy = [v for v in self.design.variables[: -1 if last else None] if v.gaps]
        self.blocker = Blocker(Expander(self.design, gappy))
        self._empty_cells = EmptyCells(self.design.outcome.terms, self.design.space, data)
        self._exact: dict[bool, Parts[list[Block]]] = {}
        self._censuses: dict[bool, tuple[Array, list[float], list[str]]] = {}
        if choices is None and self.has_response:
            self._check_rows()
            check_seen(self.coverage, specs, self.sources, self._empty_cells)

    @property
    def has_response(self) -> bool:
        return self.position < len(self.specs)

    @cached_property
    def coverage(self) -> Coverage:
        outcome = [*self.specs, LinkSpec([], [], "response")][self.position]
        found = self.data.tables.total(partial(measure, self.sources, outcome))
        assert found is not None
        return found

    def census(self, forced: bool = False) -> tuple[Array, list[float], list[str]]:
        """The rows of each kind, each piece's candidates, and its costliest row's gaps."""
        expander = self.blocker.expander
        if not (forced or expander.categoricals or expander.conflicts.any()):
            return np.array([self.coverage.rows[1], 0, 0]), [0.0], []
        if forced not in self._censuses:
            found = self.data.tables.total(partial(self.blocker.census, forced))
            assert found is not None
            self._censuses[forced] = found
        return self._censuses[forced]

    def exact_blocks(self, forced: bool = False) -> Parts[list[Block]]:
        if forced not in self._exact:
            _, candidates, lacking = self.census(forced)
            if 8 * self.design.width * max(candidates) > _limits.EXPANDED_BYTES:
                raise MissregError(
                    f"The gaps in {listing(dict.fromkeys(lacking))} expand the table to "
                    f"{max(candidates):,.0f} rows, past the limit of "
                    f"{_limits.EXPANDED_BYTES >> 30} GB for one partition. Merge levels, or use "
                    "Dask."
                )
            build = partial(listed_blocks, self.blocker, Plan(forced=forced), (EXACT,), None)
            self._exact[forced] = self.data.tables.map(build).keep()
        return self._exact[forced]

    @cached_property
    def pilot(self) -> Statistics:
        """Statistics with the gaps filled by independent noise, which show the design's rank."""
        width, blocks = self.design.width, self.exact_blocks()
        density = pilot_density(self.blocker.expander.layout.own, width, self.design.strata)
        if self.census()[0][1:].any():
            blocks = blocks.map(
                list.__add__, self.data.tables.map(partial(self.blocker.rough, density, False))
            )
        return expect(blocks, width, density)

    @cached_property
    def choices(self) -> Choices:
        if self._choices is not None:
            return self._choices
        kept = self.design.choose_columns(self.pilot.gram.sum(axis=0), self._empty_cells)
        names = [[c.names[j] for j in k] for c, k in zip(self.design.codings, kept, strict=True)]
        self._check_cells()
        return Choices(dict(self.design.space.standardisers), names)

    @property
    def columns(self) -> list[str]:
        """The formula's columns that are fitted: all of `coding.names`, unless cells are empty."""
        return self.choices.columns[self.position] if self.has_response else []

    @property
    def written_design(self) -> Array:
        """All of the formula's columns in terms of the features, (features, coding.names)."""
        return self.design.matrices[self.position][:, : len(self.coding.names)]

    @cached_property
    def estimability(self) -> Estimability:
        """What the design's empty cells leave undetermined."""
        if not self.has_response:
            return Estimability.everything(0)
        design, columns = self.written_design, set(self.columns)
        fitted = [j for j, name in enumerate(self.coding.names) if name in columns]
        directions = np.empty((design.shape[1], 0))
        if len(fitted) < design.shape[1]:
            by_column = self._empty_cells.open_directions(design, fitted)
            directions = np.column_stack(list(by_column.values()))
        return Estimability.of(np.array(fitted), np.linalg.norm(design, axis=0), directions)

    def fitted_matrix(self, table: Table) -> Array:
        """The fitted `columns` of these rows. A row that falls in an empty cell is refused."""
        matrix, estimability = self.coding.matrix(table), self.estimability
        if outside := np.count_nonzero(estimability.components(matrix).any(axis=1)):
            names = np.array(self.coding.names)[estimability.coefficient_limits() != 0]
            raise MissregError(
                f"{outside:,} rows need {listing(names.tolist())}, which is not estimable: no "
                "fitted row is in their cell. Merge levels, or simplify the term."
            )
        return matrix[:, estimability.fitted]

    @cached_property
    def chain(self) -> Chain:
        return self.design.chain(self.choices.columns)

    @cached_property
    def outcome(self) -> NormalLink | OutcomeLink:
        """The link that is the user's formula."""
        after = len(self.specs) - self.position
        link = self.chain.links[-after]
        assert isinstance(link, NormalLink | OutcomeLink)
        return link

    @cached_property
    def coefficients(self) -> slice:
        """Where the user's coefficients sit among the parameters."""
        start = self.chain.span_of(self.outcome).start
        return slice(start, start + len(self.columns))

    @cached_property
    def combinations(self) -> Array:
        """The derivative of the user's coefficients with respect to the internal parameters."""
        k = len(self.columns)
        matrix = np.zeros((k, self.chain.size))
        if k:
            matrix[:, self.coefficients] = self.outcome.equations[0].matrix[:k, :k]
        return matrix

    @cached_property
    def llf_shift(self) -> float:
        """What standardising the observed reals took from the log-likelihood."""
        pairs = zip(self.design.variables, self.coverage.observed, strict=True)
        return -sum(count * self.log_spreads.get(v.code, 0.0) for v, count in pairs)

    @cached_property
    def log_spreads(self) -> dict[str, float]:
        """The log of the SD by which each normal variable was standardised, by its code."""
        normal = [
            v for s in self.specs if s.family is None for v in s.variables if not v.categorical
        ]
        return {v.code: np.log(self.design.space.centre_and_spread(v)[1]) for v in normal}

    def problem(
        self, params: Array, plan: Plan, exact: bool = False, table: Table | None = None
    ) -> ChainProblem:
        """Sampled rows are drawn for `params`. A `table` has the same rows under other weights."""
        tables = self.data.tables if table is None else Parts([table])
        if table is None:
            fixed = self.exact_blocks(plan.forced)
        else:
            fixed = tables.map(partial(listed_blocks, self.blocker, plan, (EXACT,), None))
        _, integrated, sampled = self.census(plan.forced)[0]
        if sampled:
            fixed = Sample(self.blocker, self.chain, tables, fixed, plan, False).extend(
                SAMPLED, params
            )
        return ChainProblem(
            Sample(self.blocker, self.chain, tables, fixed, plan, integrated > 0), exact
        )

    def without_rows(self) -> Assembly:
        """A copy that is light enough to send to the workers that hold the rows."""
        return Assembly(replace(self.data, rows=None, missed=None), self.specs, self.choices)

    def scores(self, params: Array, plan: Plan) -> Scores:
        return Scores(self.chain, params, self.blocker.expander.layout.movable, plan.order)

    def row_blocks(self, params: Array, plan: Plan) -> Callable[[Table], Iterator[Block]]:
        """A function from a piece of the table to blocks that keep all its rows apart."""
        filler, per_row = (
            self.blocker.filler(self.chain, params, plan),
            self.chain.size + self.design.width,
        )
        kinds = (EXACT, QUADRATURE, SAMPLED)
        return partial(self.blocker.blocks, plan=plan, kinds=kinds, filler=filler, per_row=per_row)

    def start(self) -> Array:
        """Least squares on the pilot statistics, and equally likely categories."""
        params, pilot = np.zeros(self.chain.size), self.pilot
        for link, span in self.chain.normals:
            params[span] = link.maximize(params[span], self.chain.gram_of(link, pilot), pilot.rows)
        for outcome, span in self.chain.outcomes:
            offset, rows = self.data.tables.total(_offset_total)
            params[span] = outcome.start(pilot.gram.sum(axis=0), offset / rows)
        return params

    def require_full_rank(self) -> None:
        """Refuse collinear columns, for a model that does not climb this chain."""
        try:
            self.start()
        except Collapse as collapse:
            raise self.explain(collapse) from None
        if left_out := [name for name in self.coding.names if name not in self.columns]:
            raise MissregError(
                f"{listing(left_out)} is not estimable, since the design has an empty cell. Merge "
                "levels, or simplify the term."
            )

    def has_constant(self, expected: Statistics) -> bool:
        """Whether the formula's columns add up to a constant, with or without an intercept."""
        if "Intercept" in self.coding.terms:
            return True
        k = len(self.columns)
        columns = np.column_stack([self.outcome.design[:, :k], np.eye(self.design.width)[0]])
        return len(independent_columns(columns, expected.gram.sum(axis=0))) == k

    def response_square(self, expected: Statistics, centred: bool) -> float:
        """The response's expected mean square, about its mean or about zero."""
        moments, response = (
            expected.gram.sum(axis=0) / expected.rows,
            self.outcome.design[:, -1].copy(),
        )
        if centred:
            response[0] = -moments[0, 1:] @ response[1:]
        return float(response @ moments @ response)

    def explain(self, collapse: Collapse) -> MissregError:
        """Say which variable has lost its residual variance, and to what."""
        link, names = collapse.link, collapse.link.predictors + collapse.link.responses
        j = len(link.predictors) + collapse.position
        found = explaining_columns(link.design[:, :j], link.design[:, j], collapse.gram)
        others = listing(names[i] for i in found) or "a constant"
        if link.where:
            return self._cell_error(link.where)
        if self.has_response and link is self.outcome:
            return MissregError(
                f"The likelihood is unbounded: {names[j]!r} can be fitted exactly by {others}, "
                "so its residual variance goes to zero. Either a covariate is made from the "
                "response, or too few rows have all of these observed. Use fewer terms."
            )
        remedy = (
            "give it a smaller link with covariates=[...]" if self.has_response else "use fewer"
        )
        return MissregError(
            f"The likelihood is unbounded: {names[j]!r} is collinear with {others} in the rows "
            "that have them all. Either one is made from the others, or too few rows have them "
            f"together. Remove one, or {remedy}."
        )

    def _standardisers(self) -> dict[str, Array]:
        spreads, samples = self.coverage.spreads, self.coverage.samples
        # The covariates' own models are informed by every value, far ones too, and need room.
        most = 1e6 if len(self.specs) == 1 else 1e3
        return {
            key: bulk_standardiser(spread, np.vstack(samples[key]), most)
            if key in samples
            else spread.standardiser()
            for key, spread in spreads.items()
        }

    def _check_sources(self) -> None:
        for source in self.sources.all.values():
            for expression in source.expressions:
                summary = self.sources.summaries[expression.code]
                if source.derived and expression.code in self.data.pooled:
                    raise pooled_error(expression, "where a modelled variable is missing")
                modelled = source.key in self.sources.variables
                # A column of ones may stand for the intercept; the rank check will judge it.
                if len(summary.values or ()) == 1 and (modelled or source.levels):
                    raise MissregError(
                        f"{expression.label!r} is constant: every observed value is "
                        f"{summary.levels[0]!r}. Take it out of the model."
                    )

    def _check_rows(self) -> None:
        (response,) = self.specs[self.position].variables
        rows = self.coverage.observed[self.design.variables.index(response)]
        k = len(self.coding.names)
        if not k:
            raise MissregError("The formula has no coefficient. Give it an intercept or a term.")
        if rows <= k:
            widest, (a, b) = max(self.coding.terms.items(), key=lambda t: t[1][1] - t[1][0])
            hint = f" {widest} alone has {b - a:,}; if it is an ID, take it out." * (
                b - a > k / 2 > 2
            )
            raise MissregError(
                f"Too few rows: {response.name!r} is observed in {rows:,.0f}, and the formula has "
                f"{k:,} coefficients.{hint} Use fewer terms, or more rows."
            )

    def _check_cells(self) -> None:
        reals = sum(len(spec.variables) for spec in self.specs if spec.cells)
        for name, gram in zip(self.design.cell_names(), self.pilot.gram, strict=True):
            if reals and gram[0, 0] <= reals:
                raise self._cell_error(name)

    @staticmethod
    def _cell_error(where: str) -> MissregError:
        return MissregError(
            f"The likelihood is unbounded: the cell {where.lstrip(' |')} has too few rows for a "
            "covariance of its own. Use covariates='joint', or merge levels."
        )


def _offset_total(table: Table) -> tuple[float, int]:
    return table.columns[OFFSET].values.sum() if OFFSET in table.columns else 0.0, len(table)
