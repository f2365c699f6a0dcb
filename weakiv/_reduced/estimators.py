"""Point estimates that need only the reduced form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from weakiv._numerics.linalg import (
    invert_triangle,
)
from weakiv._reduced.form import Coordinates, ReducedForm, lower_factor
from weakiv._storage.state import Stored


@dataclass(frozen=True)
class TwoStage(Stored, tag="TwoStage"):
    """2SLS estimates of the intercept, the controls and the endogenous regressors."""

    names: tuple[str, ...]
    params: np.ndarray
    cov: np.ndarray
    repaired: bool = False


def two_stage_from(form: ReducedForm) -> TwoStage:
    """2SLS by the delta method on (R, Σ), as in MSR (2.8) and (2.10)."""
    (outcome, regressor), factor = form.original()
    size = float(regressor @ regressor)
    if size == 0:
        return TwoStage(("y2",), np.full(1, np.nan), np.full((1, 1), np.nan))
    beta = float(regressor @ outcome) / size
    error = (factor[:, 0] - beta * factor[:, 1]) @ regressor / size
    return TwoStage(("y2",), np.array([beta]), np.array([[error @ error]]))


def k_class(fitted: np.ndarray, left: np.ndarray, df: int) -> dict[str, np.ndarray]:
    """OLS, 2SLS, LIML and Fuller(1), from ``outcome_factors`` and the first stage's df."""
    matrix = lower_factor(left)
    R = fitted @ invert_triangle(matrix.T).T
    gram, coordinates = R.T @ R, Coordinates(matrix)
    liml = max(float(np.linalg.eigvalsh(gram)[0]), 0.0) if len(R) >= len(gram) else 0.0
    estimates = {}
    for name, excess in {"OLS": -1.0, "2SLS": 0.0, "LIML": liml, "Fuller": liml - 1 / df}.items():
        system = gram - excess * np.eye(len(gram))  # Y'P Y - (κ - 1) Y'M Y
        slopes = np.linalg.lstsq(system[1:, 1:], system[1:, 0], rcond=1e-15)[0]
        estimates[name] = coordinates.betas(np.concatenate([[1], -slopes])[None])[0]
    return estimates
