"""Fits with known answers. tests/data/README.md says where the values come from."""

import json

import numpy as np
import pytest
from support import DATA, table

import missreg

CASES = json.loads((DATA / "reference.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_reference_fit(name):
    case = CASES[name]
    model = getattr(missreg, case["call"])(case["formula"], table(case["data"]), **case["model"])
    results, expect, rtol = model.fit(**case["fit"]), case["expect"], case["rtol"]
    assert results.converged
    assert case.get("partial") or list(results.params.index) == list(expect["params"])
    for term, value in expect["params"].items():
        assert abs(results.params[term] - value) <= rtol * (abs(value) + expect["bse"][term])
    for field in expect.keys() - {"params", "llf"}:
        wanted, got = expect[field], getattr(results, field)
        if isinstance(wanted, dict):
            wanted, got = list(wanted.values()), got[list(wanted)]
        np.testing.assert_allclose(got, wanted, rtol=10 * rtol)
    if "llf" in expect:
        assert abs(results.llf - expect["llf"]) <= 10 * rtol
