"""Finite mixtures."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from missreg._api.columns import normal_rows
from missreg._api.linear import OLS
from missreg._classic.mixture import Components, Mixture, log_densities
from missreg._classic.search import INITS, search, singular_bic
from missreg._conditionals.normal import VanishingVariance
from missreg._data.reading import gap_codes, read_columns
from missreg._data.source import Source
from missreg._design.rank import unbounded_error
from missreg._errors import MissregError, listing, require_choice, require_count, warn
from missreg._estep.prepared_rows import PreparedRows
from missreg._linalg import invert_upper
from missreg._model.reading import ModelOptions, read_model
from missreg._model.recipe import Recipe
from missreg._optimize.differences import jacobian
from missreg._optimize.loop import Settings, Solution, convergence_notes
from missreg._optimize.progress import Progress
from missreg._reporting import notes
from missreg._results.mixture import MixtureResults
from missreg._results.reporting import report, spread_names, spreads
from missreg._types import Array


class MixtureModel:
    """A mixture, as `missreg.mixture` builds it."""

    def __init__(
        self,
        what: Any,
        data: Any,
        components: Any,
        equal: bool,
        fixed: Any,
        options: dict[str, Any],
    ) -> None:
        self._counts = sorted(set(components)) if isinstance(components, Iterable) else [components]
        for count in self._counts or [0]:
            require_count("components", count)
        self._equal, self._fixed, self._regression = bool(equal), fixed or {}, None
        source = Source(data, arrays=True)
        if isinstance(what, str) and "~" in what and what not in source.names:
            resolved = read_model(what, data, Recipe(), ModelOptions(**options))
            self._regression = OLS(what, resolved)
            rows, self._na_values = resolved.prepare(), {}
            if gappy := [v.name for v in rows.design.spec.covariate_variables]:
                raise MissregError(
                    f"A mixture of regressions has no model for the gaps in {listing(gappy)}. Pass "
                    "missing='drop', or impute them first."
                )
        else:
            tables, names, said = read_columns(source, what, keep_empty=False, **options)
            rows = normal_rows(tables, names, said)
            self._na_values = gap_codes(options["na_values"], source, names, ())
        design = rows.design
        table, variables = design.data.table, design.spec.variables
        _require_full_rank(rows)
        y = np.column_stack([variable.expression.evaluate(table).values for variable in variables])
        x = (
            np.ones((len(y), 1))
            if self._regression is None
            else design.regression.coding.matrix(table)
        )
        self._rows, used = (x, y, table.index), ~np.isnan(y).all(axis=1)
        self._columns, self._weight = [v.name for v in variables], table.weights()[used]
        self._variables = notes.variable_rows(design)
        self._notes = design.data.notes + notes.on_rows(design)

        # Internally x is orthonormal, and y is what is left of it by least squares, over its SD.
        x, y = x[used], y[used]
        basis, triangle = np.linalg.qr(x)
        signs = np.sign(np.diag(triangle)) * np.sqrt(len(x))
        self._x, self._to_user = basis * signs, invert_upper(triangle) * signs
        self._centre = np.nanmean(y[:, :, None] * self._x[:, None], axis=0)
        rest = y - self._x @ self._centre.T
        self._sd = np.nanstd(rest, axis=0)
        self._y = rest / self._sd
        self._shift = -float(self._weight @ ~np.isnan(y) @ np.log(self._sd))
        self._constraints = {count: self._constrain(count) for count in self._counts}

    def fit(
        self,
        *,
        restarts: int = 10,
        seed: int = 0,
        init: str = "separate",
        criterion: str = "bic",
        maxiter: int = Settings.maxiter,
        tol: float = Settings.tol,
        accelerate: bool = True,
        progress: bool | None = None,
    ) -> MixtureResults:
        """Find the best maximum at which no component has collapsed.

        Parameters
        ----------
        restarts : int
            How many starts to try.
        seed : int
        init : {"separate", "pooled"}
            Whether the starting clusters have their own variances or a common one. The two can
            lead to different maxima, and "pooled" collapses less often.
        criterion : {"bic", "sbic"}
            Chooses among several numbers of components: BIC, or singular BIC.
        maxiter, tol, accelerate, progress
            As for `missreg.ols`.

        Returns
        -------
        MixtureResults
        """
        require_count("restarts", restarts)
        require_choice("init", init, INITS)
        require_choice("criterion", criterion, ["bic", "sbic"])
        settings, found = Settings(maxiter, tol, accelerate), {}
        with Progress(progress) as display:
            for count, fixed in self._constraints.items():
                # When every start collapses, the steadier kind of start gets its turn.
                for kind in dict.fromkeys([init, "pooled"]):
                    rows, rng = (
                        (self._x, self._y, self._weight),
                        np.random.default_rng([seed, count]),
                    )
                    problem, solution, reached = search(
                        *rows, fixed, self._equal, restarts, kind, rng, settings, display
                    )
                    if solution is not None:
                        found[count] = problem, solution, reached
                        break
        said = []
        if failed := [count for count in self._counts if count not in found]:
            message = (
                f"With {listing(failed)} components, every start ended with one collapsing onto a "
                "few rows. Use fewer, or equal_variances=True, or more restarts."
            )
            if not found:
                raise MissregError(message)
            said.append(warn(message))

        llfs = np.array([solution.point.llf + self._shift for _, solution, _ in found.values()])
        sizes, nobs = (
            np.array([problem.size for problem, _, _ in found.values()]),
            self._weight.sum(),
        )
        columns = {"llf": llfs, "parameters": sizes, "bic": sizes * np.log(nobs) - 2 * llfs}
        columns["sbic"] = singular_bic(list(found), llfs, sizes, nobs)
        selection = pd.DataFrame(columns, pd.Index(list(found), name="components"), dtype=float)
        problem, solution, reached = found[selection[criterion].idxmin()]
        said += convergence_notes(solution, settings, "Try fewer components.")
        if len(self._counts) > 1:
            said.append(
                f"The number of components minimises {criterion.upper()}; the errors take it as "
                "known."
            )
        return self._results(problem, solution, np.array(reached) + self._shift, selection, said)

    def _constrain(self, count: int) -> Components:
        """The `fixed` option on the internal scale."""
        d, k = self._centre.shape
        weights, means, spreads = (np.full((count, *s), np.nan) for s in ((), (d, k), (d, d)))
        for c, held in self._fixed.items():
            if (
                c not in range(count)
                or not isinstance(held, Mapping)
                or set(held) - {"weight", "mean", "variance"}
            ):
                raise MissregError(
                    f"fixed must map component numbers below {count} to dicts of 'weight', 'mean' "
                    "or 'variance', as in {0: {'mean': 0, 'variance': 1}}."
                )
            try:
                weights[c] = held.get("weight", np.nan)
                if "mean" in held:
                    user = np.reshape(held["mean"], (d, k))
                    means[c] = (np.linalg.solve(self._to_user, user.T).T - self._centre) / self._sd[
                        :, None
                    ]
                if "variance" in held:
                    spreads[c] = np.reshape(held["variance"], (d, d)) / np.outer(self._sd, self._sd)
                    np.linalg.cholesky(spreads[c])
            except (ValueError, TypeError):
                raise MissregError(
                    f"In fixed[{c}], a mean needs {d * k} numbers, and a variance a positive "
                    f"definite {d}-by-{d} matrix."
                ) from None
        left = 1 - np.nansum(weights)
        if (weights <= 0).any() or not (left > 0 if np.isnan(weights).any() else abs(left) < 1e-9):
            raise MissregError("The fixed weights must be positive, and leave room for the others.")
        if (
            not any(np.isnan(part).any() for part in (means, spreads))
            and np.isnan(weights).sum() < 2
        ):
            raise MissregError("fixed leaves nothing to estimate. Free a weight, mean or variance.")
        return Components(weights, means, spreads)

    def _on_user_scale(self, parts: Components) -> Components:
        coefficients = (self._centre + self._sd[:, None] * parts.coefficients) @ self._to_user.T
        return Components(
            parts.weights, coefficients, parts.covariances * np.outer(self._sd, self._sd)
        )

    def _llf_obs(self, parts: Components) -> pd.Series:
        """Each row's weighted log-density; zero in a row that has no value."""
        y, index = self._rows[1:]
        internal = logsumexp(log_densities(parts, self._x, self._y), axis=0)
        shares = np.zeros(len(index))
        shift = ~np.isnan(self._y) @ np.log(self._sd)
        shares[~np.isnan(y).all(axis=1)] = self._weight * (internal - shift)
        return pd.Series(shares, index)

    def _results(
        self,
        problem: Mixture,
        solution: Solution,
        reached: Array,
        selection: pd.DataFrame,
        said: list[str],
    ) -> MixtureResults:
        best = problem.unpack(solution.point.params)
        order = np.arange(len(best.weights))
        free = [c for c in order.tolist() if c not in self._fixed]
        order[free] = np.array(free, int)[
            np.argsort(best.coefficients[free, 0] @ self._x.mean(axis=0))
        ]

        def quantities(params: Array) -> Array:
            parts = self._on_user_scale(problem.unpack(params).take(order))
            means = parts.coefficients.reshape(len(order), -1)
            return np.column_stack([parts.weights, means, spreads(parts.covariances)]).ravel()

        columns = self._columns
        labels = (
            [f"mean({name})" for name in columns]
            if self._regression is None
            else self._regression.exog_names
        )
        labels = ["weight", *labels, *spread_names(columns)]
        names = pd.Index([f"{label}[{c}]" for c in range(len(order)) for label in labels])
        slopes = jacobian(quantities, solution.point.params, np.full(problem.size, 1e-4))
        slopes[np.abs(slopes).max(axis=1) < 1e-9 * np.abs(quantities(solution.point.params))] = 0.0
        found = report(
            solution, names, np.array([quantities(p) for p in solution.path]), slopes, self._shift
        )
        if np.isnan(found["params"]).any():
            unknown = listing(names[np.isnan(found["params"])])
            said.append(
                warn(
                    f"{unknown} is not identified, so it is NaN. Two components may coincide: use "
                    "fewer."
                )
            )
        if len(reached) > 1:
            hits = np.sum(reached > np.nanmax(reached) - 0.01)
            said.append(
                f"Of {len(reached)} starts, {hits} reached the best maximum and "
                f"{np.isnan(reached).sum()} collapsed."
            )
        said += ["The components' variances are equal."] * self._equal + [notes.AT_RANDOM] * bool(
            np.isnan(self._y).any()
        )
        values = vars(self._on_user_scale(best.take(order))) | {
            "selection": selection,
            "starts": reached,
        }
        values |= {"columns": columns, "na_values": self._na_values, "rows": self._rows}
        values["llf_obs"] = self._llf_obs(best)
        values["variables"] = [
            (name, gaps, rows, "normal mixture") for name, gaps, rows, _ in self._variables
        ]
        title = "Normal Mixture" if self._regression is None else "Mixture of Regressions"
        nobs = float(self._weight.sum())
        return MixtureResults(
            title=title,
            notes=said + self._notes,
            nobs=nobs,
            values=values,
            model=self._regression,
            **found,
        )


