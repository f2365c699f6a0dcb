"""CLC with a weight function, against Andrews' equation 16 and Theorem 2."""

import literal
import numpy as np
import pytest
from scipy import optimize
from support import ends, model, simulated

import weakiv
from weakiv import CLC, power

COEF = np.array([[1.9, 2.0], [-0.4, 1.1], [1.0, -0.3]])
COV = power.non_kronecker(3, 1, 0.6).cov


def declining(r):
    return 5 / (5 + r)


def switch(r):
    return 1.0 if r < 4 else 0.1


@pytest.mark.parametrize("weight", [declining, switch])
@pytest.mark.parametrize("beta0", [-0.7, 0.4, 5.0])
def test_it_is_equation_16(weight, beta0):
    results, slow = weakiv.from_reduced_form(COEF, COV), literal.Literal(COEF, COV, beta0)
    test, a = results.test(beta0, CLC(weight)), weight(slow.TT)
    statistic = (1 - a) * slow.LM + a * slow.AR
    assert (test.weight, test.statistic) == pytest.approx((a, statistic))
    assert test.pvalue == pytest.approx(literal.combination_tail(statistic, a, 1, 2))
    assert results.pvalue_curve([beta0], CLC(weight)).iloc[0, 0] == pytest.approx(test.pvalue)
    # The literal quantile is solved to 1e-4.
    assert test.critical_value == pytest.approx(
        literal.combination_quantile(0.05, a, 1, 2), abs=2e-4
    )


def clr_weight(m, nu):
    """Theorem 2: q/(q + r), with q the critical value of the quasi-likelihood ratio."""

    def weight(r):
        q = optimize.brentq(
            lambda q: literal.combination_tail(q, q / (q + r), m, nu) - 0.05, 3, 9.5
        )
        return q / (q + r)

    return weight


def test_cqlr_is_the_member_of_theorem_2():
    results = model(simulated(strength=0.12)).fit()
    end = ends(results.conf_set("CQLR"))[0, 1]
    assert results.test(end, CLC(clr_weight(1, 2))).pvalue == pytest.approx(0.05, abs=1e-7)


def test_with_two_regressors_the_argument_is_cqlrs_rank_statistic():
    results = model(simulated(), "yy", "d + d2", Z="z1 + z2 + z3 + z4").fit()
    beta = optimize.brentq(lambda b: results.test([b, -1], "CQLR").pvalue - 0.05, 0.5, 1.5)
    assert results.test([beta, -1], CLC(clr_weight(2, 2))).pvalue == pytest.approx(0.05, abs=1e-7)


@pytest.mark.parametrize("weight", [declining, switch])
def test_the_set_is_where_the_pvalue_exceeds_alpha(weight):
    results, betas = (
        weakiv.from_reduced_form(1.6 * COEF, COV),
        np.tan(np.linspace(-1.57, 1.57, 999)),
    )
    found = results.conf_set(CLC(weight))
    accepted = results.pvalue_curve(betas, CLC(weight)).iloc[:, 0] > 0.05
    assert [beta in found for beta in betas] == list(accepted) and not accepted.all()


def test_under_sign_flips_it_is_the_fixed_test_with_that_weight():
    results = model(simulated(), groups="firm").fit(inference="wild")
    test = results.test(0.2, CLC(declining))
    assert 0 < test.weight < 1 and test.smallest_pvalue is not None
    assert test.pvalue == results.test(0.2, CLC(test.weight)).pvalue


def test_size():
    design = power.non_kronecker(4, 2, 0.9)
    rates = power.simulate(design, [0.5], [CLC(declining), CLC(switch)], beta0=0.5, reps=5000)
    assert (abs(rates - 0.05) < 3 * (0.0475 / 5000) ** 0.5).all(axis=None)


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (lambda r: 1 + r, "at T'T = .* from 0"),
        (lambda r: -0.1, "returned -0.1"),
        (lambda r: np.nan, "returned nan"),
        (lambda r: "half", "real numbers"),
        (lambda r: [0.1, 0.2], "one number"),
        (lambda r, k: 0.5, "raised TypeError"),
    ],
)
def test_bad_weights(weight, message):
    with pytest.raises(weakiv.WeakIVError, match=message):
        weakiv.from_reduced_form(COEF, COV).conf_set(CLC(weight))
