"""The jackknife estimate from a factorised design, and the estimators to compare with it.

Those are OLS, two-stage least squares (2SLS), and Kolesár's unbiased jackknife IV estimator
(UJIVE). The package's docstring defines the matrices A, B and P.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from weakiv._errors import WeakIVError
from weakiv._inference.jackknife.design import NO_INFORMATION, NO_PAIRS, JackknifeDesign
from weakiv._inference.jackknife.diagonal_blocks import (
    EXACT_FIT,
    TOO_COLLINEAR,
    build_batches,
    leverage,
    solve_blocks,
)
from weakiv._inference.jackknife.polynomials import JackknifeForms
from weakiv._inference.jackknife.quadratic_forms import compute_forms
from weakiv._inference.jackknife.spans import span_controls
from weakiv._numerics.linalg import norms

#: If the effective number of instruments is below this share of k, A is nothing but rounding.
_NOTHING_LEFT = 1e-6
#: The trace of P is k. It misses by this much only when a Gram matrix has lost most of its digits.
_TRACE_ERROR = 1e-5


@dataclass(frozen=True)
class JackknifeEstimates:
    """The jackknife's sums, and the other estimators by name, as (estimate, standard error)."""

    forms: JackknifeForms
    others: dict[str, tuple[float, float]]
    exact_fits: int  # the rows that UJIVE leaves out


def jackknife(design: JackknifeDesign) -> JackknifeEstimates:
    """Compute everything that needs the rows. This overwrites parts of ``design``."""
    span, n = design.span, len(design.outcomes)
    residuals = span.controls.residual(design.outcomes)
    y, x = residuals.T
    left = span.residual(residuals)[:, 1]
    others = {"OLS": _ratio(design, x, y, x), "2SLS": _ratio(design, x - left, y, x)}

    centre = others["OLS"][0]
    outcomes = np.column_stack([y - centre * x, x])
    lengths = norms(outcomes.T)
    clusters = np.arange(n) if design.clusters is None else design.clusters
    batches = build_batches(span, outcomes / lengths, clusters, design.copies)
    targets = [batch.blocks(batch.everything, span.middle) for batch in batches]
    k = int(span.ranks.sum())
    trace = sum(np.einsum("g,gii", b.copies, P) for b, P in zip(batches, targets, strict=True))
    if abs(trace - k) > _TRACE_ERROR:
        raise WeakIVError(TOO_COLLINEAR)
    exact_fits = 0
    if design.clusters is None:
        own, added = np.empty((2, n))
        for batch, P in zip(batches, targets, strict=True):
            own[batch.clusters], added[batch.clusters] = (
                1 - batch.residual_leverage[:, 0],
                P[:, 0, 0],
            )
        others["UJIVE"], exact_fits = _ujive(design, left, own, own + added)

    blocks = solve_blocks(span.controls, batches, targets)
    effective = k - sum(
        float(np.einsum("g,gij,gij", batch.copies, B, P))
        for batch, B, P in zip(batches, blocks, targets, strict=True)
    )
    if effective < _NOTHING_LEFT * k:
        raise WeakIVError(
            f"Given the controls, no instrument links two rows. {NO_PAIRS}"
            if design.clusters is None
            else f"Given the controls, no instrument links two clusters. {NO_INFORMATION}"
        )
    Q, L, T = compute_forms(span, batches, blocks)
    forms = JackknifeForms(Q, L, T, centre, float(lengths[0] / lengths[1]), k, effective)
    return JackknifeEstimates(forms, others, exact_fits)


def _ratio(
    design: JackknifeDesign, instrument: np.ndarray, y: np.ndarray, x: np.ndarray
) -> tuple[float, float]:
    """An IV estimate and its sandwich standard error, with no small-sample factor."""
    slope = instrument @ x
    if slope == 0:
        return np.nan, np.nan
    estimate = instrument @ y / slope
    scores = instrument / slope * (y - estimate * x) / np.sqrt(design.copies)
    if design.clusters is not None:
        scores = np.bincount(design.clusters, scores)
    return float(estimate), float(norms(scores))


def _ujive(
    design: JackknifeDesign, left: np.ndarray, own: np.ndarray, whole: np.ndarray
) -> tuple[tuple[float, float], int]:
    """UJIVE and its standard error, as in Kolesár's ManyIV, and the number of rows left out.

    ``left`` is the first stage's residual. ``whole`` is each row's leverage in the first stage, and
    ``own`` is its leverage on the controls alone. Rows that the first stage fits exactly are left
    out, which changes only ``own``.
    """
    controls, keep = design.span.controls, whole <= 1 - EXACT_FIT
    copies, outcomes, whole = design.copies[keep], design.outcomes[keep], whole[keep]
    if not keep.any():
        return (np.nan, np.nan), len(keep)
    if not keep.all():
        controls = span_controls(design.controls.on_rows(keep))
        own = leverage(controls.columns, controls.inverse()) / copies
    residuals = controls.residual(outcomes)
    instrument = residuals[:, 1] - (1 - own) / (1 - whole) * left[keep]
    dropped, (top, slope) = int((~keep).sum()), instrument @ outcomes
    if (whole - own) @ copies < 0.5 or slope == 0:  # the sum counts the instruments that are left
        return (np.nan, np.nan), dropped
    scores = instrument / slope * (residuals @ [1, -top / slope]) / np.sqrt(copies)
    return (float(top / slope), float(norms(scores))), dropped
