"""What is asked of a saved fit, both by the release that wrote it and by the tests that open it."""

import numpy as np
import pandas as pd
from support import table

import missreg


def clinic_rows():
    data = table("clinic")[:80]
    return data.assign(
        kg=data.bmi * 3 + data.age / 10,
        stamp=data.site * 10**16 // 10**17 * 10**17,
        text=data.w.astype(str),
        band=pd.Categorical(np.array(list("_abc"))[data.w], ["unused", "a", "b", "c"]),
    )


def trial_rows():
    data = table("trial")[:120]
    return data.assign(dose=np.round(np.sin(np.arange(120)) + data.id % 3, 2))


def cluster_rows():
    t = np.arange(60.0)
    return pd.DataFrame({"t": t, "y": np.where(t % 2, t / 10, 8 - t / 20) + np.sin(7 * t) / 3})


def rows_for(results):
    """New rows for a fixture, chosen by its response."""
    response = results.model.endog_names
    return trial_rows()[:18] if response == "y" else clinic_rows()[:18]


QUESTIONS = {
    "params": lambda r: r.params,
    "cov_params": lambda r: r.cov_params(),
    "pvalues": lambda r: r.pvalues,
    "fmi": lambda r: r.fmi,
    "criteria": lambda r: [r.llf, r.aic, r.bic, r.nobs],
    "last iterate": lambda r: r.history.iloc[-1],
    "covariate_params": lambda r: r.covariate_params,
    "wald_test_terms": lambda r: r.wald_test_terms().table,
    "prediction": lambda r: r.get_prediction(rows_for(r)).summary_frame(),
    "resid": lambda r: r.resid[:18],
    "impute_mean": lambda r: r.impute_mean()[:18],
    "influence": lambda r: r.get_influence().dfbeta[:5],
    "margins": lambda r: r.get_margeff().summary_frame().iloc[:, :2],
    "variance_components": lambda r: r.variance_components,
    "lsmeans": lambda r: r.lsmeans(["arm", "visit"]),
    "random_effects": lambda r: pd.DataFrame(r.random_effects).iloc[:, :5],
    "membership": lambda r: r.predict_proba(cluster_rows()[:9]),
    "refitted llf": lambda r: r.model.fit(**({"reml": r.reml} if hasattr(r, "reml") else {})).llf,
}


def answers(results):
    """The answer to each question that this kind of fit has one for."""
    found = {}
    for name, question in QUESTIONS.items():
        try:
            found[name] = np.asarray(question(results), dtype=float).tolist()
        except (AttributeError, missreg.MissregError):
            continue
    return found
