import os
import sys

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# The matrices are small, and the tests run in parallel already.
os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    """Pages and docstrings draw figures and leave them open, as a user would."""
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(scope="session")
def card():
    from linearmodels.datasets import card

    return card.load()


@pytest.fixture(scope="session")
def card_fit(card):
    from weakiv import IVModel

    controls = "exper + expersq + black + smsa + south"
    return IVModel("lwage", "educ", controls, "nearc2 + nearc4", card).fit()
