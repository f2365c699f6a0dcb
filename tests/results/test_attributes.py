"""Results are what they inherit from: what a fit lacks is an ordinary missing attribute."""

import importlib
import inspect
import pickle

import numpy as np
import pytest
from released import FOLDER
from support import model, simulated

import weakiv

pytestmark = pytest.mark.filterwarnings("ignore::weakiv.WeakIVWarning")
DATA = simulated()


def first_release():
    stored = pickle.loads((FOLDER / "everything-format-1.pickle").read_bytes())
    return pickle.loads(stored["rows, asymptotic"][0])


def projection():
    return weakiv.LocalProjection("d", "d", None, "z1", DATA, horizons=1, lags=1).fit()


FITS = {
    "plain": lambda: model(DATA).fit(),
    "two regressors": lambda: model(DATA, "yy", "d + d2").fit(),
    "wild": lambda: model(DATA, groups="firm").fit(inference="wild"),
    "jackknife": lambda: model(DATA, Z="C(region)").fit(inference="jackknife"),
    "summary data": lambda: weakiv.from_reduced_form([[1, 2], [2, 3]], se=np.ones((2, 2))),
    "normalised horizon": lambda: projection()[0],
    "first release": first_release,
}


@pytest.mark.parametrize("name", FITS)
def test_listing_the_members_never_raises(name):
    results = FITS[name]()
    assert isinstance(results, weakiv.IVResults)
    assert "params" in dict(inspect.getmembers(results))
    if name != "normalised horizon":
        members = dict(inspect.getmembers(results.first_stage))
        assert ("f_tilde" in members) == (name == "jackknife") != ("effective_f" in members)


@pytest.mark.parametrize(
    ("name", "attribute"),
    [
        ("plain", "first_stage.f_tilde"),
        ("jackknife", "diagnostics"),
        ("jackknife", "reduced_form"),
        ("jackknife", "first_stage.effective_f"),
        ("summary data", "first_stage.partial_r2"),
        ("normalised horizon", "first_stage"),
        ("first release", "estimates_bse"),
    ],
)
def test_what_a_fit_lacks_is_named_in_an_attribute_error(name, attribute):
    holder, (*path, last) = FITS[name](), attribute.split(".")
    for step in path:
        holder = getattr(holder, step)
    assert not hasattr(holder, last)
    with pytest.raises(weakiv.WeakIVError, match=last):
        getattr(holder, last)


def test_what_users_receive_is_exported_and_names_its_estimator():
    plain, jackknife = FITS["plain"](), FITS["jackknife"]()
    assert "2SLS" in repr(plain) and "JIVE" in repr(jackknife)
    received = [plain.first_stage, plain.reduced_form, plain.score_diagnostic(), projection()]
    received += [jackknife, jackknife.first_stage, plain.summary(methods="AR"), weakiv.table(plain)]
    for value in received:
        assert getattr(weakiv, type(value).__name__) is type(value)


@pytest.mark.parametrize(
    ("module", "builder", "judges"),
    [
        ("_inference.jackknife.build", "build_design", 150),
        ("_inference.inputs", "build_scores", 35),
    ],
)
def test_auto_builds_what_it_needs_once(module, builder, judges, monkeypatch):
    owner, calls = importlib.import_module(f"weakiv.{module}"), []
    original = getattr(owner, builder)
    monkeypatch.setattr(owner, builder, lambda *given: calls.append(1) or original(*given))
    data = simulated(n=42_000).assign(judge=np.arange(42_000) % judges)
    model(data, Z="C(judge)").fit(inference="auto")
    assert len(calls) == 1
