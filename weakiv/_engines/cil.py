"""The conditional integrated likelihood test (MSR 3.22), computed in logs on the circle."""

from __future__ import annotations

import numpy as np

from weakiv._engines.conditional import ConditionalEngine, Ends, Gains, Given
from weakiv._reduced.circle import Cover
from weakiv._reduced.form import ReducedForm, angle_of
from weakiv._reduced.nulls import Nulls, Setting


def _log_sum(values: np.ndarray) -> float:
    top = values.max()
    return float(top + np.log(np.exp(values - top).sum()))


def _exp(exponents: np.ndarray) -> np.ndarray:
    """Exponentiate in place, short of the subnormal numbers that slow a processor down."""
    return np.exp(np.maximum(exponents, -50, out=exponents), out=exponents)


class CIL(ConditionalEngine):
    """The integral of the likelihood ratio against the invariant weight |β - β0|^(k-2)."""

    name = "CIL"

    def applies(self, setting: Setting) -> bool:
        return setting.linear and setting.m == 1

    def _centre(self, angle: float) -> float:
        """The angle at which the weight vanishes."""
        return angle

    def _log_units(self, form: ReducedForm, b: np.ndarray) -> float:
        """What turns the integral over the standardised angle into the one over β."""
        outcome, regressor = np.diag(form.coordinates.matrix)
        stretch = (form.k - 2) * np.log(max(b[0], 1e-300))
        return float(-np.log(outcome) - (form.k - 1) * np.log(regressor) - stretch)

    def _log_prior(self, k: int, angles: np.ndarray, angle: float) -> np.ndarray:
        return (k - 2) * np.log(abs(np.sin(angles - self._centre(angle))) + 1e-300)

    def _log_terms(self, k: int, cover: Cover, angle: float) -> np.ndarray:
        return cover.log_mass + self._log_prior(k, cover.angles, angle) - cover.ar / 2

    def statistic(self, given: Given) -> float:
        form = given.form
        cover = form.peaks
        if form.k % 2:
            cover = form.sigma.circle.cut(cover, form.x, self._centre(given.angle))
        total = _log_sum(self._log_terms(form.k, cover, given.angle))
        return given.ar / 2 + total + self._log_units(form, given.b)

    def least_radius(self, nulls: Nulls, i: int) -> float:
        # IL ≤ exp(S'S/2) times the integral of the weight. The margin covers the uncut kink.
        form, angle = nulls.reduced_form(i), float(angle_of(nulls.b[i]))
        observed = _log_sum(self._log_terms(form.k, form.peaks, angle))
        whole = _log_sum(self._log_terms(form.k, form.sigma.circle.bare, angle))
        return float(nulls.moments.ar[i]) + 2 * (observed - whole) - 0.5

    def _gains(self, given: Given, radius: float) -> tuple[Gains, np.ndarray]:
        """The mesh for null draws, and the log of each node's term at S = 0."""
        k, centre = given.form.k, self._centre(given.angle)

        def allowance(cover: Cover) -> np.ndarray:
            terms = self._log_terms(k, cover, given.angle)
            least = (terms.max(axis=1) - np.log1p(cover.travel)).max()
            distance = abs(np.sin(cover.spans - centre)).max(axis=1) + 0.1 * cover.widths
            gain = (radius**2 - np.maximum(cover.floor - radius, 0) ** 2) / 2
            most = cover.log_mass.max(axis=1) + (k - 2) * np.log(distance) + gain
            return np.where(most > least - 4, max(6.0, 0.4 * radius), np.inf)

        gains = given.gains(radius, allowance, cut=k in (3, 5) and centre == given.angle)
        terms = self._log_terms(k, gains.cover, given.angle).ravel()
        return gains, terms + self._log_units(given.form, given.b)

    def ends(self, given: Given, level: float, radius: float) -> Ends:
        gains, terms = self._gains(given, radius)
        origin = _log_sum(terms) - level
        if origin < -3000:  # no draw with a representable probability gets that far
            return lambda u: (np.full(len(u), -100.0), np.full(len(u), 100.0))
        offsets = (terms - level).astype(np.float32)

        def ends(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            low, high = [], []
            for a, b in gains.blocks(directions):
                if origin < -1e-3:
                    # No single term may pass the level, which gives a start beyond the end.
                    pull = b / (-2 * offsets)
                    root = np.sqrt(pull * pull + a / (-2 * offsets))
                    high.append(_exit(a, b, offsets, origin, (root + pull).max(axis=1)))
                    low.append(-_exit(a, -b, offsets, origin, (root - pull).max(axis=1)))
                else:
                    high.append(_last_inside(a, b, offsets, radius + 2))
                    low.append(-_last_inside(a, -b, offsets, radius + 2))
            return np.concatenate(low), np.concatenate(high)

        return ends

    def drawn(self, given: Given, draws: np.ndarray, radius: float) -> np.ndarray:
        gains, terms = self._gains(given, radius)
        offsets = (terms - terms.max()).astype(np.float32)
        sums = []
        for a, b in gains.blocks(draws):
            b += a / 2 + offsets
            top = b.max(axis=1)
            b -= top[:, None]
            sums.append(top + np.log(_exp(b).sum(axis=1)))
        return np.concatenate(sums).astype(float) + terms.max()


class CIL0(CIL):
    """The same integral without the weight (MSR 3.21). It is biased when k > 2."""

    name = "CIL0"

    def _centre(self, angle: float) -> float:
        return np.pi / 2

    def _log_units(self, form: ReducedForm, b: np.ndarray) -> float:
        outcome, regressor = np.diag(form.coordinates.matrix)
        return float(-(form.k - 1) * np.log(outcome) - np.log(regressor))


def _height(
    a: np.ndarray, b: np.ndarray, offsets: np.ndarray, r: np.ndarray, guarded: bool
) -> tuple[np.ndarray, np.ndarray]:
    """log Σ exp(a r²/2 + b r + offsets) on each line, and its derivative in r."""
    terms = a * (r[:, None] / 2)
    terms += b
    terms *= r[:, None]
    terms += offsets
    top = terms.max(axis=1) if guarded else 0
    if guarded:
        terms -= np.expand_dims(top, 1)
    total = _exp(terms) @ np.ones(len(offsets), np.float32)
    slope = np.einsum("nj,nj->n", terms, a) * r + np.einsum("nj,nj->n", terms, b)
    return top + np.log(total), slope / total


def _exit(
    a: np.ndarray, b: np.ndarray, offsets: np.ndarray, origin: float, inverse_start: np.ndarray
) -> np.ndarray:
    """Where each ray from an accepted origin reaches the level.

    Each step solves the parabola through the height at the origin and the height and slope at the
    current point, which is exact when the instruments are strong.
    """
    bound = 1 / np.maximum(inverse_start, 1e-2)
    ends, active = bound.copy(), np.arange(len(a))
    for _ in range(30):
        r = ends[active]
        height, slope = _height(a, b, offsets, r, guarded=False)
        rise = height - origin
        bend = np.maximum(slope * r - rise, 0)
        linear = rise - bend
        root = np.sqrt(linear * linear - 4 * bend * origin)
        ratio = np.where(
            linear > 0, -2 * origin / (linear + root + 1e-20), (root - linear) / (2 * bend + 1e-20)
        )
        ends[active] = np.minimum(r * np.clip(ratio, 1e-3, 4), bound[active])
        moving = abs(ends[active] - r) > 0.01 * r
        if not moving.any():
            break
        if not moving.all():
            active, a, b = active[moving], a[moving], b[moving]
    return ends


def _last_inside(a: np.ndarray, b: np.ndarray, offsets: np.ndarray, start: float) -> np.ndarray:
    """The far end of the accepted interval on each line, or -inf if the line misses the set.

    Newton's method from outside descends a convex function without overshooting, so a slope
    that turns negative above the level proves a miss.
    """
    ends, active = np.full(len(a), start, np.float32), np.arange(len(a))
    for _ in range(60):
        r = ends[active]
        height, slope = _height(a, b, offsets, r, guarded=True)
        step = np.maximum(height, 0) / np.maximum(slope, 1e-12)
        missed = r - step < -start
        ends[active] = np.where(missed, -np.inf, r - step)
        moving = ~missed & (step > 1e-3)
        if not moving.any():
            break
        active, a, b = active[moving], a[moving], b[moving]
    return ends
