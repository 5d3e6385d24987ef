"""Ways to state a problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol, TypeVar

from numpy.typing import ArrayLike

from missreg._types import Array

Expected = TypeVar("Expected")
Piece = Callable[[Any, Array], ArrayLike]  # of an E-step's result and the parameters


class Problem(Protocol[Expected]):
    """An incomplete-data problem, whose parameters are a vector of unconstrained numbers.

    It may also have any of the optional members that `Steps` lists.
    """

    def e_step(self, params: Array) -> tuple[Expected, float | None]:
        """Whatever the M-step needs, and the observed-data log-likelihood."""

    def m_step(self, expected: Expected, params: Array) -> ArrayLike:
        """Parameters that maximise, or at least raise, the expected complete log-likelihood."""


@dataclass(frozen=True)
class Steps:
    """A problem made of functions.

    Parameters
    ----------
    e_step : callable
        ``e_step(params)`` returns ``(expected, loglik)``. For Monte Carlo EM it is
        ``e_step(params, rng, draws)``, and `loglik` may be None.
    m_step : callable or list of callable, optional
        ``m_step(expected, params)`` returns new parameters. A list is an ECM cycle: each function
        gets the parameters that the last returned. Without it, each step is one Newton step.
    score, complete_information, missing_information : callable, optional
        Each takes ``(expected, params)``. They give the conditional mean of the complete-data
        score, the conditional mean of its negative derivative, and its conditional variance.
    valid : callable, optional
        ``valid(params)`` is False outside the parameter space. It is needed only if the
        log-likelihood can be finite there.
    """

    e_step: Callable[..., tuple[Any, float | None]]
    m_step: Piece | Sequence[Piece] | None = None
    _: KW_ONLY
    score: Piece | None = None
    complete_information: Piece | None = None
    missing_information: Piece | None = None
    valid: Callable[[Array], bool] | None = None


@dataclass(frozen=True)
class ExponentialFamily:
    """A problem stated by its expected sufficient statistics.

    Parameters
    ----------
    expect : callable
        ``expect(params)`` returns the expected sufficient statistics.
    estimate : callable
        ``estimate(statistics)`` returns the complete-data ML estimates.
    loglik : callable
        ``loglik(params)`` is the observed-data log-likelihood.
    complete_information, missing_information, valid : callable, optional
        As for `Steps`.
    """

    expect: Callable[[Array], Any]
    estimate: Callable[[Any], ArrayLike]
    loglik: Callable[[Array], float]
    _: KW_ONLY
    complete_information: Piece | None = None
    missing_information: Piece | None = None
    valid: Callable[[Array], bool] | None = None

    def e_step(self, params: Array) -> tuple[Any, float]:
        """The expected statistics, and the log-likelihood."""
        return self.expect(params), self.loglik(params)

    def m_step(self, expected: Any, params: Array) -> ArrayLike:
        """The estimates from those statistics."""
        return self.estimate(expected)
