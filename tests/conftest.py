import os

# Two test workers, each with a BLAS thread pool, would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from support import table


@pytest.fixture
def clinic():
    return table("clinic")


@pytest.fixture
def iq():
    return table("iq_maths")
