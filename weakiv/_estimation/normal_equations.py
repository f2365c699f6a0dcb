"""Gram matrices of dummies: which columns are redundant, and the inverse."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from weakiv._progress import tick

#: Columns factorised at a time, enough for the work to be in matrix products.
_PANEL = 96


@dataclass(frozen=True)
class Inverse:
    """The inverse of a matrix whose part ``wide`` is diagonal, kept as diagonal plus low rank.

    For one categorical term, applying it then costs a pass over the operand and not a product.

    Attributes
    ----------
    means : array
        The regression of the other columns on the wide ones.
    core : array
        The inverse for the other columns, net of the wide ones.
    """

    wide: slice
    diagonal: np.ndarray
    means: np.ndarray
    core: np.ndarray

    def times(self, matrix: np.ndarray) -> np.ndarray:
        """The inverse times a matrix."""
        top, start = matrix[self.wide], self.wide.start
        rest = self.core @ (np.delete(matrix, self.wide, axis=0) - self.means.T @ top)
        top = top / self.diagonal[:, None]
        top -= self.means @ rest
        return np.vstack([rest[:start], top, rest[start:]])


def invert_leading(gram: np.ndarray, count: int, wide: slice, floors: np.ndarray) -> Inverse | None:
    """Invert the first ``count`` columns, unless some pivot of the whole is under its floor."""
    from scipy.linalg import lapack

    rest, diagonal = np.delete(np.arange(len(gram)), wide), gram.diagonal()[wide].copy()
    if (diagonal <= floors[wide]).any():
        return None
    cross = gram[wide, rest]
    means = cross / diagonal[:, None]
    try:
        lower = np.linalg.cholesky(gram[np.ix_(rest, rest)] - cross.T @ means)
    except np.linalg.LinAlgError:
        return None
    if (lower.diagonal() ** 2 <= floors[rest]).any():
        return None
    size = count - len(diagonal)
    half = np.tril(lapack.dpotri(lower[:size, :size], lower=True)[0]) if size else np.zeros((0, 0))
    return Inverse(wide, diagonal, means[:, :size], half + np.tril(half, -1).T)


def independent_in_order(gram: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Which columns add to those before them: Cholesky in place, skipping those that do not."""
    kept = np.zeros(len(gram), bool)
    for start in range(0, len(gram), _PANEL):
        stop = start + _PANEL
        panel = gram[start:, start:stop] - gram[start:, :start] @ gram[start:stop, :start].T
        for j in range(panel.shape[1]):
            column = panel[j:, j] - panel[j:, :j] @ panel[j, :j]
            kept[start + j] = column[0] > floors[start + j]
            panel[j:, j] = column / np.sqrt(column[0]) if kept[start + j] else 0
        gram[start:, start:stop] = panel
        tick()
    return kept
