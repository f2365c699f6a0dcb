"""Dummies in X stay sparse, and give what the same dummies give as dense columns."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from support import assert_same, model, simulated

import weakiv
from weakiv._estimation import projection

DATA = simulated(n=600).assign(
    t=np.arange(600),
    date=lambda d: d.year + 2000,
    size=lambda d: np.sqrt(d.firm + 1),
    half=lambda d: d.firm % 2,
    group=lambda d: d.firm // 5,
    count=lambda d: np.ceil(d.w),
    lat=lambda d: 40 + d.z4,
    lon=lambda d: d.d2,
)


@pytest.fixture
def both(monkeypatch):
    """Fit with the dummies dense and then sparse, and check that every number agrees."""

    def compare(tolerance=1e-8, inference="asymptotic", **arguments):
        fits, said = [], []
        for limit in (np.inf, 0):
            monkeypatch.setattr(projection, "DENSE_WORK", limit)
            with warnings.catch_warnings(record=True) as seen:
                warnings.simplefilter("always")
                fits.append(model(DATA, **arguments).fit(inference=inference))
            said.append([str(warning.message) for warning in seen])
        dense, sparse = fits
        assert said[0] == said[1]
        assert list(sparse.params.index) == list(dense.params.index) == sparse.model.exog_names
        assert sparse.df_resid == dense.df_resid
        # In units of standard errors. Normal equations lose a few more digits than QR.
        scale = dense.bse.fillna(1).to_numpy()
        np.testing.assert_allclose(sparse.params / scale, dense.params / scale, atol=tolerance)
        ours, theirs = (fit.cov_params() / scale / scale[:, None] for fit in (sparse, dense))
        np.testing.assert_allclose(ours, theirs, atol=tolerance)
        assert sparse.test(0.4, "AR").pvalue == pytest.approx(dense.test(0.4, "AR").pvalue, 1e-6)
        return sparse

    return compare


@pytest.mark.parametrize("absorb", [None, "group", "year + group[x2]"])
@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w"},
        {"cov_type": "nonrobust"},
        {"cov_type": "HC3", "weights": "w"},
        {"groups": "firm"},
        {"groups": "firm", "cov_type": "CR2"},
        {"groups": "firm + year"},
        {"weights": "count", "weights_type": "fweights"},
        {"time": "t", "maxlags": 3},
        {"cov_type": "hac-groupsum", "time": "year", "maxlags": 1},
        {"cov_type": "EWC"},
        {"coords": ["lat", "lon"], "cutoff": 60},
    ],
    ids=str,
)
def test_every_covariance(both, options, absorb):
    both(X="x1 + C(region)", absorb=absorb, **options)


@pytest.mark.parametrize("seed", range(12))
def test_rounding_is_not_chased_among_several_effects(seed, monkeypatch):
    """Dummies net of the effects have only rounding in common with them, in any order of rows."""
    data = DATA.sample(frac=1, random_state=seed)
    absorb = ["year + group[x2]", "year + group + half"][seed % 2]
    options = {"X": "x1 + C(region)", "absorb": absorb, "groups": [None, "group"][seed % 3 == 0]}
    dense = model(data, **options).fit()
    monkeypatch.setattr(projection, "DENSE_WORK", 0)
    # Normal equations lose a few more digits than QR.
    pd.testing.assert_series_equal(model(data, **options).fit().bse, dense.bse, rtol=1e-7)


def test_shift_share(both):
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.full(40, 0.1), len(DATA))
    both(X="x1 + C(region)", Z=shares @ rng.standard_normal(40), shares=shares)


@pytest.mark.parametrize(
    "X",
    [
        "C(firm) + x1 + C(year)",
        "0 + C(firm) + x1",
        "0 + x1:C(firm)",
        "size + C(firm)",  # the last firm gives way, and not size
        "C(firm) + size",
        "C(group) + C(firm) + C(half)",
        "C(firm) + C(group) + x1",
        "C(half) * C(year)",
        "C(group):C(firm)",
        "x1 + C(region, Treatment(3)):x1 + i(year, x2, ref=4)",
        "C(half, Sum) + C(region)",
    ],
)
@pytest.mark.parametrize("absorb", [None, "group"])
def test_every_kind_of_term(both, X, absorb):
    both(X=X, absorb=absorb, weights="w")


def test_trends_in_calendar_years(both):
    # The square of a year near 2000 leaves the variances of the trends about five digits.
    both(1e-4, X="C(group) + C(group):date + C(group):I(date**2)")
    both(1e-5, X="C(group):date + C(group):I(date**2)", absorb="firm + year")


@pytest.mark.parametrize("inference", ["wild", "null-imposed", "auto"])
def test_every_inference(both, inference):
    both(X="x1 + C(region)", groups="firm", inference=inference)


def test_a_regressor_that_the_dummies_explain_is_refused(monkeypatch):
    monkeypatch.setattr(projection, "DENSE_WORK", 0)
    for absorb in (None, "year"):
        with pytest.raises(weakiv.WeakIVError, match=r"'size'.* function of the controls X"):
            model(DATA, y2="size", X="C(firm)", absorb=absorb)


def test_many_dummies_need_no_dense_matrix_and_are_stored(tmp_path):
    data = simulated(n=40_000, firms=400)
    model(DATA, X="C(firm)").fit()  # so that imports are not counted
    tracemalloc.start()
    results = model(data, X="x1 + x2 + C(firm)").fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 40_000 * 400 / 3
    assert_same(results, model(data, absorb="firm").fit())
    residual = data.y - data[["x1", "x2", "d"]] @ results.params[["x1", "x2", "d"]]
    means = residual.groupby(data.firm).mean()
    assert results.params["C(firm)[T.7]"] == pytest.approx(means[7] - means[0])
    results.save(tmp_path / "fit")
    for opened in (weakiv.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        pd.testing.assert_series_equal(opened.params, results.params)
        pd.testing.assert_frame_equal(opened.cov_params(), results.cov_params())


def test_the_limit_on_controls_comes_at_once():
    data = simulated(n=12_000, firms=6000)
    with pytest.raises(weakiv.WeakIVError, match=r"limit is 5,000.*absorb="):
        model(data, X="C(firm)").fit()
