"""A logistic fit to the typical workload, against smf.logit on the table without gaps."""

import numpy as np
import statsmodels.formula.api as smf
from peers import against, run_peer
from scipy.special import expit
from timing import duration, heading, race, row
from workloads import SEED, make

import missreg

if __name__ == "__main__":
    (formula, whole), rng = make("typical", gaps=False), np.random.default_rng(SEED + 1)
    covariates = whole.drop(columns="y")
    whole["y"] = 1.0 * (rng.random(len(whole)) < expit(0.3 * covariates.sum(axis=1)))
    chance = np.where(whole[["y"]] == 1, 0.2, 0.1)
    data = covariates.mask(rng.random(covariates.shape) < chance).assign(y=whole.y)
    ours, plain = race(
        lambda: missreg.logit(formula, data).fit().bse,
        lambda: smf.logit(formula, whole).fit(disp=0).bse,
    )
    peers = [against(run_peer(p, formula, data, 120)[0], ours) for p in ("mice-logistic", "smcfcs")]
    heading("missreg", "`smf.logit`", "Ratio", "Target", "mice", "smcfcs")
    row(duration(ours), duration(plain), f"{ours / plain:.1f}", 30, *peers)
