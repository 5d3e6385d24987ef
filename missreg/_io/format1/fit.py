"""The record and the estimates of a format-1 fit, as today's types."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from missreg._covariance.correlation import GroupingFactor, Variances
from missreg._design.estimability import Estimability
from missreg._estep.plan import Accuracy
from missreg._fitting.freedom import Freedom, KenwardRoger, Satterthwaite, SmallSample
from missreg._io.estimates import SavedEstimates
from missreg._reporting.record import MixedRecord, Record, VariableRow

_RULES = {
    "small sample": SmallSample,
    "satterthwaite": Satterthwaite,
    "kenward-roger": KenwardRoger,
}
_UNCHANGED = [
    *("names", "terms", "effects", "params", "covariance", "cov_type", "fmi", "notes"),
    *("llf", "likelihood", "parameters", "nobs", "nobs_complete", "df_model", "df_resid"),
    *("converged", "rate", "steps"),
]


def record(state: Mapping[str, Any]) -> Record:
    saved = state["record"]
    values, count = saved["values"], len(saved["names"])
    family, link = values.get("family", "Gaussian"), values.get("link", "identity")
    return Record(
        **{name: saved[name] for name in _UNCHANGED},
        estimability=Estimability.everything(count),
        freedom=_freedom(saved["freedom"]),
        mc_error=values.get("mc_error", np.zeros(count)),
        scale=values["scale"],
        method=values["method"],
        family=family if "counts" in values else f"{family}, {link} link",
        link=link,
        variables=[VariableRow(*row) for row in saved["variables"]],
        rsquared=values.get("rsquared"),
        censoring=tuple(values["counts"]) if "counts" in values else None,
        mixed=_mixed(values) if "reml" in values else None,
    )


def estimates(state: Mapping[str, Any]) -> SavedEstimates:
    saved = state["estimates"]
    # A mixed model's parameters ended with a log SD that stood for nothing.
    kept = slice(-1 if "reml" in state["record"]["values"] else None)
    return SavedEstimates(
        saved["labels"][kept],
        saved["values"][kept],
        saved["root"][kept],
        Estimability.everything(len(state["record"]["names"])),
        Accuracy(*saved["plan"].values()),
        saved["inflation"],
        saved["checks"],
    )


def _freedom(saved: Mapping[str, Any] | None) -> Freedom | None:
    if saved is None:
        return None
    return _RULES[saved["rule"]](**{key: value for key, value in saved.items() if key != "rule"})


def _mixed(values: Mapping[str, Any]) -> MixedRecord:
    variances = Variances(
        values["components"],
        values["scale"],
        list(values["matrices"]),
        [GroupingFactor(*factor) for factor in values.get("factors", [])],
        values.get("cov_struct", ""),
        values.get("visits", []),
        values.get("groups"),
        values.get("subjects", 0),
    )
    rule = Satterthwaite(**values["satterthwaite"])
    return MixedRecord(values["reml"], values["chained"], variances, rule, values["means"])
