"""How often the default 5% tests of mixedlm and mmrm reject a true hypothesis, in small samples.

Each design has a treatment with no effect, and a subject-level covariate w with missing values.
The rate in brackets is for the same tables with w complete.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from timing import heading, row

import missreg

INTERCEPTS = "y ~ arm + w + (1 | id)"
# Name: formula, subjects, rows for each, subjects that lack w, and the coefficient of w.
DESIGNS = {
    "Intercepts": (INTERCEPTS, 12, 8, 1, 0.5),
    "Repeated measures with drop-out": ("y ~ C(t) * arm + w", 20, 4, 5, 1.0),
    "Slopes": ("y ~ t * arm + w + (t | id)", 14, 4, 4, 1.0),
    "Intercepts, binary w": (INTERCEPTS, 12, 8, 3, 1.0),
}


def model(name, rng, complete):
    formula, subjects, visits, lacking, effect = DESIGNS[name]
    who, t = np.repeat(np.arange(subjects), visits), np.tile(np.arange(visits), subjects)
    w, level, slope = rng.normal(size=(3, subjects))
    if "binary" in name:
        w = rng.permutation(np.arange(subjects) % 2)
    y = (effect * w + level)[who] + rng.normal(size=len(t))
    if formula != INTERCEPTS:
        y += 0.5 * slope[who] * t
    w = w[who] if complete else np.where(who < lacking, np.nan, w[who])
    data = pd.DataFrame({"id": who, "t": t, "arm": who % 2, "w": w, "y": y})
    if "|" in formula:
        return missreg.mixedlm(formula, data)
    stayed = t < rng.geometric(0.1, subjects)[who]
    return missreg.mmrm(formula, data[stayed], subject="id", visit="t")


def rejections(name, rng, complete):
    """Of the treatment's last term, by t or F, and of w's true coefficient. NaN for a failure."""
    try:
        results = model(name, rng, complete).fit()
    except missreg.MissregError:
        return np.nan, np.nan
    if not results.converged:
        return np.nan, np.nan
    treatment = results.wald_test_terms().table.filter(like="arm", axis=0).pvalue.iloc[-1]
    return treatment < 0.05, results.t_test(f"w = {DESIGNS[name][-1]}").pvalue < 0.05


def simulate(name, replicates, complete):
    """The two rejection rates, and the number of failed fits."""
    rng = np.random.default_rng(1)
    found = np.array([rejections(name, rng, complete) for _ in range(replicates)], dtype=float)
    return np.nanmean(found, axis=0), np.isnan(found[:, 0]).sum()


if __name__ == "__main__":
    warnings.simplefilter("ignore", missreg.MissregWarning)
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    heading("Design", "Subjects", "Lacking w", "Treatment", "w", "Failed fits")
    for name, (_, subjects, _, lacking, _) in DESIGNS.items():
        rates, failed = simulate(name, replicates, complete=False)
        baselines, _ = simulate(name, replicates, complete=True)
        cells = [f"{rate:.3f} ({own:.3f})" for rate, own in zip(rates, baselines, strict=True)]
        row(name, str(subjects), str(lacking), *cells, str(failed))
