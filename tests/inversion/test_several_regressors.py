import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from ivmodels import tests as ivmodels
from ivmodels.confidence_set import ConfidenceSet
from linearmodels import IV2SLS
from matplotlib import pyplot
from scipy import optimize, stats
from support import ends, model, simulated

import weakiv

DATA = simulated(n=600)
Z = ["z1", "z2", "z3", "z4"]
NULL = np.array([0.4, -0.8])


def two(data=DATA, y2=("d", "d2"), **options):
    return model(data, "yy", list(y2), Z=Z, **options)


def arrays(data, **columns):
    columns = {"Z": Z, "y": "yy", "C": ["x1", "x2"], **columns}
    return {role: data[names].to_numpy(float) for role, names in columns.items()}


def wald(data, outcome, **fit):
    exog = sm.add_constant(data[["x1", "x2", *Z]])
    fitted = sm.OLS(outcome, exog).fit(**{"cov_type": "HC1", **fit})
    return fitted.wald_test(np.eye(7)[3:], scalar=True, use_f=False).statistic


def reduced_form(data, columns):
    """R and the HC1 covariance of vec R, computed directly."""
    exog = np.linalg.qr(sm.add_constant(data[["x1", "x2", *Z]]))[0]
    Y = data[columns].to_numpy()
    V = Y - exog @ exog.T @ Y
    scores = np.hstack([exog[:, 3:] * v[:, None] for v in V.T])
    return exog[:, 3:].T @ Y, scores.T @ scores * len(data) / (len(data) - 7)


def quadratic(R, cov, b):
    B = np.kron(np.array(b)[:, None], np.eye(len(R)))
    return R @ b @ np.linalg.solve(B.T @ cov @ B, R @ b)


def least_on_circle(function):
    angles = np.linspace(0, np.pi, 721)
    best = angles[np.argmin([function(t) for t in angles])]
    options = {"bounds": (best - 0.005, best + 0.005), "options": {"xatol": 1e-10}}
    return optimize.minimize_scalar(function, **options).fun


@pytest.mark.parametrize(
    ("cov_type", "keywords"),
    [("HC3", {}), ("nonrobust", {}), ("cluster", {"groups": DATA.firm}), ("HAC", {"maxlags": 3})],
)
def test_joint_ar_is_statsmodels_wald(cov_type, keywords):
    expected = wald(DATA, DATA.yy - DATA[["d", "d2"]] @ NULL, cov_type=cov_type, cov_kwds=keywords)
    test = two(cov_type=cov_type, **keywords).fit().test(NULL)
    assert (test.method, test.statistic) == ("AR", pytest.approx(expected, rel=1e-9))


def test_k_j_and_cqlr_follow_the_paper():
    R, cov = reduced_form(DATA, ["yy", "d", "d2"])
    B = np.kron(np.r_[1, -NULL][:, None], np.eye(4))
    W = np.linalg.inv(np.linalg.cholesky(B.T @ cov @ B))
    g, whiten = W @ B.T @ R.T.ravel(), np.kron(np.eye(2), W)
    C = whiten @ cov[4:] @ B @ W.T
    D = (whiten @ R[:, 1:].T.ravel() - C @ g).reshape(2, 4).T
    K = g @ D @ np.linalg.solve(D.T @ D, D.T @ g)
    var_D = whiten @ cov[4:, 4:] @ whiten.T - C @ C.T
    r = least_on_circle(lambda t: quadratic(D, var_D, [np.cos(t), np.sin(t)]))

    def qlr(K, J):
        return (K + J - r + np.sqrt((K + J + r) ** 2 - 4 * J * r)) / 2

    results = two().fit()
    assert results.test(NULL, "K").pvalue == pytest.approx(stats.chi2.sf(K, 2))
    assert results.test(NULL, "J").pvalue == pytest.approx(stats.chi2.sf(g @ g - K, 2))
    test = results.test(NULL, "CQLR")
    assert test.statistic == pytest.approx(qlr(K, g @ g - K))
    draws = qlr(*stats.chi2.ppf(stats.qmc.Sobol(2, seed=0).random(2**14), 2).T)
    assert test.pvalue == pytest.approx((draws > test.statistic).mean(), abs=0.002)


