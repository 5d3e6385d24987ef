"""A fit on Dask partitions equals the pandas fit."""

import logging
import os
import pickle
import signal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same_fit, simulate

import missreg
from missreg._estep.row_problem import RowProblem

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

FORMULA = "y ~ g + b + standardize(x) * s + z + bs(w, df=4)"


@pytest.fixture(scope="module")
def data():
    """The first partition has no gaps and one level of each categorical; the last has no x."""
    whole = simulate(1, rows=1500, rate=0).query("g == 'p' and s == 'f' and b == 0")[:100]
    rest = simulate(2, rows=300)
    rest.loc[200:, ["x", "g"]] = np.nan
    both = pd.concat([whole, rest], ignore_index=True)
    return both.assign(site=np.arange(len(both)) % 17, f=1 + np.arange(len(both)) % 3)


@pytest.mark.parametrize(
    ("model", "fit"),
    [
        ({}, {}),
        ({"freq_weights": "f", "auxiliary": ["a"]}, {"cov_type": "HC0"}),
        ({"sampling_weights": "f"}, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}),
        ({"missing": "drop"}, {}),
    ],
)
def test_equals_pandas(data, model, fit):
    ours = missreg.ols(FORMULA, dd.from_pandas(data, npartitions=4), **model).fit(**fit)
    theirs = missreg.ols(FORMULA, data, **model).fit(**fit)
    assert_same_fit(ours, theirs, rtol=1e-7)
    assert (ours.nobs, ours.nobs_complete) == (theirs.nobs, theirs.nobs_complete)
    new = data.dropna()[:5]
    assert_allclose(pickle.loads(pickle.dumps(ours)).predict(new), theirs.predict(new))


def test_quadrature_and_a_binary_response(data):
    binary = data.assign(y=(data.y > 2).astype(float).mask(data.y.isna()))
    fits = [
        missreg.logit("y ~ b + x + I(x ** 2)", d).fit()
        for d in (dd.from_pandas(binary, npartitions=3), binary)
    ]
    assert_same_fit(*fits, rtol=1e-5)
    assert_allclose(*(fit.get_margeff().margeff_se for fit in fits), rtol=1e-5)


def test_text_is_judged_over_the_whole_table(data):
    text = data.assign(x=data.x.map(lambda v: "." if np.isnan(v) else repr(v)))
    ours = missreg.ols("y ~ x + k", dd.from_pandas(text, npartitions=4)).fit()
    assert_same_fit(ours, missreg.ols("y ~ x + k", data).fit())


def test_what_needs_all_rows_is_refused(data):
    lazy = dd.from_pandas(data, npartitions=4)
    with pytest.raises(missreg.MissregError, match="depends on the other rows"):
        missreg.ols("y ~ x + I(w - w.mean())", lazy)
    with pytest.raises(missreg.MissregError, match="name of a column"):
        missreg.ols("y ~ x", lazy, freq_weights=data.f)
    with pytest.raises(missreg.MissregError, match="in memory"):
        missreg.ols("y ~ x", lazy).fit().predict()


def test_a_worker_is_lost_mid_fit(data, monkeypatch):
    expected = missreg.ols(FORMULA, data).fit()
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster, distributed.Client(cluster) as client:
        e_step, calls, killed = RowProblem.e_step, [], []

        def sabotaged(self, params):
            calls.append(params)
            if len(calls) == 3:
                held = client.has_what()
                victim = max(held, key=lambda worker: len(held[worker]))
                assert held[victim]
                killed.append(client.run(os.getpid)[victim])
                os.kill(killed[0], signal.SIGKILL)
            return e_step(self, params)

        monkeypatch.setattr(RowProblem, "e_step", sabotaged)
        results = missreg.ols(FORMULA, dd.from_pandas(data, npartitions=4)).fit()
        assert killed[0] not in client.run(os.getpid).values()
    assert_same_fit(results, expected, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::missreg.ModelWarning")
@pytest.mark.parametrize(
    ("constructor", "formula", "options"),
    [
        ("ordinal", "k ~ x + w", {}),
        ("mnlogit", "g ~ x", {}),
        ("negativebinomial", "count ~ x", {}),
        ("wls", "y ~ x", {"weights": "weight"}),
        ("ols", "y ~ count", {"distributions": {"count": "count"}}),
    ],
)
def test_other_families(constructor, formula, options):
    data = simulate(0).assign(count=lambda d: d.z.round() ** 2, weight=lambda d: np.exp(d.w / 3))
    frames = dd.from_pandas(data, npartitions=2), data
    ours, theirs = (getattr(missreg, constructor)(formula, d, **options).fit() for d in frames)
    assert ours.summary().as_text() == theirs.summary().as_text()
