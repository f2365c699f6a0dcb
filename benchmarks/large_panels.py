"""Time and peak memory on large panels, each beside a stated baseline in the same run.

python benchmarks/large_panels.py [--rows 100000] [--only firms] [--ways auto CR2]
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from timing import peak_bytes, seconds

import weakiv

#: Each design's options, and the most time that it may take as a multiple of a plain fit's.
DESIGNS = {
    "persons; 20 states": ({"absorb": "person", "groups": "state"}, 20),
    "persons; 10 years": ({"absorb": "person", "groups": "year"}, 40),
    "persons, firms; 20 states": ({"absorb": "person + firm", "groups": "state"}, 40),
    "persons, local firms; 20 states": ({"absorb": "person + local", "groups": "state"}, 40),
    "persons, firms; 10 years": ({"absorb": "person + firm", "groups": "year"}, 40),
    "persons, firms; by person": ({"absorb": "person + firm", "groups": "person"}, 40),
    "persons, firms; by firm": ({"absorb": "person + firm", "groups": "firm"}, 40),
}
WAYS = {
    "auto": ({}, "auto"),
    "wild": ({}, "wild"),
    "bootstrap": ({}, "bootstrap"),
    "CR2": ({"cov_type": "CR2"}, "asymptotic"),
    "CR3": ({"cov_type": "CR3"}, "asymptotic"),
}


def panel(n, firm_size=50, seed=0):
    """People who are each seen in 5 years of 10, in one of 20 states.

    ``firm`` is drawn anew in each year. ``local`` changes in one year of five, and then to a firm
    of the same state nine times in ten.
    """
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 6)), columns=["y", "d", "x", "z1", "z2", "z3"])
    data["d"] += 0.1 * data.z1 + 0.5 * data.y
    person, spell = np.divmod(np.arange(n), 5)
    state, firms = person % 20, max(n // firm_size, 20)
    moves = (spell == 0) | (rng.random(n) < 0.2)
    where = np.where(rng.random(n) < 0.9, state, rng.integers(20, size=n))
    offers = where + 20 * rng.integers(firms // 20, size=n)
    return data.assign(
        person=person,
        state=state,
        year=(spell + rng.integers(10, size=n)[person]) % 10,
        firm=rng.integers(firms, size=n),
        local=offers[np.flatnonzero(moves)[np.cumsum(moves) - 1]],
    )


def to_set(data, instruments, options, inference):
    """From the frame to the recommended set. Without ``inference``, only a plain fit."""
    model = weakiv.IVModel("y", "d", "x", instruments, data, **options)
    if inference is None:
        return model.fit()
    res = model.fit(inference=inference)
    return res.conf_set(res.recommended)


def once(job):
    """CPU seconds and peak megabytes of one call. Tracing the memory adds a little to the time."""
    start = time.process_time()
    peak = peak_bytes(job)
    return time.process_time() - start, peak / 1e6


def row(name, job, baseline, limits):
    (took, peak), (plain, memory) = once(job), baseline
    met = "yes" if took <= limits[0] * plain and peak <= 3 * memory + limits[1] else "no"
    cells = f"{took:.2f} | {plain:.2f} | {took / plain:.0f} | {peak:.0f} | {memory:.0f} | {met}"
    print(f"| {name} | {cells} |", flush=True)


def baseline_of(job):
    return seconds(job, 3), peak_bytes(job) / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--firm-size", type=int, default=50)
    parser.add_argument("--instruments", default="z1 + z2 + z3")
    parser.add_argument("--only", default="", help="the designs whose name holds this text")
    parser.add_argument("--ways", nargs="*", default=["auto", "CR2"], choices=list(WAYS))
    given = parser.parse_args()
    warnings.simplefilter("ignore", weakiv.WeakIVWarning)
    data = panel(given.rows, given.firm_size)
    to_set(panel(2000), given.instruments, DESIGNS["persons; 20 states"][0], "auto")  # imports
    print("| job | seconds | baseline's | ratio | peak MB | baseline's | on target |")
    print("|---|--:|--:|--:|--:|--:|---|")
    for name, (options, limit) in DESIGNS.items():
        if given.only not in name:
            continue
        baseline = baseline_of(partial(to_set, data, given.instruments, options, None))
        for way in given.ways:
            more, inference = WAYS[way]
            job = partial(to_set, data, given.instruments, options | more, inference)
            row(f"{way}; {name}", job, baseline, (limit, 300))


if __name__ == "__main__":
    main()