def test_pi_for_two_regressors_lies_between_k_and_ar():
    strong, weak = (
        two(simulated(n=600, strength=s)).fit().test([0.5, -1], "PI") for s in (30, 0.1)
    )
    assert strong.weight < 0.03 and weak.weight > 0.3
    scaled = two(DATA.assign(d=1e6 * DATA.d)).fit().test(NULL / [1e6, 1], "PI")
    assert scaled.pvalue == pytest.approx(two().fit().test(NULL, "PI").pvalue, abs=1e-6)


@pytest.mark.parametrize("strength", [0.05, 0.12, 0.25, 5])
def test_nonrobust_equals_ivmodels(strength):
    data = simulated(n=600, strength=strength, seed=1)
    results = two(data, cov_type="nonrobust").fit()
    joint = arrays(data, X=["d", "d2"])
    expected = ivmodels.anderson_rubin_test(beta=NULL, **joint)[1]
    assert results.test(NULL).pvalue == pytest.approx(expected, abs=1e-10)
    statistic, pvalue = ivmodels.conditional_likelihood_ratio_test(beta=NULL, **joint)
    assert results.test(NULL, "CLR").statistic == pytest.approx(statistic)
    assert results.test(NULL, "CLR").pvalue == pytest.approx(pvalue, abs=0.01)  # its 10,000 draws
    region = ivmodels.inverse_anderson_rubin_test(**joint)
    assert results.conf_region().is_bounded == region.is_bounded()
    for name, other in (("d", "d2"), ("d2", "d")):
        single = arrays(data, X=[name], W=[other])
        test = results.test({name: 0.3})
        assert test.pvalue == pytest.approx(
            ivmodels.anderson_rubin_test(beta=np.array([0.3]), **single)[1]
        )
        assert "chi2(3)" in test.assumption
        if results.conf_set(param=name).intervals == ((-np.inf, np.inf),):
            # Here ivmodels 0.10 inverts to two rays, although its own test accepts between them.
            probes = np.tan(np.linspace(-1.5, 1.5, 40))[:, None]
            assert min(ivmodels.anderson_rubin_test(beta=b, **single)[1] for b in probes) > 0.05
            continue
        expected = ConfidenceSet.from_quadric(ivmodels.inverse_anderson_rubin_test(**single))
        np.testing.assert_allclose(
            ends(results.conf_set(param=name)), np.reshape(expected.boundaries, (-1, 2))
        )


def test_schooling_and_experience_sum_to_age(card):
    """Card's own specification, in which the first-stage errors are exactly collinear."""
    data = card.assign(age2=card.age**2)
    regressors, instruments = ["educ", "exper", "expersq"], ["nearc2", "nearc4", "age", "age2"]
    built = weakiv.IVModel("lwage", regressors, "black + smsa", instruments, data)
    columns = {
        "Z": instruments,
        "X": ["educ"],
        "W": regressors[1:],
        "y": "lwage",
        "C": ["black", "smsa"],
    }
    peer = ivmodels.inverse_anderson_rubin_test(
        **{r: data[c].to_numpy(float) for r, c in columns.items()}
    )
    found = built.fit("nonrobust").conf_set(param="educ")
    np.testing.assert_allclose(ends(found), ConfidenceSet.from_quadric(peer).boundaries, rtol=1e-5)
    fitted = IV2SLS(
        data.lwage, sm.add_constant(data[["black", "smsa"]]), data[regressors], data[instruments]
    )
    np.testing.assert_allclose(built.fit().bse, fitted.fit(debiased=True).std_errors, rtol=1e-8)
    robust = built.fit()
    for end in ends(robust.conf_set(param="educ", nuisance="strong")).ravel():
        assert robust.test({"educ": end}, nuisance="strong").pvalue == pytest.approx(0.05, abs=1e-5)
    assert "expersq" in str(robust.summary())


