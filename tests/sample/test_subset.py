"""subset= keeps the rows that pandas' query keeps, after lags are made."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same, model, simulated

import weakiv
from weakiv import IVModel

DATA = simulated(strength=1)
DATA = DATA.assign(kind=np.array(["a&b", "c|d", "@e"])[DATA.region % 3])
LEAVES = ["year > 3", "2 <= year < 9", "x1 * 2 > x2", "kind != 'a&b'", "kind in ['c|d', '@e']"]
LEAVES += ["region not in (1, 2)", "w.between(1, 2)"]
JOINS = ["{} and {}", "({} or {})", "{} & {}", "({} | {})", "~({}) | {}", "not ({} & {})"]
CONDITIONS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: st.builds(str.format, st.sampled_from(JOINS), inner, inner),
    max_leaves=4,
)


@settings(max_examples=40)
@given(CONDITIONS)
def test_a_condition_means_what_it_does_in_query(condition):
    condition = f"{condition} or firm < 3"  # so that some rows are left
    fitted = model(DATA, subset=condition)._fitted_and_residuals([0.0])[0]
    assert fitted.index.equals(DATA.query(condition, engine="python").index)


def test_lags_are_made_first_and_no_row_outside_is_missing():
    data = DATA.assign(x2=DATA.x2.mask(DATA.year == 0, np.inf), w=DATA.w.mask(DATA.year == 1, -1))
    expected = data.assign(x1=data.groupby("firm").x1.shift())[data.year > 2]
    mask, first = data.year > 2, 3
    for subset in (f"year >= {first}", "year >= @first", mask, 1 * mask.to_numpy()):
        options = {"time": "year", "panel": "firm", "weights": "w", "missing": "raise"}
        ours = IVModel("y", "d", "l(x1) + x2", "z1 + z2 + z3", data, subset=subset, **options)
        assert_same(ours.fit(), model(expected, weights="w").fit())
        sample = ours._prepared.sample
        assert (sample.excluded, sample.missing, sample.zero_weights) == (90, 0, 0)


def test_a_condition_that_is_unknown_counts_as_missing():
    data = DATA.assign(a=DATA.w.mask(DATA.year == 0))
    for condition, missing in [("a > 1", 30), ("a > 1 or year < 5", 0), ("a > 1 and year > 0", 0)]:
        assert model(data, subset=condition)._prepared.sample.missing == missing


def test_dates_may_be_written_as_text():
    data = DATA.assign(date=pd.date_range("2000", periods=12, freq="YS")[DATA.year])
    assert model(data, subset="date >= '2002' and date not in ['2005-01-01']").fit().nobs == 270


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("year = 3", "== for equals"),
        ("year > 99", "False in all 360"),
        ("year", "True or False"),
        ("year > @w", "read as the column"),
        (np.arange(100), "isin"),
        ((DATA.year > 3)[::-1], "another order"),
        ((DATA.year > 3)[:50], "50 rows"),
    ],
)
def test_bad_subsets(subset, message):
    with pytest.raises(weakiv.WeakIVError, match=message):
        model(DATA, subset=subset)
