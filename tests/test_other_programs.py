"""Frames as Stata, SAS, SPSS, spreadsheets and Polars hand them over."""

import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.io.stata import StataMissingValue

import missreg

RNG = np.random.default_rng(0)
N = 240
DATA = pd.DataFrame({"x": RNG.normal(size=N), "z": RNG.normal(size=N), "k": RNG.integers(1, 5, N)})
DATA["y"] = DATA.x + DATA.k + RNG.normal(size=N)
DATA["id"] = np.arange(N) // 4
GAPPY = DATA.assign(x=DATA.x.mask(RNG.random(N) < 0.2))
AGE = (50 + 5 * DATA.z).round()


def coefficients(formula, data, **options):
    return missreg.ols(formula, data, **options).fit().params


def stata_file(data, **options):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, **options)
    return file.getvalue()


@pytest.mark.parametrize("code", [-99.9, "-99.9", 99999999.0, 1e20])
@pytest.mark.parametrize("dtype", ["float32", "Float32"])
def test_a_code_in_single_precision(code, dtype):
    coded = GAPPY.assign(x=GAPPY.x.fillna(float(code)).astype(dtype))
    results = missreg.ols("y ~ x", coded, na_values=[code]).fit()
    expected = missreg.ols("y ~ x", GAPPY).fit()
    assert_allclose(results.params, expected.params, rtol=1e-5)
    assert_allclose(results.predict(coded), expected.fittedvalues, atol=1e-5)


def test_a_single_precision_code_that_was_widened():
    coded = GAPPY.assign(x=GAPPY.x.fillna(-99.9).astype("float32").astype(float))
    assert missreg.patterns(coded, na_values=[-99.9]).nobs_complete == GAPPY.x.count()
    with pytest.warns(missreg.DataWarning, match=r"na_values=\{'x': \[-99.9\]\}"):
        missreg.ols("y ~ x", coded)
    assert missreg.patterns({"x": [1e8, 1.0]}, na_values=[99999999]).nobs_complete == 2


def test_extended_missing_values_from_a_stata_file():
    marker = np.float64(12345.678)
    raw = stata_file(GAPPY.fillna(marker))
    extended = np.float64(2.0**1023 * (1 + 2**-12))
    raw = raw.replace(marker.tobytes(), extended.tobytes(), 20)
    raw = raw.replace(marker.tobytes(), np.float64(2.0**1023).tobytes())
    data = pd.read_stata(io.BytesIO(raw), convert_missing=True)
    assert {str(v) for v in data.x if isinstance(v, StataMissingValue)} == {".", ".a"}
    results, expected = (missreg.ols("y ~ x + I(x**2)", d).fit() for d in (data, GAPPY))
    assert_allclose(results.params, expected.params)
    assert_allclose(results.predict(data), expected.fittedvalues)
    assert_allclose(*(missreg.mvnorm(d, columns=["x", "y"]).fit().llf for d in (data, GAPPY)))
    filled = missreg.impute(data, 1, seed=0, columns=["x", "y"])[0]
    assert filled.x.astype(float).notna().all()


def test_extended_missing_values_as_text():
    text = GAPPY.assign(
        x=[(".a", ".Z", "._")[i % 3] if v != v else repr(v) for i, v in GAPPY.x.items()]
    )
    assert_allclose(coefficients("y ~ x", text), coefficients("y ~ x", GAPPY))


@pytest.mark.parametrize("blank", [b"", b"   ", b"."])
def test_bytes_from_sas(blank):
    data = DATA.assign(g=np.array([b"", blank, b"A", b"B", b"UNK"], object)[DATA.k])
    clean = DATA.assign(g=np.array([None, None, "A", "B", None], object)[DATA.k])
    results = missreg.ols("y ~ g", data, na_values=["UNK"]).fit()
    assert_allclose(results.params, coefficients("y ~ g", clean))
    assert_allclose(results.predict(data), missreg.ols("y ~ g", clean).fit().predict(clean))
    assert missreg.patterns(data).nobs_complete == (DATA.k > 1).sum()


def test_value_labels_that_turn_a_number_into_categories():
    raw = stata_file(DATA.assign(x=AGE.clip(upper=58).astype(int)), value_labels={"x": {58: "old"}})
    with pytest.warns(missreg.DataWarning, match="'x' is taken as .*convert_categoricals=False"):
        missreg.ols("y ~ x", pd.read_stata(io.BytesIO(raw)))


