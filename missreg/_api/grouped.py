"""What mixedlm and mmrm share: their rows, their fit and their standard errors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from missreg._api import notes
from missreg._api.base import Model
from missreg._api.chain_engine import Optimum
from missreg._api.grouped_engine import GroupedEngine
from missreg._api.subject_rows import SubjectRows, arrange, with_means
from missreg._covariance.fitting import Fit, fit_system
from missreg._covariance.kernel import Kernel
from missreg._covariance.system import System
from missreg._data.parts import Parts
from missreg._data.subjects import concatenate, group_codes
from missreg._data.summary import ColumnSummary
from missreg._data.table import Table
from missreg._errors import MissregError, listing
from missreg._estep.plan import EStepPlan, Workload
from missreg._estep.prepared_rows import PreparedRows
from missreg._fitting.covariance import check_options
from missreg._formula.evaluation import ModelData
from missreg._formula.expression import Expression
from missreg._io.anonymous import without_labels
from missreg._optimize.loop import Settings, convergence_notes
from missreg._optimize.progress import Progress
from missreg._postfit.marginal_means import covariate_means
from missreg._results.record import Record
from missreg._spec.model import ModelSpec
from missreg._spec.subject_means import SubjectMean, choose_means
from missreg._spec.subject_rules import infer_subject_model
from missreg._spec.subjects import SubjectSpec
from missreg._types import Array

COVARIANCES = {
    "model": (),
    "kenward-roger": (),
    "louis": (),
    "cluster": ("groups", "use_correction"),
}
TOLERANCE = 1e-6
BASELINE_REMEDY = (
    "If that is the baseline visit, leave its rows out with subset=. The baseline value can still "
    "be a covariate."
)
_SAID = {
    "model": "Standard errors are model-based. Under drop-out that depends on earlier "
    "responses, cov_type='louis' is the valid choice.",
    "kenward-roger": "Standard errors and F-tests are Kenward and Roger's, in the linear form.",
    "louis": "Standard errors are Louis', from the observed information.",
}
_FREEDOM = {"satterthwaite": "Satterthwaite's", "kenward-roger": "Kenward and Roger's"}
_ADJUSTED = (
    "REML and the standard errors allow for the missing covariates. The log-likelihood, AIC and "
    "BIC are those of the ML fit."
)


class GroupedModel(Model):
    """A linear model whose responses are correlated within groups of rows."""

    _title: ClassVar[str]
    _results: ClassVar[Any]
    _engine: ClassVar[type[GroupedEngine]] = GroupedEngine

    def __init__(
        self, formula: str, data: Any, unsupported: Mapping[str, Any], **options: Any
    ) -> None:
        if given := [name for name, value in unsupported.items() if value is not None]:
            raise MissregError(f"{self._kind} does not take {listing(given)}. Leave it out.")
        super().__init__(formula, data, **options)
        augmenter = self._frame.augmenter
        if bent := [
            v.name
            for v, own in zip(augmenter.continuous, augmenter.conflicts, strict=True)
            if own.any()
        ]:
            raise MissregError(
                f"The model is not linear in the incomplete {listing(bent)}, so it would need "
                f"numerical integration, which {self._kind} does not do. Remove the term, or pass "
                "missing='drop'."
            )
        workload = (
            EStepPlan(augmenter).workload(False, self._data.table)
            if augmenter.categoricals
            else Workload()
        )
        if workload.sampled_rows:
            raise MissregError(
                f"The gaps in {listing(workload.costliest)} have too many combinations to "
                "enumerate. Merge "
                "levels, or pass missing='drop'."
            )

    # What each kind of model supplies.

    def _groupings(self) -> list[tuple[str, ...]]:
        """The columns that name the levels of each grouping factor."""
        raise NotImplementedError

    def _kernel(self, table: Table, residuals: Array) -> Kernel:
        raise NotImplementedError

    def _describe(self, fit: Fit, record: Record) -> list[str]:
        """Add the covariance to the record, check it, and return notes on it."""
        raise NotImplementedError

    def _check_response(self) -> list[str]:
        """Refuse a visit whose response does not vary, or warn of it and return the warnings."""
        raise NotImplementedError

    def _row_expressions(self) -> list[Expression]:
        """What a new row needs for its variance."""
        raise NotImplementedError

    def _row_variances(self, table: Table, values: Mapping[str, Any]) -> Array:
        raise NotImplementedError

    def _covariance_is_within(self, other: Any) -> bool:
        """Whether this model's covariances are among the other's."""
        raise NotImplementedError

    def _error_law(
        self,
        table: Table,
        matrices: Any,
        scale: float,
        values: Mapping[str, Any],
        rng: np.random.Generator,
    ) -> tuple[Array, Callable[[Array], Array]]:
        """A draw of these rows' errors, and a function that multiplies by their covariance."""
        raise NotImplementedError

    def _missed_visits(self, answered: Table, missed: Table) -> Table:
        """`missed`, with a row for each visit that the frame left out altogether."""
        return missed

    def _ordered(self, table: Table) -> Table:
        return table

    def _slopes(self) -> set[str]:
        return set()

    # The shared work.

    def _survey(self, data: ModelData) -> ModelData:
        if not data.tables.in_memory:
            raise MissregError(f"{self._kind} needs its rows in memory. Call .compute() first.")
        response = self._statement.formula.response.expression.columns
        others = [f for f in self._terms() if f is not self._statement.formula.response]
        covariates = list(dict.fromkeys(name for f in others for name in f.expression.columns))
        rows = arrange(
            self._ordered(data.table),
            response,
            self._groupings(),
            self._keys(),
            covariates,
            self._slopes(),
        )
        given = len(data.table)
        # Levels and transforms are learnt from the rows that have a response.
        data = replace(
            data, rows=Parts([rows.answered]), notes=data.notes + rows.notes, missed=rows.missed
        )
        data, rows = self._including_means(data.including(self._factors()), rows)
        table = concatenate(rows.answered, rows.silent) if len(rows.silent) else rows.answered
        answers = len(rows.answered)
        gaps = {self._statement.formula.response.expression.code: (answers, given - answers)}
        if rows.subject is not None:
            first = table.take(np.unique(group_codes(table, rows.subject)[0], return_index=True)[1])
            expressions = [f.expression for f in others] + list(
                map(Expression.of_column, covariates)
            )
            for e in expressions:
                if set(e.columns) <= set(rows.constant):
                    seen = int(first.observed(e.columns).sum())
                    gaps[e.code] = (seen, len(first) - seen)
        self._options |= {
            "subject": rows.subject,
            "constant": rows.constant,
            "subject_counts": gaps,
        }
        return replace(data, rows=Parts([table]))

    def _including_means(self, data: ModelData, rows: SubjectRows) -> tuple[ModelData, SubjectRows]:
        """Add the subjects' means of row-level covariates, if a conditional will use them."""
        self._options["subject_means"] = []
        if rows.subject is None or rows.answered.observed(rows.constant).all():
            return data, rows
        table, visit = rows.answered, self._options["columns"].get("visit")
        means, said = choose_means(
            self._statement,
            data.summaries,
            table,
            rows.constant,
            subject=group_codes(table, rows.subject)[0],
            groupings=[group_codes(table, names)[0] for names in self._groupings()],
            visit=None if visit is None else group_codes(table, [visit])[0],
        )
        self._options["subject_means"] = [vars(mean) for mean in means]
        rows = with_means(rows, means, self._terms(), data.pooled)
        data = replace(
            data, rows=Parts([rows.answered]), missed=rows.missed, notes=data.notes + said
        )
        return data.including([factor for mean in means for factor in mean.factors]), rows

    def _subject_means(self) -> list[SubjectMean]:
        return [SubjectMean(**fields) for fields in self._options.get("subject_means", [])]

    def _subject_surveys(self) -> dict[str, ColumnSummary]:
        """The surveys, with subjects rather than rows counted for what is constant within them."""
        summaries, counts = self._data.summaries, self._options["subject_counts"]
        return summaries | {
            c: replace(summaries[c], observed=n, gaps=g) for c, (n, g) in counts.items()
        }

    def _subjects(self) -> SubjectSpec:
        options = self._options
        return SubjectSpec(
            options["subject"],
            options["constant"],
            self._subject_means(),
            options["subject_counts"],
        )

    def _spec(self) -> ModelSpec:
        return infer_subject_model(self._statement, self._subject_surveys(), self._subjects())

    def _state(self, rows: bool) -> dict[str, Any]:
        state = super()._state(rows)
        if rows:
            return state
        return state | {"data": without_labels(state["data"], self._identifiers())}

    def _identifiers(self) -> set[str]:
        """The grouping columns, less any whose levels are those of a term too."""
        columns = {name for names in self._groupings() for name in names}
        for factor in self._terms():
            name = factor.expression.columns[0]
            if factor.expression.bare and (
                factor.wrapped or self._data.column_summary(name).labelled
            ):
                columns.discard(name)
        return columns

    def _responses(self) -> tuple[Table, Array]:
        """The rows that have a response, and its values."""
        answered = self._data.table.where(self._data.table.weights() > 0)
        return answered, self._statement.formula.response.expression.evaluate(answered).values

    @cached_property
    def _system(self) -> System:
        return self._system_of(self._rows, self)

    def _system_of(self, rows: PreparedRows, covariance: GroupedModel) -> System:
        """Our rows, with any nested formula's design and any nested model's covariance."""
        table, names = self._data.table, self._options["subject"]
        subject = np.zeros(len(table), int) if names is None else group_codes(table, names)[0]
        answered = table.where(table.weights() > 0)
        return System(rows, subject, lambda residuals: covariance._kernel(answered, residuals))

    def _fit(
        self,
        reml: bool | None,
        method: str,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        small_sample: bool,
        start_params: Any,
        settings: Settings,
        progress: bool | None,
    ) -> Any:
        chained = len(self._design.spec.conditionals) > 1
        reml = True if reml is None else bool(reml)
        if cov_type is None:
            cov_type = "kenward-roger" if small_sample else "model"
            if chained and not reml:
                cov_type = "louis"
        options = check_options(cov_type, cov_kwds, COVARIANCES)
        cautions = self._check_response()
        with Progress(progress) as display:
            fit = fit_system(self._system, reml, method, settings, display, start_params)
        record = self._record(fit, cov_type)
        described = self._describe(fit, record)
        remarks = convergence_notes(fit.solution, settings)

        said, clusters = _SAID.get(cov_type), 0
        if cov_type == "cluster":
            groups = options.get("groups")
            codes = None if groups is None else self._clusters(groups).codes.items[0]
            covariance, clusters = fit.sandwich(codes)
            if options.get("use_correction", True):
                covariance *= clusters / (clusters - 1) * (record.nobs - 1) / record.df_resid
            said = f"Standard errors allow for {clusters:,} clusters."
            record.likelihood = "doubted"
        else:
            covariance = fit.covariance(cov_type)
        record.covariance = fit.user_block(covariance)
        if clusters and small_sample:
            same = {"complete": record.covariance, "observed": record.covariance}
            record.freedom = {"rule": "small sample", "df": clusters - 1, **same}
        elif not clusters:
            rule = "kenward-roger" if cov_type == "kenward-roger" else "satterthwaite"
            record.freedom = {"rule": rule, **record.values["satterthwaite"]}
            if rule == "kenward-roger":
                record.freedom |= fit.freedom(rule)
            said = f"{said} Degrees of freedom are {_FREEDOM[rule]}"
            said += ", reduced for the missing covariates." if chained else "."
        record.notes = [*remarks, *cautions, str(said), notes.AT_RANDOM, *described]
        if chained:
            record.notes.append(
                "FMI counts the gaps in covariates only, which are counted by subject."
            )
        if fit.ml is not None:
            record.notes.append(_ADJUSTED)
        record.notes += notes.on_likelihood(self._design)
        record.notes += notes.on_boundaries(self._design, fit.solution) + self._data.notes
        notes.mark_not_estimable(record, self._design.estimability)

        system, params = fit.system, fit.solution.point.params
        optimum = Optimum(system.design_params(params), system.design_covariance(covariance), 1.0)
        engine = self._engine(self, optimum, fit.solution)
        engine.fit = fit
        record.notes[:0] = engine.shape_warnings() if record.converged else []
        return self._results(self, record, engine)

    def _record(self, fit: Fit, cov_type: str) -> Record:
        design, system, solution = self._design, fit.system, fit.solution
        table, k = self._data.table, system.k
        nobs = float(system.answered.sum())
        columns = {name for v in design.spec.variables for name in v.expression.columns}
        constant = design.regression.has_constant(self._rows.pilot().cross_product)
        undefined = fit.undefined_components()
        return Record(
            title=self._title,
            names=list(self.exog_names),
            params=design.parameter_map.to_user(system.design_params(solution.point.params))[
                system.coefficients
            ],
            covariance=np.empty(0),
            terms=design.regression.coding.terms,
            effects=design.regression.coding.effects,
            fmi=fit.fmi(),
            llf=fit.likelihood.llf,
            # The restricted likelihood has no coefficient.
            parameters=fit.parameters - (k if fit.likelihood.reml else 0),
            nobs=nobs,
            nobs_complete=float((table.observed(columns) & system.answered).sum()),
            df_model=float(k - constant),
            df_resid=nobs - k,
            converged=bool(solution.converged),
            rate=fit.rate(),
            steps=len(solution.llfs) - 1,
            cov_type=cov_type,
            variables=notes.variable_rows(design, self._terms(), self._subject_surveys()),
            notes=[],
            values={
                "reml": fit.reml,
                "method": fit.method,
                "chained": system.candidates is not None,
                "satterthwaite": fit.freedom("satterthwaite"),
                "means": covariate_means(design, fit.mean_features()),
                "components": fit.component_table(undefined),
            },
        )
