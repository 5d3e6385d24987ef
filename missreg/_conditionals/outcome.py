"""The link of a response that is not normal: it sees the features through one linear predictor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from missreg._conditionals.families import Family, Terms
from missreg._conditionals.links import LOG_SD, Derivatives, Equation, newton_step
from missreg._design.rank import invert_upper, orthonormal
from missreg._types import Array

# Columns that a model adds to its table for this link.
LOWER, UPPER, OFFSET = "(lower)", "(upper)", "(offset)"
# The parts of the offset, by role. They predict the incomplete covariates too.
OFFSET_PARTS = {"offset": "(given offset)", "exposure": "(log exposure)"}


@dataclass(frozen=True)
class Predictor:
    """The link at one value of its parameters."""

    family: Family
    coefficients: Array  # of the features
    log_sd: float
    order: int  # of the Gauss-Hermite rule
    imagined: bool = False  # give a missing response the information that it would have had

    def terms(self, eta: Array, lower: Array, upper: Array) -> Terms:
        """The family's terms, with zeros for a missing response and an impossible predictor."""
        known = ~np.isnan(lower)
        if not known.all():
            lower, upper = np.where(known, lower, 1.0), np.where(known, upper, 1.0)
        density, *derivatives = self.family.terms(eta, lower, upper, self.log_sd)
        usable = known & (density > -1e100)
        if usable.all():
            return density, *derivatives
        density = np.where(usable, density, np.where(known, -np.inf, 0.0))
        instead: list[Array | float] = [0.0] * 5
        if self.imagined:
            instead[1], instead[3], instead[4] = self.family.information(eta, self.log_sd)
        return density, *(
            np.where(usable, *pair) for pair in zip(derivatives, instead, strict=False)
        )


class OutcomeLink:
    """The parameters are the coefficients, in the predictor's `unit`, then log_sd if it has one.

    Its `Derivatives` are by feature, with one more entry for log_sd.
    """

    def __init__(
        self,
        design: Array,
        predictors: Sequence[str],
        variable: str,
        family: Family,
        moments: Sequence[float],
    ) -> None:
        self.design, self.predictors, self.variable, self.family = (
            design,
            predictors,
            variable,
            family,
        )
        self.basis, self.triangle = orthonormal(design)
        self.centre, self.unit, self._log_sd = family.start(*moments)
        k = len(predictors)
        self.size = k + family.has_scale
        self.directions = np.zeros((self.size, len(design) + 1))
        self.directions[:k, :-1] = self.unit * self.basis.T
        self.directions[k:, -1] = 1.0

    @cached_property
    def equations(self) -> list[Equation]:
        k, matrix, shift = len(self.predictors), np.eye(self.size), np.zeros(self.size)
        matrix[:k, :k], shift[k:] = self.unit * invert_upper(self.triangle), self._log_sd
        return [Equation(self.variable, [*self.predictors, LOG_SD][: self.size], matrix, shift)]

    def predictor(self, params: Array, order: int) -> Predictor:
        by_feature = params @ self.directions
        log_sd = self._log_sd + by_feature[-1] if self.family.has_scale else 0.0
        return Predictor(self.family, by_feature[:-1], log_sd, order)

    def start(self, gram: Array, offset: float) -> Array:
        """The coefficients that come nearest to a constant predictor."""
        constant = np.linalg.solve(self.basis.T @ gram @ self.basis, self.basis.T @ gram[0])
        return np.append(constant * (self.centre - offset) / self.unit, 0.0)[: self.size]

    def score(self, params: Array, sums: Derivatives) -> Array:
        return self.directions @ sums.gradient

    def information(self, params: Array, sums: Derivatives) -> list[Array]:
        return [self.directions @ sums.curvature @ self.directions.T]

    def maximize(self, params: Array, sums: Derivatives, rows: float) -> Array:
        """One Newton step."""
        information = self.information(params, sums)[0]
        if self.family.has_scale:
            # Far from the optimum the cross term makes the Hessian indefinite, and misleads.
            k = len(self.predictors)
            cross = information[k, :k]
            if (
                cross @ newton_step(information[:k, :k], cross, rows, np.inf)
                > information[k, k] / 2
            ):
                information[k, :k] = information[:k, k] = 0.0
                information[k, k] = max(abs(information[k, k]), abs(sums.gradient[-1]))
        return params + newton_step(information, self.score(params, sums), rows)
