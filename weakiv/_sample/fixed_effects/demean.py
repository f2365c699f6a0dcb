"""Projecting fixed effects out of the columns."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from weakiv._errors import WeakIVError
from weakiv._numerics.conjugate_gradients import ConjugateGradients
from weakiv._sample.sparse_dummies import SparseDummies, side_by_side

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import SuperLU

#: Well-connected effects take tens of iterations, so hundreds call for a factorisation.
_PLAIN_ITERATIONS, _MAX_ITERATIONS = 300, 20_000
#: The share of a column that may be left in the span: a few hundred times its rounding.
_TOLERANCE = 1e-13
#: The square of the share of the fitted effects that is rounding, which no iteration removes.
_FITTED_ROUNDING = 1e-29
#: Effects whose square is this many times the column's have run away, and cancel only by rounding.
_RUNAWAY = 1e20
#: Group means that leave less than this share of a column's square leave mostly their rounding
#: below the tolerance, and that lies in no span.
_MOSTLY_MEANS = 1e-4
#: Makes the singular normal equations regular for the factorisation. Refinement undoes it.
_RIDGE, _REFINEMENTS = 1e-12, 8
#: Below this mean square of neighbours per level, the reduced system is cheaper formed than not.
_FEW_NEIGHBOURS = 16
#: A table of the pairs of two effects, a byte each, may have this many cells to a row.
_FEW_CELLS = 8


def degrees_of_freedom(effects: Sequence[np.ndarray]) -> int:
    """The rank of the dummies: exact for two effects, and never too small for more."""
    total = sum(int(codes.max()) + 1 for codes in effects)
    for j in range(1, len(effects)):
        total -= max(int(components(effects[j], other).max()) + 1 for other in effects[:j])
    return total


def components(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each level of one effect, its connected set in the graph that it forms with another."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    size = int(first.max()) + 1
    shape = (size + int(second.max()) + 1,) * 2
    width = shape[0] - size
    if size * width <= _FEW_CELLS * len(first):  # a table finds the distinct pairs with no sorting
        seen = np.zeros((size, width), bool)
        seen[first, second] = True
        first, second = np.nonzero(seen)
    graph = sparse.csr_array((np.ones(len(first), bool), (first, second + size)), shape=shape)
    return connected_components(graph, directed=False)[1][:size]


def is_nested(effect: np.ndarray, clusters: np.ndarray) -> bool:
    """Whether each level of the effect lies within one cluster."""
    cluster_of = np.empty(effect.max() + 1, clusters.dtype)
    cluster_of[effect] = clusters
    return bool((cluster_of[effect] == clusters).all())


def singletons(effects: Sequence[np.ndarray], frequencies: np.ndarray | None = None) -> int:
    """The number of rows that are alone in a level of some effect."""
    alone = [np.bincount(codes, frequencies)[codes] == 1 for codes in effects]
    return int(np.logical_or.reduce(alone).sum())


class Demeaner:
    """Least squares on some blocks, which need not have full rank.

    The widest block is removed exactly, by group means. The normal equations of the others are
    then as small as their number of columns, and conjugate gradients solve them without touching
    the rows again.
    """

    def __init__(self, blocks: Sequence[SparseDummies]) -> None:
        self._first, *self._others = sorted(blocks, key=lambda block: -block.width)
        self._inverse = self._first.inverse_squares()

    @property
    def blocks(self) -> list[SparseDummies]:
        """The blocks, in the order of the rows of ``solve``."""
        return [self._first, *self._others]

    @cached_property
    def _rest(self) -> csr_array:
        return side_by_side(self._others, len(self._first.codes))

    @cached_property
    def _system(self) -> _ReducedSystem:
        from scipy import sparse

        rest, (block, *more) = self._rest, self._others
        own = rest.T @ rest if more else sparse.diags_array(block.squares())
        return _ReducedSystem(own.tocsr(), self._first.sparse().T.tocsr() @ rest, self._inverse)

    def _demean(self, column: np.ndarray) -> None:
        column -= self._first.expand(self._first.sums(column) * self._inverse)

    def demean(self, matrix: np.ndarray) -> None:
        """Replace each column by its residual."""
        before = np.array([column @ column for column in matrix.T])
        for column in matrix.T:
            self._demean(column)
        if not self._others or not matrix.shape[1]:
            return
        sizes = np.array([column @ column for column in matrix.T])
        for j in np.flatnonzero(sizes < _MOSTLY_MEANS * before):
            self._demean(matrix[:, j])  # what is left may be the rounding of the means
        sizes = np.maximum(sizes, _MOSTLY_MEANS * before)
        right = np.column_stack([self._rest.T @ column for column in matrix.T])
        for column, fitted in zip(matrix.T, self._system.solve(right, sizes).T, strict=True):
            column -= self._rest @ fitted
            self._demean(column)

    def solve(self, products: np.ndarray, squares: np.ndarray | float = 0.0) -> np.ndarray:
        """Coefficients c with B'B c = B'x, given B'x for each of several columns x.

        Where B'x may be all rounding, ``squares`` must give the size of what x was computed from.
        Rounding lies in no span, and the iteration would chase it without bound.
        """
        first = products[: self._first.width] * self._inverse[:, None]
        if not self._others:
            return first
        system, (top, others) = self._system, np.split(products, [self._first.width])
        sizes = (top * first).sum(axis=0) + (others**2 / system.diagonal).sum(axis=0)
        rest = system.solve(others - system.cross.T @ first, sizes + squares)
        return np.vstack([first - system.means @ rest, rest])


class _ReducedSystem:
    """The normal equations own − cross' diag(inverse) cross, once the widest block is removed."""

    def __init__(self, own: csr_array, cross: csr_array, inverse: np.ndarray) -> None:
        from scipy import sparse

        self.own, self.cross = own, cross
        self.means = (sparse.diags_array(inverse) @ cross).tocsr()
        diagonal = own.diagonal()
        self.diagonal = np.where(diagonal > 0, diagonal, 1)[:, None]
        self.formed = np.square(np.diff(cross.indptr), dtype=float).mean() < _FEW_NEIGHBOURS
        self.slow = False

    @cached_property
    def matrix(self) -> csr_array:
        return self.own - self.cross.T @ self.means

    @cached_property
    def factor(self) -> SuperLU:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        return splu(
            sparse.csc_array(self.matrix + sparse.diags_array(_RIDGE * self.diagonal[:, 0])),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def times(self, vectors: np.ndarray) -> np.ndarray:
        if self.formed:
            return self.matrix @ vectors
        return self.own @ vectors - self.cross.T @ (self.means @ vectors)

    def solve(self, right: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        x = np.zeros_like(right)
        if not self.slow:
            x, converged = self._iterate(x, right, sizes, _PLAIN_ITERATIONS)
            if converged:
                return x
        # Slow progress means a poorly connected graph, and those factorise with little fill.
        self.slow = True
        for _ in range(_REFINEMENTS):
            x += self.factor.solve(right - self.times(x))
        x, converged = self._iterate(x, right, sizes, _MAX_ITERATIONS)
        if converged:
            return x
        raise WeakIVError(
            "Absorbing the fixed effects did not converge. Keep only their largest connected set, "
            "or enter the effect with the fewest levels as dummies in X."
        )

    def _iterate(
        self, x: np.ndarray, right: np.ndarray, sizes: np.ndarray, most: int
    ) -> tuple[np.ndarray, bool]:
        """Improve x by conjugate gradients, and say whether it has converged."""
        solver = ConjugateGradients(
            self.times,
            lambda vectors: vectors / self.diagonal,
            lambda vectors: vectors.sum(axis=0),
            x,
            right - self.times(x),
        )
        for _ in range(most):
            # The test is relative to each column's size, so that units cannot matter.
            fitted = (self.diagonal * solver.solution**2).sum(axis=0)
            active = solver.error > _TOLERANCE**2 * sizes + _FITTED_ROUNDING * fitted
            if not active.any():
                return solver.solution, bool((fitted <= _RUNAWAY * sizes).all())
            solver.step(active)
        return solver.solution, False
