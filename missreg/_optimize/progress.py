"""One line on the terminal or in a notebook, for work that keeps the user waiting."""

from __future__ import annotations

import sys
from time import monotonic

PATIENCE = 2.0  # seconds before a line appears unasked
INTERVAL = 0.2  # seconds between updates


class Progress:
    """`show` is True for always, False for never, and None for long work that is being watched."""

    def __init__(self, show: bool | None) -> None:
        watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._active = watched if show is None else show
        self._start = monotonic()
        self._due = self._start + (0.0 if show else PATIENCE)
        self._width = 0

    def update(self, text: str) -> None:
        now = monotonic()
        if self._active and now >= self._due:
            line = f"missreg: {text} ({now - self._start:.0f} s)"
            print("\r" + line.ljust(self._width), end="", file=sys.stderr, flush=True)
            self._width = len(line)
            self._due = now + INTERVAL

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *error: object) -> None:
        if self._width:
            print(file=sys.stderr, flush=True)
