"""Size and power in small samples, through the public API.

python benchmarks/size_study.py {size,power,lags,warning,length,joint} [--reps 2000] [--jobs 2]
"""

import argparse
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from samples import Kind

import weakiv

SIX = ["AR", "LM", "CQLR", "CLR", "CIL", "PI"]
STRENGTHS = {"irrelevant": 0, "weak": 30, "strong": 600}
SERIES = Kind("100 periods", 100, persistence=0.5)
KINDS = [
    Kind("200 rows", 200),
    Kind("50 clusters", 500, 50),
    Kind("20 clusters", 200, 20),
    Kind("20 clusters, effects", 200, 20, effects=True),
    Kind("20 unequal clusters", 200, 20, unequal=True),
    Kind("20 unequal clusters, effects", 200, 20, unequal=True, effects=True),
    SERIES,
]
FLIPS = 399  # 0.05 (399 + 1) is whole, so the test's level is exactly 5%


def pvalues(kind, k, strength, reps, plan):
    """{inference: array of (replication, null value, method)} for {inference: (nulls, methods)}."""
    warnings.simplefilter("ignore", weakiv.SmallSampleWarning)
    rng = np.random.default_rng([k, strength, *kind.name.encode()])
    found = {inference: [] for inference in plan}
    for rep in range(reps):
        model = weakiv.IVModel(**kind.draw(rng, k, strength))
        for inference, (nulls, methods) in plan.items():
            options = {"draws": FLIPS, "rng": rep} if inference == "wild" else {"draws": 256}
            curve = model.fit(inference=inference).pvalue_curve(nulls, methods, **options)
            found[inference].append(curve.to_numpy())
    return {inference: np.array(values) for inference, values in found.items()}


def percent(values):
    return 100 * (values <= 0.05).mean(axis=0)


def size_cell(kind, k, name, reps):
    others = ([0], ["AR", "LM"][: 1 + (k > 1)])
    plan = {"asymptotic": others, "null-imposed": others, "wild": ([0], SIX if k > 1 else ["AR"])}
    rates = {i: percent(p)[0] for i, p in pvalues(kind, k, STRENGTHS[name], reps, plan).items()}
    row = {"sample": kind.name, "k": k, "instruments": name}
    row |= {"default AR": rates["asymptotic"][0], "default LM": rates["asymptotic"][-1]}
    row["null-imposed AR"] = rates["null-imposed"][0]
    # With one instrument the six tests are one test.
    return row | dict(zip(SIX, np.broadcast_to(rates["wild"], 6), strict=True))


def size(reps):
    return [
        delayed(size_cell)(kind, k, n, reps) for kind in KINDS for k in (1, 4) for n in STRENGTHS
    ]


def power_cell(kind, name, reps):
    # The first null value is true, and sets each test's own 5% threshold.
    step = {"weak": 0.6, "strong": 0.15}[name]
    plan = dict.fromkeys(("asymptotic", "wild"), ([0, -step, step], ["AR", "CQLR", "CIL"]))
    row = {"sample": kind.name, "instruments": name}
    for inference, p in pvalues(kind, 4, STRENGTHS[name], reps, plan).items():
        rates = 100 * (p[:, 1:] <= np.quantile(p[:, 0], 0.05, axis=0)).mean(axis=(0, 1))
        label = "default" if inference == "asymptotic" else inference
        row |= {
            f"{label} {method}": rate
            for method, rate in zip(plan[inference][1], rates, strict=True)
        }
    return row


