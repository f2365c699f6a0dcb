"""LC, GKM, the plug-in tests, and linear restrictions."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from ivmodels import tests as ivmodels
from linearmodels import IV2SLS
from literal_lc import dense_minimum, random_problem, searched
from scipy import integrate, stats
from support import ends, model, simulated

import weakiv
from weakiv._inversion import scan
from weakiv._inversion.subvector.lc_gkm import gkm_tail

DATA = simulated(n=600)
Z = ["z1", "z2", "z3", "z4"]
METHODS = [
    ("HC1", "AR", "weak"),
    ("HC1", "LC", "weak"),
    ("nonrobust", "GKM", "weak"),
    ("HC1", "LM", "strong"),
    ("HC1", "CQLR", "strong"),
]


def two(data=DATA, y2=("d", "d2"), **options):
    return model(data, "yy", list(y2), Z=Z, **options)


@pytest.mark.parametrize(("m", "problems", "points"), [(2, 25, 2000), (3, 12, 6000), (4, 2, 9000)])
def test_lc_misses_no_minimum(m, problems, points):
    for seed in range(problems):
        rng = np.random.default_rng([m, seed, 1])
        R, cov = random_problem(m, rng)
        found = searched(R, cov).outcome(np.zeros(1), 0.05).statistic
        dense = dense_minimum(R, cov, 0.0, points, rng)
        # Brute force is the less exact of the two, the more so in more dimensions.
        assert dense - 0.02 * (m - 1.999) * (1 + dense) <= found <= dense + 1e-6 * (1 + dense)


def test_lc_has_the_mixture_as_its_reference():
    test = two().fit().test({"d": 0.1}, "LC")
    below = integrate.quad(
        lambda x: stats.chi2.pdf(x, 3) * stats.chi2.cdf((test.statistic - x) / 2, 1),
        0,
        test.statistic,
    )[0]
    assert test.pvalue == pytest.approx(1 - below, abs=1e-7)
    assert two().fit().test([0.4, -1], "LC").pvalue == pytest.approx(
        two().fit().test([0.4, -1], weakiv.CLC(0.5)).pvalue
    )


@pytest.mark.parametrize(
    ("x", "root", "df"), [(0.1, 0.5, 1), (3, 9, 2), (60, 1e4, 30), (2, 3, 200)]
)
def test_gkm_tail_is_its_integral(x, root, df):
    def mass(low):
        def density(t):
            return np.exp(stats.chi2.logpdf(t, df) - stats.chi2.logpdf(x, df)) * (root - t) ** 0.5

        return integrate.quad(density, low, min(root, 400), epsabs=0)[0]

    assert gkm_tail(np.array([x]), np.array([root]), df) == pytest.approx(mass(x) / mass(0), 1e-6)


@pytest.mark.parametrize("strength", [0.08, 0.3, 50])
def test_gkm_and_lm_equal_ivmodels(strength):
    data = simulated(n=600, strength=strength, seed=2)
    res = two(data, cov_type="nonrobust").fit()
    columns = {"Z": Z, "y": "yy", "C": ["x1", "x2"], "X": ["d"], "W": ["d2"]}
    arrays = {role: data[names].to_numpy() for role, names in columns.items()}
    peer = ivmodels.anderson_rubin_test(beta=np.array([0.499]), critical_values="GKM", **arrays)
    test = res.test({"d": 0.499}, "GKM")
    # It leaves the intercept out of the degrees of freedom of the greatest root.
    assert test.pvalue == pytest.approx(peer[1], abs=1e-3)
    assert test.pvalue <= res.test({"d": 0.499}, "AR").pvalue
    if strength > 1:  # it minimises K itself, which is the same once d2 is well identified
        expected = ivmodels.lagrange_multiplier_test(beta=np.array([0.499]), **arrays)[1]
        for method in ("LM", "CQLR"):
            found = res.test({"d": 0.499}, method, nuisance="strong")
            assert found.pvalue == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("cov_type", "method", "nuisance"), METHODS)
@pytest.mark.parametrize("strength", [0.1, 0.3, 30])
def test_sets_are_what_the_tests_accept(cov_type, method, nuisance, strength):
    res = two(simulated(n=600, strength=strength, seed=3), cov_type=cov_type).fit(use_t=True)
    options = {"param": "d", "nuisance": nuisance}
    found, probes = res.conf_set(method, **options), 0.5 + np.tan(np.linspace(-1.55, 1.55, 62))
    curve = res.pvalue_curve(probes, method, **options)[method]
    assert [b in found for b in probes] == list(curve > 0.05)
    for end in ends(found)[np.isfinite(ends(found))]:
        test = res.test({"d": end}, method, nuisance=nuisance)
        assert test.pvalue == pytest.approx(0.05, abs=1e-4)  # LM is steep at its narrow pieces
        assert test.statistic == pytest.approx(test.critical_value, rel=1e-3)


@pytest.mark.parametrize(("cov_type", "method", "nuisance"), [*METHODS, ("HC1", "Wald", "weak")])
def test_a_restriction_is_a_coefficient_of_the_rewritten_model(cov_type, method, nuisance):
    # d b1 + d2 b2 = d (b1 + 2 b2) + (d2 - 2 d) b2
    res = two(cov_type=cov_type).fit()
    other = two(DATA.assign(d2=DATA.d2 - 2 * DATA.d), cov_type=cov_type).fit()
    test = res.test("d + 1 = -2 * d2", method, nuisance=nuisance)
    assert test.beta0 == {"d + 2*d2": -1}
    assert test.pvalue == pytest.approx(other.test({"d": -1}, method, nuisance=nuisance).pvalue)
    sets = [
        fit.conf_set(method, param=param, nuisance=nuisance)
        for fit, param in ((res, "d + d2*2"), (other, "d"))
    ]
    np.testing.assert_allclose(*map(ends, sets), rtol=1e-6)


@pytest.mark.parametrize(
    "text", ["d = d2", "d - d2", "2*(d - 1) = d2/4", "-d = .5e1 + d2", "d2 = 3", "4*d2 = 1"]
)
def test_restrictions_are_spelled_as_in_statsmodels(text):
    exog = sm.add_constant(DATA[["x1", "x2"]])
    peer = IV2SLS(DATA.yy, exog, DATA[["d", "d2"]], DATA[Z]).fit(debiased=True)
    like = sm.OLS(DATA.yy, exog.join(DATA[["d", "d2"]])).fit()
    like._results.params[:] = peer.params  # so that its t_test is of the IV estimates
    expected = like.t_test(text, cov_p=peer.cov.to_numpy()).statistic.item() ** 2
    assert two().fit().test(text, "Wald").statistic == pytest.approx(expected)


NAMES = st.sampled_from(["a", "a1", "a b", "a-b", "I(a ** 2)", "C(g)[T.1]", "x:a", "Δy", "a=1, b"])


@given(st.lists(NAMES, min_size=2, max_size=2, unique=True), st.floats(-9, 9), st.floats(0.01, 9))
def test_any_name_can_be_in_a_restriction(names, value, weight):
    res = two(DATA.rename(columns=dict(zip(("d", "d2"), names, strict=True))), names).fit()
    test = res.test(f"{names[0]} + {weight!r} * {names[1]} = {value!r}", "Wald")
    w = np.array([1, weight])
    expected = (w @ res.params[names] - value) ** 2 / (w @ res.cov_params().loc[names, names] @ w)
    assert test.statistic == pytest.approx(expected)
    assert res.test(test.beta0, "Wald").statistic == pytest.approx(expected)


def test_a_restriction_on_the_only_coefficient(card_fit):
    assert card_fit.test("2 * educ = 0.2", "AR") == card_fit.test(0.1, "AR")


def test_hotellings_reference_serves_one_coefficient():
    res = two(cov_type="EWC", cosines=12).fit()
    test = res.test({"d": 0.2})
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic * 9 / (12 * 4), 4, 9))
    assert "F(4, 9)" in test.assumption
    assert (
        res.test({"d": 0.2}, "LC").critical_value
        > 1.5 * two().fit().test({"d": 0}, "LC").critical_value
    )


def test_what_is_recommended_and_what_is_the_default():
    plain, auto = two().fit(), two(simulated(n=6000)).fit(inference="auto")
    assert (plain.recommended, two(cov_type="nonrobust").fit().recommended) == ("LC", "GKM")
    assert plain.conf_set(param="d").method == "AR"
    assert auto.conf_set(param="d").method == auto.test().method == "LC"
    wild = two(groups="firm").fit(inference="wild")
    assert wild.recommended == wild.test("d = d2").method == "AR"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.test("d * d2 = 1"), "not one linear restriction"),
        (lambda r: r.test("d = d2 = 1"), "not one linear restriction"),
        (lambda r: r.test("d / 0"), "not one linear restriction"),
        (lambda r: r.test("d ="), "not one linear restriction"),
        (lambda r: r.test("d = 0, d2 = 0"), "several restrictions"),
        (lambda r: r.test("d - d = 1"), "restricts none"),
        (lambda r: r.test("d = x1"), "'x1' is among the controls"),
        (lambda r: r.test("d > d2"), "must be followed by"),
        (lambda r: r.conf_set(param="d = d2"), "such as 'd - d2'"),
        (lambda r: r.test({"d": 0}, "GKM"), "nonrobust"),
        (lambda r: r.test({"d": 0}, "CQLR"), "nuisance='strong'"),
        (lambda r: r.test({"d": 0}, "PI", nuisance="strong"), "'LC', 'LM', 'CQLR'"),
        (lambda r: r.model.fit(inference="wild").test({"d": 0}, "LC"), "Use 'AR'"),
        (lambda r: r.model.fit(inference="wild").test({"d": 0}, "LM"), "Use 'AR'"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(weakiv.WeakIVError, match=message):
        call(two().fit())


@pytest.mark.parametrize("inference", ["asymptotic", "bootstrap"])
@pytest.mark.parametrize("strength", [0.03, 0.12, 3])
def test_skipping_what_bounds_decide_leaves_the_lc_set_as_it_is(strength, inference, monkeypatch):
    built = two(simulated(n=600, strength=strength, seed=5), groups="firm")
    quick = built.fit(inference=inference).conf_set("LC", param="d")
    monkeypatch.setattr(scan, "in_doubt", lambda x, floor, ceiling: x)
    whole = built.fit(inference=inference).conf_set("LC", param="d")
    np.testing.assert_allclose(ends(quick), ends(whole), rtol=1e-6)  # the root finder's tolerance


def test_a_steep_dip_in_a_bound_is_kept_for_the_scan():
    x, floor = np.arange(21.0), np.full(21, 3.0)
    floor[10] = 0.6
    kept = scan.in_doubt(x, floor, np.full(21, 9.0))
    assert kept.tolist() == [0, 1, 8, 9, 10, 11, 12, 19, 20]
    assert scan.in_doubt(x, np.full(21, -9.0), -floor).tolist() == kept.tolist()
