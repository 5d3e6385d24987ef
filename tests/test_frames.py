"""Frames as people have them give the clean frame's result."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same_fit, simulate

import missreg

FORMULA = "y ~ g + b + x + C(k):w"
CLEAN = simulate(0).assign(k=lambda d: d.k.sample(frac=1, random_state=0).to_numpy())
BASE = missreg.ols(FORMULA, CLEAN).fit()


def as_text(series, markers):
    return pd.Series(
        [markers[i % len(markers)] if pd.isna(v) else f" {v!r}" for i, v in enumerate(series)]
    )


FRAMES = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object).where(d.notna(), None),
    "objects with NA": lambda d: d.astype(object).where(d.notna(), pd.NA),
    "unused levels": lambda d: d.assign(
        g=pd.Categorical(d.g, list("opqrs")), k=d.k.astype("category")
    ),
    "text": lambda d: d.assign(x=as_text(d.x, ["", ".", "NA", "n/a"]), y=as_text(d.y, ["NA"])),
    "blank labels": lambda d: d.assign(g=d.g.fillna(" ")),
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
    "polars": lambda d: pytest.importorskip("polars").DataFrame(
        {name: [None if pd.isna(v) else v for v in d[name]] for name in d}
    ),
    "repeated index": lambda d: d.set_axis(d.index % 3),
    "multi-index": lambda d: d.set_index([d.index % 3, d.index // 3]),
    "empty rows": lambda d: d.reindex(range(-2, len(d) + 2)),
    "unused columns": lambda d: pd.concat([d, d[["z", "z"]] * np.inf], axis=1).assign(none=None),
}


@pytest.mark.parametrize("name", FRAMES)
def test_same_fit_and_frame_untouched(name):
    if name == "arrow":
        pytest.importorskip("pyarrow")
    frame = FRAMES[name](CLEAN)
    before = frame.copy(deep=True) if isinstance(frame, pd.DataFrame) else None
    results = missreg.ols(FORMULA, frame).fit()
    assert_same_fit(results, BASE, rtol=1e-9)
    assert results.nobs == BASE.nobs
    assert_allclose(results.predict(frame).dropna(), BASE.fittedvalues)
    if before is not None:
        pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("dtype", ["boolean", object])
def test_booleans(dtype):
    data = CLEAN.assign(b=CLEAN.b.astype("boolean").astype(dtype))
    results = missreg.ols("y ~ b + x", data).fit()
    assert "b[T.True]" in results.params
    assert_same_fit(results, missreg.ols("y ~ b + x", CLEAN).fit(), labels=False)


def test_declared_order_sets_the_reference():
    data = CLEAN.assign(g=pd.Categorical(CLEAN.g, list("rqp")))
    assert list(missreg.ols("y ~ g", data).fit().params.index) == ["Intercept", "g[T.q]", "g[T.p]"]


def test_later_changes_to_the_frame_do_not_reach_the_fit():
    data = CLEAN.copy()
    results = missreg.ols(FORMULA, data).fit()
    data.loc[:, "x"] = 0.0
    assert_allclose(results.fittedvalues, BASE.fittedvalues)


def notes(results):
    return " ".join(results.summary().extra_txt.split())


def test_changes_are_noted():
    assert "x: text was read as numbers" in notes(missreg.ols(FORMULA, FRAMES["text"](CLEAN)).fit())
    assert "Left out 4 rows" in notes(missreg.ols(FORMULA, FRAMES["empty rows"](CLEAN)).fit())


@pytest.mark.parametrize("codes", [[-999, "?"], {"x": -999, "g": ["?"], "y": ["-999"], "z": [1]}])
def test_na_values(codes):
    data = CLEAN.fillna({"x": -999, "g": "?"}).assign(y=as_text(CLEAN.y, ["-999.0"]))
    results = missreg.ols(FORMULA, data, na_values=codes).fit()
    assert_same_fit(results, BASE, rtol=1e-9)
    assert f"x: {CLEAN.x.isna().sum()} values listed in na_values" in notes(results)
    assert_allclose(results.predict(data), BASE.fittedvalues)


@pytest.mark.parametrize(
    ("name", "written"),
    [(name, name) for name in ["class", "lambda", "in", "Solar.R", "âge", "年齢", "आयु", "µg", "C"]]
    + [("my x", "`my x`"), ("my x", "Q('my x')"), ("x (kg)", "`x (kg)`"), ("2020", "`2020`")],
)
def test_column_names(name, written):
    data = CLEAN.rename(columns={"x": name})
    results = missreg.ols(f"y ~ C(g) + {written} + I({written} * w)", data).fit()
    assert_same_fit(results, missreg.ols("y ~ C(g) + x + I(x * w)", CLEAN).fit(), labels=False)
    assert results.t_test(f"{written} = 0").pvalue == pytest.approx(results.pvalues[written])


def test_callers_functions_constants_and_arrays():
    def shrink(values, by):
        assert not values.isna().any()
        return values / by

    ten, weight = 10, CLEAN.w.to_numpy()  # noqa: F841
    results = missreg.ols("y ~ shrink(x, ten) + weight", CLEAN).fit()
    assert_allclose(results.params, missreg.ols("y ~ x + w", CLEAN).fit().params * [1, 10, 1])


def test_stateful_transforms_learn_from_observed_values():
    results = missreg.ols("y ~ center(x) + standardize(z)", CLEAN).fit()
    made = CLEAN.assign(
        x=CLEAN.x - CLEAN.x.mean(), z=(CLEAN.z - CLEAN.z.mean()) / CLEAN.z.std(ddof=0)
    )
    assert_same_fit(results, missreg.ols("y ~ x + z", made).fit(), labels=False)
    assert_allclose(results.predict(CLEAN[:3]), results.fittedvalues[:3])


def test_subset():
    keep = CLEAN.w > -1
    expected = missreg.ols(FORMULA, CLEAN[keep]).fit()
    for subset in (keep, keep.to_numpy(), "keep", CLEAN.index[keep]):
        assert_same_fit(
            missreg.ols(FORMULA, CLEAN.assign(keep=keep), subset=subset).fit(), expected
        )


@pytest.mark.parametrize(
    ("saving", "reading"),
    [
        ({"encoding": "utf-8-sig", "lineterminator": "\r\n"}, {}),
        ({"na_rep": "."}, {}),
        ({"na_rep": " "}, {}),
        ({"na_rep": "#N/A"}, {"dtype": str, "keep_default_na": False}),
        ({"sep": ";", "decimal": ","}, {"sep": ";", "decimal": ","}),
    ],
)
@pytest.mark.parametrize(
    ("name", "formula"),
    [("iq_maths", "maths ~ C(class) + iq + sex"), ("airquality", "Ozone ~ Solar.R + Wind")],
)
def test_as_spreadsheets_save_them(name, formula, saving, reading):
    data, file = missreg.datasets.load(name), io.BytesIO()
    data.reindex(range(len(data) + 2)).to_csv(file, index=False, **saving)
    saved = pd.read_csv(io.BytesIO(file.getvalue()), **reading)
    assert_same_fit(missreg.ols(formula, saved).fit(), missreg.ols(formula, data).fit())
