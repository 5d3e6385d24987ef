"""The ordinal family, as a response, a covariate and an auxiliary."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import assert_is_maximum
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_hess
from support import assert_same_fit, table

import missreg

CDF = {"logit": special.expit, "probit": special.ndtr}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(30)
WEIGHTS /= WEIGHTS.sum()


def sample(rate=0.2, rows=250):
    rng = np.random.default_rng(0)
    w = rng.normal(size=rows)
    g = np.digitize(w + rng.logistic(size=rows), [-0.7, 0.8]).astype(float)
    x = 0.4 * w + 0.3 * g + rng.normal(size=rows)
    y = 1.0 + np.digitize(0.8 * x + 0.5 * g - 0.4 * w + rng.logistic(size=rows), [-0.5, 0.7, 2])
    data = pd.DataFrame({"y": y, "x": x, "g": g})
    return data.mask(rng.random(data.shape) < rate).assign(w=w, site=np.arange(rows) % 25)


DATA, COMPLETE = sample(), sample(0)


def probabilities(thresholds, eta, distr="logit"):
    """With the levels along the first axis."""
    return np.diff([CDF[distr](cut - eta) for cut in [-np.inf, *thresholds, np.inf]], axis=0)


def of_observed(probability, level):
    """Each row's probability of its level, or 1 if that is missing. Rows are the last axis."""
    chosen = sum(p * (level == j) for j, p in enumerate(probability))
    return np.where(np.isnan(level), 1.0, chosen)


def over_x(x, mean, sd):
    """Values of x and their weights, (nodes, rows), for integrating it out where it is missing."""
    values = np.where(np.isnan(x), mean + sd * NODES[:, None], x)
    return values, WEIGHTS[:, None] * np.where(np.isnan(x), 1.0, stats.norm.pdf(x, mean, sd))


@pytest.mark.parametrize("distr", CDF)
def test_complete_data_equal_statsmodels(distr):
    ours = missreg.ordinal("y ~ x + g + w", COMPLETE, distr=distr).fit()
    model = OrderedModel(COMPLETE.y, COMPLETE[["x", "g", "w"]], distr=distr)
    theirs = model.fit(method="newton", disp=0)
    assert_allclose(ours.params, theirs.params[:3], rtol=1e-5)
    assert_allclose(ours.bse, theirs.bse[:3], rtol=1e-4)
    assert_allclose(ours.thresholds, model.transform_threshold_params(theirs.params)[1:-1], 1e-5)
    assert_allclose([ours.llf, ours.aic, ours.df_resid], [theirs.llf, theirs.aic, theirs.df_resid])
    assert_allclose(ours.predict(), theirs.predict(), atol=1e-6)
    assert_allclose(ours.predict(which="linear"), COMPLETE[["x", "g", "w"]] @ ours.params)
    assert ours.thresholds.index.tolist() == ["1/2", "2/3", "3/4"]


@pytest.mark.parametrize("distr", CDF)
def test_response_and_covariate_against_brute_force(distr):
    options = {"distr": distr, "distributions": {"g": "ordinal"}}
    results = missreg.ordinal("y ~ x + g + w", DATA, **options).fit()
    y, x, g, w = DATA[["y", "x", "g", "w"]].to_numpy().T

    def loglik(params):
        of_g, of_x, slopes, thresholds = np.split(params, [3, 8, 11])
        total = 0.0
        for level, prior in enumerate(probabilities(of_g[1:], of_g[0] * w)):
            mean = of_x[0] + [0, *of_x[1:3]][level] + of_x[3] * w
            values, weights = over_x(x, mean, of_x[4])
            eta = slopes[0] * values + slopes[1] * level + slopes[2] * w
            response = of_observed(probabilities(thresholds, eta, distr), y - 1)
            total += (np.isnan(g) | (g == level)) * prior * (weights * response).sum(axis=0)
        return np.log(total).sum()

    covariates = results.covariate_params
    estimates = np.concatenate([covariates.estimate, results.params, results.thresholds])
    errors = np.concatenate([covariates.std_err, results.bse, results.bse_thresholds])
    assert_is_maximum(loglik, estimates, errors, results.llf)


def test_an_auxiliary_against_brute_force():
    results = missreg.ols("x ~ w", DATA, auxiliary="y", distributions={"y": "ordinal"}).fit()
    y, x, w = DATA[["y", "x", "w"]].to_numpy().T

    def loglik(params):
        values, weights = over_x(x, params[0] + params[1] * w, params[2])
        auxiliary = probabilities(params[5:], params[3] * w + params[4] * values)
        return np.log((weights * of_observed(auxiliary, y - 1)).sum(axis=0)).sum()

    estimates = np.r_[results.params, results.scale**0.5, results.covariate_params.estimate]
    errors = np.diag(np.linalg.inv(-approx_hess(estimates, loglik))) ** 0.5
    assert_is_maximum(loglik, estimates, errors, results.llf)
    assert_allclose(
        np.r_[results.bse, results.covariate_params.std_err], np.delete(errors, 2), 1e-4
    )


