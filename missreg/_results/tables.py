"""statsmodels' Summary and SimpleTable, held to 80 columns and with every label kept as text."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78

_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {c: f"${c}$" for c in "<>|"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"[": "{[}", "]": "{]}", "*": "{*}"}  # after a line break these would be options
_NUMERIC = re.compile(r"-(\d[\d.,]*(e[+-]\d+)?|inf)?")


def number(value: float, decimals: int = 4) -> str:
    """Fixed decimals, unless that would hide a small value or widen a large one."""
    if value == 0 or 10.0 ** (2 - decimals) <= abs(value) < 10.0 ** (8 - decimals):
        return f"{value:.{decimals}f}"
    return f"{value:#.{decimals}g}".rstrip(".")


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _csv(rows: Sequence[Sequence[str]]) -> str:
    def inert(cell: str) -> str:
        # A spreadsheet would run a cell that starts like a formula.
        risky = cell.lstrip()[:1] in tuple("=+-@") and not _NUMERIC.fullmatch(cell)
        return "'" + cell if risky else cell

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([map(inert, row) for row in rows])
    return out.getvalue().rstrip("\n")


class TextTable(SimpleTable):
    """Rows of strings. `align` has an l or r for each column."""

    def __init__(
        self, rows: Sequence[Sequence[str]], align: str, header: bool = True, title: str = ""
    ) -> None:
        self._rows = [[" ".join(cell.splitlines()) for cell in row] for row in rows]
        self._align, self._header = align, header
        super().__init__(self._rows, title=title)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._rows, self._align, self._header, self.title)

    def as_text(self, **options: Any) -> str:
        lines = self._columns() if self._header else self._pairs()
        if self._header:
            lines.insert(1, "-" * WIDTH)
        title = [self.title.center(WIDTH).rstrip()] if self.title else []
        return "\n".join([*title, "=" * WIDTH, *lines, "=" * WIDTH])

    def as_html(self, **options: Any) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for i, row in enumerate(self._rows):
            stubs = [j == 0 if self._header else j % 2 == 0 for j in range(len(row))]
            tags = ["th" if stub or (self._header and i == 0) else "td" for stub in stubs]
            cells = [f"<{t}>{html.escape(cell)}</{t}>" for t, cell in zip(tags, row, strict=True)]
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        lines = [" & ".join(map(_latex, row)) + r" \\" for row in self._rows]
        if self._header:
            lines.insert(1, r"\midrule")
        lines = [rf"\begin{{tabular}}{{{self._align}}}", r"\toprule", *lines, r"\bottomrule"]
        lines.append(r"\end{tabular}")
        if self.title:
            lines.insert(0, rf"\textbf{{{_latex(self.title)}}}\par\smallskip")
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **options: Any) -> str:
        return _csv([[self.title]] * bool(self.title) + self._rows)

    def _pairs(self) -> list[str]:
        """Label and value twice across, or on lines of their own when they are too long."""
        half, lines = (WIDTH - 4) // 2, []
        for row in self._rows:
            pairs = zip(row[::2], row[1::2], strict=True)
            cells = [f"{label} {value.rjust(half - len(label) - 1)}" for label, value in pairs]
            joined = "    ".join(cells).rstrip()
            fits = len(joined) <= WIDTH
            lines += [joined] if fits else [x for cell in cells for x in textwrap.wrap(cell, WIDTH)]
        return lines

    def _columns(self) -> list[str]:
        """Names at the left. One that does not fit stands above its numbers, never cut short."""
        widths = [max(map(len, column)) for column in zip(*self._rows, strict=True)]
        spare = WIDTH - widths[0] - sum(widths[1:])
        gap = min(max(spare // (len(widths) - 1), 2), 5)
        room = max(WIDTH - sum(widths[1:]) - gap * (len(widths) - 1), 0)
        lines = []
        for name, *cells in self._rows:
            if len(name) > room:
                lines += textwrap.wrap(name, WIDTH)
                name = ""
            padded = (
                cell.ljust(width) if side == "l" else cell.rjust(width)
                for cell, width, side in zip(cells, widths[1:], self._align[1:], strict=True)
            )
            lines.append((" " * gap).join([name.ljust(room), *padded]).rstrip())
        return lines


class Report(Summary):
    """Tables, then notes."""

    def __init__(self, tables: Sequence[TextTable], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.extra_txt = "\n".join(f"[{i}] {note}" for i, note in enumerate(notes, 1)) or None

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        tables = [table.as_text() for table in self.tables]
        # Neighbouring tables share a rule.
        parts = [table.rsplit("\n", 1)[0] for table in tables[:-1]] + tables[-1:]
        wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent="    ", break_on_hyphens=False)
        return "\n".join(parts + [wrapper.fill(note) for note in self._notes()])

    def as_html(self) -> str:
        notes = "<br/>\n".join(map(html.escape, self._notes()))
        return "\n".join([*(table.as_html() for table in self.tables), f"<p>{notes}</p>"])

    def as_latex(self) -> str:
        notes = [rf"\noindent {_latex(note)}\par" for note in self._notes()]
        return "\n".join([table.as_latex_tabular() for table in self.tables] + notes)

    def as_csv(self) -> str:
        notes = _csv([[note] for note in self._notes()])
        return "\n".join([*(table.as_csv() for table in self.tables), notes]).rstrip("\n")

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()
