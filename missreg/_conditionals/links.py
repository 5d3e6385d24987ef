"""The algebra of each kind of link: its density, M-step, score and complete-data information."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from missreg._design.rank import invert_upper, orthonormal
from missreg._types import Array

LOG_SD = "log sd"
SMALLEST_VARIANCE = 1e-12  # relative to the variable's own


def information_floor(rows: float) -> float:
    """Information, in rows' worth, below which a direction counts as an empty cell."""
    return max(1e-8, 1e-13 * rows)


@dataclass(frozen=True)
class Equation:
    """One regression's parameters. On the user's scale they are matrix @ internal + shift."""

    variable: str
    labels: list[str]
    matrix: Array
    shift: Array


@dataclass(frozen=True)
class Derivatives:
    """The gradient and negative Hessian of a link's expected log-density, by feature."""

    gradient: Array
    curvature: Array

    def __add__(self, other: Derivatives) -> Derivatives:
        return Derivatives(self.gradient + other.gradient, self.curvature + other.curvature)


class Collapse(Exception):
    """A residual variance has reached zero."""

    def __init__(self, link: NormalLink, position: int, gram: Array) -> None:
        self.link, self.position, self.gram = link, position, gram


class NormalLink:
    """Jointly normal reals, as regressions of each on the predictors and the reals before it.

    The parameters are, for each real in turn, its coefficients and then its log residual SD.
    """

    def __init__(
        self,
        design: Array,
        predictors: Sequence[str],
        responses: Sequence[str],
        spreads: Array,
        stratum: int | None = None,
        where: str = "",
    ) -> None:
        self.design = design  # (features, predictors + responses)
        self.predictors, self.responses = list(predictors), list(responses)
        self.stratum, self.where = stratum, where
        self.basis, self.triangle = orthonormal(design)
        k, p = len(predictors), len(responses)
        self._mask = np.tri(p, k + p, k, dtype=bool)
        self._own = (np.arange(p), k + np.arange(p))
        self.equation_of, self._column_of = np.nonzero(self._mask)
        self.is_log_sd = self._column_of == k + self.equation_of
        self.size = len(self.equation_of)
        # Densities are of the standardised reals, which differ from the basis columns in scale.
        self._constant = np.log(spreads / np.diag(self.triangle)[k:] / np.sqrt(2 * np.pi)).sum()

    @cached_property
    def equations(self) -> list[Equation]:
        inverse = invert_upper(self.triangle)
        equations = []
        for j, name in enumerate(self.responses, start=len(self.predictors)):
            unit = self.triangle[j, j]
            matrix = np.eye(j + 1)
            matrix[:j, :j] = unit * inverse[:j, :j]
            shift = np.append(-unit * inverse[:j, j], np.log(unit))
            labels = [*(self.predictors + self.responses)[:j], LOG_SD]
            equations.append(Equation(name + self.where, labels, matrix, shift))
        return equations

    def residuals(self, params: Array) -> tuple[Array, float]:
        """Rows that turn features into standard normal residuals, and the density's constant."""
        rows, log_sd = self._unpack(params)
        return np.exp(-log_sd)[:, None] * rows @ self.basis.T, self._constant - log_sd.sum()

    def directions(self, params: Array) -> Array:
        """D such that a parameter's score is (D u)(its equation's residual) - is_log_sd."""
        scale = np.exp(-params[self.is_log_sd])
        directions = self.basis.T[self._column_of] * scale[self.equation_of, None]
        directions[self.is_log_sd] = self.residuals(params)[0]
        return directions

    def score(self, params: Array, gram: Array) -> Array:
        rows, log_sd = self._unpack(params)
        pulled = np.exp(-2 * log_sd)[:, None] * rows @ self._project(gram)
        pulled[self._own] = np.einsum("jc,jc->j", pulled, rows) - gram[0, 0]
        return pulled[self._mask]

    def information(self, params: Array, gram: Array) -> list[Array]:
        """The complete-data information, a block for each equation."""
        rows, log_sd = self._unpack(params)
        projected = self._project(gram)
        blocks = []
        for j, (row, scale) in enumerate(zip(rows, np.exp(-2 * log_sd), strict=True)):
            k = len(self.predictors) + j
            block = projected[: k + 1, : k + 1].copy()
            block[k] = block[:, k] = 2 * projected[: k + 1] @ row
            block[k, k] = 2 * row @ projected @ row
            blocks.append(scale * block)
        return blocks

    def maximize(self, params: Array, gram: Array, rows: float) -> Array:
        """All the nested least-squares fits, from one Cholesky factor."""
        k, count = len(self.predictors), gram[0, 0]
        projected = self._project(gram)
        # A sliver of rows that lie on the present fit holds an empty cell's mean where it is.
        present = self._unpack(params)[0]
        anchor = np.vstack([np.eye(k), -np.linalg.solve(present[:, k:], present[:, :k])])
        projected += information_floor(rows) * anchor @ anchor.T
        try:
            root = np.linalg.cholesky(projected)
        except np.linalg.LinAlgError:
            failed = lapack.dpotrf(projected)[1] or len(projected)
            raise Collapse(self, max(failed - 1 - k, 0), gram) from None
        pivots = root[self._own[1], self._own[1]]
        lost = pivots**2 < SMALLEST_VARIANCE * projected.diagonal()[k:]
        if lost.any():
            raise Collapse(self, int(lost.argmax()), gram)
        new = -pivots[:, None] * invert_upper(root.T).T[k:]
        new[self._own] = np.log(pivots / np.sqrt(count))
        return new[self._mask]

    def _project(self, gram: Array) -> Array:
        return self.basis.T @ gram @ self.basis

    def _unpack(self, params: Array) -> tuple[Array, Array]:
        rows = np.zeros(self._mask.shape)
        rows[self._mask] = -params
        rows[self._own] = 1.0
        return rows, params[self.is_log_sd]


