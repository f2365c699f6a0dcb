"""The numbers of a paper's table, against Stata, R, other libraries and literal formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from linearmodels import IV2SLS, IVGMM, IVGMMCUE, IVLIML
from scipy import integrate, stats
from support import ROOT, load, model, reference, simulated

import weakiv

DATA = simulated().assign(t=np.arange(360), lat=lambda d: d.x1, lon=lambda d: d.x2)
Z, EXOG = ["z1", "z2", "z3"], sm.add_constant(DATA[["x1", "x2"]])
COVARIANCES = {
    "HC3": {},
    "nonrobust": {},
    "cluster": {"groups": DATA.firm},
    "HAC": {"maxlags": 3},
}


def two(data=DATA, **options):
    return model(data, "yy", "d + d2", Z="z1 + z2 + z3 + z4", **options)


@pytest.mark.parametrize("case", reference("diagnostics"), ids=lambda case: case["name"])
def test_published_values(case):
    data = load(case["data"])
    data = data.query(case["rows"]) if "rows" in case else data
    parts = [case[key] for key in ("y1", "y2", "X", "Z")]
    res = weakiv.IVModel(*parts, data, **case["options"]).fit()
    for expression, expected in case["expect"].items():
        tolerance = {"rtol": expected.get("rtol", 0), "atol": expected.get("atol", 0)}
        np.testing.assert_allclose(eval(expression, {"res": res}), expected["value"], **tolerance)


@pytest.mark.parametrize("cov_type", COVARIANCES)
def test_regressions_equal_statsmodels(cov_type):
    keywords = COVARIANCES[cov_type]
    res = model(DATA, weights="w", cov_type=cov_type, **keywords).fit()

    def peer(outcome, columns):
        fitted = sm.WLS(DATA[outcome], EXOG.join(DATA[columns]), DATA.w)
        fitted = fitted.fit(cov_type=cov_type, cov_kwds=keywords)
        if cov_type == "HC3":  # statsmodels' WLS has the right leverage only once weighted by hand
            fitted = sm.OLS(fitted.model.wendog, fitted.model.wexog).fit(cov_type="HC3")
        return np.array([fitted.params, fitted.bse])[:, 3:]

    for outcome, found in (("d", res.first_stage), ("y", res.reduced_form)):
        assert list(found.params.index) == Z
        np.testing.assert_allclose([found.params, found.bse], peer(outcome, Z), rtol=1e-9)
    np.testing.assert_allclose([res.estimates.OLS, res.estimates_bse.OLS], peer("y", ["d"]), 1e-9)
    assert res.estimates_bse["2SLS"].item() == res.bse["d"]


def test_other_estimators_and_tests_equal_linearmodels():
    parts = (DATA.y, EXOG, DATA.d, DATA[Z])
    plain, robust = (model(DATA, cov_type=name).fit() for name in ("nonrobust", "HC0"))
    for name, options in {"LIML": {}, "Fuller": {"fuller": 1}}.items():
        peer = IVLIML(*parts, **options).fit(cov_type="unadjusted", debiased=True)
        assert plain.estimates_bse[name].item() == pytest.approx(peer.std_errors["d"], rel=1e-9)
    # Its CUE does not partial out the controls, and is the end of a numerical search.
    cue = IVGMMCUE(*parts).fit().std_errors["d"]
    assert robust.estimates_bse.CUE.item() == pytest.approx(cue, rel=0.01)
    for res, peer in ((plain, IV2SLS(*parts).fit().sargan), (robust, IVGMM(*parts).fit().j_stat)):
        np.testing.assert_allclose(res.diagnostics.loc["Hansen J"], [peer.stat, 2, peer.pval])


@pytest.mark.parametrize("keywords", [{"cov_type": "HC1"}, {"cov_type": "cluster"}])
def test_wu_hausman_is_the_control_function_test(keywords):
    groups = {"groups": DATA.firm} if keywords["cov_type"] == "cluster" else {}
    first = EXOG.join(DATA[[*Z, "z4"]])
    errors = [sm.OLS(DATA[name], first).fit().resid for name in ("d", "d2")]
    wide = np.column_stack([EXOG, DATA.d, DATA.d2, *errors])
    peer = sm.OLS(DATA.yy, wide).fit(**keywords, cov_kwds=groups, use_t=True).f_test(np.eye(7)[5:])
    found = two(**keywords, **groups).fit().diagnostics.loc["Wu-Hausman F"]
    np.testing.assert_allclose(found, [peer.statistic, 2, peer.pvalue], rtol=1e-8)


def test_the_least_ar_is_that_of_the_test():
    for options in ({}, {"cov_type": "CR2", "groups": "firm"}):
        res = model(DATA, **options).fit()
        test = res.test(res.estimates.CUE.item(), "AR")
        np.testing.assert_allclose(
            res.diagnostics.loc["Minimum AR"], [test.statistic, 3, test.pvalue], rtol=1e-8
        )


def numbers(res):
    frames = [res.diagnostics, res.estimates_bse, res.first_stage.bse, res.reduced_form.params]
    return np.hstack([np.ravel(frame) for frame in frames])


def test_the_same_model_spelled_otherwise_has_the_same_numbers():
    assert_same = lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6)  # noqa: E731
    dummies = model(DATA, X="x1 + x2 + C(year)", cov_type="HC2").fit()
    assert_same(numbers(model(DATA, absorb="year", cov_type="HC2").fit()), numbers(dummies))
    data = DATA.assign(n=np.arange(360) % 3 + 1)
    for options in ({}, {"cov_type": "nonrobust"}, {"groups": "firm"}):
        counted = model(data, weights="n", weights_type="fweights", **options).fit()
        assert_same(
            numbers(counted), numbers(model(data.loc[data.index.repeat(data.n)], **options).fit())
        )
    with_factor, without = (
        model(DATA, groups="firm", use_correction=c).fit() for c in (True, False)
    )
    assert_same(*(res.diagnostics.drop("Minimum AR") for res in (with_factor, without)))


@given(st.integers(-8, 8), st.integers(-8, 8), st.floats(-3, 3))
def test_diagnostics_do_not_depend_on_units_or_on_the_basis(a, b, mix):
    data = DATA.assign(d=(DATA.d + mix * DATA.d2) * 10.0**a, z1=(DATA.z1 + mix * DATA.z2) * 10.0**b)
    res, base = two(data).fit(), two().fit()
    np.testing.assert_allclose(res.diagnostics, base.diagnostics, rtol=1e-6)
    assert res.first_stage.generalised_f == pytest.approx(base.first_stage.generalised_f)
    assert res.first_stage.critical_value() == pytest.approx(base.first_stage.critical_value())


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "CR3", "groups": "firm"},
        {"cov_type": "EWC", "time": "t"},
        {"cov_type": "conley", "coords": ["lat", "lon"], "cutoff": 20},
        {"cov_type": "hac-panel", "groups": "firm", "time": "year"},
        {"cov_type": "hac-groupsum", "time": "firm"},
        {"groups": "firm + region"},
    ],
    ids=lambda options: options.get("cov_type", "two-way"),
)
def test_with_one_instrument_every_covariance_obeys_the_identities(options):
    res = model(DATA, Z="z1", **options).fit()
    first = res.first_stage
    assert (first.params / first.bse).item() ** 2 == pytest.approx(first.f_statistic)
    assert (res.reduced_form.params / first.params).item() == pytest.approx(res.params["d"])
    np.testing.assert_allclose(res.estimates_bse[["LIML", "CUE"]], res.bse["d"], rtol=1e-6)
    assert {"Hansen J", "Minimum AR"}.isdisjoint(res.diagnostics.index)
    assert len(res.diagnostics) == 5 and np.isfinite(res.diagnostics.statistic).all()


def trial(uptake):
    rng = np.random.default_rng(0)
    arm, c = np.arange(900) % 3, rng.uniform(size=900)
    d = (c < np.array(uptake)[arm]) * 1.0
    return pd.DataFrame({"arm": arm, "d": d, "y": 0.4 * d + c + rng.normal(size=900)})


def test_a_singular_first_stage_gives_no_rounding_noise():
    def fit(*uptake):
        return weakiv.IVModel.from_formula("y ~ 1 | d ~ C(arm)", trial(uptake)).fit()

    placebo, data = fit(0, 0.3, 0), trial((0, 0.3, 0))
    treated = data.d[data.arm == 1]  # the only arm with any variance
    expected = treated.mean() ** 2 / (treated.var(ddof=0) / 300 * 900 / 897)
    assert placebo.first_stage.f_statistic == pytest.approx(expected)
    assert placebo.first_stage.conditional_f.item() == pytest.approx(expected)
    assert "Kleibergen-Paap F" not in placebo.diagnostics.index
    assert fit(0, 0.3, 1).first_stage.f_statistic == np.inf
    full = fit(0, 1, 0)
    assert full.first_stage.f_statistic == full.first_stage.effective_f == np.inf
    assert list(full.diagnostics.index) == ["Kleibergen-Paap LM", "Hansen J", "Minimum AR"]
    for res in (placebo, fit(0, 0.3, 1), full):
        assert "e+" not in str(pickle.loads(pickle.dumps(res)).summary(methods="AR"))


def test_regressors_that_sum_to_an_instrument_lose_a_degree_of_freedom(card):
    Z = "nearc2 + nearc4 + age + I(age**2)"
    found = weakiv.IVModel("lwage", "educ + exper", "black", Z, card).fit().diagnostics
    assert found.df[["Endogeneity C", "Wu-Hausman F"]].tolist() == [1, 1]


def test_the_cutoff_follows_its_definition():
    coef = np.array([[1.0, 4.0], [3.0, 3.0], [0.5, -2.0]])
    data = simulated(strength=0.2)
    res = model(data, cov_type="HC0").fit()
    Q = np.linalg.qr(sm.add_constant(data[["x1", "x2", *Z]]))[0]
    Y = data[["y", "d"]].to_numpy()
    R, V, c = Q[:, 3:].T @ Y, Y - Q @ Q.T @ Y, stats.chi2.isf(0.05, 1)

    def parts(beta):
        errors, g = Q[:, 3:] * (V @ [1, -beta])[:, None], R @ [1, -beta]
        omega = errors.T @ errors
        D = R[:, 1] - (Q[:, 3:] * V[:, 1:]).T @ errors @ np.linalg.solve(omega, g)
        return (D @ g) ** 2 / (D @ omega @ D), g @ np.linalg.solve(omega, g), omega

    pi, estimate = R[:, 1], res.params["d"]
    reach = np.sqrt(c * pi @ parts(estimate)[2] @ pi) / (pi @ pi)
    steps = reach * np.geomspace(1, 1e4, 1500)
    a = max((c - K) / AR for K, AR, _ in map(parts, np.r_[estimate - steps, estimate + steps]))
    covered = integrate.quad(
        lambda x: stats.chi2.pdf(x, 2) * stats.chi2.cdf((c - a * x) / (1 + a), 1), 0, c / a
    )[0]
    assert 0.06 < res.distortion_cutoff() == pytest.approx(0.95 - covered, abs=1e-3)  # the grid
    assert model(simulated(strength=5)).fit().distortion_cutoff() == 0.05
    for other, message in (
        (two().fit(), "one endogenous"),
        (weakiv.from_reduced_form(coef, np.eye(6)), "scale"),
    ):
        with pytest.raises(weakiv.WeakIVError, match=message):
            other.distortion_cutoff()


def test_stored_results_keep_everything(tmp_path):
    res = two(groups="firm").fit()
    res.save(tmp_path / "fit")
    for opened in (weakiv.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        np.testing.assert_array_equal(numbers(opened), numbers(res))
    assert list(res.first_stage.params) == ["d", "d2"]
    assert repr(pickle.loads(pickle.dumps(res.reduced_form))) == repr(res.reduced_form)


def test_results_of_the_first_release_say_what_needs_a_refit():
    old = pickle.loads((ROOT / "tests/reference/results-format-1.pickle").read_bytes())[0]
    for expression in ("diagnostics", "estimates_bse", "reduced_form", "first_stage.params"):
        with pytest.raises(weakiv.WeakIVError, match="Refit"):
            eval(f"old.{expression}", {"old": old})
    with pytest.raises(weakiv.WeakIVError, match="refit"):
        weakiv.table([old], stats="Hansen J")
    assert "Refit the model" in old.summary(methods="AR").extra_txt


def test_published_estimates_come_back_as_given():
    coef, errors = np.array([[0.3, 2.1], [0.25, 1.2]]), np.array([[0.1, 0.7], [0.2, 0.6]])
    res = weakiv.from_reduced_form(coef, np.diag(errors.T.ravel() ** 2))
    for j, found in enumerate((res.reduced_form, res.first_stage)):
        np.testing.assert_allclose([found.params, found.bse], [coef[:, j], errors[:, j]])
    beta = res.estimates.CUE.item()
    precision = (coef[:, 1] ** 2 / (errors**2 @ [1, beta**2])).sum()
    assert res.estimates_bse.CUE.item() == pytest.approx(precision**-0.5)
    assert list(res.diagnostics.index) == ["Minimum AR"]
    with pytest.raises(weakiv.WeakIVError, match="jackknife"):
        _ = res.first_stage.f_tilde
