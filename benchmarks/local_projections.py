"""The time and peak memory of a panel projection with 20 horizons, beside one horizon.

python benchmarks/local_projections.py [100000] [1000000] [cumulative] [auto]
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from timing import peak_bytes, report, run, seconds

from weakiv import LocalProjection

PERIODS = 100


def panel(rows):
    """Units with their own effects and their own shocks, in a shuffled order."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((rows, 4)), columns=["z", "x", "u", "v"])
    data["id"], data["t"] = np.divmod(np.arange(rows), PERIODS)
    data["d"] = data.z + 0.5 * data.u + data.v
    data["y"] = 0.5 * data.d + data.x + data.u + rng.standard_normal(rows // PERIODS)[data.id]
    return data.sample(frac=1, random_state=0)


def compare(rows, inference="null-imposed", cumulative=None):
    data = panel(rows)

    def job(last):
        model = LocalProjection(
            "y", "d", "x", "z", data, horizons=last, lags=2, cumulative=cumulative,
            time="t", panel="id", absorb="id + t", groups="id",
        )  # fmt: skip
        return model.fit(inference=inference).conf_sets()

    one, twenty = partial(job, 0), partial(job, 19)
    one()  # imports
    name = f"{rows:,} rows, {inference}, cumulative={cumulative}: 20 horizons beside one"
    report(name, seconds(twenty, 1), seconds(one, 3))
    report("its peak memory", peak_bytes(twenty), peak_bytes(one), "bytes")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(
        {
            "100000": partial(compare, 100_000),
            "1000000": partial(compare, 1_000_000),
            "cumulative": partial(compare, 100_000, cumulative="both"),
            "auto": partial(compare, 100_000, inference="auto"),
        }
    )
