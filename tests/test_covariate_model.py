"""The rules that infer the chain."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import assert_same_fit, simulate

import missreg


def links(formula, data, **options):
    """Each link's variable and predictors, in chain order."""
    results = missreg.ols(formula, data, **options).fit()
    found = {}
    for name in results.history.columns:
        if " ~ " in name and not name.endswith("log sd"):
            variable, label = name.split(" ~ ")
            found.setdefault(variable, {})[label.split(": ")[-1]] = None
    return [(variable, list(labels)) for variable, labels in found.items()]


def law(formula, data, name):
    rows = missreg.ols(formula, data).fit().summary().tables[-1].data
    return next(row[-1] for row in rows if row[0] == name)


def test_which_columns_are_categorical():
    data = simulate(0).assign(
        half=lambda d: d.k / 2, four=lambda d: d.k + d.b, flag=lambda d: d.b == 1
    )
    data["flag"] = data.flag.astype("boolean").mask(data.b.isna())
    assert law("y ~ k", data, "k") == "multinomial, 3 levels"
    assert law("y ~ b", data, "b") == law("y ~ flag", data, "flag") == "Bernoulli"
    assert law("y ~ half", data, "half") == law("y ~ four", data, "four") == "normal"
    assert law("y ~ C(four)", data, "four") == "multinomial, 4 levels"
    assert law("y ~ x + w", data, "w") == "none, conditioned on"


def test_order_and_predictors(clinic):
    found = links("sbp ~ bmi:age + stage + smoker + sex", clinic)
    first, second = sorted(["smoker", "stage"], key=lambda name: clinic[name].isna().sum())
    assert [name for name, _ in found] == [first, second, "bmi"]
    assert found[0][1] == ["Intercept", "sex[T.m]", "age"]
    assert {"smoker[T.1]", "stage[T.II]", "stage[T.III]", "age"} < set(found[2][1])


def test_a_lone_expression_is_the_modelled_variable(clinic):
    inside = missreg.ols("sbp ~ np.log(crp) + I(bmi > 27)", clinic).fit()
    made = clinic.assign(
        a=np.log(clinic.crp), b=(clinic.bmi > 27).astype(float).mask(clinic.bmi.isna())
    )
    assert_same_fit(inside, missreg.ols("sbp ~ b + a", made).fit(), labels=False)


def test_stating_the_inferred_chain_changes_nothing():
    data = simulate(1)
    base = missreg.ols("y ~ w + b + x + z", data).fit()
    for stated in (["C(b) ~ w", "z ~ w + b", "x ~ w + b + z"], ["C(b) ~ w"], ["x ~ w + b + z"]):
        assert_same_fit(missreg.ols("y ~ w + b + x + z", data, covariates=stated).fit(), base)


def test_modelling_a_complete_real_adds_only_its_own_likelihood():
    data = simulate(2)
    base = missreg.ols("y ~ w + x", data).fit()
    joint = missreg.ols("y ~ w + x", data, covariates="joint").fit()
    assert_same_fit(joint, base, llf=False)
    own = -len(data) / 2 * (np.log(2 * np.pi * data.w.var(ddof=0)) + 1)
    assert_allclose(joint.llf, base.llf + own)


def test_dummies_made_by_hand_do_not_break_the_links():
    data = simulate(3).assign(f=lambda d: 1.0 * (d.s == "f"), m=lambda d: 1.0 * (d.s == "m"))
    by_hand = missreg.ols("y ~ 0 + f + m + x + b", data).fit()
    assert_same_fit(by_hand, missreg.ols("y ~ 0 + s + x + b", data).fit(), labels=False)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ("saturated", "not known"),
        (["x ~ z", "z ~ 1"], "does not come before it"),
        (["x ~ 1", "x ~ w"], "two models"),
        (["x ~ y"], "response"),
        ([3], "list of strings"),
    ],
)
def test_bad_statements(covariates, message):
    with pytest.raises(missreg.MissregError, match=message):
        missreg.ols("y ~ x + z + w", simulate(0), covariates=covariates)


def test_cellwise_names_a_cell_that_is_too_small():
    data = simulate(0, rate=0)
    data = data.drop(data.index[(data.g == "p") & (data.b == 1)][1:])
    with pytest.raises(missreg.MissregError, match="b=1, g=p.*covariates='joint'"):
        missreg.ols("y ~ g + b + x + z", data, covariates="cellwise").fit()


@pytest.mark.parametrize("as_arrays", [False, True])
def test_the_offset_and_the_exposure_predict_incomplete_covariates(as_arrays, clinic):
    roles = {"offset": "died", "exposure": "months"}
    given = {role: clinic[name] for role, name in roles.items()} if as_arrays else roles
    inferred = missreg.poisson("visits ~ bmi", clinic, **given).fit()
    model = ["bmi ~ died + np.log(months)"]
    stated = missreg.poisson("visits ~ bmi", clinic, covariates=model, **roles).fit()
    assert_same_fit(inferred, stated)
    supplied = {role: clinic[name] for role, name in roles.items()}
    assert_allclose(
        inferred.predict(clinic[["bmi"]], **supplied), stated.predict(clinic), rtol=1e-6
    )


def test_an_exposure_that_is_constant_or_a_term_adds_no_predictor(clinic):
    plain = missreg.poisson("visits ~ bmi + np.log(age)", clinic).fit()
    for exposure in (np.ones(len(clinic)), "age"):
        results = missreg.poisson("visits ~ bmi + np.log(age)", clinic, exposure=exposure).fit()
        assert results.covariate_params.index.equals(plain.covariate_params.index)
