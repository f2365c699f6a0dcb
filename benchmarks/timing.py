"""Timing and reporting, shared by the speed benchmarks."""

import subprocess
import sys
import time
import tracemalloc


def seconds(job, repeats=5):
    """The median time of several calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return sorted(times)[len(times) // 2]


def first_call(setup, statement, repeats=5):
    """The median time of a statement in a new process, after an untimed set-up."""
    clock = "time.perf_counter()"
    code = f"import time\n{setup}\nstart = {clock}\n{statement}\nprint({clock} - start)"
    command = [sys.executable, "-W", "ignore", "-c", code]
    times = sorted(float(subprocess.check_output(command)) for _ in range(repeats))
    return times[len(times) // 2]


def peak_bytes(job):
    """The most memory that a call allocates at once."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def header():
    print("| job | weakiv | beside | ratio | target | met |\n|---|---|---|---|---|---|")


def report(job, ours, theirs, *, faster=None, at_most=None, unit="ms"):
    """Print one row, against a target of being so many times `faster` or `at_most` so many."""
    if faster:
        ratio, target, met = (
            f"{theirs / ours:,.1f}x faster",
            f"{faster:,}x",
            theirs / ours >= faster,
        )
    else:
        ratio, target, met = f"{ours / theirs:.2f}x", f"≤ {at_most:.3g}x", ours / theirs <= at_most
    scale = {"ms": 1e3, "MB": 1e-6}[unit]
    sizes = " | ".join(
        f"{value * scale:,.{int(value * scale < 100)}f} {unit}" for value in (ours, theirs)
    )
    print(f"| {job} | {sizes} | {ratio} | {target} | {'yes' if met else 'NO'} |", flush=True)


def run(groups):
    """Run the groups named on the command line, or all of them."""
    chosen = sys.argv[1:] or list(groups)
    if set(chosen) - set(groups):
        sys.exit(f"Choose from: {', '.join(groups)}")
    header()
    for name in chosen:
        groups[name]()
