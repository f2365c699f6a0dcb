"""Projections on thousands of sparse controls and instruments, from their Gram matrices.

A Gram matrix squares the condition number, which dummies can afford and continuous columns cannot.
So dense columns are first made orthonormal to everything before them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from weakiv._estimation.collinearity import Basis, Noise
from weakiv._estimation.leverage import of_unit_length
from weakiv._progress import tick

#: A sparse column is redundant when others leave less than this share of its sum of squares.
#: Rounding leaves about 1e-13 in a Gram matrix of 10,000 columns.
_SMALLEST_PIVOT = 1e-10
#: Above this share of non-zeros, BLAS multiplies a matrix faster than a sparse product does.
_DENSE_SHARE = 0.05
#: Numbers in a strip of a wide matrix: 4 MB, so that temporaries stay near the cache.
_STRIP = 500_000


def strips(count: int, width: int) -> Iterator[slice]:
    """Cut ``count`` rows of ``width`` numbers into strips."""
    step = max(_STRIP // max(width, 1), 1)
    for start in range(0, count, step):
        tick()
        yield slice(start, min(start + step, count))


def quickest(matrix: np.ndarray | sparse.csr_array) -> np.ndarray | sparse.csr_array:
    """The matrix in whichever form, dense or sparse, multiplies faster."""
    stored = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz
    if stored > _DENSE_SHARE * matrix.shape[0] * matrix.shape[1]:
        return as_dense(matrix)
    return sparse.csr_array(matrix)


def as_dense(matrix: np.ndarray | sparse.csr_array) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


@dataclass(frozen=True)
class SparseDense:
    """A sparse matrix whose columns ``at`` are empty, and are held in ``dense`` instead."""

    thin: sparse.csr_array
    dense: np.ndarray
    at: np.ndarray

    @classmethod
    def side_by_side(cls, thin: sparse.csr_array, dense: np.ndarray) -> SparseDense:
        (n, width), count = thin.shape, dense.shape[1]
        wider = sparse.csr_array((thin.data, thin.indices, thin.indptr), (n, width + count))
        return cls(wider, dense, width + np.arange(count))

    @property
    def width(self) -> int:
        return int(self.thin.shape[1])

    def beside(self, other: SparseDense) -> SparseDense:
        return SparseDense(
            sparse.hstack([self.thin, other.thin], format="csr"),
            np.hstack([self.dense, other.dense]),
            np.concatenate([self.at, self.width + other.at]),
        )

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """X b."""
        product = self.thin @ coefficients
        if len(self.at):
            product += self.dense @ coefficients[self.at]
        return product

    def against(self, vectors: np.ndarray) -> np.ndarray:
        """X'v."""
        products = self.thin.T @ vectors
        products[self.at] = self.dense.T @ vectors
        return products

    def cross(self, other: SparseDense) -> sparse.csr_array:
        """X'Y."""
        product = self.thin.T @ other.thin + other._spread(self.against(other.dense))
        return sparse.csr_array(product + self._spread(other.thin.T @ self.dense).T)

    def rows(self, which: slice) -> sparse.csr_array:
        return self.thin[which] + self._spread(self.dense[which])

    def _spread(self, values: np.ndarray) -> sparse.csr_array:
        """A matrix as wide as this one, with ``values`` in the dense columns."""
        packed = sparse.csr_array(values)
        parts = (packed.data, self.at[packed.indices], packed.indptr)
        return sparse.csr_array(parts, (len(values), self.width))


@dataclass(frozen=True)
class WeightedColumns:
    """Weighted columns of one role: a sparse matrix for each categorical term, and the rest."""

    terms: tuple[sparse.csr_array, ...]
    dense: np.ndarray
    noise: Noise  # of the dense columns

    def on_rows(self, keep: np.ndarray) -> WeightedColumns:
        return WeightedColumns(
            tuple(term[keep] for term in self.terms), self.dense[keep], self.noise
        )


