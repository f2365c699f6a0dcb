"""POIS, CIL(weight) and CLC(function) work wherever a method does, and are never confused."""

import pickle
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats
from support import model, simulated

import weakiv
from weakiv import CIL, CLC, POIS, power


def bump(x, centre=0.0):
    return 1 / (1 + (x - centre) ** 2)


@dataclass
class Bump:
    """A callable that cannot be hashed."""

    centre: float

    def __call__(self, x):
        return bump(x, self.centre)


METHODS = [POIS(1.0, 10), POIS(1.0, 10, sides=1), CIL(), CIL(bump), CLC(bump), CLC(0.5)]


@pytest.fixture(scope="module")
def results():
    return model(simulated(strength=0.15), Z="z1 + z2", cov_type="nonrobust").fit()


def test_reports_name_each_method(results):
    labels = ["POIS(1, 10)", "POIS(1, 10, sides=1)", "CIL", "CIL(bump)", "CLC(bump)", "CLC(0.5)"]
    assert list(results.pvalue_curve([0.1], METHODS)) == labels
    assert list(results.power([0.1], METHODS, reps=5)) == labels
    for text in (results.summary(methods=METHODS), weakiv.table([results], METHODS)):
        assert all(label in text.as_text() for label in labels)
    shown = " ".join(results.plot(METHODS[1::3], draws=64).get_legend_handles_labels()[1])
    pyplot.close("all")
    assert all(label in shown for label in labels[1::3])


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.label)
def test_pickling(results, method):
    copy, test = pickle.loads(pickle.dumps(method)), results.test(0.1, method)
    assert copy == method and hash(copy) == hash(method)
    assert results.test(0.1, copy).pvalue == test.pvalue
    assert pickle.loads(pickle.dumps(test)).critical_value == test.critical_value


def test_results_pickle_after_a_lambda_was_used(results):
    found = results.conf_set(CLC(lambda r: 0.3))
    assert pickle.loads(pickle.dumps((results, found)))[1] == found


def test_workers_receive_lambdas():
    # They name nothing of this module, which a worker could not import.
    methods = [CIL(lambda b: 1 / (1 + b**2)), CLC(lambda r: 1 / (1 + r))]
    study = power.homoskedastic(2, 5, 0.5), [1.0], methods
    one, two = (power.simulate(*study, reps=30, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two)


@pytest.mark.parametrize("test", [CIL, CLC])
@pytest.mark.parametrize(
    "make",
    [
        lambda c: lambda x: bump(x, c),
        lambda c: partial(bump, centre=c),
        Bump,
        lambda c: stats.cauchy(c).pdf,
    ],
    ids=["lambda", "partial", "unhashable", "method"],
)
def test_two_functions_never_share_a_column(results, test, make):
    curve = results.pvalue_curve([0.1], [test(make(0.0)), test(make(9.0))])
    assert curve.shape == (1, 2) and curve.iloc[0, 0] != curve.iloc[0, 1]


def test_close_alternatives_never_share_a_column(results):
    assert results.pvalue_curve([0.1], [POIS(1, 10), POIS(1 + 1e-9, 10)]).shape == (1, 2)


@pytest.mark.parametrize(("test", "centre"), [(CIL, 3.0), (CLC, 15.0)])
def test_a_function_that_changes_never_gets_a_stale_set(results, test, centre):
    weight = Bump(0.0)
    method = test(weight)
    before = results.conf_set(method, draws=64)
    weight.centre = centre
    assert not np.array_equal(results.conf_set(test(weight), draws=64).intervals, before.intervals)
    with pytest.raises(weakiv.WeakIVError, match="no longer returns"):
        results.conf_set(method, draws=64)
