"""The two promises: released calls keep working, and what was stored keeps opening."""

import pickle
from functools import cache

import numpy as np
import pytest
from released import FOLDER, assert_kept, objects, probe, surface
from support import reference

pytestmark = pytest.mark.filterwarnings("ignore::weakiv.WeakIVWarning")
STORED = pickle.loads((FOLDER / "everything-format-1.pickle").read_bytes())


def assert_reads(value, expected):
    if isinstance(expected, str):
        assert probe(value) == expected
    else:
        # The CUE is the end of a search, and is good to about 1e-6.
        np.testing.assert_allclose(probe(value), expected, rtol=1e-5)


@pytest.mark.parametrize("name", STORED)
def test_what_the_first_release_pickled_opens_whole(name):
    stored, expected = STORED[name]
    opened = pickle.loads(stored)
    assert_reads(opened, expected)
    assert_reads(pickle.loads(pickle.dumps(opened)), expected)
    if hasattr(opened, "first_stage"):
        text = " ".join(str(opened.summary(methods="AR")).split())
        assert "AR" in text and "(s)" not in text and "fit(inference='wild')" not in text


@cache
def rebuilt():
    return objects()


# Wild inference was corrected since, and summaries and tables say more.
@pytest.mark.parametrize(
    "name", [n for n in STORED if "wild" not in n and not n.startswith(("summary", "table"))]
)
def test_released_calls_keep_their_numbers(name):
    assert_reads(rebuilt()[name], STORED[name][1])


def test_no_released_name_parameter_or_default_has_gone():
    assert_kept(reference("surface"), surface())
