"""The hat matrix of a regression with absorbed effects, and the corrections built on it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from weakiv._errors import WeakIVError
from weakiv._numerics.linalg import norms
from weakiv._progress import tick

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: All effects but the largest are factorised as one dense matrix, of 800 MB at this many levels.
MAX_LEVELS = 10_000
#: Sign flips take effects jointly up to so many levels, and rows times levels: a few seconds.
_JOINT_LEVELS, _JOINT_ENTRIES = 2000, 10**8
#: A leverage this close to 1 is an exact fit, which leaves no residual to rescale.
EXACT_FIT = 1e-10
#: Up to this many rows, diagonalising a cluster's block is quicker than Lanczos' iteration.
_SMALL_CLUSTER = 96
#: Numbers held at once while working through the rows.
_CHUNK = 2**22


class TooManyLevelsError(WeakIVError):
    """A calculation of leverage is past its stated limit."""


def _inflation(leverage: np.ndarray, power: float) -> np.ndarray:
    rest = 1 - leverage
    return np.where(rest > EXACT_FIT, np.maximum(rest, EXACT_FIT) ** -power, 0.0)


@dataclass(frozen=True)
class Hat:
    """H = P P' for an orthonormal P that is never formed whole.

    P is [first, (others - first cross) whitener, dense]: the largest effect, which has one entry
    in a row, the other effects net of it, and the remaining regressors.
    """

    first: csr_array
    others: csr_array
    cross: csr_array
    whitener: np.ndarray
    dense: np.ndarray

    @classmethod
    def of(cls, blocks: list[csr_array], dense: np.ndarray) -> Hat:
        """From ``Projection.absorbed_blocks`` and orthonormal columns that are net of them."""
        from scipy import sparse

        empty = sparse.csr_array((len(dense), 0))
        first, *rest = sorted(map(of_unit_length, blocks), key=lambda b: -b.shape[1]) or [empty]
        if not rest:
            return cls(first, empty, empty, np.zeros((0, 0)), dense)
        others = sparse.hstack(rest, format="csr")
        if others.shape[1] > MAX_LEVELS:
            raise TooManyLevelsError(
                f"Leverage is computed for at most {MAX_LEVELS:,} levels beside the largest "
                f"effect, and there are {others.shape[1]:,}. Use cov_type 'HC1' or 'cluster', "
                "with fit(inference='auto')."
            )
        cross = (first.T @ others).tocsr()
        gram = (others.T @ others - cross.T @ cross).toarray()
        return cls(first, others, cross, _whitener(gram), dense)

    def including(self, columns: np.ndarray) -> Hat:
        """With further orthonormal regressors."""
        return replace(self, dense=np.hstack([self.dense, columns]))

    @property
    def width(self) -> int:
        """The number of columns of P beside the largest effect."""
        return self.whitener.shape[1] + self.dense.shape[1]

    @cached_property
    def _first_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's level of the largest effect, and its entry there."""
        level, value = np.zeros(len(self.dense), int), np.zeros(len(self.dense))
        present = np.diff(self.first.indptr) > 0
        level[present], value[present] = self.first.indices, self.first.data
        return level, value

    def _rows(self, rows: np.ndarray) -> np.ndarray:
        """Some rows of P, but for the largest effect."""
        if not self.whitener.size:
            return self.dense[rows]
        level, value = (part[rows] for part in self._first_entries)
        present, where = np.unique(level, return_inverse=True)
        means = (self.cross[present] @ self.whitener)[where] * value[:, None]
        return np.hstack([self.others[rows] @ self.whitener - means, self.dense[rows]])

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The leverage of each row."""
        n = len(self.dense)
        chunks = np.array_split(np.arange(n), 1 + n * self.width // _CHUNK)
        rest = np.concatenate([norms(self._rows(rows)) ** 2 for rows in chunks])
        return self._first_entries[1] ** 2 + rest

    def coordinates(self, columns: csr_array) -> tuple[csr_array, np.ndarray]:
        """P' times sparse columns: the part for the largest effect, and the rest."""
        top = (self.first.T @ columns).tocsr()
        rest = [columns.T @ self.dense]
        if self.whitener.size:
            rest.insert(0, (columns.T @ self.others - top.T @ self.cross) @ self.whitener)
        return top, np.hstack(rest).T

    def adjust(
        self,
        columns: np.ndarray,
        units: np.ndarray | None,
        power: float,
        copies: np.ndarray | None = None,
    ) -> np.ndarray:
        """(I - H_gg)^-power times each cluster's rows, with a generalised inverse.

        Without ``units`` each row is a cluster, or stands for so many ``copies`` of one.
        """
        if units is None:
            leverage = self.diagonal if copies is None else self.diagonal / copies
            return columns * _inflation(leverage, power)[:, None]
        order, sizes = np.argsort(units, kind="stable"), np.bincount(units)
        starts, adjusted = np.cumsum(sizes) - sizes, np.empty_like(columns)
        for size in np.unique(sizes):
            members = order[starts[sizes == size, None] + np.arange(size)]
            if size > _SMALL_CLUSTER:
                for rows in members:
                    adjusted[rows] = self._adjust_large(columns[rows], rows, power)
                continue
            batches = 1 + members.size * (size + self.width) // _CHUNK
            for rows in np.array_split(members, min(batches, len(members))):
                adjusted[rows] = self._adjust_small(columns[rows], rows, power)
        return adjusted

    def _adjust_small(self, values: np.ndarray, rows: np.ndarray, power: float) -> np.ndarray:
        tick()
        level, value = (part[rows] for part in self._first_entries)
        P = self._rows(rows.ravel()).reshape(*rows.shape, self.width)
        shared = level[:, :, None] == level[:, None]
        roots, axes = np.linalg.eigh(P @ P.mT + shared * value[:, :, None] * value[:, None])
        return axes @ (_inflation(roots, power)[..., None] * (axes.mT @ values))

    def _adjust_large(self, values: np.ndarray, rows: np.ndarray, power: float) -> np.ndarray:
        """Lanczos' iteration on each column, which never forms the cluster's block of H."""
        tick()
        level, value = (part[rows] for part in self._first_entries)
        level, P = np.unique(level, return_inverse=True)[1], self._rows(rows)
        adjusted = np.zeros_like(values)
        for j, column in enumerate(values.T):
            length = float(norms(column))
            if not length:
                continue
            basis, small, last = column[None] / length, np.zeros((0, 0)), np.zeros(0)
            while True:
                x = basis[-1]
                image = P @ (x @ P) + value * np.bincount(level, value * x)[level]
                inner = basis @ image
                small = np.block([[small, inner[:-1, None]], [inner]])
                roots, axes = np.linalg.eigh(small)
                weights = axes @ (_inflation(roots, power) * axes[0])
                image -= inner @ basis
                image -= (basis @ image) @ basis
                change = norms(weights - np.append(last, 0.0))
                if min(norms(image), change / max(norms(weights), 1.0)) < 1e-12:
                    break
                basis, last = np.vstack([basis, image / norms(image)]), weights
            adjusted[:, j] = length * weights @ basis
        return adjusted


