"""A mixed model's numbers: a design, with a kernel for the responses' covariance."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from missreg._covariance.joint import Candidates, Joint
from missreg._covariance.kernel import Kernel
from missreg._covariance.marginal import Evaluation, Marginal
from missreg._data.subjects import group_codes
from missreg._data.table import Table
from missreg._design.augmentation import FeatureRows
from missreg._design.sources import is_missing
from missreg._estep.prepared_rows import PreparedRows
from missreg._types import Array


class System:
    """The parameters are the covariates' conditionals', the coefficients, and the kernel's.

    The response is the least-squares residual over its SD, so that the kernel works near unit
    scale. Rows of weight zero stand for subjects that have covariates but no response.
    """

    def __init__(
        self, prepared: PreparedRows, kernel_for: Callable[[Table, Array], Kernel]
    ) -> None:
        """`kernel_for` is given the rows that have a response, and their starting residuals."""
        self.design = design = prepared.design
        assert design.spec.subjects is not None
        table, names = design.data.table, design.spec.subjects.columns
        subject = np.zeros(len(table), int) if names is None else group_codes(table, names)[0]
        self.subject, self.chain = subject, design.chain
        self.k = k = len(design.regression.columns)
        self.coefficients = design.regression.coefficients
        self.variances = slice(self.coefficients.stop, None)
        self._chain_start, mean = prepared.start(), design.regression.conditional
        least_squares = mean.start(prepared.pilot().of(mean), 0.0)
        self._origin, self._unit = least_squares[:k], np.exp(least_squares[k])
        basis, triangle = mean.basis, mean.triangle
        self._to_columns = np.column_stack(
            [basis[:, :k], basis @ np.append(-self._origin, 1) / self._unit]
        )
        self.spread = triangle[k, k] * self._unit  # of the response, per unit of ours

        augmenter = design.augmenter
        self.answered = table.weights() > 0
        self.answered_rows = table.where(self.answered)
        cells = augmenter.unfilled(table)
        values, rows = cells.values, augmenter.feature_rows(augmenter.with_every_category(cells))
        self.candidates = self._candidates(rows) if self.chain.steps else None
        if self.candidates is None:
            self.columns = rows.features.T @ self._to_columns
        else:
            self.columns = np.empty((self.answered.sum(), k + 1))
            self.columns[self.candidates.rows] = self.candidates.columns[0]
        self.kernel = kernel_for(self.answered_rows, self.columns[:, -1])

        # What standardising each subject's observed continuous covariates took from its density.
        self.covariate_shifts = np.zeros(subject.max() + 1)
        for variable in design.spec.covariate_variables:
            if not variable.categorical:
                seen = np.unique(subject[~is_missing(values[variable.code])])
                spread = design.space.centre_and_spread(variable)[1]
                self.covariate_shifts[seen] -= np.log(spread)

    def problem(self, reml: bool, method: str) -> Marginal | Joint:
        """With incomplete covariates it is always ML, from whose maximum REML is then defined."""
        if self.candidates is None:
            return Marginal(self.kernel, self.kernel, [self.columns], reml, method)
        return Joint(self.chain, self.kernel, self.candidates, method)

    def start(self) -> Array:
        return np.concatenate([self._chain_start, np.zeros(self.k), self.kernel.start()])

    def llf_shift(self, reml: bool) -> float:
        """What the internal scales took from the log-likelihood."""
        columns = np.log(
            self.spread / np.diag(self.design.regression.conditional.triangle)[: self.k]
        ).sum()
        response = -self.answered.sum() * np.log(self.spread)
        return float(response + self.covariate_shifts.sum() + reml * columns)

    @property
    def combinations(self) -> Array:
        """The derivative of the user's coefficients with respect to the parameters."""
        own = self._unit * self.design.combinations
        return np.hstack([own, np.zeros((self.k, self.kernel.size))])

    def components(self, params: Array) -> Array:
        """The variance components on the user's scale, from the kernel's parameters."""
        return self.spread**2 * self.kernel.components(params)

    def design_params(self, params: Array) -> Array:
        """The design's parameters: these, without the kernel's and on the design's scale."""
        coefficients = self._origin + self._unit * params[self.coefficients]
        return np.append(params[: self.chain.size], coefficients)

    def design_covariance(self, covariance: Array) -> Array:
        """The same for a covariance, which may leave out the kernel's parameters."""
        size = self.coefficients.stop
        scale = np.append(np.ones(self.chain.size), np.full(self.k, self._unit))
        return covariance[:size, :size] * scale * scale[:, None]

    def from_user(self, coefficients: Array) -> Array:
        """The parameters' part for these coefficients."""
        user = np.append(np.zeros(self.chain.size), coefficients)
        in_design = self.design.parameter_map.from_user(user)[self.coefficients]
        return (in_design - self._origin) / self._unit

    @staticmethod
    def evaluation(expected: Any) -> Evaluation:
        return expected if isinstance(expected, Evaluation) else expected.at

    def _candidates(self, rows: FeatureRows) -> Candidates:
        layout = self.design.augmenter.dependence
        source = rows.origin if rows.owner is None else rows.origin[rows.owner]
        within = np.arange(len(source)) - np.searchsorted(source, source)
        # The rows of a subject lack the same categories, and so number their candidates alike.
        unit = pd.factorize(self.subject[source] * (within.max() + 1) + within)[0]
        first = np.unique(unit, return_index=True)[1]
        base, missing, slopes = rows.features, rows.missing, rows.slopes
        lacking, slot = missing.sum(axis=0), np.cumsum(missing, axis=0)
        features = np.zeros((1 + lacking.max(), *base.shape))
        features[0] = base
        for j, feature in enumerate(layout.own):
            features[slot[j, missing[j]], feature, np.flatnonzero(missing[j])] = 1.0
        for (j, feature), slope in zip(layout.edges, slopes, strict=True):
            features[slot[j, missing[j]], feature, np.flatnonzero(missing[j])] = slope[missing[j]]

        answered = self.answered[source]
        return Candidates(
            self.subject[source[first]],
            lacking[first],
            np.zeros(len(first), int) if rows.stratum is None else rows.stratum[first],
            features[:, :, first],
            {name: response.take(first) for name, response in rows.responses.items()},
            features[:, :, answered].transpose(0, 2, 1) @ self._to_columns,
            (np.cumsum(self.answered) - 1)[source[answered]],
            unit[answered],
        )
