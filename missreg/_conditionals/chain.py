"""Links joined into one parameter vector."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from missreg._conditionals.links import Derivatives, Equation, LogitLink, NormalLink
from missreg._conditionals.outcome import OutcomeLink, Predictor
from missreg._types import Array

Link = NormalLink | LogitLink | OutcomeLink


def spans(sizes: Iterable[int]) -> list[slice]:
    """Consecutive slices of these lengths."""
    return [slice(a, b) for a, b in pairwise(accumulate(sizes, initial=0))]


@dataclass(frozen=True)
class Density:
    """The joint log-density of a row's features, at one value of the parameters."""

    residuals: list[Array]  # for each stratum, (reals, features)
    constants: list[float]
    logits: list[tuple[LogitLink, Array]]
    predictor: Predictor | None = None

    @cached_property
    def precisions(self) -> list[Array]:
        return [rows.T @ rows for rows in self.residuals]


@dataclass(frozen=True)
class Statistics:
    """What an E-step returns. Those of different rows add up."""

    llf: float
    gram: Array  # expected cross-product of the features, (strata, features, features)
    derivatives: list[Derivatives | None]  # of the logit links, then of a non-normal response

    def __add__(self, other: Statistics) -> Statistics:
        pairs = zip(self.derivatives, other.derivatives, strict=True)
        sums = [a + b if a and b else a or b for a, b in pairs]
        return Statistics(self.llf + other.llf, self.gram + other.gram, sums)

    @property
    def rows(self) -> float:
        return float(self.gram[:, 0, 0].sum())


class Scale:
    """The affine map between internal parameters and those on the user's scale."""

    def __init__(self, equations: Sequence[Equation]) -> None:
        self.equations = list(equations)
        self.spans = spans(len(equation.labels) for equation in equations)
        self.shift = np.concatenate([equation.shift for equation in equations])

    @property
    def labels(self) -> list[tuple[str, str]]:
        return [(e.variable, label) for e in self.equations for label in e.labels]

    def stretch(self, internal: Array) -> Array:
        """Apply the linear part along the first axis."""
        pairs = zip(self.equations, self.spans, strict=True)
        return np.concatenate([equation.matrix @ internal[span] for equation, span in pairs])

    def shrink(self, user: Array) -> Array:
        pairs = zip(self.equations, self.spans, strict=True)
        return np.concatenate([np.linalg.solve(e.matrix, user[span]) for e, span in pairs])

    def to_user(self, internal: Array) -> Array:
        """Convert one vector, or a row of parameters for each iteration."""
        return self.stretch(internal.T).T + self.shift

    def from_user(self, user: Array) -> Array:
        return self.shrink(user - self.shift)


class Chain:
    """The M-step, score and complete-data information of the whole model, link by link."""

    def __init__(self, links: Sequence[Link], strata: int) -> None:
        self.links, self.strata = list(links), strata
        self.spans = spans(link.size for link in links)
        self.size = sum(link.size for link in links)
        pairs = list(zip(self.links, self.spans, strict=True))
        self.normals = [(link, span) for link, span in pairs if isinstance(link, NormalLink)]
        self.logits = [(link, span) for link, span in pairs if isinstance(link, LogitLink)]
        self.outcomes = [(link, span) for link, span in pairs if isinstance(link, OutcomeLink)]

    @cached_property
    def scale(self) -> Scale:
        return Scale([equation for link in self.links for equation in link.equations])

    def span_of(self, link: Link) -> slice:
        return self.spans[self.links.index(link)]

    def normals_in(self, stratum: int) -> list[tuple[NormalLink, slice]]:
        return [(link, span) for link, span in self.normals if link.stratum in (None, stratum)]

    def density(self, params: Array, order: int = 0) -> Density:
        """`order` is that of the rule for a non-normal response."""
        parts = {id(link): link.residuals(params[span]) for link, span in self.normals}
        empty = np.empty((0, len(self.normals[0][0].basis) if self.normals else 0))
        residuals, constants = [], []
        for stratum in range(self.strata):
            own = [parts[id(link)] for link, _ in self.normals_in(stratum)]
            residuals.append(np.vstack([empty, *(rows for rows, _ in own)]))
            constants.append(sum(constant for _, constant in own))
        logits = [(link, link.coefficients(params[span])) for link, span in self.logits]
        predictors = [link.predictor(params[span], order) for link, span in self.outcomes]
        return Density(residuals, constants, logits, *predictors)

    def maximize(self, params: Array, statistics: Statistics) -> Array:
        steps = (
            link.maximize(own, sums, statistics.rows)
            for link, own, sums in self._each(params, statistics)
        )
        return np.concatenate(list(steps))

    def score(self, params: Array, statistics: Statistics) -> Array:
        """The gradient of the observed log-likelihood, which is the expected complete score."""
        return np.concatenate([link.score(*rest) for link, *rest in self._each(params, statistics)])

    def information(self, params: Array, statistics: Statistics) -> list[Array]:
        """The diagonal blocks of the expected complete-data information."""
        return [
            b for link, *rest in self._each(params, statistics) for b in link.information(*rest)
        ]

    def _each(self, params: Array, statistics: Statistics) -> Iterator[tuple[Any, Array, Any]]:
        """Each link, with its parameters and its part of the statistics."""
        owners = [id(link) for link, _ in (*self.logits, *self.outcomes)]
        derivatives = dict(zip(owners, statistics.derivatives, strict=True))
        for link, span in zip(self.links, self.spans, strict=True):
            sums = (
                self.gram_of(link, statistics)
                if isinstance(link, NormalLink)
                else derivatives[id(link)]
            )
            yield link, params[span], sums

    @staticmethod
    def gram_of(link: NormalLink, statistics: Statistics) -> Array:
        gram = statistics.gram
        return gram.sum(axis=0) if link.stratum is None else gram[link.stratum]
