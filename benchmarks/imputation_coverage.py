"""Bias and coverage of a pooled regression on the default imputations, with data missing at random.

python benchmarks/imputation_coverage.py [replicates]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import missreg

ROWS, IMPUTATIONS, SLOPE = 300, 10, 0.5

# Each covariate, from a standard normal that is correlated with the complete covariate.
COVARIATES = {
    "normal": lambda z: z,
    "five-point item": lambda z: (3.5 + 1.2 * z).round().clip(1, 5),
    "skewed": lambda z: np.exp(0.7 * z),
    "half zeros": lambda z: np.where(z > 0, np.exp(0.7 * z), 0.0),
    "rare category": lambda z: 1.0 * (z > 1.5),
}


def replicate(shape, rng, pmm):
    """The pooled slope's error, its standard error, and whether its interval covers."""
    w = rng.normal(size=ROWS)
    x = shape(0.6 * w + 0.8 * rng.normal(size=ROWS))
    y = SLOPE * x + 0.5 * w + rng.normal(size=ROWS)
    missing = rng.random(ROWS) < expit(-0.8 + (y - y.mean()) / y.std())
    data = pd.DataFrame({"x": np.where(missing, np.nan, x), "w": w, "y": y})
    frames = missreg.impute(data, IMPUTATIONS, seed=rng, pmm=pmm)
    pooled = missreg.pool(sm.OLS(y, np.column_stack([f.x, w, np.ones(ROWS)])).fit() for f in frames)
    low, high = pooled.conf_int().iloc[0]
    return pooled.params.iloc[0] - SLOPE, pooled.bse.iloc[0], low < SLOPE < high


if __name__ == "__main__":
    warnings.simplefilter("ignore", missreg.MissregWarning)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    print("| Covariate | Bias, in standard errors | Coverage |\n| --- | --- | --- |")
    for name, shape in COVARIATES.items():
        rng = np.random.default_rng(0)
        error, std_err, covered = np.mean([replicate(shape, rng, None) for _ in range(count)], 0)
        print(f"| {name} | {error / std_err:.2f} | {covered:.2f} |", flush=True)
