import numpy as np
import pandas as pd
import pytest
from linearmodels import IVGMMCUE
from matplotlib import pyplot
from scipy import stats
from support import ends, model, simulated

import weakiv
from weakiv import DistanceModel, MomentModel

DATA = simulated(strength=0.5)
Z = DATA[["z1", "z2", "z3", "z4"]].to_numpy()
ONE, TWO = DATA[["y", "d"]].to_numpy(), DATA[["yy", "d", "d2"]].to_numpy()
BOX = {"d": (-4, 4), "d2": (-5, 5)}


def linear(theta, data):
    return Z * (data[:, 0] - data[:, 1:] @ theta)[:, None]


def twin(y1, y2, inference="null-imposed", **options):
    built = model(DATA, y1, y2, None, "z1 + z2 + z3 + z4", intercept=False, **options)
    return built.fit(inference=inference)


@pytest.mark.parametrize("options", [{}, {"groups": DATA.firm}, {"maxlags": 3, "kernel": "parzen"}])
def test_linear_moments_equal_the_iv_model(options):
    gmm, iv = MomentModel(linear, ONE, {"d": (-4, 4)}, **options).fit(), twin("y", "d", **options)
    for method in ("S", "K", "J", "JK", "CQLR"):
        # Central differences of a linear function leave only rounding.
        assert gmm.test(0.4, method).pvalue == pytest.approx(iv.test(0.4, method).pvalue, abs=1e-7)
        expected = ends(iv.conf_set(method)).clip(-4, 4)
        np.testing.assert_allclose(
            ends(gmm.conf_set(method)), expected[np.diff(expected)[:, 0] > 0], atol=1e-5
        )
    # The alternatives differ: a grid within the bounds, against the whole circle.
    assert gmm.test(0.4, "PI").weight == pytest.approx(
        iv.test(0.4, weakiv.PI("raw")).weight, abs=0.03
    )


def test_two_linear_parameters_with_and_without_a_jacobian():
    def jacobian(theta, data):
        return -Z[:, :, None] * data[:, None, 1:]

    iv = twin("yy", "d + d2")
    for gmm in (MomentModel(linear, TWO, BOX, jacobian=j).fit() for j in (None, jacobian)):
        for method in ("S", "K", "CQLR"):
            expected = iv.test([0.4, -0.8], method).pvalue
            assert gmm.test([0.4, -0.8], method).pvalue == pytest.approx(expected, abs=1e-7)
    np.testing.assert_allclose(
        ends(gmm.conf_set(param="d")), ends(iv.conf_set(param="d")), atol=1e-5
    )
    region = gmm.conf_region()
    assert region.is_bounded and (0.5, -1) in region and (9, 0) not in region
    assert region.area == pytest.approx(iv.conf_region().area, rel=0.05)  # two different grids
    region.plot()
    pyplot.close("all")


def test_projection_is_the_shadow_of_the_region():
    gmm = MomentModel(linear, TWO, {"d": (0, 1), "d2": (-2, 0)}).fit()
    grid = [np.linspace(0, 1, 51), np.linspace(-1.6, -0.4, 25)]
    shadow = gmm.conf_region("JK", grid=grid).accepted.any(axis=1)
    expected = [[shadow.idxmax(), shadow[::-1].idxmax()]]
    np.testing.assert_allclose(ends(gmm.conf_set("JK", param="d")), expected, atol=0.021)  # a step


@pytest.mark.parametrize("inference", ["null-imposed", "asymptotic"])
def test_cue_is_no_worse_than_linearmodels(inference):
    peer = IVGMMCUE(TWO[:, 0], None, TWO[:, 1:], Z, center=inference == "asymptotic").fit(
        display=False
    )
    gmm = MomentModel(linear, TWO, BOX).fit(inference)
    assert gmm.test(peer.params.to_numpy()).statistic == pytest.approx(peer.j_stat.stat, rel=1e-6)
    assert gmm.test(gmm.params).statistic <= peer.j_stat.stat + 1e-8
    np.testing.assert_allclose(gmm.params, peer.params, atol=1e-3)


def test_tests_do_not_depend_on_the_parametrisation():
    curved = MomentModel(lambda t, data: linear(np.log(t), data), ONE, {"e": (0.1, 20)}).fit()
    iv = twin("y", "d")
    for method in ("S", "K", "CQLR"):
        np.testing.assert_allclose(
            np.log(ends(curved.conf_set(method)))[0],
            ends(iv.conf_set(method))[np.argmin(abs(ends(iv.conf_set(method))[:, 0] - 0.4))],
            atol=1e-5,
        )


def test_minimum_distance_on_a_reduced_form_equals_the_iv_model():
    rng = np.random.default_rng(0)
    cov, coef = (
        np.cov(rng.standard_normal((6, 12))),
        np.outer([3, 2, 4], [0.5, 1]) + rng.standard_normal((3, 2)),
    )
    iv = weakiv.from_reduced_form(coef, cov)
    md = DistanceModel(lambda t, r: r[:3] - t * r[3:], coef.T.ravel(), cov, {"b": (-30, 30)}).fit()
    for method in ("S", "K", "CQLR"):
        assert md.test(0.2, method).pvalue == pytest.approx(iv.test(0.2, method).pvalue, abs=1e-6)
    assert md.params["b"] == pytest.approx(iv.estimates.CUE.iloc[0], abs=1e-5)


