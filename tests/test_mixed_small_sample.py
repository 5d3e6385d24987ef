"""REML and small-sample tests in mixed models: with missing covariates, and at singular fits."""

import io

import numpy as np
import pandas as pd
import pytest
from dense import blank_subjects, visits_table
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from support import assert_same_fit

import missreg

WHOLE = visits_table(2, subjects=24, visits=3)
DATA = blank_subjects(WHOLE, ["base"], rate=0.25)
SUBJECTS = [(d.base.iloc[0], d.t.to_numpy(), d.y.to_numpy()) for _, d in DATA.groupby("id")]


def build(kind, data, fixed="y ~ visit * arm + base", **options):
    if kind == "mmrm":
        return missreg.mmrm(fixed, data, subject="id", visit="visit", **options)
    return missreg.mixedlm(f"{fixed} + (t | id)", data, **options)


def inference(results):
    parts = [
        results.params,
        results.bse,
        results.pvalues,
        results.df_satterthwaite,
        results.variance_components,
        results.wald_test_terms().table,
        results.lsmeans_contrasts("arm", by="visit"),
    ]
    return np.concatenate([np.ravel(part) for part in parts])


def subject_terms(theta):
    """For y ~ t + base + (1 | id) and a normal base: each subject's log-density, V, and moments.

    theta has base's mean and log SD, the three coefficients, and the two variances.
    """
    mean, sd, beta = theta[0], np.exp(theta[1]), theta[2:5]
    for base, t, y in SUBJECTS:
        v = theta[5] + theta[6] * np.eye(len(t))
        if np.isnan(base):
            base, prior, density = mean, sd**2, 0.0
        else:
            prior, density = 0.0, -(((base - mean) / sd) ** 2 + np.log(2 * np.pi * sd**2)) / 2
        x = np.column_stack([np.ones(len(t)), t, np.full(len(t), base)])
        rest, total = y - x @ beta, v + beta[2] ** 2 * prior
        inverse = np.linalg.inv(total)
        density -= (rest @ inverse @ rest + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
        x[:, 2] += prior * beta[2] * inverse.sum(axis=0) @ rest
        yield density, v, x, prior - (prior * beta[2]) ** 2 * inverse.sum()


def parameters(results):
    mean, sd = results.covariate_params.estimate
    return np.r_[mean, np.log(sd), results.params, results.variance_components.estimate]


def test_the_estimates_maximise_the_adjusted_likelihood():
    model = missreg.mixedlm("y ~ t + base + (1 | id)", DATA)
    ml, results = model.fit(reml=False), model.fit(cov_type="louis")
    at_ml = list(subject_terms(parameters(ml)))

    def adjusted(theta):
        information, llf = np.zeros((3, 3)), 0.0
        for (density, v, _, _), (_, _, x, variance) in zip(
            subject_terms(theta), at_ml, strict=True
        ):
            inverse = np.linalg.inv(v)
            information += x.T @ inverse @ x + np.diag([0, 0, variance * inverse.sum()])
            llf += density
        return llf - np.linalg.slogdet(information)[1] / 2 + theta[1]

    theta = parameters(results)
    assert_allclose(approx_fprime(theta, adjusted, centered=True), 0, atol=1e-5)
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess(theta, adjusted))))
    assert_allclose(results.bse, errors[2:5], rtol=1e-4)
    assert_allclose(results.variance_components.std_err, errors[5:], rtol=1e-4)
    assert_allclose(results.llf_obs, [density for density, *_ in at_ml])
    assert_same_fit(model.fit(cov_type="louis", method="em"), results, rtol=1e-5)


@pytest.mark.parametrize("kind", ["mmrm", "mixedlm"])
@pytest.mark.parametrize("options", [{}, {"small_sample": True}, {"cov_type": "louis"}])
def test_a_modelled_covariate_without_gaps_changes_nothing(kind, options):
    modelled = build(kind, WHOLE, covariates=["base ~ arm"]).fit(**options)
    assert modelled.reml and modelled.use_t
    assert_allclose(inference(modelled), inference(build(kind, WHOLE).fit(**options)), rtol=2e-4)


