"""Time and memory of 1,500 dummies in X, against absorbing them.

    python benchmarks/dummies.py [rows ...]

Times are CPU seconds from the frame to ``bse``, the best of a few runs. Memory is the peak of what
Python and numpy allocate beyond the frame.
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd

from weakiv import IVModel, SmallSampleWarning

LEVELS = 1500
#: The other arguments of each case, with the dummies in X and with them absorbed.
CASES = {
    "HC1": {},
    "clusters": {"groups": "market"},
    "HC1, with another effect absorbed": {"absorb": "market"},
}


def frame(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((rows, 5)), columns=["x", "z1", "z2", "u", "v"])
    data["g"], data["market"] = rng.integers(0, LEVELS, rows), rng.integers(0, 500, rows)
    data["d"] = 0.1 * (data.z1 + data.z2) + data.u + data.v
    data["y"] = 0.5 * data.d + data.x + np.sin(data.g) + data.u
    return data


def measure(data: pd.DataFrame, X: str, options: dict[str, str]) -> tuple[float, float, float]:
    """Seconds, megabytes, and the standard error of the endogenous regressor."""

    def run() -> float:
        return IVModel("y", "d", X, "z1 + z2", data, **options).fit().bse["d"]

    tracemalloc.start()
    error = run()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    times = []
    for _ in range(3 if len(data) < 10**6 else 1):
        start = time.process_time()
        run()
        times.append(time.process_time() - start)
    return min(times), peak, error


def main(sizes: list[int]) -> None:
    warnings.simplefilter("ignore", SmallSampleWarning)
    IVModel("y", "d", "C(g)", "z1", frame(20_000)).fit()  # so that imports are not measured
    print(
        "| rows | covariance | absorbed | in X | ratio | extra memory |\n|---|---|---|---|---|---|"
    )
    for rows in sizes:
        data = frame(rows)
        for name, options in CASES.items():
            effects = " + ".join(["g", *filter(None, [options.get("absorb")])])
            absorbed = measure(data, "x", options | {"absorb": effects})
            dummies = measure(data, "x + C(g)", options)
            assert np.isclose(absorbed[2], dummies[2], rtol=1e-8)
            print(
                f"| {rows:,} | {name} | {absorbed[0]:.2f} s | {dummies[0]:.2f} s | "
                f"{dummies[0] / absorbed[0]:.1f} | {dummies[1] - absorbed[1]:.0f} MB |"
            )


if __name__ == "__main__":
    main([int(rows) for rows in sys.argv[1:]] or [200_000, 2_000_000])
