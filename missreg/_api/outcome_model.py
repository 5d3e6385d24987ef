"""What the models with a non-normal response share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from missreg._api.chain_engine import ChainEngine
from missreg._api.chain_model import ChainModel
from missreg._data.column import Column, read_column
from missreg._data.reading import read_like
from missreg._data.source import Source
from missreg._data.table import Table
from missreg._errors import MissregError
from missreg._optimize.loop import Solution
from missreg._postfit.margins import average_effects
from missreg._postfit.prediction import Moments, Predictor
from missreg._spec.response_columns import OFFSET, offset_columns
from missreg._types import Array


class OutcomeEngine(ChainEngine):
    def predict_outcome(
        self, data: Any, errors: bool, linear: bool, supplied: Mapping[str, Any]
    ) -> tuple[Moments, pd.Index]:
        """`supplied` may hold an offset and an exposure for the rows."""
        table, optimum = self._table(data), self.optimum
        names = {
            r: n for r, n in self.model._options["columns"].items() if r in ("offset", "exposure")
        }
        supplied = {role: value for role, value in supplied.items() if value is not None}
        if unused := supplied.keys() - names.keys():
            raise MissregError(f"The model has no {unused.pop()}. Leave it out.")
        if names and (data is not None or supplied):
            parts = {
                r: (n, self._offset(r, n, data, table, supplied.get(r))) for r, n in names.items()
            }
            table = table.with_columns(offset_columns(parts))
        lost = table.columns[OFFSET].missing if names else np.zeros(len(table), dtype=bool)
        covariance = optimum.covariance if errors else None
        predictor = Predictor(
            self.design, optimum.params, covariance, self.record.estimable(), linear
        )
        moments = Moments.unknown(predictor.outputs, len(table))
        moments.put(~lost, predictor(table.where(~lost)))
        return moments, table.index

    def predict(self, data: Any, errors: bool) -> tuple[Moments, pd.Index]:
        return self.predict_outcome(data, errors, False, {})

    def margins(self, dummy: bool) -> tuple[Array, Array]:
        """The average marginal effects and their covariance; NaN without a finite coefficient."""
        optimum = self.optimum
        effects, slopes = average_effects(
            self.design, self.model._rows.posterior(optimum.params, optimum.plan), dummy
        )
        estimability = self.record.estimable()
        effects, slopes = estimability.widen(effects), estimability.widen(slopes.T).T
        undetermined = estimability.coefficient_limits() != 0
        effects[undetermined] = slopes[undetermined] = np.nan
        return effects, slopes @ optimum.covariance @ slopes.T

    def response(self) -> Array:
        (variable,) = self.design.spec.regression.variables
        column = variable.expression.evaluate(self._table(None))
        if variable.levels is None:
            return column.values
        return np.where(column.missing, np.nan, column.codes(variable.levels, variable.name))

    def _offset(self, role: str, name: str, data: Any, table: Table, value: Any) -> Column:
        if value is not None and not isinstance(value, str):
            if np.size(value) not in (1, len(table)):
                raise MissregError(
                    f"{role} needs one value, or one for each of the {len(table):,} rows."
                )
            return read_column(np.broadcast_to(np.ravel(value), len(table)), role)
        name = name if value is None else value
        if data is None:
            return table.columns[name]
        if name not in Source(data).names:
            raise MissregError(
                f"The new rows need their {role}. Pass {role}=, or give them that column."
            )
        return read_like(Source(data), {name: True}, {}).columns[name]


class OutcomeModel(ChainModel):
    _engine = OutcomeEngine

    def _columns(self) -> list[str]:
        return list(dict.fromkeys([*super()._columns(), *self._options["columns"].values()]))

    def _values(self, solution: Solution, user: Array, constant: bool) -> dict[str, Any]:
        design = self._design
        scaled = design.regression.conditional.size > len(design.regression.columns)
        return {
            "scale": float(np.exp(2 * user[design.regression.coefficients.stop])) if scaled else 1.0
        }
