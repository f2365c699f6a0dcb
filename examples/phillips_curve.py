"""The new Keynesian Phillips curve by minimum distance (Andrews 2016, section 9).

    python examples/phillips_curve.py [picture.png]

Inflation and marginal cost follow a VAR(3). The Phillips curve restricts its coefficients, given
price stickiness ν and indexation ρ. macrodata has no labour share, so the unemployment gap stands
in for marginal cost, and the numbers differ from the paper's.
"""

import sys

import numpy as np
from statsmodels.datasets import macrodata

import weakiv

LAGS = 3
BOUNDS = {"stickiness": (0, 1), "indexation": (0, 1)}


def load_macrodata():
    """Quarterly inflation and minus the unemployment rate, 1984 to 2008, in percent."""
    raw = macrodata.load_pandas().data
    series = np.column_stack([100 * np.log(raw.cpi).diff(), -raw.unemp])
    return series[raw.year.between(1984, 2008) & ~((raw.year == 2008) & (raw.quarter == 4))]


def estimate_var(series):
    """The two equations' coefficients, their White covariance, and the residuals."""
    lagged = np.hstack([series[LAGS - j : -j] for j in range(1, LAGS + 1)])
    lagged, current = (part - part.mean(axis=0) for part in (lagged, series[LAGS:]))
    influence = np.linalg.pinv(lagged)
    coefficients = influence @ current
    residuals = current - lagged @ coefficients
    scores = np.vstack([influence * residual for residual in residuals.T])
    return coefficients.T.ravel(), scores @ scores.T, residuals


def distance(theta, coefficients):
    """Equation (22) of the paper, given last quarter's information."""
    stickiness, indexation = theta
    inflation, cost = coefficients[: 2 * LAGS], coefficients[2 * LAGS :]
    two_ahead = inflation[0] * inflation + inflation[1] * cost
    two_ahead[:-2] += inflation[2:]
    gap = inflation - (two_ahead + (1 - stickiness) ** 2 / stickiness * cost) / (1 + indexation)
    gap[0] -= indexation / (1 + indexation)
    return gap


def fit(series):
    coefficients, cov, _ = estimate_var(series)
    return weakiv.DistanceModel(distance, coefficients, cov, BOUNDS).fit()


def main(arguments):
    from matplotlib import pyplot

    results = fit(load_macrodata())
    print(results.summary(beta0=[0.75, 0.5]))

    figure, axes = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for method, ax in zip(["S", "PI"], axes, strict=True):
        region = results.conf_region(method)
        print(f"{region}; area {region.area:.3f}")
        region.plot(ax)
    figure.savefig(arguments[0] if arguments else "phillips_curve.png", dpi=110)


if __name__ == "__main__":
    main(sys.argv[1:])
