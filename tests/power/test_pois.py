"""The point-optimal tests and their envelopes, against Andrews, Moreira and Stock's formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, optimize, special, stats
from support import ends, model, simulated

import weakiv
from weakiv import POIS, power
from weakiv._engines.pois import LikelihoodRatio
from weakiv.power._unbiased import _ends, solve_chords

OMEGA = np.array([[9.0, -0.9], [-0.9, 0.25]])


def draw(k, strength=8.0, seed=0):
    """R in the paper's orthonormal basis, with β = 2."""
    noise = np.random.default_rng(seed).standard_normal((k, 2)) @ linalg.cholesky(OMEGA)
    return np.outer(np.full(k, (strength * OMEGA[1, 1] / k) ** 0.5), [2, 1]) + noise


def fit(R):
    return weakiv.from_reduced_form(R, np.kron(OMEGA, np.eye(len(R))))


class Paper:
    """Equations 2.6, 2.7, 4.2 and 4.7 and Corollary 1, as printed."""

    def __init__(self, R, beta0, beta, strength, sides):
        self.k, inverse = len(R), np.linalg.inv(OMEGA)
        b0, a0 = np.array([1, -beta0]), np.array([beta0, 1])
        scale_s, scale_t = (b0 @ OMEGA @ b0) ** 0.5, (a0 @ inverse @ a0) ** 0.5
        self.S, self.T = R @ b0 / scale_s, R @ inverse @ a0 / scale_t
        lam = strength * OMEGA[1, 1]  # the paper's λ is π'Z'Zπ
        slope = inverse[0] @ a0 / scale_t
        bent = scale_t + 2 * slope * (beta - beta0)
        mirror = beta0 - scale_t * (beta - beta0) / bent, lam * bent**2 / scale_t**2
        self.points = [
            ((b - beta0) / scale_s, np.array([b, 1]) @ inverse @ a0 / scale_t, size)
            for b, size in [(beta, lam), mirror][:sides]
        ]

    def ratio(self, QS, QST):
        order, QT, above, below = self.k / 2 - 1, self.T @ self.T, 0, 0
        for c, d, lam in self.points:
            xi = lam * (c * c * QS + 2 * c * d * QST + d * d * QT)
            front = np.exp(-lam * (c * c + d * d) / 2)
            above += front * xi ** (-order / 2) * special.iv(order, xi**0.5)
            xi = lam * d * d * QT
            below += np.exp(-lam * d * d / 2) * xi ** (-order / 2) * special.iv(order, xi**0.5)
        return above / below

    def of(self, S):
        return self.ratio((S * S).sum(axis=-1), S @ self.T)


@pytest.mark.parametrize(("k", "sides"), [(1, 1), (2, 1), (2, 2), (5, 1), (5, 2), (12, 1), (12, 2)])
@pytest.mark.parametrize(("beta0", "beta"), [(-1.0, 3.0), (6.0, -8.0)])
def test_statistic_pvalue_and_critical_value_are_the_papers(k, sides, beta0, beta):
    R = draw(k, seed=k)
    test, paper = fit(R).test(beta0, POIS(beta, 6, sides)), Paper(R, beta0, beta, 6, sides)
    drawn = np.log(paper.of(stats.norm.ppf(stats.qmc.Sobol(k, seed=0).random(2**15))))
    assert test.statistic == pytest.approx(np.log(paper.of(paper.S)), abs=1e-9)
    # A count of 2^15 Sobol points is good to 0.002 near one half, and 0.001 near 5%.
    assert test.pvalue == pytest.approx((drawn > test.statistic).mean(), abs=0.005)
    assert (drawn > test.critical_value).mean() == pytest.approx(0.05, abs=0.0025)


def test_a_tiny_two_sided_pvalue_keeps_its_digits():
    R = draw(3, strength=150)
    test, paper = fit(R).test(30, POIS(2, 10)), Paper(R, 30, 2, 10, 2)
    t, level = np.linalg.norm(paper.T), paper.of(paper.S)

    def beyond(z):  # with k = 3 the rest has a χ²(2) squared length
        def excess(rest):
            return np.log(paper.ratio(z * z + rest, z * t) / level)

        return stats.norm.pdf(z) * np.exp(-optimize.brentq(excess, 0, 900) / 2)

    edge = optimize.brentq(lambda z: np.log(paper.ratio(z * z, z * t) / level), 0, 30)
    expected = 2 * (integrate.quad(beyond, 0, edge, epsabs=0)[0] + stats.norm.sf(edge))
    assert expected < 1e-20 and test.pvalue == pytest.approx(expected, rel=1e-6, abs=0)


