"""A model whose every choice has been made, together with its rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

from missreg._data.clusters import Clusters
from missreg._data.parts import Parts
from missreg._data.reading import read_labels
from missreg._data.source import Source
from missreg._data.table import Table
from missreg._design.model_frame import ModelFrame
from missreg._errors import MissregError
from missreg._estep.count_tails import extended
from missreg._estep.prepared_rows import PreparedRows
from missreg._formula.evaluation import ModelData
from missreg._formula.settling import refreshed
from missreg._model.recipe import Recipe
from missreg._spec.model import ModelSpec
from missreg._spec.statement import Statement

Weighting = Literal["freq_weights", "sampling_weights"]


@dataclass(eq=False)
class ResolvedModel:
    """What a constructor builds, and a fit starts from."""

    recipe: Recipe
    statement: Statement
    frame: ModelFrame  # the spec and the rows
    weighting: Weighting | None
    names: Mapping[str, Any]  # the caller's own objects that the formulas use
    source: Source | None = None  # the user's frame, which a loaded model lacks
    predictors: Sequence[list[str]] | None = None  # of each conditional, as a loaded model had them
    _rows: PreparedRows | None = field(default=None, init=False, repr=False)

    @property
    def spec(self) -> ModelSpec:
        return self.frame.spec

    @property
    def data(self) -> ModelData:
        return self.frame.data

    @property
    def response_name(self) -> str:
        return self.statement.formula.response.name

    @property
    def coefficient_names(self) -> list[str]:
        """Those that the results report."""
        response = self.spec.regression
        return self.frame.features.coding_of(response).names[response.reported]

    @property
    def columns(self) -> list[str]:
        """Those of the user's frame that it reads."""
        return self.recipe.columns_read(self.statement)

    def prepare(self) -> PreparedRows:
        """The rows made ready for the E-step, with the design. The first call reads them all."""
        if self._rows is None:
            self._rows = PreparedRows(self.frame, self.predictors)
        return self._rows

    def on(self, table: Table) -> ResolvedModel:
        """The formula alone on other rows, with its transforms as they were."""
        statement = self.statement.formula_alone()
        rows: Parts[Table] = Parts([refreshed(self.statement.written_factors, table)])
        data = ModelData(rows, {}, [], states=self.data.states, views=self.data.views)
        data, subjects = self.recipe.summarise(data, statement)
        frame = ModelFrame(self.recipe.resolve(statement, data.summaries, subjects), data)
        return ResolvedModel(self.recipe, statement, frame, self.weighting, self.names, self.source)

    def with_longer_sums(self, codes: Collection[str]) -> ResolvedModel:
        """The same model, with the sums over these missing counts taken twice as far."""
        spec = self.spec.with_variables(partial(extended, codes=codes))
        frame = ModelFrame(spec, self.data, self.frame.features.space.standardisers)
        return replace(self, frame=frame)

    def read_clusters(self, groups: Any) -> Clusters:
        """From a column's name, or an array with a label for each row of the user's frame."""
        if self.source is None:
            raise MissregError("A loaded model has no groups to read. Build it from its data.")
        name = self.source.per_row("groups", groups)
        return Clusters.of(read_labels(self.source, name, self.data.tables))
