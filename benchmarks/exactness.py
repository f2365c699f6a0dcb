"""Check LR, log IL and every set against a high-precision brute force, on many hard cases.

python benchmarks/exactness.py [--cases 2160] [--jobs 2]
"""

import argparse
import sys
from itertools import count, islice
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import weakiv

TESTS = str(Path(__file__).resolve().parent.parent / "tests")


def check(kind, k, seed):
    sys.path.append(TESTS)
    from brute_force import BruteForce, missed_pieces
    from hard_cases import hard_case

    coef, cov, beta0 = hard_case(kind, k, seed)
    results, exact = weakiv.from_reduced_form(coef, cov), BruteForce(coef, cov)
    row = {"kind": kind, "k": k, "seed": seed, "pvalue_error": np.nan}
    row["LR"] = abs(results.test(beta0, "CLR").statistic - exact.lr(beta0))
    row["log IL"] = abs(results.test(beta0, "CIL").statistic - exact.log_il(beta0))
    missed = [missed_pieces(results, name, exact.probes(600)) for name in ("AR", "LM", "CQLR")]
    row["simulated sets"] = seed % 13 == 12  # probing these costs a hundred times more
    if row["simulated sets"]:
        errors = [0.0]
        for name in ("CLR", "CIL", "PI"):
            missed.append(missed_pieces(results, name, exact.probes(40)))
            ends = [e for pair in results.conf_set(name).intervals for e in pair if np.isfinite(e)]
            errors += [results.test(end, name).pvalue_error for end in ends[:4]]
        row["pvalue_error"] = max(errors)
    row["missed"] = sum(map(len, missed))
    if row["missed"] or max(row["LR"], row["log IL"]) > 1e-6:
        print("FAILED", row, missed, flush=True)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=2160)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    sys.path.append(TESTS)
    from hard_cases import KINDS

    every = ((kind, k, seed) for seed in count() for k in range(2, 11) for kind in KINDS)
    jobs = (delayed(check)(*case) for case in islice(every, arguments.cases))
    rows = pd.DataFrame(Parallel(arguments.jobs)(jobs))
    worst = {"seed": "count", "simulated sets": "sum", "missed": "sum"}
    worst |= dict.fromkeys(["LR", "log IL", "pvalue_error"], "max")
    table = rows.groupby("kind", sort=False).agg(worst).rename(columns={"seed": "cases"})
    print(table.to_string(float_format="{:.1e}".format))
    sys.exit(bool(rows["missed"].any() or rows[["LR", "log IL"]].max(axis=None) > 1e-6))


if __name__ == "__main__":
    main()
