"""CIL under the user's weight, against Proposition 2 of Moreira, Sharifvaghefi and Ridder."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from literal import Literal
from scipy import stats
from support import ends, model, simulated

import weakiv
from weakiv import CIL, power
from weakiv._engines.measure import WeightMeasure
from weakiv._engines.supplied import Supplied


def cauchy(beta):
    return 1 / (1 + beta**2)


def box(low, high):
    return lambda beta: (beta > low) & (beta < high)


def draw(k, strength, seed=1):
    """R and a general Σ, with β = 0.5."""
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((2 * k, 3 * k)) / (3 * k) ** 0.5
    mean = np.kron([0.5, 1], np.full(k, (strength / k) ** 0.5))
    return (mean + factor @ rng.standard_normal(3 * k)).reshape(2, k).T, factor @ factor.T


def default_weight(cov, beta0):
    k = len(cov) // 2

    def weight(beta):
        b = beta[:, None, None]
        omega = cov[:k, :k] - b * (cov[:k, k:] + cov[k:, :k]) + b**2 * cov[k:, k:]
        return abs(beta - beta0) ** (k - 2) / np.sqrt(np.linalg.det(omega))

    return weight


def literal(coef, cov, beta0, weight, support):
    """log IL for the data and then for 4,096 draws of S, by a fixed rule over the support."""
    slow, (nodes, masses) = Literal(coef, cov, beta0), np.polynomial.legendre.leggauss(200)
    S = np.vstack([slow.S, stats.norm.ppf(stats.qmc.Sobol(slow.k, seed=0).random(2**12))])
    r, (low, high) = slow.r + (S - slow.S) @ slow.shift.T, np.arctan(support)
    betas = np.tan(low + (high - low) * (nodes + 1) / 2)
    total = np.full(len(S), -np.inf)
    for beta, mass in zip(betas, masses * (high - low) / 2 * (1 + betas**2), strict=True):
        B = np.kron([[1], [-beta]], np.eye(slow.k))
        ar = np.vecdot(r @ B @ np.linalg.inv(B.T @ cov @ B), r @ B)
        total = np.logaddexp(total, np.log(mass * weight(beta)) - ar / 2)
    return total + np.vecdot(S, S) / 2


@pytest.mark.parametrize(
    ("k", "strength", "beta0", "weight", "support"),
    [
        (1, 5, 0.0, cauchy, (-np.inf, np.inf)),
        (2, 0, -0.25, cauchy, (-np.inf, np.inf)),
        (4, 10, 0.1, cauchy, (-np.inf, np.inf)),
        (3, 10, 0.1, box(0.313, 1.7771), (0.313, 1.7771)),
        (4, 10, 0.1, stats.norm(5.1234, 1e-3).pdf, (5.11, 5.14)),  # far narrower than the mesh
        (4, 10, 0.1, stats.norm(0.1, 1e-3).pdf, (0.09, 0.11)),  # IL differs from 1 by 1e-5
        (1, 5, 0.1, stats.norm(0.1, 1e-3).pdf, (0.09, 0.11)),
        (4, 1e4, 0.485, stats.norm(-1, 0.1).pdf, (0.0, 0.7)),  # the data are 15 deviations away
        (4, 1e4, 0.485, box(3, 3.1), (3, 3.1)),  # the likelihood is e^-5500 there
    ],
)
def test_statistic_pvalue_and_critical_value(k, strength, beta0, weight, support):
    coef, cov = draw(k, strength)
    test = weakiv.from_reduced_form(coef, cov).test(beta0, CIL(weight))
    observed, *drawn = literal(coef, cov, beta0, weight, support)
    assert test.statistic == pytest.approx(observed, abs=1e-6)
    # A count of 4,096 Sobol points is good to 0.003, and to 0.0015 near 5%.
    assert test.pvalue == pytest.approx(np.mean(drawn >= observed), abs=0.008)
    assert np.mean(np.array(drawn) > test.critical_value) == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize(("strength", "step"), [(10, 1.0), (1e8, 2e-4)])
def test_a_point_mass_gives_the_neyman_pearson_test(strength, step):
    """Under a Kronecker Σ, a step towards β on one instrument's line is a one-sided z test."""
    results = weakiv.from_reduced_form(np.array([[0.5, 1]]) * strength**0.5, np.eye(2))
    found = results.test(0.5 - step, CIL(box(0.6, 0.61))).pvalue
    assert found == pytest.approx(results.test(0.5 - step, "LM1").pvalue, abs=0.002)


@pytest.mark.parametrize("k", [2, 3, 6, 20])
def test_the_papers_weight_gives_cil_back(k):
    coef, cov = draw(k, 12)
    results = weakiv.from_reduced_form(coef, cov)
    found, expected = results.test(0.1, CIL(default_weight(cov, 0.1))), results.test(0.1, "CIL")
    assert found.statistic == pytest.approx(expected.statistic, abs=1e-5)
    assert found.pvalue == pytest.approx(expected.pvalue, abs=0.001)  # two meshes, the same draws


def test_the_papers_weight_in_the_near_singular_design():
    design = power.near_singular(5, 10)

    def weight(beta):  # det Ω(β) in closed form, since its entries cancel to 1e-10
        plus, minus = ((1 + sign * 100 * beta) ** 2 + 1e-6 * beta**2 for sign in (1, -1))
        return abs(beta) ** 3 / np.sqrt(plus**2 * minus**3)

    rates = power.simulate(design, [0.6], ["CIL", CIL(weight)], reps=50).iloc[0]
    assert 0.3 < rates.iloc[0] < 0.8 and abs(rates.iloc[0] - rates.iloc[1]) <= 0.02  # one decision


