"""How a model's rows belong to subjects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from missreg._data.summary import ColumnSummary
from missreg._spec.subject_means import SubjectMean
from missreg._spec.variables import Summaries


@dataclass(frozen=True)
class SubjectSpec:
    """What the rows say of their subjects."""

    columns: tuple[str, ...] | None  # that name a subject; None for crossed random effects
    constant: Sequence[str]  # the columns that have one value per subject
    means: Sequence[SubjectMean]  # of row-level covariates, which are columns of the table too
    # By expression code: the subjects, or for the response the rows, that have it and that lack it.
    counts: Mapping[str, tuple[int, int]]

    def summaries(self, by_row: Summaries) -> dict[str, ColumnSummary]:
        """With subjects, and not rows, counted for what is constant within them."""
        recounted = {
            code: replace(by_row[code], observed=observed, gaps=gaps)
            for code, (observed, gaps) in self.counts.items()
        }
        return {**by_row, **recounted}
