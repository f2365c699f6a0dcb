"""Time and peak memory of spatial errors and of inference="auto", beside a plain fit with White's.

python benchmarks/large_samples.py [--rows 100000]
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd

import weakiv

PLACES = {"coords": ["lat", "lon"]}
EFFECTS = {"absorb": "firm + year"}
JOBS = {
    "Conley, 100 km": (PLACES | {"cutoff": 100}, "asymptotic"),
    "Conley, 1,000 km": (PLACES | {"cutoff": 1000}, "asymptotic"),
    "auto, 50 x 20 clusters, two effects": (EFFECTS | {"groups": "state + year"}, "auto"),
    "auto, a skewed instrument, two effects": (EFFECTS | {"Z": "np.exp(3 * z)"}, "auto"),
}


def sample(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((n, 4)), columns=["y", "d", "x", "z"])
    data["d"] += data.z
    data["lat"], data["lon"] = rng.uniform(25, 49, n), rng.uniform(-125, -67, n)
    data["firm"], data["year"] = np.divmod(np.arange(n), 20)
    return data.assign(state=data.firm % 50)


def measure(data, options, inference):
    """Seconds of CPU from the frame to the AR set, and megabytes at the peak."""
    tracemalloc.start()
    start = time.process_time()
    model = weakiv.IVModel("y", "d", "x", data=data, **{"Z": "z"} | options)
    model.fit(inference=inference).conf_set("AR")
    found = time.process_time() - start, tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    data = sample(parser.parse_args().rows)
    warnings.simplefilter("ignore", weakiv.WeakIVWarning)
    plain, memory = min(measure(data, EFFECTS, "asymptotic") for _ in range(3))
    print(f"White's errors with two effects: {plain:.2f} s, {memory:.0f} MB\n")
    print("| job | seconds | times White's | peak MB |\n|---|--:|--:|--:|")
    for name, job in JOBS.items():
        seconds, memory = measure(data, *job)
        print(f"| {name} | {seconds:.1f} | {seconds / plain:.0f} | {memory:.0f} |", flush=True)


if __name__ == "__main__":
    main()
