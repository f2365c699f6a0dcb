"""Labels, levels and keywords as people write them, and limits that come before memory is spent."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support import assert_same, model, simulated

import weakiv
from weakiv import DistanceModel, IVModel, LocalProjection, MomentModel

DATA = simulated(strength=1)


@pytest.mark.parametrize(
    ("levels", "text"),
    [
        (pd.date_range("2000", periods=12, freq="MS"), "2000-04-01"),
        (pd.date_range("2000", periods=12, freq="MS", tz="Asia/Tokyo"), "2000-04"),
        (pd.date_range("2000", periods=12, freq="MS").date, "1 April 2000"),
        (pd.period_range("2000", periods=12, freq="Q"), "2000Q4"),
    ],
)
def test_a_reference_date_may_be_text(levels, text):
    data = DATA.assign(date=levels[DATA.year])
    for term in ("i({}, x1, ref={!r})", "C({}, Treatment({!r}))"):
        ours, theirs = (model(data, X=term.format(*a)).fit() for a in (("date", text), ("year", 3)))
        np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-10)  # the same columns


def test_a_range_of_lags_may_follow_its_keyword():
    options = {"time": "year", "panel": "firm"}
    expected = model(DATA, X="l(x1) + l(x1, 2)", **options).fit()
    assert_same(model(DATA, X="l(x1, lag=1:2)", **options).fit(), expected)


@pytest.mark.parametrize("X", ["center(x1):x2", "bs(x1, df=5)", "poly(x1, 2):x2"])
def test_transforms_count_frequency_weights(X):
    data, parts = DATA.assign(n=np.where(DATA.x1 > 0, 5, 1)), {"y2": "scale(d)", "X": X}
    ours = model(data, weights="n", weights_type="fweights", **parts).fit()
    assert_same(ours, model(data.loc[data.index.repeat(data.n)], **parts).fit())


def test_slopes_alone_need_a_constant_from_somewhere():
    with pytest.raises(weakiv.WeakIVError, match="need an intercept"):
        model(DATA, X="0 + x1", absorb="firm[[year]]")
    ours = model(DATA, X="0 + C(region)", absorb="firm[[year]]").fit()
    assert_same(ours, model(DATA, X="0 + C(region) + C(firm):year").fit())


@pytest.mark.parametrize("term", ["i(year, x1, ref=True)", "C(year, Treatment(True))"])
def test_true_is_not_the_level_one(term):
    with pytest.raises(weakiv.WeakIVError, match="Name the level itself"):
        model(DATA, X=term)


@pytest.mark.parametrize(
    "names",
    [
        ("LATNUM", "LONGNUM"),
        ("INTPTLAT", "INTPTLON"),
        ("gpsLatitude", "gpsLongitude"),
        ("_CY", "_CX"),
    ],
)
def test_swapped_coordinates_are_known_by_their_names(names):
    data = DATA.assign(**{names[0]: DATA.x1, names[1]: DATA.x2})
    assert model(data, coords=list(names), cutoff=20).fit().cov_type == "conley"
    with pytest.raises(weakiv.WeakIVError, match="look swapped"):
        model(data, coords=list(names[::-1]), cutoff=20)


def test_sector_groups_follow_their_labels():
    rng = np.random.default_rng(0)
    shares = pd.DataFrame(rng.dirichlet(np.full(30, 0.1), 360), columns=range(100, 130))
    z = shares @ rng.standard_normal(30)
    data, groups = (
        DATA.assign(s=z, d=DATA.d + 9 * z),
        pd.Series(shares.columns // 2, shares.columns),
    )

    def fit(given):
        return model(data, Z="s", shares=shares, sector_groups=given).fit()

    expected, mixed = fit(groups.to_numpy()), groups.sample(frac=1, random_state=0)
    more = pd.concat([mixed, pd.Series({999: 1})])
    for given in (mixed.to_frame(), mixed.to_dict(), mixed.rename(index=str), more):
        assert_same(fit(given), expected)
    with pytest.warns(weakiv.CovarianceWarning, match="paired by position"):
        fit(mixed.add_prefix("sic"))


def moments(theta, data):
    return (data.y - theta[0] * data.d).to_numpy()[:, None] * data[["z1", "z2"]].to_numpy()


def test_a_series_in_another_order_is_noticed_without_data():
    ids, built = DATA.firm[::-1], IVModel(DATA.y, DATA.d, None, DATA.z1)
    for call in (
        lambda: built.fit("cluster", {"groups": ids}),
        lambda: IVModel(DATA.y, DATA.d, None, DATA.z1, coords=DATA[["x1", "x2"]][::-1], cutoff=9),
        lambda: MomentModel(moments, DATA, {"b": (0, 1)}, groups=ids),
    ):
        with pytest.raises(weakiv.WeakIVError, match="another order"):
            call()


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: model(DATA, cluster="firm"), "Did you mean groups="),
        (lambda: model(DATA, wieghts="w"), "Did you mean weights="),
        (lambda: model(DATA, colour=1), "It takes y1, y2"),
        (lambda: model(DATA).fit(cluster="firm"), "groups=.*when you build"),
        (lambda: IVModel.from_formula("y ~ 1 | d ~ z1", DATA, vcov="iid"), "cov_type="),
        (lambda: LocalProjection("y", "d", Z="z1", data=DATA, horizon=1, lags=0), "horizons="),
        (lambda: LocalProjection("y", "d", horizons=1, lags=0, cluster="firm"), "groups="),
        (lambda: MomentModel(moments, DATA, {"b": (0, 1)}, cluster="firm"), "groups="),
        (lambda: DistanceModel(moments, [1], [[1]], bound={"b": (0, 1)}), "bounds="),
    ],
)
def test_an_unknown_keyword_is_a_type_error_with_a_hint(call, hint):
    with pytest.raises(TypeError, match=f"unexpected keyword argument.*{hint}"):
        call()


@pytest.mark.parametrize(
    "parts",
    [
        {"X": "C(cell, Sum) + C(cell, Sum):x1"},
        {"X": "bs(x1, df=4):C(cell)"},
        {"X": "l(x1, 1:100000)"},
        {"y2": "C(cell)"},
        {"y2": "C(cell, Helmert)"},
        {"Z": "C(cell, Diff)"},
    ],
)
def test_limits_come_before_dense_columns(parts):
    data = simulated(n=6000).assign(cell=np.arange(6000) % 4000)
    model(DATA, X="bs(x1, df=4) + C(year, Sum)")  # imports
    tracemalloc.start()
    with pytest.raises(weakiv.WeakIVError, match=r"limit is|3,999 endogenous"):
        model(data, **parts).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # the dense columns would take 190 MB
