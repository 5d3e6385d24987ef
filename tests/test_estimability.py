"""A design with empty cells is fitted without them, and nothing takes their coefficients as 0."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import simulate, table

import missreg

FULL = simulate(1, 240, 0).assign(event=lambda d: 1 * (d.y > 2), gap=np.arange(240) % 5 == 0)


def without(g, s):
    return FULL[(FULL.g != g) | (FULL.s != s)]


def fitted(model, **options):
    with pytest.warns(missreg.DataWarning, match="Not estimable"):
        return model.fit(**options)


@pytest.mark.parametrize(
    "build",
    [
        lambda terms, d: missreg.ols(f"y ~ {terms}", d),
        lambda terms, d: missreg.logit(f"event ~ {terms}", d),
        lambda terms, d: missreg.censored(f"y ~ {terms}", d, upper=4),
    ],
)
def test_a_zero_column_changes_nothing_else(build):
    data = without("r", "m").assign(x=FULL.x.mask(FULL.gap))
    data["qm"] = 1 * ((data.g == "q") & (data.s == "m"))
    ours, same = fitted(build("g * s + x", data)), build("g + s + qm + x", data).fit()
    empty = "g[T.r]:s[T.m]"
    for name in ("params", "bse", "fmi", "pvalues"):
        assert_allclose(getattr(ours, name).drop(empty), getattr(same, name), 1e-5, 1e-7)
        assert np.isnan(getattr(ours, name)[empty])
    assert_allclose([ours.aic, ours.df_resid, ours.df_model], [same.aic, same.df_resid, 5])
    assert_allclose(ours.fittedvalues, same.fittedvalues, 1e-5, 1e-7)
    assert f"{empty} not estimable" in " ".join(ours.summary().as_text().split())
    assert ours.model.exog_names == list(ours.params.index)
    assert_allclose(fitted(ours.model, start_params=ours.params).params, ours.params, 1e-5)
    influence = [r.get_influence().cooks_distance for r in (ours, same)]
    assert_allclose(*influence, 1e-4, 1e-9)


@pytest.mark.filterwarnings("ignore:The design matrix is rank")
@pytest.mark.parametrize("formula", ["y ~ g * s + x", "y ~ C(g, Sum) * s + x", "y ~ g * s * x"])
@pytest.mark.parametrize("cell", [("r", "m"), ("p", "m"), ("p", "f")])
def test_what_is_estimable_is_least_squares(formula, cell):
    data = without(*cell)
    ours, theirs = (
        fitted(missreg.ols(formula, data), small_sample=True),
        smf.ols(formula, data).fit(),
    )
    design = theirs.model.exog
    estimable = np.isclose(np.diag(np.linalg.pinv(design) @ design), 1)
    assert_allclose(ours.params, theirs.params.where(estimable), 1e-6)
    assert_allclose(ours.pvalues, theirs.pvalues.where(estimable), 1e-5)
    assert_allclose(ours.t_test(design[:9]).sd, theirs.t_test(design[:9]).sd, 1e-6)

    with pytest.warns(missreg.MissregWarning, match="not estimable"):
        frame = ours.get_prediction(FULL).summary_frame()
    assert_allclose(frame.loc[data.index], theirs.get_prediction().summary_frame(), 1e-6)
    assert frame.drop(data.index).isna().all(axis=None)


@pytest.mark.filterwarnings("ignore:The design matrix is rank")
@pytest.mark.parametrize("cell", [("r", "m"), ("p", "f")])
def test_tests_of_a_term_count_its_estimable_part(cell):
    data = without(*cell)
    ours = fitted(missreg.ols("y ~ g * s + x", data), small_sample=True)
    larger, smaller = (smf.ols(f"y ~ g {op} s + x", data).fit() for op in "*+")
    test = ours.compare_lr_test(missreg.ols("y ~ g + s + x", data).fit())
    assert_allclose(test, larger.compare_lr_test(smaller), 1e-6)
    with pytest.warns(missreg.MissregWarning, match="empty cell"):
        assert np.isnan(ours.wald_test(np.eye(7)[4:6]).statistic)
    row = ours.wald_test_terms(skip_single=True).table.loc["g:s"]
    assert_allclose(row.iloc[:3].astype(float), larger.compare_f_test(smaller), 1e-6)
    assert_allclose(ours.conf_int(method="profile"), ours.conf_int(), 1e-5)


def test_a_saved_fit_knows_what_is_not_estimable():
    ours = fitted(missreg.ols("y ~ g * s + x", without("p", "m")))
    ours.save(file := io.BytesIO(), remove_data=True)
    file.seek(0)
    loaded = missreg.load(file)
    assert_allclose(loaded.params, ours.params)
    with pytest.warns(missreg.MissregWarning, match="not estimable"):
        assert_allclose(loaded.predict(FULL), ours.predict(FULL))


def test_dask():
    dd = pytest.importorskip("dask.dataframe")
    data = without("r", "m").sort_values("g", ignore_index=True)
    fits = [fitted(missreg.ols("y ~ g * s", d)) for d in (data, dd.from_pandas(data, 3))]
    assert_allclose(*(fit.params for fit in fits))


CELL = (FULL.g == "r") & (FULL.s == "m")


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ g * s", FULL.assign(y=FULL.y.mask(CELL)), "no row with g = 'r', s = 'm'"),
        ("y ~ g * s", FULL.assign(g=FULL.g.mask(CELL)), "no row with g = 'r', s = 'm'"),
        ("y ~ g * s + x + I(2 * x)", FULL[~CELL], r"'I\(2 \* x\)' is collinear with 'x'"),
        ("y ~ g * s + k", FULL[~CELL], "'k' is collinear"),
        ("y ~ x + v", FULL.assign(y=FULL.y.mask(CELL), v=1 * CELL), "'v' is constant"),
        ("y ~ 0 + v", FULL.assign(v=0.0), "'v' is constant"),
    ],
)
def test_other_losses_of_rank_are_refused(formula, data, message):
    with pytest.raises(missreg.MissregError, match=message):
        missreg.ols(formula, data).fit()


def test_a_mixture_refuses_an_empty_cell():
    with pytest.raises(missreg.MissregError, match="not estimable"):
        missreg.mixture("y ~ g * s", FULL[~CELL])


def with_baseline():
    trial = table("trial")
    first = trial.drop_duplicates("id").assign(visit="v0", y=lambda t: t.base)
    data = pd.concat([first, trial], ignore_index=True)
    data["treated"] = 1 * ((data.arm == "b") & (data.visit != "v0"))
    return data.assign(**{v: data.treated * (data.visit == v) for v in trial.visit.unique()})


@pytest.mark.parametrize(
    "build",
    [
        lambda terms, d: missreg.mmrm(f"y ~ {terms}", d, subject="id", visit="visit"),
        lambda terms, d: missreg.mixedlm(f"y ~ {terms} + (1 | id)", d),
    ],
)
def test_a_baseline_visit_without_treatment(build):
    data = with_baseline()
    ours = fitted(build("visit + visit:treated", data), small_sample=True)
    same = build(" + ".join(["visit", *data.columns[-3:]]), data).fit(small_sample=True)
    for name in ("params", "bse", "pvalues", "df_satterthwaite"):
        assert_allclose(getattr(ours, name).dropna(), getattr(same, name), 1e-4)
    assert_allclose(ours.aic, same.aic)
    with pytest.warns(missreg.MissregWarning, match="empty cell"):
        means = ours.lsmeans(["visit", "treated"])
    assert list(means.index[means.estimate.isna()]) == [("v0", 1)]
    assert ours.get_influence().cooks_distance.notna().all()
    assert len(ours.history) > 1


def test_a_visit_that_one_arm_missed_is_refused():
    trial = table("trial")
    trial["y"] = trial.y.mask((trial.arm == "b") & (trial.visit == trial.visit.max()))
    with pytest.raises(missreg.MissregError, match="not identified"):
        missreg.mmrm("y ~ visit * arm", trial, subject="id", visit="visit").fit()
