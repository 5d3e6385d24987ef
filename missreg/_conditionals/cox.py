"""A survival time under proportional hazards, given the baseline hazard.

With d = 1 for an event, and H the baseline hazard that the row accumulates while it is at risk,

    log f = d eta - H exp(eta) + d log(the baseline's jump at its time).

H is a column of the rows here. The jumps, and the last term, are `missreg._fitting.cox_problem`'s.
"""

from __future__ import annotations

import numpy as np

from missreg._conditionals.base import Response, Support
from missreg._conditionals.single_index import IndexTerms, SingleIndex, Start
from missreg._errors import MissregError
from missreg._types import Array


def relative_risk(eta: Array) -> Array:
    """exp(eta), kept finite at the outermost nodes, which have no weight."""
    return np.exp(np.minimum(eta, 300.0))


class Cox(SingleIndex):
    """Its response has the columns "event" and "hazard", which are d and H."""

    name = "Cox"
    support = Support.REAL
    links = ("log",)
    absorbs_intercept = True
    imputable = False

    @property
    def description(self) -> str:
        return "proportional hazards"

    def initial(self) -> Start:
        return Start(0.0)

    def terms(self, eta: Array, response: Response, nuisance: Array) -> IndexTerms:
        event = response.columns["event"]
        expected_events = response.columns["hazard"] * relative_risk(eta)
        return IndexTerms(event * eta - expected_events, event - expected_events, expected_events)

    def best_eta(self, response: Response) -> Array:
        return self._one_event_expected(response, event=1.0)

    def shoulder(self, response: Response, nuisance: Array) -> tuple[Array, float]:
        return self._one_event_expected(response, event=0.0), 1.0

    def draw_at(
        self, eta: Array, response: Response, nuisance: Array, rng: np.random.Generator
    ) -> Array:
        raise MissregError("A Cox model cannot draw a missing time. Leave such rows out.")

    def _one_event_expected(self, response: Response, event: float) -> Array:
        """The eta at which H exp(eta) = 1, in the rows with this value of d. NaN elsewhere."""
        eta = np.full(len(response.values), np.nan)
        rows = ~np.isnan(response.values)
        if rows.any():  # rows to be predicted have no columns
            hazard = response.columns["hazard"]
            rows &= (response.columns["event"] == event) & (hazard > 0)
            eta[rows] = -np.log(hazard[rows])
        return eta
