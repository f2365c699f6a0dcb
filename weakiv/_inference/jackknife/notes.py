"""The sentences of the jackknife's summary."""

from __future__ import annotations

from collections.abc import Mapping
from math import isnan

from weakiv._errors import counted
from weakiv._text import joined, number

EMPTY_AR = (
    "AR's set is empty: no one effect fits all the instruments. Effects may differ across "
    "instruments, or an instrument may be invalid. If effects differ, LM rejects too often: report "
    "LM-het, which is about a weighted average of them."
)
NO_ERROR = "The estimated variance of JIVE is not positive, so there is no Wald interval."


def not_defined(what: str, instead: str) -> str:
    """Why the jackknife lacks a test or an attribute, and what to use in its place."""
    return (
        f"{what} is not defined under inference='jackknife', which never estimates the covariance "
        f"of the instruments' coefficients. Use {instead}, or fit with another inference."
    )


def estimator_note(others: Mapping[str, float], exact_fits: int) -> str:
    """Say what the estimate is, and set the other estimators beside it."""
    shown = [f"{name} is {number(value)}" for name, value in others.items() if not isnan(value)]
    note = (
        "The estimate is JIVE and not 2SLS, which many instruments bias towards OLS. For "
        f"comparison, {joined(shown)}."
    )
    if exact_fits:
        note += f" UJIVE alone leaves out {counted(exact_fits, 'row')} of leverage one."
    return note


def heterogeneity_note(error: float) -> str:
    """What LM-het is for."""
    note = "LM-het allows for effects that differ across instruments"
    return f"{note}." if isnan(error) else f"{note}; JIVE's standard error is then {number(error)}."


def verdict(strong: bool, threshold: float, clustered: bool) -> str:
    """What to make of F-tilde."""
    if strong:
        text = f"above {threshold}, so the 5% Wald test rejects at most 10% of true nulls."
    else:
        text = (
            f"not above {threshold}: the instruments may be weak, so report a robust set and not "
            "the Wald interval."
        )
    guide = " That threshold is for independent rows, and is only a guide with clusters."
    return f"F-tilde is {text}{guide if clustered else ''}"
