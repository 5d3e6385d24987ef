"""`llf_obs`, against statsmodels and against the brute-force likelihood."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from oracle import GridOracle, Oracle, all_parameters, grid
from scipy import stats
from scipy.special import expit
from support import simulate

import missreg

FULL = simulate(2, 80, 0).assign(event=lambda d: 1 * (d.y > 2)).set_axis(np.arange(80)[::-1] * 3)
DATA = simulate(2, 80, 0.2).set_axis(FULL.index)


@pytest.mark.parametrize(("name", "response"), [("probit", "event"), ("poisson", "k")])
def test_complete_data(name, response):
    ours = getattr(missreg, name)(f"{response} ~ x + s", FULL).fit()
    theirs = getattr(smf, name)(f"{response} ~ x + s", FULL).fit(disp=0)
    assert ours.llf_obs.index.equals(FULL.index)
    assert_allclose(ours.llf_obs, theirs.model.loglikeobs(theirs.params.to_numpy()), 1e-5)


def test_weights_auxiliaries_and_rows_with_nothing_modelled():
    data, weights = DATA.copy(), 1 + np.arange(80) % 3
    data.loc[data.index[5], ["y", "x", "g", "a"]] = np.nan
    ours = missreg.ols("y ~ x + g + w", data, auxiliary=["a"], freq_weights=weights).fit()
    labels, params, _ = all_parameters(ours)
    assert_allclose(ours.llf_obs, weights * Oracle(labels, data).by_row(params), atol=1e-8)
    assert ours.llf_obs.iloc[5] == 0
    assert_allclose(ours.llf_obs.sum(), ours.llf, 1e-12)


@pytest.mark.parametrize(("method", "error"), [("auto", 1e-4), ("mcem", 0.1)])
def test_integrated_and_sampled_rows(method, error):
    data = FULL.assign(x=DATA.x, y=FULL.event)[["y", "x", "w"]]
    ours = missreg.logit("y ~ x + I(x ** 2) + w", data).fit(method=method)
    labels, params, _ = all_parameters(ours)

    def bernoulli(frame, eta, log_sd):
        return stats.bernoulli.logpmf(frame.y, expit(eta))

    exact = GridOracle(labels, data, {"x": grid(-8, 0, 10)}, bernoulli).by_row(params)
    ours.save(file := io.BytesIO())
    file.seek(0)
    for shares in (ours.llf_obs, missreg.load(file).llf_obs):
        assert_allclose(shares, exact, atol=error)
        assert_allclose(shares[data.x.notna()], exact[data.x.notna()], 1e-9)
        assert_allclose(shares.sum(), ours.llf, 1e-12)


def test_a_censored_response():
    ours = missreg.censored("y ~ x", FULL, upper=3).fit()
    law = stats.norm(ours.fittedvalues, np.sqrt(ours.scale))
    assert_allclose(ours.llf_obs, np.where(FULL.y < 3, law.logpdf(FULL.y), law.logsf(3)))


def test_dask():
    dd = pytest.importorskip("dask.dataframe")
    data = DATA.sort_index()
    fits = [missreg.ols("y ~ x", d).fit() for d in (data, dd.from_pandas(data, 2))]
    pd.testing.assert_series_equal(*(fit.llf_obs for fit in fits))


def test_mvnorm_and_mixture():
    data, weights = DATA[["x", "y"]].dropna(how="all"), 2
    ours = missreg.mvnorm(data, freq_weights=np.full(len(data), weights)).fit()
    expected = [
        stats.multivariate_normal.logpdf(
            seen, ours.mean[seen.index], ours.cov.loc[seen.index, seen.index]
        )
        for seen in (row.dropna() for _, row in data.iterrows())
    ]
    assert_allclose(ours.llf_obs, weights * np.array(expected))
    ours.save(file := io.BytesIO(), remove_data=True)
    file.seek(0)
    with pytest.raises(missreg.MissregError, match="saved without"):
        missreg.load(file).llf_obs  # noqa: B018

    mixture = missreg.mixture("y", FULL, freq_weights=np.full(80, weights)).fit(restarts=2)
    law = stats.norm(mixture.means["y"], np.sqrt(mixture.covariances.ravel()))
    density = law.pdf(FULL[["y"]]) @ mixture.weights
    assert_allclose(mixture.llf_obs, weights * np.log(density))
    assert_allclose(mixture.llf_obs.sum(), mixture.llf)
