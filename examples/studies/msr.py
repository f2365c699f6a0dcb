"""Moreira, Sharifvaghefi and Ridder (2021), and designs in which their test loses power."""

import numpy as np
import pandas as pd
from scipy import special

import weakiv
from studies.laboratory import ONE_SIDED, TWO_SIDED, beside, show
from weakiv import power

#: The centre and scale of each Cauchy weight, in standard errors: narrow, wide, and off centre.
WEIGHTS = [(0, 1), (0, 10), (-10, 10)]


def near_singular(lab):
    """The design of section 4.2."""
    methods = ["AR", "LM", "CQLR", "CLR", "CIL"]
    exact = [[4.6, 5.9, 5.9, 5.2, 5.3], [28.6, 5.2, 5.2, 46.6, 56.6]]
    exact += [[61.8, 5.1, 5.1, 80.1, 87.7], [89.8, 4.7, 4.7, 94.2, 98.0]]
    table = 100 * lab.curves(power.near_singular(5, 10), np.array([0.0, 2, 3, 4]), methods, 2000)
    rows = [beside(*pair) for pair in zip(table.to_numpy(), exact, strict=True)]
    title = "Near-singular design: power in percent (an independent implementation)"
    show(title, pd.DataFrame(rows, table.index, methods))


def msr(lab):
    """Figures 1 to 3."""
    panels, methods = {}, ["AR", "CLR", "CIL", "CIL0"]
    for rho in (-0.9, 0.9):
        design = power.homoskedastic(5, 10, rho, structural=True)
        panels[f"homoskedastic, ρ = {rho}"] = lab.curves(
            design, lab.steps(13), methods, 1000, envelopes=(TWO_SIDED, ONE_SIDED)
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


def cells(mu, variances, covariances):
    """Independent instruments whose structural errors have unit variance, as a function of β."""

    def design(beta):
        v, c = np.diag(variances), np.diag(covariances)
        outcome = np.eye(len(mu)) + 2 * beta * c + beta**2 * v
        return power.Design(mu, np.block([[outcome, c + beta * v], [c + beta * v, v]]))

    return design


def sites():
    """A trial whose take-up is 20% at 4 sites and 1% at 16. The first-stage F is about 7."""
    take_up = np.repeat([0.2, 0.01], [4, 16])
    variances = take_up * (1 - take_up) / 2
    return cells(take_up * 50**0.5, variances, 0.3 * variances / variances.max() ** 0.5)


def unequal(spread, F):
    """Ten cells whose first-stage errors have log standard deviations with this spread."""
    deviations = np.exp(spread * special.ndtri((np.arange(10) + 0.5) / 10))
    mu = deviations**2 * (10 * (F - 1) / (deviations**2).sum()) ** 0.5
    return cells(mu, deviations**2, 0.5 * deviations)


def cauchy(centre, scale):
    return weakiv.CIL(lambda beta: 1 / (1 + ((beta - centre) / scale) ** 2))


def clr_or_cil(lab):
    """Power three standard errors from the null on each side, also under Cauchy weights."""
    designs = {
        "near-singular": lambda beta: power.near_singular(5, 10),
        "20 sites": sites(),
        "10 cells": unequal(0.7, 11),
        "homoskedastic, k = 30": lambda beta: power.homoskedastic(30, 15, 0.5),
    }
    named, weights = ["AR", "CQLR", "CLR", "CIL"], WEIGHTS[: 1 if lab.quick else None]
    rows, options = {}, {"reps": lab.reps(1000), "n_jobs": lab.jobs}
    for name, design in designs.items():
        error = 1 / np.linalg.norm(design(0).mu)  # the standard error, were the instruments strong
        methods = [*named, *(cauchy(centre * error, scale * error) for centre, scale in weights)]
        for step in (-3, 3):
            table = power.simulate(design(step * error), [step * error], methods, **options)
            rows[name, step] = table.to_numpy()[0]
    columns = [*named, *(f"Cauchy{weight}" for weight in weights)]
    show("CLR or CIL: power in percent, by β |μ|", 100 * pd.DataFrame(rows, columns).T)