def affordable(blocks: list[csr_array], dense: np.ndarray) -> tuple[Hat, list[Hat]]:
    """The hat matrix of as much as is quick to take jointly, and one for each effect left over.

    Adjusting for them in turn is exact in a balanced design, and close when levels are large.
    """
    blocks = sorted(blocks, key=lambda block: block.shape[1])
    largest, others = blocks[-1:], blocks[:-1]
    budget = min(_JOINT_LEVELS, _JOINT_ENTRIES // len(dense))
    fit = int((np.cumsum([block.shape[1] for block in others]) <= budget).sum())
    apart = [Hat.of([block], dense[:, :0]) for block in others[fit:]]
    return Hat.of(others[:fit] + largest, dense), apart


def of_unit_length(block: csr_array) -> csr_array:
    """A copy with each column of length one or empty. Dummies are then orthonormal."""
    block = block.astype(float)
    block.eliminate_zeros()
    block.data /= np.sqrt(np.bincount(block.indices, block.data**2))[block.indices]
    return block


def _whitener(gram: np.ndarray) -> np.ndarray:
    """W with W' gram W = I, and as many columns as the rank. ``gram`` has a diagonal up to 1."""
    if not gram.size or gram.diagonal().max() <= EXACT_FIT:
        return np.zeros((len(gram), 0))
    from scipy.linalg import lapack

    factor, pivots, rank, _ = lapack.dpstrf(gram.T, tol=EXACT_FIT, overwrite_a=True)
    whitener = np.zeros((len(gram), rank))
    whitener[pivots[:rank] - 1] = np.triu(lapack.dtrtri(factor[:rank, :rank])[0])
    return whitener


def scatter(columns: np.ndarray, units: np.ndarray | None) -> csr_array:
    """Give each cluster its own copy of the columns, zero outside its rows: n x (clusters k)."""
    from scipy import sparse

    n, k = columns.shape
    places = (np.arange(n) if units is None else units)[:, None] * k + np.arange(k)
    return sparse.csr_array((columns.ravel(), places.ravel(), np.arange(n + 1) * k))
