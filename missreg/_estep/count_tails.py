"""Whether the sum over a missing count goes far enough.

It runs from zero to the variable's `largest` value. The posterior falls at least geometrically
beyond its mode, so the tail is negligible if the last term is.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from missreg import _limits
from missreg._data.table import Table
from missreg._design.sources import Values
from missreg._errors import MissregError
from missreg._estep.row_posterior import RowPosterior
from missreg._spec.variables import Variable

NEGLIGIBLE = 1e-9  # posterior probability of the last term


def cut_short(
    posterior: RowPosterior,
    table: Table,
    values: Values | None = None,
    negligible: float = NEGLIGIBLE,
) -> list[str]:
    """The codes of the counts whose last term is not negligible in some row."""
    augmenter = posterior.augmenter
    found: dict[str, None] = {}
    if not augmenter.counts:
        return []
    with np.errstate(all="ignore"):
        for components in posterior.components(table, values):
            for variable in augmenter.counts:
                (feature,) = augmenter.space.own_features(variable)
                count = augmenter.space.unstandardise(variable, components.mean[feature])
                is_last = np.abs(count - variable.value_count + 1) < 0.5
                if components.average(is_last).max() > negligible:
                    found[variable.code] = None
    return list(found)


def extended(variable: Variable, codes: Collection[str]) -> Variable:
    """The variable, with its sum twice as long if its code is among these."""
    if variable.largest is None or variable.code not in codes:
        return variable
    if variable.largest >= _limits.COUNT_TERMS:
        raise MissregError(
            f"A missing {variable.name!r} may well exceed {variable.largest:,}, which is too many "
            "values to sum over. Model it as 'lognormal' or 'normal', in distributions=."
        )
    return replace(variable, largest=2 * variable.largest)
