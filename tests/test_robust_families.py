"""The robust estimator and the check of the model, with each family."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.genmod import families

import missreg


def sample(rows=300):
    rng = np.random.default_rng(0)
    w, n = rng.normal(size=rows), rng.integers(1, 6, rows)
    k = rng.poisson(np.exp(0.3 * w) * rng.gamma(2, 0.5, rows))
    x = 0.5 * w + rng.normal(size=rows)
    eta = 0.5 * x + 0.3 * w
    hits = rng.binomial(n, special.expit(eta))
    columns = {"x": x, "k": k, "hits": hits, "misses": n - hits}
    columns["y"] = eta + 0.3 * k + rng.normal(size=rows) / np.sqrt(n)
    columns["grade"] = np.digitize(eta + rng.logistic(size=rows), [-1, 1])
    columns["visits"] = rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, rows))
    return pd.DataFrame(columns).astype(float).assign(w=w, n=n)


COMPLETE = sample()
DATA = COMPLETE.copy()
DATA.loc[DATA.index % 4 == 0, ["x", "k"]] = np.nan
DATA.loc[DATA.index % 9 == 0, ["y", "grade", "visits", "hits", "misses"]] = np.nan
MODELS = {
    "ordinal": lambda d: missreg.ordinal("grade ~ x + w", d),
    "mnlogit": lambda d: missreg.mnlogit("grade ~ x + w", d),
    "negativebinomial": lambda d: missreg.negativebinomial("visits ~ x + w", d),
    "wls": lambda d: missreg.wls("y ~ x + w", d, weights="n"),
    "counts": lambda d: missreg.glm("hits + misses ~ x + w", d, family=families.Binomial()),
    "count covariate": lambda d: missreg.ols("y ~ k + w", d, distributions={"k": "count"}),
    "count auxiliary": lambda d: missreg.poisson("visits ~ w", d, auxiliary="x"),
}


@pytest.mark.filterwarnings("ignore::missreg.ModelWarning")
@pytest.mark.parametrize("name", MODELS)
def test_it_aims_at_the_fit_without_gaps(name):
    robust, target = (
        MODELS[name](DATA).fit(estimator="robust"),
        MODELS[name](COMPLETE).fit(cov_type="HC0"),
    )
    assert robust.converged
    assert np.all(np.abs(robust.params - target.params) < 1.5 * robust.bse)
    assert np.all((0.8 * target.bse < robust.bse) & (robust.bse < 2.5 * target.bse))
    assert robust.check_model().table.notna().all().all()
    robust.save(file := io.BytesIO())
    loaded = missreg.load(file)
    assert loaded.summary().as_text() == robust.summary().as_text()
    assert_allclose(loaded.predict(DATA[1:6]), robust.predict(DATA[1:6]))
    (filled,) = loaded.impute(1, seed=0, pmm=False)
    assert MODELS[name](filled).fit(check=False).nobs_complete > robust.nobs_complete
