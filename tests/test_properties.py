"""What must hold for any data: the climb, the stopping rule, and invariances."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import assert_same_fit, simulate

import missreg

FORMULA = "y ~ w + s + b + g + x * s + z"


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_likelihood_never_falls(seed, accelerate):
    results = missreg.ols(FORMULA, simulate(seed, 120, 0.25)).fit(accelerate=accelerate)
    assert results.converged
    assert np.diff(results.history.llf).min() > -1e-9
    assert results.history.llf.iloc[-1] == results.llf
    assert_allclose(results.history.iloc[-1][results.params.index], results.params)


@pytest.mark.parametrize("seed", range(3))
def test_order_and_units_change_nothing(seed):
    data = simulate(seed)
    base = missreg.ols(FORMULA, data).fit()
    assert_same_fit(missreg.ols(FORMULA, data.sample(frac=1, random_state=seed)).fit(), base)
    assert_same_fit(missreg.ols("y ~ z + g + x + s + x:s + b + w", data).fit(), base)

    scaled = missreg.ols(
        FORMULA, data.assign(z=data.z * 1e9, w=data.w / 1e9, y=data.y * 1e-4)
    ).fit()
    assert_allclose(scaled.tvalues, base.tvalues, rtol=1e-6)
    assert_allclose(scaled.fmi, base.fmi, rtol=1e-6)
    assert_allclose(scaled.params["z"] * 1e13, base.params["z"], rtol=1e-6)


def test_contrasts_change_no_likelihood():
    data = simulate(0)
    base = missreg.ols("y ~ g * x + s", data).fit()
    for coding in ("Sum", "Helmert", "Poly", "Diff", "Treatment('r')", "levels=['r', 'p', 'q']"):
        other = missreg.ols(f"y ~ C(g, {coding}) * x + C(s, Sum)", data).fit()
        assert_allclose(other.llf, base.llf, rtol=1e-10)
        assert_allclose(other.fittedvalues, base.fittedvalues, atol=1e-6)


def slow_data():
    data = simulate(11, rows=3000, rate=0)
    data.loc[25:, "x"] = np.nan
    return data


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("tol", [1e-1, 1e-3])
def test_slow_convergence_does_not_fool_the_stopping_rule(tol, accelerate):
    model = missreg.ols("y ~ x", slow_data())
    best, early = model.fit(), model.fit(tol=tol, accelerate=accelerate)
    assert best.convergence_rate > 0.98 and early.converged
    assert (np.abs(early.params - best.params) < 1.2 * tol * best.bse).all()


def test_rate_is_what_plain_em_shows():
    results = missreg.ols("y ~ x + z + g", simulate(3, rate=0.4)).fit(accelerate=False, tol=1e-10)
    steps = np.abs(results.history["x"].diff().to_numpy())
    late = np.flatnonzero(steps > 1e-9)[-1]
    assert_allclose(steps[late] / steps[late - 1], results.convergence_rate, atol=0.01)


def test_plain_em_is_the_textbook_iteration():
    data = simulate(12, rate=0.3)[["y", "x"]].dropna(subset="y")
    history = missreg.ols("y ~ x", data).fit(accelerate=False).history
    x, y, gap = data.x.to_numpy(), data.y.to_numpy(), data.x.isna().to_numpy()
    for i in range(5):
        a, b, s2, mu, log_sd = history.iloc[i, 1:]
        v = 1 / (np.exp(-2 * log_sd) + b**2 / s2)
        ex = np.where(gap, v * (mu * np.exp(-2 * log_sd) + b * (y - a) / s2), x)
        var_x = ex.var() + v * gap.mean()
        b = np.mean((ex - ex.mean()) * y) / var_x
        new = [y.mean() - b * ex.mean(), b, y.var() - b**2 * var_x, ex.mean(), np.log(var_x) / 2]
        assert_allclose(history.iloc[i + 1, 1:], new, rtol=1e-8)


def test_acceleration_reaches_plain_ems_optimum_in_far_fewer_steps():
    model = missreg.ols("y ~ x + z + a", simulate(13, rows=1000, rate=0.6))
    fast, plain = model.fit(), model.fit(accelerate=False)
    assert_same_fit(fast, plain)
    assert 4 * len(fast.history) <= len(plain.history)


def test_unconverged_fit_says_so():
    with pytest.warns(missreg.ConvergenceWarning, match="did not converge.*Raise maxiter"):
        results = missreg.ols("y ~ x", slow_data()).fit(maxiter=2)
    assert not results.converged and len(results.history) == 3
    assert "NO, after 2 steps" in results.summary().as_text()
    assert "did not converge" in results.summary().as_text()


def test_start_params():
    model = missreg.ols("y ~ x + b", simulate(0))
    results = model.fit(start_params=[5, -3, 2])
    assert_allclose(results.history.iloc[0][results.params.index], [5, -3, 2])
    assert_same_fit(results, model.fit())
    with pytest.raises(missreg.MissregError, match="start_params"):
        model.fit(start_params=[1, 2])
