"""The paths for many instruments and for summary data, against dense and literal formulas."""

import tracemalloc

import literal
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import SIMULATED, SIX, ends, load

import weakiv
from weakiv import WeakIVError, from_reduced_form
from weakiv._reduced import sigma
from weakiv._reduced.mesh.cholesky import CholeskyMeshBuilder
from weakiv._reduced.mesh.circle import FEW_INSTRUMENTS
from weakiv._reduced.mesh.diagonal import DiagonalMeshBuilder
from weakiv._reduced.mesh.frames import FrameMeshBuilder
from weakiv._reduced.published import read_reduced_form

K = FEW_INSTRUMENTS + 5
CIRCLES = {
    "independent": DiagonalMeshBuilder,
    "overlapping": DiagonalMeshBuilder,
    "dense": CholeskyMeshBuilder,
}


def case(kind, seed=0, strength=1.5, k=K):
    """Estimates with a true coefficient of 0.5, and their covariance."""
    rng = np.random.default_rng(seed)
    first, second = rng.uniform(0.5, 2, (2, k))
    cross = np.diag(first * second * rng.uniform(-0.3, 0.8, k) * (kind != "independent"))
    cov = np.block([[np.diag(first**2), cross], [cross, np.diag(second**2)]])
    if kind == "dense":
        root = rng.standard_normal((2 * k, k))
        cov += root @ root.T / k
    mean = np.kron([0.5, 1], strength * rng.standard_normal(k))
    return (mean + np.linalg.cholesky(cov) @ rng.standard_normal(2 * k)).reshape(2, k).T, cov


def variants(k, seed=0):
    rng = np.random.default_rng(seed)
    se = rng.uniform(0.005, 0.02, (k, 2))
    return np.outer(se[:, 1] * rng.standard_normal(k), [0.5, 1]) + rng.normal(0, se), se


@pytest.mark.parametrize("kind", CIRCLES)
def test_against_the_papers_formulas(kind):
    coef, cov = case(kind)
    assert isinstance(read_reduced_form(coef, cov).sigma.circle, CIRCLES[kind])
    results, slow = from_reduced_form(coef, cov), literal.Literal(coef, cov, 0.7)
    gap = slow.AR - slow.TT
    closed = {"AR": slow.AR, "LM": slow.LM}
    closed["CQLR"] = (gap + np.sqrt(gap**2 + 4 * slow.LM * slow.TT)) / 2
    for method, expected in closed.items():
        assert results.test(0.7, method).statistic == pytest.approx(expected, rel=1e-9)
    draws = stats.norm.ppf(stats.qmc.Sobol(K, seed=0).random(2**12))
    for method, values in slow.on_grid(np.vstack([slow.S, draws]), 801).items():
        test, counted = results.test(0.7, method), (values[1:] >= values[0]).mean()
        # A grid misses a minimum by a square of its step, and integrates almost exactly.
        assert test.statistic == pytest.approx(values[0], abs=1e-3 if method == "CLR" else 1e-6)
        assert 0.005 < counted < 0.995
        assert test.pvalue == pytest.approx(
            counted, abs=3 * (counted * (1 - counted) / 2**12) ** 0.5
        )


@pytest.mark.parametrize("kind", ["overlapping", "dense"])
def test_sets_equal_those_of_the_general_path(kind, monkeypatch):
    """Recombining the instruments changes no test, and fills Σ's blocks."""
    coef, cov = case(kind, seed=1, strength=2.5)
    fast = from_reduced_form(coef, cov)
    found = {method: fast.conf_set(method) for method in SIX}
    monkeypatch.setattr(sigma, "FEW_INSTRUMENTS", 10 * K)
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((K, K)))[0]
    both = np.kron(np.eye(2), turn)
    turned = turn @ coef, both @ cov @ both.T
    assert isinstance(read_reduced_form(*turned).sigma.circle, FrameMeshBuilder)
    general = from_reduced_form(*turned)
    for method in SIX:
        assert np.isfinite(ends(found[method])).any()
        if method not in SIMULATED:
            np.testing.assert_allclose(ends(found[method]), ends(general.conf_set(method)), 1e-8)
            continue
        for end in filter(np.isfinite, ends(found[method]).ravel()):
            # The draws are turned too, so two simulation errors lie between the p-values.
            assert general.test(end, method).pvalue == pytest.approx(0.05, abs=0.004)


