"""The error of adjusting for large effects in turn, on panels small enough for exact leverage.

python benchmarks/leverage_error.py [--rows 20000] [--samples 3]
"""

import argparse
import itertools
import warnings
from unittest import mock

import numpy as np
from large_panels import panel

import weakiv
from weakiv._estimation import leverage


def sample(rows, firm_size, firms, seed):
    """The instrument and the errors are each partly shared within a firm and year."""
    data, rng = panel(rows, firm_size, seed), np.random.default_rng(seed + 1000)
    cell = data[firms] * 10 + data.year
    z, u = rng.standard_normal((2, cell.max() + 1))[:, cell]
    return data.assign(z1=z + 0.3 * data.z1, y=u + data.y, d=z + data.d)


def standard_error(data, **options):
    """That of the reduced form, which is what the robust tests use."""
    res = weakiv.IVModel("y", "d", "x", "z1", data, **options).fit()
    return res.test(1.0, "AR").statistic ** -0.5


def errors(data, firms, groups, cov_type):
    """The relative error of the approximation, and that of making no adjustment for firms."""
    options = {"absorb": ["person", firms], "groups": groups, "cov_type": cov_type}
    exact = standard_error(data, **options)
    with mock.patch.multiple(leverage, MAX_LEVELS=0, _JOINT_LEVELS=0):
        return standard_error(data, **options) / exact - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--samples", type=int, default=3)
    given = parser.parse_args()
    warnings.simplefilter("ignore", weakiv.WeakIVWarning)
    print("| firms | rows to a firm | clusters | CR2 | CR3 |\n|---|--:|---|--:|--:|")
    designs = itertools.product(
        ("firm", "local"), (50, 10), ("state", "year", "own", "person", None)
    )
    for firms, size, groups in designs:
        rows = given.rows * size // 50
        samples = [sample(rows, size, firms, seed) for seed in range(given.samples)]
        column = firms if groups == "own" else groups
        worst = [
            max((errors(data, firms, column, name) for data in samples), key=abs)
            for name in ("CR2", "CR3")
        ]
        moves = "drawn anew each year" if firms == "firm" else "local, with few moves"
        label = {"own": "firm", None: "rows"}.get(groups, groups)
        print(f"| {moves} | {size} | {label} | {worst[0]:+.1%} | {worst[1]:+.1%} |", flush=True)


if __name__ == "__main__":
    main()
