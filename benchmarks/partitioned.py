"""A Parquet table larger than the memory of the two Dask workers that fit it."""

import logging
import resource
import tempfile

import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster
from timing import clock, duration, heading, row
from workloads import make

import missreg

PARTS, ROWS, LIMIT = 60, 500_000, 1e9


def peak_resident():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # Linux counts kilobytes


def main(folder):
    size = 0
    for part in range(PARTS):
        formula, data = make("tall", rows=ROWS, seed=part)
        data.to_parquet(f"{folder}/part{part:03}.parquet")
        size += data.memory_usage().sum()
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=LIMIT, **options)
    with cluster, Client(cluster) as client:
        table = dd.read_parquet(folder)
        scan, _ = clock(lambda: table.mean().compute())
        seconds, results = clock(lambda: missreg.ols(formula, table).fit())
        peak = max(client.run(peak_resident).values())
    worst = np.abs((results.params - 0.5) / results.bse)[1:].max()
    heading(
        "Rows",
        "Table",
        "Workers' limit",
        "Worker's peak",
        "Fit",
        "Times one `mean()`",
        "Worst slope",
    )
    sizes = [f"{size / 1e9:.1f} GB", f"2 x {LIMIT / 1e9:.0f} GB", f"{peak / 1e9:.2f} GB"]
    row(
        f"{results.nobs:,.0f}",
        *sizes,
        duration(seconds),
        f"{seconds / scan:.1f}",
        f"{worst:.1f} SE off",
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
