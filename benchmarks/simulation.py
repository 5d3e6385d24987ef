"""Bias, spread and coverage of a slope, against listwise deletion and multiple imputation."""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from timing import heading, row

import missreg

TRUTH = 0.5
IMPUTATIONS = 20
DESIGNS = [
    ("normal", 30),
    ("normal", 200),
    ("normal", 2000),
    ("skewed", 200),
    ("skewed", 2000),
    ("logistic", 500),
    ("square", 500),
]
FORMULAS = {"square": "y ~ x + I(x ** 2) + w"}


def draw(design, n, rng):
    """About 30% of x is missing, more often where the response is high."""
    w, noise = rng.normal(size=(2, n))
    if design == "skewed":  # log-normal, standardised
        noise = (np.exp(noise) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
    x = 0.5 * w + noise
    if design == "logistic":
        y = 1.0 * (rng.random(n) < expit(TRUTH * x + 0.5 * w))
        high = y - 0.5 + 0.5 * w
    elif design == "square":
        y = 0.5 * x + TRUTH * x**2 + 0.5 * w + rng.normal(size=n)
        high = (y - 0.6) / 1.6
    else:
        y = 1 + TRUTH * x + 0.5 * w + rng.normal(size=n)
        high = (y - 1) / 1.35
    gap = rng.random(n) < expit(-1.1 + 1.2 * high)
    return pd.DataFrame({"y": y, "x": np.where(gap, np.nan, x), "w": w})


def least_squares(design, response):
    inverse = np.linalg.inv(design.T @ design)
    coefficients = inverse @ design.T @ response
    return coefficients, inverse, np.sum((response - design @ coefficients) ** 2)


def slope(y, x, w):
    coefficients, inverse, squares = least_squares(np.column_stack([np.ones(len(y)), x, w]), y)
    return coefficients[1], inverse[1, 1] * squares / (len(y) - 3)


def interval(estimate, variance, df):
    half = stats.t.isf(0.025, df) * np.sqrt(variance)
    return estimate, estimate - half, estimate + half


def listwise(data, rng):
    return interval(*slope(*data.dropna().to_numpy().T), data.x.count() - 3)


def imputation(data, rng):
    """Bayesian normal imputation, pooled by Rubin's rules with Barnard and Rubin's freedom."""
    y, x, w = data.to_numpy().T
    gap, design = np.isnan(x), np.column_stack([np.ones(len(y)), y, w])
    centre, inverse, squares = least_squares(design[~gap], x[~gap])
    fits = []
    for _ in range(IMPUTATIONS):
        sd = np.sqrt(squares / rng.chisquare((~gap).sum() - 3))
        coefficients = centre + sd * np.linalg.cholesky(inverse) @ rng.normal(size=3)
        fits.append(slope(y, np.where(gap, rng.normal(design @ coefficients, sd), x), w))
    estimates, variances = np.array(fits).T
    between = (1 + 1 / IMPUTATIONS) * estimates.var(ddof=1)
    total, df = variances.mean() + between, len(y) - 3
    lost = between / total
    df = 1 / (lost**2 / (IMPUTATIONS - 1) + (df + 3) / ((df + 1) * df * (1 - lost)))
    return interval(estimates.mean(), total, df)


def likelihood(data, rng, design="normal", missing="ml", **options):
    build = missreg.logit if design == "logistic" else missreg.ols
    results = build(FORMULAS.get(design, "y ~ x + w"), data, missing=missing).fit(**options)
    term = "I(x ** 2)" if design == "square" else "x"
    return results.params[term], *results.conf_int().loc[term]


def methods(design, n):
    chosen = {"missreg": partial(likelihood, design=design)}
    if design in ("logistic", "square"):
        return chosen | {"listwise deletion": partial(likelihood, design=design, missing="drop")}
    if n == 30:
        chosen["missreg, `small_sample`"] = partial(likelihood, small_sample=True)
    if design == "skewed":
        chosen["missreg, HC0"] = partial(likelihood, cov_type="HC0")
    return chosen | {"listwise deletion": listwise, "multiple imputation": imputation}


def replicate(design, n, seed):
    rng = np.random.default_rng([n, seed])
    data, found = draw(design, n, rng), []
    for method in methods(design, n).values():
        try:
            with warnings.catch_warnings(action="error", category=missreg.MissregWarning):
                warnings.simplefilter("ignore", missreg.ModelWarning)  # expected when skewed
                found.append(method(data, rng))
        except (missreg.MissregError, missreg.MissregWarning):
            found.append([np.nan] * 3)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*")
    parser.add_argument("--replicates", type=int, default=2000)
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers
    heading("Design", "n", "Method", "Bias", "Spread", "Coverage", "Failed fits")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for design, n in (d for d in DESIGNS if d[0] in (options.designs or [d[0]])):
            work = pool.map(partial(replicate, design, n), range(options.replicates), chunksize=50)
            for name, found in zip(methods(design, n), np.swapaxes(list(work), 0, 1), strict=True):
                estimate, low, high = found[~np.isnan(found[:, 0])].T
                covered = np.mean((low < TRUTH) & (high > TRUTH))
                cells = [
                    f"{estimate.mean() - TRUTH:+.3f}",
                    f"{estimate.std():.3f}",
                    f"{covered:.3f}",
                ]
                row(design, n, name, *cells, len(found) - len(estimate))
