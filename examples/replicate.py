"""Redraw the main figures and tables of the four papers, beside the values that they print.

    python examples/replicate.py [--quick] [--only PART ...] [--output FOLDER] [--jobs N]

The two parts that use Yogo's data look for yogo/*Q.txt in the folder that WEAKIV_DATA names.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd
from elasticity import load_yogo
from matplotlib import pyplot

import weakiv
from weakiv import power

INSTRUMENTS = ["z1", "z2", "z3", "z4"]
#: File prefix; Andrews' Table 2 (CQLR, PI, AR, K); whether Moreira and Ridder's signs are mixed.
COUNTRIES = {
    "Australia": ("AUL", [0.16, 0.53, 17.85, 0.95], False),
    "Canada": ("CAN", [0.40, 0.78, 17.85, 1.38], True),
    "France": ("FR", [0.33, 0.11, 20.49, 0.26], True),
    "Germany": ("GER", [0.81, 0.92, 17.76, 11.09], True),
    "Italy": ("ITA", [2.40, 0.94, 14.05, 5.80], True),
    "Japan": ("JAP", [41.39, 7.86, 11.23, 85.22], True),
    "Netherlands": ("NTH", [1.05, 1.76, 19.07, 7.42], True),
    "Sweden": ("SWD", [0.54, 0.53, 18.08, 0.94], True),
    "Switzerland": ("SWT", [0.21, 1.33, 17.53, 1.53], True),
    "United Kingdom": ("UK", [28.30, 2.59, 14.09, 38.70], True),
    "United States": ("USA", [8.53, 1.57, 11.62, 11.09], False),
}
#: Andrews' Table 1: CLR; PI with the raw, MLE, positive-part and KRS estimates; AR; K.
SHORTFALLS = {
    2: [1.18, 1.44, 0.72, 0.72, 0.88, 9.40, 29.96],
    5: [2.14, 5.90, 1.37, 1.07, 2.04, 25.05, 53.71],
    10: [3.51, 13.21, 2.29, 2.18, 4.00, 30.76, 64.62],
}
#: (k, λ, ρ) in Figures 1 and 2 of Andrews, Moreira and Stock.
AMS_DESIGNS = [(5, strength, rho) for rho in (0.95, 0.5) for strength in (5, 20)]
AMS_DESIGNS += [(k, strength, 0.5) for k in (2, 10) for strength in (5, 20)]


class Laboratory:
    def __init__(self, quick, output, jobs):
        self.quick, self.output, self.jobs = quick, Path(output), jobs
        self.sizes = []

    def reps(self, full):
        return 10 if self.quick else full

    def steps(self, count):
        return np.linspace(-6, 6, 3 if self.quick else count)

    def curves(self, design, steps, methods, reps, alpha=0.05, sides=()):
        """Power against β √λ, with any envelopes on the same replications."""
        betas, options = (
            steps / np.linalg.norm(design.mu),
            {"reps": self.reps(reps), "alpha": alpha},
        )
        table = power.simulate(design, betas, methods, n_jobs=self.jobs, **options)
        if alpha == 0.05:
            self.sizes += list(table.loc[0.0].items())
        for side in sides:
            bound = power.envelope(design, betas, sides=side, **options)
            table[bound.name] = bound
        return table.set_axis(pd.Index(steps, name="β √λ"))

    def figure(self, name, panels, columns):
        rows = -(-len(panels) // columns)
        size = (3.4 * columns, 2.8 * rows)
        figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained")
        for ax, (title, table) in zip(axes.flat, panels.items(), strict=False):
            power.plot(table, ax).set_title(title, fontsize=10)
            ax.get_legend().remove()
        for ax in axes.flat[len(panels) :]:
            ax.remove()
        handles, labels = axes.flat[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
        self.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.output / f"{name}.png", dpi=80)
        pyplot.close(figure)


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format='{:.1f}'.format)}", flush=True)


def beside(ours, printed):
    return [f"{a:.1f} ({b:.1f})" for a, b in zip(ours, printed, strict=True)]


def shortfalls(table):
    """How far each test falls below the best of them, at worst, in points."""
    return 100 * table.rsub(table.max(axis=1), axis=0).max()


def near_singular(lab):
    methods = ["AR", "LM", "CQLR", "CLR", "CIL"]
    exact = [[4.6, 5.9, 5.9, 5.2, 5.3], [28.6, 5.2, 5.2, 46.6, 56.6]]
    exact += [[61.8, 5.1, 5.1, 80.1, 87.7], [89.8, 4.7, 4.7, 94.2, 98.0]]
    table = 100 * lab.curves(power.near_singular(5, 10), np.array([0.0, 2, 3, 4]), methods, 2000)
    rows = [beside(*pair) for pair in zip(table.to_numpy(), exact, strict=True)]
    title = "Near-singular design: power in percent (an independent implementation)"
    show(title, pd.DataFrame(rows, table.index, methods))


def msr(lab):
    """Moreira, Sharifvaghefi and Ridder (2021), Figures 1 to 3."""
    panels, methods = {}, ["AR", "CLR", "CIL", "CIL0"]
    for rho in (-0.9, 0.9):
        design = power.homoskedastic(5, 10, rho, structural=True)
        panels[f"homoskedastic, ρ = {rho}"] = lab.curves(
            design, lab.steps(13), methods, 1000, sides=(2, 1)
        )
    designs = {"near-singular": power.near_singular(5, 10)}
    designs["near-singular, perturbed"] = power.near_singular(5, 10, 0.1)
    designs |= {f"non-Kronecker, ρ = {rho}": power.non_kronecker(5, 10, rho) for rho in (-0.9, 0.9)}
    panels |= {name: lab.curves(d, lab.steps(13), methods, 1000) for name, d in designs.items()}
    lab.figure("msr", panels, 3)
    rows = {
        name: [(t.CIL - t.CLR).min(), (t.CIL - t.CLR).max(), t.CIL.min(), t.CIL0.min()]
        for name, t in panels.items()
    }
    columns = ["least CIL - CLR", "most CIL - CLR", "least CIL", "least CIL0"]
    title = "Moreira, Sharifvaghefi and Ridder, in points (printed: CIL leads CLR by up to 15)"
    show(title, 100 * pd.DataFrame(rows, columns).T)


def mr(lab):
    """Moreira and Ridder (2019), Figures 1 to 4."""
    panels, methods = {}, ["AR", "LM", "CQLR", "CIL"]
    for perturbation, label in ((0.0, ""), (0.1, ", perturbed")):
        for strength, alpha in ((10, 0.05), (100, 0.05), (10, 0.001), (100, 0.001)):
            design = power.near_singular(10, strength, perturbation)
            steps = np.linspace(0, 8, 2 if lab.quick else 5)
            panels[f"λ = {strength}, α = {alpha}{label}"] = lab.curves(
                design, steps, methods, 500, alpha
            )
    lab.figure("mr", panels, 4)
    rows = {name: 100 * table.iloc[len(table) // 2] for name, table in panels.items()}
    show("Moreira and Ridder, k = 10: power at β √λ = 4, in percent", pd.DataFrame(rows).T)


def ams(lab):
    """Andrews, Moreira and Stock (2006), Figures 1 and 2."""
    panels = {}
    for k, strength, rho in AMS_DESIGNS:
        design = power.homoskedastic(k, strength, rho)
        table = lab.curves(design, lab.steps(25), ["CLR", "LM", "AR"], 5000, sides=(2,))
        panels[f"k = {k}, λ = {strength}, ρ = {rho}"] = table
    lab.figure("ams", panels, 4)
    rows = {
        name: [(t.envelope - t.CLR).max(), (t[["CLR", "LM", "AR"]].max(axis=1) - t.envelope).max()]
        for name, t in panels.items()
    }
    columns = ["most CLR lies below", "most any test lies above"]
    show("Distance from the two-sided envelope, in points", 100 * pd.DataFrame(rows, columns).T)


def andrews(lab):
    """Andrews (2016), Table 1."""
    methods = ["CLR", *(weakiv.PI(name) for name in ("raw", "mle", "pp", "krs")), "AR", "K"]
    tables = {k: [] for k in SHORTFALLS}
    for k, strength, rho in AMS_DESIGNS:
        tables[k].append(
            lab.curves(power.homoskedastic(k, strength, rho), lab.steps(13), methods, 1000)
        )
    found = {k: shortfalls(pd.concat(some, ignore_index=True)) for k, some in tables.items()}
    rows = {f"k = {k}": beside(found[k], SHORTFALLS[k]) for k in found}
    show(
        "Andrews, Table 1: largest shortfall in points (printed)",
        pd.DataFrame(rows, found[5].index).T,
    )


def yogo_files():
    folder = Path(os.environ.get("WEAKIV_DATA", ""), "yogo")
    if not folder.is_dir():
        print("\nSkipped a part: set WEAKIV_DATA to a folder that holds Yogo's files in yogo/.")
        return
    for country, (prefix, *printed) in COUNTRIES.items():
        data = load_yogo(folder / f"{prefix}Q.txt")
        yield country, data[data["date"] >= 1970.25].dropna(), *printed


def calibrate(data, regressor, beta=None):
    """Andrews' D.1: the first stage, and the Newey-West covariance of the centred moments."""
    data = data - data.mean()
    Z, y, x = data[INSTRUMENTS].to_numpy(), data["dc"].to_numpy(), data[regressor].to_numpy()
    fitted = Z @ np.linalg.lstsq(Z, x)[0]
    beta = fitted @ y / (fitted @ x) if beta is None else beta
    moments = np.hstack([Z * (y - beta * x)[:, None], Z * x[:, None]])
    moments -= moments.mean(axis=0)
    cov = moments.T @ moments
    for lag in (1, 2, 3):
        cross = moments[lag:].T @ moments[:-lag]
        cov += (1 - lag / 4) * (cross + cross.T)
    return power.Design(Z.T @ x, cov)


