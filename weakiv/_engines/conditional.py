"""Null distributions given T, for statistics that look at AR over the whole circle.

A null draw S has AR(β0) - AR(t) = S'H(t)S + 2 h(t)'S - AR_T(t), with H positive semidefinite. So
CLR and CIL accept a convex set of S. On each line through the origin that set is an interval, and
the χ distribution gives its probability exactly; only the direction of the line is simulated. The
p-value is then smooth in β0, never 0 for want of draws, and far more precise than a count.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from weakiv._engines.base import CLEAR, Outcome, rank_among
from weakiv._engines.pivotal import Overidentified
from weakiv._numerics import lattice
from weakiv._numerics.chisq import TINY
from weakiv._numerics.linalg import positive_qr, reflector
from weakiv._numerics.roots import solve_decreasing
from weakiv._progress import tick
from weakiv._reduced.circle import ORDER, Cover
from weakiv._reduced.form import ReducedForm, angle_of
from weakiv._reduced.nulls import Nulls

#: Lines tried first when only the side of α matters.
_ROUGH_LINES = (96, 512)
#: Bounds the number of draws x nodes held at once, and keeps them in the processor's cache.
_BLOCK = 2**16
#: Draws are evaluated in single precision, so statistics this close are ties.
_SINGLE_PRECISION = 5e-5
#: The relative error that the draws' mesh leaves in a p-value. It matters only when the lines
#: themselves leave almost none, as with k = 2.
_MESH_ERROR = 1e-4


def default_lines(k: int) -> int:
    """Enough lines for the stated precision of the p-value."""
    return 1024 if k == 2 or k > 60 else 2048 if k <= 4 or k > 15 else 4096


@cache
def _pairs(k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, columns = np.triu_indices(k)
    return rows, columns, np.where(rows == columns, 1.0, 2.0)


@dataclass(frozen=True)
class Gains:
    """H and h at each node of a cover of the part of the data that T fixes."""

    cover: Cover
    H: np.ndarray
    h: np.ndarray

    def blocks(self, draws: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """S'HS and h'S, as (draws, nodes), for one block of draws after another."""
        nodes, k = self.h.shape
        few = k <= 40
        if few:
            rows, columns, double = _pairs(k)
            packed = (self.H[:, rows, columns] * double).T.astype(np.float32)
        size = max(64, _BLOCK // nodes) if few else 512
        for start in range(0, len(draws), size):
            some = draws[start : start + size].astype(np.float32)
            if few:
                quadratic = (some[:, rows] * some[:, columns]) @ packed
            else:
                quadratic = np.column_stack([np.vecdot(some @ H, some) for H in self.H])
                tick()
            yield np.abs(quadratic, out=quadratic), some @ self.h.T


class Given:
    """One null hypothesis, with T held fixed."""

    def __init__(self, nulls: Nulls, i: int) -> None:
        self.form: ReducedForm = nulls.reduced_form(i)
        self.b = nulls.b[i]
        self.angle = float(angle_of(self.b))
        self.ar = float(nulls.moments.ar[i])
        self.frame = positive_qr(self.b @ self.form.sigma.factor)[0]
        self.fixed = self.form.x - self.frame @ (self.form.x @ self.frame)
        self.axes = reflector(nulls.moments.D[i, 0])

    def gains(self, radius: float, allowance: Callable[[Cover], np.ndarray], cut: bool) -> Gains:
        """Mesh the circle for draws up to ``radius`` long, in axes led by the score's."""
        circle = self.form.sigma.circle
        cover = circle.cover(self.fixed, 0.7 * radius, allowance)
        if cut:
            cover = circle.cut(cover, self.fixed, self.angle)
        k = self.form.k
        vectors = np.column_stack([self.frame @ self.axes, self.fixed])
        H = np.empty((len(cover.spans) * ORDER, k, k), np.float32)
        h = np.empty((len(H), k), np.float32)
        batch = max(1, 2**16 // k**2)
        for start in range(0, len(cover.spans), batch):
            spans = list(map(tuple, cover.spans[start : start + batch].tolist()))
            inner = np.concatenate([p.frames for p in circle.panels(spans)]).mT @ vectors
            products = inner[..., :k].mT @ inner
            rows = slice(start * ORDER, (start + batch) * ORDER)
            H[rows], h[rows] = np.eye(k) - products[..., :k], -products[..., k]
        return Gains(cover, H, h)


def line_rejection(k: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The chance that a normal vector on a line falls outside [low, high] on it."""
    below, above = (special.chdtrc(k, np.square(end, dtype=float)) / 2 for end in (low, high))
    outside = np.where(low < 0, below, 1 - below) + np.where(high > 0, above, 1 - above)
    return np.where(low < high, outside, 1.0)


#: Maps directions to the ends of the accepted interval on each of their lines.
Ends = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class ConditionalEngine(Overidentified):
    """The simulation that CLR and CIL share."""

    needs_regular = True
    costly = True

    @abstractmethod
    def statistic(self, given: Given) -> float:
        """The observed statistic."""

    @abstractmethod
    def least_radius(self, nulls: Nulls, i: int) -> float:
        """A cheap lower bound of S'S over the draws that would reach the observed statistic."""

    @abstractmethod
    def ends(self, given: Given, level: float, radius: float) -> Ends:
        """Where lines leave the set on which the statistic is at most ``level``."""

    @abstractmethod
    def drawn(self, given: Given, draws: np.ndarray, radius: float) -> np.ndarray:
        """The statistic of each draw of S, given in the axes of ``given``."""

    def evaluate(self, nulls: Nulls, i: int, alpha: float) -> Outcome:
        return self._evaluate(nulls, i, alpha, rough=False)

    def pvalues(self, nulls: Nulls, alpha: float, rough: bool = False) -> np.ndarray:
        values = np.empty(len(nulls))
        for i in range(len(nulls)):
            tick()
            if rough and nulls.flips is None:
                values[i] = special.chdtrc(nulls.setting.k, max(self.least_radius(nulls, i), 0))
                if values[i] < alpha / CLEAR:
                    continue
            values[i] = self._evaluate(nulls, i, alpha, rough).pvalue
        return values

    def _evaluate(self, nulls: Nulls, i: int, alpha: float, rough: bool) -> Outcome:
        given = Given(nulls, i)
        statistic = self.statistic(given)
        if nulls.flips is not None:
            return self._flip(nulls, i, given, statistic, alpha, rough)
        k, seed = nulls.setting.k, nulls.draws.seed
        count = nulls.draws.count or default_lines(k)

        def simulate(ends: Ends, lines: int) -> tuple[float, float]:
            directions, weights = lattice.lines(lines, k, seed)
            pvalue, error = lattice.block_mean(line_rejection(k, *ends(directions)), weights)
            error = float(np.hypot(error, _MESH_ERROR * min(pvalue, 1 - pvalue)))
            return min(max(pvalue, TINY), 1.0), error

        # Longer draws than this carry about 1e-5 of the p-value.
        common = float(special.chdtri(k, 1e-5))
        surplus = min(max(given.ar - given.form.minimum[0], 0), 1500)
        if rough:
            surplus = min(surplus, 20 - 2 * np.log(alpha))
        ends = self.ends(given, statistic, (common + surplus) ** 0.5)
        for lines in (*(n for n in _ROUGH_LINES if rough and n < count), count):
            pvalue, error = simulate(ends, lines)
            if abs(pvalue - alpha) > 5 * error + 12 * min(alpha, 1 - alpha) / lines**0.75:
                break

        def critical_value() -> float:
            radius = (common + float(special.chdtri(1, alpha))) ** 0.5

            def excess(level: float) -> float:
                if level == statistic:
                    return float(np.log(pvalue / alpha))
                return float(np.log(simulate(self.ends(given, level, radius), count)[0] / alpha))

            if pvalue > 1e-9:
                return solve_decreasing(excess, statistic, 1.0)
            return solve_decreasing(excess, float(self.drawn(given, np.zeros((1, k)), 1)[0]), 2.0)

        return Outcome(statistic, pvalue, critical_value, error)

    def _flip(
        self, nulls: Nulls, i: int, given: Given, statistic: float, alpha: float, rough: bool
    ) -> Outcome:
        assert nulls.flips is not None
        flips = nulls.flips(i)
        draws = flips.g @ given.axes
        radius = float(np.einsum("nk,nk->n", draws, draws).max()) ** 0.5
        observed = nulls.moments.g[i] @ given.axes

        def rank(count: int) -> Outcome:
            if given.ar > (radius + 1e-6) ** 2:  # too long to tie with any draw
                drawn = self.drawn(given, draws[:count], radius).astype(float)
            else:
                # Measured against the data on the same mesh, a tie stays a tie.
                both = self.drawn(given, np.vstack([observed, draws[:count]]), radius).astype(float)
                drawn = both[1:] + np.clip(statistic - both[0], -0.05, 0.05)
            return rank_among(statistic, drawn, flips, alpha, _SINGLE_PRECISION, False)

        if rough and not flips.exhaustive and len(draws) > 2000:
            first = rank(511)
            if abs(first.pvalue - alpha) > 4.5 * max(first.error, (alpha / 512) ** 0.5):
                return first
        return rank(len(draws))
