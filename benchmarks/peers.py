"""lavaan, mice and statsmodels' MICE on the workloads, each under a time cap."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.imputation import mice
from timing import clock, duration, heading, race, row
from workloads import SHAPES, make

import missreg

HERE = Path(__file__).parent


def has_r(package):
    check = ["Rscript", "-e", f"library({package})"]
    return shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode


def run_peer(peer, formula, data, cap):
    """Seconds and a frame of estimates, or a phrase that says why there are none."""
    if peer == "statsmodels":
        command = [sys.executable, __file__, "--statsmodels"]
    elif has_r(peer.split("-")[0]):
        command = ["Rscript", HERE / "peers.R", peer]
    else:
        return "not installed", None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        data.to_csv(path, index=False)
        try:
            done = subprocess.run(
                [*command, path, formula], capture_output=True, text=True, timeout=cap
            )
        except subprocess.TimeoutExpired:
            return f"over {cap:g} s", None
    if done.returncode:
        return "failed", None
    first, *lines = done.stdout.strip().splitlines()
    return float(first), pd.DataFrame([line.split() for line in lines] or None)


def statsmodels_mice(path, formula):
    data = pd.read_csv(path)
    print(clock(lambda: mice.MICE(formula, sm.OLS, mice.MICEData(data)).fit(10, 20))[0])


def against(seconds, ours):
    return seconds if isinstance(seconds, str) else f"{duration(seconds)} ({seconds / ours:,.0f}x)"


def compare(name, cap):
    (formula, data), (_, whole) = make(name), make(name, gaps=False)
    ours, plain = race(
        lambda: missreg.ols(formula, data).fit().bse, lambda: smf.ols(formula, whole).fit().bse
    )
    cells, agreement = [], ""
    for peer in ("lavaan", "mice", "statsmodels"):
        if SHAPES[name].levels and peer != "mice":
            cells.append("no incomplete categoricals")
            continue
        seconds, found = run_peer(peer, formula, data, cap)
        cells.append(against(seconds, ours))
        if peer == "lavaan" and found is not None:
            fit = missreg.ols(formula, data).fit()
            estimate, error = found.set_index(0).astype(float).loc[fit.params.index].to_numpy().T
            gap = max(
                np.abs((estimate - fit.params) / fit.bse).max(), np.abs(error / fit.bse - 1).max()
            )
            agreement = f"{gap:.0e}"
            if gap > 1e-2:
                raise SystemExit(f"lavaan disagrees on {name} by {gap:.2g} standard errors")
    row(name, duration(plain), duration(ours), *cells, agreement)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(SHAPES))
    parser.add_argument("--cap", type=float, default=60, help="seconds for each peer")
    parser.add_argument("--statsmodels", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.statsmodels:
        statsmodels_mice(*options.statsmodels)
    else:
        heading(
            "Workload",
            "`smf.ols`",
            "missreg",
            "lavaan",
            "mice",
            "statsmodels MICE",
            "Gap to lavaan",
        )
        for workload in options.workloads:
            compare(workload, options.cap)
