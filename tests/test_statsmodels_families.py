"""statsmodels' families are read by what they do, and its choice of event is pointed out."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links, varfuncs
from support import simulate

import missreg

DATA = simulate(0, rate=0).assign(event=lambda d: 1 * (d.y > 2))


def changed(thing, **attributes):
    vars(thing).update(attributes)
    return thing


class Poisson(families.Poisson):
    def loglike_obs(self, endog, mu, var_weights=1.0, scale=1.0):
        return super().loglike_obs(endog, mu) - np.log1p(-np.exp(-mu))


class Logit(links.Logit):
    def inverse(self, z):
        return 0.25 + 0.75 * super().inverse(z)


class Renamed(families.Binomial):
    pass


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (changed(families.Poisson(), variance=varfuncs.mu_squared), "variance function"),
        (changed(families.Binomial(), variance=varfuncs.Binomial(5)), "variance function"),
        (changed(families.Gaussian(), variance=varfuncs.mu), "variance function"),
        (changed(families.Gamma(), weights=np.ones_like), "changes 'weights'"),
        (Poisson(), "changes 'loglike_obs'"),
        (families.Binomial(Logit()), "not 'logit' as this object defines it"),
        (families.Binomial(links.Probit(stats.cauchy)), "not 'probit' as"),
        (families.Gaussian(changed(links.Identity(), power=0.5)), "not 'identity' as"),
    ],
)
def test_a_changed_family_is_refused(family, message):
    with pytest.raises(missreg.MissregError, match=message):
        missreg.glm("event ~ x", DATA, family=family)


@pytest.mark.parametrize("family", [Renamed(), families.Binomial(links.CDFLink(stats.norm))])
def test_the_same_family_under_another_name(family):
    ours, theirs = (api.glm("event ~ x", DATA, family=family).fit() for api in (missreg, smf))
    assert_allclose(ours.params, theirs.params, 1e-5)


@pytest.mark.parametrize(
    ("response", "values"),
    [
        ("r", DATA.event),
        ("r", DATA.event == 1),
        ("r", DATA.event.map({0: "no", 1: "yes"})),
        ("r", DATA.event.astype(str)),
        ("r", pd.Categorical(DATA.event, [1, 0])),
        ("C(r)", DATA.event),
        ("C(r, levels=[1, 0])", DATA.event),
        ("I(r > 0)", DATA.event),
        ("I(1 * (r > 0))", DATA.event),
    ],
)
def test_glm_warns_exactly_when_statsmodels_models_the_other_label(response, values):
    arguments = (f"{response} ~ x", DATA.assign(r=values))
    with warnings.catch_warnings(record=True, action="always") as found:
        ours = missreg.glm(*arguments, family=families.Binomial()).fit()
        assert_allclose(missreg.logit(*arguments).fit().params, ours.params)
    theirs = smf.glm(*arguments, family=families.Binomial()).fit()
    count = sum("statsmodels" in str(each.message) for each in found)
    assert_allclose(ours.params, theirs.params * {0: 1, 1: -1}[count], 1e-5)
