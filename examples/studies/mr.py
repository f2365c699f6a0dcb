"""Moreira and Ridder (2019)."""

import numpy as np
import pandas as pd

import weakiv
from studies.laboratory import show
from studies.yogo import INSTRUMENTS, calibrate, countries
from weakiv import power

STRENGTHS = [0.01, 0.1, 1, 10, 100, 1000]
#: Table 1 as printed, in units of 0.0001. Each row is reordered to meet ours, which ascend.
EIGENVALUES = {
    "Australia": [1, 3, 8, 14],
    "Canada": [-1, 2, 9, 30],
    "France": [-11, 1, 8, 13],
    "Germany": [-19, -3, 2, 5],
    "Italy": [-22, -5, 6, 13],
    "Japan": [-6, 8, 10, 27],
    "Netherlands": [-6000, -5, -5, 6],
    "Sweden": [-4, 1, 3, 8],
    "Switzerland": [-3, -1, 1, 5],
    "United Kingdom": [-32, 1, 3, 16],
    "United States": [11, 3, 6, 9],
}


def mr(lab):
    """Figures 1 to 4, one in each row."""
    panels, rows, methods = {}, {}, ["AR", "LM", "CQLR", "CIL"]
    strengths = STRENGTHS[::5] if lab.quick else STRENGTHS
    steps = np.array([0.0, 4] if lab.quick else [0.0, 2, 3, 4, 6, 8])
    for perturbation, label in ((0.0, ""), (0.1, ", perturbed")):
        for alpha in (0.05, 0.001):
            for strength in strengths:
                design = power.near_singular(10, strength, perturbation)
                table = lab.curves(design, steps, methods, 200, alpha)
                panels[f"α = {alpha}{label}\nλ = {strength}"] = table
                rows[f"α = {alpha}{label}, λ = {strength}"] = 100 * table.loc[4.0]
    lab.figure("mr", panels, len(strengths), scale=0.7)
    show("Moreira and Ridder, k = 10: power at β √λ = 4, in percent", pd.DataFrame(rows).T)


def eigenvalues(lab):
    """Table 1: the eigenvalues of Σ21 + Σ21' for Yogo's stock returns, at β0 = 0."""
    rows = {}
    for country, data in countries():
        Z = data[INSTRUMENTS] - data[INSTRUMENTS].mean()
        data[INSTRUMENTS] = np.linalg.qr(Z)[0]  # Σ is that of (Z'Z)^(-1/2) Z'Y
        centred = weakiv.from_reduced_form(np.ones((4, 2)), calibrate(data, "rr", beta=0).cov)
        ours, printed = 1e4 * centred.score_diagnostic(0).eigenvalues, EIGENVALUES[country]
        model = weakiv.IVModel("dc", "rr", None, INSTRUMENTS, data, maxlags=3)
        fit = model.fit(inference="null-imposed")
        rows[country] = [f"{a:.2f} ({b})" for a, b in zip(ours, printed, strict=True)]
        rows[country].append(fit.score_diagnostic(0).mixed_signs)
    if rows:
        table = pd.DataFrame(rows, [1, 2, 3, 4, "mixed signs under null-imposed"]).T
        show("Moreira and Ridder, Table 1: eigenvalues in units of 0.0001 (printed)", table)
