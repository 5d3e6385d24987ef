"""Linear hypotheses R b = q, with a row of R for each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy
from scipy import linalg

from missreg._errors import MissregError, listing
from missreg._types import Array


def parse_hypothesis(hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """The matrix R and vector q of the hypothesis R b = q, from text or from arrays."""
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except Exception as error:
        raise MissregError(
            f"The hypothesis {hypothesis!r} cannot be read: {getattr(error, 'message', error)}. "
            f"The {len(names)} coefficients are {listing(names, 10)}."
        ) from None
    return constraint.coefs, constraint.constants.ravel()


def independent_hypotheses(rows: Array, targets: Array) -> tuple[Array, Array]:
    """Drop the hypotheses that follow from the others."""
    triangle, order = linalg.qr(
        (rows / np.abs(rows).max(axis=1)[:, None]).T, mode="r", pivoting=True
    )
    keep = np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-12)])
    if len(keep) < len(rows):
        solution = np.linalg.lstsq(rows[keep], targets[keep], rcond=None)[0]
        if not np.allclose(rows @ solution, targets):
            raise MissregError("The hypotheses contradict each other. Remove one of them.")
    return rows[keep], targets[keep]