@pytest.mark.parametrize(
    ("labels", "remedy"),
    [
        (AGE.astype("category"), "astype"),
        (AGE.map("{:.0f} kg".format), "remove the 'kg'"),
        (AGE.map(lambda v: str(v).encode()), "astype"),
        (AGE.map(lambda v: "<45" if v < 45 else str(v)).astype("category"), "censored"),
    ],
)
def test_numbers_that_became_labels(labels, remedy):
    with pytest.warns(missreg.DataWarning, match=f"'x' is taken as .*{remedy}.*C\\(x\\)"):
        missreg.ols("y ~ x", DATA.assign(x=labels))


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        ("y ~ g", DATA.k.astype("category")),
        ("y ~ g", pd.Categorical(np.arange(N) % 11).rename_categories({0: "no", 10: "yes"})),
        ("y ~ C(g)", pd.Categorical(1990 + np.arange(N) % 17)),
        ("y ~ g", DATA.id.map("S{:03}".format)),
        ("y ~ g", DATA.id.astype("category")),
        ("y ~ C(g)", (np.arange(N) + 3) // 4),
        ("y ~ g", np.array(["<18", "18-30", ">60"])[np.arange(N) % 3]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_ordinary_categories_raise_no_alarm(formula, labels):
    assert missreg.ols(formula, DATA.assign(g=labels)).fit().converged


@pytest.mark.parametrize("term", ["sex", "C(sex)", "x:sex"])
def test_a_level_with_one_row(term):
    data = DATA.assign(sex=np.where(DATA.index == N - 1, "Total", np.where(DATA.k > 2, "f", "m")))
    with pytest.warns(missreg.DataWarning, match="'sex' has only one row at the level 'Total'"):
        results = missreg.ols(f"y ~ {term}", data).fit()
    assert "'Total'" in results.summary().extra_txt
    assert not missreg.ols(f"y ~ {term}", data, freq_weights=np.full(N, 2))._resolved.data.notes


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        (lambda v: "<-1" if v < -1 else f"{v:.2f}", "limit"),
        (lambda v: "< 1.0" if v < 1 else f"{v:.2f}", "limit"),
        (lambda v: "≥2" if v >= 2 else f"{v:.2f}", "limit"),
        (lambda v: "<LOD" if v < -1 else f"{v:.2f}", "limit"),
        (lambda v: "BLQ" if v < -1 else f"{v:.2f}", "limit"),
        (lambda v: f"{v:.0%}", "percent sign"),
        (lambda v: f"${abs(v):.2f}", "currency sign"),
    ],
)
def test_the_cause_of_text_is_named_and_a_gap_is_not_advised(written, cause):
    data = DATA.assign(x=DATA.x.map(written))
    fitted = missreg.ols("y ~ x", DATA).fit()
    for call in (
        lambda: missreg.ols("y ~ x", data),
        lambda: missreg.ols("y ~ I(x + z)", data),
        lambda: missreg.ols("x ~ y", data),
        lambda: missreg.impute(data),
        lambda: fitted.predict(data),
    ):
        with pytest.raises(missreg.MissregError, match=cause) as caught:
            call()
        assert "na_values" not in str(caught.value)


@pytest.mark.parametrize(
    ("data", "name", "hint"),
    [
        (pd.read_csv(io.StringIO("Trial,,,,\n" + DATA.to_csv(index=False))), "x", "title row"),
        (pd.read_csv(io.StringIO("Trial\n" + DATA.to_csv(index=False))), "x", "title row"),
        (DATA.set_index(["id", "x"]), "x", "reset_index"),
        (DATA.set_index("id"), "id", "reset_index"),
        (DATA.rename(columns={"x": unicodedata.normalize("NFD", "âge")}), "âge", "Unicode form"),
        (DATA.rename(columns={"x": "\ufeffx"}), "x", "invisible"),
    ],
)
def test_why_a_column_is_not_there(data, name, hint):
    for call in (
        lambda: missreg.ols(f"y ~ {name}", data),
        lambda: missreg.ols(f"y ~ np.abs({name})", data),
        lambda: missreg.patterns(data, columns=[name]),
    ):
        with pytest.raises(missreg.MissregError, match=hint):
            call()


@pytest.mark.parametrize("dtype", ["Int64", "UInt64", "Int128"])
def test_long_integers_from_polars(dtype):
    pl = pytest.importorskip("polars")
    groups = [None if i % 9 == 0 else 2**60 + int(k) for i, k in enumerate(DATA.k)]
    frame = pl.DataFrame({"y": DATA.y.to_numpy(), "g": pl.Series(groups, dtype=getattr(pl, dtype))})
    expected = coefficients("y ~ C(k)", DATA.assign(k=DATA.k.mask(DATA.index % 9 == 0)))
    found = coefficients("y ~ C(g)", frame)
    assert_allclose(found, expected)
    assert found.index[1] == f"C(g)[T.{2**60 + 2}]"


def test_long_integers_are_numbers_or_exact_labels():
    data = DATA.assign(t=DATA.k * 10**17, long_id=2**60 + DATA.id)
    assert_allclose(coefficients("y ~ t", data) * [1, 1e17], coefficients("y ~ k", data))
    fits = [missreg.mixedlm(f"y ~ x + (1 | {name})", data).fit() for name in ("long_id", "id")]
    assert_allclose(*(fit.llf for fit in fits))
    assert missreg.patterns(data, na_values=[2**60 + 1]).nobs_complete == N - 4
