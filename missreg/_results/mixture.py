"""The results of a mixture."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from missreg._classic.mixture import Components, log_densities
from missreg._data.reading import read_like
from missreg._data.source import Source
from missreg._errors import MissregError
from missreg._postfit.prediction import covariate_expressions
from missreg._results.plain import PlainResults
from missreg._results.tables import TextTable
from missreg._types import Array


class MixtureResults(PlainResults):
    """A fitted mixture. Free components are numbered by their first mean."""

    _kind = "mixture"

    @property
    def components(self) -> int:
        """How many there are."""
        return len(self._values["weights"])

    @property
    def weights(self) -> pd.Series:
        """Each component's share."""
        return pd.Series(self._values["weights"], copy=True).rename_axis("component")

    @property
    def means(self) -> pd.DataFrame:
        """A row for each component: its means, or for regressions its coefficients."""
        coefficients = self._values["coefficients"].reshape(self.components, -1).copy()
        names = self._values["columns"] if self._model is None else self._model.exog_names
        return pd.DataFrame(coefficients, self.weights.index, names)

    @property
    def covariances(self) -> Array:
        """Of shape (components, d, d). For regressions d is 1, and they are residual variances."""
        return self._values["covariances"].copy()

    @property
    def selection(self) -> pd.DataFrame:
        """``llf``, ``parameters``, ``bic`` and ``sbic`` for each number of components tried."""
        return self._values["selection"].copy()

    @property
    def llf_obs(self) -> pd.Series:
        """Each fitted row's share of `llf`, weight included."""
        return self._llf_obs()

    @property
    def membership(self) -> pd.DataFrame:
        """Each fitted row's probability of each component."""
        return self.predict_proba()

    def predict_proba(self, exog: Any = None) -> pd.DataFrame:
        """Membership probabilities, given whatever each row has observed.

        Parameters
        ----------
        exog : data frame or dict, optional
            The default is the fitted rows. For regressions it needs the response too.

        Returns
        -------
        pandas.DataFrame
        """
        x, y, index = self._rows(exog)
        values, known = self._values, np.isfinite(x).all(axis=1)
        parts = Components(values["weights"], values["coefficients"], values["covariances"])
        logs = log_densities(parts, np.nan_to_num(x), y)
        chances = np.exp(logs - logs.max(axis=0))
        return pd.DataFrame(
            np.where(known, chances / chances.sum(axis=0), np.nan).T, index, self.weights.index
        )

    def _rows(self, exog: Any) -> tuple[Array, Array, pd.Index]:
        if exog is None:
            if "rows" not in self._values:
                raise MissregError(
                    "This needs the fitted rows, and the fit was saved without them."
                )
            return self._values["rows"]
        if self._model is None:
            names = self._values["columns"]
            table = read_like(
                Source(exog, arrays=True), dict.fromkeys(names, True), self._values["na_values"]
            )
            return (
                np.ones((len(table), 1)),
                np.column_stack([table.columns[n].values for n in names]),
                table.index,
            )
        design = self._model._resolved.prepare().design
        response = design.spec.regression.variable.expression
        table = design.data.read_new(Source(exog), [*covariate_expressions(design), response])
        return (
            design.regression.coding.matrix(table),
            response.evaluate(table).values[:, None],
            table.index,
        )

    def _extra_tables(self) -> list[TextTable]:
        if len(self.selection) == 1:
            return []
        rows = [
            [str(k), f"{llf:.3f}", f"{p:.0f}", f"{bic:.1f}", f"{sbic:.1f}"]
            for k, llf, p, bic, sbic in self.selection.itertuples()
        ]
        return [
            TextTable(
                [["Components", "Log-Likelihood", "Parameters", "BIC", "Singular BIC"], *rows],
                "lrrrr",
            )
        ]
