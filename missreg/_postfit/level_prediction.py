"""Predicted probabilities of a response that has a linear predictor for each level.

Its conditional is evaluated pointwise, so every predictor is filled in within a component of the
posterior. The derivative of a level's probability p is p times that level's score.
"""

from __future__ import annotations

import numpy as np

from missreg._conditionals.base import Response
from missreg._data.table import Table
from missreg._design.design import Design
from missreg._design.estimability import Estimability
from missreg._estep.components import Components
from missreg._estep.row_posterior import RowPosterior
from missreg._postfit.prediction import Moments, Predictor
from missreg._types import Array


class LevelPredictor(Predictor):
    def __init__(
        self, design: Design, params: Array, covariance: Array | None, estimability: Estimability
    ) -> None:
        super().__init__(design, params, covariance, estimability)
        self.outputs = len(design.regression.conditional.levels)

    def _between_levels(self, table: Table) -> Array:
        return np.zeros(len(table), dtype=bool)  # a new value is refused, as a new label is

    def _average(self, posterior: RowPosterior, components: Components) -> tuple[Moments, Array]:
        conditional, span = self.regression.conditional, self.regression.span
        params, features = self.params[span], components.mean
        means, gradients = [], []
        if self.covariance is not None:
            covariate_scores = posterior.score.given_components(components)
        for level in range(self.outputs):
            response = Response(np.full(features.shape[1], float(level)))
            evaluated = conditional.evaluate(params, features, response)
            probability = np.exp(evaluated.log_density)
            means.append(components.average(probability))
            by_component = np.empty((0, len(probability)))
            if self.covariance is not None:
                scores = conditional.row_scores(params, features, response, evaluated.fitted)
                by_covariates = covariate_scores * components.centred(probability)
                by_component = np.vstack([by_covariates, scores * probability])
            gradients.append(components.average(by_component))
        mean = np.array(means)
        moments = Moments(mean, self._delta_method(np.array(gradients)), np.full_like(mean, np.nan))
        return moments, np.zeros(mean.shape[1], dtype=bool)
