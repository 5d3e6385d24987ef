"""scale="X2", and responses that are not whole counts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.genmod import families
from support import assert_same_fit

import missreg

rng = np.random.default_rng(0)
x = rng.normal(size=200)
cost = np.exp(1 + 0.4 * x) * rng.gamma(2, 0.5, 200)
DATA = pd.DataFrame({"x": x, "cost": cost, "k": rng.poisson(cost), "n": rng.integers(1, 4, 200)})
DATA["share"] = DATA.cost / (3 + DATA.cost)
DATA.loc[:9, ["k", "cost", "share"]] = np.nan


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("k", {"family": families.Poisson()}),
        ("cost", {"family": families.Poisson()}),
        ("cost", {"family": families.Gamma(families.links.Log())}),
        ("cost", {"family": families.Gaussian()}),
        ("share", {"family": families.Binomial(families.links.Probit()), "var_weights": DATA.n}),
    ],
)
def test_complete_covariates_equal_statsmodels(response, options):
    ours = missreg.glm(f"{response} ~ x", DATA, **options).fit(scale="X2")
    theirs = smf.glm(f"{response} ~ x", DATA, **options).fit(scale="X2", tol=1e-12)
    assert_same_fit(ours, theirs, llf=False)
    assert_allclose(ours.scale, theirs.scale, rtol=1e-6)
    assert np.isnan(ours.aic)


def test_a_poisson_response_that_is_not_whole():
    ours, theirs = (m.glm("cost ~ x", DATA, family=families.Poisson()) for m in (missreg, smf))
    assert_same_fit(ours.fit(), theirs.fit(tol=1e-12))
    assert "quasi-likelihood" in " ".join(ours.fit().summary().as_text().split())
    with pytest.raises(missreg.MissregError, match="not valid.*quasi-likelihood"):
        ours.fit().conf_int(method="profile")


@pytest.mark.parametrize(("response", "options"), [("k", {"scale": "X2"}), ("cost", {})])
def test_a_missing_covariate_takes_the_robust_estimator(response, options):
    model = missreg.poisson(f"{response} ~ x", DATA.assign(x=DATA.x.mask(DATA.index % 4 == 0)))
    with pytest.warns(missreg.MissregWarning, match="no likelihood.*robust estimates"):
        results = model.fit(**options)
    assert results.method == "robust"
    assert_same_fit(results, model.fit(estimator="robust"), llf=False)


def test_only_a_glm_has_a_scale_to_choose():
    for constructor in (missreg.ols, missreg.negativebinomial):
        with pytest.raises(missreg.MissregError, match="Only a GLM takes scale"):
            constructor("k ~ x", DATA).fit(scale="X2")