def test_an_ill_conditioned_covariance_leaves_the_quick_path():
    coef, cov = case("dense")
    values, axes = np.linalg.eigh(cov)
    values[: K + 3] *= 1e-8  # more than k directions, so that Ω is nearly singular at every null
    cov = axes * values @ axes.T
    assert isinstance(read_reduced_form(coef, cov).sigma.circle, FrameMeshBuilder)
    B = np.kron([[1], [-0.7]], np.eye(K))
    root = np.linalg.qr((axes * values**0.5).T @ B, mode="r")
    expected = np.square(np.linalg.solve(root.T, coef @ [1, -0.7])).sum()
    # Forming cov leaves its small eigenvalues about eight digits.
    assert from_reduced_form(coef, cov).test(0.7, "AR").statistic == pytest.approx(expected, 1e-6)


def test_standard_errors_are_a_diagonal_covariance():
    coef, se = variants(400)  # more than a dense covariance may have
    short, full = (
        from_reduced_form(coef, se=se),
        from_reduced_form(coef, np.diag(se.T.ravel() ** 2)),
    )
    for method in SIX:
        assert short.test(0.4, method).pvalue == pytest.approx(full.test(0.4, method).pvalue, 1e-5)


def test_5000_instruments_are_sums_and_need_no_square_matrix():
    k = 5000
    coef, se = variants(k)
    (outcome, exposure), (first, second) = coef.T, se.T**2

    def ar(beta):
        return ((outcome - beta * exposure) ** 2 / (first + beta**2 * second)).sum()

    tracemalloc.start()
    results = from_reduced_form(coef, se=se)
    tests = {method: results.test(0.47, method) for method in SIX}
    found = results.conf_set("AR")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * k**2
    variance = first + 0.47**2 * second
    D = (exposure * first + 0.47 * outcome * second) / variance**1.5
    score = (outcome - 0.47 * exposure) / variance**0.5 @ D
    least = optimize.minimize_scalar(ar, (0, 0.5, 1)).fun
    assert tests["AR"].statistic == pytest.approx(ar(0.47), rel=1e-10)
    assert tests["LM"].statistic == pytest.approx(score**2 / (D @ D), rel=1e-8)
    assert tests["CLR"].statistic == pytest.approx(ar(0.47) - least, abs=1e-6)
    betas = np.tan((np.arange(3000) + 0.5) * np.pi / 3000 - np.pi / 2)
    logs = [-(ar(beta) + np.log(first + beta**2 * second).sum()) / 2 for beta in betas]
    logs += (k - 2) * np.log(abs(betas - 0.47)) + np.log((1 + betas**2) * np.pi / 3000)
    assert tests["CIL"].statistic == pytest.approx(ar(0.47) / 2 + special.logsumexp(logs), abs=1e-5)
    assert len(found.intervals) == 1
    for end in found.intervals[0]:
        assert ar(end) == pytest.approx(stats.chi2.isf(0.05, k), rel=1e-9)


def test_ivw_is_weighted_least_squares_through_the_origin():
    coef, se = variants(30)
    results, x, y = from_reduced_form(coef, se=se), coef[:, 1] / se[:, 0], coef[:, 0] / se[:, 0]
    assert results.estimates["IVW"].item() == pytest.approx(x @ y / (x @ x), rel=1e-10)


def test_body_mass_on_itself():
    """Two samples of one trait: the truth is 1, and weak instruments pull IVW below it."""
    data = load("mr_bmi_bmi.csv.xz")
    coef, se = (data[[f"{v}.outcome", f"{v}.exposure"]] for v in ("beta", "se"))
    results = from_reduced_form(coef, se=se)
    assert 1 in results.conf_set("CLR")
    assert results.estimates["IVW"].item() not in results.conf_set("CLR")


ONES = np.ones((3, 2))


@pytest.mark.parametrize(
    ("coef", "options", "message"),
    [
        (np.ones((20_001, 2)), {"se": np.ones((20_001, 2))}, "limit is 20,000"),
        (np.ones((301, 2)), {"cov": np.eye(602) + 0.1}, "limit is 300 .* pass se="),
        (ONES, {"se": ONES.T}, "must be k x 2"),
        (ONES, {"se": ONES[:2]}, "se has 2 rows and coef has 3"),
        (ONES, {"se": ONES * [[1], [0], [1]]}, "not in 1 row: the first is at position 1"),
        (ONES, {"se": ONES * np.nan}, "se"),
        (pd.DataFrame(ONES), {"se": pd.DataFrame(ONES)[::-1]}, "different row labels"),
    ],
)
def test_refusals(coef, options, message):
    with pytest.raises(WeakIVError, match=message):
        from_reduced_form(coef, **options)


def test_summary_data_are_saved_in_linear_room(tmp_path):
    coef, se = variants(1000)
    results = from_reduced_form(coef, se=se)
    results.save(tmp_path / "saved")
    assert (tmp_path / "saved").stat().st_size < 1000**2
    assert (
        weakiv.load(tmp_path / "saved").test(0.4, "CLR").pvalue == results.test(0.4, "CLR").pvalue
    )