@pytest.mark.parametrize("kind", ["mmrm", "mixedlm"])
@pytest.mark.parametrize("small_sample", [False, True])
def test_a_gap_that_hides_nothing_gives_the_complete_answer(kind, small_sample):
    whole = WHOLE.assign(copy=WHOLE.base + 2e-3 * np.sin(WHOLE.id))
    gappy = whole.assign(base=whole.base.mask(whole.id < 3))
    results = build(kind, gappy, covariates=["base ~ copy"]).fit(small_sample=small_sample)
    complete = build(kind, whole).fit(small_sample=small_sample)
    assert_allclose(inference(results), inference(complete), rtol=5e-3, atol=1e-3)


@pytest.mark.parametrize("small_sample", [False, True])
def test_subjects_that_say_nothing_add_no_degrees_of_freedom(small_sample):
    # With so strong a covariate, a subject that lacks it tells nothing about the treatment.
    rng, group = np.random.default_rng(0), np.repeat(np.arange(12), 8)
    w = rng.normal(size=12)[group]
    y = 300 * w + 3 * rng.normal(size=12)[group] + 0.5 * rng.normal(size=96)
    data = pd.DataFrame({"g": group, "arm": group % 2, "w": np.where(group < 4, np.nan, w), "y": y})
    results, listwise = (
        missreg.mixedlm("y ~ arm + w + (1 | g)", data, missing=missing).fit(
            small_sample=small_sample
        )
        for missing in ("ml", "drop")
    )
    assert_allclose(results.t_test("arm").df_denom, 5, rtol=1e-2)
    assert_allclose(results.cov_re, listwise.cov_re, rtol=1e-2)
    assert_allclose(results.bse, listwise.bse, rtol=1e-2)


@pytest.mark.parametrize("kind", ["mmrm", "mixedlm"])
def test_likelihood_inference_with_gaps_is_that_of_the_ml_fit(kind):
    larger, smaller = (build(kind, DATA, fixed) for fixed in ("y ~ t + base + arm", "y ~ t + base"))
    results, ml, file = larger.fit(), larger.fit(reml=False), io.BytesIO()
    assert results.reml and not ml.reml and results.scale != ml.scale
    assert (results.llf, results.aic, results.bic) == (ml.llf, ml.aic, ml.bic)
    results.save(file)
    expected = ml.compare_lr_test(smaller.fit(reml=False))
    assert_allclose(missreg.load(file).compare_lr_test(smaller.fit()), expected, rtol=1e-6)


def test_profile_intervals_with_gaps_are_those_of_the_ml_fit():
    model = missreg.mixedlm("y ~ 0 + base + (1 | id)", DATA)
    ours, ml = (model.fit(reml=reml).conf_int(method="profile") for reml in (True, False))
    assert_allclose(ours, ml, rtol=1e-6)


# pbkrtest 0.5.2 on lme4 1.1-31: vcovAdj's error and get_Lb_ddf's df for t, and KRmodcomp for arm.
@pytest.mark.parametrize(
    ("seed", "random", "singular", "expected"),
    [
        (0, "(t | id)", True, [0.09469811, 9.910453, 0.3695999, 8.981275]),
        (0, "(1 | site/id)", True, [0.08941821, 38.39663, 4.988073, 4.006698]),
        (3, "(t | id)", True, [0.1033954, 9.918834, 0.598008, 8.98097]),
        (2, "(t | id)", False, [0.1179921, 9.68372, 2.254729, 8.933739]),
    ],
)
def test_kenward_roger_against_pbkrtest(seed, random, singular, expected):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(np.arange(12), 5), "t": np.tile(np.arange(5), 12)})
    data["arm"], data["site"] = np.array(list("abc"))[data.id % 3], data.id // 2
    data["y"] = rng.normal(size=12)[data.id] + 0.3 * data.t + rng.normal(size=60)
    model = missreg.mixedlm(f"y ~ arm + t + {random}", data[rng.random(60) > 0.2])
    results = model.fit(cov_type="kenward-roger")
    assert ("boundary" in results.summary().extra_txt) == singular
    tests = results.wald_test_terms().table
    found = [results.bse["t"], tests.df_denom["t"], tests.statistic["arm"], tests.df_denom["arm"]]
    assert_allclose(found, expected, rtol=1e-5)
