"""Separated rows cost only the coefficients that they make infinite."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from oracle import all_parameters, check_maximum
from scipy import integrate, optimize, stats
from scipy.special import expit, log_expit

import missreg

WEST = "site[T.west]"
CLOGLOG = sm.families.Binomial(sm.families.links.CLogLog())


def sample(level="west", rows=200, seed=0):
    """The first 10 rows are a site without events. `v` is `x` with missing values."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.normal(size=rows), "site": rng.choice(["east", "north"], rows)})
    d["y"] = 1 * (rng.random(rows) < expit(d.x))
    d["count"], d["time"] = rng.poisson(np.exp(d.x / 2)), rng.weibull(1.5, rows) * np.exp(d.x / 3)
    d["seen"], d["sex"] = 1 * (rng.random(rows) < 0.7), rng.choice(["f", "m"], rows)
    d["v"], d["lost"] = d.x.mask(rng.random(rows) < 0.2), rng.random(rows) < 0.4
    d.loc[:9, ["site", "y", "count", "seen"]] = level, 0, 0, 0
    return d


DATA = sample()
REST = DATA[10:]


def separated(model, match="site = 'west'", **options):
    with pytest.warns(missreg.DataWarning, match=f"separation.*{match}"):
        return model.fit(**options)


def assert_rest_agrees(ours, theirs, rtol=1e-5):
    names = theirs.params.index
    assert ours.converged
    assert_allclose(ours.params[names], theirs.params, rtol, 1e-6)
    assert_allclose(ours.bse[names], theirs.bse, rtol)
    assert ours.bse.drop(names).isna().all()


@pytest.fixture(scope="module")
def fit():
    return separated(missreg.logit("y ~ x + site", DATA))


@pytest.fixture(scope="module")
def rest():
    return smf.logit("y ~ x + site", REST).fit(disp=0)


@pytest.mark.parametrize(
    ("name", "formula"),
    [("logit", "y ~ x + site"), ("probit", "y ~ x * site"), ("poisson", "count ~ x + site")],
)
def test_the_rest_is_statsmodels_on_the_other_rows(name, formula):
    ours = separated(getattr(missreg, name)(formula, DATA))
    theirs = getattr(smf, name)(formula, REST).fit(disp=0)
    assert_rest_agrees(ours, theirs)
    assert_allclose(ours.llf, theirs.llf, atol=1e-6)
    assert ours.params[WEST] == -np.inf
    assert (ours.fittedvalues[:10] == 0).all()


@pytest.mark.parametrize(
    ("build", "limit"),
    [
        (lambda d: missreg.glm("I(1 - y) ~ x + site", d, family=CLOGLOG), np.inf),
        (lambda d: missreg.censored("time ~ x + site", d, event="seen", dist="weibull"), np.inf),
        (lambda d: missreg.censored("count ~ x + site", d, lower=0), -np.inf),
    ],
)
def test_other_families(build, limit):
    ours = separated(build(DATA))
    assert_rest_agrees(ours, build(REST).fit())
    assert ours.params[WEST] == limit


@pytest.mark.parametrize("options", [{}, {"tol": 0.05}, {"accelerate": False}, {"cov_type": "sem"}])
def test_separated_rows_keep_their_covariates(options):
    """In the limit they add what rows without a response add."""
    ours = separated(missreg.logit("y ~ v + site", DATA), **options)
    hidden = DATA.assign(y=DATA.y.mask(DATA.site == "west"), north=1 * (DATA.site == "north"))
    theirs = missreg.logit("y ~ v + north", hidden, covariates=["v ~ site"]).fit()
    assert_allclose(ours.params.drop(WEST), theirs.params[["Intercept", "north", "v"]], atol=1e-4)
    assert_allclose([ours.bse["v"], ours.llf], [theirs.bse["v"], theirs.llf], 1e-4)


def test_a_separated_reference_level_keeps_the_other_contrasts(rest):
    ours = separated(missreg.logit("y ~ x + site", sample("centre")), "site = 'centre'")
    assert list(ours.params[:3]) == [-np.inf, np.inf, np.inf]
    test = ours.t_test("site[T.north] - site[T.east]")
    expected = rest.params["site[T.north]"], rest.bse["site[T.north]"]
    assert_allclose([test.effect[0], test.sd[0]], expected, 1e-5)
    with pytest.warns(missreg.MissregWarning, match="2 of these 3"):
        pairs = ours.t_test_pairwise("site").result_frame
    assert_allclose(pairs["pvalue-hs"], [np.nan, np.nan, rest.pvalues["site[T.north]"]], 1e-5)
    assert not pairs["reject-hs"].any()
    assert_allclose(ours.predict(REST), rest.predict(REST), 1e-5)