def test_known_special_cases():
    results, beta0 = fit(draw(4)), -1.0
    # Footnote 5: against the β at which d is zero, the optimal test is AR.
    beta_ar = (OMEGA[0, 0] - OMEGA[0, 1] * beta0) / (OMEGA[0, 1] - OMEGA[1, 1] * beta0)
    for sides in (1, 2):
        found = results.test(beta0, POIS(beta_ar, 5, sides)).pvalue
        assert found == pytest.approx(results.test(beta0, "AR").pvalue, rel=1e-8)
    # Against a local alternative it is the score test.
    for step, side in ((1e-8, "greater"), (-1e-8, "less")):
        found = results.test(beta0, POIS(beta0 + step, 5, sides=1)).pvalue
        assert found == pytest.approx(results.test(beta0, weakiv.LM1(side)).pvalue, rel=1e-6)
    single = fit(draw(1))
    assert single.conf_set(POIS(1, 5)).intervals == single.conf_set("AR").intervals


def test_with_strong_instruments_it_is_the_score_test():
    """Theorem 8, at a strength where the Bessel functions overflow and cancel."""
    results, beta0 = fit(draw(4, strength=1e10)), 2 + 1e-4
    found = results.test(beta0, POIS(2, 1e10)).pvalue
    assert found == pytest.approx(results.test(beta0, "LM").pvalue, rel=1e-4)


def test_a_null_equal_to_the_alternative():
    results = fit(draw(4))
    left, at, right = results.pvalue_curve([0.99, 1, 1.01], POIS(1, 5)).iloc[:, 0]
    assert at == pytest.approx((left + right) / 2, abs=1e-4)  # the curve's bend over that step
    test = results.test(1, POIS(1, 5, sides=1))
    assert (test.pvalue, test.critical_value) == (pytest.approx(1), np.inf)
    assert test.statistic == pytest.approx(0, abs=1e-12)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-50, 50), st.sampled_from([1, 2]))
def test_units_and_the_basis_of_the_instruments_do_not_matter(log_y1, log_y2, shift, sides):
    R, A = draw(3), np.random.default_rng(1).standard_normal((3, 3)) + 2 * np.eye(3)
    y1, y2 = 10**log_y1, -(10**log_y2)
    M = np.array([[y1, y1 * shift], [0, y2]])
    moved = weakiv.from_reduced_form(A @ R @ M.T, np.kron(M @ OMEGA @ M.T, A @ A.T))
    found = moved.test((shift - 1) * y1 / y2, POIS((shift + 3) * y1 / y2, 6, sides))
    assert found.pvalue == pytest.approx(fit(R).test(-1, POIS(3, 6, sides)).pvalue, rel=1e-7)


@pytest.mark.parametrize("method", [POIS(0.8, 10), POIS(0.8, 10, 1), POIS(-3, 1000, 1)], ids=str)
@pytest.mark.parametrize("strength", [0.06, 0.3])
def test_the_set_is_where_the_pvalue_exceeds_alpha(method, strength):
    results = model(simulated(strength=strength), cov_type="nonrobust").fit()
    found, betas = results.conf_set(method), 0.5 + np.tan(np.linspace(-1.57, 1.57, 400))
    accepted = results.pvalue_curve(betas, method).iloc[:, 0] > 0.05
    assert [beta in found for beta in betas] == list(accepted)
    for end in ends(found)[np.isfinite(ends(found))]:
        if abs(end - method.beta) > 1e-8:  # the one-sided p-value jumps there
            assert results.test(end, method).pvalue == pytest.approx(0.05, abs=1e-7)


def test_with_one_instrument_the_peak_of_ar_is_no_piece_of_the_one_sided_set():
    """The score changes sign there by a jump, and AR is 34, so every test rejects."""
    found = weakiv.from_reduced_form([[3.0, 5.0]], np.eye(2)).conf_set(POIS(0.5, 25, sides=1))
    assert len(found.intervals) == 1 and 0.6 in found


def test_past_300_instruments_the_covariance_stays_diagonal():
    R = draw(400, strength=200)
    se = np.tile(np.diag(OMEGA) ** 0.5, (400, 1))
    found = weakiv.from_reduced_form(R, se=se).test(1.0, POIS(2, 200, sides=1))
    # With uncorrelated errors, S and T of (2.6) and their means (2.7) take a line each.
    S, T = R @ [1, -1] / 9.25**0.5, R @ [1 / 9, 4] / (1 / 9 + 4) ** 0.5
    c, d = 50**0.5 / 9.25**0.5, 50**0.5 * (2 / 9 + 4) / (1 / 9 + 4) ** 0.5
    # The one-sided ratio rises with |c S + d T|, whose square is a noncentral χ² given T.
    exact = stats.ncx2.sf(((S + d / c * T) ** 2).sum(), 400, (d / c) ** 2 * T @ T)
    assert found.pvalue == pytest.approx(exact, rel=1e-6)


