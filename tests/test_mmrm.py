"""Repeated measures."""

import itertools

import numpy as np
import pandas as pd
import patsy
import pytest
from dense import loglik, visit_covariance, visits_table
from numpy.testing import assert_allclose
from oracle import hessian
from scipy import optimize, stats
from support import assert_same_fit

import missreg

DATA = visits_table(2, subjects=30)
FIXED = "y ~ arm * visit + base"
Y, X = (np.asarray(m) for m in patsy.dmatrices(FIXED, DATA))


def mmrm(data=DATA, formula=FIXED, **options):
    return missreg.mmrm(formula, data, subject="id", visit="visit", **options)


def definition(name, params):
    """The covariance of four visits, from SDs and then correlations."""
    sds, rho = (
        (params[:4], params[4:])
        if name.endswith("h") or name == "us"
        else ([params[0]] * 4, params[1:])
    )
    matrix = np.outer(sds, sds)
    for n, (i, j) in enumerate(itertools.combinations(range(4), 2)):
        rules = {
            "us": rho[n % len(rho)],
            "cs": rho[0],
            "ar1": rho[0] ** (j - i),
            "ad": np.prod(rho[i:j]),
        }
        matrix[i, j] = matrix[j, i] = matrix[i, j] * rules.get(
            name.rstrip("h"), rho[(j - i - 1) % len(rho)]
        )
    return matrix


@pytest.mark.parametrize(
    ("name", "size"),
    {
        "us": 10,
        "cs": 2,
        "csh": 5,
        "ar1": 2,
        "ar1h": 5,
        "toep": 4,
        "toeph": 7,
        "ad": 4,
        "adh": 7,
    }.items(),
)
def test_each_structure_against_the_dense_likelihood(name, size):
    results = mmrm(cov_struct=name).fit()
    found = results.cov_resid.to_numpy()
    start = np.where(np.arange(size) < (4 if name.endswith("h") or name == "us" else 1), 2, 0.5)
    params = optimize.least_squares(
        lambda p: (definition(name, p) - found).ravel(), start, gtol=1e-14
    ).x
    assert_allclose(definition(name, params), found, rtol=1e-7)

    def objective(params):
        return loglik(X, Y[:, 0], visit_covariance(DATA, definition(name, params)), reml=True)

    def variances(params):
        return np.diag(
            np.linalg.inv(
                X.T @ np.linalg.solve(visit_covariance(DATA, definition(name, params)), X)
            )
        )

    assert_allclose([objective(params), results.aic], [results.llf, 2 * size - 2 * results.llf])
    assert_allclose(results.bse**2, variances(params), rtol=1e-6)
    steps = 1e-4 * np.eye(size)
    assert_allclose([objective(params + h) - objective(params - h) for h in steps], 0, atol=1e-7)
    slopes = np.array([variances(params + h) - variances(params - h) for h in steps]) / 2e-4
    spread = slopes.T @ np.linalg.solve(-hessian(objective, params, np.diag(steps)), slopes)
    assert_allclose(
        results.df_satterthwaite, 2 * variances(params) ** 2 / np.diag(spread), rtol=1e-3
    )


def test_kenward_roger_against_its_definition():
    results = mmrm().fit(cov_type="kenward-roger")
    lower, values = np.tril_indices(4), results.variance_components.estimate.to_numpy()
    pieces = []
    for i, j in zip(*lower, strict=True):
        unit = np.zeros((4, 4))
        unit[i, j] = unit[j, i] = 1
        pieces.append(visit_covariance(DATA, unit))

    def objective(values):
        return loglik(X, Y[:, 0], np.tensordot(values, pieces, 1), reml=True)

    w = np.linalg.inv(-hessian(objective, values, np.full(10, 1e-3)))
    inverse = np.linalg.inv(np.tensordot(values, pieces, 1))
    phi, turned = np.linalg.inv(X.T @ inverse @ X), np.array(pieces) @ inverse @ X
    projection = inverse - inverse @ X @ phi @ X.T @ inverse
    total = np.einsum("ab,ani,bnj->ij", w, turned, projection @ turned)
    assert_allclose(results.cov_params(), phi + 2 * phi @ total @ phi, rtol=1e-4, atol=1e-7)


def test_kenward_roger_gives_hotellings_exact_test():
    data = visits_table(3, subjects=12, dropout=0)
    changes = np.diff(data.y.to_numpy().reshape(12, 4), axis=1)
    mean = changes.mean(axis=0)
    f = 12 * mean @ np.linalg.solve(np.cov(changes.T), mean) * 9 / (3 * 11)
    row = mmrm(data, "y ~ visit").fit(small_sample=True).wald_test_terms().table.loc["visit"]
    assert_allclose(row, [f, stats.f.sf(f, 3, 9), 3, 9], rtol=1e-5)


def test_a_covariance_for_each_group():
    both = mmrm(formula="y ~ 0 + arm:visit", group="arm").fit()
    apart = {arm: mmrm(rows, "y ~ 0 + visit").fit() for arm, rows in DATA.groupby("arm")}
    assert_allclose(both.llf, apart["a"].llf + apart["b"].llf)
    assert_allclose(both.cov_resid.loc["b"], apart["b"].cov_resid, rtol=1e-5)
    assert_allclose(both.df_satterthwaite[1::2], apart["b"].df_satterthwaite, rtol=1e-4)
    shared = mmrm(formula="y ~ 0 + arm:visit", cov_struct="ar1").fit()
    assert_allclose(both.compare_lr_test(shared)[::2], [2 * (both.llf - shared.llf), 18])
    with pytest.raises(missreg.MissregError, match="not nested"):
        mmrm(cov_struct="adh").fit().compare_lr_test(mmrm(cov_struct="cs").fit())


