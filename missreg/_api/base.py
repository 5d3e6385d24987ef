"""What every formula model does: check its options, read its data, and be saved."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from missreg._conditionals.registry import NORMAL
from missreg._data.column import Column
from missreg._data.parts import Parts
from missreg._data.reading import Request, checked_weights, gap_codes, read, read_labels
from missreg._data.source import Source
from missreg._data.table import Table
from missreg._design.design import Design
from missreg._design.model_frame import ModelFrame
from missreg._errors import MissregError, listing, require_choice
from missreg._estep.prepared_rows import PreparedRows
from missreg._fitting.covariance import Clusters
from missreg._formula.evaluation import ModelData
from missreg._formula.expression import Expression
from missreg._formula.numerals import kept_as_text
from missreg._formula.parsing import Factor, Formula
from missreg._formula.scope import Scope, caller_names
from missreg._formula.settling import frame_dtypes, refreshed, settle, settle_contrast
from missreg._io import saved_data
from missreg._io.format1 import model as format1
from missreg._io.format1.parsing import Format1Parser
from missreg._io.saved_model import RememberingParser, describe_model, restore_model
from missreg._spec.composites import plan_composites
from missreg._spec.model import ConditionalSpec, ModelSpec, Role
from missreg._spec.response_columns import LOWER, OFFSET, UPPER
from missreg._spec.rules import infer_model
from missreg._spec.subjects import SubjectSpec
from missreg._spec.variables import Statement, continuous_variable


class Model:
    """A formula on a table.

    Attributes
    ----------
    formula : str
    endog_names : str
        The response.
    exog_names : list of str
        The coefficients.
    """

    _kind: ClassVar[str]  # its name in saved fits
    endog_names: str
    exog_names: list[str]

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        covariates: str | Sequence[str] = "auto",
        auxiliary: str | Sequence[str] | None = None,
        freq_weights: Any = None,
        sampling_weights: Any = None,
        na_values: Any = None,
        subset: Any = None,
        missing: str = "ml",
        settings: Mapping[str, Any] | None = None,
        columns: Mapping[str, Any] | None = None,
    ) -> None:
        """`settings` and per-row `columns` are what a kind of model adds to the shared options."""
        if isinstance(covariates, str) and "~" not in covariates:
            require_choice("covariates", covariates, ["auto", "joint", "cellwise"])
        else:
            covariates = _strings("covariates", covariates)
        if freq_weights is not None and sampling_weights is not None:
            raise MissregError("Give freq_weights or sampling_weights, not both.")
        weights = {"freq_weights": freq_weights, "sampling_weights": sampling_weights}
        weighting = next((name for name, value in weights.items() if value is not None), None)

        self.formula = formula
        self._source: Source | None = Source(data)
        source = self._source
        self._saved: dict[str, Any] | None = None
        self._options: dict[str, Any] = {
            "formula": formula,
            "covariates": covariates,
            "auxiliary": _strings("auxiliary", auxiliary),
            "weighting": weighting,
            "columns": {
                k: source.per_row(k, v) for k, v in (columns or {}).items() if v is not None
            },
            **(settings or {}),
        }
        self._scope = Scope(source.names, caller_names(), source)
        names = self._columns()
        arrays = self._scope.arrays
        for name, array in arrays.items():
            source.attach(name, array)
        self._scope.release()

        keys = {*self._keys(), *self._unchecked()} - {
            n for f in self._terms() for n in f.expression.columns
        }
        factors = self._parsed_factors()
        dtypes = frame_dtypes(source, factors)
        request = Request(
            names,
            keys
            | {f.expression.columns[0] for f in self._terms() if f.wrapped and f.expression.bare},
            self._optional(),
            gap_codes(na_values, source, names, keys),
            missing,
            None if subset is None else source.row_filter(subset),
            weighting and source.per_row(weighting, weights[weighting]),
            keys,
            as_text=partial(kept_as_text, factors, self._keys(), dtypes),
        )
        tables, notes = read(source, request)
        if weighting:
            tables = checked_weights(tables, weighting)
        self._check_shared_columns(tables)
        tables = settle(factors, dtypes, tables)
        empty = whole = None
        if tables.in_memory:
            (table,) = tables.items
            empty, whole, tables = table.empty, table.whole, Parts([replace(table, whole=None)])
        views = {f.expression.code: f.expression.view for f in factors if f.expression.view}
        data = self._survey(
            ModelData(tables, request.na_values, notes, missed=empty, views=views, arrays=[*arrays])
        )
        for factor in self._terms():
            settle_contrast(factor, data.summaries[factor.expression.code], whole)
        self._data = data.with_level_warnings(
            f for f in self._terms() if not set(self._keys()) >= set(f.expression.columns)
        )
        stated = {formula.response for formula in self._statement.stated}
        inferred = [f for f in self._statement.covariate_factors if f not in stated]
        composites = plan_composites(inferred, self._data, linear_only=bool(self._keys()))
        self._statement = replace(self._statement, composites=composites)
        self.endog_names = self._statement.formula.response.name
        self.exog_names = list(self._frame.features.coding_of(self._frame.spec.regression).names)

    @cached_property
    def _data(self) -> ModelData:
        assert self._saved is not None
        data, factors = saved_data.restore_data(self._saved["data"]), self._factors()
        for factor in self._parsed_factors():
            factor.expression.view = data.views.get(factor.expression.code)
        return data.including(factors)

    @cached_property
    def _frame(self) -> ModelFrame:
        if self._saved is None:
            return ModelFrame(self._spec(), self._data)
        spec = self._resolved[1]
        if spec is None:
            spec = format1.resolve(self._saved, self._statement, self._data.summaries)
        spec = replace(spec, subjects=self._subjects())
        return ModelFrame(spec, self._data, self._saved["structure"]["standardisers"])

    @cached_property
    def _rows(self) -> PreparedRows:
        predictors = None if self._saved is None else self._saved["structure"]["predictors"]
        return PreparedRows(self._frame, predictors)

    @property
    def _design(self) -> Design:
        return self._rows.design

    def _subjects(self) -> SubjectSpec | None:
        return None

    def _spec(self) -> ModelSpec:
        formula, summaries = self._statement.formula, self._data.summaries
        variable = continuous_variable(formula.response, summaries, "response")
        response = ConditionalSpec([variable], formula.terms, Role.RESPONSE, NORMAL)
        return infer_model(self._statement, summaries, response)

    @cached_property
    def _parser(self) -> RememberingParser:
        return RememberingParser(self._scope) if self._saved is None else self._resolved[0]

    @cached_property
    def _resolved(self) -> tuple[RememberingParser, ModelSpec | None]:
        """A saved fit's formulas and conditionals. Format 1 has none, so its own rules run."""
        assert self._saved is not None
        if "resolved" in self._saved:
            parser = RememberingParser(self._scope)
            return parser, restore_model(self._saved["resolved"], parser)
        summaries = saved_data.restore_data(self._saved["data"]).summaries
        frozen = Format1Parser(self._saved["columns"], self._scope.lookup, summaries)
        return RememberingParser(self._scope, frozen), None

    @cached_property
    def _statement(self) -> Statement:
        covariates, parser = self._options["covariates"], self._parser
        stated = [] if isinstance(covariates, str) else [parser.formula(c) for c in covariates]
        auxiliary = [parser.variable(name) for name in self._options["auxiliary"]]
        mode = covariates if isinstance(covariates, str) else "auto"
        return Statement(self._parse_formula(), mode, stated, auxiliary)

    def _parse_formula(self) -> Formula:
        return self._parser.formula(self.formula)

    def _factors(self) -> list[Factor]:
        """Every factor that the model reads."""
        keys = [Factor(name, self._parser.column(name), wrapped=True) for name in self._keys()]
        return self._terms() + keys

    def _parsed_factors(self) -> list[Factor]:
        """The factors as the user wrote them, also those that the model replaces with its own."""
        terms = (term for sides in self._parser.parsed_sides.values() for term in sum(sides, []))
        written = [factor for term in terms for factor in term]
        return list(dict.fromkeys([*written, *self._parser.parsed_variables.values()]))

    def _terms(self) -> list[Factor]:
        """The factors of all its formulas."""
        return self._statement.factors

    def _keys(self) -> list[str]:
        """Columns that place a row, such as its subject and visit."""
        return []

    def _check_shared_columns(self, tables: Parts[Table]) -> None:
        """Refuse a change score whose baseline has gaps: its rows' later values would be lost."""
        response = self._statement.formula.response
        covariates = {n for f in self._statement.covariate_factors for n in f.expression.columns}
        own = [name for name in response.expression.columns if name not in covariates]
        for name in covariates.intersection(response.expression.columns) if own else []:
            if lost := tables.total(partial(_rows_with_but_without, own, name)):
                raise MissregError(
                    f"The response {response.name} is computed from the covariate {name!r}, which "
                    f"is missing in {lost:,} rows that have {listing(own)}. Those rows would be "
                    f"lost, which can bias the fit. Make {own[0]!r} itself the response: with "
                    f"{name!r} as a term, a change score has the same coefficients but that one. "
                    "Or pass missing='drop'."
                )

    def _survey(self, data: ModelData) -> ModelData:
        return data.including(self._factors())

    def _columns(self) -> list[str]:
        """Every column that the model reads."""
        return list(dict.fromkeys(name for f in self._factors() for name in f.expression.columns))

    def _unchecked(self) -> list[str]:
        """Columns in which no number is suspect."""
        return []

    def _optional(self) -> set[str]:
        """Columns whose gaps the `missing` option does not concern."""
        auxiliary = self._statement.auxiliary
        needed = {n for f in self._factors() if f not in auxiliary for n in f.expression.columns}
        return {name for factor in auxiliary for name in factor.expression.columns} - needed

    def _on(self, table: Table) -> Self:
        """The same formula on other rows, with its transforms as they were and no other links."""
        model = type(self).__new__(type(self))
        model.formula, model.endog_names, model._scope = self.formula, self.endog_names, self._scope
        model._source, model._saved, model._parser = self._source, None, self._parser
        model._options = self._options | {"covariates": "auto", "auxiliary": []}
        states, views = self._data.states, self._data.views
        table = refreshed(self._parsed_factors(), table)
        model._data = model._survey(ModelData(Parts([table]), {}, [], states=states, views=views))
        model.exog_names = list(model._frame.features.coding_of(model._frame.spec.regression).names)
        return model

    def _extra_df(self, other: Any) -> int:
        """How many parameters a nested model saves, beside coefficients."""
        return 0

    def _require_comparable(self, other: Model) -> None:
        """Refuse to compare likelihoods of different responses, rows or weights."""
        ours, theirs = self._statement.formula, other._statement.formula
        if ours.response.expression != theirs.response.expression:
            raise MissregError(
                f"The fits have different responses, {self.endog_names} and {other.endog_names}, "
                "so their likelihoods cannot be compared."
            )
        names = list(dict.fromkeys(n for f in theirs.factors for n in f.expression.columns))
        known = {name for factor in self._factors() for name in factor.expression.columns}
        if extra := [name for name in names if name not in known]:
            raise MissregError(
                f"{theirs.text!r} is not nested in {ours.text!r}: it uses {listing(extra)}. Call "
                "compare_lr_test on the larger model."
            )
        if not self._data.same_rows_as(other._data, [*names, LOWER, UPPER, OFFSET]):
            raise MissregError(
                "The fits are of different rows, weights or offsets, so their likelihoods cannot "
                "be compared. Give both the same data and options, and avoid missing='drop'."
            )

    def _clusters(self, groups: Any) -> Clusters:
        if self._source is None:
            raise MissregError("A loaded model has no groups to read. Build it from its data.")
        name = self._source.per_row("groups", groups)
        labels: Parts[Column] = read_labels(self._source, name, self._data.tables)
        return Clusters.of(labels)

    def _state(self, rows: bool) -> dict[str, Any]:
        state = self._described() if self._saved is None else self._saved
        if rows or state["data"].get("stripped"):
            return state
        needed = [factor.expression for factor in (*self._terms(), *self._parsed_factors())]
        needed += [variable.expression for variable in self._design.spec.variables]
        # The groups of a random term are parsed like terms, but have no coefficients.
        grouping = {Expression.of_column(name) for name in self._keys()}
        grouping -= {factor.expression for factor in self._terms()}
        return saved_data.without_rows(state, set(needed) - grouping, self._keys())

    def _described(self) -> dict[str, Any]:
        return {
            "kind": self._kind,
            "options": self._options,
            "response": self.endog_names,
            "coefficients": self.exog_names,
            "columns": self._columns(),
            "names": saved_data.describe_names(self._scope.used),
            "data": saved_data.describe_data(self._data),
            "resolved": describe_model(self._parser, self._design.spec, self._data.summaries),
            "structure": {
                "standardisers": dict(self._design.space.standardisers),
                "predictors": self._design.predictors,
            },
        }

    @classmethod
    def _restore(cls, state: dict[str, Any], names: Mapping[str, Any]) -> Self:
        """The model of a saved fit. No formula is evaluated until something needs it."""
        model = cls.__new__(cls)
        model._saved, model._source, model._options = state, None, state["options"]
        model.formula = model._options["formula"]
        model.endog_names, model.exog_names = state["response"], list(state["coefficients"])
        model._scope = Scope(state["columns"], saved_data.SavedNames(state["names"], names))
        return model


def _rows_with_but_without(present: list[str], absent: str, table: Table) -> int:
    return int(np.count_nonzero(table.observed(present) & table.columns[absent].missing))


def _strings(option: str, value: Any) -> list[str]:
    items = [] if value is None else [value] if isinstance(value, str) else value
    if not np.iterable(items) or not all(isinstance(item, str) for item in items):
        raise MissregError(f"{option} must be a string or a list of strings, not {value!r}.")
    return list(items)
