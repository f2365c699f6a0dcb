"""Projecting fixed effects out of the columns, and counting what that uses up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from weakiv._errors import WeakIVError
from weakiv._progress import tick

_PLAIN_ITERATIONS, _MAX_ITERATIONS = 300, 20_000
_TOLERANCE = 1e-13


def _dummies(codes: np.ndarray, values: np.ndarray) -> Any:
    from scipy import sparse

    return sparse.csr_array((values, codes, np.arange(len(codes) + 1)))


def degrees_of_freedom(effects: Sequence[np.ndarray]) -> int:
    """The rank of the dummies: exact for two effects, and never too small for more."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    sizes = [int(codes.max()) + 1 for codes in effects]
    total = sum(sizes)
    for j in range(1, len(effects)):
        redundant = 1
        for i in range(j):
            links = (np.ones(len(effects[i]), bool), (effects[i], effects[j] + sizes[i]))
            graph = sparse.csr_array(links, shape=(sizes[i] + sizes[j],) * 2)
            redundant = max(redundant, connected_components(graph, directed=False)[0])
        total -= redundant
    return total


def is_nested(effect: np.ndarray, clusters: np.ndarray) -> bool:
    """Whether each level of the effect lies within one cluster."""
    cluster_of = np.empty(effect.max() + 1, clusters.dtype)
    cluster_of[effect] = clusters
    return bool((cluster_of[effect] == clusters).all())


def singletons(effects: Sequence[np.ndarray]) -> int:
    """The number of rows that are alone in a level of some effect."""
    return int(np.logical_or.reduce([np.bincount(codes)[codes] == 1 for codes in effects]).sum())


def absorb(matrix: np.ndarray, effects: Sequence[np.ndarray], weights: np.ndarray | None) -> None:
    """Replace each column by its residual on the dummies of all the effects.

    The effect with the most levels is removed exactly, by group means. The normal equations of
    the others are then as small as their number of levels, and conjugate gradients solve them
    without touching the rows again.
    """
    first, *others = sorted(effects, key=lambda codes: -codes.max())
    totals = np.bincount(first, weights)

    def demean(column: np.ndarray) -> None:
        column -= (np.bincount(first, column if weights is None else column * weights) / totals)[
            first
        ]

    for column in matrix.T:
        demean(column)
    if not others:
        return
    from scipy import sparse

    w = np.ones(len(matrix)) if weights is None else weights
    rest = sparse.hstack([_dummies(codes, np.ones(len(w))) for codes in others], format="csr")
    cross = (_dummies(first, w).T @ rest).tocsr()
    if len(others) == 1:
        own = sparse.diags_array(np.bincount(others[0], w), format="csr")
    else:
        own = (rest.T @ rest.multiply(w[:, None])).tocsr()
    right = np.column_stack([rest.T @ (column * w) for column in matrix.T])
    sizes = np.array([(column * w) @ column for column in matrix.T])
    coefficients = _solve(own, cross, totals, right, sizes)
    for column, fitted in zip(matrix.T, coefficients.T, strict=True):
        column -= rest @ fitted
        demean(column)


def _solve(own: Any, cross: Any, totals: np.ndarray, right: np.ndarray, sizes: np.ndarray) -> Any:
    """Solve (own - cross' cross / totals) x = right for each column."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    means = (sparse.diags_array(1 / totals) @ cross).tocsr()
    diagonal = own.diagonal()[:, None]
    x = np.zeros_like(right)
    # When most levels of the first effect meet few others, the matrix itself is the cheaper form.
    system = own - cross.T @ means if np.square(np.diff(cross.indptr)).mean() < 16 else None

    def times(vectors: np.ndarray) -> np.ndarray:
        return own @ vectors - cross.T @ (means @ vectors) if system is None else system @ vectors

    def unsolved(residual: np.ndarray) -> np.ndarray:
        # The test is relative to each column's size, so that units cannot matter, and to the
        # size of its effects, whose rounding no iteration can remove.
        floor = _TOLERANCE**2 * sizes + 1e-29 * (diagonal * x**2).sum(axis=0)
        return (residual**2 / diagonal).sum(axis=0) > floor

    def conjugate_gradients(iterations: int) -> bool:
        residual = right - times(x)
        direction, previous = np.zeros_like(x), np.ones(x.shape[1])
        for _ in range(iterations):
            active = unsolved(residual)
            if not active.any():
                return True
            current = (residual**2 / diagonal).sum(axis=0)
            direction = (residual / diagonal + direction * (current / previous)) * active
            image = times(direction)
            curvature = (direction * image).sum(axis=0)
            step = np.where(curvature > 0, current, 0) / np.where(curvature > 0, curvature, 1)
            x[:] += step * direction
            residual -= step * image
            previous = np.where(active, current, 1)
            tick()
        return False

    if conjugate_gradients(_PLAIN_ITERATIONS):
        return x
    # Slow progress means a poorly connected graph, and those factorise with little fill.
    whole = own - cross.T @ means if system is None else system
    factor = splu(
        sparse.csc_array(whole + sparse.diags_array(1e-12 * diagonal[:, 0])),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    for _ in range(8):  # iterative refinement undoes the ridge that made it regular
        x += factor.solve(right - times(x))
    if conjugate_gradients(_MAX_ITERATIONS):
        return x
    raise WeakIVError(
        "Absorbing the fixed effects did not converge. Keep only their largest connected set, "
        "or enter the effect with the fewest levels as dummies in X."
    )
