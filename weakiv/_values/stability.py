"""How far a confidence set could move if its p-values were simulated with another seed.

A value is *in doubt* if its p-value is within a few simulation errors of α. Each end of a set lies
in a stretch of such values, which is the range that the end could take. The set's shape is in
doubt if that stretch reaches another end or infinity, or if there is such a value away from the
ends. Finding that out takes three p-values for most ends, and rough ones on a coarse grid.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from weakiv._inversion.procedure import Procedure
from weakiv._inversion.scan import Intervals
from weakiv._storage.state import Stored

#: A p-value this many standard errors from α falls on its other side for about 1 seed in 160.
ERRORS = 2.5
#: A set is unstable if an end could move by this share of its length.
_MOVE = 0.1
#: The first step away from an end, as an angle. With strong instruments and 8,191 draws it is
#: about twice what is needed. Each later step is so many times as long.
_STEP, _GROWTH = 0.025, 3.0
#: How far inside the range of angles its ends are probed.
_INSET = 1e-6
#: The points of the coarse grid, and those added around the one whose p-value is nearest to α.
_GRID, _CLOSER = 17, 4
#: The grid is spared when the band of doubtful p-values is narrower than this share of α.
_NARROW = 0.02


@dataclass(frozen=True)
class Stability(Stored, tag="Stability"):
    """What simulation error could do to a set. The default is that of a set with none.

    Attributes
    ----------
    ranges : dict
        For each end that was simulated, the least and the greatest value that it could take.
    shape_in_doubt : bool
        Whether a piece or a gap could appear or vanish, or an end could become infinite or finite.
    end_in_doubt : bool
        Whether an end could move by a tenth of the set's length.
    """

    ranges: dict[float, tuple[float, float]] | None = None
    shape_in_doubt: bool = False
    end_in_doubt: bool = False

    def range_of(self, end: float) -> tuple[float, float]:
        """The values that one end could take."""
        return (self.ranges or {}).get(end, (end, end))

    def errors_of(self, end: float) -> tuple[float, float]:
        """The standard error of one end, downwards and upwards."""
        low, high = self.range_of(end)
        return (0.0, 0.0) if low == high else ((end - low) / ERRORS, (high - end) / ERRORS)


class _PValueByAngle:
    """A test's p-value as a function of an angle, which brings infinity within reach."""

    def __init__(
        self, procedure: Procedure, alpha: float, window: tuple[float, float], limits: np.ndarray
    ) -> None:
        self.procedure, self.alpha, self.limits = procedure, alpha, limits
        self.centre, self.scale = (window[0] + window[1]) / 2, (window[1] - window[0]) / 4
        self.edges = self.angle(limits[0]) + _INSET, self.angle(limits[1]) - _INSET

    def angle(self, beta: float) -> float:
        return math.atan2(beta - self.centre, self.scale)

    def beta(self, angle: float) -> float:
        return self.centre + self.scale * math.tan(angle)

    def distances(self, angles: np.ndarray, rough: bool) -> np.ndarray:
        """Each p-value less α."""
        betas = self.centre + self.scale * np.tan(angles)
        return self.procedure.pvalues(betas[:, None], self.alpha, rough) - self.alpha

    def in_doubt(self, angle: float) -> bool:
        outcome = self.procedure.outcome(np.array([self.beta(angle)]), self.alpha)
        return abs(outcome.pvalue - self.alpha) < ERRORS * outcome.error

    def leave(self, start: float, stop: float, band: float) -> float | None:
        """Where the p-value, α at ``start``, first gets ``band`` from α on the way to ``stop``."""
        side, room = math.copysign(1, stop - start), abs(stop - start)
        near, near_distance, far = 0.0, 0.0, min(_STEP, room / 4)
        while True:
            distance = abs(float(self.distances(np.array([start + side * far]), False)[0]))
            if distance >= band:
                share = (band - near_distance) / (distance - near_distance)
                return start + side * (near + share * (far - near))
            if far == room:
                return None
            # The p-value may turn back towards α at ``stop``, so never step over half of the rest.
            step = min(_GROWTH * far, (far + room) / 2) if room - far > room / 8 else room
            near, near_distance, far = far, distance, step

    def doubt_between(self, angles: np.ndarray, skip: list[tuple[float, float]]) -> bool:
        """Whether the p-value comes near α at or between these angles, outside ``skip``."""
        size = abs(self.distances(angles, True))
        # Next to an end the p-value is near α in any case, so those ends join in as the lowest.
        for low, high in skip:
            size[(angles >= low) & (angles <= high)] = 0
        marks = np.ravel(skip)
        order = np.argsort(np.append(angles, marks))
        angles, size = np.append(angles, marks)[order], np.append(size, 0 * marks)[order]
        padded = np.concatenate([[np.inf], size, [np.inf]])
        dips = (size > 0) & (size <= padded[:-2]) & (size <= padded[2:])
        dips &= size < 0.8 * min(self.alpha, 1 - self.alpha)
        if not dips.any():
            return False
        at = int(np.flatnonzero(dips)[np.argmin(size[dips])])
        if at in (0, len(angles) - 1):
            return self.in_doubt(angles[at])
        closer = np.linspace(angles[at - 1], angles[at + 1], _CLOSER + 2)[1:-1]
        nearest = np.argmin(np.append(abs(self.distances(closer, True)), size[at]))
        return self.in_doubt(np.append(closer, angles[at])[nearest])


def assess(
    procedure: Procedure,
    intervals: Intervals,
    alpha: float,
    window: Callable[[], tuple[float, float]],
    limits: np.ndarray,
) -> Stability:
    """What simulation error could do to the set ``intervals`` of a test.

    ``window`` gives the range of the coefficient in which most happens, and ``limits`` the range
    that it may take.
    """
    ends = sorted(
        end for pair in intervals for end in pair if pair[0] < pair[1] and end not in limits
    )
    if not procedure.has_pvalue:
        return Stability()
    bands = []
    for end in ends:
        outcome = procedure.outcome(np.array([end]), alpha)
        if not outcome.error and outcome.smallest_pvalue is None and not procedure.costly:
            return Stability()  # a closed form
        bands.append(ERRORS * outcome.error)
    curve = _PValueByAngle(procedure, alpha, window(), limits)
    angles = [
        curve.edges[0],
        *np.clip([curve.angle(e) for e in ends], *curve.edges),
        curve.edges[1],
    ]
    ranges, stretches, shape = {}, [], False
    for j, (end, band) in enumerate(zip(ends, bands, strict=True), 1):
        reached, values = [], []
        for neighbour, value in (
            (j - 1, [limits[0], *ends][j - 1]),
            (j + 1, [*ends, limits[1]][j]),
        ):
            left = curve.leave(angles[j], angles[neighbour], band) if band else angles[j]
            shape |= left is None
            reached.append(angles[neighbour] if left is None else left)
            values.append(float(value) if left is None else curve.beta(left))
        stretches.append((reached[0], reached[1]))
        if band:
            ranges[end] = (min(values[0], end), max(values[1], end))
    if not shape:
        precise = bool(bands) and 0 < min(bands) <= max(bands) < _NARROW * alpha
        shape = curve.doubt_between(np.linspace(*curve.edges, 2 if precise else _GRID), stretches)
    length = sum(high - low for low, high in intervals)
    moves = any(max(e - low, high - e) > _MOVE * length for e, (low, high) in ranges.items())
    return Stability(ranges or None, shape, moves)
