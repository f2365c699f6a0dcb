import warnings

import numpy as np
import pandas as pd
import pytest
from support import assert_same, model, simulated

import weakiv
from weakiv import IVModel

DATA = simulated()


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("effects", "options"),
    [
        (["firm"], {"cov_type": "HC2"}),
        (["region"], {"cov_type": "HC3"}),
        (["firm", "year"], {"cov_type": "nonrobust"}),
        (["firm", "year", "region"], {}),
        (["firm", "year"], {"cov_type": "HC3"}),
        (["year", "region"], {"groups": "firm"}),
    ],
)
def test_absorbing_equals_dummies(effects, options, weights):
    dummies = "x1 + x2 + " + " + ".join(f"C({name})" for name in effects)
    absorbed = model(DATA, absorb=effects, weights=weights, **options).fit()
    assert_same(absorbed, model(DATA, X=dummies, weights=weights, **options).fit())


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", ["firm", "firm + year", "year + region"])
def test_clustered_errors_equal_pyfixest(effects, weights):
    import pyfixest

    data = DATA.assign(
        firm=DATA.firm.mask(DATA.index < 3, 100 + DATA.index.to_numpy())
    )  # three singletons
    formula = f"y ~ x1 + x2 | {effects} | d ~ z1 + z2 + z3"
    peer = pyfixest.feols(formula, data, {"CRV1": "firm"}, weights=weights, fixef_rm="none")
    results = IVModel.from_formula(formula, data, groups="firm", weights=weights).fit(use_t=True)
    # pyfixest stops demeaning at about 1e-6.
    for ours, theirs in ((results.params, peer.coef()), (results.bse, peer.se())):
        np.testing.assert_allclose(ours, theirs[ours.index], rtol=1e-5)
    assert results.pvalues["d"] == pytest.approx(peer.pvalue()["d"], rel=1e-4)
    assert ("3 singleton" in str(results.summary(methods="AR"))) == ("firm" in effects)


def test_disconnected_and_interacted_effects():
    data = DATA.assign(block=DATA.year + 100 * (DATA.firm % 2), half=DATA.firm % 2)
    expected = model(data, X="x1 + x2 + C(firm) + C(block)").fit()
    assert_same(model(data, absorb="firm + block").fit(), expected)
    assert_same(model(data, absorb="firm + half^year").fit(), expected)


def test_a_poorly_connected_panel_converges():
    """A chain of 600 firms joined by one mover each. Adding any effects must change nothing."""
    data = simulated(n=7200)
    data["worker"] = data.index // 3
    data["plant"] = data.worker // 4 + (data.index % 12 == 11)
    shifted = data.assign(y=data.y + np.sin(data.worker) + data.plant, z1=data.z1 + data.plant**0.5)
    assert_same(*(model(frame, absorb="worker + plant").fit() for frame in (data, shifted)))


@pytest.mark.parametrize("where", [{"absorb": "year"}, {"X": "x1 + x2 + C(year)"}])
def test_interacted_instruments(where):
    data = DATA.assign(quarter=DATA.firm % 4, year=DATA.year % 3)
    by_hand = {
        f"q{q}y{y}": (data.quarter == q) & (data.year == y) for q in (1, 2, 3) for y in range(3)
    }
    expected = model(data.assign(**by_hand), Z=list(by_hand), **where).fit()
    assert_same(model(data, Z="C(quarter):C(year)", **where).fit(), expected)


def test_columns_that_the_effects_absorb():
    data = DATA.assign(size=np.sqrt(DATA.firm + 1), age=DATA.year - DATA.firm)
    effects = {"absorb": "firm + year"}
    with pytest.warns(weakiv.CollinearityWarning, match="instruments: 'age'"):
        results = model(data, Z="z1 + age + z2 + z3", **effects).fit()
    assert_same(results, model(data, **effects).fit())
    with pytest.warns(weakiv.CollinearityWarning, match="controls: 'size', 'age'"):
        results = model(data, X="size + age", **effects).fit()
    assert_same(results, model(data, X=None, **effects).fit())
    with pytest.raises(ValueError, match=r"No instrument is left.*'size'"):
        model(data, Z="size", **effects)
    with pytest.raises(ValueError, match=r"'age'.* absorbed"):
        model(data, y2="age", **effects)


def test_whole_weights_are_repeated_rows_in_one_cluster():
    data = DATA.assign(count=np.ceil(DATA.w).astype(int))
    options = {"groups": "firm", "absorb": "year", "use_correction": False}
    weighted = model(data, weights="count", **options).fit()
    repeated = model(data.loc[data.index.repeat(data["count"])], **options).fit()
    pd.testing.assert_series_equal(weighted.bse, repeated.bse, rtol=1e-9)
    assert weighted.test(0, "CLR").statistic == pytest.approx(repeated.test(0, "CLR").statistic)


@pytest.mark.parametrize("options", [{"weights": "w"}, {"cov_type": "HC2"}, {"groups": "region"}])
@pytest.mark.parametrize(
    ("effects", "dummies"),
    [
        ("state[date]", "C(state) * year"),
        ("state[[x2]]", "C(state):x2"),
        ("firm + year + state[date]", "C(firm) + C(year) + C(state):year"),
        ("year + state[date, date**2]", "C(year) + C(state) + C(state):(year + I(year**2))"),
        ("firm[date] + state[date]", "C(firm) * year"),
        ("firm[state]", "C(firm)"),
        ("firm[late] + year", "C(firm) + C(year) + C(firm):late"),
        ("state^late[x2]", "C(state):C(late) + C(state):C(late):x2"),
    ],
)
def test_absorbed_slopes_equal_dummies(effects, dummies, options):
    data = DATA.assign(state=DATA.firm // 5, date=DATA.year + 2000, late=DATA.year > DATA.firm % 14)
    absorbed = model(data, X="x1", absorb=effects, **options).fit()
    expected = model(data, X=f"x1 + {dummies}", **options).fit()
    assert absorbed.df_resid == expected.df_resid
    assert_same(absorbed, expected)


def test_a_colon_among_effects_is_not_taken_for_a_slope():
    cells = model(DATA, absorb="region^year").fit()
    assert_same(model(DATA, absorb="C(region):C(year)").fit(), cells)
    with pytest.warns(weakiv.WeakIVWarning, match=r"region\[year\]"):
        assert_same(model(DATA, absorb="region:year").fit(), cells)
    with pytest.raises(weakiv.WeakIVError, match=r"region\^year.*region\[year\]"):
        model(DATA, absorb="C(region):year")


def test_a_column_that_one_of_two_nested_effects_absorbs():
    data = DATA.assign(state=DATA.firm // 5, size=np.sin(DATA.firm))
    with pytest.warns(weakiv.CollinearityWarning, match="'size'"):
        results = model(data, X="x1 + x2 + size", absorb="firm + state").fit()
    assert_same(results, model(data, absorb="firm").fit())


def test_a_treatment_that_all_who_are_offered_take_up():
    data = DATA.assign(offer=DATA.z1 > 0, took=1.0 * (DATA.z1 > 0))
    gap = data.y.groupby(data.offer).mean().diff().iloc[-1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", weakiv.CovarianceWarning)
        results = model(data, y2="took", X=None, Z="offer").fit()
    assert results.params["took"] == pytest.approx(gap)
