"""Fits saved in format 1 give the numbers that the release which saved them gave."""

import io
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from released import QUESTIONS
from support import DATA

import missreg

ANSWERS = json.loads((DATA / "format1" / "answers.json").read_text())
# The release gave NaN here, by a fault that test_censored.py now rules out.
del ANSWERS["censored"]["prediction"], ANSWERS["censored"]["resid"]
FILES = {file.stem: file for file in DATA.rglob("*.missreg")}

pytestmark = pytest.mark.filterwarnings("ignore::missreg.MissregWarning")


def assert_answers(results, answers):
    for question, expected in answers.items():
        found = np.asarray(QUESTIONS[question](results), dtype=float)
        assert_allclose(found.ravel(), np.ravel(expected), rtol=1e-5, atol=1e-8, err_msg=question)


@pytest.mark.parametrize("name", ANSWERS)
def test_the_numbers_of_the_release(name):
    results = missreg.load(FILES[name])
    assert_answers(results, ANSWERS[name])
    assert "Converged" in results.summary().as_text()


@pytest.mark.parametrize("name", ANSWERS)
def test_saved_again(name):
    file = io.BytesIO()
    missreg.load(FILES[name]).save(file)
    asked = ("params", "pvalues", "prediction", "resid", "lsmeans", "membership")
    assert_answers(missreg.load(file), {q: a for q, a in ANSWERS[name].items() if q in asked})