def test_an_interaction_cell():
    cell = (REST.site == "east") & (REST.sex == "m")
    data = REST.assign(y=REST.y.mask(cell, 0))
    ours = separated(missreg.logit("y ~ x + site * sex", data), "site = 'east' and sex = 'm'")
    theirs = smf.logit("y ~ x + site + sex", data[~cell]).fit(disp=0)
    test = ours.t_test("sex[T.m] + site[T.north]:sex[T.m]")
    expected = theirs.params["sex[T.m]"], theirs.bse["sex[T.m]"]
    assert_allclose([test.effect[0], test.sd[0]], expected, 1e-5)


def test_a_separated_level_with_an_empty_cell():
    data = DATA.assign(sex=DATA.sex.mask(DATA.site == "west", "f"))
    with pytest.warns(missreg.DataWarning, match="Not estimable|separation"):
        ours = missreg.logit("y ~ x + site * sex", data).fit()
    assert_rest_agrees(ours, smf.logit("y ~ x + site * sex", REST).fit(disp=0))
    assert_allclose(ours.params[[WEST, f"{WEST}:sex[T.m]"]], [-np.inf, np.nan])
    limits = ours.conf_int(method="profile")
    assert np.isfinite(limits.loc[WEST, 1])
    assert limits.loc[f"{WEST}:sex[T.m]"].isna().all()


def test_rows_separated_by_a_number():
    data = REST.assign(dose=REST.x.round(), z=REST.time)
    data["y"] = data.y.where(data.dose == 0, 1 * (data.dose > 0))
    ours = separated(missreg.logit("y ~ z + dose", data), "'dose'")
    assert_rest_agrees(ours, smf.logit("y ~ z", data[data.dose == 0]).fit(disp=0))


def test_a_level_split_by_an_incomplete_number():
    data = DATA.assign(site=DATA.site.mask(DATA.index < 30, "west"))
    data["y"] = data.y.mask(data.site == "west", 1 * (data.x > 0))
    ours = separated(missreg.logit("y ~ v * site", data), r"v:site\[T.west\]")
    assert ours.converged
    assert ours.params[f"v:{WEST}"] == np.inf
    others = missreg.logit("y ~ v * site", data[30:]).fit()
    assert abs(ours.params["v"] - others.params["v"]) < 0.1 * others.bse["v"]


