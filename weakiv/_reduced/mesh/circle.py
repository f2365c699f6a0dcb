"""An adaptive mesh on the circle of β, for one endogenous regressor.

With b = (cos t, -sin t) and Σ = F'F, AR(t) = |Q(t)'x|², where x = F⁻ᵀ vec R and Q(t) is an
orthonormal basis of F (b ⊗ I). The circle is cut into Gauss-Legendre panels by bisection. What a
panel needs of Σ serves every β0, method and null draw, and each kind of circle keeps it in its own
way: ``frames`` for any Σ, and ``smooth`` for many instruments.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from weakiv._numerics.chisq import gauss_legendre

if TYPE_CHECKING:
    from weakiv._reduced.mesh.ar_difference import STDecomposition

#: The angles of β = -∞ and +∞, which are the same point of the circle.
EDGES = (-np.pi / 2, np.pi / 2)
ORDER = 8
NODES, WEIGHTS = gauss_legendre(ORDER)
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, ORDER - 1)).T
#: Points across a panel and just past it, and the map from values at the nodes to values there.
FINE = np.linspace(-0.02, 1.02, 40)
TO_FINE = TO_LEGENDRE @ legendre.legvander(2 * FINE - 1, ORDER - 1).T
#: Up to this many instruments a k x k factor at each node costs less than the calls around it.
FEW_INSTRUMENTS = 40
#: A pole closer to the real line than this is closer than rounding lets Σ say.
NEAREST_POLE = 1e-10

#: The nodes of a narrower panel would be only a few floats apart.
_NARROWEST = 1e-13
#: With the two last Legendre coefficients of log det Ω below this, a panel's poles are far enough
#: away for its quadrature to have about eight digits.
_POLE_TAIL = 6e-4
#: A panel's polynomial is good to well within this, so no other panel can hold the minimum of AR.
_CONTENDER = 0.01
#: More minima than this within that margin mean that AR is flat, and any of them will do.
_MOST_CONTENDERS = 8
#: The step of the parabola that finishes a minimum, in panel widths: its cubic term and its
#: rounding error are then both below 1e-8.
_PARABOLA_STEP = 1e-3
#: A parabola that bends by less than this share of its height is rounding error.
_FLAT = 1e-12
#: A stretch where the integrand stays below e^-this of its peak adds under 1e-9 to the integral.
_NEGLIGIBLE = 22.0
#: With √k, this stands for CIL's weight, which varies as fast as a vector that long would move.
_PEAK_SPREAD = 3.0

Span = tuple[float, float]


class Mesh(NamedTuple):
    """Panels, with the behaviour on each of one vector x, or of a batch on a leading axis."""

    spans: np.ndarray  # (panels, 2)
    log_weight: np.ndarray  # (panels, ORDER): -log det Ω / 2
    ar: np.ndarray  # (..., panels, ORDER): |Q'x|² at the nodes
    floor: np.ndarray  # (..., panels): a lower bound of |Q'x| on the whole panel
    travel: np.ndarray  # (..., panels): how much changes across the panel, in standard deviations

    @property
    def widths(self) -> np.ndarray:
        return self.spans[:, 1] - self.spans[:, 0]

    @property
    def angles(self) -> np.ndarray:
        return nodes_of(self.spans)

    @property
    def log_mass(self) -> np.ndarray:
        """Log of the quadrature weight times det Ω^(-1/2)."""
        return self.log_weight + np.log(self.widths[:, None] * WEIGHTS)

    def take(self, which: np.ndarray) -> Mesh:
        return Mesh(*(f.compress(which, axis) for f, axis in zip(self, _PANEL_AXES, strict=True)))

    def join(self, other: Mesh) -> Mesh:
        return Mesh(*map(np.concatenate, zip(self, other, strict=True), _PANEL_AXES))


_PANEL_AXES = (0, 0, -2, -1, -1)


def nodes_of(spans: np.ndarray, nodes: np.ndarray = NODES) -> np.ndarray:
    """The angles at the given shares of each span."""
    return spans[:, :1] + (spans[:, 1:] - spans[:, :1]) * nodes


def flat(values: np.ndarray) -> np.ndarray:
    """Values by panel and node, as values by node."""
    return values.reshape(*values.shape[:-2], -1)


def halve(span: Span, times: int) -> list[Span]:
    """Bisect repeatedly, so that a panel has the same ends however it was reached."""
    edges = list(span)
    for _ in range(times):
        edges = [e for a, b in pairwise(edges) for e in (a, (a + b) / 2)] + edges[-1:]
    return list(pairwise(edges))


def bisect(spans: list[Span], rough: Callable[[list[Span]], np.ndarray]) -> list[Span]:
    """Halve spans until none is ``rough``, and sort them."""
    done: list[Span] = []
    while spans:
        tried, spans = spans, []
        for span, split in zip(tried, rough(tried), strict=True):
            if split and span[1] - span[0] > NEAREST_POLE:
                spans += halve(span, 1)
            else:
                done.append(span)
    return sorted(done)


def near_a_pole(log_weight: np.ndarray) -> np.ndarray:
    """Which panels have a pole of AR, that is a root of det Ω(t), too close to them.

    A pole just off the real line leaves no trace in AR a little way off, but log det Ω has a
    logarithmic singularity there that shows from any distance. Bisecting until it is a polynomial
    therefore finds every pole.
    """
    return abs(log_weight @ TO_LEGENDRE[:, -2:]).sum(axis=1) > _POLE_TAIL


class MeshBuilder(ABC):
    """The panels of one covariance."""

    k: int
    rank: int
    #: How many times a panel may be halved in one pass: spare panels against more passes.
    leap = 3
    #: The travel over which a panel still integrates the likelihood to about seven digits.
    fine_travel = 3.0

    @property
    @abstractmethod
    def base(self) -> list[Span]:
        """Panels on which Q(t) is smooth."""

    @abstractmethod
    def ar(self, x: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """|Q(t)'x|² at any angles."""

    @abstractmethod
    def measure(self, spans: list[Span], x: np.ndarray, spread: float) -> Mesh:
        """Follow x, and any vector within ``spread`` of it, across the panels."""

    @abstractmethod
    def split(self, x: np.ndarray, b: np.ndarray, lead: np.ndarray) -> STDecomposition:
        """Separate S from T at the null b. Draws of S have their first axis along ``lead``."""

    @cached_property
    def bare(self) -> Mesh:
        """The base panels with x = 0, for integrals of the weight alone."""
        return self.measure(self.base, np.zeros(self.rank), 0.0)

    def cover(self, x: np.ndarray, spread: float, allowance: Callable[[Mesh], np.ndarray]) -> Mesh:
        """Refine the base panels until none travels farther than ``allowance`` permits.

        An infinite allowance marks a panel as irrelevant, and it is dropped. A batch of vectors
        shares one cover, as fine as each of them needs.
        """
        cover = self.measure(self.base, x, spread)
        while True:
            allowed = allowance(cover)
            excess, matters = cover.travel / allowed, np.isfinite(allowed)
            if x.ndim > 1:
                excess, matters = excess.max(axis=0), matters.any(axis=0)
            coarse = (excess > 1) & (cover.widths > _NARROWEST)
            done = cover.take(matters & ~coarse)
            if not coarse.any():
                return done
            times = np.minimum(np.ceil(np.log2(excess[coarse])), self.leap).astype(int)
            parents = zip(cover.spans[coarse].tolist(), times.tolist(), strict=True)
            spans = [child for span, n in parents for child in halve(span, n)]
            cover = done.join(self.measure(spans, x, spread))

    def cut(self, cover: Mesh, x: np.ndarray, angle: float) -> Mesh:
        """Make ``angle`` a panel edge, for integrands with a kink there."""
        inside = (cover.spans[:, 0] < angle) & (angle < cover.spans[:, 1])
        if not inside.any():
            return cover
        low, high = cover.spans[inside][0].tolist()
        return cover.take(~inside).join(self.measure([(low, angle), (angle, high)], x, 0.0))

    def peaks(self, x: np.ndarray) -> Mesh:
        """A fine cover of all angles that matter to min AR, or to CIL's integral at any β0."""

        def allowance(cover: Mesh) -> np.ndarray:
            height, widths = flat(cover.log_weight - cover.ar / 2), cover.widths
            top = height.argmax(axis=-1, keepdims=True)
            travel = np.take_along_axis(cover.travel, top // ORDER, -1)
            scale = widths[top // ORDER] / (2 + 2 * travel)
            distance = abs(np.sin(cover.spans.mean(axis=1) - cover.angles.ravel()[top])) + widths
            # |sin(t - t0)|^(k-2) favours a panel over the peak by at most this, whatever t0 is.
            favour = (self.k - 1) * np.log1p(distance / scale)
            most = cover.log_weight.max(axis=1) - cover.floor**2 / 2 + favour
            matters = most > height.max(axis=-1, keepdims=True) - _NEGLIGIBLE
            matters |= cover.floor**2 <= flat(cover.ar).min(axis=-1, keepdims=True) + 1
            return np.where(matters, self.fine_travel, np.inf)

        return self.cover(x, _PEAK_SPREAD + self.k**0.5, allowance)

    def minimum(self, cover: Mesh, x: np.ndarray) -> tuple[float, float]:
        """The least value of |Q(t)'x|² on a fine cover, and its angle."""
        curves = cover.ar @ TO_FINE
        lowest = curves.min(axis=1)
        near = np.flatnonzero(lowest <= lowest.min() + _CONTENDER)
        near = near[np.argsort(lowest[near])[:_MOST_CONTENDERS]]
        # The panel's polynomial locates each minimum; a parabola through exact values finishes it.
        step = _PARABOLA_STEP * cover.widths[near]
        angles = cover.spans[near, 0] + cover.widths[near] * FINE[curves[near].argmin(axis=1)]
        # The first move may cross a gap of FINE; the last is short, as it gives the value.
        for reach in (30, 2):
            left, middle, right = self.ar(x, angles + np.outer([-1, 0, 1], step))
            slope, bend = (right - left) / 2, left - 2 * middle + right
            move = np.clip(-slope / np.maximum(bend, _FLAT * (1 + middle)), -reach, reach)
            angles = angles + move * step
        values = middle + move * slope + move**2 * np.maximum(bend, 0) / 2
        return max(float(values.min()), 0.0), float(angles[values.argmin()])
