"""Power simulations under each of joblib's backends."""

import joblib
import pandas as pd
import pytest

from weakiv import power


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_the_table_does_not_depend_on_the_backend(backend):
    arguments = power.non_kronecker(3, 10, 0.5), [0.0, 0.8], ["AR", "LM"]
    with joblib.parallel_config(backend, n_jobs=2):
        found = power.simulate(*arguments, reps=260)  # more blocks than one round holds
    pd.testing.assert_frame_equal(found, power.simulate(*arguments, reps=260))
