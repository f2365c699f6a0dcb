"""Does winning a patent help a start-up grow? An examiner design on simulated data.

Within an art unit and year, applications go to examiners at random, and some examiners are more
lenient than others. Good applications are both granted more often and grow faster, so OLS is too
high. With 600 examiners of 10 cases each, 2SLS inherits much of that bias. The true effect is 0.3.
"""

import numpy as np
import pandas as pd

import weakiv

UNITS, EXAMINERS, CASES, EFFECT = 40, 600, 6000, 0.3


def simulate(rng):
    examiner = rng.integers(EXAMINERS, size=CASES)
    data = pd.DataFrame({"examiner": examiner, "unit": examiner % UNITS})
    data["year"] = rng.integers(2010, 2015, CASES)
    data["week"] = 52 * data["year"] + rng.integers(52, size=CASES)
    data["claims"] = rng.normal(size=CASES)
    quality, leniency = rng.normal(size=CASES), rng.normal(0, 0.5, EXAMINERS)[examiner]
    data["granted"] = (leniency + quality + 0.3 * data["claims"] > 0).astype(int)
    industry = rng.normal(size=UNITS)[data["unit"]]
    data["growth"] = EFFECT * data["granted"] + 0.6 * quality + industry + rng.normal(size=CASES)
    return data


data = simulate(np.random.default_rng(0))
formula = "growth ~ claims | unit^year | granted ~ C(examiner)"

results = weakiv.IVModel.from_formula(formula, data).fit(inference="auto")
print(results.summary())

# Cluster where cases are handed out, and never by examiner: that would leave nothing to compare.
by_week = weakiv.IVModel.from_formula(formula, data, groups="week").fit(inference="jackknife")
print()
print(
    weakiv.table(
        {"independent": results, "by week": by_week},
        ["LM", "LM-het", "AR"],
        stats=["OLS", "2SLS", "UJIVE", "F-tilde", "Effective instruments", "Instruments"],
    )
)
