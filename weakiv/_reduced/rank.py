"""The rank statistic, on which the conditional quasi-likelihood ratio (CQLR) test conditions.

It measures how far the Jacobian D is from losing rank, that is, how strong the most weakly
identified combination of the parameters is: r(D) = min over c of (Dc)' Var(Dc)⁻¹ (Dc).
"""

from __future__ import annotations

import numpy as np

from weakiv._numerics.linalg import norms, triangle_of
from weakiv._reduced.cue import minimise
from weakiv._reduced.nulls import Nulls

#: In a nonlinear model, part of D may be known exactly. This much variance, relative to D's size,
#: is added there, so that r is huge and not infinite.
_RIDGE = 1e-7
#: The size given to a column of D that is exactly zero. Its square does not underflow.
_NO_SIZE = 1e-100


def rank_statistic(nulls: Nulls, which: slice) -> np.ndarray:
    """r(D) for the hypotheses ``which``. With one regressor it is T'T, and needs no search."""
    moments, setting = nulls.moments, nulls.setting
    if setting.linear and setting.m == 1:
        return moments.jacobian_wald[which]
    values, noise = moments.D[which], moments.noise[which]
    batch, _, m, k = noise.shape
    if not setting.linear:
        size = np.sqrt(np.square(noise).sum(axis=(1, 3)) + norms(values) ** 2) + _NO_SIZE
        ridge = _RIDGE * np.eye(m * k).reshape(-1, m, k) * size[:, None, :, None]
        noise = np.concatenate([noise, ridge], axis=1)
    triangle = triangle_of(noise.mT.reshape(batch, -1, m))
    between = np.linalg.inv(triangle).mT * k**0.5
    values, noise = between @ values, between[:, None] @ noise
    singular = np.linalg.svd(noise.reshape(batch, -1, m * k), compute_uv=False)
    conditions = (singular[:, 0] / singular[:, -1]) ** 2
    # Each hypothesis is solved alone, so that its answer cannot depend on its companions.
    return np.concatenate(
        [minimise(values[i : i + 1], noise[i : i + 1], conditions[i])[0] for i in range(batch)]
    )
