"""The weight a that gives the test K + a J the least maximum regret, for the PI test.

K is the Lagrange multiplier statistic, and J the overidentification statistic. The *regret* of a
weight at an alternative is the power that it loses against the best weight there. See I. Andrews
(2016), section 6.1 and appendix D.3.

Under an alternative, K and J are independent noncentral χ² variables given the Jacobian D. So power
depends on the mean of the moment g only through its length and the part of it that lies along D,
and one table serves every sample.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from weakiv._numerics.chisq import (
    CHI_REACH,
    TINY,
    chi_log_density,
    combination_quantile,
    gauss_legendre,
)
from weakiv._numerics.linalg import norms

#: Alternatives with a longer mean of g are left out: any weight that can be chosen rejects them.
LONGEST = 40.0
#: Weights whose regret is this close to the least count as tied, as in appendix D.3.
_TIE = 1e-5
#: Power is tabulated at the squares of these, since it changes fastest near a weight of 0.
_ROOTS = np.linspace(0, 1, 41)
WEIGHTS = _ROOTS**2
#: Cells into which the table cuts the fraction of a mean's length that lies along D.
_FRACTIONS = 48
#: Keeps a fraction of exactly 1 in the last cell, even in single precision.
_LAST_CELL = 1e-5
#: Smaller logs of probabilities add nothing, and would turn subnormal in products.
_LEAST_LOG = -200.0
#: A mean this many standard deviations past the critical value is missed 3 times in a million.
_CERTAIN = 4.5
#: Alternatives x draws that are held at once, to stay in the processor's cache.
_BLOCK = 2**15


def _poisson(lengths: np.ndarray, terms: int) -> np.ndarray:
    """The Poisson weights that mix central χ² variables into noncentral ones, with these means."""
    mean, j = np.maximum(lengths[:, None] ** 2 / 2, TINY), np.arange(terms)
    return np.exp(np.maximum(j * np.log(mean) - mean - special.gammaln(j + 1), _LEAST_LOG))


def _terms(length: float) -> int:
    """How many Poisson weights a mean of this length needs."""
    return int(length**2 / 2 + 5 * length + 12)


@dataclass(frozen=True)
class PowerTable:
    """The power of K + a J, by the length of g's mean, the fraction of it along D, and a.

    ``critical`` has the critical value of each of ``WEIGHTS``.
    """

    critical: np.ndarray
    sure_length: float  # a mean this long along D is always rejected
    lengths: np.ndarray
    power: np.ndarray  # (lengths, fractions, weights)

    def against(self, means: np.ndarray, spans: np.ndarray, m: int, blocks: int) -> np.ndarray:
        """The mean power against each row of ``means``, as (blocks, alternatives, weights).

        ``spans`` holds the draws of D, each as m orthonormal rows.
        """
        lengths, step, parts = norms(means), max(1, _BLOCK // len(spans)), []
        for start in range(0, len(means), step):
            inner = means[start : start + step].astype(spans.dtype) @ spans.T
            along = np.abs(inner, out=inner) if m == 1 else norms(inner.reshape(len(inner), -1, m))
            parts.append(self.average(lengths[start : start + step], along, blocks))
        return np.concatenate(parts, axis=1)

    def average(self, lengths: np.ndarray, along: np.ndarray, blocks: int) -> np.ndarray:
        """Power for each block of draws of D, as (blocks, alternatives, weights).

        ``along`` is (alternatives, draws): the length of each mean's projection on each D.
        """
        count, draws = along.shape
        place = along * (_FRACTIONS / np.clip(lengths, TINY, self.sure_length))[:, None]
        cell = np.minimum(place, _FRACTIONS - _LAST_CELL, out=place).astype(np.intp)
        place -= cell
        cell += (_FRACTIONS + 1) * np.arange(count)[:, None]
        if blocks > 1:
            cell += (_FRACTIONS + 1) * count * (np.arange(draws) * blocks // draws)
        size = blocks * count * (_FRACTIONS + 1)
        upper = np.bincount(cell.ravel(), place.ravel(), size)
        mass = np.bincount(cell.ravel(), minlength=size) - upper
        mass[1:] += upper[:-1]
        mass = mass.reshape(blocks, count, -1).swapaxes(0, 1) * (blocks / draws)
        row = np.interp(lengths, self.lengths, np.arange(len(self.lengths)))
        below = np.minimum(row.astype(int), len(self.lengths) - 2)
        part = (row - below)[:, None, None]
        mixed = (1 - part) * (mass @ self.power[below]) + part * (mass @ self.power[below + 1])
        return mixed.swapaxes(0, 1)


@lru_cache(maxsize=16)
def power_table(k: int, m: int, alpha: float) -> PowerTable:
    """Tabulate the power of K + a J at level ``alpha``, for k moments and m parameters."""
    critical = combination_quantile(alpha, WEIGHTS, m, k - m)
    sure_length = min(float(np.sqrt(max(critical[-1] - k + m, 1))) + _CERTAIN, LONGEST / 2)
    lengths = np.concatenate(
        [np.linspace(0, sure_length, 64)[:-1], np.geomspace(sure_length, LONGEST, 24)]
    )
    along = np.outer(np.minimum(lengths, sure_length), np.linspace(0, 1, _FRACTIONS + 1))
    across = np.sqrt(np.maximum(lengths[:, None] ** 2 - along**2, 0))
    # Power is found on a fine product grid, where it is a matrix product, and then read off.
    axes = (
        np.linspace(0, sure_length, 161),
        np.sinh(np.linspace(0, np.arcsinh(LONGEST / 4), 201)) * 4,
    )
    mix_k, mix_j = _poisson(axes[0], _terms(sure_length)), _poisson(axes[1], _terms(LONGEST))
    row = np.interp(along**2, axes[0] ** 2, np.arange(len(axes[0]))).clip(max=len(axes[0]) - 1.0001)
    col = np.interp(across**2, axes[1] ** 2, np.arange(len(axes[1]))).clip(
        max=len(axes[1]) - 1.0001
    )
    i, j = row.astype(int), col.astype(int)
    row, col = row - i, col - j

    power = np.empty((*along.shape, len(WEIGHTS)))
    for n, (a, c) in enumerate(zip(WEIGHTS, critical, strict=True)):
        accept = _acceptance(a, c, m, k - m, mix_k, mix_j)
        power[..., n] = 1 - (
            (1 - row) * ((1 - col) * accept[i, j] + col * accept[i, j + 1])
            + row * ((1 - col) * accept[i + 1, j] + col * accept[i + 1, j + 1])
        )
    return PowerTable(critical, sure_length, lengths, power)


def _acceptance(
    a: float, c: float, m: int, nu: int, mix_k: np.ndarray, mix_j: np.ndarray
) -> np.ndarray:
    """P(K + a J ≤ c) for each pair of noncentralities of K and of J.

    K has m degrees of freedom and J has ``nu``. Each row of ``mix_k`` and ``mix_j`` gives one
    noncentrality by its Poisson weights.
    """
    halves = m / 2 + np.arange(mix_k.shape[1])
    if a == 0:
        return np.outer(mix_k @ special.gammainc(halves, c / 2), np.ones(len(mix_j)))
    reach = np.sqrt(c / a)
    top = min(reach, np.sqrt(LONGEST**2 + nu) + 6)
    first, last = np.arcsin(np.array([min(max(nu**0.5 - CHI_REACH, 0), top), top]) / reach)
    nodes, weights = gauss_legendre(48 if top < 12 else 128)
    angles = first + (last - first) * nodes
    cos = np.cos(angles)
    terms = min(mix_j.shape[1], _terms(top))
    radii = reach * np.sin(angles)
    density = np.exp(
        np.maximum(chi_log_density(radii, nu + 2 * np.arange(terms)[:, None]), _LEAST_LOG)
    )
    density *= reach * cos * (last - first) * weights
    # P(χ²(2h) ≤ 2x) falls by x^h e^-x / h! with each step in h.
    x = c * cos**2 / 2
    drops = np.exp(halves[:, None] * np.log(x) - x - special.gammaln(halves + 1)[:, None])
    below = special.gammainc(m / 2, x) - np.cumsum(drops, axis=0) + drops
    return (mix_k @ below) @ (mix_j[:, :terms] @ density).T


def _interpolator(roots: np.ndarray) -> np.ndarray:
    """The matrix of local cubics that carries values at ``_ROOTS`` to values at ``roots``."""
    place = roots * (len(_ROOTS) - 1)
    first = np.clip(place.astype(int) - 1, 0, len(_ROOTS) - 4)
    x, columns = place - first, np.arange(len(roots))
    matrix = np.zeros((len(_ROOTS), len(roots)))
    matrix[first, columns] = -(x - 1) * (x - 2) * (x - 3) / 6
    matrix[first + 1, columns] = x * (x - 2) * (x - 3) / 2
    matrix[first + 2, columns] = -x * (x - 1) * (x - 3) / 2
    matrix[first + 3, columns] = x * (x - 1) * (x - 2) / 6
    return matrix


_FINE = np.linspace(0, 1, 201)
_TO_FINE = _interpolator(_FINE)
_ZOOM = np.linspace(-1, 1, 129) * _FINE[1]


def least_regret(power: np.ndarray, rough: bool = False) -> float:
    """The largest weight that minimises the maximum regret.

    ``power`` has a row for each alternative and a column for each of ``WEIGHTS``. With ``rough``,
    the square root of the answer is good to two decimals.
    """
    fine = power @ _TO_FINE
    envelope = np.minimum(fine.max(axis=1, keepdims=True), 1)
    regret = (envelope - fine).max(axis=0)
    if rough:
        return float(_FINE[regret <= regret.min() + _TIE][-1]) ** 2
    zoom = np.clip(_FINE[regret.argmin()] + _ZOOM, 0, 1)
    roots = np.concatenate([_FINE, zoom])
    regret = np.concatenate([regret, (envelope - power @ _interpolator(zoom)).max(axis=0)])
    order = np.argsort(roots)
    roots, excess = roots[order], regret[order] - regret.min() - _TIE
    last = np.flatnonzero(excess <= 0)[-1]
    if last == len(roots) - 1:
        return 1.0
    return float(np.interp(0, excess[last : last + 2], roots[last : last + 2])) ** 2
