"""Size and power of the tests of one coefficient of several, and a check of LC's search.

python benchmarks/one_coefficient.py size [--reps 1000] [--only CR2]
python benchmarks/one_coefficient.py search
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

import weakiv

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from literal_lc import dense_minimum, random_problem, searched

ROWS, CLUSTERS = 1000, 20
#: The concentration parameter of the regressor under test, and the false value that is tested.
OWN_STRENGTH, FALSE_VALUE = 100, -0.35
STRENGTHS = {"irrelevant": 0, "weak": 10, "strong": 1000}
#: Regressors, instruments, covariance, and the strength of the other regressors.
DESIGNS = [
    (2, 2, "HC1", "weak"),
    (2, 4, "HC1", "irrelevant"),
    (2, 4, "HC1", "weak"),
    (2, 4, "HC1", "strong"),
    (3, 5, "HC1", "weak"),
    (3, 5, "HC1", "strong"),
    (2, 4, "CR2", "strong"),
    (2, 4, "nonrobust", "weak"),
    (2, 4, "nonrobust", "strong"),
    (3, 5, "nonrobust", "weak"),
]


def fit(m, k, cov_type, others, rng):
    """Every true coefficient is 0, and each regressor's error is correlated with the outcome's."""
    Z, u = rng.standard_normal((ROWS, k)), rng.standard_normal(ROWS)
    errors = 0.6 * u[:, None] + 0.8 * rng.standard_normal((ROWS, m))
    if cov_type != "nonrobust":
        u *= np.sqrt(0.5 + 0.5 * Z[:, 0] ** 2)
        errors *= np.sqrt(0.5 + 0.5 * Z[:, 1:2] ** 2)
    y2 = Z[:, :m] * np.sqrt(np.array([OWN_STRENGTH] + [STRENGTHS[others]] * (m - 1)) / ROWS)
    groups = {"groups": np.arange(ROWS) % CLUSTERS} if cov_type == "CR2" else {}
    return weakiv.IVModel(u, y2 + errors, None, Z, cov_type=cov_type, **groups).fit()


def size(reps, only):
    print(
        "| m | k | covariance | others | AR | LC or GKM | AR, strong | LM, strong | CQLR, strong |"
    )
    print("|---" * 9 + "|")
    for seed, design in enumerate(DESIGNS):
        if only and design[2] not in only:
            continue
        refined = "GKM" if design[2] == "nonrobust" else "LC"
        tests = [("AR", "weak"), (refined, "weak")] + [(n, "strong") for n in ("AR", "LM", "CQLR")]
        rng, rejected = np.random.default_rng(seed), np.zeros((len(tests), 2))
        for _ in range(reps):
            res = fit(*design, rng)
            name = res.params.index[-design[0]]
            for row, (method, nuisance) in zip(rejected, tests, strict=True):
                curve = res.pvalue_curve([0, FALSE_VALUE], method, param=name, nuisance=nuisance)
                row += curve.to_numpy()[:, 0] <= 0.05
        cells = [f"{null:.1f} / {power:.0f}" for null, power in 100 * rejected / reps]
        print("|", " | ".join([*map(str, design), *cells]), "|", flush=True)


def search():
    print("regressors, problems, and the most that the search is above and below brute force")
    for m, problems, points in ((2, 200, 3000), (3, 120, 12_000), (4, 40, 30_000)):
        gaps = []
        for seed in range(problems):
            rng = np.random.default_rng([m, seed])
            (R, cov), beta0 = random_problem(m, rng), rng.choice([0, 0, 0.5])
            found = searched(R, cov).outcome(np.array([beta0]), 0.05).statistic
            dense = dense_minimum(R, cov, beta0, points, rng)
            gaps.append((found - dense) / (1 + dense))
        print(f"{m}  {problems}  {max(gaps):.1e}  {-min(gaps):.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["size", "search"])
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--only", nargs="+", help="the covariances to run")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", weakiv.SmallSampleWarning)
    if arguments.study == "size":
        size(arguments.reps, arguments.only)
    else:
        search()
