"""Andrews, Moreira and Stock (2006)."""

import pandas as pd

from studies.laboratory import TWO_SIDED, UNBIASED, show
from weakiv import power

#: (k, λ, ρ) in Figures 1 and 2 of Andrews, Moreira and Stock.
AMS_DESIGNS = [(5, strength, rho) for rho in (0.95, 0.5) for strength in (5, 20)]
AMS_DESIGNS += [(k, strength, 0.5) for k in (2, 10) for strength in (5, 20)]


def ams(lab):
    """Figures 1 and 2, with the locally unbiased envelope (4.13) as well."""
    panels, rows, methods = {}, {}, ["CLR", "LM", "AR"]
    for k, strength, rho in AMS_DESIGNS[: 1 if lab.quick else None]:
        design, name = power.homoskedastic(k, strength, rho), f"k = {k}, λ = {strength}, ρ = {rho}"
        table = lab.curves(design, lab.steps(25), methods, 2000, envelopes=(TWO_SIDED, UNBIASED))
        above = table.sub(table["envelope"], axis=0)
        panels[name] = table
        rows[name] = {
            "CLR below": abs(above["CLR"].min()),
            "any test above": above[methods].max(axis=None),
            "locally unbiased": above["locally unbiased envelope"].abs().max(),
        }
    lab.figure("ams", panels, 4)
    show("Largest distance from the two-sided envelope, in points", 100 * pd.DataFrame(rows).T)
