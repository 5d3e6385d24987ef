"""Imputation from a fit, and without one."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from dense import blank_subjects, visits_table
from numpy.testing import assert_allclose
from scipy import special, stats
from support import simulate, table
from test_frames import CLEAN, FRAMES

import missreg
from missreg._imputation.draws import draw_values
from missreg._imputation.fitted_tables import rows_to_impute
from missreg._imputation.imputer import Imputer

DATA = simulate(0, rows=200)
CLINIC = "sbp ~ age + sex + smoker + stage + bmi * sex + np.log(crp)"


def assert_pools_to(results, fits, within=0.2):
    pooled = missreg.pool(fits)
    assert (np.abs(pooled.params - results.params) < within * results.bse).all()
    assert_allclose(pooled.bse[results.bse.index], results.bse, rtol=0.12)


@pytest.mark.parametrize(("method", "m"), [("asymptotic", 200), ("bootstrap", 100), ("gibbs", 100)])
@pytest.mark.parametrize(
    ("name", "formula"), [("airquality", "Ozone ~ Solar.R + Wind + Temp"), ("clinic", CLINIC)]
)
def test_pooling_recovers_the_fit(name, formula, method, m):
    results = missreg.ols(formula, table(name)).fit()
    frames = results.impute(m, seed=1, method=method, pmm=False)
    assert_pools_to(results, [missreg.ols(formula, f, missing="raise").fit() for f in frames])
    assert results.impute(2, seed=1, method=method, pmm=False)[1].equals(frames[1]) and not frames[
        0
    ].equals(frames[1])


@pytest.mark.parametrize(
    ("call", "formula", "options"),
    [
        ("ols", "sbp ~ bmi + I(bmi ** 2)", {}),
        ("logit", "relapse ~ smoker + bmi", {}),
        ("poisson", "visits ~ smoker + bmi", {}),
        ("censored", "months ~ smoker + bmi", {"event": "died", "dist": "weibull"}),
    ],
)
def test_other_models(call, formula, options, clinic):
    clinic.loc[:40, ["relapse", "visits"]] = np.nan
    build = getattr(missreg, call)
    results = build(formula, clinic, **options).fit()
    fits = [build(formula, f, missing="raise", **options).fit() for f in results.impute(60, seed=0)]
    assert_pools_to(results, fits, 0.25)


@pytest.mark.parametrize("kind", ["square", "logit"])
def test_draws_follow_the_exact_posterior(kind):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2600)
    y = (
        x**2 + 0.4 * rng.normal(size=2600)
        if kind == "square"
        else 1.0 * (rng.random(2600) < special.expit(2 * x))
    )
    data = pd.DataFrame({"x": x, "y": y})
    data.loc[:1499] = [np.nan, 1.0]
    results = (
        missreg.ols("y ~ x + I(x ** 2)", data) if kind == "square" else missreg.logit("y ~ x", data)
    ).fit(check=False)
    grid, b = np.linspace(-6, 6, 4001), results.params.to_numpy()
    density = stats.norm.pdf(grid, *results.covariate_params.estimate)
    eta = np.polyval(b[::-1], grid)
    density *= (
        stats.norm.pdf(1, eta, results.scale**0.5) if kind == "square" else special.expit(eta)
    )
    design = results._fit.design
    drawn = draw_values(design, design.data.table, results._fit.params, rng)["Q('x')"][:1500]
    assert len(np.unique(drawn)) > 1490
    assert (
        stats.kstest(drawn, lambda v: np.interp(v, grid, density.cumsum() / density.sum())).pvalue
        > 0.01
    )
    assert_allclose(results.impute_mean().x[0], grid @ density / density.sum(), atol=1e-6)


@pytest.mark.parametrize("name", [n for n in FRAMES if n not in ("dict", "polars")])
def test_index_dtypes_and_observed_values_stay(name):
    if name == "arrow":
        pytest.importorskip("pyarrow")
    frame = FRAMES[name](CLEAN)
    before = frame.copy(deep=True)
    (filled,) = missreg.ols("y ~ g + b + x + C(k):w", frame).fit().impute(1, seed=0)
    pd.testing.assert_frame_equal(frame, before)
    assert filled.index.equals(frame.index) and filled.dtypes.equals(frame.dtypes)
    rows = ~frame.w.isna().to_numpy()
    for column in ["y", "g", "b", "x", "k"]:
        seen = CLEAN[column].notna().to_numpy()
        assert filled[column][rows][seen].equals(frame[column][rows][seen])
    assert missreg.patterns(filled[rows], columns=["y", "g", "b", "x", "k"]).kind == "complete"
    assert set(filled.g[rows]) == set("pqr") and filled.a.isna().equals(frame.a.isna())


def test_polars_integers_and_loaded_fits():
    counts = DATA.assign(x=(10 * DATA.x).round().astype("Int64"))
    results = missreg.ols("y ~ x + g", counts).fit()
    (filled,) = results.impute(1, seed=0)
    assert filled.x.dtype == "Int64" and filled.x.notna().all()
    assert pickle.loads(pickle.dumps(results)).impute(1, seed=0)[0].notna().all().all()
    frame = FRAMES["polars"](CLEAN)
    (filled,) = missreg.ols("y ~ x + g", frame).fit().impute(1, seed=0)
    assert (
        filled.schema == frame.schema and filled["g"].null_count() == filled["x"].null_count() == 0
    )


@pytest.mark.parametrize(
    "term",
    ["np.log(crp)", "np.sqrt(crp)", "standardize(bmi)", "I(bmi > 27)", "I(bmi / crp ** 0.1)"],
)
@pytest.mark.filterwarnings("ignore::missreg.ModelWarning")
def test_values_are_on_the_columns_own_scale(term, clinic):
    # An expression of several columns is the modelled variable only if covariates= says so.
    covariates = [f"{term} ~ 1"] if "/" in term else "auto"
    results = missreg.ols(f"sbp ~ {term}", clinic, covariates=covariates).fit()
    fit = results._fit
    (variable, _), rows, rng = (
        fit.design.spec.variables,
        rows_to_impute(fit),
        np.random.default_rng(0),
    )
    drawn = draw_values(fit.design, rows, fit.params, rng)[variable.code]
    imputer = Imputer(results._imputations.model(rows), pmm=False)
    filled = imputer.complete(fit.params, np.random.default_rng(0))
    found = variable.expression.evaluate(filled)
    if "sqrt" in term:
        drawn = np.where(drawn < 0, np.sqrt(clinic.crp.min()), drawn)
    assert_allclose(
        found.codes(variable.levels, "") if variable.levels else found.values, drawn, atol=1e-6
    )
    for name in variable.expression.columns:
        assert results.impute(1, seed=0)[0][name].median() == pytest.approx(
            clinic[name].median(), rel=0.1
        )


@pytest.mark.filterwarnings("ignore::missreg.ModelWarning")
def test_matching_gives_observed_values_and_keeps_the_slope(clinic):
    results = missreg.ols("sbp ~ crp + bmi", clinic).fit()
    assert min(f.crp.min() for f in results.impute(5, seed=0, pmm=False)) < 0
    frames = results.impute(30, seed=0, pmm=True)
    assert all(
        f[name].isin(clinic[name].dropna()).all() for f in frames for name in ["crp", "bmi", "sbp"]
    )
    pooled = missreg.pool([smf.ols("sbp ~ crp + bmi", f).fit() for f in frames])
    assert (np.abs(pooled.params - results.params) < results.bse).all()


@pytest.mark.filterwarnings("ignore::missreg.ModelWarning")
@pytest.mark.parametrize("pmm", [None, False])
def test_a_term_that_uses_other_rows_takes_observed_values(pmm):
    (frame,) = missreg.ols("y ~ I(x.rank())", DATA).fit().impute(1, seed=0, pmm=pmm)
    assert frame.x.isin(DATA.x.dropna()).all() and list(frame) == list(DATA)


def test_numbers_held_as_labels_are_reported():
    data = DATA[["x"]].assign(dose=(np.arange(200) % 25).astype(str)).astype({"dose": "category"})
    with pytest.warns(missreg.DataWarning, match="'dose'"):
        missreg.impute(data, 1)


def test_conditional_means_and_probabilities(iq):
    results = missreg.ols("maths ~ C(class)", iq).fit()
    found, row = results.impute_mean(), 0
    means = results.predict({"class": [1, 2, 3]})
    odds = results.covariate_params.estimate.to_numpy() * stats.norm.pdf(
        iq.maths[row], means, results.scale**0.5
    )
    assert_allclose(found.filter(like="P(").iloc[row], odds / odds.sum())
    assert found.iloc[1].tolist() == [1, 0, 0, 81]
    results = missreg.ols("maths ~ iq", iq).fit()
    assert_allclose(results.impute_mean().iq.mean(), results.covariate_params.estimate.iloc[0])


@pytest.mark.parametrize("method", ["asymptotic", "bootstrap", "gibbs"])
def test_without_a_formula(method):
    data = DATA[["y", "x", "g", "w", "s"]]
    frames = missreg.impute(data, m=50, seed=0, method=method)
    assert all(f.notna().all().all() and f.dtypes.equals(data.dtypes) for f in frames)
    results = missreg.ols("y ~ x + g + w + s", data).fit()
    assert_pools_to(results, [smf.ols("y ~ x + g + w + s", f).fit() for f in frames], 0.3)


def test_without_a_formula_on_awkward_frames():
    data = DATA[["x", "z"]].assign(id=[f"p{i}" for i in range(200)], one=1)
    with pytest.warns(missreg.DataWarning, match="'id' look like IDs"):
        assert missreg.impute(data, m=1)[0].notna().all().all()
    with pytest.raises(missreg.MissregError, match="'none' cannot be imputed"):
        missreg.impute(DATA.assign(none=np.nan))
    assert missreg.impute(DATA[["w", "s"]], m=2)[1].equals(DATA[["w", "s"]])
    assert missreg.impute(DATA[["g", "b"]], m=1)[0].notna().all().all()


@pytest.mark.parametrize("kind", ["mmrm", "mixedlm"])
def test_models_with_subjects(kind):
    data = blank_subjects(visits_table(1, subjects=80, dropout=0), ["base", "smoker"])
    data["y"] = data.y.mask((data.t > 1) & (data.groupby("id").y.transform("first") > 1.5))

    def fit(frame, **options):
        if kind == "mmrm":
            return missreg.mmrm("y ~ t + base + smoker", frame, subject="id", visit="visit").fit(
                **options
            )
        return missreg.mixedlm("y ~ t + base + smoker + (t | id)", frame).fit(**options)

    results = fit(data, cov_type="louis")  # drop-out depends on the response
    frames = results.impute(50, seed=0)
    assert frames[0].notna().all().all() and (frames[0].groupby("id").base.nunique() == 1).all()
    assert_pools_to(results, [fit(frame, reml=False) for frame in frames], 0.3)


@pytest.mark.parametrize("dtype", ["UInt8", "Sparse[float]"])
def test_narrow_and_sparse_dtypes(dtype):
    data = table("airquality").astype({"Ozone": dtype})
    for frame in missreg.impute(data, m=5, seed=0):
        assert frame.dtypes.equals(data.dtypes) and frame.Ozone.notna().all()


def test_a_subject_has_one_imputed_baseline():
    results = missreg.mmrm(
        "y ~ visit + I(base > 20)", table("trial"), subject="id", visit="visit"
    ).fit()
    assert (results.impute(1, seed=0)[0].groupby("id").base.nunique() == 1).all()


def test_a_loaded_fit_imputes_every_column_of_the_model():
    data = DATA.rename(columns={"x": "x (kg)"})
    loaded = pickle.loads(pickle.dumps(missreg.ols("y ~ `x (kg)`", data).fit()))
    assert list(loaded.impute(1)[0]) == ["y", "x (kg)"]


def test_refusals():
    with pytest.raises(missreg.MissregError, match="frequency weight"):
        missreg.ols("y ~ x", DATA, freq_weights=np.full(200, 2)).fit().impute()
    with pytest.raises(missreg.MissregError, match="gibbs"):
        missreg.poisson("b ~ x", DATA).fit().impute(method="gibbs")
    with pytest.raises(missreg.MissregError, match="m must"):
        missreg.ols("y ~ x", DATA).fit().impute(0)


def test_transformer():
    checks = pytest.importorskip("sklearn.utils.estimator_checks")
    from missreg.sklearn import EMImputer

    checks.check_estimator(EMImputer(), on_skip=None)
    data = DATA[["y", "x", "z"]].dropna(how="all")
    exact = missreg.ols("y ~ x + z", data).fit().impute_mean()[["y", "x", "z"]]
    assert_allclose(EMImputer(ridge=0).fit_transform(data), exact, atol=1e-4)
    dummies = pd.get_dummies(DATA.s, dtype=float).assign(x=DATA.x, one=1.0)
    filled = EMImputer().set_output(transform="pandas").fit_transform(dummies)
    assert_allclose(filled.x, DATA.x.fillna(DATA.groupby("s").x.transform("mean")), atol=1e-3)
