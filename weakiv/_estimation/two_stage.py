"""The 2SLS table."""

from __future__ import annotations

import numpy as np

from weakiv._errors import WeakIVError
from weakiv._estimation.covariances.base import Estimator
from weakiv._estimation.projection import Projection
from weakiv._estimation.scores import _leverage_weights
from weakiv._numerics.linalg import (
    invert_triangle,
    norms,
    positive_qr,
)
from weakiv._reduced.estimators import TwoStage


def two_stage(projection: Projection, estimator: Estimator, counted: int) -> TwoStage:
    """2SLS and its sandwich covariance, computed on orthonormal regressors."""
    p, k, m, n = projection.p, projection.k, projection.m, projection.nobs
    sample, chosen = projection.sample, [*range(p), *range(p + k, p + k + m)]
    q, r = positive_qr(projection.triangle[: p + k, chosen])
    if (np.diag(r)[p:] <= 1e-14 * norms(projection.triangle[p:, chosen[p:]].T)).any():
        raise WeakIVError(
            "The instruments are exactly uncorrelated with an endogenous regressor, given the "
            "other columns, so 2SLS does not exist. Check y2 and Z."
        )
    inverse = invert_triangle(r)
    params = inverse @ (q.T @ projection.triangle[: p + k, -1])
    contrast = np.zeros(p + k + m + 1)
    contrast[chosen], contrast[-1] = -params, 1
    errors = projection.columns @ contrast
    orthonormal = projection.basis() @ q
    regressors = projection.combine(orthonormal)
    names = tuple(projection.names[j] for j in chosen)
    if sample.intercept is not None:
        constant = np.ones(n) if sample.weights is None else np.sqrt(sample.weights)
        regressors = np.vstack([constant / n**0.5, regressors.T]).T
        top = np.concatenate([[n**-0.5], -projection.means[chosen] @ inverse])
        inverse = np.vstack([top, np.column_stack([np.zeros(p + m), inverse])])
        params = np.concatenate([[projection.means @ contrast], params])
        names = (sample.intercept, *names)

    fitted, repaired = counted + p + m, False
    if estimator.options.kind == "nonrobust":
        meat = np.eye(len(params)) * (errors @ errors) / n * estimator.factor(fitted)
    else:
        inflate = _leverage_weights(projection, estimator, orthonormal)
        regressors *= (errors if inflate is None else errors * inflate)[:, None]
        units = estimator.reduce(regressors)
        meat = units.T @ estimator.smooth(units, fitted) if estimator.ways else None
        # A two-way matrix is repaired only if some standard error would not exist.
        if meat is None or (np.einsum("ij,jk,ik->i", inverse, meat, inverse) <= 0).any():
            meat, repaired = estimator.covariance(units, fitted)
    cov = inverse @ meat @ inverse.T
    return TwoStage(names, params, (cov + cov.T) / 2, repaired)
