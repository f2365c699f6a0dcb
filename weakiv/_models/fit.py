"""Fitting: from a prepared sample and its covariance to results."""

from __future__ import annotations

from weakiv._checks import choose
from weakiv._inference.auto import fit_auto
from weakiv._inference.inputs import FitInputs
from weakiv._inference.registry import INFERENCES
from weakiv._results.iv import IVResults, results_of
from weakiv._results.linear import Named


def fit(model: Named, inputs: FitInputs, inference: object) -> IVResults:
    """Estimate everything that needs the rows."""
    name = choose("inference", inference, {name: name for name in ("auto", *INFERENCES)})
    if name == "auto":
        return results_of(model, fit_auto(inputs))
    if name == "asymptotic" and inputs.covariance.imposes_null:
        name = "null-imposed"
    return results_of(model, INFERENCES[name].fit(inputs))
