"""The centre and scale of a covariate whose SD says nothing about most of its values.

Features are ordinarily standardised by their mean and SD. But a binary or censored response can
level off, so that the far values of a very skewed covariate carry no information at all. Measured
in an SD that those values set, the rows that do inform the fit would differ only in their last
digits. Such a covariate is standardised by the bulk of its values instead. The choice changes no
estimate, only the rounding error.
"""

from __future__ import annotations

import numpy as np

from missreg._data.summary import Spread
from missreg._types import Array

SKEWED = 100.0  # the ratio of a column's SD to its typical deviation at which the bulk takes over


def bulk_standardiser(spread: Spread, sample: Array, most: float) -> Array:
    """`Spread.standardiser`, or for very skewed columns one made from the middle of `sample`.

    `sample`, (rows, width), has a few of the observed rows. No scale shrinks by more than `most`.
    """
    whole = spread.standardiser()
    if len(sample) < 10:
        return whole
    middle = len(sample) // 2
    deviations = np.abs(sample - np.sort(sample, axis=0)[middle])
    typical = np.sort(deviations, axis=0)[middle]  # the median absolute deviation
    sd = np.linalg.norm(whole[1:, 1:], axis=0)
    skewed = (typical > 1e-15 * sd) & (sd > SKEWED * typical)
    if not skewed.any():
        return whole
    distance = (deviations[:, skewed] / typical[skewed]).max(axis=1)
    bulk = Spread.of(sample[distance <= np.quantile(distance, 0.75)]).triangle
    floor = np.vstack([np.zeros(len(whole)), whole[1:] / most])
    return (Spread(bulk / bulk[0, 0]) + Spread(floor)).standardiser()
