"""Estimating (R, Σ) and the 2SLS table from the projected sample. Rows stop here."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from weakiv._errors import SingularCovarianceError
from weakiv._estimation.covariances.base import Estimator
from weakiv._estimation.projection import Projection
from weakiv._numerics.linalg import (
    invert_triangle,
    norms,
    semidefinite_factor,
    triangle_of,
)
from weakiv._reduced.form import Coordinates, ReducedForm, Sigma, lower_factor
from weakiv._sample import absorb

#: Relative to a regressor's error; it moves a statistic by about its square.
_TRACE = 3e-5


@dataclass(frozen=True)
class Scores:
    """The pieces of every score: orthonormal instruments, and standardised residuals of Y on X, Z.

    Y is (y1, y2) in the standardised coordinates, where the residuals have unit covariance.
    """

    instruments: np.ndarray
    residuals: np.ndarray
    R: np.ndarray
    coordinates: Coordinates

    @property
    def outcomes(self) -> np.ndarray:
        """Y with only the controls partialled out."""
        return self.residuals + self.instruments @ self.R.T


def _outcome_columns(projection: Projection) -> np.ndarray:
    """The positions of (y1, y2) among the columns."""
    return np.roll(np.arange(projection.m + 1), 1) + projection.p + projection.k


def outcome_factors(projection: Projection) -> tuple[np.ndarray, np.ndarray]:
    """Z'Y for orthonormal Z, and a factor of the residual cross-products, in the data's units."""
    p, k = projection.p, projection.k
    columns = projection.triangle[:, _outcome_columns(projection)]
    left = columns[p + k :]
    # A sum of regressors that the instruments fit exactly is the limit of ever stronger
    # instruments. A trace of independent error stands in for that limit, and keeps Σ regular.
    for j in range(projection.m - 1, 0, -1):
        size = norms(left[:, j])
        if lower_factor(left[:, j:])[0, 0] < 1e-7 * size:
            left = np.vstack([left, _TRACE * size * np.eye(projection.m + 1)[j]])
    return columns[p : p + k], left


def build_scores(projection: Projection) -> Scores:
    """Partial out the controls and the instruments."""
    p, k, m = projection.p, projection.k, projection.m
    fitted, left = outcome_factors(projection)
    matrix = lower_factor(left) / projection.nobs**0.5
    standardise = invert_triangle(matrix.T).T
    basis, outcomes = projection.basis(), _outcome_columns(projection)
    coefficients = np.zeros((p + k + m + 1, m + 1))
    coefficients[: p + k] = -basis @ projection.triangle[: p + k, outcomes]
    coefficients[outcomes, np.arange(m + 1)] = 1
    return Scores(
        instruments=projection.combine(basis[:, p:]),
        residuals=projection.combine(coefficients @ standardise),
        R=(fitted @ standardise).T,
        coordinates=Coordinates(matrix),
    )


def counted_effects(projection: Projection, estimator: Estimator) -> int:
    """The absorbed parameters that count in the small-sample factor.

    As in reghdfe and fixest, effects nested in the clusters count only as the one constant.
    """
    effects = [effect.codes for effect in projection.sample.effects]
    if not effects or estimator.options.kind != "cluster":
        return projection.absorbed
    assert estimator.units is not None
    clusters = [way[estimator.units] for way in estimator.ways] or [estimator.units]
    free = [e for e in effects if not any(absorb.is_nested(e, c) for c in clusters)]
    if len(free) == len(effects):
        return projection.absorbed
    return absorb.degrees_of_freedom(free) if free else 1


def _leverage_weights(
    projection: Projection, estimator: Estimator, coefficients: np.ndarray
) -> np.ndarray | None:
    """What HC2 and HC3 multiply the residuals by, for the orthonormal regressors given."""
    power = {"HC2": 0.5, "HC3": 1.0}.get(estimator.options.kind)
    if power is None:
        return None
    rest = 1 - projection.absorbed_leverage() - norms(projection.combine(coefficients)) ** 2
    # A row fitted exactly has no residual, and contributes nothing.
    return np.where(rest > 1e-10, np.maximum(rest, 1e-10) ** -power, 0.0)


def check_enough_units(estimator: Estimator, k: int, what: str = "instruments") -> None:
    """Refuse when there are too few clusters, or periods, for any test."""
    kind = estimator.options.kind
    if kind in ("cluster", "hac-groupsum") and min(estimator.counts) <= k:
        units = "clusters" if kind == "cluster" else "periods"
        raise SingularCovarianceError(
            f"There are {min(estimator.counts)} {units} and {k} {what}, so their covariance is "
            f"singular. There must be more {units} than {what}: use fewer {what}, or another "
            "covariance, such as clusters at a finer level."
        )


def reduced_form(
    projection: Projection, scores: Scores, estimator: Estimator, imposed: bool, counted: int
) -> tuple[ReducedForm, bool]:
    """(R, Σ), and whether Σ was repaired. ``imposed`` leaves the scores uncentred."""
    n, k, columns = projection.nobs, projection.k, projection.m + 1
    regressors = None if imposed else counted + projection.p + k
    errors = scores.outcomes if imposed else scores.residuals
    repaired = False
    if estimator.options.kind == "nonrobust":
        omega = triangle_of(errors) if imposed else np.eye(columns) * n**0.5
        factor = np.kron(omega * (estimator.factor(regressors) / n) ** 0.5, np.eye(k))
    else:
        random = norms(errors.T) > 0.1 * n**0.5  # all but the sums that are fitted exactly
        errors = errors if random.all() else errors[:, random]
        inflate = None if imposed else _leverage_weights(projection, estimator, projection.basis())
        errors = errors if inflate is None else errors * inflate[:, None]
        units = estimator.products(errors, scores.instruments)
        cov, scale, where = np.eye(columns * k), np.ones(columns * k), np.repeat(random, k)
        cov[np.ix_(where, where)], repaired = estimator.covariance(units, regressors)
        # Standardised, Σ is about the identity but for columns that the instruments explain.
        scale[where] = np.repeat(norms(errors.T) / n**0.5, k)
        factor = semidefinite_factor(cov / scale / scale[:, None]) * scale
    sigma = Sigma(factor.reshape(-1, columns, k))
    _check_moments_vary(sigma)
    return ReducedForm(scores.R, sigma, scores.coordinates), repaired


def _check_moments_vary(sigma: Sigma) -> None:
    """Refuse when Ω(β) is singular at every β, as it then is at any one chosen blindly."""
    rank, columns, k = sigma.factor.shape
    b = np.cos(np.arange(1.0, columns + 1))
    values = np.linalg.svd(b @ sigma.factor, compute_uv=False) if rank >= k else np.zeros(1)
    if values[-1] <= 1e-6 * values[0] or values[0] < 1e-7:
        raise SingularCovarianceError(
            f"The estimated covariance of the {k} instrument(s) is singular, so no test can be "
            "computed. This happens when an instrument varies in only one row or one cluster. "
            "Drop or merge such instruments, or use another covariance."
        )
