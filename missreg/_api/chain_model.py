"""Fitting a model whose formula is one link of a chain."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np

from missreg._api import notes
from missreg._api.base import Model
from missreg._api.chain_engine import ChainEngine, Optimum
from missreg._errors import DataWarning, MissregError, listing, require_choice, require_count, warn
from missreg._estep.plan import Accuracy, EStepPlan
from missreg._fitting import covariance as estimators
from missreg._fitting.separated_cells import describe_separation
from missreg._fitting.solving import Solved, complete_covariance, integration_notes, refit, solve
from missreg._optimize.information import ObservedInformation, supplemented_information
from missreg._optimize.loop import Settings, Solution, convergence_notes
from missreg._optimize.progress import Progress
from missreg._results.record import Record
from missreg._results.results import Results
from missreg._types import Array


class ChainModel(Model):
    """A regression whose incomplete covariates have links of their own."""

    _title: ClassVar[str]
    _results: ClassVar[type[Results]]
    _engine: ClassVar[type[ChainEngine]] = ChainEngine

    def fit(
        self,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        small_sample: bool = False,
        start_params: Any = None,
        maxiter: int = Settings.maxiter,
        tol: float = Settings.tol,
        accelerate: bool = True,
        progress: bool | None = None,
        method: str = "auto",
        seed: int = 0,
    ) -> Any:
        """Maximise the likelihood of everything that was observed.

        Parameters
        ----------
        cov_type : {"louis", "HC0", "cluster", "bootstrap", "sem"}, optional
            The default is "louis", or "HC0" with sampling weights.
        cov_kwds : dict, optional
            ``groups`` and ``use_correction`` for "cluster"; ``nrep``, ``seed`` and ``groups`` for
            "bootstrap".
        small_sample : bool
            Scale the covariance by n/(n - k), and use t on (n - k)(1 - fmi) degrees of freedom.
        start_params : array_like, optional
            Starting values for the formula's coefficients.
        maxiter : int
            The most steps to take.
        tol : float
            Stop when the maximum is within this many standard errors.
        accelerate : bool
            False gives plain EM.
        progress : bool, optional
            Show progress. The default shows it for a long fit, on a terminal or in a notebook.
        method : {"auto", "em", "mcem"}
            "auto" samples only the rows that are too large to enumerate or integrate. "em" refuses
            such rows, and "mcem" samples every row that has a gap.
        seed : int
            For Monte Carlo EM.

        Returns
        -------
        Results
        """
        sampled = self._options["weighting"] == "sampling_weights"
        cov_type = ("HC0" if sampled else "louis") if cov_type is None else cov_type
        options = estimators.check_options(cov_type, cov_kwds)
        if sampled and cov_type in ("louis", "sem"):
            raise MissregError(
                f"cov_type={cov_type!r} takes weights for counts of rows, which sampling weights "
                "are not. Use 'HC0', 'cluster' or 'bootstrap'."
            )
        if not isinstance(options.get("groups"), estimators.Clusters | None):
            options["groups"] = self._clusters(options["groups"])
        settings, plan = Settings(maxiter, tol, accelerate), self._plan(method, seed)
        design = self._design
        with Progress(progress) as display:
            display.update("reading the rows")
            solved = solve(self._rows, settings, display, plan, start_params)
            solution = solved.solution
            remarks = convergence_notes(solution, settings)
            assert solution.observed_information is not None
            louis = solution.observed_information.covariance()
            covariance, said, clusters = self._covariance(cov_type, options, solved, louis, display)

        complete = complete_covariance(design, solved)
        record = self._record(solved, cov_type, louis, complete)
        record.values |= {"method": solved.method, "mc_error": solved.mc_error}
        remarks += integration_notes(self._rows, solved, np.sqrt(np.diag(record.covariance)))
        inflation = record.nobs / record.df_resid if small_sample else 1.0
        corrected = cov_type == "cluster" and options.get("use_correction", True)
        if corrected:
            covariance *= clusters / (clusters - 1) * (record.nobs - 1) / record.df_resid
        else:
            covariance = covariance * inflation
        if small_sample:
            record.freedom = {
                "rule": "small sample",
                "df": min(record.df_resid, clusters - 1) if clusters else record.df_resid,
                "complete": complete,
                "observed": record.covariance,
            }
        record.covariance = self._block(covariance)
        record.likelihood = (
            "pseudo" if sampled else "full" if cov_type in ("louis", "sem") else "doubted"
        )
        record.notes = [
            *remarks,
            *self._remarks(),
            *said,
            *notes.on_inference(record, self._options["weighting"]),
            *notes.on_likelihood(design),
            *notes.on_boundaries(design, solution),
            *self._data.notes,
            *notes.on_rows(design),
        ]
        notes.mark_not_estimable(record, solved.estimability)
        if solved.separation is not None:
            message = describe_separation(design, solved.separation, solved.estimability)
            record.notes.insert(0, warn(message, DataWarning))
        optimum = Optimum(solution.point.params, covariance, inflation, solved.accuracy)
        engine = self._engine(self, optimum, solution)
        engine.clusters = options.get("groups")
        record.notes[:0] = engine.shape_warnings() if record.converged else []
        return self._results(self, record, engine)

    def _plan(self, method: str, seed: int) -> Accuracy:
        require_choice("method", method, ["auto", "em", "mcem"])
        require_count("seed", seed, 0)
        count = partial(EStepPlan(self._frame.augmenter).workload, False)
        if method == "em" and (workload := self._data.tables.total(count)).sampled_rows:
            raise MissregError(
                f"{workload.sampled_rows:,} rows have too many combinations of missing values to "
                f"enumerate; the worst lacks {listing(workload.costliest)}. Merge levels, or "
                "leave method= out so that Monte Carlo EM can sample those rows."
            )
        return Accuracy(seed=int(seed), sample_all=method == "mcem")

    def _remarks(self) -> list[str]:
        """Notes on the response."""
        return []

    def _block(self, covariance: Array) -> Array:
        """The coefficients' block, on the user's scale."""
        span = self._design.regression.coefficients
        matrix = self._design.combinations[:, span]
        return matrix @ covariance[span, span] @ matrix.T

    def _covariance(
        self,
        kind: str,
        options: dict[str, Any],
        solved: Solved,
        louis: Array,
        display: Progress,
    ) -> tuple[Array, list[str], int]:
        """The covariance of all parameters, notes on it, and the number of clusters or zero."""
        point, groups = solved.solution.point, options.get("groups")
        replicated = self._options["weighting"] != "sampling_weights"
        if kind == "louis":
            return louis, ["Standard errors are Louis', from the observed information."], 0
        if kind == "sem":
            problem = solved.problem
            complete = problem.complete_information(point.expected, point.params)
            missing = supplemented_information(problem.update, point.params, complete)
            observed_information = ObservedInformation(
                complete, missing, problem.information_floor(point.expected)
            )
            return observed_information.covariance(), ["Standard errors are by supplemented EM."], 0
        if kind == "bootstrap":
            rng, nrep = np.random.default_rng(options.get("seed", 0)), options.get("nrep", 500)
            samples = estimators.resampled_weights(self._data.table, groups, replicated, rng)
            again = partial(
                refit, self._rows, point.params, solved.accuracy, estimability=solved.estimability
            )
            draws, said = estimators.bootstrap(again, samples, nrep, display)
            unit = f"the {groups.count:,} clusters" if groups else "rows"
            said.insert(
                0, f"Standard errors are from {len(draws):,} bootstrap resamples of {unit}."
            )
            return np.cov(draws.T), said, groups.count if groups else 0
        scores = self._rows.posterior(point.params, solved.accuracy).row_scores
        if kind == "HC0":
            meat = estimators.row_meat(self._data.tables, scores, replicated)
            return louis @ meat @ louis, ["Standard errors are sandwich estimates (HC0)."], 0
        meat, count = estimators.cluster_meat(self._data.tables, scores, options["groups"])
        return louis @ meat @ louis, [f"Standard errors allow for {count:,} clusters."], count

    def _record(self, solved: Solved, cov_type: str, louis: Array, complete: Array) -> Record:
        design, solution = self._design, solved.solution
        observed_information, estimability = solution.observed_information, solved.estimability
        assert observed_information is not None
        user = design.parameter_map.to_user(solution.point.params)
        observed = self._block(louis)
        finite = estimability.coefficient_limits()[estimability.fitted] == 0
        fmi = np.zeros(len(finite))
        fmi[finite] = 1 - np.diag(complete)[finite] / np.diag(observed)[finite]
        counted = self._options["weighting"] == "freq_weights"
        _, nobs, whole = design.coverage.weights if counted else design.coverage.rows
        k = len(design.regression.columns)
        constant = design.regression.has_constant(solution.point.expected.cross_product)
        return Record(
            title=self._title,
            names=list(self.exog_names),
            params=user[design.regression.coefficients],
            covariance=observed,
            terms=design.regression.coding.terms,
            effects=design.regression.coding.effects,
            fmi=np.where(fmi < 1e-12, 0.0, fmi),
            llf=float(solution.point.llf + self._rows.llf_shift()),
            parameters=design.chain.size - self._uncounted(),
            nobs=float(nobs),
            nobs_complete=float(whole),
            df_model=float(k - constant),
            df_resid=float(nobs - k),
            converged=bool(solution.converged),
            rate=observed_information.rate,
            steps=len(solution.llfs) - 1,
            cov_type=cov_type,
            variables=notes.variable_rows(design, self._factors(), design.sources.summaries),
            notes=[],
            values=self._values(solution, user, constant),
        )

    def _uncounted(self) -> int:
        """statsmodels' AIC does not count the scale."""
        return self._design.regression.conditional.size - len(self._design.regression.columns)

    def _values(self, solution: Solution, user: Array, constant: bool) -> dict[str, Any]:
        """What this kind of model reports beside its coefficients."""
        raise NotImplementedError
