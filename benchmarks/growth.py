"""Time and peak memory at ten times the rows, and with 100 incomplete covariates."""

from timing import duration, heading, peak_bytes, race, row
from workloads import SHAPES, make

import missreg


def measure(name, **changes):
    formula, data = make(name, **changes)

    def fit():
        return missreg.ols(formula, data).fit().bse

    return race(fit, seconds=2, least=1)[0], peak_bytes(fit), data.memory_usage(deep=True).sum()


if __name__ == "__main__":
    heading(
        "Workload", "Time", "At 10x rows", "Peak memory", "At 10x rows", "Peak / frame, 1x and 10x"
    )
    for name in ("typical", "tall", "mixed"):
        (t1, m1, f1), (t10, m10, f10) = (measure(name, rows=k * SHAPES[name].rows) for k in (1, 10))
        cells = [duration(t1), f"{t10 / t1:.1f}x", f"{m1 / 1e6:,.0f} MB", f"{m10 / m1:.1f}x"]
        row(name, *cells, f"{m1 / f1:.1f}, {m10 / f10:.1f}")
    seconds, peak, _ = measure("wide", reals=100)
    print(f"\nwide with 100 incomplete covariates: {duration(seconds)}, peak {peak / 1e9:.1f} GB")
