"""Columns that are exact functions of others."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import missreg

ITEMS = ["q0", "q1", "q2", "q3"]


def items(rows=400):
    rng = np.random.default_rng(3)
    trait = rng.normal(size=(rows, 1))
    full = pd.DataFrame(
        (3.5 + trait + rng.normal(size=(rows, 4))).round().clip(1, 6), columns=ITEMS
    )
    return full, full.mask(rng.random(full.shape) < 0.2), rng


def bodies(rows=300):
    rng = np.random.default_rng(0)
    m = rng.normal(1.7, 0.09, rows).round(2)
    full = pd.DataFrame({"m": m, "kg": (rng.normal(26, 4, rows) * m**2).round(1)})
    return full.assign(y=0.1 * full.kg + rng.normal(size=rows)), rng


def completed(data, **options):
    """Two imputations, which must be complete and leave the observed values alone."""
    frames = missreg.impute(data, 2, seed=0, **options)
    for frame in frames:
        assert frame.notna().all().all()
        pd.testing.assert_frame_equal(frame.where(data.notna()), data)
    return pd.concat(frames)


@pytest.mark.parametrize("observed", ["with its items", "always", "sometimes"])
@pytest.mark.parametrize("pmm", [None, False])
def test_a_total(observed, pmm):
    full, data, rng = items()
    total = full.sum(axis=1)
    shown = {"with its items": data.notna().all(axis=1), "always": total > 0}
    data.insert(0, "total", total.where(shown.get(observed, rng.random(400) < 0.6)))
    found = completed(data, pmm=pmm)
    assert_allclose(found.total, found[ITEMS].sum(axis=1))
    assert found[ITEMS].isin(range(1, 7)).all().all() == (pmm is None)
    assert_allclose(found[ITEMS].cov(), full.cov(), atol=0.25)


def test_subtotals_and_a_grand_total():
    full, data, rng = items()
    sums = {"all": full.sum(axis=1), "first": full.q0 + full.q1, "second": full.q2 + full.q3}
    found = completed(data.assign(**{n: s.mask(rng.random(400) < 0.3) for n, s in sums.items()}))
    assert_allclose(found["first"], found.q0 + found.q1)
    assert_allclose(found.second, found.q2 + found.q3)
    assert_allclose(found["all"], found["first"] + found.second)


def test_a_rounded_mean_and_a_change():
    data = items()[1]
    data = data.assign(
        mean=data[ITEMS[:3]].mean(axis=1, skipna=False).round(1), up=data.q3 - data.q0
    )
    with pytest.warns(missreg.DataWarning, match="'mean' is a rounded weighted sum"):
        found = completed(data)
    assert_allclose(found["mean"], found[ITEMS[:3]].mean(axis=1).round(1))
    assert (found.up == found.q3 - found.q0).all() and found[ITEMS].isin(range(1, 7)).all().all()


@pytest.mark.parametrize("summary", ["sum", "mean"])
def test_a_total_of_the_answered_items_deduces_nothing(summary):
    full, data, _ = items()
    data = data.assign(score=data.agg(summary, axis=1)).dropna(subset=ITEMS, how="all")
    with pytest.warns(missreg.DataWarning, match="'score' was computed from whichever"):
        found = completed(data)
    assert found[ITEMS].isin(range(1, 7)).all().all()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("slope", "origin"), [(2.20462, 0), (1.8, 32), (1, 0), (-1, 200)])
def test_a_second_unit_informs_both_ways(slope, origin, dtype):
    full, rng = bodies()
    full["other"] = origin + slope * full.kg
    data = full.mask(rng.random(full.shape) < [0, 0.3, 0, 0.3]).astype(dtype)
    found = completed(data)
    assert_allclose(found.other, origin + slope * found.kg, rtol=1e-5)
    known = data.index[data.other.notna()]
    assert_allclose(found.kg[known], full.kg[found.kg[known].index], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*is a rounded:missreg.DataWarning")
@pytest.mark.parametrize("decimals", [12, 1])
def test_a_ratio(decimals):
    full, rng = bodies()
    full["bmi"] = (full.kg / full.m**2).round(decimals)
    found = completed(full.mask(rng.random(full.shape) < [0.25, 0.25, 0, 0.25]))
    assert_allclose(found.bmi, found.kg / found.m**2, atol=1e-8 if decimals > 1 else 0.25)
    assert_allclose(found.std(), full.std(), rtol=0.08)


def test_a_product_a_square_and_a_log():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 3)), columns=["a", "b", "c"])
    data = data.assign(c=np.exp(data.c)).mask(rng.random((300, 3)) < 0.2)
    found = completed(data.assign(ab=data.a * data.b, a2=data.a**2, log=np.log(data.c)))
    assert_allclose(found[["ab", "a2", "log"]].T, [found.a * found.b, found.a**2, np.log(found.c)])


def test_dummies_and_shares():
    rng = np.random.default_rng(0)
    dummies = pd.get_dummies(rng.choice(list("abc"), 200), dtype=float)
    shares = pd.DataFrame(100 * rng.dirichlet([1, 2, 1], 200), columns=["p", "q", "r"])
    data = pd.concat([dummies, shares], axis=1)
    found = completed(data.mask(rng.random(data.shape) < 0.25))
    assert found[["a", "b", "c"]].isin([0, 1]).all().all() and (found >= 0).all().all()
    assert_allclose(found.a + found.b + found.c, 1)
    assert_allclose(found.p + found.q + found.r, 100)


def test_recodes_and_bands():
    full, rng = bodies(400)
    full["town"] = rng.choice(list("abcdef"), 400)
    full["code"] = full.town.map(dict(zip("abcdef", [10.0, 35, 20, 70, 40, 55], strict=True)))
    full["county"] = full.town.map(dict(zip("abcdef", "NNSSWW", strict=True)))
    full["band"] = pd.cut(full.kg, [0, 65, 80, 500], labels=["light", "middle", "heavy"])
    data = full.mask(rng.random(full.shape) < [0, 0.3, 0, 0.3, 0.3, 0.3, 0.3])
    with pytest.warns(missreg.DataWarning, match="is a grouping of"):
        found = completed(data)
    columns = ["town", "code", "county"]
    assert len(pd.concat([full, found])[columns].drop_duplicates()) == 6
    clear = ((found.kg - 65).abs() > 0.5) & ((found.kg - 80).abs() > 0.5)
    assert (pd.cut(found.kg, [0, 65, 80, 500], labels=False) == found.band.cat.codes)[clear].all()


def test_close_columns_are_not_taken_for_derived():
    full, rng = bodies()
    full["again"] = (full.kg + rng.normal(0, 0.5, 300)).round(1)
    data = full.assign(again=full.again.mask(rng.random(300) < 0.5))
    errors = (completed(data).eval("again - kg"))[data.index[data.again.isna()]]
    assert errors.std() == pytest.approx(0.5, rel=0.2)


def test_a_derived_auxiliary_is_refused():
    full, rng = bodies()
    data = full.assign(lb=full.kg * 2.2, kg=full.kg.mask(rng.random(300) < 0.3))
    with pytest.raises(missreg.MissregError, match="'lb' is collinear with 'kg'"):
        missreg.ols("y ~ kg", data, auxiliary=["lb"]).fit()
