"""Simulated courts, for the jackknife's tests."""

import numpy as np
import pandas as pd

from weakiv import IVModel

ROBUST = ["LM", "LM-het", "AR"]


def courts(n=300, judges=25, seed=0, strength=0.8, spread=0.0):
    """Cases with unequal error variances. The effect of x is 0.5, give or take ``spread``."""
    rng = np.random.default_rng(seed)
    levels = {"judge": judges, "cell": n // 10, "day": n // 5, "docket": n // 8, "shift": 3}
    data = pd.DataFrame({name: rng.integers(count, size=n) for name, count in levels.items()})
    data["w"], data["z"], v, u = rng.normal(size=(4, n))
    data["weight"], data["count"] = rng.uniform(0.3, 3, n), rng.integers(1, 4, n)
    leniency, effect = rng.normal(size=(2, judges))[:, data.judge]
    data["x"] = strength * leniency + 0.4 * data.z + data.w + v
    data["y"] = 2 + (0.5 + spread * effect) * data.x + (0.6 * v + u) * (0.5 + data["shift"] / 2)
    return data


def dummies(labels):
    return pd.get_dummies(labels).to_numpy(float)


def fit(data, X="w", Z="C(judge)", **options):
    return IVModel("y", "x", X, Z, data, **options).fit(inference="jackknife")


def fingerprint(results, ujive=True):
    """Every number of a fit."""
    first, kept = results.first_stage, np.s_[: None if ujive else 3]
    estimates = [*results.estimates.iloc[0][kept], *results.estimates_bse.iloc[0][kept]]
    tests = [results.test(0.3, method).statistic for method in ROBUST]
    return [first.f_tilde, first.effective_instruments, *estimates, *tests]
