"""Timing and reporting, shared by the speed benchmarks."""

import subprocess
import sys
import time
import tracemalloc

from cases import MissingData


def seconds(job, repeats=5, clock=time.process_time):
    """The median CPU time of several calls."""
    times = []
    for _ in range(repeats):
        start = clock()
        job()
        times.append(clock() - start)
    return sorted(times)[len(times) // 2]


def first_call(setup, statement, repeats=5):
    """The median CPU time of a statement in a new process, after an untimed set-up."""
    clock = "time.process_time()"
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


def header(other="beside"):
    print(f"| job | weakiv | {other} | ratio |\n|---|---|---|---|")


def _figure(value):
    """Two or three significant digits, without an exponent."""
    return f"{value:,.{0 if value >= 20 else 1 if value >= 2 else 2}f}"


def _amount(value, unit):
    if unit == "bytes":
        return f"{_figure(value / 1e6)} MB"
    return f"{_figure(value)} s" if value >= 1 else f"{_figure(value * 1e3)} ms"


def report(job, ours, theirs, unit="seconds"):
    """Print one row. ``theirs`` is None if there is nothing to compare with."""
    cells = ["", ""]
    if theirs is not None:
        if unit != "seconds":
            ratio = f"{_figure(ours / theirs)}x"
        elif ours < theirs:
            ratio = f"{_figure(theirs / ours)}x faster"
        else:
            ratio = f"{_figure(ours / theirs)}x as long"
        cells = [_amount(theirs, unit), ratio]
    print(f"| {job} | {_amount(ours, unit)} | {' | '.join(cells)} |", flush=True)


def run(groups):
    """Run the groups named on the command line, or all of them."""
    chosen = sys.argv[1:] or list(groups)
    if set(chosen) - set(groups):
        sys.exit(f"Choose from: {', '.join(groups)}")
    header()
    for name in chosen:
        try:
            groups[name]()
        except MissingData as error:
            print(f"| {name} | skipped: WEAKIV_DATA has no {error} | | |")
