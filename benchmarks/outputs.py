"""Record the outputs of many fits, or compare them with a record, to show that a change keeps them.

python benchmarks/outputs.py record before.json
python benchmarks/outputs.py compare before.json
"""

import io
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.genmod import families

import missreg

clinic = pd.read_csv(Path(__file__).parents[1] / "tests" / "data" / "clinic.csv")[:200]
trial = missreg.datasets.load("trial")[:240]
trial["dose"] = np.sin(np.arange(240)) + trial.id % 3
air = missreg.datasets.load("airquality")
rare = clinic.assign(ward=np.where((clinic.relapse == 0) & (clinic.index < 12), "c", clinic.sex))
hollow = clinic[(clinic.sex == "m") | (clinic.w < 3)]
visits = {"subject": "id", "visit": "visit"}
links = families.links


def ols(formula, data=clinic, fit=None, **options):
    return lambda: missreg.ols(formula, data, **options).fit(**fit or {})


def glm(formula, family, data=clinic, fit=None, **options):
    return lambda: missreg.glm(formula, data, family=family, **options).fit(**fit or {})


def censored(dist, **options):
    formula = "months ~ bmi + smoker + age"
    return lambda: missreg.censored(formula, clinic, event="died", dist=dist, **options).fit()


def mixedlm(formula, **fit):
    return lambda: missreg.mixedlm(formula, trial).fit(**fit)


def mmrm(formula, fit=None, **options):
    return lambda: missreg.mmrm(formula, trial, **visits, **options).fit(**fit or {})


PLAIN = "sbp ~ age + smoker + stage + bmi"
SITES = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
FITS = {
    "complete": ols("waist ~ age * sex"),
    "ols": ols(PLAIN),
    "small sample": ols(PLAIN, fit={"small_sample": True}),
    "plain EM": ols(PLAIN, fit={"accelerate": False}),
    "HC0": ols(PLAIN, fit={"cov_type": "HC0"}),
    "cluster": ols(PLAIN, fit=SITES),
    "sem": ols("sbp ~ smoker + bmi", fit={"cov_type": "sem"}),
    "bootstrap": ols("sbp ~ bmi", fit={"cov_type": "bootstrap", "cov_kwds": {"nrep": 20}}),
    "frequency weights": ols(PLAIN, freq_weights="w"),
    "sampling weights": ols(PLAIN, sampling_weights="w"),
    "auxiliaries": ols("sbp ~ bmi + age", auxiliary=["waist", "stage"]),
    "joint": ols("sbp ~ sex + smoker + bmi + age", covariates="joint"),
    "cellwise": ols("sbp ~ sex * bmi + smoker", covariates="cellwise"),
    "stated": ols("sbp ~ smoker + bmi + age", covariates=["bmi ~ age", "C(smoker) ~ bmi"]),
    "transforms": ols("sbp ~ bs(age, df=4) + C(stage, Sum) + smoker * center(bmi) + np.log(crp)"),
    "square": ols("sbp ~ bmi + I(bmi**2) + smoker"),
    "log-normal": ols("sbp ~ crp + np.log(crp)"),
    "ratio": ols("sbp ~ I(waist / bmi)"),
    "Monte Carlo": ols("sbp ~ smoker + bmi", fit={"method": "mcem"}),
    "empty cell": ols("sbp ~ sex * C(w) + bmi", hollow),
    "logit": glm("relapse ~ age + smoker + bmi", families.Binomial()),
    "logit, clustered": glm("relapse ~ stage + bmi", families.Binomial(), fit=SITES),
    "separated": glm("relapse ~ ward + bmi", families.Binomial(), rare),
    "probit": glm("smoker ~ bmi + age", families.Binomial(links.Probit())),
    "cloglog": glm("smoker ~ bmi", families.Binomial(links.CLogLog()), auxiliary=["waist"]),
    "poisson": glm("visits ~ smoker + bmi", families.Poisson(), exposure="months"),
    "gamma": glm("Ozone ~ Solar.R + Temp", families.Gamma(links.Log()), air),
    "gaussian": glm("sbp ~ bmi + age", families.Gaussian(links.Log())),
    "weibull": censored("weibull"),
    "exponential": censored("exponential"),
    "lognormal": censored("lognormal", auxiliary=["waist"]),
    "detection limit": lambda: missreg.censored("Ozone ~ Solar.R", air, lower=15).fit(),
    "mixedlm": mixedlm("y ~ visit * arm + (1 | id)"),
    "mixedlm, slopes": mixedlm("y ~ visit + arm + dose + (1 + dose | id)", small_sample=True),
    "mixedlm, EM": mixedlm("y ~ visit + arm + (1 | id)", reml=False, method="em"),
    "mixedlm, baseline": mixedlm("y ~ visit + arm + dose + base + smoker + (1 | id)"),
    "mixedlm, clustered": mixedlm("y ~ visit + arm + base + (1 | id)", cov_type="cluster"),
    "mmrm": mmrm("y ~ visit * arm", {"cov_type": "kenward-roger"}),
    "mmrm, groups": mmrm(
        "y ~ visit * arm", {"cov_type": "cluster"}, cov_struct="ar1h", group="arm"
    ),
    "mmrm, baseline": mmrm("y ~ visit * (arm + base) + smoker", {"reml": False}),
    "mvnorm": lambda: missreg.mvnorm(air).fit(),
    "multinomial": lambda: missreg.multinomial(clinic[["smoker", "stage"]]).fit(),
    "mixture": lambda: missreg.mixture("waist ~ age", clinic).fit(),
}


