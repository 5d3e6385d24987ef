"""The estimates and Louis' information against an independently written likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import Oracle, all_parameters, check_maximum, hessian
from support import simulate, table

import missreg

CHAINS = {
    "one normal": ("y ~ x", {}),
    "multivariate normal": ("y ~ x + z", {}),
    "score": ("y ~ k", {}),
    "multinomial": ("y ~ g", {}),
    "Bernoulli then normal": ("y ~ b + x", {}),
    "logits": ("y ~ w + b + g", {}),
    "everything": ("y ~ w + s + b + g + x + z", {}),
    "real by complete category": ("y ~ x * s + z", {}),
    "real by complete real": ("y ~ x * w + z", {}),
    "real by incomplete category": ("y ~ x * g + z:b", {}),
    "no intercept": ("y ~ 0 + x + w", {}),
    "slopes only": ("y ~ g:x", {}),
    "linear expressions": ("y ~ x + z + I((x - 2 * z) * w) + k + I(k ** 2)", {}),
    "joint": ("y ~ s + b + x + w", {"covariates": "joint"}),
    "cellwise": ("y ~ b + s + x + z", {"covariates": "cellwise"}),
    "stated": ("y ~ w + b + x + z", {"covariates": ["w ~ 1", "C(b) ~ w", "x ~ b * w", "z ~ 1"]}),
    "auxiliary": ("y ~ b * x", {"auxiliary": ["a", "z"]}),
}


@pytest.mark.parametrize("name", CHAINS)
def test_maximum_and_information(name):
    formula, options = CHAINS[name]
    data = simulate(1)
    results = missreg.ols(formula, data, **options).fit()
    labels, params, covariance = all_parameters(results)
    check_maximum(Oracle(labels, data), params, covariance, results.llf)


@pytest.mark.parametrize("formula", ["y ~ b + x", "y ~ x * w", "y ~ g"])
def test_every_entry_of_the_information(formula):
    data = simulate(2, rows=60)
    results = missreg.ols(formula, data).fit()
    labels, params, covariance = all_parameters(results)
    errors = np.sqrt(np.diag(covariance))
    numerical = np.linalg.inv(-hessian(Oracle(labels, data), params, errors / 500))
    assert_allclose((covariance - numerical) / errors / errors[:, None], 0, atol=1e-5)
    own = [i for i, (variable, label) in enumerate(labels) if variable == "y"][:-1]
    assert_allclose(results.cov_params(), covariance[np.ix_(own, own)], rtol=1e-9)


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x * s + b"])
def test_collapsed_patterns_give_the_same_likelihood(formula):
    data = simulate(3, rows=1200)
    results = missreg.ols(formula, data).fit()
    assert any(
        b.origin is None and b.batches
        for b in results.model._resolved.prepare()._exact(False).items[0]
    )
    labels, params, covariance = all_parameters(results)
    check_maximum(Oracle(labels, data), params, covariance, results.llf, directions=3)


def test_no_complete_row():
    data = simulate(4, rows=400, rate=0)
    for j, name in enumerate(["y", "x", "z"]):
        data.loc[j::3, name] = np.nan
    results = missreg.ols("y ~ x + z", data).fit()
    assert results.converged and results.nobs_complete == 0 and results.nobs == 400
    labels, params, covariance = all_parameters(results)
    check_maximum(Oracle(labels, data), params, covariance, results.llf, tolerance=1e-3)


def test_monotone_gaps_have_a_closed_form():
    data = simulate(5, rate=0)
    data.loc[data.y > 3, "x"] = np.nan
    seen = data.dropna()
    slope, intercept = np.polyfit(seen.y, seen.x, 1)
    rest = np.var(seen.x - intercept - slope * seen.y)
    mean, variance = intercept + slope * data.y.mean(), rest + slope**2 * np.var(data.y)
    beta = slope * np.var(data.y) / variance

    results = missreg.ols("y ~ x", data).fit()
    assert_allclose(results.params, [data.y.mean() - beta * mean, beta], rtol=1e-7)
    assert_allclose(results.covariate_params.estimate, [mean, np.sqrt(variance)], rtol=1e-7)
    assert_allclose(results.rsquared, beta**2 * variance / np.var(data.y), rtol=1e-7)


def test_covariate_errors_with_nothing_missing():
    data = simulate(6, rate=0)
    n, r = len(data), data.x.corr(data.z)
    found = missreg.ols("y ~ x + z", data, covariates="joint").fit().covariate_params
    sd = data.z.std(ddof=0)
    assert_allclose(found.loc["z"].estimate, [data.z.mean(), sd, r])
    assert_allclose(found.loc["z"].std_err, np.array([sd, sd / 2**0.5, 1 - r**2]) / n**0.5)
    p = data.g.value_counts(normalize=True).sort_index().to_numpy()
    found = missreg.ols("y ~ g", data, covariates="joint").fit().covariate_params
    assert_allclose(found.to_numpy(), np.column_stack([p, np.sqrt(p * (1 - p) / n)]))


def test_fraction_of_missing_information():
    # With the response alone missing at some rows, these rows are exactly what is lost.
    data = simulate(7, rows=100, rate=0)
    data.loc[:29, "y"] = np.nan
    results = missreg.ols("y ~ 1", data).fit()
    assert results.nobs == 70 and results.fmi.iloc[0] == 0
    results = missreg.ols("y ~ w", data, covariates="joint").fit()
    design = np.column_stack([np.ones(100), data.w])
    whole, seen = (np.diag(np.linalg.inv(x.T @ x)) for x in (design, design[30:]))
    assert_allclose(results.fmi, 1 - whole / seen, rtol=1e-6)


def test_empty_cell_is_fitted_and_noted():
    results = missreg.ols("y ~ site + smoker", table("empty_cell")).fit()
    assert results.converged
    assert "boundary" in results.summary().as_text()
    assert results.covariate_params.std_err.isna().any()


def test_empty_cell_of_the_location_model():
    data = simulate(8, rows=200, rate=0)
    data = data[(data.b == 0) | (data.g != "p")].reset_index(drop=True)
    data.loc[::15, "b"] = data.loc[1::7, "x"] = np.nan
    data["y"] += 10 * simulate(8, rows=200, rate=0).query("b == 0 or g != 'p'").b.to_numpy()
    results = missreg.ols("y ~ b + g + x", data, covariates="joint").fit()
    labels, params, _ = all_parameters(results)
    assert results.converged and np.isfinite(results.bse).all()
    assert_allclose(Oracle(labels, data)(params), results.llf, atol=1e-6)
    assert "boundary" in results.summary().as_text()


def test_dates_written_as_numbers():
    data = simulate(9)
    day = pd.Series(np.random.default_rng(0).integers(1, 31, len(data)), dtype=float)
    data["day"], data["when"] = day, day.mask(data.z.isna())
    for formula in ("y ~ day * x", "y ~ when * s + x", "y ~ 0 + s + s:day + x"):
        shifted = data.assign(day=data.day + 20010600, when=data.when + 20010600)
        small, large = (missreg.ols(formula, d).fit() for d in (data, shifted))
        terms = [name for name in small.params.index if "day" in name or "when" in name]
        assert_allclose(large.params[terms], small.params[terms], rtol=1e-6)
        assert_allclose(large.bse[terms], small.bse[terms], rtol=1e-6)
        assert_allclose(large.llf, small.llf, rtol=1e-9)


def test_cubic_in_calendar_year():
    data = simulate(10).assign(t=lambda d: np.arange(len(d)) % 20)
    formula = "y ~ x + t + I(t ** 2) + I(t ** 3)"
    small, large = (missreg.ols(formula, d).fit() for d in (data, data.assign(t=data.t + 2000)))
    assert_allclose(large.params[["x", "I(t ** 3)"]], small.params[["x", "I(t ** 3)"]], rtol=1e-6)
    assert_allclose(large.bse[["x", "I(t ** 3)"]], small.bse[["x", "I(t ** 3)"]], rtol=1e-6)
