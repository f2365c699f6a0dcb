"""What users of statsmodels reach for, and the ways in which they spell things."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS
from matplotlib.figure import Figure
from support import model, simulated

import weakiv
from weakiv._results.restrictions import read_restriction

pytestmark = pytest.mark.filterwarnings("ignore::weakiv.SmallSampleWarning")
DATA = simulated(strength=0.4)
RES, TWO = model(DATA).fit(), model(DATA, "yy", "d + d2", Z="z1 + z2 + z3 + z4").fit()
PATH = weakiv.LocalProjection("d", "d", Z="z1", data=DATA, horizons=2, lags=1).fit()
COLUMNS = ["method", "statistic", "pvalue", "lower", "upper", "pieces"]


def test_residuals_are_those_of_linearmodels():
    data = DATA.assign(x1=DATA.x1.mask(DATA.z4 > 1)).set_axis(DATA.index[::-1] * 2)
    res, used = model(data, weights="w", absorb="region").fit(), data.dropna()
    formula = "y ~ 1 + x1 + x2 + C(region) + [d ~ z1 + z2 + z3]"
    peer = IV2SLS.from_formula(formula, used, weights=used.w).fit()
    # Both are least squares in double precision.
    pd.testing.assert_series_equal(res.resid, peer.resids, check_names=False, atol=1e-9)
    np.testing.assert_allclose(res.fittedvalues, peer.fitted_values.iloc[:, 0], atol=1e-9)
    loaded = pickle.loads(pickle.dumps(res))
    assert not hasattr(loaded, "fittedvalues")
    with pytest.raises(weakiv.WeakIVError, match="resid needs the rows"):
        _ = loaded.resid


def test_a_frame_has_each_test_and_the_hull_of_its_set():
    frame = RES.to_frame(0.3, ["AR", "LM"], alpha=0.1)
    assert list(frame) == COLUMNS and frame.method.tolist() == ["AR", "LM"]
    test, found = RES.test(0.3, "LM"), RES.conf_set("LM", 0.1).intervals
    assert len(found) > 1
    expected = [test.statistic, test.pvalue, found[0][0], found[-1][1], len(found)]
    assert frame.iloc[1, 1:].tolist() == expected
    assert model(DATA, Z="z1").fit().to_frame().method.tolist() == ["AR"]
    empty = model(DATA.eval("y = y + 2 * (z1 - z2)")).fit().to_frame(method="AR").iloc[0]
    assert empty.pieces == 0 and np.isnan([empty.lower, empty.upper]).all()


def test_a_frame_of_several_coefficients_or_horizons():
    frame = TWO.to_frame([0.5, -1], "AR")
    assert frame.pvalue["d2"] == TWO.test({"d2": -1}, "AR").pvalue and list(frame) == COLUMNS
    assert TWO.to_frame("d = d2").index.unique().tolist() == ["d - d2"]
    frame = PATH.to_frame()
    assert frame.index.tolist() == [0, 1, 2] and list(frame) == COLUMNS
    assert frame.loc[0, ["lower", "upper"]].tolist() == [1, 1] and np.isnan(frame.pvalue[0])
    assert frame.pvalue[2] == PATH[2].test(0, "AR").pvalue
    assert PATH.bse.tolist() == [0, PATH[1].bse["d"], PATH[2].bse["d"]]
    assert PATH.nobs[1:].tolist() == [358, 357] and pd.isna(PATH.nobs[0])


@pytest.mark.parametrize(
    "call",
    [
        RES.test,
        RES.conf_set,
        RES.summary,
        RES.to_frame,
        RES.explain,
        TWO.conf_region,
        PATH.conf_sets,
        PATH.summary,
        PATH.to_frame,
        lambda **method: RES.pvalue_curve([0, 1], **method),
        lambda **method: weakiv.table([RES], **method),
        lambda **method: RES.plot(ax=Figure().subplots(), **method).get_legend_handles_labels()[1],
        lambda **method: PATH.plot(ax=Figure().subplots(), **method).get_title(),
    ],
)
def test_method_and_methods_both_work(call):
    assert str(call(method="Wald")) == str(call(methods="Wald")) == str(call(methods=["Wald"]))
    assert str(call(method="Wald")) != str(call(method="AR"))
    with pytest.raises(TypeError, match="not both"):
        call(method="AR", methods="LM")


def test_a_call_for_one_method_refuses_two():
    with pytest.raises(weakiv.WeakIVError, match="takes one method"):
        RES.conf_set(methods=["AR", "LM"])


@settings(derandomize=True, max_examples=100)
@given(st.lists(st.sampled_from(["", " ", "  "]), min_size=12, max_size=12), st.sampled_from("'\""))
def test_spaces_and_quotes_inside_a_term_do_not_matter(gaps, quote):
    names = ("l(d, 1)", "I(d ** 2)", "C(g, levels='a b'):d")
    text = "l({}d{},{}1{}){}-{}2*I(d{}**{}2) + C(g,{}levels{}={}'a b'){}:d = 3".format(*gaps)
    target, value = read_restriction(text.replace("'", quote), names)
    assert target.weights == (1, -2, 1) and value == 3


def test_a_difference_is_not_taken_for_a_column_of_that_name():
    names = ("a", "b", "a-b")
    assert read_restriction("a - b = 0", names)[0].weights == (1, -1, 0)
    assert read_restriction("`a-b` = 0", names)[0].weights == (0, 0, 1)
    assert read_restriction("f(a,b)", ("f(a, b)", "f(a,b)"))[0].weights == (0, 1)


def test_a_coefficient_is_named_as_in_the_formula_everywhere():
    res = model(DATA, y2="d + l(d,1)", Z="z1 + l(z1,1)", panel="firm", time="year").fit()
    name = res.params.index[-1]
    assert name != "l(d,1)"
    assert res.conf_set(param="l(d,1)") == res.conf_set(param=name)
    assert res.test({"l(d,1)": 1, "d": 2}).statistic == res.test([2, 1]).statistic
    region = res.conf_region(grid={"l(d,1)": [0, 1, 2], "d": [0, 1]})
    assert region.accepted.shape == (2, 3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: RES.test("d + x1 = 0", "Wald"),
        lambda: RES.test({"x1": 0}),
        lambda: RES.conf_set(param="x1"),
        lambda: TWO.summary("d = 2 * x1"),
    ],
)
def test_a_control_is_not_called_unknown(call):
    with pytest.raises(weakiv.WeakIVError, match="'x1' is among the controls"):
        call()


def test_a_huge_grid_is_refused_and_a_large_one_is_done_in_parts():
    with pytest.raises(weakiv.WeakIVError, match="100,000 x 100,000 points"):
        TWO.conf_region(grid=[np.arange(100_000)] * 2)
    first, second = np.linspace(-1, 2, 401), np.linspace(-2, 0, 301)
    accepted = TWO.conf_region("Wald", grid=[first, second]).accepted
    gaps = np.stack(np.meshgrid(first, second, indexing="ij"), -1) - TWO.params[-2:].to_numpy()
    wald = np.einsum("abi,ij,abj->ab", gaps, np.linalg.inv(TWO.cov_params().iloc[-2:, -2:]), gaps)
    assert (accepted == (wald < -2 * np.log(0.05))).all(axis=None)  # the quantile of a χ²(2)
