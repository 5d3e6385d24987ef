"""How version 0.2 wrote these fixtures, with tests/ on the path. Never run it again."""

import json
import warnings
from pathlib import Path

import numpy as np  # noqa: F401
from released import answers, clinic_rows, cluster_rows, trial_rows
from statsmodels.genmod import families

import missreg

HERE = Path(__file__).parent
clinic, trial = clinic_rows(), trial_rows()
cut = 26.5
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}, "small_sample": True}
FITS = {
    "terms": lambda: missreg.ols(
        "sbp ~ C(stage, Sum) + center(age) + I(kg / age) + I(bmi > cut)", clinic, auxiliary="waist"
    ).fit(**CLUSTERED),
    "laws": lambda: missreg.ols(
        "sbp ~ smoker + crp", clinic, distributions={"smoker": "ordinal", "crp": "lognormal"}
    ).fit(),
    "robust": lambda: missreg.logit("relapse ~ bmi + age", clinic).fit(estimator="robust"),
    "counts": lambda: missreg.negativebinomial("visits ~ bmi", clinic, exposure="w").fit(),
    "trials": lambda: missreg.glm("w + site ~ bmi", clinic, family=families.Binomial()).fit(),
    "wls": lambda: missreg.wls("sbp ~ bmi", clinic, weights="w").fit(),
    "ordinal": lambda: missreg.ordinal("w ~ bmi", clinic).fit(),
    "mnlogit": lambda: missreg.mnlogit("w ~ smoker", clinic).fit(),
    "censored": lambda: missreg.censored(
        "months ~ bmi", clinic, event="died", dist="weibull"
    ).fit(),
    "cox": lambda: missreg.phreg("months ~ bmi + age", clinic, status="died").fit(),
    "mixedlm": lambda: missreg.mixedlm("y ~ visit + arm + dose + base + (1 | id)", trial).fit(),
    "mmrm": lambda: missreg.mmrm("y ~ visit * arm", trial, subject="id", visit="visit").fit(
        cov_type="kenward-roger"
    ),
    "mvnorm": lambda: missreg.mvnorm(clinic, columns=["bmi", "sbp"]).fit(),
    "mixture": lambda: missreg.mixture("y ~ t", cluster_rows()).fit(),
    "multinomial": lambda: missreg.multinomial({"a": 5, "b": 7, ("a", "b"): 3}).fit(),
}
WITHOUT_ROWS = ["terms", "mixedlm"]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, fit in FITS.items():
        results = fit()
        results.save(HERE / f"{name}.missreg")
        if name in WITHOUT_ROWS:
            results.save(HERE / f"{name}_without_rows.missreg", remove_data=True)
    lines = []
    for file in sorted(HERE.glob("*.missreg")):
        found = answers(missreg.load(file))
        if file.stem == "robust":  # its working law is fitted afresh, and is free to improve
            del found["impute_mean"]
        lines.append(f"{json.dumps(file.stem)}: {json.dumps(found)}")
    (HERE / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