def test_absent_rows_nans_and_order_are_alike():
    base = mmrm(cov_struct="ad").fit()
    padded = DATA.set_index(["id", "visit"]).unstack().stack(future_stack=True).reset_index()
    assert padded.arm.isna().any()
    assert_same_fit(mmrm(padded.sample(frac=1, random_state=0), cov_struct="ad").fit(), base)


@pytest.mark.parametrize(
    "labels",
    [["V1", "V2", "V10", "V11"], ["Day -7", "Day -1", "Day 1.25", "Day 1.5"], [0, 2, 10, 100]],
)
def test_visits_sort_naturally(labels):
    base = mmrm(formula="y ~ C(visit)", cov_struct="ar1").fit()
    results = mmrm(
        DATA.assign(visit=np.array(labels)[DATA.t.astype(int)]), "y ~ C(visit)", cov_struct="ar1"
    ).fit()
    assert list(results.cov_resid) == labels
    assert_same_fit(results, base, labels=False)


def test_visits_follow_a_categorical():
    labels = ["start", "early", "unused", "late", "end"]
    visit = pd.Categorical.from_codes(DATA.t.astype(int) + (DATA.t > 1), labels)
    assert_same_fit(
        *(mmrm(d, cov_struct="ar1").fit() for d in (DATA.assign(visit=visit), DATA)), labels=False
    )


def test_a_visit_without_responses_is_noted():
    results = mmrm(DATA.assign(y=DATA.y.mask(DATA.t == 1)), cov_struct="ar1").fit()
    assert "Visit 'v1' has no response" in results.summary().extra_txt


def test_least_squares_means():
    results = mmrm(formula="y ~ arm * visit + stage + base").fit()
    grid = pd.DataFrame(
        {"stage": ["I", "II", "III"], "arm": "b", "visit": "v3", "base": DATA.base.mean()}
    )
    means = results.lsmeans(["arm", "visit"])
    assert_allclose(means.estimate["b", "v3"], results.predict(grid).mean())
    assert_allclose(
        results.lsmeans("arm", at={"visit": "v3", "base": 2}).estimate["b"],
        results.predict(grid.assign(base=2)).mean(),
    )
    found = results.lsmeans_contrasts("arm", by="visit").loc["v3", "b - a"]
    test = results.t_test("arm[T.b] + arm[T.b]:visit[T.v3]")
    assert_allclose(
        found.iloc[:5], np.hstack([test.effect, test.sd, test.df_denom, test.tvalue, test.pvalue])
    )
    assert list(results.lsmeans_contrasts("stage", reference="II").index) == ["I - II", "III - II"]
    with pytest.raises(missreg.MissregError, match="continuous"):
        results.lsmeans("base")


def test_profile_needs_ml():
    with pytest.raises(missreg.MissregError, match="reml=False"):
        mmrm().fit().conf_int(method="profile")
    model = mmrm(formula="y ~ base", cov_struct="cs")
    results = model.fit(reml=False)
    limit = results.conf_int(method="profile").loc["base", 1]
    held = mmrm(DATA.assign(y=DATA.y - limit * DATA.base), "y ~ 1", cov_struct="cs").fit(reml=False)
    assert_allclose(2 * (results.llf - held.llf), stats.chi2.isf(0.05, 1), atol=1e-5)


def test_visits_never_seen_together():
    data = visits_table(4, subjects=120).query("t != 3 * (id % 4 < 2)")
    with pytest.warns(missreg.MissregWarning, match=r"not identified in 'cov\(v0, v3\)'"):
        results = mmrm(data).fit()
    assert results.converged and np.isfinite(results.pvalues).all()
    assert results.cov_resid.isna().sum().sum() == 2 and np.isnan(results.cov_resid.loc["v0", "v3"])
    assert "not identified" in results.summary().as_text()
    with pytest.warns(missreg.MissregWarning, match="not identified"):
        assert np.isnan(mmrm(data, cov_struct="toep").fit().cov_resid.loc["v0", "v3"])
    assert mmrm(data, cov_struct="ar1").fit().cov_resid.notna().all().all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.concat([DATA, DATA[5:6]]), {}, "Subject 1 of 'id' is repeated at visit"),
        (DATA.assign(visit=DATA.visit.mask(DATA.index == 3)), {}, "label 'visit' is missing"),
        (DATA[DATA.id == 0], {"formula": "y ~ 1"}, "single group"),
        (DATA[DATA.id < 4], {"formula": "y ~ visit"}, "singular"),
        (DATA, {"cov_struct": "un"}, "not known"),
        (DATA, {"group": "rater"}, "must not change within a subject"),
        (DATA, {"freq_weights": "id"}, "does not take 'freq_weights'"),
    ],
)
def test_errors(data, options, message):
    with pytest.raises(missreg.MissregError, match=message):
        mmrm(data, **options).fit()