@given(st.integers(0, 1000), st.sampled_from([0, 0.1, 0.3, 20]), st.sampled_from([0, 3]))
def test_the_minimum_over_the_nuisance_is_global(seed, strength, skew):
    data = simulated(n=300, strength=strength, seed=seed)
    data["d2"] *= np.exp(skew * data.z2.clip(-1, 1))  # far from a Kronecker product
    R, cov = reduced_form(data, ["yy", "d", "d2"])
    results = two(data).fit()
    scale = data.yy.std() / data.d2.std()

    def ar(t):
        return quadratic(R, cov, np.array([np.cos(t), -0.3 * np.cos(t), scale * np.sin(t)]))

    test, vouched = (results.test({"d": 0.3}, nuisance=word) for word in ("weak", "strong"))
    assert test.statistic == pytest.approx(least_on_circle(ar), rel=1e-6, abs=1e-6)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 4))
    assert vouched.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 3))
    assert "projection" in test.assumption and "strongly identified" in vouched.assumption
    found, probes = results.conf_set(param="d"), np.tan(np.linspace(-1.55, 1.55, 41))
    assert [b in found for b in probes] == list(results.pvalue_curve(probes, param="d").AR > 0.05)


@pytest.mark.parametrize("seed", range(3))
def test_three_regressors(seed):
    data = simulated(n=420, strength=0.15, seed=seed).assign(
        d3=lambda d: d.z3 * 0.2 + d.w * d.z1.abs()
    )
    R, cov = reduced_form(data, ["yy", "d", "d2", "d3"])
    results, rng = two(data, ("d", "d2", "d3")).fit(), np.random.default_rng(0)
    starts = rng.standard_normal((15, 3))
    best = min(
        optimize.minimize(lambda c: quadratic(R, cov, np.r_[c[0], -0.3 * c[0], c[1:]]), s).fun
        for s in starts
    )
    assert results.test({"d": 0.3}).statistic == pytest.approx(best, abs=1e-5)
    with pytest.raises(ValueError, match="PI is not defined for 3"):
        results.test([0, 0, 0], "PI")


def test_conditional_f():
    fitted = IV2SLS(DATA.d, sm.add_constant(DATA[["x1", "x2"]]), DATA.d2, DATA[Z]).fit()
    results = two().fit()
    assert results.first_stage.conditional_f["d"] == pytest.approx(wald(DATA, fitted.resids) / 3)
    for text in (str(results.summary()), str(weakiv.table([results]))):
        assert f"{results.first_stage.conditional_f['d2']:.2f}" in text
        assert str(results.conf_set(param="d2")).split(" (")[0] in text


@pytest.mark.parametrize("inference", ["asymptotic", "wild"])
def test_regions(inference):
    strong, weak = (
        two(simulated(n=600, strength=s), groups="firm").fit(inference=inference) for s in (1, 0.01)
    )
    region = strong.conf_region()
    assert region.is_bounded and not weak.conf_region().is_bounded
    for point in ([0.5, -1], [0.9, -1], [1e9, 0]):
        assert (point in region) != strong.test(point).reject
    grid = [np.linspace(-9, 9, 9)] * 2
    assert "unbounded" in weak.conf_region(grid=grid).plot().get_title()
    pyplot.close("all")


def test_the_wald_region_is_an_ellipse():
    results = two().fit()
    area = (
        np.pi * stats.chi2.isf(0.05, 2) * np.linalg.det(results.cov_params().iloc[-2:, -2:]) ** 0.5
    )
    assert results.conf_region("Wald").area == pytest.approx(area, rel=0.02)  # the grid's step


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.test(NULL, "CIL"), "CIL is not defined.*'AR'.*'CQLR'"),
        (lambda r: r.test(NULL, "CLR"), "unless cov_type is 'nonrobust'"),
        (lambda r: r.test({"d": 0}, "LM"), "one coefficient of several"),
        (lambda r: r.test(0.5), "1 value.*'d', 'd2'"),
        (lambda r: r.test([1, 2, 3]), "3 value"),
        (lambda r: r.test({"dd2": 0}), "Did you mean 'd2'"),
        (lambda r: r.test({"d": 0}, nuisance="strng"), "Did you mean 'strong'"),
        (lambda r: r.conf_set(), "Pass param="),
        (lambda r: r.first_stage.critical_value(estimator="LIML"), "one endogenous"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call(two().fit())
