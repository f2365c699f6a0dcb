"""Andrews, Moreira and Stock (2006)."""

import numpy as np
import pandas as pd

from studies.laboratory import show
from weakiv import power

#: (k, λ, ρ) in Figures 1 and 2 of Andrews, Moreira and Stock.
AMS_DESIGNS = [(5, strength, rho) for rho in (0.95, 0.5) for strength in (5, 20)]
AMS_DESIGNS += [(k, strength, 0.5) for k in (2, 10) for strength in (5, 20)]


def ams(lab):
    """Figures 1 and 2."""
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


def unbiased(lab):
    """The locally unbiased envelope (4.13), which the paper finds to be the two-sided one."""
    rows, steps = {}, np.array([3.0] if lab.quick else [-4, -2, -1, 1, 2, 4])
    for k, strength, rho in AMS_DESIGNS[: 1 if lab.quick else None]:
        study = power.homoskedastic(k, strength, rho), steps / strength**0.5
        gap = power.envelope(*study, reps=lab.reps(2000), locally_unbiased=True)
        gap -= power.envelope(*study, reps=lab.reps(2000))
        rows[f"k = {k}, λ = {strength}, ρ = {rho}"] = 100 * gap.set_axis(steps)
    show("Locally unbiased less two-sided envelope, in points, by β √λ", pd.DataFrame(rows).T)