def _require_full_rank(rows: PreparedRows) -> None:
    """Refuse columns that are collinear, or that an empty cell leaves without an estimate."""
    design = rows.design
    try:
        rows.start()
    except VanishingVariance as vanished:
        raise unbounded_error(design.spec, vanished) from None
    if design.spec.response is None:
        return
    regression = design.regression
    if left_out := [name for name in regression.coding.names if name not in regression.columns]:
        raise MissregError(
            f"{listing(left_out)} is not estimable, since the design has an empty cell. Merge "
            "levels, or simplify the term."
        )


def mixture(
    formula_or_columns: str | Sequence[str],
    data: Any,
    *,
    components: int | Iterable[int] = 2,
    equal_variances: bool = False,
    fixed: Mapping[int, Mapping[str, Any]] | None = None,
    freq_weights: Any = None,
    na_values: Any = None,
    subset: Any = None,
    missing: str = "ml",
) -> MixtureModel:
    """A mixture of normals, whose cells may be missing, or a mixture of linear regressions.

    Parameters
    ----------
    formula_or_columns : str or list of str
        A formula, a column, or several columns.
    data : data frame or dict
    components : int or iterable of int
        With several, such as ``range(1, 7)``, the fit chooses among them.
    equal_variances : bool
        Give the components one variance, or one covariance matrix.
    fixed : dict, optional
        Hold parts of components, as in ``{0: {"mean": 0, "variance": 1, "weight": 0.9}}``. For
        regressions the "mean" is the coefficients.
    freq_weights, na_values, subset, missing
        As for `missreg.ols`.

    Returns
    -------
    MixtureModel
        A model with a ``fit`` method.
    """
    options = {
        "freq_weights": freq_weights,
        "na_values": na_values,
        "subset": subset,
        "missing": missing,
    }
    return MixtureModel(formula_or_columns, data, components, equal_variances, fixed, options)
