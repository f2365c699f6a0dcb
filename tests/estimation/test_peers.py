"""Other programs' numbers on data that a package ships or a seed makes, so that none is skipped."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS, IVLIML
from literal import Literal
from peer_samples import SAMPLES, SECTORS
from scipy import stats
from support import reference

import weakiv
from weakiv._estimation.covariances import KINDS

CASES = {
    case["name"]: case for peer in ("sandwich", "fixest", "statspai") for case in reference(peer)
}
#: Both sides have exact formulas, and the values were stored to 14 digits. Absorbing effects
#: iterates to about 1e-10.
RTOL = 1e-8


def fit(case):
    data, options = SAMPLES[case["data"]](), dict(case["options"])
    if "projection" in case:
        model = weakiv.LocalProjection(**case["projection"], data=data, **options)
        return model.fit(inference="asymptotic")
    if options.get("cov_type") == "shift-share":
        options["shares"] = data[SECTORS]
    return weakiv.IVModel.from_formula(case["formula"], data, **options).fit(**case.get("fit", {}))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case["expect"]])
def test_recorded_values(name):
    res = fit(CASES[name])
    for expression, expected in CASES[name]["expect"].items():
        found = np.ravel(eval(expression, {"res": res}))
        np.testing.assert_allclose(found, expected, rtol=RTOL, err_msg=expression)


def test_every_covariance_has_a_recorded_value():
    plain = [case for case in CASES.values() if not {"fit", "projection"} & set(case)]
    assert {fit(case).cov_type for case in plain} == {kind.name for kind in KINDS}


@pytest.mark.parametrize("beta0", [-2.0, 0.0])
def test_newey_west_tests_follow_from_the_covariance_of_sandwich(beta0):
    case = CASES["Newey-West, both reduced forms"]
    res, slow = fit(case), Literal(case["coef"], case["cov"], beta0)
    gap = slow.AR - slow.TT
    cqlr = (gap + np.sqrt(gap**2 + 4 * slow.LM * slow.TT)) / 2
    for method, expected in {"AR": slow.AR, "LM": slow.LM, "CQLR": cqlr}.items():
        assert res.test(beta0, method).statistic == pytest.approx(expected, rel=RTOL)
    draws = stats.norm.ppf(stats.qmc.Sobol(3, seed=0).random(2**13))
    for method, (_, pvalue) in slow.conditional(draws).items():
        # Three times the error of counting 8,192 independent draws; Sobol points do better.
        tolerance = 3 * np.sqrt(pvalue * (1 - pvalue) / len(draws))
        assert res.test(beta0, method).pvalue == pytest.approx(pvalue, abs=tolerance)


def test_newey_west_k_test_equals_that_of_gmm():
    case = CASES["Newey-West, K test"]

    def moments(theta, data):
        errors = data.ltotqty - theta[0] - theta[1] * data.lavgprc
        return data[["wave2", "wave3", "speed3"]].assign(one=1).mul(errors, axis=0).to_numpy()

    bounds = {"intercept": (5, 10), "slope": (-5, 5)}
    res = weakiv.MomentModel(moments, SAMPLES["fish"](), bounds, **case["options"]).fit(
        "asymptotic"
    )
    for method, expected in case["statistics"].items():
        # The derivatives of the moments are numerical.
        assert res.test(case["null"], method).statistic == pytest.approx(expected, rel=1e-6)


def test_jive_with_equal_caseloads_is_a_k_class_estimate():
    """Every leverage is then the same, so leaving a row out only moves kappa away from one."""
    data = SAMPLES["prison"]()  # each state is a judge with 14 cases
    res = weakiv.IVModel("gcriv", "gpris", None, "C(state)", data).fit(inference="jackknife")
    kappa = (len(data) - 1) / (len(data) - data.state.nunique())
    dummies = pd.get_dummies(data.state, "state", drop_first=True, dtype=float)
    peer = IVLIML(data.gcriv, np.ones(len(data)), data.gpris, dummies, kappa=kappa).fit()
    assert res.params["gpris"] == pytest.approx(peer.params["gpris"], rel=RTOL)


@pytest.mark.parametrize("clustered", [False, True])
def test_jive_with_no_controls_is_iv_on_a_leave_out_instrument(clustered):
    data = SAMPLES["judges"]().copy()
    data["docket"] = data.index // 5 if clustered else data.index
    by_judge, own = data.groupby("judge").d, data.groupby(["judge", "docket"]).d
    leniency = (by_judge.transform("sum") - own.transform("sum")) / by_judge.transform("size")
    peer = IV2SLS(data.y, None, data.d, pd.DataFrame({"leniency": leniency})).fit()
    options = {"groups": "docket"} if clustered else {}
    model = weakiv.IVModel.from_formula("y ~ 0 | d ~ C(judge)", data, **options)
    res = model.fit(inference="jackknife")
    assert res.params["d"] == pytest.approx(peer.params["d"], rel=RTOL)
