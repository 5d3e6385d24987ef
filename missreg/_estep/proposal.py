"""Fill in what has no closed form: by quadrature nodes, or by importance sampling.

Either way a row becomes a list of weighted candidates, on which the E-step is the exact one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from missreg._conditionals.chain import Density
from missreg._design.augmentation import Cells, Expander
from missreg._estep.blocks import pack
from missreg._estep.conditioning import Posterior, condition, covariance_times
from missreg._estep.cubature import cubature, find_breaks
from missreg._types import Array


@dataclass(frozen=True)
class Filler:
    """`guide` has the links that are linear in the missing reals, and says where to look."""

    expander: Expander
    density: Density
    guide: Density

    @np.errstate(all="ignore")  # far nodes may overflow, and are then dropped
    def at_nodes(self, cells: Cells, level: int) -> Cells:
        """Candidates at quadrature nodes, for candidates whose categories are filled in."""
        reals, fixed = self.expander.reals, self.expander.nonlinear(cells)
        centre, sd = self._guide_moments(cells)
        patterns, pattern = np.unique(fixed, axis=1, return_inverse=True)
        sources, coordinates, log_weights = [], [], []
        for number, chosen in enumerate(map(np.flatnonzero, patterns.T)):
            members = np.flatnonzero(pattern.ravel() == number)

            def log_integrand(
                owner: Array, nodes: Array, m: Array = members, c: Array = chosen
            ) -> Array:
                filled = cells.take(m[owner])
                for j, column in zip(c, nodes.T, strict=True):
                    filled.values[reals[j].code] = self._raw(j, column)
                return self.log_density(filled, self.density)

            start = (centre[np.ix_(chosen, members)].T, sd[np.ix_(chosen, members)].T)
            owner, nodes, log_weight = cubature(
                log_integrand, *start, [self._breaks[j] for j in chosen], level
            )
            sources.append(members[owner])
            coordinates.append(np.zeros((len(reals), len(owner))))
            coordinates[-1][chosen] = nodes.T
            log_weights.append(log_weight)
        source = np.concatenate(sources)
        order = np.argsort(source, kind="stable")
        filled = self.fill(
            cells.take(source[order]), fixed[:, source[order]], np.hstack(coordinates)[:, order]
        )
        return replace(filled, log_weight=np.concatenate(log_weights)[order])

    def at_draws(
        self, cells: Cells, draws: int, everything: bool, rng: np.random.Generator
    ) -> Cells:
        """Draws from the guide. Reals that stay normal are drawn only for `everything`."""
        cells = cells.take(np.repeat(np.arange(len(cells)), draws))
        log_weight = -np.log(draws) - self._draw_categories(cells, rng)
        fixed = self.expander.nonlinear(cells)
        if everything:
            fixed = np.isnan([cells.values[v.code] for v in self.expander.reals]).reshape(
                fixed.shape
            )
        if fixed.any():
            posterior = self.posterior(cells, replace(self.guide, logits=[]))
            noise = posterior_noise(posterior, self.guide, rng)
            drawn = self.unsorted(posterior, (posterior.mean + noise)[self.expander.layout.own])
            cells = self.fill(cells, fixed, drawn)
            # The guide's density of the draw is its joint density over its marginal one.
            log_weight += self.unsorted(posterior, posterior.log_density)
            log_weight -= self.log_density(cells, replace(self.guide, logits=[]))
        return replace(cells, log_weight=log_weight)

    def _draw_categories(self, cells: Cells, rng: np.random.Generator) -> Array:
        """Fill them in place, each from its own link, and return the log-chance of the draws."""
        links = {link.variable: (link, odds) for link, odds in self.guide.logits}
        gaps = {v: np.flatnonzero(cells.values[v.code] < 0) for v in self.expander.categoricals}
        for variable, rows in gaps.items():
            cells.values[variable.code][rows] = 0
        centred, log_chance = self.expander.centred(cells), np.zeros(len(cells))
        for variable, rows in gaps.items():
            if not len(rows):
                continue
            chances = np.full(
                (len(variable.levels or ()), len(rows)), 1 / len(variable.levels or ())
            )
            if variable.name in links:
                link, odds = links[variable.name]
                features = self.expander.features(centred.take(rows), range(link.width))
                logs = np.vstack([np.zeros(len(rows)), odds @ features])
                logs = np.exp(logs - logs.max(axis=0))
                # A little of the uniform keeps every category in the sample.
                chances = 0.98 * logs / logs.sum(axis=0) + 0.02 * chances
            codes = (rng.random(len(rows)) > np.cumsum(chances[:-1], axis=0)).sum(axis=0)
            cells.values[variable.code][rows] = codes
            log_chance[rows] += np.log(chances[codes, np.arange(len(rows))])
        return log_chance

    def _guide_moments(self, cells: Cells) -> tuple[Array, Array]:
        """The mean and SD of each standardised real under the guide."""
        posterior, own = (
            self.posterior(cells, replace(self.guide, logits=[])),
            self.expander.layout.own,
        )
        axes = np.eye(len(posterior.mean))
        variances = np.array([covariance_times(posterior, axes[f])[f] for f in own])
        return self.unsorted(posterior, posterior.mean[own]), self.unsorted(
            posterior, np.sqrt(variances)
        )

    @cached_property
    def _breaks(self) -> list[Array]:
        """Where the terms of each standardised real alone have a jump or a corner."""
        found = []
        for j, variable in enumerate(self.expander.reals):
            own = [
                s for s in self.expander.derived if s.expressions[0].columns == (variable.column,)
            ]

            def terms(z: Array, j: int = j, own: list = own) -> Array:
                values = {self.expander.reals[j].code: self._raw(j, z)}
                return np.column_stack([self.expander.derive(source, values, {}) for source in own])

            found.append(find_breaks(terms, -12, 12) if own else np.empty(0))
        return found

    def _raw(self, j: int, standardised: Array) -> Array:
        centre, spread = self.expander.space.centre_and_spread(self.expander.reals[j])
        return centre + spread * standardised

    def fill(self, cells: Cells, fixed: Array, standardised: Array) -> Cells:
        filled = {
            variable.code: np.where(
                fixed[j], self._raw(j, standardised[j]), cells.values[variable.code]
            )
            for j, variable in enumerate(self.expander.reals)
        }
        return replace(cells, values=cells.values | filled)

    def posterior(self, cells: Cells, density: Density) -> Posterior:
        return condition(pack(self.expander.rows(cells, apart=True), self.expander.layout), density)

    def log_density(self, cells: Cells, density: Density) -> Array:
        parts = (
            self.posterior(cells.take(slice(i, i + 2**15)), density)
            for i in range(0, len(cells), 2**15)
        )
        return np.concatenate([self.unsorted(part, part.log_density) for part in parts])

    @staticmethod
    def unsorted(posterior: Posterior, values: Array) -> Array:
        result = np.empty_like(values)
        result[..., posterior.block.origin] = values
        return result


def posterior_noise(posterior: Posterior, density: Density, rng: np.random.Generator) -> Array:
    """A draw from each candidate's normal law, less its mean. C A' e has covariance C."""
    pulls = np.zeros_like(posterior.mean)
    for stratum, rows in posterior.block.strata:
        residuals = density.residuals[stratum]
        if len(residuals):
            pulls[:, rows] = residuals.T @ rng.normal(size=(len(residuals), rows.stop - rows.start))
    return covariance_times(posterior, pulls)