def test_a_known_jacobian_has_no_variance():
    """With f = estimate - (θ, θ², θ³), D is fixed, so CQLR is K, which is a projection."""
    estimate, powers = np.array([0.7, 0.1, 0.5]), np.arange(1, 4)
    md = DistanceModel(lambda t, e: e - t**powers, estimate, 0.04 * np.eye(3), {"t": (-2, 2)}).fit()
    slope = powers * 0.5 ** (powers - 1)
    K = ((estimate - 0.5**powers) @ slope) ** 2 / (slope @ slope) / 0.04
    for method in ("K", "CQLR"):
        assert md.test(0.5, method).pvalue == pytest.approx(stats.chi2.sf(K, 1), rel=1e-6)
    assert md.test(0.5, weakiv.PI("pp")).weight == pytest.approx(md.test(0.5, "PI").weight)


def test_a_set_far_narrower_than_the_bounds_is_found():
    md = DistanceModel(lambda t, e: e - t, [0.123456], [[1e-12]], {"t": (-100, 100)}).fit()
    np.testing.assert_allclose(ends(md.conf_set()) - 0.123456, [[-1.96e-6, 1.96e-6]], rtol=1e-3)


@pytest.mark.parametrize("inference", ["null-imposed", "asymptotic"])
def test_the_cue_is_found_in_a_narrow_valley(inference):
    """In the Euler equation S levels off away from a valley a thousandth of the bounds wide."""
    import euler_equation as example

    data = example.load_macrodata().to_numpy()
    gmm = MomentModel(example.moments, data, example.BOUNDS, cov_type="HAC").fit(inference)
    # On the valley's floor the first moment is zero, which gives the discount factor.
    floor = [(1 / np.mean(data[:, 0] ** -g * data[:, 1]), g) for g in np.linspace(-4, 20, 200)]
    pvalues = gmm.pvalue_curve(floor).S
    assert gmm.test(gmm.params).pvalue >= pvalues.max()
    found = gmm.conf_set(param="risk aversion")
    assert all(aversion in found for (_, aversion), p in pvalues.items() if p > 0.05)


def test_a_set_that_touches_a_bound_says_so():
    gmm = MomentModel(linear, ONE, {"d": (0.5, 3)}).fit()
    found = gmm.conf_set()
    assert found.touches_bounds and found.intervals[0][0] == 0.5 and "touches a bound" in str(found)
    assert "touches a bound" in str(gmm.summary())
    region = MomentModel(linear, TWO, {"d": (0.5, 3), "d2": (-3, 0)}).fit().conf_region()
    assert region.touches_bounds and not region.is_bounded


def test_groups_by_name():
    def by_name(theta, data):
        return data[["z1", "z2", "z3", "z4"]].mul(data.y - theta[0] * data.d, axis=0)

    gmm = MomentModel(by_name, DATA, {"d": (-4, 4)}, groups="firm").fit()
    assert gmm.test(0.4).pvalue == pytest.approx(
        twin("y", "d", groups="firm").test(0.4, "AR").pvalue
    )


def fails_above_three(how):
    def moments(theta, data):
        return how(linear(theta, data)) if theta[0] > 3 else linear(theta, data)

    return moments


@pytest.mark.parametrize(
    ("moments", "options", "message"),
    [
        (fails_above_three(lambda m: m * np.nan), {}, r"NaN.* at d=3\."),
        (fails_above_three(lambda m: m[1:]), {}, r"shape \(359, 4\).* at d=3\."),
        (fails_above_three(lambda m: 1 / 0), {}, r"ZeroDivisionError.* at d=3\."),
        (lambda t, d: linear(t, d).T, {}, r"shape \(4, 360\).* at d=0"),
        (lambda t, d: linear(t, d).mean(axis=0), {}, r"shape \(4,\)"),
        (lambda t, d: linear(t, d)[:, [0, 0]], {}, "singular at d="),
        (linear, {"jacobian": lambda t, d: np.ones(4)}, "jacobian function returned shape"),
        (linear, {"cov_type": "nonrobust"}, "needs a linear model"),
        (linear, {"use_correction": True, "cov_type": "HC1"}, "would ignore"),
    ],
)
def test_bad_models(moments, options, message):
    with pytest.raises(weakiv.WeakIVError, match=message):
        MomentModel(moments, ONE, {"d": (-4, 4)}, **options).fit().conf_set()


def test_step_functions_get_s_and_no_test_that_needs_derivatives():
    gmm = MomentModel(
        lambda t, d: Z * ((d[:, 0] - 1 < t * d[:, 1]) - 0.5)[:, None], ONE, {"d": (-2, 3)}
    ).fit()
    assert 0.5 in gmm.conf_set("S") and gmm.test(-1).reject
    with pytest.raises(ValueError, match=r"near d=-1.*use 'S'"):
        gmm.test(-1, "K")


def test_a_derivative_that_vanishes_at_a_point_gives_k_no_direction():
    md = DistanceModel(lambda t, e: e - t**2, [0.5, 0.1], np.eye(2), {"t": (-1, 1)}).fit()
    assert md.test(0, "K").pvalue == 1


def test_labels_of_cov_in_another_order():
    cov = pd.DataFrame(np.diag([1, 0.01]), ["b", "a"], ["b", "a"])
    with pytest.raises(ValueError, match="another order"):
        DistanceModel(lambda t, e: e - t[0], pd.Series({"a": 1, "b": 1.5}), cov, {"t": (0, 2)})


def test_bad_calls():
    gmm = MomentModel(linear, ONE, {"d": (-4, 4)}).fit()
    with pytest.raises(ValueError, match="outside the bounds"):
        gmm.test(5)
    with pytest.raises(ValueError, match="not defined for nonlinear"):
        gmm.test(0, "CIL")
    with pytest.raises(ValueError, match="too few for 2"):
        MomentModel(lambda t, d: linear(t, d)[:, :1], TWO, BOX)
    with pytest.raises(ValueError, match="must be \\(low, high\\)"):
        MomentModel(linear, ONE, {"d": (4, -4)})
