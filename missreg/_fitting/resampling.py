"""Bootstrap samples, as new weights for the same rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from missreg._data.clusters import Clusters
from missreg._data.table import Table
from missreg._types import Array


def resampled_weights(
    table: Table, clusters: Clusters | None, repeats: bool, rng: np.random.Generator
) -> Iterator[Array]:
    """An endless supply. `repeats` says whether the table's weights count repeats of its rows."""
    weights = table.weights()

    def times_drawn(count: int) -> Array:
        return np.bincount(rng.integers(count, size=count), minlength=count)

    while True:
        if clusters is not None:
            yield weights * times_drawn(clusters.count)[clusters.codes.items[0]]
        elif repeats and table.weight is not None:
            yield rng.multinomial(round(weights.sum()), weights / weights.sum()).astype(float)
        else:
            yield weights * times_drawn(len(table))