def test_without_a_weight_it_is_the_named_test():
    for instruments in ("z1", "z1 + z2 + z3"):
        results = model(simulated(), Z=instruments).fit()
        assert repr(results.test(0.2, CIL())) == repr(results.test(0.2, "CIL"))
        assert results.conf_set(CIL()) == results.conf_set("CIL")


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.floats(-8, 8), st.floats(-100, 100))
def test_the_weight_is_in_the_users_units_and_its_scale_does_not_matter(log_unit, log_scale):
    (coef, cov), unit = draw(3, 10), 10**log_unit
    M = np.array([[unit, 3 * unit], [0, 1]])
    big = np.kron(M, np.eye(3))
    moved = weakiv.from_reduced_form(coef @ M.T, big @ cov @ big.T)
    found = moved.test(3 * unit, CIL(lambda beta: 10**log_scale * cauchy(beta / unit - 3)))
    expected = weakiv.from_reduced_form(coef, cov).test(0, CIL(cauchy))
    assert found.pvalue == pytest.approx(expected.pvalue, abs=1e-4)  # single precision


@pytest.mark.parametrize("weight", [cauchy, box(0.9, 1.2)], ids=["cauchy", "box"])
def test_the_set_is_where_the_pvalue_exceeds_alpha(weight):
    results, method = weakiv.from_reduced_form(*draw(2, 30)), CIL(weight)
    found, betas = results.conf_set(method), 0.5 + np.tan(np.linspace(-1.5, 1.5, 40)) / 2
    accepted = results.pvalue_curve(betas, method).iloc[:, 0] > 0.05
    assert [beta in found for beta in betas] == list(accepted)
    for end in ends(found)[np.isfinite(ends(found))]:
        assert results.test(end, method).pvalue == pytest.approx(0.05, abs=0.001)


def test_size():
    methods = [CIL(cauchy), CIL(box(1, 2))]
    design = power.non_kronecker(3, 4, 0.9)
    rates = power.simulate(design, [0.5], methods, beta0=0.5, alpha=0.2, reps=400)
    assert (abs(rates - 0.2) < 3 * (0.16 / 400) ** 0.5).all(axis=None)


def test_sign_flips_rank_the_statistic():
    """With many rows the flips are close to normal draws, so the two p-values are too."""
    data, method = simulated(n=1500, strength=0.1), CIL(box(0.4, 2))
    wild, plain = (model(data).fit(inference=kind) for kind in ("wild", "asymptotic"))
    test = wild.test(0.2, method)
    assert test.smallest_pvalue is not None
    assert test.pvalue == pytest.approx(plain.test(0.2, method).pvalue, abs=0.03)


@pytest.mark.parametrize(
    ("weight", "total"),
    [
        (lambda b: np.exp(-abs(b - 1)) / np.sqrt(abs(b - 1)), 2 * np.pi**0.5),
        (lambda b: (1 + abs(b)) ** -1.25, 8),
        (lambda b: np.exp(b) / (1 + np.exp(b)) ** 2, 1),  # NaN from 710 on
        (lambda b: np.interp(b, [-1, 0.123, 2], [0, 1, 0]), 1.5),
        (box(1234.5, 1251), 16.5),
        (stats.gamma(0.3).pdf, 1),
        (stats.beta(0.5, 0.5).pdf, 1),
        (stats.laplace(1e-8, 1e-9).pdf, 1),
    ],
)
def test_awkward_weights_are_integrated(weight, total):
    measure = WeightMeasure(Supplied(weight, "beta"))
    cuts = np.array([-np.inf, 0.3217, 0.3218, 1240.01, np.inf])
    assert measure.between(cuts[:-1], cuts[1:]).sum() == pytest.approx(total, rel=1e-6)


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (lambda b: b * np.exp(-(b**2)), r"is negative: it is -0.368 at beta = -(1|0\.99)"),
        (lambda b: cauchy(b) - 1e-9, "is negative"),
        (lambda b: 1.0, "diverges.*as .beta. grows"),
        (lambda b: 1 / (1 + abs(b)), "diverges.*as .beta. grows"),
        (lambda b: np.exp(-(b**2)) + 1e-40 * (b > 0), "diverges.*as .beta. grows"),
        (lambda b: np.exp(-(b**2)) / abs(b), "diverges.*near beta = 0"),
        (lambda b: np.exp(-(b**2)) / abs(b - 1.234567), "diverges.*near beta = 1.23457"),
        (lambda b: np.exp(-(b**2)) / (b - 0.5) ** 2, "diverges.*near beta = 0.5"),
        (np.exp, "diverges"),
        (lambda b: np.sqrt(b) * np.exp(-b), "returned NaN"),
        (np.zeros_like, "is zero"),
        (lambda b: cauchy(b) * (1 + np.cos(b)), "too irregular"),
        (lambda b: 1 if b > 0 else 0, "called with an array of beta.*np.vectorize"),
        (lambda b: b[:3], "one number for each"),
        (lambda b: None, "real numbers"),
        (lambda b: cauchy(b) + 0j, "real numbers"),
    ],
)
def test_bad_weights(weight, message):
    with pytest.raises(weakiv.WeakIVError, match=message):
        weakiv.from_reduced_form(*draw(2, 5)).test(0, CIL(weight))


def test_a_weight_must_be_a_function_of_one_coefficient():
    with pytest.raises(TypeError, match="a function of an array"):
        CIL(stats.norm())
    with pytest.raises(weakiv.WeakIVError, match="not defined for 2"):
        model(simulated(), y2="d + d2").fit().test(0, CIL(cauchy))
