"""A user's script passes a strict type check, and no message shows a private class."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import table

import missreg

SCRIPT = """
from typing import assert_type

import missreg

data = missreg.datasets.load("trial")
linear = missreg.ols("y ~ base", data, distributions={"base": "normal"}).fit(cov_type="HC0")
assert_type(linear, missreg.OLSResults)
assert_type(linear.rsquared, float)
linear.get_prediction().conf_int(obs=True)
linear.conf_int(method="profile")
missreg.plot.residuals(linear)
assert_type(missreg.logit("y ~ base", data, offset="o").fit(), missreg.GLMResults)
assert_type(missreg.glm("y ~ base", data).fit(cov_kwds={"groups": "id"}), missreg.GLMResults)
assert_type(missreg.ordinal("y ~ base", data).fit(), missreg.OrdinalResults)
assert_type(missreg.censored("y ~ base", data, lower=0).fit(), missreg.CensoredResults)
assert_type(missreg.mixedlm("y ~ (1 | id)", data).fit(reml=False), missreg.MixedLMResults)
assert_type(missreg.mmrm("y ~ 1", data, subject="id", visit="v").fit(), missreg.MMRMResults)
assert_type(missreg.mvnorm(data).fit(), missreg.NormalResults)
assert_type(missreg.mixture("y", data).fit(), missreg.MixtureResults)
assert_type(missreg.multinomial({"a": 1}).fit(), missreg.PlainResults)
assert_type(missreg.pool([linear, linear]), missreg.PooledResults)

missreg.ols("y ~ base", data).fit(cov_typ="HC0")  # wrong
missreg.ols("y ~ base", data).fit(cov_type="HCO")  # wrong
missreg.ols("y ~ base", data).fit(cov_kwds={"group": "id"})  # wrong
missreg.ols("y ~ base", data, missing="dorp")  # wrong
missreg.ols("y ~ base", data, distributions={"base": "ordnal"})  # wrong
missreg.logit("y ~ base", data, auxilary=["a"])  # wrong
missreg.mmrm("y ~ 1", data, subject="id", visit="v", cov_struct="ar")  # wrong
missreg.impute(data, method="gibs")  # wrong
linear.conf_int(method="profil")  # wrong
linear.thresholds  # wrong
"""


def test_a_users_script_under_strict_mypy(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(SCRIPT)
    # The package counts as installed, and the dependencies' own types are left out for speed.
    skipped = "numpy.*,scipy.*,pandas.*,matplotlib.*,sklearn.*,dask.*,distributed.*,polars.*"
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\nstrict = True\n[mypy-{skipped}]\nfollow_imports = skip\n"
        "follow_imports_for_stubs = True\n"
    )
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "script.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(Path(missreg.__file__).parent.parent)},
        capture_output=True,
        text=True,
    )
    found = {int(line) for line in re.findall(r"script.py:(\d+): error", done.stdout)}
    lines = enumerate(SCRIPT.splitlines(), start=1)
    assert found == {number for number, line in lines if line.endswith("# wrong")}, done.stdout


@pytest.mark.parametrize(
    ("build", "model_name", "results_name"),
    [
        (lambda d: missreg.ols("y ~ base", d), "OLS", "OLSResults"),
        (lambda d: missreg.glm("y ~ base", d), "GLM", "GLMResults"),
        (lambda d: missreg.mixedlm("y ~ (1 | id)", d), "MixedLM", "MixedLMResults"),
        (lambda d: missreg.mvnorm(d[["y", "base"]]), "MultivariateNormal", "NormalResults"),
    ],
)
def test_a_misspelt_argument_is_reported_under_a_public_name(build, model_name, results_name):
    model = build(table("trial")[:120])
    with pytest.raises(TypeError, match=rf"^{model_name}\.fit\(\) got .* 'maxitr'"):
        model.fit(maxitr=1)
    results = model.fit()
    assert type(results) is getattr(missreg, results_name)
    for method in ("summary", "cov_params", "save"):
        with pytest.raises(TypeError, match=rf"^{results_name}\.{method}\(\) got .* 'alpah'"):
            getattr(results, method)(alpah=1)


def test_a_misspelt_option_is_reported_under_its_constructor():
    with pytest.raises(TypeError, match=r"^logit\(\) got .* 'auxilary'"):
        missreg.logit("y ~ base", table("trial"), auxilary=["base"])
