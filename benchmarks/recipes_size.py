"""How often the recipes of docs/recipes.md reject a true null, through the public API.

python benchmarks/recipes_size.py [--reps 1000]
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.linalg import block_diag
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import weakiv


def errors(rng, n):
    """The errors of the outcome and of the regressor, with a correlation of 0.9."""
    v, own = rng.standard_normal((2, n))
    return 0.9 * v + np.sqrt(1 - 0.9**2) * own, v


def discontinuity(rng, strength, order):
    """1,000 rows within the bandwidth. The outcome bends up on one side and down on the other."""
    r, (u, v) = rng.uniform(-1, 1, 1000), errors(rng, 1000)
    above = (r >= 0).astype(float)
    d = (0.2 * strength * above + v > 0.5).astype(float)
    y = np.sign(r) * (1 - np.cos(1.5 * r)) + u
    powers = np.column_stack([r**power for power in range(1, order + 1)])
    X = np.column_stack([powers, powers * above[:, None]])
    return weakiv.IVModel(y, d, X, above, weights=1 - abs(r)).fit(inference="auto"), None


def learner(rng, strength, flexible):
    """The instrument and the outcome both depend on the product of two of three controls."""
    X, (u, v) = rng.standard_normal((500, 3)), errors(rng, 500)
    confounder = X[:, 0] * X[:, 1]
    z = 0.5 * confounder + rng.standard_normal(500)
    data = pd.DataFrame({"y": 0.5 * confounder + u, "d": 0.045 * strength * z + v, "z": z})
    if not flexible:
        return weakiv.IVModel(data.y, data.d, X, data.z).fit(inference="auto"), None
    ridge = make_pipeline(PolynomialFeatures(3), StandardScaler(), RidgeCV(alpha_per_target=True))
    left = data - cross_val_predict(ridge, X, data, cv=5)
    return weakiv.IVModel.from_formula("y ~ 0 | d ~ z", left).fit(inference="auto"), None


def two_samples(rng, strength):
    """Two samples of 500 rows, and three correlated instruments. The true coefficient is 1."""
    fits = []
    for column in (0, 1):
        Z = rng.standard_normal((500, 3)) + rng.standard_normal((500, 1))
        u, v = errors(rng, 500)
        d = 0.02 * strength * Z.sum(axis=1) + v
        y = d + u * np.sqrt(0.5 + 0.25 * Z[:, 0] ** 2)
        fits.append(sm.OLS((y, d)[column], sm.add_constant(Z)).fit(cov_type="HC1"))
    coef = np.column_stack([fit.params[1:] for fit in fits])
    cov = block_diag(*[fit.cov_params()[1:, 1:] for fit in fits])
    return weakiv.from_reduced_form(coef, cov), None


def control(rng, strength):
    """The control moves the regressor, so it shares the regressor's weak identification."""
    (x, z), (u, v) = rng.standard_normal((2, 500)), errors(rng, 500)
    data = pd.DataFrame({"y": u, "d": 0.045 * strength * z + x + v, "x": x, "z": z})
    model = weakiv.IVModel.from_formula("y ~ 1 | d + x ~ z + I(x)", data)
    return model.fit(inference="auto"), "x"


#: Each design with its true coefficient.
DESIGNS = {
    "discontinuity, local quadratic": (partial(discontinuity, order=2), 0),
    "discontinuity, local linear": (partial(discontinuity, order=1), 0),
    "controls by a learner": (partial(learner, flexible=True), 0),
    "the same controls, entered linearly": (partial(learner, flexible=False), 0),
    "two-sample IV": (two_samples, 1),
    "a control's coefficient": (control, 0),
}


def outcomes(res, param, truth):
    """Whether the robust test and the t test reject, and whether the set is unbounded."""

    def rejects(value, method):
        return res.test({param: value} if param else value, method).pvalue <= 0.05

    far = 1e8  # a set is unbounded if it holds a value this far away
    return (
        rejects(truth, res.recommended),
        rejects(truth, "Wald"),
        not rejects(far, res.recommended),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    reps = parser.parse_args().reps
    warnings.simplefilter("ignore", weakiv.WeakIVWarning)
    print("| design | first stage | robust test | t test | unbounded sets |")
    print("|---|---|--:|--:|--:|")
    for name, (design, truth) in DESIGNS.items():
        for label, strength in (("weak", 1), ("strong", 6)):
            rng = np.random.default_rng(strength)
            found = [outcomes(*design(rng, strength), truth) for _ in range(reps)]
            cells = " | ".join(f"{100 * rate:.1f}" for rate in np.mean(found, axis=0))
            print(f"| {name} | {label} | {cells} |", flush=True)
