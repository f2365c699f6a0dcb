"""Designs whose covariance is singular: idle arms, full take-up, rare outcomes, lone rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import SIX, ends

import weakiv
from weakiv import IVModel

INFERENCES = ["asymptotic", "null-imposed", "wild"]


def trial(take_up, size=150, seed=0):
    rng, arm = np.random.default_rng(seed), np.repeat(np.arange(len(take_up)), size)
    keenness = rng.uniform(size=len(arm))
    d = 1.0 * (keenness < np.array(take_up)[arm])
    return pd.DataFrame({"arm": arm, "d": d, "y": 0.4 * d + keenness + rng.normal(size=len(arm))})


def fit(data, inference="asymptotic", **options):
    return IVModel("y", "d", None, "C(arm)", data, **options).fit(inference=inference)


def wald(data, beta0):
    dummies = sm.add_constant(pd.get_dummies(data.arm, drop_first=True, dtype=float))
    found = sm.OLS(data.y - beta0 * data.d, dummies).fit(cov_type="HC1")
    return found.wald_test(np.eye(len(found.params))[1:], scalar=True).statistic


DESIGNS = [[0, 0.3, 0], [0, 0, 0, 0.02, 0.05], [0, 0.5, 1], [0, 0, 0.4, 1, 1], [0, 1], [0, 1, 0, 1]]


@pytest.mark.parametrize(
    ("take_up", "inference"),
    [
        *((take_up, "asymptotic") for take_up in DESIGNS),
        *((DESIGNS[j], "null-imposed") for j in (0, 5)),
        *((DESIGNS[j], "wild") for j in (0, 5)),
    ],
    ids=str,
)
def test_every_test_answers_and_no_piece_is_rounding(take_up, inference):
    data = trial(take_up)
    first, second = (fit(rows, inference) for rows in (data, data.sample(frac=1, random_state=0)))
    for method in SIX:
        found = ends(first.conf_set(method, draws=255))
        # Simulated p-values move a little with the basis that rounding picks.
        np.testing.assert_allclose(ends(second.conf_set(method, draws=255)), found, rtol=0.05)
        assert (np.diff(found.ravel()) > 1e-6).all() and (
            abs(found[np.isfinite(found)]) < 1e4
        ).all()
        for beta0 in (0.4, 3.0):
            inside = beta0 in first.conf_set(method, draws=255)
            assert inside != first.test(beta0, method, draws=255).reject


@pytest.mark.parametrize("take_up", DESIGNS, ids=str)
def test_ar_is_still_the_wald_statistic(take_up):
    data = trial(take_up)
    F = fit(data).first_stage.f_statistic
    assert F < 1e5 or np.isinf(F)
    for beta0 in (0.0, 2.0):
        assert fit(data).test(beta0, "AR").statistic == pytest.approx(wald(data, beta0), rel=1e-8)


def test_the_conditional_tests_are_the_limit_of_regular_ones():
    """Two idle arms are one arm whose mean is their precision-weighted mean."""
    data = trial([0, 0, 0.1, 0.2])
    cells = data.groupby("arm")[["y", "d"]]
    means, covs = cells.mean().to_numpy(), cells.cov(ddof=0).to_numpy().reshape(4, 2, 2) / 150
    variance = 1 / (1 / covs[:2, 0, 0]).sum()
    coef = means[2:] - [variance * (means[:2, 0] / covs[:2, 0, 0]).sum(), 0]
    cov = np.einsum("gij,gh->igjh", covs[2:], np.eye(2)).reshape(4, 4)
    cov[:2, :2] += variance
    by_hand, results = weakiv.from_reduced_form(coef, cov), fit(data, cov_type="HC0")
    # Simulated p-values are good to about 0.001.
    np.testing.assert_allclose(
        results.pvalue_curve([-1, 2], SIX[1:]), by_hand.pvalue_curve([-1, 2], SIX[1:]), atol=0.003
    )


def rare():
    arm = np.repeat(np.arange(4), 150)
    d = 1.0 * (np.tile(np.arange(150), 4) < np.array([15, 30, 75, 105])[arm])
    return pd.DataFrame({"arm": arm, "d": d, "y": 1.0 * np.isin(np.arange(600), [300, 599])})


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_an_outcome_with_no_events_in_two_arms(shift):
    data = rare().assign(y=lambda frame: frame.y + shift * frame.d)
    with pytest.warns(
        weakiv.CovarianceWarning, match=f"coefficient of {shift:g}, 'y' has no error"
    ):
        results = fit(data.sample(frac=1, random_state=0))
    # Each of two arms has one event, for a squared t of 150/149; HC1 divides by 600/596.
    statistic = 2 * 150 / 149 * 596 / 600
    test = results.test(shift, "AR")
    assert (test.statistic, test.pvalue) == pytest.approx((statistic, np.exp(-statistic / 2)))
    assert results.test(shift + 1, "AR").statistic == pytest.approx(wald(data, shift + 1))
    for method in SIX:
        low, high = next(piece for piece in results.conf_set(method).intervals if piece[1] > shift)
        assert low < shift - 1e-3 and shift + 1e-3 < high < shift + 0.1


@pytest.mark.parametrize("inference", ["asymptotic", "auto"])
def test_few_events_are_warned_about(inference):
    data = trial([0.1, 0.2, 0.4, 0.6]).assign(y=np.arange(600) % 50 > 0)
    with pytest.warns(weakiv.SmallSampleWarning, match="'y' has only 12 events.*3 instruments"):
        assert "*" not in str(fit(data, inference).summary(methods="CLR"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(data, inference, cov_type="nonrobust")
        fit(data.assign(w=5), inference, weights="w", weights_type="fweights")


def test_arms_in_which_nothing_happens_are_merged():
    data = trial([0, 0, 0.3, 0.6]).assign(y=lambda frame: frame.y * frame.d)
    with pytest.warns(weakiv.CovarianceWarning, match="leaves 2 of the 3 instruments"):
        results = fit(data, cov_type="HC0")
    merged = fit(data.assign(arm=np.maximum(data.arm, 1)), cov_type="HC0")
    methods = ["AR", "LM", "CQLR"]
    np.testing.assert_allclose(
        results.pvalue_curve([0.5], methods), merged.pvalue_curve([0.5], methods)
    )


@pytest.mark.parametrize("inference", INFERENCES)
def test_two_treatments_with_an_idle_arm_and_full_take_up(inference):
    data = trial([0, 0.3, 0, 0]).assign(d2=lambda frame: 1.0 * (frame.arm == 2))
    results = IVModel("y", "d + d2", None, "C(arm)", data).fit(inference=inference)
    for method in ("AR", "LM", "CQLR", "PI"):
        assert not results.test([0.4, 0], method).reject and results.test([0.4, 2], method).reject
    # With strong instruments, a robust set holds the usual interval and is not much wider.
    ((low, high),), usual = (
        results.conf_set("AR", param="d2").intervals,
        results.conf_int().loc["d2"],
    )
    assert low < usual[0] < usual[1] < high < low + 2 * (usual[1] - usual[0])


@pytest.mark.parametrize(("label", "named"), [("visitor", r"T\.visitor"), ("0", "reference level")])
def test_a_judge_with_one_case_is_named(label, named):
    data = trial([0.2, 0.4, 0.6]).astype({"arm": str}).assign(arm=lambda frame: "j" + frame.arm)
    data.loc[77, "arm"] = label
    with pytest.warns(weakiv.SmallSampleWarning, match=f"one row.*{named}.*position 77.*'auto'"):
        fit(data)
    assert not fit(data, "auto").test(0.4).reject
