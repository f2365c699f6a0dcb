"""Each test against a literal version, another library, or an identity."""

import literal
import numpy as np
import pytest
from brute_force import BruteForce, missed_pieces
from hard_cases import KINDS, hard_case
from ivmodels import tests as ivmodels
from ivmodels.confidence_set import ConfidenceSet
from scipy import optimize, stats
from support import SIMULATED, SIX, ends, model, simulated

import weakiv
from weakiv._engines.pi import estimate_noncentrality


def mild_case(k, seed, strength=2.0):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((2 * k, 3 * k)) / (3 * k) ** 0.5
    mu = strength * rng.standard_normal(k)
    r = np.kron([0.6, 1], mu) + root @ rng.standard_normal(3 * k)
    return r.reshape(2, k).T, root @ root.T


@pytest.mark.parametrize("k", [2, 3, 6])
def test_closed_forms_follow_the_papers(k):
    coef, cov = mild_case(k, k)
    results, slow = weakiv.from_reduced_form(coef, cov), literal.Literal(coef, cov, 0.3)
    J, gap = slow.AR - slow.LM, slow.AR - slow.TT
    score = slow.S @ slow.D / np.linalg.norm(slow.D)
    p_k, p_j = stats.chi2.sf(slow.LM, 1), stats.chi2.sf(J, k - 1)
    combined = slow.LM + 0.4 * J
    expected = {
        "AR": (slow.AR, stats.chi2.sf(slow.AR, k)),
        "k": (slow.LM, p_k),
        "J": (J, p_j),
        "JK": (slow.LM, min(1, p_k / 0.8, p_j / 0.2)),
        "LM1": (score, stats.norm.sf(score)),
        weakiv.LM1("less"): (-score, stats.norm.cdf(score)),
        weakiv.CLC(0.4): (combined, literal.combination_tail(combined, 0.4, 1, k - 1)),
    }
    for method, pair in expected.items():
        test = results.test(0.3, method)
        assert (test.statistic, test.pvalue) == pytest.approx(pair, rel=1e-8)
        assert test.pvalue_error == 0
    qlr = (gap + np.sqrt(gap**2 + 4 * slow.LM * slow.TT)) / 2
    assert results.test(0.3, "CQLR").statistic == pytest.approx(qlr, rel=1e-9)


@pytest.mark.parametrize(("k", "strength"), [(2, 1), (3, 0.3), (4, 2), (7, 1)])
def test_clr_and_cil_agree_with_counting(k, strength):
    coef, cov = mild_case(k, 10 + k, strength)
    results = weakiv.from_reduced_form(coef, cov)
    draws = stats.norm.ppf(stats.qmc.Sobol(k, seed=0).random(2**14))
    for beta0 in (0.1, 0.7):
        for method, (statistic, pvalue) in (
            literal.Literal(coef, cov, beta0).conditional(draws).items()
        ):
            test = results.test(beta0, method)
            assert test.statistic == pytest.approx(statistic, abs=2e-3)  # the grid's spacing
            assert test.pvalue == pytest.approx(pvalue, abs=0.006)  # 3 errors of the count


def test_cil0_is_the_unweighted_integral():
    coef, cov = mild_case(3, 1)
    results = weakiv.from_reduced_form(coef, cov)
    angles = (np.arange(4000) + 0.5) / 4000 * np.pi - np.pi / 2
    total = 0
    for beta in np.tan(angles):
        B = np.kron([[1], [-beta]], np.eye(3))
        moment, omega = coef @ [1, -beta], B.T @ cov @ B
        height = np.exp(-moment @ np.linalg.solve(omega, moment) / 2)
        total += height / np.sqrt(np.linalg.det(omega)) * (1 + beta**2) * np.pi / 4000
    expected = literal.Literal(coef, cov, 0.2).AR / 2 + np.log(total)
    assert results.test(0.2, "CIL0").statistic == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("k", "seed", "kind"), [(2, 0, "pp"), (4, 1, "pp"), (4, 2, "raw"), (5, 3, "krs")]
)
def test_pi_minimises_the_maximum_regret(k, seed, kind):
    coef, cov = mild_case(k, seed, 1.2)
    slow = literal.Literal(coef, cov, 0.3)
    test = weakiv.from_reduced_form(coef, cov).test(0.3, weakiv.PI(kind))
    weights = np.append(np.linspace(0, 1, 21), test.weight)
    regret = slow.max_regret(estimate_noncentrality(kind, slow.TT, k), weights)
    assert regret[-1] < regret.min() + 0.003  # the simulation error of the literal version
    assert np.ptp(regret) > 0.03  # so the choice of weight did matter
    statistic = slow.LM + test.weight * (slow.AR - slow.LM)
    assert test.pvalue == pytest.approx(literal.combination_tail(statistic, test.weight, 1, k - 1))


