"""Finding where a function of one variable is positive. This is all that inversion needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from weakiv._numerics.chisq import TINY
from weakiv._numerics.roots import find_roots

Curve = Callable[[np.ndarray], np.ndarray]
_MOST_DIPS = 64
Intervals = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Effort:
    """How hard to look between the points, and how closely to find each crossing."""

    rounds: int
    flat: float  # bisect once wherever the curve stays this close to zero
    xtol: float  # relative to the gap between two points
    ftol: float


EXACT = Effort(rounds=40, flat=0.0, xtol=1e-13, ftol=1e-11)
SIMULATED = Effort(rounds=7, flat=0.15, xtol=1e-8, ftol=3e-6)
#: A p-value that counts draws is a step function, and its small wiggles are noise.
COUNTED = Effort(rounds=3, flat=0.15, xtol=2e-6, ftol=0.0)


def margin(pvalues: np.ndarray, alpha: float) -> np.ndarray:
    """Positive where the test accepts; on the normal scale, where it is close to linear in β0."""
    distance = special.ndtri(np.clip(pvalues, TINY, 1) / 2) - special.ndtri(alpha / 2)
    return np.where(pvalues > alpha, np.maximum(distance, 1e-17), np.minimum(distance, -1e-17))


def explore(curve: Curve, points: np.ndarray, effort: Effort) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate the curve, adding points wherever it might touch zero between two of them."""
    x = np.unique(points)
    y = curve(x)
    for turn in range(effort.rounds):
        size, gaps = abs(y), np.diff(x)
        steady = (y[1:] > 0) == (y[:-1] > 0)
        slopes = np.diff(size) / gaps
        dips = (slopes[:-1] <= 0) & (slopes[1:] >= 0) & steady[:-1] & steady[1:]
        # A convex dip cannot fall below the lines through its two sides.
        dips &= size[1:-1] < 1.5 * np.maximum(-slopes[:-1] * gaps[1:], slopes[1:] * gaps[:-1])
        # More dips than that are rounding noise, and splitting them all would never end.
        dips[np.flatnonzero(dips)[np.argsort(size[1:-1][dips])[_MOST_DIPS:]]] = False
        split = np.append(dips, False) | np.insert(dips, 0, False)
        if turn == 0:
            split |= size[1:] + size[:-1] < effort.flat
        split &= gaps > 1e-14 * (x[-1] - x[0])
        if not split.any():
            break
        at = np.flatnonzero(split) + 1
        middles = (x[at - 1] + x[at]) / 2
        x, y = np.insert(x, at, middles), np.insert(y, at, curve(middles))
    return x, y


def crossings(curve: Curve, x: np.ndarray, y: np.ndarray, effort: Effort) -> np.ndarray:
    """The root in each gap of ``explore`` over which the sign changes."""
    at = np.flatnonzero((y[1:] > 0) != (y[:-1] > 0))
    xtol = effort.xtol * (x[at + 1] - x[at])
    ends, values = (x[at], x[at + 1]), (y[at], y[at + 1])
    return find_roots(lambda t, _: curve(t), ends, values, xtol, effort.ftol)


def positive_runs(curve: Curve, points: np.ndarray, effort: Effort) -> np.ndarray:
    """The intervals, as rows, on which the curve is positive between the outermost points."""
    x, y = explore(curve, points, effort)
    ends = [x[:1][y[:1] > 0], crossings(curve, x, y, effort), x[-1:][y[-1:] > 0]]
    return np.concatenate(ends).reshape(-1, 2)


def roots(curve: Curve, points: np.ndarray, effort: Effort) -> tuple[np.ndarray, np.ndarray]:
    """The roots of a curve, and every point at which the search for them looked."""
    x, y = explore(curve, points, effort)
    return crossings(curve, x, y, effort), x


def ladder(centres: np.ndarray, scales: np.ndarray, low: float, high: float) -> np.ndarray:
    """Points around each centre: even for a few of its scales, and then spreading out."""
    steps = np.concatenate([np.arange(1.0, 5), 4 * 2 ** np.arange(1.0, 45)])
    steps = np.concatenate([-steps, [0], steps])
    offsets = np.outer(scales, steps)
    points = (centres[:, None] + offsets)[abs(offsets) < (high - low) / 16]
    return points[(points > low) & (points < high)]


def as_intervals(ends: np.ndarray) -> Intervals:
    """Rows of ends as plain pairs of floats."""
    return tuple((low, high) for low, high in ends.reshape(-1, 2).tolist())