def test_a_level_of_an_incomplete_factor():
    """With the response complete, the saturated model has a closed form."""
    data = DATA.assign(site=DATA.site.mask(DATA.lost))
    ours = separated(missreg.logit("y ~ site", data))
    joint = pd.crosstab(data.site, data.y, normalize="columns") * data.y.value_counts()
    assert_allclose(ours.predict({"site": joint.index}), joint[1] / joint.sum(axis=1), 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_rows_of_unknown_level_do_not_supply_its_events(seed):
    data = sample(seed=seed)
    data["site"] = data.site.mask(data.lost)
    ours = separated(missreg.censored("time ~ x + site", data, event="seen", dist="weibull"))
    assert ours.converged
    assert ours.params[WEST] == np.inf
    assert ours.bse.drop(WEST).notna().all()


def test_wald_tests(fit, rest):
    assert_allclose(
        fit.wald_test("x = 1").statistic, rest.wald_test("x = 1", scalar=True).statistic, 1e-5
    )
    with pytest.warns(missreg.MissregWarning, match="compare_lr_test"):
        terms = fit.wald_test_terms().table
    assert_allclose(terms.pvalue[["site", "x"]], [np.nan, rest.pvalues["x"]], 1e-4)
    with pytest.warns(missreg.MissregWarning, match="west"):
        assert np.isnan(fit.t_test(WEST).pvalue)
    assert fit.conf_int().loc[WEST].isna().all()
    assert fit.cov_params()[WEST].isna().all()
    assert f"{WEST} -inf x" in " ".join(fit.summary().as_text().split())


def test_likelihood_ratio_and_profile(fit, rest):
    statistic, _, df = fit.compare_lr_test(missreg.logit("y ~ x", DATA).fit())
    assert_allclose([statistic, df], [2 * (rest.llf - smf.logit("y ~ x", DATA).fit(disp=0).llf), 2])

    def excess(value):
        data = DATA.assign(north=1 * (DATA.site == "north"))
        offset = value * (DATA.site == "west")
        held = smf.glm("y ~ x + north", data, family=sm.families.Binomial(), offset=offset).fit()
        return 2 * (rest.llf - held.llf) - stats.chi2.ppf(0.95, 1)

    limits = fit.conf_int(method="profile")
    assert_allclose(limits.loc[WEST], [-np.inf, optimize.brentq(excess, -8, 2)], 1e-4)
    others = missreg.logit("y ~ x + site", REST).fit().conf_int(method="profile")
    assert_allclose(limits.drop(WEST), others, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*has only one row")
@pytest.mark.filterwarnings("ignore:.*has only one row")
def test_robust_and_resampled_errors(rest):
    model, groups = missreg.logit("y ~ x + site", DATA), np.arange(len(DATA)) // 5
    theirs = smf.logit("y ~ x + site", REST)
    assert_rest_agrees(separated(model, cov_type="HC0"), theirs.fit(disp=0, cov_type="HC0"))
    options = {"use_correction": False}
    assert_rest_agrees(
        separated(model, cov_type="cluster", cov_kwds=options | {"groups": groups}),
        theirs.fit(disp=0, cov_type="cluster", cov_kwds=options | {"groups": groups[10:]}),
    )
    # A third of the resamples lack the one separated row, and count all the same.
    model = missreg.logit("y ~ x + site", DATA[9:])
    resampled = separated(model, cov_type="bootstrap", cov_kwds={"nrep": 40})
    assert "from 40 bootstrap" in " ".join(resampled.summary().as_text().split())
    assert_allclose(resampled.bse.drop(WEST), rest.bse, 0.35)


def test_predictions_margins_and_influence(fit, rest):
    frame = fit.get_prediction(DATA).summary_frame()
    assert_allclose(frame.mean_se[10:], rest.get_prediction(REST).se, 1e-4)
    assert frame[:10].drop(columns="mean").isna().all(axis=None)
    assert fit.predict(DATA[:1], which="linear").item() == -np.inf

    margins, theirs, share = fit.get_margeff(), rest.get_margeff(), len(REST) / len(DATA)
    assert_allclose(margins.margeff, np.insert(share * theirs.margeff, 1, np.nan), 1e-5)
    assert_allclose(margins.margeff_se, np.insert(share * theirs.margeff_se, 1, np.nan), 1e-5)

    influence, others = (
        fit.get_influence(),
        missreg.logit("y ~ x + site", REST).fit().get_influence(),
    )
    assert_allclose(influence.dfbeta.drop(columns=WEST)[10:], others.dfbeta, atol=1e-6)
    assert_allclose(influence.cooks_distance[10:], others.cooks_distance, atol=1e-6)
    assert influence.dfbeta[WEST].isna().all()


def test_a_prediction_beyond_the_separated_rows_is_open():
    ours = separated(missreg.logit("y ~ x * site", DATA))
    with pytest.warns(missreg.MissregWarning, match="1 rows need a coefficient"):
        predicted = ours.predict({"x": [DATA.x[:10].median(), 9.0], "site": ["west"] * 2})
    assert_allclose(predicted, [0, np.nan])


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(remove_data):
    ours = separated(missreg.logit("y ~ v + site", DATA), small_sample=True)
    ours.save(file := io.BytesIO(), remove_data=remove_data)
    file.seek(0)
    loaded = missreg.load(file)
    assert loaded.summary().as_text() == ours.summary().as_text()
    frames = [r.get_prediction(DATA).summary_frame() for r in (loaded, ours)]
    assert_allclose(*frames, 1e-6)


def test_dask(fit):
    dd = pytest.importorskip("dask.dataframe")
    ours = separated(missreg.logit("y ~ x + site", dd.from_pandas(DATA, 2)), "10 rows.*'west'")
    assert_allclose([ours.params, ours.bse], [fit.params, fit.bse], 1e-6)


def skewed(seed, spread, rows=80):
    rng = np.random.default_rng(seed)
    a = np.exp(rng.normal(3, spread, rows))
    return pd.DataFrame({"a": a, "y": 1 * (rng.random(rows) < expit(0.1 * a - 2))}), rng


@pytest.mark.parametrize("spread", [2, 4, 6])
@pytest.mark.parametrize("seed", range(3))
def test_a_skewed_covariate_is_not_separation(seed, spread):
    data = skewed(seed, spread)[0]
    # Rows past 1,000 have a probability of one to 20 digits, and only trouble statsmodels.
    theirs = smf.logit("y ~ a", data[data.a < 1e3]).fit(disp=0, maxiter=100)
    assert_rest_agrees(missreg.logit("y ~ a", data).fit(), theirs)


@pytest.mark.filterwarnings("ignore::missreg.ModelWarning")
def test_a_skewed_covariate_with_missing_values():
    """A missing value's predictor has an SD of hundreds, so the response is a step in it."""
    data, rng = skewed(1, 3)
    data["a"] = data.a.mask(rng.random(len(data)) < 0.2)
    ours, seen = missreg.logit("y ~ a", data).fit(), data.dropna()

    def loglik(params):
        mean, log_sd, intercept, slope = params
        law, middle = stats.norm(mean, np.exp(log_sd)), -intercept / slope

        def beside_the_step(distance):
            gain = law.pdf(middle - distance) - law.pdf(middle + distance)
            return expit(-slope * distance) * gain

        event = law.sf(middle) + integrate.fixed_quad(beside_the_step, 0, 40 / slope, n=200)[0]
        total = law.logpdf(seen.a) + log_expit((2 * seen.y - 1) * (intercept + slope * seen.a))
        return total.sum() + stats.bernoulli(event).logpmf(data.y[data.a.isna()]).sum()

    assert ours.converged
    check_maximum(loglik, *all_parameters(ours)[1:], ours.llf, tolerance=1e-3)
