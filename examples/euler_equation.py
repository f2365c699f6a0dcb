"""A consumption Euler equation by GMM (Hansen and Singleton 1982; Stock and Wright 2000).

    python examples/euler_equation.py [picture.png]

E[(δ G^(-γ) R - 1) z] = 0, where G is consumption growth, R the gross real return on Treasury
bills, δ the discount factor and γ risk aversion.
"""

import sys

import numpy as np
import pandas as pd
from matplotlib import pyplot
from statsmodels.datasets import macrodata

import weakiv

BOUNDS = {"discount": (0.9, 1.2), "risk aversion": (-5, 40)}


def load_macrodata():
    raw = macrodata.load_pandas().data
    consumption = raw.realcons / raw["pop"]
    data = pd.DataFrame({"growth": consumption / consumption.shift(1)})
    data["returns"] = (1 + raw.tbilrate.shift(1) / 400) * raw.cpi.shift(1) / raw.cpi
    # Quarterly consumption is a time average, so instruments must be two quarters old.
    return data.join(np.log(data).shift(2).add_suffix("_lag")).dropna()


def moments(theta, data):
    discount, aversion = theta
    growth, returns, *lags = data.T
    error = discount * growth**-aversion * returns - 1
    return np.column_stack([error, *(error * lag for lag in lags)])


def main(arguments):
    results = weakiv.MomentModel(moments, load_macrodata().to_numpy(), BOUNDS, cov_type="HAC").fit()
    print(results.summary(beta0=[1.0, 1.0]))

    figure, axes = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained")
    grid = [np.linspace(0.99, 1.04, 61), np.linspace(-1, 6, 41)]
    for method, ax in zip(["S", "PI"], axes, strict=True):
        results.conf_region(method, grid=grid).plot(ax)
    figure.savefig(arguments[0] if arguments else "euler_equation.png", dpi=110)


if __name__ == "__main__":
    main(sys.argv[1:])