def test_size_under_any_alternative():
    methods = [POIS(1, 5), POIS(-0.3, 50), POIS(0.5, 5), POIS(1, 5, 1), POIS(-2, 0.5, 1)]
    design = power.homoskedastic(4, 2, 0.9)
    rates = power.simulate(design, [0.5], methods, beta0=0.5, alpha=0.1, reps=2000)
    assert rates.shape == (1, 5)
    assert (abs(rates - 0.1) < 3 * (0.09 / 2000) ** 0.5).all(axis=None)


@pytest.mark.parametrize("sides", [1, 2])
def test_the_envelope_is_the_power_of_the_test_aimed_at_the_truth(sides):
    across = np.diag([1.0, 4, 9])
    design = power.Design([0.5, 1, 3], np.kron(OMEGA, across))  # λ = (0.25 + 0.25 + 1)/0.25
    methods = [POIS(4, 6, sides), POIS(-4, 6, sides), "CLR"]
    aimed, *others = power.simulate(design, [4], methods, reps=500).iloc[0]
    assert power.envelope(design, [4], sides=sides, reps=500).iloc[0] == aimed
    assert aimed > max(others) - 0.01  # two errors of a difference


@pytest.mark.parametrize(("k", "c", "pull"), [(2, 1.5, 4.0), (5, 3.0, 1.0), (8, 0.05, 9.0)])
def test_the_locally_unbiased_test_meets_both_conditions(k, c, pull):
    """(4.12) for the region (4.13), with κ1 and κ2 read off the chord."""
    low, high = np.ravel(solve_chords(LikelihoodRatio(k, 1, np.array([c]), np.array([pull])), 0.05))

    def psi(z, rest):
        xi = (c * z + pull) ** 2 + c * c * rest
        return xi ** (-(k - 2) / 4) * special.iv(k / 2 - 1, xi**0.5)

    kappa2 = (psi(high, 0) - psi(low, 0)) / (high - low)
    kappa1 = psi(low, 0) - kappa2 * low
    points = stats.qmc.Sobol(2, seed=0).random(2**16)
    z, rest = stats.norm.ppf(points[:, 0]), stats.chi2.isf(points[:, 1], k - 1)
    rejected = psi(z, rest) > kappa1 + kappa2 * z
    # 2^16 Sobol points in the plane are good to about 2e-4.
    assert rejected.mean() == pytest.approx(0.05, abs=6e-4)
    assert (z * rejected).mean() == pytest.approx(0, abs=1e-3)


def test_chords_between_the_tabulated_lengths():
    lengths = np.array([0.7, 2.9, 5.5])
    exact = solve_chords(LikelihoodRatio(4, 1, np.full(3, 2.0), 1.5 * lengths), 0.05)
    # An end that is off by 0.002 moves the size by about 1e-4.
    np.testing.assert_allclose([end(lengths) for end in _ends(4, 2, 1.5, 0.05)], exact, atol=0.002)


def test_the_locally_unbiased_envelope_is_essentially_the_two_sided_one():
    design, betas = power.homoskedastic(5, 5, 0.5), [-1.0, 1.5]
    unbiased = power.envelope(design, betas, locally_unbiased=True)
    assert unbiased.name == "locally unbiased envelope"
    np.testing.assert_allclose(unbiased, power.envelope(design, betas), atol=0.01)  # AMS, section 4
    assert (power.envelope(design, betas, sides=1) > unbiased + 0.015).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model(simulated()).fit().test(0, POIS(1, 5)), "Kronecker.*'nonrobust'"),
        (lambda: model(simulated()).fit(inference="wild").conf_set(POIS(1, 5)), "'wild'"),
        (lambda: power.simulate(power.non_kronecker(3, 5, 0.5), [0], POIS(1, 5)), "Kronecker"),
        (lambda: model(simulated(), y2="d + d2").fit().test(0, POIS(1, 5)), "not defined for 2"),
        (lambda: fit(draw(3)).test(0, POIS(1e200, 5)), "too far out"),
        (lambda: model(simulated(), Z="z1").fit(inference="wild").test(0, POIS(1, 5, 1)), "'wild'"),
        (lambda: fit(draw(3)).test(0, "pois"), "needs an alternative"),
        (lambda: POIS(1, 0), "above 0"),
        (lambda: POIS(np.inf, 5), "finite"),
        (lambda: POIS(1, 5, sides=3), "sides"),
        (
            lambda: power.envelope(
                power.homoskedastic(2, 5, 0), [1], sides=1, locally_unbiased=True
            ),
            "two-sided",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(weakiv.WeakIVError, match=message):
        call()
