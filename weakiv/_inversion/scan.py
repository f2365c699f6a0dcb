"""Finding where a function of one variable is positive. This is all that inversion needs.

A *curve* is such a function, usually the ``margin`` by which a test accepts each null value. It is
evaluated at starting points, and then wherever it might touch zero unseen. That is at a *dip*: a
point where it is closer to zero than at both neighbours, with no change of sign. A root finder then
refines each change of sign.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
from scipy import special

from weakiv._numerics.chisq import TINY
from weakiv._numerics.roots import find_roots

Curve = Callable[[np.ndarray], np.ndarray]
Intervals = tuple[tuple[float, float], ...]

#: More dips than this are rounding noise, and splitting them all would never end.
_MOST_DIPS = 64
#: A convex dip cannot fall below the lines through its sides. It is searched if lines this many
#: times as steep reach zero, which allows for one that is not convex.
_REACH = 1.5
#: A dip is a mere jump if, on one side, lines this many times as steep would not reach zero.
_JUMP = 4.0
#: Gaps below this share of the range are a few dozen floats wide.
_NARROWEST = 1e-14
#: Keeps the sign of a margin that has rounded to zero.
_LEAST_MARGIN = 1e-17
#: Once a margin is this close to zero, a rough p-value near it would be wasted work.
_CLOSE = 0.25
#: A bound this far from zero decides a point: at 5%, the p-value is over 0.14 or under 0.014.
_CLEAR = 0.5
#: A ladder stops at this share of the range, where the even points of any scan take over.
_LADDER_REACH = 1 / 16


@dataclass(frozen=True)
class Effort:
    """How hard to look between the points, and how closely to find each crossing.

    ``rounds`` limits the bisections of a dip. ``xtol`` and ``ftol`` are those of ``find_roots``.
    """

    rounds: int
    flat: float  # bisect once wherever the curve stays this close to zero
    xtol: float  # relative to the gap between two points
    ftol: float
    #: Whether the curve has small false jumps, where it passes between bounds and short
    #: simulations.
    patched: bool = False
    #: Whether to skip the last evaluation at each root, as ``find_roots`` can.
    predict: bool = False


#: For p-values with a closed form, whose roots are found almost to the last digit.
EXACT = Effort(rounds=40, flat=0.0, xtol=1e-13, ftol=1e-11)
#: For smooth simulated p-values. The roots' error is a hundredth of what the simulation leaves.
SIMULATED = Effort(rounds=7, flat=0.15, xtol=1e-8, ftol=1.5e-5, patched=True, predict=True)
#: For a p-value that counts bootstrap draws. It is a step function, and its small wiggles are
#: noise. A root is found to a small part of one step, which is exact if every pattern is drawn.
COUNTED = Effort(rounds=3, flat=0.15, xtol=2e-6, ftol=0.0, patched=True)


def margin(pvalues: np.ndarray, alpha: float) -> np.ndarray:
    """How far each p-value is above α, on the normal scale, where it is nearly linear in β0.

    The margin is positive exactly where the test accepts.
    """
    distance = special.ndtri(np.clip(pvalues, TINY, 1) / 2) - special.ndtri(alpha / 2)
    return np.where(
        pvalues > alpha, np.maximum(distance, _LEAST_MARGIN), np.minimum(distance, -_LEAST_MARGIN)
    )


def _dips(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether each inner point is a dip that is steep enough to reach zero."""
    size, gaps = abs(y), np.diff(x)
    steady = (y[1:] > 0) == (y[:-1] > 0)
    slopes = np.diff(size) / gaps
    dips = (slopes[:-1] <= 0) & (slopes[1:] >= 0) & steady[:-1] & steady[1:]
    reach = _REACH * np.maximum(-slopes[:-1] * gaps[1:], slopes[1:] * gaps[:-1])
    return dips & (size[1:-1] < reach)


