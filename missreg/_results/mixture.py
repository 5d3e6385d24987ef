"""The results of a mixture."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
import pandas as pd

from missreg._classic.mixture import membership
from missreg._data.reading import read_like
from missreg._data.source import Source
from missreg._errors import MissregError
from missreg._model.resolved import ResolvedModel
from missreg._naming import own_methods
from missreg._postfit.prediction import covariate_expressions
from missreg._reporting.plain import LabelledRows, PlainRecord
from missreg._results.plain import PlainResults
from missreg._results.tables import TextTable
from missreg._types import Array


class ComponentRegression(Protocol):
    """The model of one component of a mixture of regressions. It codes new rows."""

    exog_names: list[str]

    @property
    def _resolved(self) -> ResolvedModel: ...

    def _state(self, rows: bool) -> dict[str, Any]: ...


@own_methods
class MixtureResults(PlainResults):
    """A fitted mixture. Free components are numbered by their first mean."""

    _kind = "mixture"

    def __init__(self, record: PlainRecord, regression: ComponentRegression | None = None) -> None:
        super().__init__(record)
        assert record.mixture is not None
        self._mixture = record.mixture
        self._regression = regression

    @property
    def components(self) -> int:
        """How many there are."""
        return len(self._mixture.parameters.weights)

    @property
    def weights(self) -> pd.Series:
        """Each component's probability."""
        return pd.Series(self._mixture.parameters.weights, copy=True).rename_axis("component")

    @property
    def means(self) -> pd.DataFrame:
        """A row for each component: its means, or for regressions its coefficients."""
        coefficients = self._mixture.parameters.coefficients.reshape(self.components, -1).copy()
        names = self._mixture.columns if self._regression is None else self._regression.exog_names
        return pd.DataFrame(coefficients, self.weights.index, names)

    @property
    def covariances(self) -> Array:
        """Of shape (components, d, d). For regressions d is 1, and they are residual variances."""
        return self._mixture.parameters.covariances.copy()

    @property
    def selection(self) -> pd.DataFrame:
        """``llf``, ``parameters``, ``bic`` and ``sbic`` for each number of components tried."""
        return self._mixture.selection.copy()

    @property
    def llf_obs(self) -> pd.Series:
        """Each fitted row's share of `llf`, weight included."""
        return self._recorded_llf_obs()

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
        rows = self._fitted_rows() if exog is None else self._read_rows(exog)
        probabilities = membership(self._mixture.parameters, rows.x, rows.y)
        return pd.DataFrame(probabilities, rows.labels, self.weights.index)

    def _fitted_rows(self) -> LabelledRows:
        if self._mixture.rows is None:
            raise MissregError("This needs the fitted rows, and the fit was saved without them.")
        return self._mixture.rows

    def _read_rows(self, frame: Any) -> LabelledRows:
        if self._regression is None:
            names = self._mixture.columns
            is_numeric = dict.fromkeys(names, True)
            table = read_like(Source(frame, arrays=True), is_numeric, self._mixture.na_values)
            x = np.ones((len(table), 1))
            y = np.column_stack([table.columns[name].values for name in names])
        else:
            design = self._regression._resolved.prepare().design
            response = design.spec.regression.variable.expression
            table = design.data.read_new(Source(frame), [*covariate_expressions(design), response])
            x = design.regression.coding.matrix(table)
            y = response.evaluate(table).values[:, None]
        return LabelledRows(x, y, table.index)

    def _extra_tables(self) -> list[TextTable]:
        if len(self.selection) == 1:
            return []
        rows = [["Components", "Log-Likelihood", "Parameters", "BIC", "Singular BIC"]]
        for count, llf, parameters, bic, sbic in self.selection.itertuples():
            rows.append(
                [str(count), f"{llf:.3f}", f"{parameters:.0f}", f"{bic:.1f}", f"{sbic:.1f}"]
            )
        return [TextTable(rows, "lrrrr")]

    def _state(self, rows: bool) -> dict[str, Any]:
        model = None if self._regression is None else self._regression._state(rows)
        return super()._state(rows) | {"model": model}
