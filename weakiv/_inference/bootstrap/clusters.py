"""Draws that give one sign to each row, cluster or panel unit: the wild (cluster) bootstrap.

A draw's scores are linear in its signs, so the rows are summed once and never visited again.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from weakiv._estimation.covariances.base import row_products
from weakiv._estimation.covariances.cluster import Cluster
from weakiv._estimation.leverage import scatter
from weakiv._inference.bootstrap.nodes import Nodes
from weakiv._inference.bootstrap.resampler import (
    Resampler,
    Single,
    chunks,
    gram,
    rademacher,
    repaired,
)
from weakiv._inference.inputs import FitInputs
from weakiv._numerics.linalg import group_sums, norms, positive_triangle
from weakiv._reduced.nulls import Draws

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: This many independent units, or so many for each instrument, are resampled one by one. The many
#: lesser ones beyond them enter by their normal limit.
_RESAMPLED, _RESAMPLED_EACH = 1024, 64
#: An effect that takes less than this of the scores is nested in the units, and drops out.
_NO_LEVERAGE = 1e-18
#: The most entries (16 MB) of a sparse matrix, or of a product, that is held dense for speed.
_DENSE = 2**21
#: Past this many rows, summing them again for more nodes would cost more than drawing at them all.
_MANY_ROWS = 2000


def resampled_units(units: int, k: int) -> int:
    """How many of so many independent units are resampled one by one."""
    return min(units, max(_RESAMPLED, _RESAMPLED_EACH * k))


def canonical_order(keys: np.ndarray) -> np.ndarray:
    """Rows by their keys, the largest first, so that no draw depends on the order of the data."""
    scale = abs(keys).max(axis=0)
    return np.lexsort(np.round(keys / np.where(scale > 0, scale, 1), 9).T[::-1])[::-1]


class ClusterResampler(Resampler):
    """Flips whole clusters, which are the covariance's units or, with ``clusters``, hold them."""

    def __init__(self, inputs: FitInputs, nodes: Nodes, clusters: np.ndarray | None) -> None:
        from scipy import sparse

        super().__init__(inputs, nodes)
        covariance, Z, k = self.covariance, self.scores.instruments, self.k
        errors, units = self.residuals(clusters), covariance.units
        # HC2, HC3, CR2 and CR3 rescale each draw's residuals, which is to rescale the instruments.
        rescaled = covariance.rescale(Z, self.scores.hat)
        sums = row_products(errors, Z, units)
        own = sums if rescaled is Z else row_products(errors, rescaled, units)
        self.serves_all_nodes = len(Z) > _MANY_ROWS
        self._lesser: tuple[np.ndarray, np.ndarray] | None = None
        if covariance.independent:
            spread = self._choose_units(sums, own)
            self._sign_of = np.arange(spread.shape[1])
        else:
            spread = sparse.eye_array(len(sums), format="csr")
            self._sign_of = self._number_clusters(sums, clusters)
        count = spread.shape[1]
        self._sums = spread.T @ sums
        self._own = (spread.T @ own).T.reshape(-1, k, count).astype(Single, order="C")

        # A draw's residuals are net of the regressors again: each unit's score loses its share of
        # the fitted values, which is its ``leak`` times the draw's ``loads``.
        by_instrument = sparse.hstack([scatter(z[:, None], units) @ spread for z in rescaled.T])
        by_error = [scatter(error[:, None], units) @ spread for error in errors.T]
        hats = [self.hat, *self.scores.leverage[1]]
        leak, *loads = (
            (sparse.vstack([top for top, _ in parts], format="csr"), parts[0][1])
            for parts in ([h.coordinates(c) for h in hats] for c in (by_instrument, *by_error))
        )
        crossing = np.flatnonzero(leak[0].multiply(leak[0]).sum(axis=1) > _NO_LEVERAGE)
        self._instruments_leak = leak[1][-k:].astype(Single, order="C")
        self._leak = leak[1]
        self._loads = np.array([rest for _, rest in loads])
        self._effects: tuple[csr_array, list[csr_array]] | None = None
        levels, tops = leak[0][crossing], [top[crossing] for top, _ in loads]
        if len(crossing) * count * k <= _DENSE:
            self._leak = np.vstack([levels.toarray(), self._leak])
            self._loads = np.hstack([np.array([top.toarray() for top in tops]), self._loads])
        else:
            self._effects = levels, tops
        self._leak, self._loads = (
            part.astype(Single, order="C") for part in (self._leak, self._loads)
        )
        width = len(self._leak) + (len(crossing) if self._effects else 0)
        self._product: np.ndarray | None = None
        if count <= width and count**2 * self._own[..., 0].size <= _DENSE:
            self._product = self._fitted(np.eye(count, dtype=Single)).reshape(count, -1)

    def _keys(self, sums: np.ndarray, shares: np.ndarray) -> np.ndarray:
        first = sums[:, : self.k]
        along = first @ (self.nodes.axes[:, 1] @ self.scores.R)
        return np.column_stack([shares, norms(first), norms(sums), along * np.sign(along.max())])

    def _choose_units(self, sums: np.ndarray, own: np.ndarray) -> csr_array:
        """Units x resampled units: the share of each that is resampled, largest leverage first.

        Under frequency weights each copy of a row is a unit. What is left over is summarised.
        """
        from scipy import sparse

        covariance, Z = self.covariance, self.scores.instruments
        copies = np.ones(len(sums)) if covariance.copies is None else covariance.copies
        keys = self._keys(sums, covariance.partial_leverage(Z)) / copies[:, None]
        order, total = canonical_order(keys), int(copies.sum())
        ends = np.minimum(np.cumsum(copies[order]), resampled_units(total, self.k))
        taken = np.repeat(order, np.diff(ends, prepend=0).astype(int))
        if len(taken) < total:
            left = (np.sqrt(copies - np.bincount(taken, minlength=len(sums))) / copies)[:, None]
            plain = self.scores.outcomes @ self.nodes.axes
            if self.overidentified:
                plain = np.hstack([plain, self.scores.residuals @ self.nodes.axes])
            rescaled = covariance.rescale(Z, self.scores.hat)
            usual = row_products(plain, rescaled, covariance.units) * left
            correction = covariance.df_correction(self.regressors)
            self._lesser = positive_triangle(sums * left), correction * (usual.T @ usual)
        places = taken, np.arange(len(taken))
        return sparse.csr_array((1 / copies[taken], places), shape=(len(sums), len(taken)))

    def _number_clusters(self, sums: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
        """The sign that each unit takes, when its cluster holds several."""
        assert clusters is not None
        units, of_unit = self.covariance.units, clusters
        if units is not None:
            of_unit = np.empty(len(sums), int)
            of_unit[units] = clusters
        shares = np.bincount(clusters, norms(self.scores.instruments) ** 2)
        order = canonical_order(self._keys(group_sums(of_unit, sums), shares))
        return np.argsort(order)[of_unit]

    def _fitted(self, signs: np.ndarray) -> np.ndarray:
        """What each score loses to the regression, by draw, error, and instrument and unit."""
        loads = (signs @ self._loads.reshape(-1, signs.shape[1]).T).reshape(-1, len(self._leak))
        fitted = (loads @ self._leak).reshape(len(signs), len(self._own), -1)
        if self._effects is not None:
            levels, tops = self._effects
            for j, top in enumerate(tops):
                fitted[:, j] += (levels.T @ (top @ signs.T)).T
        return fitted

    def multipliers(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """The sign of each unit in each of some draws."""
        signs = rademacher(rng, size, int(self._sign_of.max()) + 1)
        return signs if self.covariance.independent else signs[:, self._sign_of]

    def matrices(self, scores: np.ndarray) -> list[np.ndarray]:
        """Each draw's covariance and, if that can need repair, the reference for it."""
        return [self.meat(scores)]

    def _moments(self, rng: np.random.Generator, size: int) -> list[np.ndarray]:
        """Some draws of every residual: coefficients, covariance and any reference for repair."""
        errors, k, count = self._own.shape
        signs = self.multipliers(rng, size)
        sums = signs @ self._sums
        scores = signs[:, None, None] * self._own
        fitted = self._fitted(signs) if self._product is None else signs @ self._product
        scores -= fitted.reshape(scores.shape)
        if self._lesser is not None:
            lesser = rng.standard_normal((size, len(self._lesser[0]))) @ self._lesser[0]
            scores -= (lesser.reshape(-1, k).astype(Single) @ self._instruments_leak).reshape(
                scores.shape
            )
            sums += lesser
        scores = scores.reshape(size, errors * k, count)
        cov, *reference = self.matrices(scores)
        if self._lesser is not None:
            cov += self._lesser[1][..., None]
        return [sums.T, cov, *reference]

    def draw(
        self, turns: Sequence[np.ndarray], draws: Draws
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        (errors, k, _), held = self._own.shape, []
        plan = list(chunks(draws, self._own.size))
        for done, (rng, size) in enumerate(plan, 1):
            held.append(self._moments(rng, size))
            if done < len(plan) and len(held) * held[0][1].size < _DENSE // 4:
                continue
            sums, *matrices = (np.concatenate(parts, -1) for parts in zip(*held, strict=True))
            held = []
            # Put the pair of errors first, so that turning to a null is one matrix product.
            shape = errors, k, errors, k, -1
            blocks = [m.reshape(shape).swapaxes(1, 2).reshape(errors**2, -1) for m in matrices]
            for place, turn in enumerate(turns):
                weights = self.weights(turn)
                rows = len(weights)
                cov, *reference = (
                    (np.kron(weights, weights) @ block)
                    .reshape(rows, rows, k, k, -1)
                    .swapaxes(1, 2)
                    .reshape(rows * k, rows * k, -1)
                    for block in blocks
                )
                turned = (weights @ sums.reshape(errors, -1)).reshape(rows * k, -1)
                yield place, turned, repaired(cov, *reference) if reference else cov


class MultiwayResampler(ClusterResampler):
    """Flips one dimension's clusters, and keeps the multi-way covariance.

    That is the bootstrap of MacKinnon, Nielsen and Webb (2021).
    """

    @cached_property
    def _terms(self) -> list[tuple[float, csr_array | None]]:
        """The weight of each one-way matrix in the sum, and its clusters unless they are cells."""
        from scipy import sparse

        assert isinstance(self.covariance, Cluster)
        terms = []
        for weight, codes in self.covariance.weighted_terms(self.regressors):
            members = sparse.csr_array(
                (np.ones(len(codes), Single), (codes, np.arange(len(codes))))
            )
            terms.append((weight, None if members.shape[0] == len(codes) else members))
        return terms

    def matrices(self, scores: np.ndarray) -> list[np.ndarray]:
        by_cell, parts = np.ascontiguousarray(scores.reshape(-1, scores.shape[-1]).T), []
        for weight, members in self._terms:
            sums = (
                scores if members is None else (members @ by_cell).T.reshape(*scores.shape[:2], -1)
            )
            parts.append(weight * gram(sums, sums))
        assert isinstance(self.covariance, Cluster)
        return [np.sum(parts, axis=0), np.sum(parts[: len(self.covariance.ways)], axis=0)]


class SpatialResampler(ClusterResampler):
    """Gives places signs that agree the more often the closer they are."""

    def multipliers(self, rng: np.random.Generator, size: int) -> np.ndarray:
        noise = rng.standard_normal((size, len(self._sums)), Single)
        return np.sign(self.weighted(noise)).astype(Single)

    def matrices(self, scores: np.ndarray) -> list[np.ndarray]:
        correction = self.covariance.df_correction(self.regressors)
        return [self.meat(scores), correction * gram(scores, scores)]
