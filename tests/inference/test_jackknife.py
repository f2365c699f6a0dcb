"""The jackknife's numbers: published values, the dense formulas, and invariances."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jackknife_literal import Literal
from jackknife_samples import ROBUST, courts, dummies, fingerprint, fit
from support import ends, load, reference

import weakiv
from weakiv._inference.jackknife import quadratic_forms
from weakiv._numerics import chunks

#: Conjugate gradients stop at 1e-11, and the dense pseudo-inverse loses about as much.
RTOL = 1e-7


@pytest.mark.parametrize("case", reference("jackknife"), ids=lambda case: case["name"])
def test_reference_values(case):
    data = load(case["data"])
    data = data.query(case["rows"]) if "rows" in case else data
    parts = [case[key] for key in ("y1", "y2", "X", "Z")]
    res = weakiv.IVModel(*parts, data, **case["options"]).fit(**case["fit"])
    for expression, expected in case["expect"].items():
        found = np.ravel(eval(expression, {"res": res}))
        wanted = np.array(expected["value"], float).ravel()
        np.testing.assert_allclose(found, wanted, rtol=0, atol=expected["atol"], err_msg=expression)


def random_design(seed):
    """A small sample with some of everything, and the same as dense matrices."""
    rng = np.random.default_rng(seed)
    data = courts(int(rng.integers(50, 80)), int(rng.integers(4, 14)), seed)

    def some(options, least=0):
        count = rng.integers(least, len(options) + 1)
        return {name: options[name] for name in rng.choice(list(options), count, replace=False)}

    def column(name):
        return data[[name]].to_numpy(float)

    X = some({"w": column("w"), "C(shift)": dummies(data["shift"])})
    Z = some({"z": column("z"), "C(judge)": dummies(data.judge)}, 1)
    Z |= some({"C(shift):z": dummies(data["shift"]) * column("z")}) if "z" not in Z else {}
    effects = some({name: dummies(data[name]) for name in ("cell", "day")})
    groups, weights = [None, "day", "docket"][seed % 3], [None, "weight"][seed % 2]
    intercept = bool(seed % 5 or effects or "C(shift)" in X or "C(judge)" in Z)
    options = {"groups": groups, "weights": weights, "absorb": list(effects) or None}
    results = fit(data, " + ".join(X) or None, " + ".join(Z), intercept=intercept, **options)
    W = np.hstack([np.ones((len(data), int(intercept))), *X.values(), *effects.values()])
    given = [data[name].to_numpy() if name else None for name in (groups, weights)]
    return results, Literal(*data[["y", "x"]].to_numpy().T, W, np.hstack([*Z.values()]), *given)


def assert_literal(results, literal):
    first, estimates = results.first_stage, literal.estimates()
    assert first.effective_instruments == pytest.approx(literal.effective_instruments, RTOL)
    assert first.f_tilde == pytest.approx(literal.f_tilde, RTOL)
    assert list(results.estimates) == list(results.estimates_bse) == list(estimates)
    found = np.vstack([results.estimates, results.estimates_bse]).T
    np.testing.assert_allclose(found, list(estimates.values()), RTOL)
    for method in ROBUST:
        betas = [-3.0, 0.4, 1.0, 50.0]
        expected = [literal.pvalue(beta, method) for beta in betas]
        np.testing.assert_allclose(results.pvalue_curve(betas, method)[method], expected, 10 * RTOL)


@pytest.mark.parametrize("seed", range(45))
def test_random_designs_match_the_dense_formulas(seed):
    assert_literal(*random_design(seed))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("overhead", [0, 1e9], ids=["by columns", "by clusters"])
def test_both_sums_in_narrow_chunks_match_the_dense_formulas(seed, overhead, monkeypatch):
    monkeypatch.setattr(chunks, "CACHE_NUMBERS", 100)

    def forced(middle, scores):
        if overhead:
            return quadratic_forms._by_clusters(middle, scores)
        grams = [scores[a].cross(scores[b]) for a, b in ((0, 0), (0, 1), (1, 1))]
        return quadratic_forms._by_columns(middle, grams)

    monkeypatch.setattr(quadratic_forms, "_all_pairs", forced)
    assert_literal(*random_design(seed))


def test_the_dense_matrix_has_zero_blocks_and_ignores_the_controls():
    literal = random_design(1)[1]
    same = literal.members.T @ literal.members
    assert literal.effective_instruments > 0.1
    assert abs(literal.A * same).max() < 1e-10
    assert abs(literal.A @ literal.W).max() < 1e-10


@pytest.mark.parametrize("seed", range(12))
def test_sets_hold_exactly_what_the_dense_tests_accept(seed):
    results, literal = random_design(seed)
    betas = 0.5 + np.tan(np.linspace(-1.57, 1.57, 21))
    for method, alpha in zip(ROBUST, (0.05, 0.2, 0.1), strict=True):
        found = results.conf_set(method, alpha)
        assert [b in found for b in betas] == [literal.pvalue(b, method) > alpha for b in betas]
        for end in ends(found)[np.isfinite(ends(found))]:
            step = 1e-6 * (1 + abs(end))
            below, above = (literal.pvalue(end + d, method) > alpha for d in (-step, step))
            assert below != above
    assert results.params.iloc[0] in results.conf_set("LM")


@pytest.mark.parametrize("method", [*ROBUST, "Wald"])
def test_at_the_ends_of_a_set_the_statistic_is_critical(method):
    results = fit(courts(600, 40))
    (interval,) = results.conf_set(method, 0.1).intervals
    for end in interval:
        test = results.test(end, method, alpha=0.1)
        assert test.pvalue == pytest.approx(0.1, 1e-9)
        assert test.statistic == pytest.approx(test.critical_value, 1e-9)


def test_ar_at_infinity_is_f_tilde():
    results = fit(courts(), groups="day")
    assert results.test(-1e300, "AR").statistic == pytest.approx(results.first_stage.f_tilde)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(-30, 30), st.integers(-30, 30), st.floats(-1e4, 1e4), st.booleans())
def test_units_shifts_and_the_order_of_rows_change_nothing(up, across, slope, clustered):
    data, options = courts(), {"absorb": "cell", "groups": "day" if clustered else None}
    moved = data.assign(
        y=(data.y + slope * data.x + 1e5 + 7 * data.w) * 10.0**up,
        x=(data.x - 1e5) * 10.0**across,
        w=data.w + 1e6,
    ).sample(frac=1, random_state=0)
    before, after = fit(data, **options), fit(moved, **options)
    # A mean of 1e5 or a slope of 1e4 costs that many digits in the data themselves.
    for method in ROBUST:
        back = ends(after.conf_set(method)) / 10.0 ** (up - across) - slope
        np.testing.assert_allclose(back, ends(before.conf_set(method)), atol=1e-7)


@pytest.mark.parametrize("groups", [None, "day"])
def test_frequency_weights_equal_repeated_rows(groups):
    data, options = courts(120, 40), {"absorb": "cell", "groups": groups}
    weighted = fit(data, weights="count", weights_type="fweights", **options)
    repeated = fit(data.loc[data.index.repeat(data["count"])], **options)
    assert weighted.nobs == repeated.nobs
    np.testing.assert_allclose(fingerprint(weighted), fingerprint(repeated), RTOL)


@pytest.mark.parametrize("groups", [None, "docket"])
def test_absorbed_sparse_and_dense_dummies_agree(groups):
    data = courts()
    absorbed = fit(data, absorb="cell + shift", groups=groups)
    in_x = fit(data, "w + C(cell) + C(shift)", groups=groups)
    X = np.column_stack([data.w, dummies(data.cell)[:, 1:], dummies(data["shift"])[:, 1:]])
    ids = data[groups] if groups else None
    dense = weakiv.IVModel(data.y, data.x, X, dummies(data.judge)[:, 1:], groups=ids)
    for other in (in_x, dense.fit(inference="jackknife")):
        np.testing.assert_allclose(fingerprint(other), fingerprint(absorbed), RTOL)


@pytest.mark.parametrize("role", ["X", "Z"])
def test_slopes_on_a_variable_far_from_zero_lose_nothing(role):
    data = courts()
    parts = {"X": "C(shift) + C(shift):t"} if role == "X" else {"Z": "C(judge) + C(judge):t"}
    near, far = (fit(data.assign(t=data.z + origin), **parts) for origin in (0, 202_001))
    np.testing.assert_allclose(fingerprint(far), fingerprint(near), RTOL)


def test_clusters_of_one_row_are_independent_rows():
    data = courts().assign(row=np.arange(300))
    rows, clusters = fit(data, absorb="cell"), fit(data, absorb="cell", groups="row")
    np.testing.assert_allclose(fingerprint(clusters, False), fingerprint(rows, False), RTOL)


def test_memory_is_far_below_the_rows_squared():
    rng, n = np.random.default_rng(0), 30_000
    data = pd.DataFrame(rng.integers(400, size=(n, 2)), columns=["judge", "cell"])
    data[["y", "x", "w"]] = rng.normal(size=(n, 3))
    tracemalloc.start()
    fit(data, absorb="cell")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * 800  # under even one dense copy of the dummies
