"""CPU time and peak memory of the jackknife, from the frame to the confidence sets.

python benchmarks/jackknife_speed.py [census] [patents] [limit]

The first two read ak1980.csv.xz and patents.csv.xz from the folder that WEAKIV_DATA names. Each job
runs in a process of its own, so that its peak memory is its own. It needs Linux or macOS.
"""

import multiprocessing
import os
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import weakiv

CENSUS = "lwage ~ black + married + smsa | sob + yob + division | education ~ "
QUARTERS = "C(qob):C(yob) + C(qob):C(sob)"


def read(name):
    return pd.read_csv(Path(os.environ["WEAKIV_DATA"]) / f"{name}.csv.xz")


def sets(formula, data):
    results = weakiv.IVModel.from_formula(formula, data).fit(inference="jackknife")
    return [results.conf_set(method) for method in ("LM", "LM-het", "AR", "Wald")]


def census():
    data = read("ak1980")
    return lambda: sets(CENSUS + QUARTERS, data)


def census_in_pyfixest():
    import pyfixest

    data = read("ak1980")
    pyfixest.feols(CENSUS + "C(qob)", data.iloc[:5000])  # its first call compiles
    return lambda: pyfixest.feols(CENSUS + QUARTERS, data, vcov="hetero")


def patents():
    data = read("patents")
    return lambda: sets("ln_total_patents_appl ~ 1 | ind_year | dallowed ~ C(examiner)", data)


def inverse():
    matrix = np.random.default_rng(0).standard_normal((5780, 5780))
    return lambda: np.linalg.inv(matrix)


def widest():
    """200,000 cases before 7,900 judges, in 200 courts over 20 years: 11,900 dummies."""
    rng, n = np.random.default_rng(0), 200_000
    data = pd.DataFrame(rng.standard_normal((n, 3)), columns=["y", "x", "w"])
    data["judge"], data["year"] = rng.integers(7900, size=n), rng.integers(20, size=n)
    data["court"] = data["judge"] % 200
    return lambda: sets("y ~ w | court^year | x ~ C(judge)", data)


def measure(prepare):
    warnings.simplefilter("ignore")
    job, start = prepare(), time.process_time()
    job()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time() - start, peak * (1 if sys.platform == "darwin" else 1024)


GROUPS = {
    "census": {
        "Angrist and Krueger, 180 instruments": census,
        "pyfixest, 2SLS": census_in_pyfixest,
    },
    "patents": {"patents, 5,780 instruments": patents, "numpy, inverse of that size": inverse},
    "limit": {"11,900 judges and effects": widest},
}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(GROUPS)
    if set(chosen) - set(GROUPS):
        sys.exit(f"Choose from: {', '.join(GROUPS)}")
    print("| job | CPU seconds | peak GB |\n|---|---|---|")
    for name, prepare in (job for group in chosen for job in GROUPS[group].items()):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, peak = pool.apply(measure, (prepare,))
        print(f"| {name} | {seconds:.1f} | {peak / 1e9:.2f} |", flush=True)