@pytest.mark.parametrize(("r", "k"), [(0.5, 2), (4, 5), (9, 5), (30, 10), (181, 180), (900, 4)])
def test_noncentrality_estimates(r, k):
    import mpmath as mp

    with mp.workdps(400):
        half = mp.mpf(r) / 2
        series = sum((-half) ** j / mp.factorial(j) / (k + 2 * j) for j in range(2500))
        krs = float(r - k + mp.exp(-half) / series)
    assert estimate_noncentrality("krs", r, k) == pytest.approx(krs, rel=1e-8)
    search = {"bounds": (1e-9, 2 * r), "options": {"xatol": 1e-7}}
    best = optimize.minimize_scalar(lambda value: -stats.ncx2.logpdf(r, k, value), **search)
    assert estimate_noncentrality("mle", r, k) == pytest.approx(best.x, rel=1e-4, abs=1e-4)


def test_pi_is_ar_when_the_instruments_look_irrelevant():
    test = weakiv.from_reduced_form([[2, 0.1], [1, 0.2], [0, 0]], np.eye(6)).test(0, "PI")
    assert test.weight == 1
    assert test.pvalue == pytest.approx(stats.chi2.sf(5, 3))


@pytest.mark.parametrize("strength", [0.05, 0.15, 3])
def test_nonrobust_equals_ivmodels(strength):
    data = simulated(strength=strength, seed=4)
    results = model(data, cov_type="nonrobust").fit()
    columns = {"Z": ["z1", "z2", "z3"], "X": ["d"], "y": "y", "C": ["x1", "x2"]}
    arrays = {role: data[names].to_numpy() for role, names in columns.items()}
    names = {
        "AR": "anderson_rubin",
        "LM": "lagrange_multiplier",
        "CLR": "conditional_likelihood_ratio",
    }
    for method, name in names.items():
        statistic, pvalue = getattr(ivmodels, f"{name}_test")(beta=np.array([0.45]), **arrays)
        test = results.test(0.45, method)
        assert test.statistic == pytest.approx(statistic * (3 if method == "AR" else 1), rel=1e-8)
        assert test.pvalue == pytest.approx(pvalue, abs=1e-5)  # ivmodels integrates to 1e-6
        if method != "LM":  # ivmodels' search can miss LM's second piece
            peer = getattr(ivmodels, f"inverse_{name}_test")(**arrays)
            expected = (ConfidenceSet.from_quadric(peer) if method == "AR" else peer).boundaries
            np.testing.assert_allclose(ends(results.conf_set(method)), expected, 1e-3, 1e-4)


@pytest.mark.parametrize(
    ("kind", "k"), list(zip(KINDS * 2, [2, 3, 4, 5, 3, 2, 5, 4, 3, 8, 10, 7], strict=True))
)
def test_hard_cases_against_high_precision(kind, k):
    coef, cov, beta0 = hard_case(kind, k, seed=k)
    results, exact = weakiv.from_reduced_form(coef, cov), BruteForce(coef, cov)
    assert results.test(beta0, "CLR").statistic == pytest.approx(exact.lr(beta0), abs=1e-6)
    assert results.test(beta0, "CIL").statistic == pytest.approx(exact.log_il(beta0), abs=1e-6)
    found = ends(results.conf_set("AR")).ravel()
    np.testing.assert_allclose(
        found[np.isfinite(found)], exact.ar_ends(stats.chi2.isf(0.05, k)), 1e-6
    )
    for method in SIX:
        probes = exact.probes(16 if method in SIMULATED else 600)
        assert not len(missed_pieces(results, method, probes)), method


def test_every_stationary_point_has_its_piece_of_the_lm_set():
    coef, cov, _ = hard_case("near-singular", 4, seed=1)  # two pieces are under 1e-17 wide
    found = ends(weakiv.from_reduced_form(coef, cov).conf_set("LM"))
    for root in BruteForce(coef, cov).stationary:
        if abs(root.imag) < 1e-12:
            assert ((found[:, 0] - 1e-15 < root.real) & (root.real < found[:, 1] + 1e-15)).any()


@pytest.mark.parametrize(("k", "seed"), [(3, 0), (2, 3)])
def test_a_shallow_minimum_on_a_wide_panel(k, seed):
    coef, cov, beta0 = hard_case("rotated", k, seed)
    found = weakiv.from_reduced_form(coef, cov).test(beta0, "CLR").statistic
    assert found == pytest.approx(BruteForce(coef, cov).lr(beta0), abs=1e-7)


