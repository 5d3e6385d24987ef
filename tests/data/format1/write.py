"""How commit 0939ed8 wrote these fixtures, with tests/ on the path. Never run it again."""

import json
import warnings
from pathlib import Path

import numpy as np  # noqa: F401
from released import answers, clinic_rows, trial_rows

import missreg

HERE = Path(__file__).parent
clinic, trial = clinic_rows(), trial_rows()
cut, wanted = 26.5, "2"
visits = {"subject": "id", "visit": "visit"}
MODELS = {
    "sum": lambda: missreg.ols("sbp ~ I(bmi + crp) + sex", clinic),
    "ratio": lambda: missreg.ols("sbp ~ I(kg / age**2) + smoker", clinic, auxiliary=["C(stage)"]),
    "exposure": lambda: missreg.poisson("visits ~ bmi + smoker", clinic, exposure="months"),
    "offset": lambda: missreg.logit("relapse ~ I(bmi > cut) + age", clinic, offset="died"),
    "position": lambda: missreg.ols("sbp ~ C(band, Treatment(2)) + C(stage, Poly)", clinic),
    "floats": lambda: missreg.ols("sbp ~ I(w.astype(str).str.len() * bmi) + stamp", clinic),
    "digits": lambda: missreg.ols("sbp ~ I((text == wanted) * age + waist) + bmi", clinic),
    "stated": lambda: missreg.ols(
        "sbp ~ smoker + crp + bmi + age",
        clinic,
        covariates=["np.log(crp) ~ age", "C(smoker) ~ np.log(crp)"],
    ),
    "joint": lambda: missreg.ols("sbp ~ sex + smoker + bmi", clinic, covariates="joint"),
    "cellwise": lambda: missreg.ols(
        "sbp ~ sex * bmi + age", clinic, covariates="cellwise", freq_weights="w"
    ),
    "censored": lambda: missreg.censored(
        "months ~ I(bmi - age)", clinic, event="died", dist="lognormal", auxiliary=["waist"]
    ),
    "subject_means": lambda: missreg.mixedlm("y ~ visit + arm + dose + base + (1 | id)", trial),
    "slopes": lambda: missreg.mixedlm("y ~ visit + arm + (1 + center(dose) || id)", trial),
    "visits": lambda: missreg.mmrm(
        "y ~ visit * arm + dose + smoker", trial, cov_struct="ar1", group="arm", **visits
    ),
}
WITHOUT_ROWS = ["sum", "exposure", "subject_means"]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, model in MODELS.items():
        results = model().fit()
        results.save(HERE / f"{name}.missreg")
        if name in WITHOUT_ROWS:
            results.save(HERE / f"{name}_without_rows.missreg", remove_data=True)
    files = sorted([*HERE.glob("*.missreg"), *HERE.parent.glob("format1_*.missreg")])
    lines = [
        f"{json.dumps(file.stem)}: {json.dumps(answers(missreg.load(file)))}" for file in files
    ]
    (HERE / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
