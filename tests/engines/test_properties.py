"""Invariances and identities that hold for any data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from support import SIMULATED, SIX, ends, model, simulated

import weakiv

SEEDS = st.integers(0, 10_000)
STRENGTHS = st.sampled_from([0.0, 0.08, 0.3, 5.0])
OPTIONS = st.sampled_from([{}, {"groups": "firm"}, {"maxlags": 3}])
SHIFTS = st.floats(-3, 3)


def assert_same_pvalues(first, beta0, second, moved, errors=5):
    """Closed forms agree to 1e-6, and simulated p-values to so many of their stated errors."""
    for method in SIX:
        a, b = first.test(beta0, method), second.test(moved, method)
        tolerance = 1e-6 + errors * max(a.pvalue_error, b.pvalue_error)
        # PI's alternatives are placed along their curve to about 1% in the weight.
        tolerance += 0.002 * (method == "PI" and errors > 1)
        assert a.pvalue == pytest.approx(b.pvalue, abs=tolerance), method


@given(SEEDS, STRENGTHS, OPTIONS, st.booleans())
def test_with_one_instrument_all_six_are_ar(seed, strength, options, use_t):
    results = model(simulated(seed=seed, strength=strength), Z="z1", **options).fit(use_t=use_t)
    curve = results.pvalue_curve([0.0, 1.0], SIX)
    assert (curve.nunique(axis=1) == 1).all()
    assert len({results.conf_set(method).intervals for method in [*SIX, "JK"]}) == 1
    with pytest.raises(ValueError, match="there are none"):
        results.test(0, "J")


@given(SEEDS, STRENGTHS)
def test_clr_is_cqlr_under_a_kronecker_covariance(seed, strength):
    rng = np.random.default_rng(seed)
    cov = np.kron([[1, 0.6], [0.6, 2]], np.cov(rng.standard_normal((4, 9))))
    coef = np.outer(rng.standard_normal(4), [0.2, 1]) * 10 * strength
    coef += rng.multivariate_normal(np.zeros(8), cov).reshape(2, 4).T
    exact = weakiv.from_reduced_form(coef, cov)
    assert exact.test(0.1, "CLR").pvalue == exact.test(0.1, "CQLR").pvalue
    # A tiny perturbation sends it through the general engine, which must land on the integral.
    general = weakiv.from_reduced_form(coef, cov + 1e-7 * np.diag(rng.random(8))).test(0.1, "CLR")
    assert general.pvalue == pytest.approx(exact.test(0.1, "CQLR").pvalue, abs=2e-4)
    assert general.pvalue_error > 0


@given(SEEDS, STRENGTHS, OPTIONS)
def test_instruments_may_be_recombined(seed, strength, options):
    data, mixed = (simulated(seed=seed, strength=strength) for _ in range(2))
    names = ["z1", "z2", "z3"]
    mixed[names] = data[names].to_numpy() @ np.random.default_rng(seed).standard_normal((3, 3))
    assert_same_pvalues(model(data, **options).fit(), 0.3, model(mixed, **options).fit(), 0.3)


@given(SEEDS, STRENGTHS, st.lists(st.sampled_from([1e-9, 1.0, 1e9]), min_size=4, max_size=4))
def test_units_do_not_matter(seed, strength, scales):
    data = simulated(seed=seed, strength=strength)
    scaled = data.assign(
        **{n: data[n] * s for n, s in zip(["y", "d", "z2", "x1"], scales, strict=True)}
    )
    moved = 0.3 * scales[0] / scales[1]
    assert_same_pvalues(model(data).fit(), 0.3, model(scaled).fit(), moved, errors=1)


@given(SEEDS, STRENGTHS, st.sampled_from(["y", "d", "z1", "x1"]))
def test_a_huge_mean_does_not_matter(seed, strength, name):
    data = simulated(seed=seed, strength=strength)
    shifted = data.assign(**{name: data[name] + 1e6 * data[name].std()})
    assert_same_pvalues(model(data).fit(), 0.3, model(shifted).fit(), 0.3, errors=1)


@given(SEEDS, STRENGTHS, OPTIONS, SHIFTS, st.sampled_from(["asymptotic", "null-imposed"]))
def test_the_transformations_that_keep_the_null(seed, strength, options, c, inference):
    data = simulated(seed=seed, strength=strength)
    u = data.y - 0.3 * data.d
    changed = [data, data.assign(y=data.y + c * data.d), data.assign(d=data.d + c * u, y=u)]
    base, first, second = (model(frame, **options).fit(inference=inference) for frame in changed)
    assert_same_pvalues(base, 0.3, first, 0.3 + c)
    assert_same_pvalues(base, 0.3, second, 0.0)


def test_cil0_is_not_invariant():
    data = simulated(strength=0.08)
    fits = [model(frame).fit() for frame in (data, data.assign(d=data.d - 2 * data.y))]
    assert abs(fits[0].test(0, "CIL0").pvalue - fits[1].test(0, "CIL0").pvalue) > 0.01


@given(SEEDS, STRENGTHS, OPTIONS)
def test_stationary_points_lie_in_the_lm_set_and_the_cue_in_clrs(seed, strength, options):
    results = model(simulated(seed=seed, strength=strength), **options).fit()
    angles = np.linspace(-1.55, 1.55, 400)

    def ar(angle):
        return results.test(np.tan(angle), "AR").statistic

    values = np.array([ar(angle) for angle in angles[::4]])
    for j in np.flatnonzero(np.diff(np.sign(np.diff(values)))) + 1:
        sign = np.sign(values[j - 1] - values[j])
        found = optimize.minimize_scalar(
            lambda t, s=sign: s * ar(t), tuple(angles[::4][j - 1 : j + 2])
        )
        assert np.tan(found.x) in results.conf_set("LM")
    cue = results.estimates.CUE.iloc[0]
    assert results.test(cue, "AR").statistic <= values.min() + 1e-9
    assert cue in results.conf_set("CLR")


@given(SEEDS, STRENGTHS, OPTIONS, st.sampled_from([0.01, 0.05, 0.3]))
def test_sets_are_the_values_that_the_tests_accept(seed, strength, options, alpha):
    results = model(simulated(seed=seed, strength=strength), **options).fit()
    probes = np.tan(np.random.default_rng(seed).uniform(-np.pi / 2, np.pi / 2, 12))
    for method in [*SIX, "JK", "LM1"]:
        found = results.conf_set(method, alpha)
        for beta in probes:
            assert (beta in found) != results.test(beta, method, alpha=alpha).reject
        for end in ends(found)[np.isfinite(ends(found))]:
            step = 1e-4 * (1 + end**2) if method in SIMULATED else 1e-9 * (1 + end**2)
            below, at, above = results.pvalue_curve(
                [end - step, end, end + step], method, alpha=alpha
            )[method]
            assert (
                (below - alpha) * (above - alpha) < 0
                or found.length < 1e-3
                or abs(at - alpha) < 1e-6
            )
            if method != "PI":  # whose p-value can jump
                assert at == pytest.approx(alpha, abs=1e-5)
