"""How a model's rows belong to subjects, and how their responses are correlated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from missreg._spec.subject_means import SubjectMean


@dataclass(frozen=True)
class SubjectSpec:
    """What the rows say of their subjects."""

    columns: tuple[str, ...] | None  # that name a subject; None for crossed random effects
    constant: Sequence[str]  # the columns that have one value per subject
    means: Sequence[SubjectMean]  # of row-level covariates, which are columns of the table too
    # By expression code: the subjects, or for the response the rows, that have it and that lack it.
    counts: Mapping[str, tuple[int, int]]
