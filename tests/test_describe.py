"""Patterns, Little's test and Rubin's rules."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from support import simulate, table

import missreg

AIR = table("airquality")


def test_patterns_of_airquality():
    found = missreg.patterns(AIR)
    assert found.gaps["count"].equals(AIR.isna().sum().rename("count"))
    assert found.counts.tolist() == AIR.isna().value_counts().tolist()
    assert found.table.iloc[1].tolist() == [True] + [False] * 5
    assert (found.kind, found.nobs, found.nobs_complete) == ("arbitrary", 153, 111)
    assert "'Ozone' and 'Solar.R'" in str(found) and "22.9%" in found._repr_html_()


@pytest.mark.parametrize(
    ("rows", "kind"),
    [
        ([[1, 2, 3]], "complete"),
        ([[1, 2, 3], [1, None, 3]], "univariate"),
        ([[1, 2, 3], [None, 2, 3], [None, 2, None], [None, None, None]], "monotone"),
        ([[None, 2, 3], [1, None, 3]], "arbitrary"),
    ],
)
def test_kind(rows, kind):
    found = missreg.patterns(pd.DataFrame(rows))
    assert (found.kind, found.nobs) == (kind, len(rows))


def test_patterns_see_gaps_as_a_fit_would():
    data = pd.DataFrame({"a": ["1", ".", "3"], "b": [1, -9, 2], "id": ["1", "2", "x7"]})
    assert missreg.patterns(data, na_values=[-9]).gaps["count"].tolist() == [1, 1, 0]


def test_thousands_of_patterns_stay_readable():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.where(rng.random((5000, 70)) < 0.1, np.nan, 1)).add_prefix(
        "a_long_name_"
    )
    found = missreg.patterns(data)
    lines = str(found).splitlines()
    assert len(found.counts) == len(data.isna().drop_duplicates())
    assert len(lines) < 80 and max(map(len, lines)) <= 80


def test_littles_test():
    # Computed with the R package norm.
    found = missreg.mcar_test(AIR)
    assert_allclose([found.statistic, found.df, found.pvalue], [35.10617, 14, 0.0014178], rtol=3e-5)
    gap = AIR.Ozone.isna()
    welch = stats.ttest_ind(AIR.Month[gap], AIR.Month[~gap], equal_var=False).pvalue
    means = AIR.Month[~gap].mean(), AIR.Month[gap].mean()
    assert_allclose(
        found.comparisons.loc["Ozone", "Month"],
        [*means, np.diff(means)[0] / AIR.Month.std(), welch],
    )
    assert "35.11 on 14 df" in str(found)
    assert missreg.mcar_test(AIR.assign(celsius=AIR.Temp / 1.8)).pvalue == pytest.approx(
        found.pvalue
    )


def test_littles_test_holds_its_level_and_has_power():
    pvalues = [
        missreg.mcar_test(simulate(seed, 300), columns=["x", "z", "g"]).pvalue for seed in range(40)
    ]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    data = simulate(0, 300, rate=0)
    assert missreg.mcar_test(data[["x", "y"]].assign(x=data.x.mask(data.y > 3))).pvalue < 1e-6
    with pytest.raises(missreg.MissregError, match="two patterns"):
        missreg.mcar_test(data)


def test_rubins_rules():
    # mice's pool.scalar.
    pairs = zip([1.2, 1.5, 0.9, 1.4, 1.1], [0.09, 0.11, 0.10, 0.12, 0.08], strict=True)
    pooled = missreg.pool(
        [SimpleNamespace(params=[b], bse=[v**0.5], df_resid=27) for b, v in pairs]
    )
    found = [pooled.params.iloc[0], pooled.bse.iloc[0] ** 2, pooled.df.iloc[0], pooled.fmi.iloc[0]]
    assert_allclose(found, [1.22, 0.1684, 9.253254, 0.503101], rtol=1e-6)
    assert "Rubin" in pooled.summary().as_text()


def perturbed_fits():
    rows = AIR.dropna().reset_index(drop=True)
    tables = (
        rows.assign(Ozone=rows.Ozone + 12 * np.sin(i * (rows.index + 1.0))) for i in range(1, 7)
    )
    return [smf.ols("Ozone ~ Wind + C(Month)", own).fit() for own in tables]


def test_wald_test_of_several_coefficients():
    # mitml 0.4-4, testModels with method D1, on the same six tables.
    fits = perturbed_fits()
    assert_allclose(
        missreg.pool(fits).wald_test_terms().table.loc["C(Month)"],
        [3.52080584, 0.00986316871, 4, 100.415174],
        rtol=1e-6,
    )
    assert_allclose(
        missreg.pool(fits, df_complete=np.inf).wald_test_terms().table.loc["C(Month)"],
        [3.52080584, 0.00709106432, 4, 4610.67794],
        rtol=1e-6,
    )


def test_pooling_identical_fits_changes_nothing():
    fit = perturbed_fits()[0]
    pooled = missreg.pool([fit, fit])
    assert_allclose(pooled.cov_params(), fit.cov_params())
    assert_allclose(pooled.pvalues, fit.pvalues, atol=1e-3)


def test_pool_refuses():
    with pytest.raises(missreg.MissregError, match="two or more"):
        missreg.pool(perturbed_fits()[:1])
    with pytest.raises(missreg.MissregError, match="differ in the coefficients 'Temp'"):
        missreg.pool([smf.ols(f, AIR).fit() for f in ("Ozone ~ Wind", "Ozone ~ Wind + Temp")])
