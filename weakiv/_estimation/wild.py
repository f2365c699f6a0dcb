"""From rows to the per-cluster scores whose signs are flipped."""

from __future__ import annotations

import numpy as np

from weakiv._errors import SingularCovarianceError, WeakIVError
from weakiv._estimation.covariances.base import Estimator, automatic_lags
from weakiv._estimation.scores import Scores
from weakiv._numerics.linalg import RANK_TOLERANCE, norms, triangle_of
from weakiv._reduced.form import ReducedForm, Sigma
from weakiv._reduced.wild import Wild


def pseudo_cluster_count(periods: int, k: int, lags: int) -> int:
    """How many cosine pseudo-clusters stand in for a kernel with this many lags."""
    lags = max(lags, automatic_lags(periods))  # more pseudo-clusters than that over-reject
    return min(periods, max(round(periods / (lags + 1)), 2 * k + 6, 12))


def _cosine_sums(values: np.ndarray, count: int) -> np.ndarray:
    """sqrt(n/B) C_B' C_n[:B] times the rows of ``values``, with C the orthonormal DCT-II."""
    from scipy import fft

    low = fft.dct(values, axis=0, norm="ortho")[:count]
    return fft.idct(low, axis=0, norm="ortho") * (len(values) / count) ** 0.5


def build_wild(scores: Scores, estimator: Estimator) -> Wild:
    """Aggregate the rows into clusters, or into cosine pseudo-clusters."""
    kind, Z = estimator.options.kind, scores.instruments
    if kind in ("nonrobust", "hac-panel") or estimator.ways:
        name = "two-way clusters" if estimator.ways else f"cov_type={kind!r}"
        raise WeakIVError(
            f"inference='wild' cannot serve {name}: it flips the signs of independent rows, "
            "one-way clusters, or stretches of time. Use 'HC1', 'cluster' with one groups column, "
            "'HAC' or 'hac-groupsum', or use inference='null-imposed'."
        )
    (n, k), columns = Z.shape, len(scores.R)
    units = estimator.products(scores.outcomes, Z)
    blocks = rows = members = None
    unit = "clusters" if kind == "cluster" else "rows"
    if estimator.lags is not None:
        order = estimator.lags.order
        count = pseudo_cluster_count(len(order), k, estimator.lags.lags)
        units, unit = _cosine_sums(units[order], count), "cosine pseudo-clusters"
        squares = [_cosine_sums(estimator.products(z[:, None], Z)[order], count) for z in Z.T]
        blocks = np.stack(squares, axis=1)
    else:
        size, tiebreak = norms(units[:, -k:]), norms(units[:, :k])
        order = np.lexsort((tiebreak, np.round(size / size.max(), 9)))
        units = units[order]
        if estimator.units is not None and len(units) * k <= 4 * n:
            blocks = estimator.products(Z, Z)[order].reshape(-1, k, k)
        elif len(units) == n and estimator.units is None:
            rows, members = Z[order], np.arange(n)
        else:
            members = np.argsort(order)[estimator.units]
            rows, members = Z[np.argsort(members, kind="stable")], np.sort(members)
    if len(units) <= k:
        raise SingularCovarianceError(f"There are {len(units)} {unit} for {k} instruments.")

    _, singular, axes = np.linalg.svd(triangle_of(units), full_matrices=False)
    factor = (singular[:, None] * axes)[singular > RANK_TOLERANCE**0.75 * singular[0]]
    form = ReducedForm(scores.R, Sigma(factor.reshape(-1, columns, k)), scores.coordinates)
    return Wild(form, units.reshape(-1, columns, k), blocks, rows, members, unit)
