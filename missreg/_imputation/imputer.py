"""Multiple imputation from any `ImputationModel`.

Each imputation draws the parameters, and then the missing values given them. Those raw draws follow
the model, which knows nothing of bounds, scale points or skip patterns. So each variable in turn is
then made possible: matched with a donor given all the other values, which is a Gibbs step, or else
kept and rounded like its column.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np

from missreg._data.table import Table
from missreg._design.sources import Values, is_missing
from missreg._errors import MissregError, require_choice, require_count
from missreg._imputation import skips
from missreg._imputation.columns import fill_columns, with_values
from missreg._imputation.matching import nearest_donors
from missreg._imputation.parameters import METHODS
from missreg._imputation.protocol import ImputationModel, Shift
from missreg._imputation.support import Misfit, Support
from missreg._spec.variables import Variable
from missreg._types import Array

Seed = int | np.random.Generator | None
REPLICATES = 2_000  # of a variable's observed values, to judge the model's draws by


@dataclass(frozen=True)
class Ties:
    """What exact relations between columns ask of the imputer."""

    rules: Sequence[skips.Rule] = ()
    # For a column, the modelled functions of it. They would give its value away in matching.
    functions: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # For a column, the rows that keep the model's draw, since it agrees with an observed function.
    held: Mapping[str, Array] = field(default_factory=dict)


def check_options(m: int, method: str, pmm: bool | None, donors: int) -> None:
    require_choice("method", method, METHODS)
    require_count("m", m)
    require_count("donors", donors)
    if pmm is not None and pmm not in (True, False):
        raise MissregError(f"pmm must be None, True or False, not {pmm!r}.")


@dataclass(frozen=True)
class Imputer:
    """`pmm` is True to match every continuous variable, False for raw draws, or None to decide."""

    model: ImputationModel
    pmm: bool | None = None
    donors: int = 5
    ties: Ties = Ties()

    def completions(
        self, m: int, method: str, seed: Seed, shift: Shift | None = None
    ) -> Iterator[Table]:
        """The model's table, completed m times. Each imputation has a random stream of its own."""
        check_options(m, method, self.pmm, self.donors)
        first, *streams = np.random.default_rng(seed).spawn(m + 1)
        draws = islice(self.model.parameters(method, first), m)
        for params, rng in zip(draws, streams, strict=True):
            yield self.complete(params, rng, shift)

    def complete(
        self, params: Array, rng: np.random.Generator, shift: Shift | None = None
    ) -> Table:
        """One imputation at these parameters."""
        table, values = self.model.table, self._observed
        for stage, variables in enumerate(self.model.stages):
            values = self.model.draw(stage, values, params, rng, shift)
            # Gates come before what they govern, and columns before expressions of several.
            for variable in sorted(
                self._incomplete(variables),
                key=lambda v: (len(v.expression.columns) > 1, not v.categorical),
            ):
                if self.pmm is not False:
                    table, values = self._match(variable, table, values, params, rng)
                table, values = self._fill(variable, table, values, rng)
        return table

    # What is decided once, from the observed values.

    @cached_property
    def _observed(self) -> Values:
        return self.model.observed()

    def _incomplete(self, variables: Sequence[Variable]) -> list[Variable]:
        return [v for v in variables if is_missing(self._observed[v.code]).any()]

    @cached_property
    def _variables(self) -> list[Variable]:
        return self._incomplete([v for stage in self.model.stages for v in stage])

    @cached_property
    def _units(self) -> dict[str, Array]:
        return {v.code: self.model.units(v.expression.columns[0]) for v in self._variables}

    def _first_rows(self, variable: Variable, observed: bool) -> Array:
        """One row for each unit in which the variable is observed, or else missing."""
        is_first = self._units[variable.code] == np.arange(len(self.model.table))
        return np.flatnonzero(is_first & (is_missing(self._observed[variable.code]) != observed))

    @cached_property
    def _functions(self) -> set[str]:
        return {name for names in self.ties.functions.values() for name in names}

    @cached_property
    def _rules(self) -> list[skips.Rule]:
        imputed = {name for v in self._variables for name in v.expression.columns}
        names = [name for name in self.model.predictors() if name not in self._functions]
        found = skips.find_rules(self.model.table, names, imputed, self.model.units)
        return [*found, *self.ties.rules]

    @cached_property
    def _plans(self) -> dict[str, tuple[bool, dict[str, Support]]]:
        """For each continuous variable, whether to match it, and its columns' possible values."""
        model, plans = self.model, {}
        continuous = [v for v in self._variables if not v.categorical]
        rng, values = np.random.default_rng(0), self._observed
        for stage in range(len(model.stages)) if continuous else ():
            values = model.draw(stage, values, model.estimate, rng, None)
        for variable in continuous:
            rows = self._first_rows(variable, observed=True)
            own = self._observed[variable.code][rows]
            sample = np.sort(np.resize(rng.permutation(rows), REPLICATES))
            replicates = model.replicates(variable, self._hiding(variable, values), sample, rng)
            misfit, supports = Misfit.of(own, replicates), {}
            for name in variable.expression.columns:
                if (column := model.table.columns[name]).labels is None:
                    supports[name] = _support(column.values[rows], own, misfit)
            # A Poisson response's draws are on its scale already.
            are_counts = (replicates == replicates.round()).all()
            is_scale = not are_counts and all(support.closed for support in supports.values())
            plans[variable.code] = misfit.needs_matching or is_scale, supports
        return plans

    def _hiding(self, variable: Variable, values: Values) -> Values:
        """The values, without those of the modelled functions of this variable."""
        names = self.ties.functions.get(variable.expression.columns[0], ())
        hidden = [v for v in self._variables if v.name in names]
        return values | {
            v.code: np.full_like(values[v.code], -1 if v.categorical else np.nan) for v in hidden
        }

    # The steps of one imputation.

    def _match(
        self,
        variable: Variable,
        table: Table,
        values: Values,
        params: Array,
        rng: np.random.Generator,
    ) -> tuple[Table, Values]:
        """Give donors' values to the rows that need them. `table` holds what is final so far."""
        code, unit, name = variable.code, self._units[variable.code], variable.expression.columns[0]
        is_one_column = len(variable.expression.columns) == 1
        said = skips.verdicts(self._rules, name, table, unit) if is_one_column else {}
        wanting = self._recipients(variable, table, values, said)
        for sweep in self.model.sweeps(variable) if len(wanting) else ():
            recipients, donors = wanting[sweep[wanting]], self._first_rows(variable, observed=True)
            if not len(recipients):
                continue
            known = self._hiding(variable, values)
            pool = self.model.predictive(variable, known, self.model.estimate, donors, rng)
            targets = self.model.predictive(variable, known, params, recipients, rng)
            source, donated = np.full(len(table), -1), table.columns[name].values[donors]
            for members, eligible in skips.donor_pools(said, recipients, donors, donated):
                chosen = nearest_donors(pool[:, eligible], targets[:, members], self.donors, rng)
                source[recipients[members]] = donors[eligible[chosen]]
            rows = np.flatnonzero(source[unit] >= 0)
            source = source[unit[rows]]
            values = values | {code: values[code].copy()}
            values[code][rows] = values[code][source]
            if is_one_column:
                table = with_values(table, name, rows, table.columns[name].values[source])
        return table, values

    def _recipients(
        self, variable: Variable, table: Table, values: Values, said: Mapping[skips.Range, Array]
    ) -> Array:
        """The rows whose raw draw of this variable is replaced by a donor's value."""
        name, rows = variable.expression.columns[0], self._first_rows(variable, observed=False)
        rows = rows[~is_missing(values[variable.code][rows])]
        if name in self.ties.held:
            rows = rows[~self.ties.held[name][rows]]
        if name in self._functions:  # it will be computed
            return rows[:0]
        if not variable.categorical:
            return rows if self.pmm or said or self._plans[variable.code][0] else rows[:0]
        if not said:
            return rows[:0]
        continuous = {n for v in self._variables if not v.categorical for n in v.expression.columns}
        if continuous & skips.partners(self._rules, name):
            # A normal model of the amount misjudges what an amount of zero says about its gate.
            return rows[
                np.max([verdict[rows] for verdict in said.values()], axis=0) > skips.UNKNOWN
            ]
        drawn = fill_columns(table, [variable], values, np.random.default_rng(0)).columns[name]
        return rows[skips.violations(said, rows, drawn.values[rows])]

    def _fill(
        self, variable: Variable, table: Table, values: Values, rng: np.random.Generator
    ) -> tuple[Table, Values]:
        """Write the remaining draws into the variable's columns, once for each unit."""
        code, unit = variable.code, self._units[variable.code]
        first, place = np.unique(unit, return_inverse=True)
        before = table if len(first) == len(table) else table.take(first)
        filled = fill_columns(before, [variable], {code: values[code][first]}, rng)
        if self.pmm is None and not variable.categorical:
            for name, support in self._plans[code][1].items():
                rows = np.flatnonzero(before.columns[name].missing & ~filled.columns[name].missing)
                possible = self._possible(filled.columns[name].values[rows], support, rng)
                filled = with_values(filled, name, rows, possible)
        columns = {name: filled.columns[name].take(place) for name in variable.expression.columns}
        if variable.expression.bare and not variable.categorical:
            values = values | {code: columns[variable.expression.columns[0]].values}
        return table.with_columns(columns), values

    def _possible(self, drawn: Array, support: Support, rng: np.random.Generator) -> Array:
        """Rounded like the column. The rare draw out of bounds takes an observed value near it."""
        drawn = support.rounded(drawn)
        if (outside := support.excludes(drawn)).any():
            donors = 1 if support.closed else self.donors
            chosen = nearest_donors(support.seen[None], drawn[None, outside], donors, rng)
            drawn[outside] = support.seen[chosen]
        return drawn


def _support(column: Array, modelled: Array, misfit: Misfit) -> Support:
    """A column's support, with the bounds that were found on the modelled scale."""
    ends = [modelled.argmin()] if misfit.below else []
    ends += [modelled.argmax()] if misfit.above else []
    return Support.of(column).bounded(column.min() in column[ends], column.max() in column[ends])
