"""The record of a format-1 fit that is not one regression, as today's types."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from missreg._classic.mixture_parameters import MixtureParameters
from missreg._reporting.plain import LabelledRows, MixtureRecord, NormalRecord, PlainRecord
from missreg._reporting.record import VariableRow

_UNCHANGED = [
    *("title", "names", "params", "covariance", "fmi", "history"),
    *("parameters", "converged", "rate", "notes", "nobs", "cov_type"),
]


def record(state: Mapping[str, Any]) -> PlainRecord:
    saved = state["plain"]
    values = saved["values"] or {}
    llf = float(values.get("llf", saved["history"]["llf"].iloc[-1]))
    return PlainRecord(
        **{name: saved[name] for name in _UNCHANGED},
        llf=llf,
        mc_error=values.get("mc_error", np.zeros(len(saved["params"]))),
        starts=values.get("starts", np.array([llf])),
        variables=[VariableRow(*row) for row in values.get("variables", [])],
        normal=NormalRecord(values["mean"], values["cov"]) if state["kind"] == "mvnorm" else None,
        mixture=_mixture(values) if state["kind"] == "mixture" else None,
    )


def _mixture(values: Mapping[str, Any]) -> MixtureRecord:
    return MixtureRecord(
        MixtureParameters(values["weights"], values["coefficients"], values["covariances"]),
        values["selection"],
        values["columns"],
        values["na_values"],
        LabelledRows(*values["rows"]) if "rows" in values else None,
    )
