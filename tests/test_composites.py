"""Expressions of several columns model their columns, so that no observed value is lost."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from support import assert_same_fit, simulate, table

import missreg


def modelled(results):
    return list(results.covariate_params.index.unique("variable"))


def predictors(results, variable):
    return set(results.covariate_params.loc[variable].index) - {"sd"}


def bodies(rows=4000):
    """Height is missing more often in the heavy."""
    rng = np.random.default_rng(0)
    height, index = rng.normal(1.7, 0.09, rows), rng.normal(27, 4, rows)
    data = pd.DataFrame({"kg": index * height**2, "m": height})
    data["y"] = 0.2 * index + rng.normal(size=rows)
    return data.assign(m=data.m.mask(rng.random(rows) < expit((data.kg - 72) / 6)))


def test_a_sum_has_the_likelihood_of_a_constrained_multivariate_normal():
    data = simulate(0)[["x", "z", "y"]].dropna(how="all")
    results = missreg.ols("y ~ I(x + z)", data).fit()
    law = results.covariate_params.estimate
    sd, rho = np.array([law["x", "sd"], law["z", "sd"]]), law.filter(like="corr").item()
    covariance = np.outer(sd, sd) * [[1, rho], [rho, 1]]
    intercept, slope = results.params
    loading = np.array([[1, 0], [0, 1], [slope, slope]])
    mean = loading @ [law["x", "mean"], law["z", "mean"]] + [0, 0, intercept]
    joint = loading @ covariance @ loading.T + np.diag([0, 0, results.scale])
    llf = sum(
        stats.multivariate_normal(mean[seen], joint[np.ix_(seen, seen)]).logpdf(row[seen])
        for row, seen in zip(data.to_numpy(), data.notna().to_numpy(), strict=True)
    )
    assert_allclose(results.llf, llf, rtol=1e-10)


def test_a_ratio_is_unbiased_when_its_observed_part_explains_the_gaps():
    results = missreg.ols("y ~ I(kg / m**2)", bodies()).fit()
    assert modelled(results) == ["m"]
    assert abs(results.params.iloc[1] - 0.2) < 2.5 * results.bse.iloc[1]


def test_a_column_that_must_be_positive_is_log_normal():
    data = bodies(300)
    data.loc[::12, "kg"] = np.nan
    results = missreg.ols("y ~ np.log(kg / m**2)", data).fit()
    assert sorted(modelled(results)) == ["m", "np.log(kg)"]


def test_indicators_of_several_columns_model_the_categories():
    data = simulate(0)
    results = missreg.ols("y ~ I((g == 'p') & (b == 1))", data).fit()
    assert sorted(modelled(results)) == ["b", "g"]


@pytest.mark.parametrize("term", ["np.log(x - z + 9)", "I(x - x.mean() + z)"])
def test_an_expression_that_cannot_be_computed_is_modelled_whole(term):
    data = simulate(0)
    with pytest.warns(missreg.ModelWarning, match="loses observed values of 'x' and 'z'"):
        results = missreg.ols(f"y ~ {term}", data).fit()
    assert modelled(results) == [term]


def test_a_stated_expression_is_modelled_whole():
    data = simulate(0)
    stated = missreg.ols("y ~ I(x + z)", data, covariates=["I(x + z) ~ 1"]).fit()
    assert_same_fit(
        stated, missreg.ols("y ~ t", data.assign(t=data.x + data.z)).fit(), labels=False
    )


def test_mixed_models_take_linear_and_other_expressions():
    trial = table("trial").assign(age=lambda d: 40 + d.id % 17)
    fits = [
        missreg.mixedlm(f"y ~ visit + {term} + (1 | id)", trial).fit()
        for term in ("I(base + age)", "I(age / base)")
    ]
    assert [modelled(fit) for fit in fits] == [["base"], ["I(age / base)"]]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ I(x * w) + I(w > 0)", {"Intercept", "I(w > 0)[T.True]", "w"}),
        ("y ~ x:np.exp(w) + w", {"Intercept", "np.exp(w)", "w"}),
        ("y ~ x:C(site) + site", {"Intercept", "C(site)[T.1]", "C(site)[T.2]"}),
        ("y ~ I(x * name.str.len())", {"mean"}),
    ],
)
def test_every_complete_quantity_predicts_the_incomplete_covariates(formula, expected):
    data = simulate(0).assign(site=np.arange(150) % 3, name=[f"row {i}" for i in range(150)])
    assert predictors(missreg.ols(formula, data).fit(), "x") == expected
