"""Point estimates that need only the reduced form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from weakiv._numerics.linalg import invert_triangle
from weakiv._reduced.form import Coordinates, ReducedForm, lower_factor
from weakiv._reduced.sphere import global_minimum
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


def continuously_updated(form: ReducedForm) -> np.ndarray:
    """The coefficients at which AR is least."""
    return form.coordinates.betas(global_minimum(form)[1][None])[0]


def k_class_excesses(fitted: np.ndarray, left: np.ndarray, df: int) -> dict[str, float]:
    """κ - 1 of OLS, 2SLS, LIML and Fuller(1), from ``outcome_factors`` and the first stage's df."""
    R = fitted @ invert_triangle(lower_factor(left).T).T
    liml = float(np.linalg.svd(R, compute_uv=False)[-1]) ** 2 if len(R) >= R.shape[1] else 0.0
    return {"OLS": -1.0, "2SLS": 0.0, "LIML": liml, "Fuller": liml - 1 / df}


def k_class(fitted: np.ndarray, left: np.ndarray, df: int) -> dict[str, np.ndarray]:
    """The estimates that go with ``k_class_excesses``."""
    matrix = lower_factor(left)
    R = fitted @ invert_triangle(matrix.T).T
    gram, coordinates = R.T @ R, Coordinates(matrix)
    estimates = {}
    for name, excess in k_class_excesses(fitted, left, df).items():
        system = gram - excess * np.eye(len(gram))  # Y'P Y - (κ - 1) Y'M Y
        slopes = np.linalg.lstsq(system[1:, 1:], system[1:, 0], rcond=1e-15)[0]
        estimates[name] = coordinates.betas(np.concatenate([[1], -slopes])[None])[0]
    return estimates
