"""Null draws from flipping the signs of clusters' scores."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from weakiv._numerics.linalg import norms, upper_pairs
from weakiv._progress import tick
from weakiv._reduced.moments import Moments
from weakiv._reduced.nulls import Draws, Flips
from weakiv._storage.state import Stored

#: With the observed pattern this makes 2^13, so no usual α is ever exactly a p-value.
DEFAULT_FLIPS = 2**13 - 1
#: A draw's covariance can be singular. This share of its trace is added, so that it factorises.
_RIDGE = 1e-13
#: The square of a shorter length underflows.
_SHORTEST = 1e-150
#: Numbers held at once.
_CHUNK = 2**20
#: Draws are factorised in blocks of this many numbers, which stay in the processor's cache, but
#: never so few that the calls cost more than the arithmetic.
_CACHED, _LEAST_DRAWS = 2**17, 512


@dataclass(frozen=True)
class Patterns:
    """Each pattern's sum of scores, as (c k, draws), and their Gram matrix.

    That of the null b is the sum over i ≤ j of b_i b_j times a symmetric matrix. ``grams`` holds
    the upper triangles of those matrices, as (pairs of i and j, entries, draws).
    """

    sums: np.ndarray
    grams: np.ndarray | None
    exhaustive: bool


@dataclass(frozen=True, eq=False)
class SignFlips(Stored, tag="SignFlips"):
    """The scores that signs s give, for each of the c columns of Y.

    Their total is s' ``sums``. With ``own``, each draw is studentised anew, by the scores
    s_h ``own``_h - (``leaks`` ``loads`` s)_h, which have the controls partialled out again.

    Attributes
    ----------
    sums, own : (signs, c, k)
    leaks : (c or 1, signs k, r), optional
    loads : (c, r, signs), optional
        The identity if it is absent.
    shared : bool
        Whether there are fewer signs than clusters.
    """

    sums: np.ndarray
    own: np.ndarray | None = None
    leaks: np.ndarray | None = None
    loads: np.ndarray | None = None
    shared: bool = False

    def within(self, basis: np.ndarray) -> SignFlips:
        """The same for some combinations of the instruments."""
        if self.own is None or self.leaks is None:
            return replace(self, sums=self.sums @ basis)
        leaks = basis.T @ self.leaks.reshape(len(self.leaks), len(self.sums), len(basis), -1)
        leaks = leaks.reshape(len(leaks), -1, leaks.shape[-1])
        return replace(self, sums=self.sums @ basis, own=self.own @ basis, leaks=leaks)

    def count(self, draws: Draws) -> tuple[int, bool]:
        """The number of patterns beside the observed one, and whether that is all of them."""
        signs, wanted = len(self.sums), draws.count or DEFAULT_FLIPS
        exhaustive = signs < 40 and 2**signs <= wanted + 1
        return 2**signs - 1 if exhaustive else wanted, exhaustive

    @cached_property
    def _kept(self) -> dict[Draws, Patterns]:
        return {}

    def patterns(self, draws: Draws) -> Patterns:
        """The latest two are kept: a search uses a short run and the full one."""
        if draws not in self._kept:
            for stale in list(self._kept)[:-1]:
                del self._kept[stale]
            self._kept[draws] = self._draw(draws)
        return self._kept[draws]

    def _draw(self, draws: Draws) -> Patterns:
        (count, columns, k), (total, exhaustive) = self.sums.shape, self.count(draws)
        rng, flat = np.random.default_rng(draws.seed), self.sums.reshape(count, -1)
        sums = np.empty((columns * k, total))
        shape = columns * (columns + 1) // 2, k * (k + 1) // 2, total
        grams = None if self.own is None else np.empty(shape)
        step = max(1, 4 * _CHUNK // count)
        for start in range(0, total, step):
            size = min(step, total - start)
            bits: np.ndarray
            if exhaustive:
                bits = np.arange(start + 1, start + size + 1)[:, None] >> np.arange(count) & 1
            else:
                octets = rng.integers(256, size=(size, -(-count // 8)), dtype=np.uint8)
                bits = np.unpackbits(octets, axis=1, count=count)
            signs = 1.0 - 2.0 * bits
            sums[:, start : start + size] = flat.T @ signs.T
            if grams is not None:
                parts = np.array_split(signs, min(size, 1 + size * flat.size // _CHUNK))
                grams[..., start : start + size] = np.concatenate([*map(self._gram, parts)], -1)
            tick()
        return Patterns(sums, grams, exhaustive)

    def _gram(self, signs: np.ndarray) -> np.ndarray:
        assert self.own is not None and self.leaks is not None
        count, columns, k = self.own.shape
        leaked = (signs if self.loads is None else signs @ self.loads.mT) @ self.leaks.mT
        scores = signs[:, :, None, None] * self.own
        scores -= leaked.reshape(columns, -1, count, k).transpose(1, 2, 0, 3)
        scores = scores.reshape(len(signs), count, -1)
        gram = (scores.mT @ scores).reshape(-1, columns, k, columns, k).transpose(1, 3, 2, 4, 0)
        (i, j), (rows, others) = upper_pairs(columns), upper_pairs(k)
        i, j = i[:, None], j[:, None]
        return gram[i, j, rows, others] + (i != j)[..., None] * gram[j, i, rows, others]

    def at(self, b: np.ndarray, moments: Moments, i: int, draws: Draws) -> Flips:
        """Draws of g at the null b, which is hypothesis ``i`` of ``moments``."""
        found, whitener, span = self.patterns(draws), moments.whitener[i], moments.span[i]
        raw = (b @ found.sums.reshape(len(b), -1)).reshape(len(whitener), -1)
        g = whitener @ raw
        if found.grams is not None:
            omega = np.tensordot(np.outer(b, b)[upper_pairs(len(b))], found.grams, 1)
            g = _studentise(g, raw, omega, span, np.linalg.solve(whitener, span))
        elif self.shared:
            # The draws' covariance is not quite that of the data.
            scores = b @ self.sums @ whitener.T
            roots, axes = np.linalg.eigh(scores.T @ scores)
            g = (axes / np.sqrt(np.maximum(roots, 0.25))) @ axes.T @ g
        if found.exhaustive:
            g[:, -1] = -moments.g[i]  # the mirror image of the data
        return Flips(g.T, found.exhaustive)


def _whiten(omega: np.ndarray, columns: np.ndarray) -> None:
    """Cholesky's method on all the draws at once, carrying ``columns`` along in place."""
    k, width, draws = columns.shape
    diagonal = np.flatnonzero(np.equal(*upper_pairs(k)))
    ridge = _RIDGE * omega[diagonal].sum(axis=0) + np.finfo(float).tiny
    upper = np.empty((k, k + width, draws))
    upper[:, k:] = columns
    for j, first in enumerate(diagonal.tolist()):
        row = upper[j, j:]
        row[: k - j] = omega[first : first + k - j]
        row[0] += ridge
        floor = _RIDGE * row[0]
        if j:
            row -= np.einsum("id,ijd->jd", upper[:j, j], upper[:j, j:])
        row *= 1 / np.sqrt(np.maximum(row[0], floor))
    columns[:] = upper[:, k:]


