"""How dates become periods, and what gaps cost."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same, model, simulated

import weakiv
from weakiv._sample.periods import count_periods

DATA = simulated(strength=1).assign(t=np.arange(360))
PANEL = {"time": "date", "panel": "firm"}
STEPS = ["h", "D", "B", "8D", "W", "2W", "28D", "30D", "MS", "BME", "QE-NOV", "6MS", "YE"]


@pytest.mark.parametrize("step", STEPS)
@given(st.dates(pd.Timestamp("1950").date(), pd.Timestamp("2030").date()), st.integers(40, 55))
def test_evenly_spaced_dates_are_consecutive_and_keep_their_gap(step, start, gap):
    dates = pd.Series(pd.date_range(start, periods=60, freq=step)).drop(gap)
    assert count_periods(dates).counts.tolist() == dates.index.tolist()


def test_a_week_may_close_on_other_days():
    days = pd.bdate_range("2020-01-05", periods=60, freq="C", weekmask="Sun Mon Tue Wed Thu")
    assert count_periods(pd.Series(days)).counts.tolist() == list(range(60))


def test_polars_keeps_the_time_zone_and_may_hold_nested_columns():
    pl = pytest.importorskip("polars")
    days = pd.bdate_range("2020-01-06", periods=360, tz="Asia/Tokyo")
    data = pl.from_pandas(DATA.assign(date=days)).with_columns(key=pl.struct("firm", "year"))
    assert_same(model(data, X="l(x1)", time="date").fit(), model(DATA, X="x1.shift()").fit())


@pytest.mark.parametrize(
    "options",
    [{"X": "l(x1)", "panel": "firm"}, {"cov_type": "hac-panel", "groups": "firm", "maxlags": 2}],
)
def test_fiscal_years_are_counted_within_units(options):
    ends = pd.to_datetime({"year": 2000 + DATA.year, "month": 1 + DATA.firm % 12, "day": 28})
    with pytest.warns(weakiv.CovarianceWarning, match="one calendar year"):
        ours = model(DATA, time=ends, **options).fit()
    assert_same(ours, model(DATA, time="year", **options).fit())


def test_units_on_alternate_years_are_told_why_no_lag_exists():
    data = DATA.assign(date=2 * DATA.year + DATA.firm % 2)
    warns = pytest.warns(weakiv.CovarianceWarning, match="within a unit .* 2 periods")
    with warns, pytest.raises(weakiv.WeakIVError, match="Gaps in it cost 330 rows"):
        model(data, X="l(x1)", **PANEL)


@pytest.mark.parametrize(("X", "each"), [("l(x1)", 1), ("l(x1, 1:3)", 3), ("l(d(x1))", 2)])
def test_the_rows_that_holidays_cost_are_counted(X, each):
    data = DATA.assign(date=pd.bdate_range("2015-01-05", periods=364).delete([50, 99, 200, 300]))
    with pytest.warns(weakiv.WeakIVWarning, match=f"cost {4 * each} rows.*holiday"):
        assert model(data, X=X, time="date").fit().nobs == 360 - 5 * each


def test_the_rows_that_holidays_cost_a_sum_are_counted():
    data = DATA.assign(date=pd.bdate_range("2015-01-05", periods=362).delete([50, 99]))
    shape = {"horizons": [5], "lags": 0, "cumulative": "y1", "time": "date"}
    with pytest.warns(weakiv.WeakIVWarning, match="cost 10 rows"):
        assert weakiv.LocalProjection("y", "d", None, "z1", data, **shape).fit()[5].nobs == 345


def test_a_survey_that_turns_biennial_is_pointed_out():
    data = DATA.assign(date=np.array([*range(1990, 1997), *range(1998, 2008, 2)])[DATA.year])
    with pytest.warns(weakiv.WeakIVWarning, match="cost 150 rows.*5 have no row"):
        model(data, X="l(x1)", **PANEL)


def test_a_refit_keeps_the_time():
    options = {"X": "l(x1)", "time": "t"}
    refit = model(DATA.sample(frac=1, random_state=0), **options).fit("HAC", {"maxlags": 5})
    assert_same(refit, model(DATA, maxlags=5, **options).fit())


def test_a_refit_says_which_options_it_loses():
    with pytest.warns(weakiv.CovarianceWarning, match="does not use its 'maxlags'"):
        model(DATA, maxlags=9).fit(cov_kwds={"use_correction": True})


def test_a_kernel_without_time_warns_of_dates_out_of_order():
    data = DATA.set_index(pd.date_range("1980", periods=360, freq="MS"))
    assert_same(model(data[::-1], maxlags=3).fit(), model(data, maxlags=3).fit())
    with pytest.warns(weakiv.WeakIVWarning, match="not in increasing order"):
        model(data.sample(frac=1, random_state=0), maxlags=3)