def test_two_levels_are_a_logit():
    data = DATA.assign(y=(DATA.y > 2).astype(float).mask(DATA.y.isna()))
    fit = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}, "small_sample": True}
    ours, logit = (m("y ~ x + C(g)", data).fit(**fit) for m in (missreg.ordinal, missreg.logit))
    for name in ("params", "bse", "pvalues", "fmi"):
        assert_allclose(getattr(ours, name), getattr(logit, name)[1:], rtol=1e-5)
    assert_allclose(ours.thresholds, -logit.params.Intercept, rtol=1e-5)
    assert_allclose(ours.wald_test_terms().table, logit.wald_test_terms().table[1:], rtol=1e-5)
    assert_allclose(
        ours.get_influence().dfbeta, logit.get_influence().dfbeta.iloc[:, 1:], atol=1e-6
    )
    found, expected = ours.get_prediction(data[:20]), logit.get_prediction(data[:20])
    assert_allclose(found.predicted_mean[1], expected.predicted_mean, rtol=1e-5)
    assert_allclose(found.se_mean[1], expected.se_mean, rtol=1e-4)
    found, expected = (
        m("y ~ x", data).fit().get_prediction() for m in (missreg.ordinal, missreg.logit)
    )
    assert_allclose(found.summary_frame().xs(1, axis=1, level=1), expected.summary_frame(), 1e-4)


def test_profiles_and_likelihood_ratios():
    results, smaller, null = (
        missreg.ordinal(formula, COMPLETE).fit() for formula in ("y ~ x + w", "y ~ w", "y ~ 1")
    )
    assert_allclose(results.compare_lr_test(smaller)[::2], [2 * (results.llf - smaller.llf), 1])
    assert_allclose(results.compare_lr_test(null)[::2], [2 * (results.llf - null.llf), 2])
    assert_allclose(null.thresholds, special.logit([(COMPLETE.y <= j).mean() for j in (1, 2, 3)]))
    assert "3/4" in null.summary().as_text()
    for limit in results.conf_int(method="profile").loc["x"]:
        held = OrderedModel(COMPLETE.y, COMPLETE[["w"]], limit * COMPLETE.x, "logit")
        deviance = 2 * (results.llf - held.fit(method="newton", disp=0).llf)
        assert_allclose(deviance, stats.chi2.isf(0.05, 1), atol=1e-3)


def test_the_intercept_and_the_start_change_nothing():
    results = missreg.ordinal("y ~ C(g) + x", DATA).fit()
    assert_same_fit(missreg.ordinal("y ~ 0 + C(g) + x", DATA).fit(start_params=[0, 1, 0]), results)


def test_without_predictors_it_is_any_categorical_law():
    trial = table("trial")[:320]
    grade = (trial.id % 3).mask(trial.id % 7 == 0)
    fits = [
        missreg.mixedlm(
            "y ~ C(grade) + (1 | id)", trial.assign(grade=grade), distributions={"grade": law}
        ).fit()
        for law in ("ordinal", "categorical")
    ]
    assert_same_fit(*fits, rtol=1e-4)
    assert set(fits[0].impute(1, seed=0)[0].grade) == {0, 1, 2}


def test_labels_need_an_order():
    names = ["none", "mild", "severe", "extreme"]
    text = DATA.assign(y=DATA.y.map(dict(enumerate(names, 1))))
    for unordered in (text, text.astype({"y": "category"})):
        with pytest.raises(missreg.MissregError, match="'y' is ordinal, but its labels"):
            missreg.ordinal("y ~ x", unordered)
        with pytest.raises(missreg.MissregError, match="have no order.*pd.Categorical"):
            missreg.ols("x ~ y", unordered, distributions={"y": "ordinal"})
    results = missreg.ordinal("y ~ x", text.assign(y=pd.Categorical(text.y, names, True))).fit()
    assert_same_fit(results, missreg.ordinal("y ~ x", DATA).fit())
    assert results.predict().columns.tolist() == names


def test_a_level_with_only_the_top_response_is_separated():
    data = COMPLETE.assign(rare=1.0 * ((COMPLETE.y == 4) & (COMPLETE.site < 3)))
    with pytest.warns(missreg.DataWarning, match="rare"):
        results = missreg.ordinal("y ~ rare + x", data).fit()
    rest = missreg.ordinal("y ~ x", data[data.rare == 0]).fit()
    assert results.params.rare == np.inf
    assert_allclose([results.params.x, results.bse.x], [rest.params.x, rest.bse.x], rtol=1e-4)
    assert_allclose(results.thresholds, rest.thresholds, rtol=1e-4)
    assert_allclose(results.bse_thresholds, rest.bse_thresholds, rtol=1e-4)


@pytest.mark.parametrize("method", ["asymptotic", "bootstrap", "gibbs"])
def test_imputations_pool_to_the_fit(method):
    results = missreg.ordinal("y ~ x + g + w", DATA, distributions={"g": "ordinal"}).fit()
    frames = results.impute(10, seed=0, method=method)
    assert set(frames[0].y) == {1, 2, 3, 4} and set(frames[0].g) == {0, 1, 2}
    pooled = missreg.pool([missreg.ordinal("y ~ x + g + w", frame).fit() for frame in frames])
    assert (np.abs(pooled.params - results.params) < 0.5 * results.bse).all()


def test_means_shifts_and_checks():
    results = missreg.ordinal("y ~ x + g", DATA, distributions={"g": "ordinal"}).fit()
    means, unseen = results.impute_mean().filter(like="P(y="), results.predict()
    rows = unseen.index[DATA.y[unseen.index].isna()]
    assert_allclose(means.loc[rows], unseen.loc[rows], atol=1e-6)
    shifted = results.sensitivity("y", [0, 3], where={"g": 2}, m=4).table.loc["g"].estimate
    assert shifted[3] > shifted[0]
    assert results.check_covariates().index.tolist() == ["g", "x"]


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(remove_data):
    results = missreg.ordinal("y ~ x + C(g)", DATA, distributions={"g": "ordinal"}).fit()
    results.save(file := io.BytesIO(), remove_data=remove_data)
    loaded = missreg.load(file)
    assert loaded.summary().as_text() == results.summary().as_text()
    pd.testing.assert_frame_equal(
        *(r.get_prediction(DATA).summary_frame() for r in (loaded, results))
    )
