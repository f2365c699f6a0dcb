"""Least squares on thousands of dummies, from their Gram matrix D'D.

This finds which dummies are redundant, and inverts the matrix of those that are not.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from weakiv._progress import tick

#: Columns factorised at a time, enough for the work to be in matrix products.
_PANEL = 96


@dataclass(frozen=True)
class Inverse:
    """The inverse of a Gram matrix in which the block of the columns ``wide`` is diagonal.

    Those are the dummies of the categorical term with the most levels. The inverse is held in
    partitioned form, so that with one such term, applying it needs no matrix product.

    Attributes
    ----------
    wide : slice
        The positions of those columns.
    diagonal : array
        Their sums of squares.
    means : array
        The coefficients from regressing the other columns on them.
    core : array
        The inverse of the Gram matrix of that regression's residuals.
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
    """Invert the Gram matrix of the first ``count`` columns, or return None if any is redundant.

    Every column of ``gram`` is checked. One is redundant if its residual sum of squares, given
    those factorised before it, is no more than its entry of ``floors``.
    """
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
    """Which columns have a residual sum of squares above ``floors``, given those before them.

    This is a Cholesky factorisation that skips the others. It overwrites ``gram``.
    """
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
