"""What weakiv 0.2 pickled or saved keeps opening, and its calls keep their numbers."""

import json
import pickle
import re
import zipfile

import numpy as np
import pytest
from released import assert_kept, surface
from released_0_2 import FIXTURE, objects, probe

import weakiv

pytestmark = pytest.mark.filterwarnings("ignore::weakiv.WeakIVWarning")
with zipfile.ZipFile(FIXTURE) as archive:
    STORED = {name: archive.read(name) for name in archive.namelist()}
EXPECTED = json.loads(STORED["expected.json"])


def assert_reads(value, name):
    if isinstance(EXPECTED[name], str):
        found, expected = (re.sub(" at 0x[0-9a-f]+", "", t) for t in (probe(value), EXPECTED[name]))
        assert found == expected, name
    else:
        # The CUE is the end of a search, and is good to about 1e-6.
        np.testing.assert_allclose(probe(value), EXPECTED[name], 1e-5, 1e-9, err_msg=name)


@pytest.mark.parametrize("name", EXPECTED)
def test_what_the_second_release_stored_opens_whole(name, tmp_path):
    opened = pickle.loads(STORED[f"{name}.pickle"])
    assert_reads(opened, name)
    if f"{name}.weakiv" in STORED:
        (tmp_path / "file").write_bytes(STORED[f"{name}.weakiv"])
        weakiv.load(tmp_path / "file").save(tmp_path / "again")
        assert_reads(weakiv.load(tmp_path / "again"), name)
    else:
        assert_reads(pickle.loads(pickle.dumps(opened)), name)


def released_surface():
    """Under today's name for the class of a normalised horizon, which users never import.

    Its ``conf_set`` ignored any keyword, and now names those of every other ``conf_set``.
    """
    then = json.loads(STORED["surface.json"])
    then["Identity.conf_set"] = [p for p in then["Identity.conf_set"] if p[1] != "VAR_KEYWORD"]
    return {re.sub(r"^Identity\.", "NormalisedHorizon.", name): p for name, p in then.items()}


def test_released_calls_keep_their_numbers_names_and_defaults():
    rebuilt = objects()
    for name, value in rebuilt.items():
        # "auto" may come to choose better, and summaries and tables to say more.
        if not name.endswith("auto") and type(value).__name__ not in ("Summary", "Table"):
            assert_reads(value, name)
    assert_kept(released_surface(), surface(rebuilt))
