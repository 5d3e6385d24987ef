"""Normal mixtures on complete data, against scikit-learn's GaussianMixture at equal accuracy.

Both get the same number of starts. scikit-learn gets the loosest tolerance, by factors of ten, at
which its log-likelihood is within 0.001 of ours. Our time includes the standard errors.
"""

import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture
from timing import duration, heading, race, row

import missreg

CASES = [(1_000, 1, 2), (10_000, 2, 3), (50_000, 5, 2), (5_000, 10, 3)]  # rows, columns, components


def table(rows, columns, components):
    """Neighbouring components are three SDs apart, so that they overlap."""
    rng = np.random.default_rng(0)
    member = rng.integers(components, size=rows)
    values = rng.normal(size=(rows, columns)) * (1 + 0.1 * member)[:, None]
    return pd.DataFrame(values + 3 * member[:, None] / np.sqrt(columns)).add_prefix("x")


def compare(data, components, starts):
    def ours():
        return missreg.mixture(list(data), data, components=components).fit(restarts=starts).llf

    def theirs():
        options = {
            "tol": tol,
            "n_init": starts,
            "max_iter": 10_000,
            "reg_covar": 0,
            "random_state": 0,
        }
        return GaussianMixture(components, **options).fit(data).score(data) * len(data)

    best = ours()
    for tol in 10.0 ** -np.arange(3, 13):  # noqa: B007
        if (reached := theirs()) > best - 1e-3:
            break
    mine, peer = race(ours, theirs, seconds=2, least=1)
    cells = [duration(mine), duration(peer), f"{mine / peer:.2f}", f"{best - reached:+.4f}"]
    row(f"{len(data):,} x {data.shape[1]}", components, starts, *cells)


if __name__ == "__main__":
    heading(
        "Table", "Components", "Starts", "missreg", "scikit-learn", "Ratio", "Our gain in `llf`"
    )
    for case in CASES:
        for starts in (1, 10) if case[0] < 10_000 else (1,):
            compare(table(*case), case[2], starts)