def yogo_power(lab):
    """Andrews (2016), Table 2 and Figures 6 to 8."""
    methods, panels, rows = ["CQLR", "PI", "AR", "K"], {}, {}
    for country, data, printed, _ in yogo_files():
        design = calibrate(data, "rrf")
        # The paper does not give its alternatives. These reach an AR noncentrality of 49.
        unit = (design.mu @ np.linalg.solve(design.cov[:4, :4], design.mu)) ** -0.5
        steps = np.linspace(-7, 7, 3 if lab.quick else 29)
        table = lab.curves(design, steps * unit * np.linalg.norm(design.mu), methods, 1000)
        panels[country] = table.set_axis(pd.Index(steps, name="root of AR's noncentrality"))
        rows[country] = beside(shortfalls(table), printed)
    if rows:
        lab.figure("yogo", panels, 4)
        show(
            "Andrews, Table 2: largest shortfall in points (printed)",
            pd.DataFrame(rows, methods).T,
        )


def yogo_signs(lab):
    """Moreira and Ridder (2019), Table 1."""
    rows = {}
    for country, data, _, printed in yogo_files():
        model = weakiv.IVModel("dc", "rr", None, INSTRUMENTS, data, maxlags=3)
        fit = model.fit(inference="null-imposed")
        centred = weakiv.from_reduced_form(np.ones((4, 2)), calibrate(data, "rr", beta=0).cov)
        rows[country] = [printed, *(f.score_diagnostic(0).mixed_signs for f in (fit, centred))]
    if rows:
        table = pd.DataFrame(rows, ["printed", "weakiv's Σ", "centred moments"]).T
        show("Moreira and Ridder, Table 1: mixed signs", table)


def main():
    parts = {p.__name__: p for p in (near_singular, msr, mr, ams, andrews, yogo_power, yogo_signs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few replications, to check it runs")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--output", default="output", help="the folder for the figures")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    lab = Laboratory(arguments.quick, arguments.output, arguments.jobs)
    for name in arguments.only:
        parts[name](lab)
    if lab.sizes:
        sizes = 100 * pd.DataFrame(lab.sizes, columns=["test", "rate"]).set_index("test")["rate"]
        summary = sizes.groupby("test", sort=False).agg(["count", "min", "mean", "max"])
        show("Rejections of the true null at 5%, across the designs, in percent", summary)


if __name__ == "__main__":
    main()
