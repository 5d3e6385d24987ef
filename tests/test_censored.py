"""Censored responses."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import GridOracle, all_parameters, check_maximum, grid
from scipy import stats
from support import DATA, assert_same_fit, table

import missreg

SURVREG = json.loads((DATA / "survreg.json").read_text())
CLINIC = table("clinic").assign(
    lo=lambda d: d.months.mask(d.months < 8, np.floor(d.months)).mask(d.months < 2),
    hi=lambda d: d.months.mask(d.died == 0).mask(
        d.months < 8, np.maximum(np.floor(d.months) + 1, 2)
    ),
)
OPTIONS = {"right": {"event": "died"}, "interval": {"lower": "lo", "upper": "hi"}}
DISTRIBUTIONS = ["normal", "lognormal", "weibull", "exponential"]


def law(dist, eta, sd):
    if dist == "normal":
        return stats.norm(eta, sd)
    return (
        stats.lognorm(sd, scale=np.exp(eta))
        if dist == "lognormal"
        else stats.weibull_min(1 / sd, scale=np.exp(eta))
    )


@pytest.mark.parametrize("case", SURVREG)
def test_equals_survreg_with_nothing_missing(case):
    kind, dist = case.split()
    results = missreg.censored("months ~ sex + age", CLINIC, dist=dist, **OPTIONS[kind]).fit()
    assert_allclose(
        [*results.params, *results.bse, results.scale, results.llf, results.aic],
        SURVREG[case],
        rtol=1e-6,
    )


@pytest.mark.parametrize("dist", DISTRIBUTIONS)
def test_against_a_dense_grid(dist):
    data = CLINIC[:150].assign(y=lambda d: d.months)
    data.loc[:5, ["y", "lo", "hi"]] = np.nan
    results = missreg.censored("y ~ smoker + bmi", data, dist=dist, **OPTIONS["interval"]).fit()

    def outcome(frame, eta, log_sd):
        own = law(dist, eta, np.exp(log_sd))
        chance = own.sf(frame.lo.fillna(-np.inf)) - own.sf(frame.hi.fillna(np.inf))
        return np.where(frame.lo == frame.hi, own.logpdf(frame.y), np.log(chance + 1e-300))

    labels, params, covariance = all_parameters(results)
    oracle = GridOracle(labels, data, {"bmi": grid(0, 55, points=80)}, outcome)
    check_maximum(oracle, params, covariance, results.llf, 1e-3, 3)


@pytest.mark.parametrize("dist", DISTRIBUTIONS)
def test_prediction_is_the_expected_response(dist):
    results = missreg.censored("months ~ bmi", CLINIC, event="died", dist=dist).fit()
    _, params, covariance = all_parameters(results)
    bmi, weights = grid(-10, 65, points=80)

    def means(at):
        sd = np.exp(at[4]) if len(at) > 4 else 1.0
        each = law(dist, at[2] + at[3] * np.append(bmi, 25), sd).mean()
        return np.array(
            [each[:-1] @ (weights * stats.norm.pdf(bmi, at[0], np.exp(at[1]))), each[-1]]
        )

    slopes = (
        np.array([means(params + h) - means(params - h) for h in 1e-6 * np.eye(len(params))]) / 2e-6
    )
    found = results.get_prediction({"bmi": [None, 25]})
    assert_allclose(found.predicted_mean, means(params), rtol=1e-7)
    assert_allclose(found.se_mean, np.sqrt(np.diag(slopes.T @ covariance @ slopes)), rtol=1e-4)
    assert_allclose(results.predict({"bmi": [25]}, which="linear"), results.params @ [1, 25])
    assert results.resid.isna().equals(CLINIC.died == 0)


def test_prediction_beside_an_auxiliary():
    options = {"event": "died", "dist": "lognormal", "auxiliary": ["waist"]}
    results = missreg.censored("months ~ bmi", CLINIC, **options).fit()
    mean = np.exp(results.params @ [1, 25] + results.scale / 2)
    assert_allclose(results.predict({"bmi": [25]}), mean)
    assert results.predict().notna().all()


def test_uncensored_normal_is_ols():
    ours = missreg.censored("sbp ~ smoker + bmi * age", CLINIC, event=np.ones(400, bool)).fit()
    theirs = missreg.ols("sbp ~ smoker + bmi * age", CLINIC).fit()
    assert_same_fit(ours, theirs)
    assert_allclose(ours.fmi, theirs.fmi, rtol=1e-5)


def test_limits_of_detection_are_intervals():
    y = CLINIC.sbp
    bounds = {
        "lower": y.clip(upper=140).mask(y <= 120, -np.inf),
        "upper": y.clip(lower=120).mask(y >= 140, np.inf),
    }
    ours = missreg.censored(
        "sbp ~ bmi", CLINIC.assign(sbp=y.clip(120, 140)), lower=120, upper=140
    ).fit()
    assert_same_fit(ours, missreg.censored("sbp ~ bmi", CLINIC, **bounds).fit())
    assert f"{(y <= 120).sum()}" in ours.summary().as_text().split("Left-censored:")[1].split()[0]


def test_units_of_time_change_nothing():
    for dist in ("normal", "weibull"):
        fits = [
            missreg.censored(
                "months ~ bmi", CLINIC.assign(months=CLINIC.months * c), event="died", dist=dist
            ).fit()
            for c in (1, 1e9)
        ]
        assert_allclose(fits[0].tvalues["bmi"], fits[1].tvalues["bmi"], rtol=1e-6)


def test_likelihood_ratio_and_auxiliary():
    def fit(dist, **options):
        return missreg.censored("months ~ bmi", CLINIC, event="died", dist=dist, **options).fit()

    weibull, exponential = fit("weibull"), fit("exponential")
    assert_allclose(
        weibull.compare_lr_test(exponential)[::2], [2 * (weibull.llf - exponential.llf), 1]
    )
    with pytest.raises(missreg.MissregError, match="not nested"):
        weibull.compare_lr_test(fit("lognormal"))
    assert fit("weibull", auxiliary="waist").fmi["bmi"] < weibull.fmi["bmi"]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (CLINIC, {}, "needs event="),
        (CLINIC, {"lower": "lo"}, "both lower= and upper="),
        (CLINIC, {"lower": "hi", "upper": "lo"}, "must not exceed upper"),
        (CLINIC, {"event": "visits"}, "an event is 1, or 0"),
        (CLINIC, {"event": "smoker"}, "event 'smoker' is missing"),
        (CLINIC, {"event": "died", "dist": "gompertz"}, "not known"),
        (CLINIC.assign(died=0), {"event": "died"}, "censored on the same side"),
        (
            CLINIC.assign(months=CLINIC.months.round()),
            {"event": "died", "dist": "weibull"},
            "value 0, but a weibull time",
        ),
    ],
)
def test_errors(data, options, message):
    with pytest.raises(missreg.MissregError, match=message):
        missreg.censored("months ~ sex + bmi", data, **options).fit()


def test_bounds_that_differ_by_rounding_are_exact():
    data = {"t": np.random.default_rng(0).weibull(2, 80)}
    data["hi"] = data["t"] * (1 + 1e-13)
    fit = missreg.censored("t ~ 1", data, lower="t", upper="hi", dist="weibull").fit()
    scale = stats.weibull_min.fit(data["t"], floc=0)[2]
    assert_allclose(fit.params, np.log(scale), atol=1e-4)