def in_doubt(x: np.ndarray, floor: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    """Those of the sorted points x at which a curve must be evaluated, given bounds on it there.

    A stretch is left out where a bound stays clear of zero and has no dip. Its two outermost points
    on each side are kept, so that the scan treats what lies beyond them as it would have.
    """
    keep = np.ones(len(x), bool)
    for bound in (floor, -ceiling):
        clear = (bound > _CLEAR) & ~np.pad(_dips(x, bound), 1)
        keep &= np.convolve(clear, np.ones(5))[2:-2] < 5
    return x[keep]


def explore(curve: Curve, points: np.ndarray, effort: Effort) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate the curve, adding points wherever it might touch zero between two of them.

    Returns the points in order, and the curve at each.
    """
    x = np.unique(points)
    y = curve(x)
    for turn in range(effort.rounds):
        size, gaps = abs(y), np.diff(x)
        dips = _dips(x, y)
        if effort.patched and turn:
            # The steeper of the last two slopes on each side; past the ends, any slope may lie.
            wider = np.concatenate([[-np.inf], np.diff(size) / gaps, [np.inf]])
            down, up = -np.minimum(wider[:-3], wider[1:-2]), np.maximum(wider[2:-1], wider[3:])
            dips &= size[1:-1] < _JUMP * np.minimum(down, up) * (gaps[1:] + gaps[:-1]) / 2
        dips[np.flatnonzero(dips)[np.argsort(size[1:-1][dips])[_MOST_DIPS:]]] = False
        split = np.append(dips, False) | np.insert(dips, 0, False)
        if turn == 0:
            split |= size[1:] + size[:-1] < effort.flat
        split &= gaps > _NARROWEST * (x[-1] - x[0])
        if not split.any():
            break
        at = np.flatnonzero(split) + 1
        middles = (x[at - 1] + x[at]) / 2
        x, y = np.insert(x, at, middles), np.insert(y, at, curve(middles))
    return x, y


def crossings(
    curve: Curve, x: np.ndarray, y: np.ndarray, effort: Effort, exact: Curve | None = None
) -> np.ndarray:
    """The root in each gap over which the sign changes, given the x and y of ``explore``.

    If ``curve`` first tries a cheap approximation, ``exact`` is the same curve without that
    attempt. It is used near a root, where the attempt would fail.
    """
    at = np.flatnonzero((y[1:] > 0) != (y[:-1] > 0))
    xtol = effort.xtol * (x[at + 1] - x[at])
    latest = np.minimum(abs(y[at]), abs(y[at + 1]))

    def function(t: np.ndarray, which: np.ndarray) -> np.ndarray:
        values = (exact if exact and latest[which].max() < _CLOSE else curve)(t)
        latest[which] = abs(values)
        return values

    ends, values = (x[at], x[at + 1]), (y[at], y[at + 1])
    return find_roots(function, ends, values, xtol, effort.ftol, effort.predict)


_scans: ContextVar[list[np.ndarray] | None] = ContextVar("weakiv_scans", default=None)


@contextmanager
def recorded() -> Iterator[list[np.ndarray]]:
    """Collect the curve's values, in order, from each call of ``positive_runs`` in this thread."""
    scans: list[np.ndarray] = []
    token = _scans.set(scans)
    try:
        yield scans
    finally:
        _scans.reset(token)


def positive_runs(
    curve: Curve, points: np.ndarray, effort: Effort, exact: Curve | None = None
) -> np.ndarray:
    """The intervals, as rows, on which the curve is positive between the outermost points."""
    x, y = explore(curve, points, effort)
    ends = [x[:1][y[:1] > 0], crossings(curve, x, y, effort, exact), x[-1:][y[-1:] > 0]]
    if (scans := _scans.get()) is not None:
        scans.append(y)
    return np.concatenate(ends).reshape(-1, 2)


def roots(curve: Curve, points: np.ndarray, effort: Effort) -> tuple[np.ndarray, np.ndarray]:
    """The roots of a curve, and every point at which the search for them looked."""
    x, y = explore(curve, points, effort)
    return crossings(curve, x, y, effort), x


def ladder(centres: np.ndarray, scales: np.ndarray, low: float, high: float) -> np.ndarray:
    """Points on both sides of each centre, for finding features of any width there.

    They lie 1, 2, 3 and 4 of the centre's ``scales`` away, and then twice as far each time.
    """
    steps = np.concatenate([np.arange(1.0, 5), 4 * 2 ** np.arange(1.0, 45)])
    steps = np.concatenate([-steps, [0], steps])
    offsets = np.outer(scales, steps)
    points = (centres[:, None] + offsets)[abs(offsets) < (high - low) * _LADDER_REACH]
    return points[(points > low) & (points < high)]


def as_intervals(ends: np.ndarray) -> Intervals:
    """Rows of ends as plain pairs of floats."""
    return tuple((low, high) for low, high in ends.reshape(-1, 2).tolist())
