"""Preconditioned conjugate gradients, for symmetric positive semidefinite systems."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from weakiv._progress import tick

_ArrayMap = Callable[[np.ndarray], np.ndarray]


class ConjugateGradients:
    """The iteration for A x = b, for one right-hand side or for several in columns.

    The caller takes steps and decides when to stop, since what counts as rounding error depends on
    where the system came from. A may be singular if the system has a solution.

    Parameters
    ----------
    multiply : callable
        Multiplies by A.
    precondition : callable
        Multiplies by a diagonal matrix that approximates the inverse of A.
    total : callable
        Sums over the unknowns, perhaps with weights. This defines the inner product.
    start, residual : array
        The first x, and b - A x there. Neither is changed.

    Attributes
    ----------
    solution : array
        The latest x.
    error : array
        The squared length of each residual, in the metric of the preconditioner.
    """

    def __init__(
        self,
        multiply: _ArrayMap,
        precondition: _ArrayMap,
        total: _ArrayMap,
        start: np.ndarray,
        residual: np.ndarray,
    ) -> None:
        self._multiply, self._precondition, self._total = multiply, precondition, total
        self.solution, self._residual = start, residual
        self.error = total(precondition(residual**2))
        self._direction, self._previous = np.zeros_like(start), np.ones_like(self.error)

    def step(self, active: np.ndarray | bool = True) -> bool:
        """Improve the ``active`` columns, and say whether any could move."""
        tick()
        direction = self._precondition(self._residual)
        direction = np.where(active, direction + self._direction * (self.error / self._previous), 0)
        image = self._multiply(direction)
        curvature = self._total(direction * image)
        moves = curvature > 0
        length = np.where(moves, self.error, 0) / np.where(moves, curvature, 1)
        self.solution = self.solution + length * direction
        self._residual = self._residual - length * image
        self._direction, self._previous = direction, np.where(active, self.error, 1)
        self.error = self._total(self._precondition(self._residual**2))
        return bool(np.any(moves))
