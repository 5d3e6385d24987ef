"""Put data and link specifications together into something that EM can climb."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from missreg._chain.basis import explaining_columns, independent_columns
from missreg._chain.chain import Chain, Statistics
from missreg._chain.coverage import Coverage, check_combinations, check_seen, measure
from missreg._chain.design import Design, check_size
from missreg._chain.expansion import Expander
from missreg._chain.features import Sources
from missreg._chain.links import Collapse, NormalLink
from missreg._chain.rules import LinkSpec
from missreg._errors import MissregError, listing
from missreg._estep.blocks import Block
from missreg._estep.problem import ChainProblem, expect, pilot_density
from missreg._estep.sample import Blocker
from missreg._formula.evaluation import ModelData, pooled_error
from missreg._formula.parsing import Term
from missreg._frame.parts import Parts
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
        self.position = [spec.role for spec in specs].index("response")
        extra = [LinkSpec([], list(spare), "spare")] if spare else []
        self.sources = Sources([*specs, *extra], data.surveys)
        if choices is None:
            self._check_sources()
            check_size(specs, self.sources)
            standardisers = {k: s.standardiser() for k, s in self.coverage.spreads.items()}
        else:
            standardisers = choices.standardisers
        self.design = Design(specs, self.sources, standardisers, spare)
        self.coding = self.design.codings[self.position]
        gappy = [variable for variable in self.design.variables if variable.gaps]
        self.design.require_linear(gappy)
        self.blocker = Blocker(self.design, Expander(self.design.space, gappy, self.design.cells))
        if choices is None:
            check_combinations(self.coverage, gappy, self.design.width)
            self._check_rows()
            check_seen(self.coverage, specs, self.sources)

    @cached_property
    def coverage(self) -> Coverage:
        found = self.data.tables.total(partial(measure, self.sources, self.specs[self.position]))
        assert found is not None
        return found

    @cached_property
    def blocks(self) -> Parts[list[Block]]:
        return self.data.tables.map(self.blocker.condensed).keep()

    @cached_property
    def pilot(self) -> Statistics:
        """Statistics with the gaps filled by independent noise, which show the design's rank."""
        width = self.design.width
        density = pilot_density(self.blocker.expander.layout.own, width, self.design.strata)
        return expect(self.blocks, width, density)

    @cached_property
    def choices(self) -> Choices:
        if self._choices is not None:
            return self._choices
        kept = self.design.choose_columns(self.pilot.gram.sum(axis=0))
        names = [[c.names[j] for j in k] for c, k in zip(self.design.codings, kept, strict=True)]
        self._check_cells()
        return Choices(dict(self.design.space.standardisers), names)

    @cached_property
    def chain(self) -> Chain:
        return self.design.chain(self.choices.columns)

    @cached_property
    def outcome(self) -> NormalLink:
        """The link that is the user's formula."""
        after = len(self.specs) - self.position
        link = self.chain.links[-after]
        assert isinstance(link, NormalLink)
        return link

    @cached_property
    def coefficients(self) -> slice:
        """Where the user's coefficients sit among the parameters."""
        start = self.chain.span_of(self.outcome).start
        return slice(start, start + len(self.coding.names))

    @cached_property
    def combinations(self) -> Array:
        """The derivative of the user's coefficients with respect to the internal parameters."""
        k = len(self.coding.names)
        matrix = np.zeros((k, self.chain.size))
        matrix[:, self.coefficients] = self.outcome.equations[0].matrix[:k, :k]
        return matrix

    @cached_property
    def llf_shift(self) -> float:
        """What standardising the observed reals took from the log-likelihood."""
        pairs = zip(self.design.variables, self.coverage.observed, strict=True)
        spread = self.design.space.centre_and_spread
        return -sum(count * np.log(spread(v)[1]) for v, count in pairs if not v.categorical)

    def problem(
        self, exact: bool = False, blocks: Parts[list[Block]] | None = None
    ) -> ChainProblem:
        layout = self.blocker.expander.layout
        return ChainProblem(self.chain, blocks or self.blocks, layout, self.design.width, exact)

    def start(self) -> Array:
        """Least squares on the pilot statistics, and equally likely categories."""
        params = np.zeros(self.chain.size)
        for link, span in self.chain.normals:
            params[span] = link.maximize(params[span], self.chain.gram_of(link, self.pilot))
        return params

    def has_constant(self, expected: Statistics) -> bool:
        """Whether the formula's columns add up to a constant, with or without an intercept."""
        if "Intercept" in self.coding.terms:
            return True
        k = len(self.coding.names)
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
        if link is self.outcome:
            return MissregError(
                f"The likelihood is unbounded: {names[j]!r} can be fitted exactly by {others}, "
                "so its residual variance goes to zero. Either a covariate is made from the "
                "response, or too few rows have all of these observed. Use fewer terms."
            )
        return MissregError(
            f"The likelihood is unbounded: {names[j]!r} is collinear with {others} in the rows "
            "that have them all. Either one is made from the others, or too few rows have them "
            "together. Remove one, or give it a smaller link with covariates=[...]."
        )

    def _check_sources(self) -> None:
        for source in self.sources.all.values():
            for expression in source.expressions:
                survey = self.data.surveys[expression.code]
                if source.derived and expression.code in self.data.pooled:
                    raise pooled_error(expression, "where a modelled variable is missing")
                modelled = source.key in self.sources.variables
                # A column of ones may stand for the intercept; the rank check will judge it.
                if len(survey.values or ()) == 1 and (modelled or source.levels):
                    raise MissregError(
                        f"{expression.label!r} is constant: every observed value is "
                        f"{survey.levels[0]!r}. Take it out of the model."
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
