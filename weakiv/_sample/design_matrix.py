"""The model's columns on the rows in use: numbers one at a time, and dummies a block at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from weakiv._sample.sparse_dummies import SparseDummies


@dataclass(frozen=True)
class ColumnGroup:
    """One dense column, or a block of dummies.

    Attributes
    ----------
    term : str, optional
        The categorical term that the columns came from.
    rounded : bool
        Whether the values carry the rounding error of float32.
    """

    names: tuple[str, ...]
    data: np.ndarray | SparseDummies
    term: str | None = None
    rounded: bool = False

    @property
    def width(self) -> int:
        return len(self.names)


def width(pieces: Sequence[ColumnGroup]) -> int:
    """The number of columns."""
    return sum(piece.width for piece in pieces)


def names_of(pieces: Sequence[ColumnGroup]) -> tuple[str, ...]:
    """The name of each column."""
    return tuple(name for piece in pieces for name in piece.names)


def blocks_of(pieces: Sequence[ColumnGroup]) -> list[SparseDummies]:
    """The dummies among the pieces."""
    return [piece.data for piece in pieces if isinstance(piece.data, SparseDummies)]


def dense_of(pieces: Sequence[ColumnGroup]) -> list[ColumnGroup]:
    """The pieces that are not dummies."""
    return [piece for piece in pieces if not isinstance(piece.data, SparseDummies)]


def stack(pieces: Sequence[ColumnGroup], nobs: int) -> np.ndarray:
    """A new dense matrix of all the columns, in column-major order."""
    matrix, start = np.zeros((nobs, width(pieces)), order="F"), 0
    for piece in pieces:
        if isinstance(piece.data, SparseDummies):
            matrix[np.arange(nobs), start + piece.data.codes] = piece.data.entries()
        else:
            matrix[:, start] = piece.data
        start += piece.width
    return matrix


def detached(pieces: Sequence[ColumnGroup]) -> list[ColumnGroup]:
    """The pieces with their dense columns copied, into one matrix since that is far quicker."""
    copies = iter(np.array([piece.data for piece in dense_of(pieces)]))
    return [
        p if isinstance(p.data, SparseDummies) else replace(p, data=next(copies)) for p in pieces
    ]


@dataclass(frozen=True)
class DesignMatrix:
    """The four parts of the model, unweighted. They share no memory with the caller's data."""

    X: tuple[ColumnGroup, ...]
    Z: tuple[ColumnGroup, ...]
    y2: tuple[ColumnGroup, ...]
    y1: tuple[ColumnGroup, ...]

    @property
    def ordered(self) -> tuple[ColumnGroup, ...]:
        """All the pieces, in the order of ``Sample.names``."""
        return self.X + self.Z + self.y2 + self.y1
