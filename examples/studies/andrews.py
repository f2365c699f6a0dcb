"""I. Andrews (2016), conditional linear combination tests."""

import numpy as np
import pandas as pd

import weakiv
from studies.ams import AMS_DESIGNS
from studies.laboratory import beside, show
from studies.yogo import calibrate, countries
from weakiv import power

#: Table 1: CLR; PI with the raw, MLE, positive-part and KRS estimates; AR; K.
SHORTFALLS = {
    2: [1.18, 1.44, 0.72, 0.72, 0.88, 9.40, 29.96],
    5: [2.14, 5.90, 1.37, 1.07, 2.04, 25.05, 53.71],
    10: [3.51, 13.21, 2.29, 2.18, 4.00, 30.76, 64.62],
}
#: Table 2: CQLR, PI, AR, K.
CALIBRATED = {
    "Australia": [0.16, 0.53, 17.85, 0.95],
    "Canada": [0.40, 0.78, 17.85, 1.38],
    "France": [0.33, 0.11, 20.49, 0.26],
    "Germany": [0.81, 0.92, 17.76, 11.09],
    "Italy": [2.40, 0.94, 14.05, 5.80],
    "Japan": [41.39, 7.86, 11.23, 85.22],
    "Netherlands": [1.05, 1.76, 19.07, 7.42],
    "Sweden": [0.54, 0.53, 18.08, 0.94],
    "Switzerland": [0.21, 1.33, 17.53, 1.53],
    "United Kingdom": [28.30, 2.59, 14.09, 38.70],
    "United States": [8.53, 1.57, 11.62, 11.09],
}
ESTIMATES = [weakiv.PI(name) for name in ("raw", "mle", "pp", "krs")]


def shortfalls(table):
    """How far each test falls below the best of them, at worst, in points."""
    return 100 * table.rsub(table.max(axis=1), axis=0).max()


def weights_at(k, r):
    """The weight on J of CLR (Theorem 2) and of each PI test, under homoskedasticity at T'T = r."""
    results = weakiv.from_reduced_form(np.outer(np.eye(k)[0], [1, r**0.5]), np.eye(2 * k))
    q = results.test(0, "CLR").critical_value
    return {"CLR": q / (q + r)} | {pi.label: results.test(0, pi).weight for pi in ESTIMATES}


def weights(lab):
    """Figures 1 to 3."""
    grid = pd.Index(np.linspace(0.1, 50**0.5, 3 if lab.quick else 100) ** 2, name="T'T")
    panels = {f"k = {k}": pd.DataFrame([weights_at(k, r) for r in grid], grid) for k in SHORTFALLS}
    lab.figure("weights", panels, 3, ylabel="Weight on J")
    rows = {f"k = {k}, T'T = {r}": weights_at(k, r) for k in SHORTFALLS for r in (0.01, 10, 40)}
    show("Andrews, Figures 1 to 3: the weight on J, in percent", 100 * pd.DataFrame(rows).T)


def andrews(lab):
    """Table 1."""
    methods = ["CLR", *ESTIMATES, "AR", "K"]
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


def yogo_power(lab):
    """Table 2 and Figures 6 to 8."""
    methods, panels, rows = ["CQLR", "PI", "AR", "K"], {}, {}
    for country, data in countries():
        design = calibrate(data, "rrf")
        # The paper does not give its alternatives. These reach an AR noncentrality of 49.
        unit = (design.mu @ np.linalg.solve(design.cov[:4, :4], design.mu)) ** -0.5
        steps = np.linspace(-7, 7, 3 if lab.quick else 29)
        table = lab.curves(design, steps * unit * np.linalg.norm(design.mu), methods, 1000)
        panels[country] = table.set_axis(pd.Index(steps, name="root of AR's noncentrality"))
        rows[country] = beside(shortfalls(table), CALIBRATED[country])
    if rows:
        lab.figure("yogo", panels, 4)
        show(
            "Andrews, Table 2: largest shortfall in points (printed)",
            pd.DataFrame(rows, methods).T,
        )
