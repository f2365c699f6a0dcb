"""The degrees of freedom of a CR2 covariance (Pustejovsky and Tipton 2018).

With a_g the adjusted instruments of cluster g, C_gh = a_g'(I - H)_gh a_h, whitened so that the C_gg
sum to I. Then η = k(k + 1) / Σ_gh [tr(C_gh²) + (tr C_gh)²].
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from weakiv._estimation.leverage import EXACT_FIT, Hat, TooManyLevelsError, scatter
from weakiv._progress import tick

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The side of the largest square matrix that the sum over pairs may need: 500 MB.
_LARGEST = 8000
#: When a cluster fits more than this share of an instrument exactly, CR2 cannot see its variance.
_MOSTLY = 0.5
#: Numbers held at once while working through the clusters.
_CHUNK = 2**22


def degrees_of_freedom(
    hat: Hat, instruments: np.ndarray, units: np.ndarray | None, copies: np.ndarray | None
) -> float:
    """η for orthonormal instruments that ``hat`` includes; 0 if single clusters carry them all."""
    from scipy import sparse

    n, k = instruments.shape
    count = n if units is None else int(units.max()) + 1
    if min(count, hat.width) * k > _LARGEST:
        raise TooManyLevelsError(
            f"CR2's degrees of freedom are limited to {_LARGEST:,} for the instruments times the "
            f"regressors or the clusters, whichever are fewer, and there are {k} x "
            f"{min(count, hat.width):,}. Use cov_type='CR3', with fit(inference='auto')."
        )
    adjusted = hat.adjust(instruments, units, 0.5, copies)
    # a_g'(I - H_gg) a_g is Z_g'Z_g, less any part of Z_g that the regression fits exactly.
    kept = hat.adjust(instruments, units, 0.0, copies)
    roots, axes = np.linalg.eigh(kept.T @ kept)
    if roots[0] < EXACT_FIT or roots[-1] < _MOSTLY:
        return 0.0
    adjusted, kept = (part @ (axes / np.sqrt(roots)) for part in (adjusted, kept))
    share = np.ones(count) if copies is None or units is not None else 1 / copies

    spread, own = scatter(adjusted, units).tocsc(), scatter(kept, units).tocsc()
    step = count if count <= hat.width else max(1, _CHUNK // (k * max(hat.width, k)))
    total, tops, within, mixed = 0.0, [], 0.0, 0.0
    for start in range(0, count, step):
        tick()
        some, weight = slice(start * k, (start + step) * k), share[start : start + step]
        diagonal = (own[:, some].T @ kept).reshape(-1, k, k)
        top, rest = hat.coordinates(spread[:, some])
        # The sums over pairs below include g = h, for which C_gg has another form.
        fitted = (spread[:, some].T @ adjusted).reshape(-1, k, k) - diagonal
        total += float(weight @ (_size(diagonal) - _size(fitted)))
        if step == count <= hat.width:
            pairs = (top.T @ top).toarray() + rest.T @ rest
            blocks = pairs.reshape(count, k, count, k).swapaxes(1, 2)
            return k * (k + 1) / (total + float(weight @ _size(blocks) @ weight))
        # With many clusters, sum over pairs of regressors instead.
        rest = rest.reshape(len(rest), -1, k).swapaxes(0, 1).reshape(len(weight), -1)
        top = _by_cluster(top, k, np.sqrt(weight))
        rest = rest * np.sqrt(weight)[:, None]
        tops.append(top)
        within, mixed = within + rest.T @ rest, mixed + top.T @ rest
    top = sparse.vstack(tops, format="csr")
    total += _paired(np.asarray(within), k) + 2 * _paired(np.asarray(mixed), k)
    return k * (k + 1) / (total + _paired((top.T @ top).tocsr(), k))


def _size(blocks: np.ndarray) -> np.ndarray:
    """tr(C²) + (tr C)² for each block C."""
    return np.einsum("...ij,...ji->...", blocks, blocks) + np.einsum("...ii->...", blocks) ** 2


def _by_cluster(top: csr_array, k: int, scale: np.ndarray) -> csr_array:
    """From levels x (clusters k) to clusters x (levels k)."""
    from scipy import sparse

    entries = top.tocoo()
    cluster, column = np.divmod(entries.col, k)
    places = (cluster, entries.row * k + column)
    return sparse.csr_array((entries.data * scale[cluster], places), (len(scale), top.shape[0] * k))


def _paired(gram: np.ndarray | csr_array, k: int) -> float:
    """Σ T[ai, bj] (T[ai, bj] + T[aj, bi]), which is ``_size`` summed over pairs of clusters."""
    if not gram.size:
        return 0.0
    if isinstance(gram, np.ndarray):
        blocks = gram.reshape(len(gram) // k, k, -1, k).swapaxes(1, 2)
    else:
        blocks = gram.tobsr((k, k)).data
    return float((blocks * (blocks + blocks.mT)).sum())
