"""How a null draw changes AR around the circle, with T held fixed.

A draw S has AR(β0) - AR(t) = S'H(t)S + 2 h(t)'S - AR_T(t), with H positive semidefinite.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from weakiv._reduced.mesh.circle import Mesh

#: Bounds the number of draws x nodes held at once, and keeps them in the processor's cache.
_BLOCK = 2**16
#: With fewer draws to a block, the calls would cost more than the cache saves.
_LEAST_DRAWS = 32


def in_blocks(draws: np.ndarray, nodes: int) -> Iterator[np.ndarray]:
    """Rows of ``draws`` in single precision, as many at a time as suit so many nodes."""
    size = max(_LEAST_DRAWS, _BLOCK // nodes)
    for start in range(0, len(draws), size):
        yield draws[start : start + size].astype(np.float32, copy=False)


class ARDifference(ABC):
    """H and h at each node of a cover of the part of the data that T fixes."""

    mesh: Mesh

    @abstractmethod
    def blocks(self, draws: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """S'HS and h'S, as (..., draws, nodes), for one block of draws after another."""

    @abstractmethod
    def divided_by(self, divisors: np.ndarray) -> ARDifference:
        """The gains with H and h divided by a number for each node."""

    def totals(self, draws: np.ndarray, offsets: np.ndarray) -> Iterator[np.ndarray]:
        """S'HS/2 + h'S + ``offsets``, in the same blocks."""
        for a, b in self.blocks(draws):
            yield a / 2 + b + offsets

    def along(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """S'HS and h'S for all the draws at once, as (nodes, draws)."""
        a, b = (np.concatenate(parts).T for parts in zip(*self.blocks(draws), strict=True))
        return a, b


class STDecomposition(ABC):
    """x at one null, as the part that T fixes and a space in which S is drawn."""

    fixed: np.ndarray

    @abstractmethod
    def ar_difference(self, mesh: Mesh) -> ARDifference:
        """H and h on a cover of ``fixed``."""
