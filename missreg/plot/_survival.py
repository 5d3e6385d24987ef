"""Survival curves."""

from __future__ import annotations

from typing import Any

import numpy as np

from missreg._errors import MissregError
from missreg._results.cox import PHRegResults
from missreg.plot._canvas import SERIES, label, one_panel

LINES = ["-", "--", ":"]


def survival(results: PHRegResults, exog: Any, *, offset: Any = None, ax: Any = None) -> Any:
    """The survival curve of each of a few rows, labelled by their index.

    Parameters
    ----------
    results : a fit of `missreg.phreg`
    exog, offset
        As for the fit's ``survival``. The rows may have missing values.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(results, PHRegResults):
        raise MissregError("plot.survival needs a fit of missreg.phreg.")
    curves, most = results.survival(exog, offset=offset), len(SERIES) * len(LINES)
    if curves.shape[1] > most:
        raise MissregError(f"{curves.shape[1]:,} curves cannot be told apart. Pass up to {most}.")
    ax, times = one_panel(ax), np.append(0.0, curves.index)
    for j, (name, curve) in enumerate(curves.items()):
        line, colour = divmod(j, len(SERIES))
        style = {"color": SERIES[colour], "linestyle": LINES[line], "label": label(name)}
        ax.step(times, np.append(1.0, curve), where="post", **style)
    ax.set(xlabel=label(results.model.endog_names, 50), ylabel="Survival", ylim=(0, 1.02))
    ax.legend(frameon=False, fontsize=9)
    return ax.figure
