"""Numbers from Stata, R, papers and an independent implementation; see reference/README.md."""

import numpy as np
import pytest
from support import SIX, ends, fit_case, reference

import weakiv

TAUS = (0.05, 0.10, 0.20, 0.30)


def quantity(results, name):
    first, method = results.first_stage, name.split()[0]
    if name.startswith("effective F critical values"):
        return [first.critical_value(tau, name.split(", ")[1]) for tau in TAUS]
    return {
        "2SLS": lambda: results.params.iloc[-1],
        "2SLS standard error": lambda: results.bse.iloc[-1],
        "LIML": lambda: results.estimates["LIML"].iloc[0],
        "first-stage F": lambda: first.f_statistic,
        "effective F": lambda: first.effective_f,
        "effective F critical value, simplified, tau 10%": lambda: first.critical_value(
            0.1, "simplified"
        ),
        f"{method} statistic": lambda: results.test(0, method).statistic,
        f"{method} p-value": lambda: results.test(0, method).pvalue,
        f"{method} set": lambda: ends(results.conf_set(method)),
    }[name]()


@pytest.mark.parametrize("case", reference("published"), ids=lambda case: case["data"])
def test_published_values(case):
    results = fit_case(case)
    for name, expected in case["expect"].items():
        np.testing.assert_allclose(
            quantity(results, name), expected["value"], 0, expected["tolerance"], err_msg=name
        )


def check_points(results, points):
    for point in points:
        for method, pvalue in point["pvalue"].items():
            test = results.test(point["beta0"], method)
            if method in point["statistic"]:
                expected = point["statistic"][method]
                assert test.statistic == pytest.approx(expected, rel=1e-4, abs=1e-4)
            # These are the accuracies that the reference states for itself.
            tolerance = 1e-4 if method not in ("CLR", "CIL") else 0.005 if pvalue > 0.9 else 0.002
            assert test.pvalue == pytest.approx(pvalue, abs=tolerance), (method, point["beta0"])


@pytest.mark.parametrize("case", reference("yogo"), ids=lambda case: case["data"] + case["y2"])
def test_yogo(case):
    results = fit_case(case)
    check_points(results, case["points"])
    for method, expected in case["sets"].items():
        expected = np.array(expected, float).reshape(-1, 2)
        np.testing.assert_allclose(ends(results.conf_set(method)), expected, 1e-4, 1e-6)
    for method in SIX:
        for end in ends(results.conf_set(method)).ravel():
            if np.isfinite(end):
                assert results.test(end, method).pvalue_error <= 0.001  # the stated precision


@pytest.mark.parametrize("case", reference("hard"), ids=lambda case: case["name"])
def test_hard_covariances(case):
    check_points(weakiv.from_reduced_form(case["coef"], case["cov"]), case["points"])