def reloaded(results, **options):
    results.save(file := io.BytesIO(), **options)
    return missreg.load(file)


def new_rows(results):
    return {"y": trial, "Ozone": air}.get(results.model.endog_names, rare)[:30]


def imputed(results, **options):
    return results.impute(2, seed=1, **options)[1].select_dtypes("number")


QUESTIONS = {
    "params": lambda r: r.params,
    "covariance": lambda r: r.cov_params(),
    "pvalues": lambda r: r.pvalues,
    "fmi": lambda r: r.fmi,
    "criteria": lambda r: [r.llf, r.aic, r.bic, r.nobs, r.convergence_rate],
    "scale": lambda r: [r.scale, r.df_model, r.df_resid, r.nobs_complete],
    "rsquared": lambda r: r.rsquared,
    "last iterate": lambda r: r.history.iloc[-1],
    "llf_obs": lambda r: r.llf_obs,
    "covariate_params": lambda r: r.covariate_params,
    "terms": lambda r: r.wald_test_terms().table,
    "prediction": lambda r: r.get_prediction(new_rows(r)).summary_frame(),
    "linear": lambda r: r.get_prediction(new_rows(r), which="linear").summary_frame(),
    "prediction, loaded": lambda r: reloaded(r, remove_data=True).predict(new_rows(r)),
    "resid": lambda r: r.resid,
    "resid, loaded": lambda r: reloaded(r).resid,
    "influence": lambda r: r.get_influence().dfbeta,
    "margins": lambda r: r.get_margeff(dummy=True).summary_frame(),
    "impute_mean": lambda r: r.impute_mean(),
    "impute": imputed,
    "check_covariates": lambda r: r.check_covariates().select_dtypes("number"),
    "variance_components": lambda r: r.variance_components,
    "lsmeans": lambda r: r.lsmeans(["arm", "visit"]),
    "random_effects": lambda r: pd.DataFrame(r.random_effects),
}


def outputs():
    """The answer to each question that each fit has one for."""
    found = {}
    for name, fit in FITS.items():
        results = fit()
        found[f"{name}: summary"] = results.summary().as_text()
        for question, ask in QUESTIONS.items():
            try:
                found[f"{name}: {question}"] = np.ravel(ask(results)).astype(float).tolist()
            except (AttributeError, TypeError, missreg.MissregError):
                continue
    return found


def difference(before, after):
    if before is None or after is None:
        return "is new" if before is None else "is gone"
    if isinstance(before, str):
        changed = [line for line in after.splitlines() if line not in before.splitlines()]
        return "" if before == after else "has changed:\n    " + "\n    ".join(changed)
    if len(before) != len(after):
        return "has another shape"
    if np.allclose(before, after, rtol=1e-5, atol=1e-7, equal_nan=True):
        return ""
    return f"differs by up to {np.nanmax(np.abs(np.subtract(before, after))):.2g}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    action, path = sys.argv[1], Path(sys.argv[2])
    now = outputs()
    if action == "record":
        path.write_text(json.dumps(now))
        sys.exit(print(f"Recorded {len(now)} outputs."))
    recorded = json.loads(path.read_text())
    changes = {key: difference(recorded.get(key), now.get(key)) for key in recorded | now}
    for key, change in changes.items():
        if change:
            print(key, change)
    print(f"{sum(not change for change in changes.values())} of {len(changes)} outputs are kept.")
    sys.exit(any(changes.values()))