def _studentise(
    g: np.ndarray, raw: np.ndarray, omega: np.ndarray, span: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """Draws whose AR and score are those that each has under its own covariance.

    ``omega`` is the upper triangle of that covariance, row after row, as (entries, draws).
    The rest of a draw keeps the direction that it has in ``g``, so that no square root of the
    covariance is chosen, and the result does not depend on the basis of the instruments.
    """
    (k, m), draws = span.shape, raw.shape[1]
    white, scores = np.empty((k, m + 1, draws)), np.empty((m, draws))
    white[:, :m], white[:, m] = slopes[..., None], raw
    step = max(_LEAST_DRAWS, _CACHED // k**2)
    for start in range(0, draws, step):
        _whiten(omega[:, start : start + step], white[..., start : start + step])
    for j in range(m):
        unit = white[:, j] / np.maximum(norms(white[:, j].T), np.finfo(float).tiny)
        inner = np.einsum("kd,kjd->jd", unit, white[:, j + 1 :])
        white[:, j + 1 :] -= unit[:, None] * inner
        scores[j] = inner[-1]
    if k == m and span.any():
        return span @ scores
    rest = g - span @ (span.T @ g)
    return span @ scores + rest * (norms(white[:, -1].T) / np.maximum(norms(rest.T), _SHORTEST))
