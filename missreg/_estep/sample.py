"""The rows of a table as blocks, wherever its pieces live."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from missreg._chain.design import Design
from missreg._chain.expansion import Expander, Rows, Values, gaps_in
from missreg._estep.blocks import Block, condense, pack
from missreg._frame.table import Table

CHUNK = 2**22  # numbers in the features of the rows that are collapsed together
BLOCK = 2**18  # numbers in the features of a block of candidates, so that it stays in cache


@dataclass(frozen=True)
class Blocker:
    """Cuts one piece of a table into blocks."""

    design: Design
    expander: Expander

    def condensed(self, table: Table) -> list[Block]:
        """Blocks for iterating on."""
        width, layout = self.design.width, self.expander.layout
        chunks = self._chunks(table, max(CHUNK // width, 20 * width), max(BLOCK // width, 1024))
        return [b for rows in chunks for b in condense(rows, layout, self.design.logit_features)]

    def rowwise(self, table: Table, per_row: int, values: Values | None = None) -> Iterator[Block]:
        """Blocks that keep every row, for a caller that holds `per_row` numbers for each."""
        size = max(CHUNK // max(per_row, self.design.width), 256)
        return (
            pack(rows, self.expander.layout) for rows in self._chunks(table, size, size, values)
        )

    def _chunks(
        self, table: Table, plain: int, mixed: int, values: Values | None = None
    ) -> Iterator[Rows]:
        keep = table.weights() > 0
        if not len(table):
            return iter(())
        if values is None:
            values = self.expander.values(table)
            # A row with no modelled variable observed has likelihood 1.
            if all(variable.gaps for variable in self.design.variables):
                keep &= ~np.all([gaps_in(values[v.code]) for v in self.design.variables], axis=0)
        return self.expander.chunks(table, values, keep, plain, mixed)
