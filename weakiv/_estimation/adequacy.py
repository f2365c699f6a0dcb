"""Whether a sample is large enough to treat the estimated Σ as known.

The constants are fitted to the simulations in docs/small-samples.md.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from weakiv._estimation.covariances.base import Estimator, Lags, kernel_weights
from weakiv._estimation.scores import Scores
from weakiv._numerics.linalg import group_sums, norms

_NOMINAL, _TOLERATED = 0.05, 0.08


def _effective_count(shares: np.ndarray) -> float:
    """The number of equal units that is as concentrated as these shares of the leverage."""
    return float(shares.sum() ** 2 / np.square(shares).sum())


def _kernel_costs(lags: Lags, units: np.ndarray) -> tuple[float, float]:
    """How many periods a kernel uses up per degree of freedom, and the share of Σ it captures.

    The second assumes that the scores are AR(1), with their pooled first autocorrelation.
    """
    ordered, adjacent = units[lags.order], np.diff(lags.clock) == 1
    products = np.einsum("ij,ij->i", ordered[1:], ordered[:-1])
    rho = float(np.clip(products[adjacent].sum() / np.square(ordered).sum(), 0, 0.97))
    distances = np.arange(1, min(lags.reach, 10 * lags.lags) + 1)
    weights = kernel_weights(lags.kernel, lags.lags, distances)
    captured = (1 + 2 * weights @ rho**distances) * (1 - rho) / (1 + rho)
    return max(0.7 * (1 + 2 * float(weights @ weights)), 1.0), min(float(captured), 1.0)


def small_sample_advice(scores: Scores, estimator: Estimator, df: int, use_t: bool) -> str | None:
    """Say so if the default 5% tests can be expected to reject over 8% of true nulls."""
    k, kind = scores.instruments.shape[1], estimator.options.kind
    critical = special.chdtri(k, _NOMINAL)
    if kind == "nonrobust":
        if use_t or special.fdtrc(k, df, critical / k) <= _TOLERATED:
            return None
        return _advice(f"{df} residual degrees of freedom", k, "Use fit(use_t=True) and AR.")

    shares = estimator.reduce(norms(scores.instruments)[:, None] ** 2)
    count = min(map(_effective_count, [group_sums(w, shares) for w in estimator.ways] or [shares]))
    captured, unit = 1.0, "clusters" if kind == "cluster" else "rows"
    if estimator.lags is not None:
        units = estimator.products(scores.residuals, scores.instruments)
        cost, captured = _kernel_costs(estimator.lags, units)
        count, unit = count / cost, "independent periods"
    size = special.chdtrc(k, critical * captured) + (0.25 + 0.42 * k**1.5) / count
    if size <= _TOLERATED:
        return None
    remedy = "Use fit(inference='wild')."
    if estimator.ways or kind == "hac-panel":
        remedy = "Use fit(inference='null-imposed'), or inference='wild' with one-way clusters."
    if special.chdtrc(k, critical * captured) > (_NOMINAL + _TOLERATED) / 2:
        remedy += " The scores are also persistent, so consider more lags."
    return _advice(f"the equivalent of {count:,.0f} {unit}", k, remedy)


def many_controls_advice(fitted: int, nobs: int, k: int, inference: str) -> str | None:
    """Say so if leaving out the small-sample factor understates Σ enough to matter."""
    if special.chdtrc(k, special.chdtri(k, _NOMINAL) * (1 - fitted / nobs)) <= _TOLERATED:
        return None
    return (
        f"inference={inference!r} makes no allowance for the {fitted:,} controls and fixed effects "
        f"fitted to {nobs:,} rows, so its 5% tests may reject over 8% of true nulls. Cluster on "
        "the fixed effect, or use the default inference."
    )


def _advice(sample: str, k: int, remedy: str) -> str:
    return (
        f"With {sample} for {k} instrument(s), the sample is too small for the default inference: "
        f"its 5% tests may reject over 8% of true nulls. {remedy}"
    )
