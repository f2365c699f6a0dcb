"""A cumulative multiplier from simulated news shocks, whose true value is 0.8 at every horizon.

Spending rises on the news and is later cut back, so the first stage fades with the horizon.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import weakiv

rng = np.random.default_rng(1)
news, demand, other = rng.standard_normal((3, 400))
news *= 3 * (rng.random(400) < 0.2)
plan = [0.3, 0.5, 0.5, 0.3, 0.1, -0.1, -0.2, -0.3, -0.3, -0.3, -0.2, -0.2, -0.1]
cycle = lfilter([1], [1, -0.5], demand)
spending = lfilter(plan, [1], news) - 0.5 * cycle + other
data = pd.DataFrame({"output": 0.8 * spending + cycle, "spending": spending, "news": news})

results = weakiv.LocalProjection(
    "output", "spending", Z="news", data=data, horizons=14, lags=4, cumulative="both"
).fit()

print(results.summary())
results.plot().figure.savefig("local_projection.png", dpi=90)
