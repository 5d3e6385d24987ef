"""Linear mixed models."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from dense import effects_covariance, loglik, visits_table
from numpy.testing import assert_allclose
from oracle import hessian
from support import assert_same_fit, table

import missreg

DATA = visits_table(0, subjects=40)
FIXED = "y ~ arm * t + base"
RANDOM = [
    "(1 | id)",
    "(t | id)",
    "(t || id)",
    "(1 | site/id)",
    "(t | id) + (1 | rater)",
    "(1 | rater) + (1 | site) + (t | id)",
]


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("random", RANDOM)
def test_against_the_dense_likelihood(random, reml):
    model = missreg.mixedlm(f"{FIXED} + {random}", DATA)
    results, components = (r := model.fit(reml=reml, cov_type="louis")), r.variance_components
    y, x = (np.asarray(m) for m in patsy.dmatrices(FIXED, DATA))
    v, k = effects_covariance(DATA, components), x.shape[1]

    def objective(params):
        return loglik(x, y[:, 0], v(params[k:]), params[:k], reml)

    params, errors = (
        np.append(results.params, components.estimate),
        np.append(results.bse, components.std_err),
    )
    assert_allclose(objective(params), results.llf, rtol=1e-10)
    for step in np.diag(errors / 1000):
        assert abs(objective(params + step) - objective(params - step)) < 1e-7
    covariance = np.linalg.inv(-hessian(objective, params, errors / 1000))
    assert_allclose(np.sqrt(np.diag(covariance)), errors, rtol=1e-4)

    def variances(values):
        return np.diag(np.linalg.inv(x.T @ np.linalg.solve(v(values), x)))

    assert_allclose(model.fit(reml=reml).bse ** 2, variances(params[k:]), rtol=1e-8)
    steps = 1e-5 * np.eye(len(components))
    slopes = np.array([variances(params[k:] + h) - variances(params[k:] - h) for h in steps]) / 2e-5
    df = 2 * variances(params[k:]) ** 2 / np.diag(slopes.T @ covariance[k:, k:] @ slopes)
    assert_allclose(results.df_satterthwaite, df, rtol=1e-3)


def test_many_nested_groups_take_the_sparse_path():
    data = visits_table(1, subjects=150, visits=3).assign(half=lambda d: d.id % 5 < 2)
    data["y"] += 2 * np.random.default_rng(0).normal(size=60)[2 * data.site + data.half]
    results = missreg.mixedlm("y ~ t + (1 | site/half/id)", data[data.id % 20 > 1]).fit()
    assert not results._fit.optimum().system.kernel.design.is_dense
    data, components = data[data.id % 20 > 1], results.variance_components
    v, x = effects_covariance(data, components), np.column_stack([np.ones(len(data)), data.t])

    def objective(values):
        return loglik(x, data.y.to_numpy(), v(values), reml=True)

    values, errors = components.to_numpy().T
    assert_allclose(objective(values), results.llf, rtol=1e-10)
    assert_allclose(
        np.diag(np.linalg.inv(-hessian(objective, values, errors / 1000))), errors**2, rtol=1e-3
    )


def test_predicted_effects_of_crossed_factors():
    results = missreg.mixedlm(f"{FIXED} + (1 | rater) + (t | id)", DATA).fit()
    inverse = np.linalg.inv(
        effects_covariance(DATA, (c := results.variance_components))(c.estimate)
    )
    rest = (DATA.y - results.predict()).to_numpy()
    for factor, names in (("id", ["Intercept", "t"]), ("rater", ["Intercept"])):
        z = DATA.assign(Intercept=1.0)[names].to_numpy() * (DATA[[factor]].to_numpy() == 3)
        labels = [f"{factor}: {name}" for name in names]
        g = results.cov_re.loc[labels, labels].to_numpy()
        assert_allclose(results.random_effects[factor, 3], g @ z.T @ inverse @ rest)
        assert_allclose(results.random_effects_cov[factor, 3], g - g @ z.T @ inverse @ z @ g)
    assert_allclose(results.resid, results.scale * inverse @ rest, atol=1e-9)
    frame = results.get_prediction(DATA)
    assert_allclose(frame.se_obs**2 - frame.se_mean**2, np.diag(np.linalg.inv(inverse)))


def test_against_lmertest_pbkrtest_and_emmeans():
    # lme4 1.1-31, lmerTest 3.1-3, pbkrtest 0.5.2 and emmeans 1.8.4 on these rows.
    data = (
        table("sleepstudy")
        .query("index % 7 > 0")
        .assign(band=lambda d: np.array(list("abc"))[d.Days // 4])
    )
    model = missreg.mixedlm("Reaction ~ band + Days + (Days | Subject)", data)
    results, adjusted = model.fit(), model.fit(cov_type="kenward-roger")
    assert_allclose(
        results.wald_test_terms().table.loc["band"], [0.49697, 0.609645, 2, 117.376], rtol=1e-4
    )
    means = results.lsmeans("band")
    assert_allclose(means.iloc[2, :3], [305.00006, 11.920004, 46.610605], rtol=1e-4)
    contrasts = results.lsmeans_contrasts("band")
    assert_allclose(contrasts.loc["c - b"].iloc[:3], [7.0214629, 7.057632, 118.18432], rtol=1e-4)
    assert_allclose(results.random_effects[308], [-4.8948169, 13.618729], rtol=1e-4)
    assert_allclose(results.random_effects_cov[308].iloc[0], [166.048367, -25.9239375], rtol=1e-4)
    assert_allclose(results.fittedvalues[:2], [270.38645, 293.12345], rtol=1e-5)
    assert_allclose(adjusted.bse, [7.1088742, 7.8008679, 12.8700974, 2.3708432], rtol=1e-5)
    assert_allclose(
        adjusted.wald_test_terms().table.loc["band"], [0.49525, 0.610687, 2, 117.339], rtol=2e-5
    )


def test_statsmodels_arguments():
    ours = missreg.mixedlm(FIXED, DATA, groups=DATA.id.to_numpy(), re_formula="~t").fit()
    assert_same_fit(ours, missreg.mixedlm(f"{FIXED} + (1 + t | id)", DATA).fit())
    assert_same_fit(ours, missreg.mixedlm(FIXED, DATA, groups="id", re_formula="t").fit())
    theirs = smf.mixedlm(FIXED, DATA, groups="id", re_formula="~t").fit(gtol=1e-8)
    assert_allclose(ours.llf, theirs.llf, atol=1e-6)
    assert_allclose(ours.cov_re, theirs.cov_re, rtol=1e-3)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=1e-3)


@pytest.mark.parametrize("method", [None, "em", "ecm", "ecme"])
def test_published_variance_components(method):
    # Snedecor and Cochran's pigs and bulls, by ML.
    pigs = missreg.mixedlm("gain ~ C(sire) + (1 | litter)", table("pig_sire"))
    results = pigs.fit(reml=False, method=method)
    assert_allclose(
        [*results.variance_components.estimate, results.llf],
        [0.0088275, 0.0387, 2.26123],
        rtol=1e-5,
    )
    results = missreg.mixedlm("conception ~ (1 | bull)", table("bulls")).fit(
        reml=False, method=method
    )
    assert_allclose(
        [*results.params, *results.variance_components.estimate],
        [53.3184, 54.822, 249.223],
        rtol=1e-5,
    )


@pytest.mark.parametrize("method", ["em", "ecm", "ecme"])
def test_plain_iterates(method):
    data = table("bulls")
    model = missreg.mixedlm("conception ~ 1 + (1 | bull)", data)
    results = model.fit(reml=False, method=method, accelerate=False, start_params=[50, 30, 200])
    y, bull = data.conception.to_numpy(), data.bull.to_numpy() - 1
    sizes, means = np.bincount(bull), np.bincount(bull, y) / np.bincount(bull)

    def effects(mean, between, within):
        variance = 1 / (1 / between + sizes / within)
        return variance * sizes * (means - mean) / within, variance

    mean, between, within = 50, 30, 200
    for step in range(1, 5):
        b, variance = effects(mean, between, within)
        mean = np.mean(y - b[bull]) if method == "em" else mean
        between, within = (
            np.mean(b**2 + variance),
            np.mean((y - mean - b[bull]) ** 2 + variance[bull]),
        )
        if method == "ecm":
            mean = np.mean(y - effects(mean, between, within)[0][bull])
        elif method == "ecme":
            mean = np.average(means, weights=1 / (between + within / sizes))
        assert_allclose(results.history.iloc[step, 1:], [mean, between, within], rtol=1e-9)
    moves = np.abs(results.history.iloc[:, 2].diff().to_numpy())
    assert_allclose(moves[-2] / moves[-3], results.convergence_rate, atol=0.02)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("method", ["em", "ecm", "ecme"])
def test_every_method_climbs_to_the_same_optimum(method, reml):
    model = missreg.mixedlm(f"{FIXED} + (t | id) + (1 | rater)", DATA)
    results = model.fit(method=method, reml=reml, accelerate=False)
    assert np.diff(results.history.llf).min() > -1e-9
    assert_same_fit(results, model.fit(reml=reml), rtol=1e-5)


@pytest.mark.parametrize("method", [None, "em", "ecme"])
def test_a_variance_at_zero_is_converged_and_noted(method):
    results = missreg.mixedlm("gain ~ 1 + (1 | sire/dam)", table("pig_sire")).fit(method=method)
    assert results.converged and results.cov_re.iloc[0, 0] == 0
    assert np.isnan(results.variance_components.std_err.iloc[0])
    assert "variance of zero" in results.summary().extra_txt


@pytest.mark.parametrize("seed", range(12))
def test_effects_that_are_not_there(seed):
    data = DATA.assign(y=np.random.default_rng(seed).normal(size=len(DATA)))
    results = missreg.mixedlm("y ~ t + (t | id) + (1 | rater)", data).fit()
    assert results.converged and np.isfinite(results.pvalues).all()
    assert results.llf >= missreg.mixedlm("y ~ t + (1 | id)", data).fit().llf - 1e-8


def badly_scaled(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(100), 10), "t": np.tile(np.arange(10.0), 100)})
    level, slope = rng.normal(size=(2, 100)) * [[300], [60]]
    return data.assign(y=2000 + level[data.id] + slope[data.id] * data.t + rng.normal(0, 10, 1000))


@pytest.mark.parametrize("seed", range(3))
def test_badly_scaled_data(seed):
    data = badly_scaled(seed)
    wide, x = data.y.to_numpy().reshape(100, 10), np.vander(np.arange(10.0), 2, increasing=True)
    lines, squares = np.linalg.lstsq(x, wide.T, rcond=None)[:2]
    within = squares.sum() / 800
    for method in (None, "em"):  # balanced data have a closed form
        results = missreg.mixedlm("y ~ t + (t | id)", data).fit(method=method)
        assert_allclose(results.scale, within, rtol=1e-6)
        assert_allclose(results.cov_re, np.cov(lines) - within * np.linalg.inv(x.T @ x), rtol=1e-5)
    results = missreg.mmrm("y ~ C(t)", data, subject="id", visit="t").fit()
    assert_allclose(results.cov_resid, np.cov(wide.T), rtol=1e-6)
    for name in ["cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh"]:
        rows = data.sample(frac=0.8, random_state=0)
        assert missreg.mmrm("y ~ t", rows, subject="id", visit="t", cov_struct=name).fit().converged
    assert missreg.mmrm("y ~ t", rows, subject="id", visit="t").fit().converged


def test_order_units_and_labels_change_nothing():
    base = missreg.mixedlm(f"{FIXED} + (t | id) + (1 | rater)", DATA).fit()
    data = DATA.sample(frac=1, random_state=0).assign(
        id=lambda d: d.id + 2**60, rater=lambda d: "r" + d.rater.astype(str)
    )
    assert_same_fit(
        missreg.mixedlm("y ~ (1 | rater) + base + (t | id) + arm * t", data).fit(), base
    )
    moved = missreg.mixedlm(
        f"{FIXED} + (t | id) + (1 | rater)", DATA.assign(t=DATA.t * 365 + 20010601)
    ).fit()
    assert_allclose(moved.tvalues[["t", "base"]], base.tvalues[["t", "base"]], rtol=1e-5)


def test_cluster_errors():
    model = missreg.mixedlm(f"{FIXED} + (1 | id)", DATA)
    results = model.fit()
    x, components = np.asarray(patsy.dmatrices(FIXED, DATA)[1]), results.variance_components
    inverse = np.linalg.inv(effects_covariance(DATA, components)(components.estimate))
    pulls = (
        pd.DataFrame(x * (inverse @ (DATA.y - results.predict()))[:, None])
        @ results.cov_params().to_numpy()
    )
    for by, options in (("id", {}), ("site", {"groups": "site"})):
        robust = model.fit(cov_type="cluster", cov_kwds={**options, "use_correction": False})
        assert_allclose(robust.bse**2, (pulls.groupby(DATA[by]).sum() ** 2).sum())
    with pytest.raises(missreg.MissregError, match="whole subjects"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "rater"})


def test_likelihood_ratio():
    def fit(formula, reml):
        return missreg.mixedlm(formula, DATA).fit(reml=reml)

    for smaller, reml, df in (
        ("y ~ t + base + (1 | id)", True, 2),
        ("y ~ t + (t || id)", False, 2),
    ):
        full, restricted = fit("y ~ t + base + (t | id)", reml), fit(smaller, reml)
        assert_allclose(
            full.compare_lr_test(restricted)[::2], [2 * (full.llf - restricted.llf), df]
        )
    full, line = fit("y ~ t + (1 | id)", False), missreg.ols("y ~ t", DATA).fit()
    assert_allclose(full.compare_lr_test(line)[::2], [2 * (full.llf - line.llf), 1])
    full, x = fit("y ~ t + (1 | id)", True), np.column_stack([np.ones(len(DATA)), DATA.t])
    alone = loglik(x, DATA.y, np.eye(len(x)) * line.scale * len(x) / line.df_resid, reml=True)
    assert_allclose(full.compare_lr_test(line)[0], 2 * (full.llf - alone))
    full = fit("y ~ t + base + (t || id)", True)
    for smaller, reml, message in (
        ("y ~ t + (t || id)", True, "different fixed effects"),
        ("y ~ t + base + (1 | id)", False, "REML and the other ML"),
        ("y ~ t + base + (t | id)", True, "not nested"),
    ):
        with pytest.raises(missreg.MissregError, match=message):
            full.compare_lr_test(fit(smaller, reml))


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ t", DATA, "needs a random term"),
        ("y ~ t + 1 | id", DATA, "in brackets"),
        ("y ~ t * (1 | id)", DATA, "only be added"),
        ("y ~ (1 | idd)", DATA, "Did you mean 'id'"),
        (
            "y ~ (1 | id)",
            DATA.assign(id=DATA.id.mask(DATA.index == 5)),
            "label 'id' is missing in 1",
        ),
        ("y ~ (1 | id)", DATA.assign(id=1), "'id' has a single group"),
        ("y ~ (1 | id)", DATA.assign(id=DATA.index), "not identified"),
        ("y ~ (1 | id) + (1 | same)", DATA.assign(same=DATA.id), "not identified"),
        ("y ~ C(site) + (1 | site)", DATA, "not identified"),
        ("y ~ (1 | id)", DATA.assign(y=DATA.base), "unbounded"),
    ],
)
def test_errors(formula, data, message):
    with pytest.raises(missreg.MissregError, match=message):
        missreg.mixedlm(formula, data).fit()
