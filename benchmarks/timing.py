"""Timing and printing that the benchmarks share."""

import time
import tracemalloc

import numpy as np


def race(*calls, seconds=3.0, least=3):
    """Each call's median time. The calls take turns, so that they meet the same noise."""
    times, start = [], time.perf_counter()
    while len(times) <= least or time.perf_counter() - start < seconds:
        times.append([clock(call)[0] for call in calls])
    return np.median(times[1:], axis=0)  # the first round warms the caches


def clock(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def peak_bytes(call):
    """The most memory that the call holds at once, beyond what was held before it."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def heading(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def duration(seconds):
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"
