"""AR is a Wald statistic, and the 2SLS table is a sandwich: both are checked against libraries."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import IV2SLS
from support import assert_same, model, simulated

import weakiv

DATA = simulated()
TWO_WAY = simulated(n=3000, firms=100, seed=3).assign(region=lambda d: (d.index * 7919) % 83)
BETA0 = 0.3
RTOL = 1e-9  # both sides are exact formulas, on a well-conditioned design


def statsmodels_wald(data, cov_type, cov_kwds=None, weights=1.0, **options):
    exog = sm.add_constant(data[["x1", "x2", "z1", "z2", "z3"]])
    fit = sm.WLS(data.y - BETA0 * data.d, exog, weights).fit(cov_type=cov_type, cov_kwds=cov_kwds)
    return fit.wald_test(np.eye(6)[3:], scalar=True, **{"use_f": False, **options})


CASES = [(name, {}) for name in ("nonrobust", "HC0", "HC1", "HC2", "HC3")] + [
    ("cluster", {"groups": DATA.firm.to_numpy()}),
    ("cluster", {"groups": DATA.firm.to_numpy(), "use_correction": False}),
    ("HAC", {"maxlags": 4}),
    ("HAC", {"maxlags": 40}),
    ("HAC", {"maxlags": 0, "use_correction": True}),
    ("hac-groupsum", {"time": DATA.year.to_numpy(), "maxlags": 2}),
    ("hac-groupsum", {"time": DATA.year.to_numpy(), "maxlags": 2, "use_correction": "hac"}),
]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("cov_type", "keywords"), CASES)
def test_ar_is_statsmodels_wald(cov_type, keywords, weighted):
    expected = statsmodels_wald(DATA, cov_type, keywords, DATA.w if weighted else 1.0)
    weights = "w" if weighted else None
    direct = model(DATA, cov_type=cov_type, weights=weights, **keywords).fit()
    replaced = model(DATA, groups="region", weights=weights).fit(cov_type, keywords)
    for results in (direct, replaced):
        assert results.test(BETA0, "AR").statistic == pytest.approx(expected.statistic, rel=RTOL)


def test_panel_hac_is_statsmodels_wald():
    expected = statsmodels_wald(DATA, "hac-panel", {"groups": DATA.firm, "maxlags": 3})
    shuffled = DATA.sample(frac=1, random_state=0)
    results = model(shuffled, cov_type="hac-panel", groups="firm", time="year", maxlags=3).fit()
    assert results.test(BETA0, "AR").statistic == pytest.approx(expected.statistic, rel=RTOL)


def test_two_way_clusters_are_statsmodels_wald_with_the_smaller_count():
    groups = TWO_WAY[["firm", "region"]].to_numpy()
    expected = statsmodels_wald(TWO_WAY, "cluster", {"groups": groups}, use_f=True)
    test = model(TWO_WAY, groups=["firm", "region"]).fit(use_t=True).test(BETA0, "AR")
    assert test.statistic / 3 == pytest.approx(expected.statistic, rel=RTOL)
    assert expected.df_denom == 82
    assert test.pvalue == pytest.approx(expected.pvalue, rel=RTOL)


@pytest.mark.parametrize(("cov_type", "keywords"), [CASES[0], CASES[2], CASES[5]])
def test_use_t_gives_statsmodels_f_test(cov_type, keywords):
    expected = statsmodels_wald(DATA, cov_type, keywords, use_f=True)
    test = model(DATA, cov_type=cov_type, **keywords).fit(use_t=True).test(BETA0, "AR")
    assert test.pvalue == pytest.approx(expected.pvalue, rel=RTOL)


@pytest.mark.parametrize("lags", [3, 30])
@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "qs"])
def test_kernels_are_linearmodels(kernel, lags):
    exog = sm.add_constant(DATA[["x1", "x2", "z1", "z2", "z3"]])
    fit = IV2SLS(DATA.y - BETA0 * DATA.d, exog, None, None)
    fit = fit.fit(cov_type="kernel", kernel=kernel, bandwidth=lags)
    test = model(DATA, maxlags=lags, kernel=kernel).fit().test(BETA0, "AR")
    assert test.statistic == pytest.approx(fit.wald_test(np.eye(6)[3:]).stat, rel=RTOL)


@pytest.mark.parametrize("debiased", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "config",
    [
        {"cov_type": "unadjusted"},
        {"cov_type": "robust"},
        {"cov_type": "clustered", "clusters": TWO_WAY.firm},
        {"cov_type": "clustered", "clusters": TWO_WAY[["firm", "region"]]},
        {"cov_type": "kernel", "kernel": "parzen", "bandwidth": 5},
        {"cov_type": "kernel"},
    ],
    ids=lambda config: config["cov_type"],
)
def test_from_linearmodels_keeps_the_2sls_table(config, weighted, debiased):
    formula = "y ~ 1 + x1 + x2 + [d ~ z1 + z2 + z3]"
    peer = IV2SLS.from_formula(formula, TWO_WAY, weights=TWO_WAY.w if weighted else None)
    peer = peer.fit(debiased=debiased, **config)
    results = weakiv.from_linearmodels(peer)
    pd.testing.assert_series_equal(results.params, peer.params, check_names=False, rtol=RTOL)
    pd.testing.assert_frame_equal(results.cov_params(), peer.cov, rtol=1e-7)
    if "clusters" not in config or not debiased:  # there we use G - 1 degrees of freedom
        np.testing.assert_allclose(results.conf_int(), peer.conf_int(), rtol=1e-7)


def test_from_linearmodels_takes_liml_gmm_missing_rows_and_no_intercept():
    from linearmodels import IVGMM, IVLIML

    holed = DATA.assign(z1=DATA.z1.mask(DATA.index < 5))
    expected = model(holed, X="0 + x1", cov_type="HC0").fit()
    for estimator in (IV2SLS, IVLIML, IVGMM):
        with pytest.warns(Warning, match="missing"):
            peer = estimator(holed.y, holed.x1, holed.d, holed[["z1", "z2", "z3"]]).fit()
        assert_same(weakiv.from_linearmodels(peer), expected)
    with pytest.raises(TypeError, match=r"result of \.fit"):
        weakiv.from_linearmodels(peer.model)


def test_automatic_lags_are_stated():
    results = model(DATA, cov_type="newey-west").fit()
    assert_same(results, model(DATA, maxlags=5).fit())  # 4 (360/100)^(2/9) = 5.3
    assert "5 lags, automatic" in str(results.summary(methods="AR"))


@pytest.mark.parametrize("kernel", ["bartlett", "qs"])
def test_lags_count_periods_not_rows(kernel):
    """Rows of zeros in the gaps add nothing to any sum, and make rows and periods the same."""
    kept = np.random.default_rng(0).random(len(DATA)) < 0.7
    options = {"maxlags": 3, "kernel": kernel, "intercept": False}
    gaps = model(DATA.assign(t=DATA.index)[kept], time="t", **options).fit()
    padded = model(DATA.mul(kept, axis=0), **options).fit()
    assert gaps.test(0, "AR").statistic == pytest.approx(padded.test(0, "AR").statistic, rel=RTOL)


@pytest.mark.parametrize(
    "time",
    [
        np.arange(1600, 1960),
        np.arange(360) * 5.0,
        pd.period_range("1930Q1", periods=360, freq="Q"),
        pd.date_range("1990-01-31", periods=360, freq="ME"),
        pd.date_range("1930-01-01", periods=360, freq="QS").date,
        pd.date_range("2000-01-03", periods=360, freq="B"),
        pd.date_range("2000-01-03", periods=360, freq="W"),
        pd.date_range("2000-01-07", periods=360, freq="W-FRI")
        - pd.to_timedelta(np.eye(360)[9], "D"),
        pd.date_range("2020-01-01", periods=360, freq="D", tz="Europe/Paris"),
        pd.date_range("2020-03-20", periods=360, freq="h", tz="Europe/Paris"),
    ],
)
def test_shuffled_rows_with_any_kind_of_time(time):
    shuffled = DATA.assign(t=time).sample(frac=1, random_state=1)
    assert_same(model(shuffled, time="t", maxlags=3).fit(), model(DATA, maxlags=3).fit())


def test_time_that_cannot_be_counted():
    repeated = DATA.assign(t=np.r_[1700, np.arange(1700, 2059)])
    with pytest.raises(ValueError, match="Period 1700"):
        model(repeated, time="t", maxlags=2)
    with pytest.raises(ValueError, match=r"0\.25.*integers, dates or periods"):
        model(DATA.assign(t=DATA.index / 4), time="t", maxlags=2)
    with pytest.warns(weakiv.CovarianceWarning, match="unevenly spaced"):
        model(DATA.assign(t=pd.date_range("2000", periods=360, freq="SMS")), time="t", maxlags=2)
    codes = 100 * (1980 + DATA.index // 12) + DATA.index % 12 + 1
    with pytest.warns(weakiv.CovarianceWarning, match="date codes"):
        model(DATA.assign(t=codes), time="t", maxlags=2)


def test_two_way_repair_is_free_of_units():
    data = simulated(n=500, firms=50)
    changed = data.assign(y=1e6 * (data.y + 2 * data.d), z1=1e-5 * (data.z1 + data.z2))
    fits = []
    for frame in (data, changed):
        with pytest.warns(weakiv.CovarianceWarning, match="repaired"):
            fits.append(model(frame, Z="z1 + z2 + z3 + z4", groups="firm + year").fit())
    for method in ("AR", "CQLR", "CLR"):
        expected = fits[0].test(0.3, method).statistic
        assert fits[1].test(2.3e6, method).statistic == pytest.approx(expected, rel=1e-7)
    assert "repaired" in str(fits[0].summary())


def test_too_few_clusters():
    data = simulated(n=320, firms=8)
    many = " + ".join(f"I(z{j}**{p})" for j in range(1, 5) for p in (1, 2)) + " + z1:z2 + z3:z4"
    with pytest.warns(
        weakiv.CovarianceWarning, match=r"8 clusters and 10 instruments.*fewer instruments"
    ):
        model(data, Z=many, groups="firm").fit()
    for inference in ("asymptotic", "null-imposed", "wild"):
        results = model(data, Z="z1 + z2 + z3 + z4 + z1:z2", groups="firm").fit(inference=inference)
        served = ["AR", "LM", *["CQLR", "PI"] * (inference == "wild")]
        for method in served:
            assert (0.5 in results.conf_set(method)) != results.test(0.5, method).reject
        for method in {"CQLR", "CLR", "CIL", "PI"} - set(served):
            with pytest.raises(weakiv.SingularCovarianceError, match="inference='auto'"):
                results.test(0, method)
        assert results.recommended == ("CQLR" if inference == "wild" else "AR")
        assert "n/a" in str(results.summary())


@pytest.mark.parametrize("inference", ["asymptotic", "wild"])
def test_two_clusters_and_one_instrument(inference):
    results = model(simulated(firms=2), Z="z1", groups="firm").fit(inference=inference)
    assert results.estimates.CUE.iloc[0] == pytest.approx(results.params["d"])
    for low, high in results.conf_set().intervals:
        assert not results.test((max(low, -1e9) + min(high, 1e9)) / 2).reject


def test_an_instrument_that_varies_in_one_row():
    with pytest.warns(weakiv.CovarianceWarning, match="only one row"):
        model(DATA.assign(z1=DATA.index == 0), X=None, Z="z1", intercept=False).fit()
