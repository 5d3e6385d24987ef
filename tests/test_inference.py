"""Covariance estimators, weights, likelihood ratios and profiles, with data missing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Oracle, all_parameters
from scipy import optimize, stats
from support import assert_same_fit, simulate, table

import missreg

FORMULA = "y ~ b + x * w"
DATA = simulate(0).assign(site=np.arange(150) // 5, f=np.arange(150) % 4)


def test_sandwiches_against_numerical_scores():
    model = missreg.ols(FORMULA, DATA)
    labels, params, bread = all_parameters(model.fit())
    by_row, steps = Oracle(labels, DATA).by_row, np.diag(np.sqrt(np.diag(bread)) / 1000)
    scores = np.array([(by_row(params + h) - by_row(params - h)) / (2 * h.sum()) for h in steps])
    robust = all_parameters(model.fit(cov_type="HC0"))[2]
    assert_allclose(robust, bread @ scores @ scores.T @ bread, atol=1e-7)
    sums = scores.reshape(len(params), 30, 5).sum(axis=2)
    for groups in ("site", DATA.site, DATA.site.astype(str).to_numpy()):
        results = model.fit(
            cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}
        )
        assert_allclose(all_parameters(results)[2], bread @ sums @ sums.T @ bread, atol=1e-7)


def test_groups_follow_the_rows_that_are_kept():
    keep = (DATA.index % 7 > 0) & (DATA.f > 0)
    data = DATA.assign(site=DATA.site.where(keep))
    model = missreg.ols(FORMULA, data, subset=DATA.index % 7 > 0, freq_weights="f")
    ours = model.fit(cov_type="cluster", cov_kwds={"groups": data.site.to_numpy()})
    model = missreg.ols(FORMULA, DATA[keep], freq_weights="f")
    assert_same_fit(ours, model.fit(cov_type="cluster", cov_kwds={"groups": "site"}))


@pytest.mark.parametrize(
    ("formula", "data"), [(FORMULA, DATA), ("y ~ site + smoker", table("empty_cell"))]
)
def test_supplemented_em_agrees_with_louis(formula, data):
    model = missreg.ols(formula, data)
    assert_same_fit(model.fit(cov_type="sem"), model.fit(), rtol=1e-5)


@pytest.mark.parametrize(
    "fit", [{}, {"cov_type": "HC0"}, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}]
)
def test_frequency_weights_repeat_rows(fit):
    ours = missreg.ols(FORMULA, DATA, freq_weights="f").fit(**fit)
    repeated = missreg.ols(FORMULA, DATA.loc[DATA.index.repeat(DATA.f)]).fit(**fit)
    assert_same_fit(ours, repeated)
    assert_allclose(
        [ours.nobs, ours.bic, ours.rsquared], [repeated.nobs, repeated.bic, repeated.rsquared]
    )


def test_sampling_weights_have_no_scale():
    one, other = (
        missreg.ols(FORMULA, DATA, sampling_weights=c * (DATA.f + 0.5)).fit() for c in (1, 1e6)
    )
    assert_same_fit(one, other)
    assert one.cov_type == "HC0" and np.isnan(one.aic)
    with pytest.raises(missreg.MissregError, match="sampling weights"):
        one.conf_int(method="profile")


def test_bootstrap_is_refitting_resampled_rows():
    data = DATA.dropna(subset=["y", "b", "x"], how="all").reset_index(drop=True)
    results = missreg.ols(FORMULA, data).fit(cov_type="bootstrap", cov_kwds={"nrep": 12, "seed": 5})
    rng = np.random.default_rng(5)
    samples = (data.iloc[rng.integers(len(data), size=len(data))] for _ in range(12))
    estimates = [missreg.ols(FORMULA, sample).fit().params for sample in samples]
    assert_allclose(results.bse, np.std(estimates, axis=0, ddof=1), rtol=2e-3)


def test_cluster_bootstrap_sees_through_repeated_rows():
    copies = DATA.loc[DATA.index.repeat(4)].rename_axis("row").reset_index()
    options = {"groups": "row", "nrep": 200}
    results = missreg.ols("y ~ x + w", copies).fit(cov_type="bootstrap", cov_kwds=options)
    assert_allclose(results.bse, missreg.ols("y ~ x + w", DATA).fit(cov_type="HC0").bse, rtol=0.2)


def test_bootstrap_reports_resamples_that_lack_a_level():
    data = DATA.assign(rare=DATA.index.isin(DATA.dropna().index[:2]))
    with pytest.warns(missreg.ConvergenceWarning, match="resamples could not be fitted"):
        missreg.ols("y ~ x + rare", data).fit(cov_type="bootstrap", cov_kwds={"nrep": 60})


def test_small_sample_rule(iq):
    model = missreg.ols("maths ~ C(class) + iq", iq)
    large, small = model.fit(), model.fit(small_sample=True)
    assert_allclose(small.bse, large.bse * np.sqrt(30 / 26))
    assert_allclose(small.pvalues, 2 * stats.t.sf(np.abs(small.tvalues), 26 * (1 - large.fmi)))
    assert_allclose(small.t_test(np.eye(4)).pvalue, small.pvalues)
    assert_allclose(small.f_test("iq = 0").pvalue, small.pvalues["iq"])
    assert "small_sample=True" not in small.summary().as_text()


def constrained(results, data, fixed):
    """The oracle's maximum with some of the response's coefficients held fixed."""
    labels, params, covariance = all_parameters(results)
    oracle, errors = Oracle(labels, data), np.sqrt(np.diag(covariance))
    held = [labels.index(("y", name)) for name in fixed]

    def loss(move):
        at = params + errors * move
        at[held] = list(fixed.values())
        return -oracle(at)

    return -optimize.minimize(loss, np.zeros(len(params)), options={"gtol": 1e-4}).fun


def test_likelihood_ratio_when_an_incomplete_covariate_is_left_out():
    full = missreg.ols("y ~ b + x", DATA).fit()
    statistic, pvalue, df = full.compare_lr_test(missreg.ols("y ~ b", DATA).fit())
    assert_allclose(statistic, 2 * (full.llf - constrained(full, DATA, {"x": 0})), atol=1e-5)
    assert df == 1 and pvalue == pytest.approx(stats.chi2.sf(statistic, 1))


def test_likelihood_ratio_of_a_score_against_dummies():
    full, score = (missreg.ols(f, DATA).fit() for f in ("y ~ C(k) + x", "y ~ k + x"))
    assert_allclose(full.compare_lr_test(score)[::2], [2 * (full.llf - score.llf), 1])


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ z", DATA, "not nested"),
        ("y ~ I(w ** 2)", DATA, "not nested"),
        ("y ~ x + w", DATA, "not nested"),
        ("z ~ x", DATA, "different responses"),
        ("y ~ x", DATA[:100], "different rows"),
    ],
)
def test_likelihood_ratio_refusals(formula, data, message):
    with pytest.raises(missreg.MissregError, match=message):
        missreg.ols("y ~ x + w", DATA).fit().compare_lr_test(missreg.ols(formula, data).fit())


def test_profile_limits_have_the_right_deviance():
    data = simulate(3, rows=40, rate=0.25)
    results = missreg.ols("y ~ b + x", data).fit()
    for limit in results.conf_int(0.1, method="profile").loc["x"]:
        deviance = 2 * (results.llf - constrained(results, data, {"x": limit}))
        assert_allclose(deviance, stats.chi2.isf(0.1, 1), atol=1e-4)


def test_profile_at_a_boundary():
    results = missreg.ols("y ~ site + smoker", table("empty_cell")).fit()
    assert_allclose(results.conf_int(method="profile"), results.conf_int(), atol=0.15)
