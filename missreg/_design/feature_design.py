"""From link specifications to numerical links."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from math import prod

import numpy as np

from missreg import _limits
from missreg._conditionals.chain import Chain, Link
from missreg._conditionals.links import LogitLink, NormalLink
from missreg._conditionals.outcome import OutcomeLink
from missreg._design.empty_cells import EmptyCells
from missreg._design.features import Sources, Space
from missreg._design.rank import explaining_columns, independent_columns
from missreg._errors import MissregError, listing
from missreg._formula.coding import code_terms
from missreg._formula.parsing import Term
from missreg._spec.rules import LinkSpec
from missreg._spec.variables import Variable
from missreg._types import Array


class Design:
    """The columns of every link, written in one feature space."""

    def __init__(
        self,
        specs: Sequence[LinkSpec],
        sources: Sources,
        standardisers: Mapping[str, Array],
        spare: Sequence[Term] = (),
    ) -> None:
        """The `spare` terms belong to no link, but get features so that they can be compared."""
        self.specs, self.sources = list(specs), sources
        self.space = Space(sources, standardisers)
        self.variables = list(sources.variables.values())
        # A model of all the columns alike has no response.
        self.outcome = next(
            (s for s in specs if s.role == "response"), LinkSpec([], [], "response")
        )
        self.cells = next((spec.cells for spec in specs if spec.cells), ())
        self.strata = prod(len(variable.levels or ()) for variable in self.cells)
        self.codings = [code_terms(spec.terms, sources.shape) for spec in specs]
        matrices = []
        self.logit_features = 0  # the logit links need only this many of the first features
        for spec, coding in zip(specs, self.codings, strict=True):
            if spec.family is not None:
                matrices.append(self.space.express(coding))
            elif spec.variables[0].categorical:
                matrices.append(self.space.express(coding))
                own = self.space.own_features(spec.variables[0])
                self.logit_features = max(len(self.space.features), max(own) + 1)
            else:
                matrices.append(self.space.express(coding, spec.variables))
        self.spare = self.space.express(code_terms(spare, sources.shape)) if spare else None
        self.width = len(self.space.features)
        self.matrices = [
            np.vstack([m, np.zeros((self.width - len(m), m.shape[1]))]) for m in matrices
        ]

    def choose_columns(self, gram: Array, empty_cells: EmptyCells) -> list[list[int]]:
        """Each link's independent predictors.

        A link of our making may lose any column, the formula only those that empty cells explain,
        and a stated link none.
        """
        kept: dict[int, list[int]] = {}
        # The user's own formulas go first, so that an error speaks of their terms.
        for i in sorted(range(len(self.specs)), key=lambda i: self.specs[i].role != "response"):
            names = self.codings[i].names
            matrix = self.matrices[i][:, : len(names)]
            kept[i] = independent_columns(matrix, gram)
            role = self.specs[i].role
            if len(kept[i]) == len(names) or role not in ("response", "stated"):
                continue
            excused = {}
            if role == "response" and kept[i]:
                excused = empty_cells.open_directions(matrix, kept[i])
            if collinear := [j for j in range(len(names)) if j not in [*kept[i], *excused]]:
                raise collinearity_error(matrix, names, kept[i], collinear[0], gram)
        return [kept[i] for i in range(len(self.specs))]

    def chain(self, kept: Sequence[list[str]]) -> Chain:
        """The links, each with the predictors named in `kept`."""
        links: list[Link] = []
        for spec, coding, matrix, names in zip(
            self.specs, self.codings, self.matrices, kept, strict=True
        ):
            place = {name: j for j, name in enumerate(coding.names)}
            columns = [place[name] for name in names]
            matrix = matrix[:, [*columns, *range(len(coding.names), matrix.shape[1])]]
            first = spec.variables[0]
            if spec.family is not None:
                # A two-level response needs no more than even odds to start from.
                moments = (0.5, 0.5) if first.categorical else self.space.centre_and_spread(first)
                links.append(OutcomeLink(matrix, names, first.name, spec.family, moments))
                continue
            if first.levels is not None:
                own = self.space.own_features(first)
                links.append(LogitLink(matrix, names, first.name, first.levels, own))
                continue
            responses = [variable.name for variable in spec.variables]
            spreads = np.array([self.space.centre_and_spread(v)[1] for v in spec.variables])
            places = enumerate(self.cell_names()) if spec.cells else [(None, "")]
            links += [NormalLink(matrix, names, responses, spreads, *place) for place in places]
        return Chain(links, self.strata)

    def cell_names(self) -> list[str]:
        named = [[f"{v.name}={level}" for level in v.levels or ()] for v in self.cells]
        return [f" | {', '.join(cell)}" for cell in product(*named)]

    def conflicts(self, reals: Sequence[Variable], edges: Array, links: int | None) -> Array:
        """Which pairs of reals, or single ones on the diagonal, cannot be left normal together."""
        features, conflicts = list(self.space.features), np.zeros((len(reals),) * 2, dtype=bool)
        moved = {f: edges[edges[:, 1] == f, 0] for f in set(edges[:, 1].tolist())}
        moved |= {self.space.own_features(real)[0]: np.array([j]) for j, real in enumerate(reals)}
        for spec, matrix in zip(self.specs[:links], self.matrices, strict=False):
            logit = spec.family is None and spec.variables[0].categorical
            for f in moved.keys() & set(np.flatnonzero(matrix.any(axis=1)).tolist()):
                for i, j in product(moved[f], repeat=2):
                    bent = self.space.degree(features[f], [reals[i], reals[j]]) > 1
                    conflicts[i, j] |= bent or (logit and i == j)
        # A real that is always fixed stands in no other's way.
        always = np.diag(conflicts).copy()
        return conflicts & ~always & ~always[:, None] | np.diag(always)


def collinearity_error(
    matrix: Array, names: Sequence[str], kept: Sequence[int], first: int, gram: Array
) -> MissregError:
    """Say which of the `kept` columns before it make up the column `first`."""
    earlier = [j for j in kept if j < first]
    explaining = explaining_columns(matrix[:, earlier], matrix[:, first], gram)
    others = [names[earlier[j]] for j in explaining]
    if others:
        return MissregError(
            f"{names[first]!r} is collinear with {listing(others)}: it is a linear combination "
            "of them, so their coefficients cannot be told apart. Remove one of these terms. "
            "If they are powers of a number far from zero, such as a year, centre it instead."
        )
    return MissregError(
        f"{names[first]!r} is constant in the rows that inform the fit, so it is collinear with "
        "the intercept and has no coefficient. Remove the term, or merge the level with another."
    )


def check_size(specs: Sequence[LinkSpec], sources: Sources) -> None:
    """Refuse a model with too many parameters, from the counts of levels alone."""

    def columns(term: Term, terms: set[frozenset]) -> int:
        count = 1
        for factor in term:
            shape = sources.shape(factor)
            reduced = frozenset(term) - {factor} in terms
            count *= shape if isinstance(shape, int) else len(shape) - reduced
        return count

    total = 0
    for spec in specs:
        terms = {frozenset(term) for term in spec.terms}
        k, p = sum(columns(term, terms) for term in spec.terms), len(spec.variables)
        levels = spec.variables[0].levels
        size = k * (len(levels) - 1) if levels else p * k + p * (p + 1) // 2
        total += size * prod(len(variable.levels or ()) for variable in spec.cells)
    if total > _limits.PARAMETERS:
        sizes = {s.expressions[0].label: len(s.levels) for s in sources.all.values() if s.levels}
        largest = [f"{n!r} ({sizes[n]:,} levels)" for n in sorted(sizes, key=lambda n: -sizes[n])]
        reals = [v.name for v in sources.variables.values() if not v.categorical]
        raise MissregError(
            f"The model and its covariate links need about {total:,} parameters, and the limit is "
            f"{_limits.PARAMETERS:,}. They come from {', '.join(largest[:4]) or 'no categorical'} "
            f"and the {len(reals)} modelled reals {listing(reals, 4)}. Take out any ID column, "
            "merge levels, or state smaller links with covariates=[...]."
        )