@pytest.mark.parametrize("method", SIMULATED)
@pytest.mark.parametrize(("kind", "k"), [("perturbed", 4), ("near-singular", 10)])
def test_pvalue_error_is_the_spread_across_seeds(kind, k, method):
    coef, cov, beta0 = hard_case(kind, k, seed=1)
    results = weakiv.from_reduced_form(coef, cov)
    tests = [results.test(beta0, method, rng=seed, draws=512) for seed in range(30)]
    spread = np.std([test.pvalue for test in tests], ddof=1)
    stated = np.sqrt(np.mean([test.pvalue_error**2 for test in tests]))
    # Thirty seeds know the spread to 13%; PI's jackknife is rougher, and its error negligible.
    assert spread == pytest.approx(stated, rel=0.45, abs=2e-5)


@pytest.mark.parametrize("z", [4, 7, 12])
@pytest.mark.parametrize("method", ["CLR", "CIL"])
def test_tiny_pvalues_keep_their_relative_accuracy(method, z):
    """With very strong instruments both tests are LM."""
    coef, cov = mild_case(5, 0, strength=1e5)
    results = weakiv.from_reduced_form(coef, cov)
    beta0 = results.params.iloc[0] + z * results.bse.iloc[0]
    test = results.test(beta0, method)
    assert test.pvalue == pytest.approx(results.test(beta0, "LM").pvalue, rel=0.02, abs=0)
    assert "0.0000" not in str(test)


@pytest.mark.parametrize("inference", ["asymptotic", "wild"])
@pytest.mark.parametrize("method", [*SIX, "J", "JK", "CIL0", "LM1", "Wald"])
def test_critical_value_and_reject_agree_with_the_pvalue(method, inference):
    results = model(simulated(), groups="firm").fit(inference=inference)
    for beta0 in (-1e12, -1, 0.1, 0.5, results.estimates.CUE.iloc[0], 0.9):
        for alpha in (0.01, 0.3):
            test = results.test(beta0, method, alpha=alpha)
            assert 0 < test.pvalue <= 1
            assert test.reject == (test.pvalue <= alpha) == (test.statistic > test.critical_value)


@pytest.mark.parametrize("method", ["CQLR", "CLR", "CIL"])
def test_at_its_own_pvalue_the_critical_value_is_the_statistic(method):
    results = weakiv.from_reduced_form(*mild_case(4, 5))
    test = results.test(0.3, method)
    moved = results.test(0.3, method, alpha=test.pvalue * 1.0001)
    assert moved.critical_value == pytest.approx(test.statistic, abs=2e-3)


@pytest.mark.parametrize(
    ("alpha", "F", "root"),
    [
        *[(0.05, F, c) for F, c in [(4, 18.65), (6.25, 4.92), (10, 3.43), (25, 2.45), (500, 1.96)]],
        (0.05, 3.8, np.inf),
        (0.01, 252.34, 2.726),
        (0.01, 5000, 2.726),
    ],
)
def test_tf_critical_values_of_lee_et_al(alpha, F, root):
    results = weakiv.from_reduced_form([[1, F**0.5]], np.eye(2))
    test = results.test(0, "tF", alpha=alpha)
    assert test.critical_value**0.5 == pytest.approx(root, abs=0.011)  # they print two decimals
    assert test.pvalue is None
    assert results.conf_set("tF", alpha).length == pytest.approx(
        2 * root * results.bse.iloc[0], rel=0.003
    )
    with pytest.raises(ValueError, match=r"0\.05 and 0\.01"):
        results.test(0, "tF", alpha=0.1)


def test_calls_repeat_and_leave_global_random_state_alone():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (weakiv.from_reduced_form(*mild_case(4, 5)) for _ in range(2))
    second.summary()  # whatever it caches must not change later answers
    generator = np.random.default_rng(1)
    for method in SIMULATED:
        assert first.test(0.3, method) == second.test(0.3, method)
        assert first.test(0.3, method, rng=generator) == first.test(0.3, method, rng=generator)
        assert first.test(0.3, method, rng=1).pvalue != first.test(0.3, method).pvalue
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_many_instruments():
    """Under a Kronecker Σ, perturbed enough to use the general engine, CLR is CQLR."""
    k, rng = 45, np.random.default_rng(0)
    coef = np.outer(rng.standard_normal(k), [0.3, 1]) + rng.standard_normal((k, 2))
    results = weakiv.from_reduced_form(coef, np.diag(1 + 1e-6 * rng.random(2 * k)))
    test = results.test(0.0, "CLR")
    assert test.pvalue_error > 0
    assert test.pvalue == pytest.approx(results.test(0.0, "CQLR").pvalue, abs=2e-4)
    draws = stats.norm.ppf(stats.qmc.Sobol(k, seed=0).random(2**12))
    statistic, pvalue = literal.Literal(coef, np.eye(2 * k), 0.0).conditional(draws)["CIL"]
    test = results.test(0.0, "CIL")
    assert test.statistic == pytest.approx(statistic, abs=1e-3)  # the perturbation
    assert test.pvalue == pytest.approx(pvalue, abs=0.01)  # three errors of the count