class LogitLink:
    """A multinomial logit. The parameters are the coefficients of each level after the first."""

    def __init__(
        self,
        design: Array,
        predictors: Sequence[str],
        variable: str,
        levels: Sequence[object],
        indicators: Sequence[int],
    ) -> None:
        self.predictors, self.variable, self.levels = list(predictors), variable, list(levels)
        self.indicators = np.array(indicators)
        # Features are numbered along the chain, so the predictors are among the first few.
        self.width = int(np.flatnonzero(design.any(axis=1)).max(initial=0)) + 1
        self.basis, self.triangle = orthonormal(design[: self.width])
        self.size = len(indicators) * len(predictors)

    @cached_property
    def equations(self) -> list[Equation]:
        labels = [f"{level}: {name}" for level in self.levels[1:] for name in self.predictors]
        matrix = np.kron(np.eye(len(self.indicators)), invert_upper(self.triangle))
        return [Equation(self.variable, labels, matrix, np.zeros(self.size))]

    def coefficients(self, params: Array) -> Array:
        """Log-odds per feature, of shape (levels - 1, width)."""
        return params.reshape(len(self.indicators), -1) @ self.basis.T

    def evaluate(self, coefficients: Array, features: Array) -> tuple[Array, Array]:
        """Each row's log-density, and the probabilities of the levels after the first."""
        odds = coefficients @ features[: self.width]
        density = np.einsum("ln,ln->n", odds, features[self.indicators])
        top = odds.max(axis=0, initial=0.0)
        odds -= top
        np.exp(odds, out=odds)
        total = odds.sum(axis=0) + np.exp(-top)
        odds /= total
        return density - top - np.log(total), odds

    def derivatives(self, chances: Array, features: Array, weight: Array) -> Derivatives:
        levels, width = len(chances), self.width
        sums = np.zeros((levels * width, width))
        products = np.zeros((levels * width, levels * width))
        gradient = ((features[self.indicators] - chances) * weight) @ features[:width].T
        step = max(256, 2**15 // len(products))  # so that the products stay in cache
        for i in range(0, len(weight), step):
            x = features[:width, i : i + step]
            spread = (chances[:, None, i : i + step] * x).reshape(len(products), -1)
            weighted = spread * weight[i : i + step]
            products -= weighted @ spread.T
            sums += weighted @ x.T
        curvature, same = products.reshape(levels, width, levels, width), np.arange(levels)
        curvature[same, :, same] += sums.reshape(levels, width, width)
        return Derivatives(gradient, curvature)

    def row_scores(self, chances: Array, features: Array) -> Array:
        """Scores of shape (size, rows)."""
        x = self.basis.T @ features[: self.width]
        return ((features[self.indicators] - chances)[:, None] * x).reshape(self.size, -1)

    def score(self, params: Array, sums: Derivatives) -> Array:
        return (sums.gradient @ self.basis).ravel()

    def information(self, params: Array, sums: Derivatives) -> list[Array]:
        levels = len(self.indicators)
        half = (sums.curvature @ self.basis).reshape(levels, self.width, -1)
        return [(self.basis.T @ half).reshape(self.size, self.size)]

    def maximize(self, params: Array, sums: Derivatives, rows: float) -> Array:
        """The proportions when there are no predictors, and otherwise one Newton step."""
        if self.width == 1:
            odds = np.exp(params)
            counts = sums.gradient[:, 0] + rows * odds / (1 + odds.sum())
            logs = np.log(np.maximum(np.append(rows - counts.sum(), counts), 1e-15 * rows))
            return logs[1:] - logs[0]
        information = self.information(params, sums)[0]
        return params + newton_step(information, self.score(params, sums), rows)


def newton_step(information: Array, score: Array, rows: float, most: float = 5.0) -> Array:
    """A Newton step of bounded length that stands still in directions without information."""
    values, vectors = np.linalg.eigh(information)
    free = np.abs(values) > information_floor(rows)
    along = (score @ vectors[:, free]) / np.abs(values[free])
    return vectors[:, free] @ np.clip(along, -most, most)
