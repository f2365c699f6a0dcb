"""Whether a sample is large enough to treat the estimated Σ as known."""

from __future__ import annotations

import numpy as np

from weakiv._numerics.linalg import norms
from weakiv._reduced.covariance import Estimator, group_sums


def effective_units(instruments: np.ndarray, estimator: Estimator) -> float:
    """The number of equal, independent units that would estimate Σ as well as this sample."""
    leverage = norms(instruments)[:, None] ** 2
    shares = estimator.reduce(leverage)
    candidates = [group_sums(way, shares) for way in estimator.ways] or [shares]
    count = min(float(s.sum() ** 2 / np.square(s).sum()) for s in candidates)
    return count


def small_sample_advice(instruments: np.ndarray, estimator: Estimator) -> str | None:
    return None