@dataclass(frozen=True)
class Controls:
    """Independent columns W that span the controls, with (W'W)⁻¹ = diag(``plain``) + F F'.

    The widest set of dummies is orthonormal as it stands, so F has a column only for each of the
    other sparse columns.
    """

    columns: SparseDense
    plain: np.ndarray
    factor: np.ndarray
    ranks: np.ndarray  # what each term, then each dense column, adds to the span

    def solve(self, products: np.ndarray) -> np.ndarray:
        """(W'W)⁻¹ times a matrix."""
        solved = self.plain[:, None] * products
        if self.factor.size:
            solved += self.factor @ (self.factor.T @ products)
        return solved

    def residual(self, vectors: np.ndarray) -> np.ndarray:
        """M v."""
        for _ in range(2):  # the second pass removes the rounding error of the first
            vectors = vectors - self.columns.times(self.solve(self.columns.against(vectors)))
        return vectors

    def inverse(self) -> np.ndarray:
        """(W'W)⁻¹."""
        inverse = self.factor @ self.factor.T
        inverse[np.diag_indices_from(inverse)] += self.plain
        return inverse

    def sandwich(self, meat: np.ndarray) -> np.ndarray:
        """Overwrite a symmetric matrix G with (W'W)⁻¹ G (W'W)⁻¹."""
        if not self.factor.size:
            return meat
        side = quickest(meat) @ self.factor
        side = self.plain[:, None] * side + self.factor @ (self.factor.T @ side) / 2
        left, right = np.hstack([side, self.factor]), np.hstack([self.factor, side])
        for strip in strips(len(meat), len(meat)):
            meat[strip] *= self.plain[strip, None] * self.plain
            meat[strip] += left[strip] @ right.T
        return meat


@dataclass(frozen=True)
class InstrumentSpan:
    """X = [W, Z], and the matrix ``kernel`` for which P = X ``kernel`` X'."""

    controls: Controls
    columns: SparseDense
    kernel: np.ndarray
    ranks: np.ndarray  # what each term of Z, then each dense column, adds to the span

    def residual(self, vectors: np.ndarray) -> np.ndarray:
        """(M - P) v."""
        for _ in range(2):
            vectors = self.controls.residual(vectors)
            vectors = vectors - self.columns.times(self.kernel @ self.columns.against(vectors))
        return vectors


def span_controls(given: WeightedColumns) -> Controls:
    """Choose and factorise the controls."""
    n, terms = len(given.dense), given.terms
    disjoint = [term.shape[1] * (np.diff(term.indptr).max() <= 1) for term in terms]
    first = [int(np.argmax(disjoint))] if any(disjoint) else []
    others = [j for j in range(len(terms)) if j not in first]
    lead, rest = (unit_columns([terms[j] for j in some], n) for some in (first, others))
    lead = lead[:, np.unique(lead.indices)]
    overlap = sparse.csr_array(lead.T @ rest)
    gram = _gram_given(rest, overlap, lambda products: products)
    kept, lower, added = _cholesky_by_term(gram, [terms[j].shape[1] for j in others])
    corner = linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0].T if len(kept) else lower
    factor = np.vstack([-(overlap[:, kept] @ corner), corner])
    plain = np.repeat([1.0, 0.0], [lead.shape[1], len(kept)])
    ranks = np.zeros(len(terms), int)
    ranks[first], ranks[others] = lead.shape[1], added

    thin = sparse.hstack([lead, rest[:, kept]], format="csr")
    dummies = Controls(SparseDense.side_by_side(thin, np.empty((n, 0))), plain, factor, ranks)
    dense, used = _orthonormal(given, dummies.residual)
    count = dense.shape[1]
    return Controls(
        SparseDense.side_by_side(thin, dense),
        np.append(plain, np.ones(count)),
        np.pad(factor, ((0, count), (0, 0))),
        np.append(ranks, used),
    )


