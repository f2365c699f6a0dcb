"""Size and expected area in the Phillips curve, built as in Appendix E.3 of Andrews (2016).

python benchmarks/phillips_curve_study.py [--reps 1000] [--areas 25] [--jobs 2]
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize

EXAMPLES = str(Path(__file__).resolve().parent.parent / "examples")
#: Tables 3 and 6. The paper prints JK's area as 0.873, which its text shows to be 0.0873.
PRINTED = {"PI": (9.34, 0.084), "JK": (10.52, 0.0873), "S": (12.28, 0.110), "K": (8.74, 0.094)}
GRID = [np.arange(0.005, 1, 0.03)] * 2


def example():
    sys.path.append(EXAMPLES)
    import phillips_curve

    return phillips_curve


def calibrate():
    """The VAR nearest to the estimated one that obeys the model, with θ inside the paper's grid."""
    model = example()
    estimate, cov, residuals = model.estimate_var(model.load_macrodata())
    root = np.linalg.cholesky(cov)

    def gap(x):
        return model.distance(x[:2], estimate + root @ x[2:])

    found = optimize.minimize(
        lambda x: x[2:] @ x[2:],
        np.r_[0.9, 0.3, np.zeros(12)],
        method="SLSQP",
        bounds=[(0.035, 0.965)] * 2 + [(None, None)] * 12,
        constraints={"type": "eq", "fun": gap},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert found.success, found.message
    return found.x[:2], (estimate + root @ found.x[2:]).reshape(2, -1), np.cov(residuals.T, ddof=0)


def replicate(seed, theta, coefficients, shocks, with_area):
    series = np.random.default_rng(seed).multivariate_normal([0, 0], shocks, 300)
    for t in range(3, len(series)):
        series[t] += coefficients @ series[t - 3 : t][::-1].ravel()
    results = example().fit(series[-103:])
    row = {("size", m): results.test(theta, m).reject for m in PRINTED}
    if with_area:
        row |= {
            ("area", m): results.conf_region(m, grid=GRID).accepted.mean(axis=None) for m in PRINTED
        }
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--areas", type=int, default=25)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    design = calibrate()
    print(f"True stickiness and indexation: {design[0].round(3)}")
    jobs = (
        delayed(replicate)(seed, *design, seed < arguments.areas) for seed in range(arguments.reps)
    )
    rows = pd.DataFrame(Parallel(arguments.jobs)(jobs), dtype=float)
    print("| test | size, % | printed | expected area (s.e.) | printed |\n|---|---|---|---|---|")
    for method, (size, area) in PRINTED.items():
        sizes, areas = rows["size", method], rows["area", method]
        ours = f"{areas.mean():.3f} ({areas.sem():.3f})"
        print(f"| {method} | {100 * sizes.mean():.1f} | {size:.1f} | {ours} | {area:.3f} |")


if __name__ == "__main__":
    main()
