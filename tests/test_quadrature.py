"""Terms that are not linear in the missing reals, against a dense grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import GridOracle, all_parameters, check_maximum, grid
from scipy import interpolate
from support import assert_same_fit, simulate

import missreg
from missreg._estep import cubature as quadrature

WIDE = grid(-9, -3, 0.5, 3, 10, points=24)


def table(response, seed=0, rows=100, noise=0.5, names=("x",)):
    data = simulate(seed, rows, rate=0)
    rng = np.random.default_rng(seed + 100)
    data["x"] -= data.x.mean()
    data["y"] = response(data) + noise * rng.normal(size=rows)
    return data.assign(**{name: data[name].mask(rng.random(rows) < 0.2) for name in names})


def check(formula, data, grids, derive=lambda frame: frame, **options):
    results = missreg.ols(formula, data, **options).fit()
    assert results.method == "quadrature" and "quadrature" in results.summary().as_text()
    assert np.diff(results.history.llf).min() > -1e-6
    labels, params, covariance = all_parameters(results)
    oracle = GridOracle(labels, data, grids, derive=derive)
    check_maximum(oracle, params, covariance, results.llf, tolerance=2e-3, directions=3)
    return results


@pytest.mark.parametrize("noise", [1.0, 0.3, 0.02])
def test_square_with_a_bimodal_posterior(noise):
    data = table(lambda d: d.x**2 + 0.2 * d.x, noise=noise)
    check(
        "y ~ x + I(x ** 2)",
        data,
        {"x": grid(*np.linspace(-6, 6, 481 if noise < 0.1 else 25), points=24)},
    )


@pytest.mark.parametrize(
    "term", ["I(1 * (x > 0.5))", "I(np.maximum(x - 0.5, 0))", "I(np.abs(x - 0.5))"]
)
def test_jumps_and_kinks(term):
    check(f"y ~ w + x + {term}", table(lambda d: d.x + 3 * (d.x > 0.5)), {"x": WIDE})


def test_a_boolean_threshold_is_its_dummy():
    data = table(lambda d: d.x + 3 * (d.x > 0.5))
    coded, numeric = (
        missreg.ols(f"y ~ {t} + x", data).fit() for t in ("I(x > 0.5)", "I(1 * (x > 0.5))")
    )
    assert_same_fit(coded, numeric, labels=False)


def test_a_threshold_that_differs_by_row():
    data = table(lambda d: d.x + 3 * (d.x > d.b)).assign(b=lambda d: d.b.astype(int))
    check("y ~ x + I(1 * (x > b))", data, {"x": grid(-9, -3, 0, 1, 3, 10, points=24)})


def test_product_with_a_category_and_gaps_in_the_response():
    data = table(lambda d: d.x * d.z + d.b, names=("x", "z", "b"), noise=1.5)
    check("y ~ x * z + b", data, {"x": WIDE, "z": WIDE})
    data.loc[data.dropna().index[:10], "y"] = np.nan
    check("y ~ x * z + b", data, {"x": WIDE, "z": WIDE, "y": grid(-25, 25, points=120)})


def test_two_squares():
    data = table(lambda d: d.x**2 / 2 + d.z**2 / 2, names=("x", "z"), noise=1.0)
    check(
        "y ~ x + z + I(x ** 2) + I(z ** 2)",
        data,
        dict.fromkeys("xz", grid(*range(-8, 9, 2), points=20)),
    )


def test_spline_goes_on_straight_past_its_knots():
    data = table(lambda d: np.sin(d.x))
    low, middle, high = data.x.quantile([0, 0.5, 1])
    spline = interpolate.BSpline([low] * 4 + [middle] + [high] * 4, np.eye(5)[:, 1:], 3)

    def derive(frame):
        inside = frame.x.clip(low, high).to_numpy()
        basis = spline(inside) + (frame.x.to_numpy() - inside)[:, None] * spline(inside, 1)
        return frame.assign(**{f"bs(x, df=4)[{j}]": basis[:, j] for j in range(4)})

    check("y ~ bs(x, df=4)", data, {"x": grid(-12, low, middle, high, 12)}, derive)
    assert missreg.ols("y ~ 0 + cr(x, df=4)", data).fit().converged


@pytest.mark.parametrize(
    ("formula", "name", "origin"),
    [
        ("y ~ x + np.log(x)", "np.log(x)", 0),
        ("y ~ x + np.sqrt(x)", "np.log(x)", 0),
        ("y ~ x + np.log1p(x)", "np.log1p(x)", -1),
        ("y ~ x + I((x + 2) ** 0.5)", "np.log(x + 2.0)", -2),
    ],
)
def test_a_column_under_a_log_or_root_is_log_normal(formula, name, origin):
    data = table(lambda d: d.x).assign(x=lambda d: np.exp(d.x / 2) + origin)
    data[name] = np.log(data.x - origin)
    check(
        formula,
        data,
        {name: grid(-6, 0, 6, points=200)},
        lambda f: f.assign(x=np.exp(f[name]) + origin),
    )


def test_undefined_terms_are_named():
    data = table(lambda d: d.x).assign(x=lambda d: np.exp(d.x))
    own = lambda values: np.log(values)  # noqa: E731, F841
    with pytest.raises(
        missreg.MissregError, match=r"own\(x\) is not defined.*model for its np.log"
    ):
        missreg.ols("y ~ x + own(x)", data).fit()
    stated = missreg.ols("y ~ x + own(x)", data, covariates=["np.log(x) ~ 1"]).fit()
    assert_same_fit(stated, missreg.ols("y ~ x + np.log(x)", data).fit(), labels=False)
    with pytest.raises(missreg.MissregError, match="'x' is.*under a log or root.*shift it"):
        missreg.ols("y ~ x + np.sqrt(x)", data.assign(x=data.x.round()))


def test_a_categorical_link_on_an_incomplete_real():
    data = table(lambda d: d.x + d.b, names=("x", "b"))
    check("y ~ x + b", data, {"x": WIDE}, covariates=["x ~ w", "C(b) ~ x"])


def test_categorical_auxiliary():
    data = table(lambda d: d.x, names=("x", "g", "a"), noise=1.0)
    check("y ~ x", data, {"x": WIDE, "a": grid(-16, 20, points=50)}, auxiliary=["g", "a"])


def test_only_the_rows_and_dimensions_that_need_it():
    data = table(lambda d: d.x * d.z, names=("x", "z"))
    both = data.x.isna() & data.z.isna()
    workload = missreg.ols("y ~ x * z", data)._resolved.prepare().workload()
    assert (workload.quadrature_rows, workload.sampled_rows) == (both.sum(), 0)
    assert missreg.ols("y ~ x * z", data[~both]).fit().method == "em"


def test_order_and_units_change_nothing():
    data = table(lambda d: d.x**2 + d.x * d.z, names=("x", "z"))
    base = missreg.ols("y ~ x * z + I(x ** 2)", data).fit()
    moved = data.sample(frac=1, random_state=0).assign(x=lambda d: 1e4 * d.x)
    other = missreg.ols("y ~ I(x ** 2) + x:z + z + x", moved).fit()
    assert_allclose(other.tvalues[base.params.index], base.tvalues, rtol=1e-4)


def test_a_rule_that_is_too_coarse_is_refined_or_reported(monkeypatch):
    data = table(lambda d: d.x**2)
    best = missreg.ols("y ~ x + I(x ** 2)", data).fit()
    monkeypatch.setitem(quadrature.RULES, 1, quadrature.Rule(6, 0.3, 60))
    assert_same_fit(missreg.ols("y ~ x + I(x ** 2)", data).fit(), best, rtol=1e-3, llf=False)
    monkeypatch.setitem(quadrature.RULES, 1, quadrature.Rule(3, 1e9, 60))
    with pytest.warns(missreg.ConvergenceWarning, match="quadrature is not accurate"):
        missreg.ols("y ~ x + I(x ** 2)", data).fit()


def test_prediction_and_inference():
    data = table(lambda d: d.x**2 + d.x)
    model = missreg.ols("y ~ x + I(x ** 2)", data)
    results = model.fit()
    (mean, sd), (a, b, c) = results.covariate_params.estimate, results.params
    found = results.get_prediction(pd.DataFrame({"x": [np.nan, 1.0]}))
    assert_allclose(found.predicted_mean, [a + b * mean + c * (mean**2 + sd**2), a + b + c])
    variance = results.scale + (b + 2 * c * mean) ** 2 * sd**2 + 2 * c**2 * sd**4
    assert_allclose(found.se_obs[0] ** 2 - found.se_mean[0] ** 2, variance, rtol=1e-6)
    assert_same_fit(model.fit(cov_type="sem"), results, rtol=1e-4)
    line = missreg.ols("y ~ x", data).fit()
    assert_allclose(results.compare_lr_test(line)[0], 2 * (results.llf - line.llf), rtol=1e-6)
    assert_allclose(results.conf_int(method="profile"), results.conf_int(), atol=0.02)