def span_instruments(controls: Controls, given: WeightedColumns) -> InstrumentSpan:
    """Choose and factorise the instruments, given the controls."""
    n, p = len(given.dense), controls.columns.width
    thin = unit_columns(given.terms, n)
    overlap = controls.columns.cross(SparseDense.side_by_side(thin, np.empty((n, 0))))
    kept, lower, ranks = _cholesky_by_term(
        _gram_given(thin, overlap, controls.solve), [term.shape[1] for term in given.terms]
    )
    thin, overlap, end = thin[:, kept], quickest(overlap[:, kept]), p + len(kept)

    # With S the Gram matrix of MZ and Γ = (W'W)⁻¹W'Z, the kernel is [-Γ; I] S⁻¹ [-Γ', I].
    kernel = np.zeros((end + given.dense.shape[1],) * 2)
    if len(kept):
        inverse = linalg.lapack.dpotri(lower, lower=True, overwrite_c=True)[0]
        for strip in strips(len(kept), end):
            block = inverse[:, strip] + inverse[strip].T  # LAPACK fills one triangle
            block[strip][np.diag_indices(block.shape[1])] /= 2
            block = np.vstack([-controls.solve(overlap @ block), block])
            kernel[p:end][strip, :end], kernel[:p, p:end][:, strip] = block.T, block[:p]
        for strip in strips(p, end):
            kernel[strip, :p] = -controls.solve(overlap @ kernel[strip, p:end].T).T

    def with_dense(dense: np.ndarray, ranks: np.ndarray) -> InstrumentSpan:
        columns = controls.columns.beside(SparseDense.side_by_side(thin, dense))
        columns.thin.resize(n, len(kernel))  # a dense column that is dropped stays empty
        return InstrumentSpan(controls, columns, kernel, ranks)

    dense, used = _orthonormal(given, with_dense(np.empty((n, 0)), ranks).residual)
    at = end + np.arange(dense.shape[1])
    kernel[at, at] = 1
    return with_dense(dense, np.append(ranks, used))


def unit_columns(terms: Sequence[sparse.csr_array], n: int) -> sparse.csr_array:
    """The terms side by side, each column of length one or empty."""
    return of_unit_length(sparse.hstack([sparse.csr_array((n, 0)), *terms], format="csr"))


def _gram_given(
    columns: sparse.csr_array,
    overlap: sparse.csr_array,
    solve: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Z'MZ, from Z, W'Z and a way to multiply by (W'W)⁻¹."""
    gram = (columns.T @ columns).toarray(order="F")
    across = quickest(overlap.T.tocsr())
    for strip in strips(len(gram), max(across.shape)):
        gram[:, strip] -= across @ solve(as_dense(across[strip]).T)
    return gram


def _cholesky_by_term(
    gram: np.ndarray, widths: Sequence[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Independent columns, their Cholesky factor, and how many come from each term.

    Pivots are chosen within one term at a time, so that a term is redundant only if those before it
    explain it. ``gram`` is overwritten.
    """
    kept, lower, ranks = np.zeros(0, int), np.zeros((0, 0)), []
    for start, stop in pairwise(np.cumsum([0, *widths])):
        block, rank = gram[start:stop, start:stop], 0
        side = gram[kept, start:stop]
        if len(kept):
            side = linalg.solve_triangular(lower, side, lower=True, overwrite_b=True)
            block -= side.T @ side
        if block.diagonal().max(initial=0) > _SMALLEST_PIVOT:  # LAPACK takes any first pivot
            block, order, rank, _ = linalg.lapack.dpstrf(
                block, tol=_SMALLEST_PIVOT, lower=True, overwrite_a=True
            )
            order, done = order[:rank] - 1, len(kept)
            grown = np.zeros((done + rank, done + rank), order="F")
            grown[:done, :done], grown[done:, :done] = lower, side[:, order].T
            for j in range(rank):  # the other triangle still holds the Gram matrix
                grown[done + j :, done + j] = block[j:rank, j]
            kept, lower = np.append(kept, start + order), grown
        ranks.append(rank)
    return kept, lower, np.array(ranks, int)


def _orthonormal(
    given: WeightedColumns, residual: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of what the dense columns add, and which of them add anything."""
    used = np.zeros(given.dense.shape[1], bool)
    if not len(used):
        return given.dense, used
    basis, triangle = np.linalg.qr(residual(given.dense))
    axes = Basis.empty(triangle, given.noise).extended(*range(len(used)))
    used[list(axes.kept)] = True
    # Nearly collinear columns magnify what rounding left of the earlier ones.
    return residual(basis @ axes.vectors.T), used
