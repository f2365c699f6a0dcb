"""An adaptive mesh on the circle of β, for one endogenous regressor.

With b = (cos t, -sin t) and Σ = F'F, AR(t) = |Q(t)'x|², where x = F⁻ᵀ vec R and Q(t) is an
orthonormal basis of F (b ⊗ I). The circle is cut into Gauss-Legendre panels by bisection. Panels
depend on Σ alone, so their factorisations serve every β0, method and null draw.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from weakiv._numerics.chisq import gauss_legendre
from weakiv._numerics.linalg import norms
from weakiv._progress import tick

#: The angles of β = -∞ and +∞, which are the same point of the circle.
EDGES = (-np.pi / 2, np.pi / 2)
ORDER = 8
NODES, WEIGHTS = gauss_legendre(ORDER)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, ORDER - 1)).T
#: Points across a panel and just past it, and the map from values at the nodes to values there.
FINE = np.linspace(-0.02, 1.02, 40)
TO_FINE = _TO_LEGENDRE @ legendre.legvander(2 * FINE - 1, ORDER - 1).T

_NARROWEST = 1e-13
_CACHE_BYTES = 2**28

Span = tuple[float, float]


class Panel(NamedTuple):
    """What Σ fixes on one stretch of the circle."""

    frames: np.ndarray  # Q at each node
    log_weight: np.ndarray  # -log det Ω / 2 at each node
    turn: float  # the largest angle through which Q rotates


class Cover(NamedTuple):
    """Panels, with the behaviour of one vector x on each."""

    spans: np.ndarray  # (panels, 2)
    log_weight: np.ndarray  # (panels, ORDER)
    ar: np.ndarray  # |Q'x|² at the nodes
    floor: np.ndarray  # a lower bound of |Q'x| on the whole panel
    travel: np.ndarray  # how much changes across the panel, in standard deviations

    @property
    def widths(self) -> np.ndarray:
        return self.spans[:, 1] - self.spans[:, 0]

    @property
    def angles(self) -> np.ndarray:
        return self.spans[:, :1] + self.widths[:, None] * NODES

    @property
    def log_mass(self) -> np.ndarray:
        """Log of the quadrature weight times det Ω^(-1/2)."""
        return self.log_weight + np.log(self.widths[:, None] * WEIGHTS)

    def take(self, which: np.ndarray) -> Cover:
        return Cover(*(field[which] for field in self))

    def join(self, other: Cover) -> Cover:
        return Cover(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


def _halve(span: Span, times: int) -> list[Span]:
    """Bisect repeatedly, so that a panel has the same ends however it was reached."""
    edges = list(span)
    for _ in range(times):
        edges = [e for a, b in pairwise(edges) for e in (a, (a + b) / 2)] + edges[-1:]
    return list(pairwise(edges))


class Circle:
    """The panels of one covariance, given as a (rank, 2, k) factor."""

    def __init__(self, factor: np.ndarray) -> None:
        self.factor = factor
        self.k = factor.shape[2]
        self._panels: dict[Span, Panel] = {}
        self._panel_bytes = factor.nbytes * ORDER // 2
        # For large matrices Cholesky is three times as fast as QR. It squares the condition
        # number, so it is used only where that is small.
        flat = factor.reshape(len(factor), -1)
        self._cholesky = self.k > 40 and len(flat) == 2 * self.k and np.linalg.cond(flat) < 300

    def frames(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Q(t), up to the signs of its columns, and -log det Ω(t) / 2."""
        t = angles[..., None, None]
        columns = np.cos(t) * self.factor[:, 0] - np.sin(t) * self.factor[:, 1]
        if self._cholesky:
            r = np.linalg.cholesky(columns.mT @ columns).mT
            q = columns @ np.linalg.inv(r)
        else:
            q, r = np.linalg.qr(columns)
        diagonal = np.maximum(abs(np.diagonal(r, axis1=-2, axis2=-1)), 1e-300)
        return q, -np.log(diagonal).sum(axis=-1)

    def panels(self, spans: list[Span]) -> list[Panel]:
        """Factorise the panels that have not been seen, and return all those asked for."""
        known = self._panels
        missing = [span for span in spans if span not in known]
        if missing and len(known) * self._panel_bytes > _CACHE_BYTES:
            kept = {*spans, *self.__dict__.get("base", ())}
            known = self._panels = {s: p for s, p in known.copy().items() if s in kept}
        batch = max(1, 2**23 // self._panel_bytes)
        for start in range(0, len(missing), batch):
            some = missing[start : start + batch]
            ends = np.array(some)
            frames, log_weight = self.frames(ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * NODES)
            overlap = frames[:, [0, -1]].mT @ frames[:, ORDER // 2, None]
            cosines = np.sqrt(np.clip(np.linalg.eigvalsh(overlap @ overlap.mT)[..., 0], 0, 1))
            turns = np.arccos(cosines).sum(axis=1)
            known.update(zip(some, map(Panel, frames, log_weight, turns), strict=True))
            tick()
        return [known[span] for span in spans]

    @cached_property
    def base(self) -> list[Span]:
        """Panels on which Q(t) is smooth.

        The poles of AR are the roots of det Ω(t). A pole just off the real line leaves no trace
        in AR a little way off, but log det Ω has a logarithmic singularity there that shows from
        any distance. Bisecting until it is a polynomial therefore finds every pole.
        """
        done: list[Span] = []
        todo = _halve(EDGES, 3)
        while todo:
            panels = self.panels(todo)
            tails = abs(np.array([p.log_weight for p in panels]) @ _TO_LEGENDRE[:, -2:]).sum(axis=1)
            tried, todo = todo, []
            for span, panel, tail in zip(tried, panels, tails, strict=True):
                if (tail > 6e-4 or panel.turn > 0.9) and span[1] - span[0] > 1e-10:
                    todo += _halve(span, 1)
                else:
                    done.append(span)
        return sorted(done)

    @cached_property
    def bare(self) -> Cover:
        """The base panels with x = 0, for integrals of the weight alone."""
        return self.measure(self.base, np.zeros(len(self.factor)), 0.0)

    def measure(self, spans: list[Span], x: np.ndarray, spread: float) -> Cover:
        """Follow x, and any vector within ``spread`` of it, across the panels."""
        batch = max(1, 2**25 // self._panel_bytes)
        if len(spans) > batch:
            return self.measure(spans[:batch], x, spread).join(
                self.measure(spans[batch:], x, spread)
            )
        frames, log_weight, turns = map(np.array, zip(*self.panels(spans), strict=True))
        inner = x @ frames
        projected = (frames @ inner[..., None])[..., 0]
        gaps = norms(projected[:, 1:] - projected[:, :-1])
        size = norms(inner)
        floor = np.maximum(size.min(axis=1) - 0.6 * gaps.max(axis=1), 0)
        drift = abs(log_weight[:, -1] - log_weight[:, 0])
        travel = gaps.sum(axis=1) + spread * turns + 0.5 * drift
        return Cover(np.array(spans), log_weight, size**2, floor, travel)

    def cover(
        self, x: np.ndarray, spread: float, allowance: Callable[[Cover], np.ndarray]
    ) -> Cover:
        """Refine the base panels until none travels farther than ``allowance`` permits.

        An infinite allowance marks a panel as irrelevant, and it is dropped.
        """
        cover = self.measure(self.base, x, spread)
        leap = 3 if self.k <= 12 else 1  # spare panels are cheaper than passes only for small k
        while True:
            allowed = allowance(cover)
            excess = cover.travel / allowed
            coarse = (excess > 1) & (cover.widths > _NARROWEST)
            done = cover.take(np.isfinite(allowed) & ~coarse)
            if not coarse.any():
                return done
            times = np.minimum(np.ceil(np.log2(excess[coarse])), leap).astype(int)
            parents = zip(cover.spans[coarse].tolist(), times.tolist(), strict=True)
            spans = [child for span, n in parents for child in _halve(span, n)]
            cover = done.join(self.measure(spans, x, spread))

    def cut(self, cover: Cover, x: np.ndarray, angle: float) -> Cover:
        """Make ``angle`` a panel edge, for integrands with a kink there."""
        inside = (cover.spans[:, 0] < angle) & (angle < cover.spans[:, 1])
        if not inside.any():
            return cover
        low, high = cover.spans[inside][0].tolist()
        return cover.take(~inside).join(self.measure([(low, angle), (angle, high)], x, 0.0))

    def minimum(self, cover: Cover, x: np.ndarray) -> tuple[float, float]:
        """The least value of |Q(t)'x|² on a fine cover, and its angle."""
        curves = cover.ar @ TO_FINE
        lowest = curves.min(axis=1)
        near = np.flatnonzero(lowest <= lowest.min() + 0.01)
        near = near[np.argsort(lowest[near])[:8]]
        # The panel's polynomial locates each minimum; a parabola through exact values finishes it.
        step = 1e-3 * cover.widths[near]
        angles = cover.spans[near, 0] + cover.widths[near] * FINE[curves[near].argmin(axis=1)]
        for reach in (30, 2):  # the last step is short, since its parabola gives the value
            frames = self.frames(angles + np.outer([-1, 0, 1], step))[0]
            left, middle, right = norms(x @ frames) ** 2
            slope, bend = (right - left) / 2, left - 2 * middle + right
            move = np.clip(-slope / np.maximum(bend, 1e-12 * (1 + middle)), -reach, reach)
            angles = angles + move * step
        values = middle + move * slope + move**2 * np.maximum(bend, 0) / 2
        return max(float(values.min()), 0.0), float(angles[values.argmin()])
