"""Null-imposed and wild inference, and the warning that points to them."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from literal import Literal
from scipy import fft
from support import SIX, ends, model, simulated

import weakiv


def partialled(data, instruments):
    X = np.column_stack([np.ones(len(data)), data.x1, data.x2])
    columns = data[["y", "d", *instruments]].to_numpy()
    columns = columns - X @ np.linalg.lstsq(X, columns)[0]
    return columns[:, 0], columns[:, 1], np.linalg.qr(columns[:, 2:])[0]


def literal_wild(membership, y1, y2, Z, beta0):
    """The four steps of docs/small-samples.md, and, for few clusters, every pattern of signs."""
    G, k = len(membership), Z.shape[1]
    a, b = membership @ (Z * (y1 - beta0 * y2)[:, None]), membership @ (Z * y2[:, None])
    H = np.einsum("gn,ni,nj->gij", membership, Z, Z)
    w = 1 - a @ np.linalg.solve(a.T @ a, a.sum(axis=0))
    pi = np.linalg.solve(np.tensordot(w, H, 1), w @ b)
    E = b - H @ pi - a @ np.linalg.lstsq(a, b - H @ pi)[0]
    r = pi @ np.linalg.solve(E.T @ E, pi) * w.mean() * (G - 2 * k - 2) / G
    scores = np.hstack([a, b - H @ pi * (max(0, 1 - 1.5 * k / r) if r > 0 else 0)])
    slow = Literal(np.column_stack([a.sum(axis=0), b.sum(axis=0)]), scores.T @ scores, 0.0)
    values, vectors = np.linalg.eigh(a.T @ a)
    signs = np.array(list(product([1, -1], repeat=G))) if G <= 12 else np.ones((1, G))
    return slow, signs @ a @ (vectors / np.sqrt(values)) @ vectors.T


@pytest.mark.parametrize("clusters", [6, 12])
def test_wild_ar_is_the_enumeration(clusters):
    data = simulated(n=120, firms=clusters)
    results = model(data, X=None, Z="z1", groups="firm", intercept=False).fit(inference="wild")
    for beta0 in (-1, 0.5, 2):
        sums = (data.z1 * (data.y - beta0 * data.d)).groupby(data.firm).sum().to_numpy()
        flipped = abs(np.array(list(product([1, -1], repeat=clusters))) @ sums)
        test = results.test(beta0)
        assert test.pvalue == (flipped >= abs(sums.sum()) - 1e-9).mean()
        assert (test.pvalue_error, test.smallest_pvalue) == (0, 2 / 2**clusters)


@pytest.mark.parametrize("strength", [0.1, 1.0])
@pytest.mark.parametrize("series", [False, True])
def test_wild_follows_its_four_steps(series, strength):
    data = simulated(n=96, firms=12, strength=strength, seed=2)
    options, membership = {"groups": "firm"}, np.eye(12)[data.firm].T
    if series:
        cosines = [fft.dct(np.eye(size), axis=0, norm="ortho") for size in (12, 96)]
        options, membership = {"maxlags": 7}, np.sqrt(96 / 12) * cosines[0].T @ cosines[1][:12]
    results = model(data, Z="z1 + z2", **options).fit(inference="wild")
    slow, draws = literal_wild(membership, *partialled(data, ["z1", "z2"]), beta0=0.2)
    K = (draws @ slow.D) ** 2 / (slow.D @ slow.D)
    J = (draws**2).sum(axis=1) - K
    gap = K + J - slow.TT
    drawn = {"AR": K + J, "LM": K, "CQLR": (gap + np.sqrt(gap**2 + 4 * K * slow.TT)) / 2}
    drawn["PI"] = K + results.test(0.2, "PI").weight * J
    expected = {name: (v[0], (v >= v[0] - 1e-9).mean()) for name, v in drawn.items()}
    for method, (statistic, pvalue) in (expected | slow.conditional(draws)).items():
        test = results.test(0.2, method)
        assert test.statistic == pytest.approx(statistic, abs=1e-3)  # the literal grid's spacing
        assert test.pvalue == pytest.approx(
            pvalue, abs=0 if method in drawn else 0.002
        )  # near-ties
    assert ("12 cosine pseudo-clusters" in str(results.summary(methods="AR"))) == series


@pytest.mark.parametrize(("maxlags", "count"), [(1, 20), (4, 20), (5, 17), (30, 14)])
def test_the_number_of_pseudo_clusters(maxlags, count):
    built = model(simulated(n=100, firms=1), Z="z1 + z2 + z3 + z4", maxlags=maxlags)
    assert f"{count} cosine" in str(built.fit(inference="wild").summary(methods="AR"))


def test_tiny_clusters_and_rows_use_the_same_steps():
    data = simulated(n=120, firms=120)
    instruments = "z1 + z2 + z3 + z4 + z1:z2 + z3:z4"
    data["pair"] = np.minimum(data.index, 100 + data.index % 10)
    for groups, options in ((data.firm, {}), (data.pair, {"groups": "pair"})):
        results = model(data, Z=instruments, **options).fit(inference="wild")
        frame = data.assign(a=data.z1 * data.z2, b=data.z3 * data.z4)
        y1, y2, Z = partialled(frame, ["z1", "z2", "z3", "z4", "a", "b"])
        slow = literal_wild(np.eye(groups.nunique())[groups].T, y1, y2, Z, 0.2)[0]
        assert results.test(0.2, "LM").statistic == pytest.approx(slow.LM, rel=1e-8)


def test_null_imposed_is_stock_and_wrights_s():
    data = simulated()
    y1, y2, Z = partialled(data, ["z1", "z2", "z3"])
    scores = np.eye(30)[data.firm].T @ np.hstack([Z * y1[:, None], Z * y2[:, None]])
    slow = Literal(scores.sum(axis=0).reshape(2, 3).T, scores.T @ scores, 0.2)
    built = model(data, groups="firm")
    imposed = built.fit(inference="null-imposed")
    assert imposed.test(0.2, "AR").statistic == pytest.approx(slow.AR)
    assert imposed.test(0.2, "LM").statistic == pytest.approx(slow.LM)
    for results in (imposed, built.fit(inference="wild")):
        assert results.bse.equals(built.fit().bse)
        assert results.estimates.equals(built.fit().estimates)
        assert results.first_stage.effective_f == built.fit().first_stage.effective_f


@pytest.mark.parametrize("options", [{}, {"groups": "firm"}])
def test_wild_ignores_row_order_ids_and_units(options):
    data = simulated()
    other = data.sample(frac=1, random_state=0).assign(y=lambda d: 1e6 * d.y)
    other["firm"] = other.firm.map("firm {}".format)
    first, second = (model(frame, **options).fit(inference="wild") for frame in (data, other))
    np.testing.assert_array_equal(first.pvalue_curve([0.3], SIX), second.pvalue_curve([3e5], SIX))


@pytest.mark.parametrize("strength", [0.07, 0.5])
def test_wild_sets_agree_with_wild_tests(strength):
    results = model(simulated(strength=strength), groups="firm").fit(inference="wild")
    probes = np.tan(np.linspace(-1.5, 1.5, 31))
    for method in SIX:
        found = results.conf_set(method)
        pvalues = results.pvalue_curve(probes, method)[method]
        # Within a few draws of α, a counted p-value wanders back and forth.
        clear = abs(pvalues - 0.05) > 0.001
        assert [beta in found for beta in probes[clear]] == list(pvalues[clear] > 0.05)
        for end in ends(found)[np.isfinite(ends(found))]:
            assert (
                results.test(end, method).pvalue == pytest.approx(0.05, abs=0.002) or method == "PI"
            )


def test_clusters_without_scores_add_only_ties():
    """Absorbed singletons have zero scores, so flipping them repeats the observed statistic."""
    data = simulated(n=90, firms=9, strength=0.4)
    padded = pd.concat([data, simulated(n=3, firms=3).assign(firm=[20, 21, 22])])
    for frame in (data, padded):
        results = model(frame, Z="z1 + z2", groups="firm", absorb="firm").fit(inference="wild")
        counts = results.pvalue_curve([-0.5, 0.2, 3.0], SIX) * 2**9
        np.testing.assert_array_equal(counts, counts.round())
        assert (counts >= 1).all(axis=None)


def test_five_clusters_cannot_reject():
    results = model(simulated(n=100, firms=5), Z="z1", groups="firm").fit(inference="wild")
    assert results.conf_set().intervals == ((-np.inf, np.inf),)
    assert results.test(100).critical_value >= results.test(100).statistic
    assert "cannot reject" in " ".join(str(results.summary()).split())


def test_wild_keeps_its_size_where_the_default_does_not():
    rejected = []
    for seed in range(400):
        built = model(simulated(n=150, firms=15, seed=seed), Z="z1 + z2 + z3 + z4", groups="firm")
        tests = [
            built.fit(inference=name).test(0.5, "AR", draws=399) for name in ("asymptotic", "wild")
        ]
        rejected.append([test.reject for test in tests])
    default, wild = np.mean(rejected, axis=0)
    assert default > 0.15 and 0.02 < wild < 0.08  # 5% give or take three standard errors


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "nonrobust"},
        {"groups": "firm + year"},
        {"cov_type": "hac-panel", "groups": "firm", "time": "year"},
    ],
)
def test_wild_refuses_what_it_cannot_serve(options):
    with pytest.raises(ValueError, match="cannot serve"):
        model(simulated(), **options).fit(inference="wild")


def test_the_warning(card):
    four = "z1 + z2 + z3 + z4"
    for data, options in (
        (simulated(n=500, firms=50), {"groups": "firm"}),
        (simulated(n=100, firms=1), {"maxlags": 3}),
    ):
        with pytest.warns(weakiv.SmallSampleWarning, match="inference='wild'") as caught:
            results = model(data, Z=four, **options).fit()
        assert caught[0].filename == __file__
        assert "too small" in " ".join(str(results.summary(methods="AR")).split())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        weakiv.IVModel("lwage", "educ", "exper + black", "nearc2 + nearc4", card).fit()
        model(simulated(n=3000, firms=300), Z=four, groups="firm").fit()
        model(simulated(), Z=four, groups="firm").fit(inference="wild")


def test_the_warning_about_many_fixed_effects():
    pairs = simulated(firms=180)
    with pytest.warns(weakiv.SmallSampleWarning, match="182 controls and fixed effects"):
        model(pairs, absorb="firm").fit(inference="wild")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model(pairs, absorb="firm", groups="firm").fit(inference="wild")
