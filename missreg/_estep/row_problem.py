"""A chain and its data, as a problem for the EM loop."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from missreg._conditionals.chain import Density, Statistics
from missreg._conditionals.links import information_floor
from missreg._data.parts import Parts, add
from missreg._estep.blocks import Block
from missreg._estep.conditioning import condition, statistics
from missreg._estep.louis import Scores
from missreg._estep.plan import Sample
from missreg._optimize.problem import EMProblem
from missreg._types import Array


def expect(
    blocks: Parts[list[Block]], size: int, density: Density, logits_at: Density | None = None
) -> Statistics:
    """One E-step over all the blocks. `logits_at` moves the logit derivatives, not the weights."""
    return blocks.total(partial(_expect, size, density, logits_at))


def _expect(size: int, density: Density, at: Density | None, blocks: list[Block]) -> Statistics:
    def one(block: Block) -> Statistics:
        posterior = condition(block, density)
        if at is not None and block.logits:
            chances = [link.evaluate(c, block.features)[1] for link, c in at.logits]
            posterior = replace(posterior, chances=chances)
        return statistics(posterior, density, size)

    with np.errstate(all="ignore"):  # a wild trial point shows as a NaN likelihood
        return reduce(add, map(one, blocks), None)


def pilot_density(own: Array, size: int, strata: int) -> Density:
    """Independent standard normals for the features `own`, and equally likely categories."""
    rows = np.zeros((len(own), size))
    rows[np.arange(len(own)), own] = 1.0
    return Density([rows] * strata, [0.0] * strata, [])


class ChainProblem(EMProblem):
    """The E-step, M-step, score and information of a chain."""

    def __init__(self, sample: Sample, exact: bool) -> None:
        self.sample, self.chain, self.order = sample, sample.chain, sample.plan.order
        self.size = sample.blocker.expander.design.width
        self.exact = exact  # maximise the logit links fully, instead of by one Newton step

    def e_step(self, params: Array) -> tuple[Statistics, float]:
        expected = expect(self.sample.at(params), self.size, self.chain.density(params, self.order))
        return expected, expected.llf

    def m_step(self, expected: Statistics, params: Array) -> Array:
        self.sample.accept(params)
        new = self.chain.maximize(params, expected)
        if self.exact and any(link.width > 1 for link, _ in self.chain.logits):
            blocks, density = self.sample.at(params), self.chain.density(params, self.order)
            logits = np.concatenate([np.r_[span] for _, span in self.chain.logits])
            for _ in range(25):
                moved = expect(blocks, self.size, density, self.chain.density(new))
                step = (self.chain.maximize(new, moved) - new)[logits]
                gain = self.chain.score(new, moved)[logits] @ step
                new[logits] += step
                if gain < 1e-12:
                    break
        return new

    def score(self, expected: Statistics, params: Array) -> Array:
        return self.chain.score(params, expected)

    def complete_information(self, expected: Statistics, params: Array) -> list[Array]:
        return self.chain.information(params, expected)

    def with_every_response(self, params: Array) -> Array:
        """A non-normal response's complete-data information, had it never been missing.

        EM leaves such a response out instead of filling it in, but `fmi` must count it.
        """
        density, ((link, span),) = self.chain.density(params, self.order), self.chain.outcomes
        assert density.predictor is not None
        imagined = replace(density, predictor=replace(density.predictor, imagined=True))
        sums = expect(self.sample.at(params), self.size, imagined).derivatives[-1]
        assert sums is not None
        return link.information(params[span], sums)[0]

    def missing_information(self, expected: Statistics, params: Array) -> Array:
        movable = self.sample.blocker.expander.layout.movable
        return self.sample.at(params).total(
            Scores(self.chain, params, movable, self.order).variance
        )

    def information_floor(self, expected: Statistics) -> float:
        return information_floor(expected.rows)
