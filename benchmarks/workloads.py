"""The five seeded tables that the benchmarks fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

SEED = 20261220


class Shape(NamedTuple):
    rows: int
    reals: int  # incomplete
    rate: float  # of gaps in each incomplete column
    levels: tuple = ()  # of each incomplete categorical
    complete: int = 0  # reals


SHAPES = {
    "small": Shape(200, 4, 0.15),
    "typical": Shape(5_000, 10, 0.15),
    "tall": Shape(1_000_000, 10, 0.10),
    "wide": Shape(20_000, 40, 0.10),
    "mixed": Shape(100_000, 5, 0.15, levels=(2, 3, 4), complete=4),
}


def make(name, gaps=True, seed=SEED, **changes):
    """A formula and its table. The higher the response, the likelier a gap in a covariate."""
    shape = SHAPES[name]._replace(**changes)
    rng, n = np.random.default_rng(seed), shape.rows
    common = rng.normal(size=n)
    codes = [rng.integers(count, size=n) for count in shape.levels]
    total = sum(codes, np.zeros(n))
    letters = np.array(["a", "b", "c", "d"], dtype=object)
    labels = {f"g{j}": letters[code] for j, code in enumerate(codes)}
    names = [f"x{j}" for j in range(shape.reals)] + [f"w{j}" for j in range(shape.complete)]
    reals = {name: 0.6 * common + 0.8 * rng.normal(size=n) + 0.2 * total for name in names}
    y = 1 + 0.4 * total + 0.5 * sum(reals.values()) + 2 * rng.normal(size=n)
    table = pd.DataFrame(labels | reals)
    formula = "y ~ " + " + ".join(table)
    if gaps:
        chance = 2 * shape.rate * expit((y - y.mean()) / y.std())
        for column in [*labels, *names[: shape.reals]]:
            table[column] = table[column].mask(rng.random(n) < chance)
    return formula, table.copy().assign(y=y)
