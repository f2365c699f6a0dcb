"""Partialling the controls out of one column, without the instruments and before any rank check."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from weakiv._sample.design_matrix import ColumnGroup, blocks_of, dense_of, stack
from weakiv._sample.fixed_effects.demean import Demeaner
from weakiv._sample.labels import Labels
from weakiv._sample.sparse_dummies import SparseDummies

#: The controls span a column if they leave less than this share of it, which allows for float32.
_SPANNED = 1e-6
#: A control that the effects reduce to this share of its size is rounding, and spans nothing.
_NOISE = 1e-11


def residual(
    controls: Sequence[ColumnGroup],
    effects: Sequence[Labels],
    constant: bool,
    column: np.ndarray,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """What least squares on the controls, the effects and any constant leaves of a column."""
    n = len(column)
    matrix = stack([*dense_of(controls), ColumnGroup(("",), column)], n)
    blocks = blocks_of(controls) + [SparseDummies.of(e.codes, e.slope) for e in effects]
    if constant:
        matrix -= matrix.mean(axis=0)
        blocks.append(SparseDummies(np.zeros(n, np.intp), 1))
    root = None if weights is None else np.sqrt(weights)
    if root is not None:
        matrix *= root[:, None]
    sizes = np.linalg.norm(matrix, axis=0)
    matrix /= np.where(sizes > 0, sizes, 1)
    if blocks:
        Demeaner([block.times(root) for block in blocks]).demean(matrix)
    others, rest = matrix[:, :-1], matrix[:, -1]
    others = others[:, np.linalg.norm(others, axis=0) > _NOISE]
    left = sizes[-1] * (rest - others @ np.linalg.lstsq(others, rest, rcond=_NOISE)[0])
    return left if root is None else left / root


def is_explained(
    controls: Sequence[ColumnGroup], effects: Sequence[Labels], constant: bool, column: np.ndarray
) -> bool:
    """Whether the controls, the effects and any constant span a column."""
    if not np.isfinite(column).all():
        return False
    size = np.linalg.norm(column - column.mean() if constant else column)
    return bool(np.linalg.norm(residual(controls, effects, constant, column)) <= _SPANNED * size)
