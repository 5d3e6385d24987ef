"""What the likelihood needs from a covariance V of the responses, which is never formed.

V is linear in some *directions* V_a, whose weights depend on the parameters. D is the matrix
[X, y]. Everything below is in terms of the directions; `Kernel.jacobian` and `Kernel.bend` carry
it to the parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from missreg._types import Array


class State(Protocol):
    """V at one value of the parameters."""

    log_determinant: float

    def unit_log_determinants(self) -> Array:
        """log|V| of each independent unit's rows."""

    def solve(self, rows: Array) -> Array:
        """V^-1 times a matrix with a row per observation."""

    def gram(self, data: Any) -> Array:
        """D' V^-1 D."""

    def slopes(self, data: Any) -> Array:
        """P_a = D' V^-1 V_a V^-1 D, for each direction."""

    def traces(self) -> Array:
        """tr(V^-1 V_a)."""

    def double_traces(self) -> Array:
        """tr(V^-1 V_a V^-1 V_b)."""

    def curvature(self, data: Any, weights: Array) -> Array:
        """tr(weights Q_ab), where Q_ab = D' V^-1 V_a V^-1 V_b V^-1 D."""

    def blend(self, data: Any, weights: Array) -> Array:
        """The sum of weights[a, b] Q_ab."""

    def unit_scores(self, residuals: Array) -> Array:
        """Each independent unit's score in each direction."""


class Kernel(Protocol):
    """A family of covariances for some rows."""

    size: int  # parameters
    unit: Array  # the independent unit of each row
    units: int
    labels: list[tuple[str, str]]  # of the variance components

    def copies(self, rows: Array, unit: Array, units: int) -> Kernel:
        """The same family for repeats of whole units, each repeat being a new unit."""

    def prepare(self, columns: Array) -> Any:
        """D in the form that the states want."""

    def start(self) -> Array: ...

    def at(self, params: Array) -> State | None:
        """None if V is not positive definite."""

    def jacobian(self, params: Array) -> Array:
        """Of shape (directions, parameters)."""

    def bend(self, params: Array, gradient: Array) -> Array:
        """The part of the Hessian that comes from the parameters' own curvature."""

    def em_step(self, params: Array, gradient: Array, explained: float) -> Array | None:
        """The EM update, if it has a closed form. New coefficients have `explained` this much."""

    def matrices(self, params: Array) -> Any:
        """The covariance matrix of each factor's effects, or of each group's visits."""

    def components(self, params: Array) -> Array:
        """The variances and covariances, for a response of unit scale. Takes complex values."""


def derivative(function: Callable[[Array], Array], params: Array) -> Array:
    """The Jacobian of an analytic function, exact to rounding by the complex step."""
    steps = params + 1e-30j * np.eye(len(params))
    return np.array([function(step).imag.ravel() for step in steps]).T * 1e30


def diagonal_of(*blocks: Array | float) -> Array:
    """A dense block-diagonal matrix. SciPy's checks would cost more than a small fit's algebra."""
    matrices = [np.atleast_2d(block) for block in blocks]
    result = np.zeros((sum(m.shape[0] for m in matrices), sum(m.shape[1] for m in matrices)))
    row = column = 0
    for matrix in matrices:
        height, width = matrix.shape
        result[row : row + height, column : column + width] = matrix
        row += height
        column += width
    return result