def power(reps):
    kinds = [KINDS[j] for j in (0, 1, 2, 6)]
    return [
        delayed(power_cell)(kind, name, reps // 2) for kind in kinds for name in ("weak", "strong")
    ]


def lags_cell(kind, count, reps):
    plan = {"wild": ([0, -3.5 * (kind.panel / 600) ** 0.5], ["AR", "LM"])}
    # The one study that goes behind the API, to try the counts that the rule does not choose.
    with mock.patch("weakiv._estimation.wild.pseudo_cluster_count", return_value=count):
        rates = percent(pvalues(kind, 4, 600, reps, plan)["wild"])
    row = {"sample": kind.name, "pseudo-clusters": count}
    return row | {"AR size": rates[0, 0], "LM size": rates[0, 1], "LM power": rates[1, 1]}


def lags(reps):
    cells = [(SERIES, count) for count in (50, 33, 25, 20, 14)]
    cells += [(Kind("400 periods", 400, persistence=0.5), count) for count in (133, 67, 31)]
    cells += [(Kind("100 periods, 5 units", 100, persistence=0.5, panel=5), 20)]
    return [delayed(lags_cell)(*cell, reps) for cell in cells]


def warning_cell(kind, reps):
    row = {"sample": kind.name}
    for k in (1, 4, 10):
        rng, rejected, warned = np.random.default_rng(k), 0, 0
        for _ in range(reps):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                rejected += weakiv.IVModel(**kind.draw(rng, k, 50)).fit().test(0, "AR").reject
            warned += bool(caught)
        row |= {f"k = {k}: size": 100 * rejected / reps, f"k = {k}: warned": 100 * warned // reps}
    return row


def warning(reps):
    kinds = [Kind(f"{n} rows", n) for n in (50, 200, 800)]
    kinds += [Kind(f"{g} clusters", 10 * g, g) for g in (20, 50, 100, 200)]
    kinds += [Kind(f"{n} periods", n, persistence=0.5) for n in (100, 400, 1600)]
    return [delayed(warning_cell)(kind, reps) for kind in kinds]


def length_cell(seed):
    model = weakiv.IVModel(**Kind("", 5000, 500).draw(np.random.default_rng(seed), 4, 3000))
    fits = model.fit(inference="wild"), model.fit()
    centre, row = fits[0].estimates["CUE"].iloc[0], {"sample": seed}
    for method in SIX:
        wild, default = (
            sum(b - a for a, b in fit.conf_set(method).intervals if a <= centre <= b)
            for fit in fits
        )
        row[method] = 100 * wild / default if default else np.nan
    return row


def length(reps):
    """The wild piece around the estimate, in percent of the default's length; 500 clusters."""
    return [delayed(length_cell)(seed) for seed in range(10)]


def joint_cell(name, first_stage, cov_type, reps):
    rng, n = np.random.default_rng([*name.encode()]), 2000
    methods = ["AR", "K", "J", "JK", "CQLR", "PI", weakiv.CLC(0.5)]
    methods += ["CLR"] * (cov_type == "nonrobust")
    rows = []
    for _ in range(reps):
        Z, errors = rng.standard_normal((n, 4)), rng.standard_normal((n, 3))
        errors *= 1 if cov_type == "nonrobust" else np.sqrt((1 + Z[:, :1] ** 2) / 2)
        y2 = Z @ first_stage / n**0.5 + errors[:, :1] * [0.6, -0.5] + errors[:, 1:]
        results = weakiv.IVModel(errors[:, 0], y2, None, Z, cov_type=cov_type).fit()
        row = results.pvalue_curve([[0, 0]], methods, draws=256).iloc[0]
        rows.append({**row, "one coefficient": results.test({"y2_1": 0.0}).pvalue})
    return {"first stage": name, "covariance": cov_type, **percent(pd.DataFrame(rows))}


def joint(reps):
    """Two regressors, four instruments, 2,000 rows."""
    full, flat = np.array([[1, 0], [0, 1], [1, 1], [0, 1]]), np.ones((4, 2))
    stages = {"strong": 15 * full, "weak": full, "rank-deficient": 10 * flat}
    kinds = ("HC1", "nonrobust")
    return [delayed(joint_cell)(name, pi, c, reps) for c in kinds for name, pi in stages.items()]


def main():
    studies = {study.__name__: study for study in (size, power, lags, warning, length, joint)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--reps", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    rows = Parallel(arguments.jobs, return_as="generator")(studies[arguments.study](arguments.reps))
    columns = []
    for row in rows:
        if list(row) != columns:
            columns = list(row)
            print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
        cells = [f"{v:.1f}" if isinstance(v, float) else str(v) for v in row.values()]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
