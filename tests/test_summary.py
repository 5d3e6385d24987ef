"""What the user reads."""

import csv
import io

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col
from support import simulate

import missreg


def test_contents(iq):
    results = missreg.ols("maths ~ C(class) + iq", iq).fit()
    summary = results.summary()
    assert isinstance(summary, Summary)
    text = " ".join(summary.as_text().split())
    for part in [
        "Rows used: 30",
        "Complete rows: 21",
        "Std. errors: Louis",
        "Converged: yes",
        "iq 0.4887 0.0870 5.614 0.000 0.318 0.659 0.19",
        "class 6 20.0% multinomial, 3 levels",
        "iq 5 16.7% normal",
        "missing at random",
        "small_sample=True",
    ]:
        assert part in text
    for rendered in (
        summary.as_html(),
        summary.as_latex(),
        summary.as_csv(),
        results._repr_html_(),
    ):
        assert "31.1428" in rendered and "missing at random" in rendered


def test_labelled_like_statsmodels(iq):
    results = missreg.ols("maths ~ C(class) + iq", iq).fit()
    names = ["Intercept", "C(class)[T.2]", "C(class)[T.3]", "iq"]
    for name in ["params", "bse", "tvalues", "pvalues", "fmi"]:
        assert list(getattr(results, name).index) == names
    assert list(results.cov_params()) == names and list(results.conf_int()) == [0, 1]
    assert results.wald_test_terms().table.df_constraint.tolist() == [1, 2, 1]
    assert results.t_test("C(class)[T.2] = 0").pvalue == pytest.approx(results.pvalues.iloc[1])
    assert results.wald_test("iq = 0, 2 * iq = 0").pvalue == pytest.approx(results.pvalues["iq"])
    with pytest.raises(missreg.MissregError, match="cannot be read"):
        results.t_test("age = 0")


def test_long_names_and_wild_scales_fit_in_80_columns():
    long = "a_very_long_column_name_" * 4
    data = simulate(0).rename(columns={"x": long, "y": long + "y"})
    data = data.assign(z=data.z * 1e9, w=data.w / 1e9)
    results = missreg.ols(f"{long}y ~ {long} * g + z + w", data).fit(small_sample=True)
    text = results.summary().as_text()
    assert max(map(len, text.splitlines())) <= 80
    assert f"{long}:g[T.q]" in text.replace("\n", "")
    assert f"{results.params['z']:.3e}" in text


def test_labels_stay_text():
    labels = {"p": "!", "q": "<script>x</script>", "r": r"\input{a} & 5%, _b_"}
    data = simulate(0).rename(columns={"x": "=1+1"}).assign(g=lambda d: d.g.map(labels))
    results = missreg.ols("y ~ g + Q('=1+1')", data).fit()
    summary = results.summary()
    assert "<script>" not in summary.as_html() and "&lt;script&gt;" in summary.as_html()
    assert r"\input" not in summary.as_latex()
    assert r"\textbackslash{}input\{a\} \& 5\%, \_b\_" in summary.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert f"g[T.{labels['r']}]" in cells
    assert "'=1+1" in cells and not any(cell.startswith("=") for cell in cells)


def test_beside_statsmodels_in_a_table(clinic):
    ours, theirs = (
        missreg.ols("sbp ~ age + bmi", clinic).fit(),
        smf.ols("sbp ~ age + bmi", clinic).fit(),
    )
    table = summary_col([ours, theirs], stars=True).tables[0]
    assert table.loc["bmi"].iloc[0] == f"{ours.params['bmi']:.4f}***"
    page = Stargazer([ours, theirs]).render_html()
    assert f"{ours.params['bmi']:.3f}" in page and f"{theirs.params['bmi']:.3f}" in page
    assert f"{ours.scale**0.5:.3f}" in page and "nan" not in page


@pytest.mark.parametrize("name", missreg.datasets.names())
def test_datasets_load(name):
    assert isinstance(missreg.datasets.load(name), pd.DataFrame)
    assert len(missreg.datasets.load(name)) > 1


def test_unknown_dataset():
    with pytest.raises(missreg.MissregError, match="iq_maths"):
        missreg.datasets.load("../iq")
