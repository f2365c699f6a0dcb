"""The search for the least AR by level sets, against the mesh that misses no valley."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from weakiv._reduced.cue import minimise


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([2, 3, 8]), st.sampled_from([0.3, 3, 300]))
def test_level_sets_find_the_minimum_of_the_mesh(seed, k, strength):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.standard_normal((6, 2 * k, 2 * k)))[0]
    factor = (np.geomspace(1, 4e-4, 2 * k)[:, None] * axes).reshape(6, 2 * k, 2, k)
    values = strength * rng.standard_normal((6, 2, 1)) * rng.standard_normal((6, 1, k))
    values += np.einsum("br,brck->bck", rng.standard_normal((6, 2 * k)), factor)
    quick, exact = (minimise(values, factor, 7e6, by)[0] for by in (True, False))
    np.testing.assert_allclose(quick, exact, rtol=1e-6, atol=1e-8)  # the level is 1e-7 below
