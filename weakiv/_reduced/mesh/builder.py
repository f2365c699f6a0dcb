"""Building a mesh over β by bisection, and finding the minimum of the Anderson-Rubin statistic.

``circle`` defines the terms. A builder starts from base panels, which depend on the covariance Σ
alone. It then halves those on which the statistic AR(t) varies too much for the job at hand, and
drops those that cannot matter. The factorisations of a panel serve every null value, test and null
draw. The mesh is for the conditional likelihood ratio (CLR) and conditional integrated likelihood
(CIL) tests.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from weakiv._reduced.mesh.ar_difference import STDecomposition
from weakiv._reduced.mesh.circle import FINE, ORDER, TO_FINE, Arc, Mesh, flat, halve

#: The nodes of a narrower panel would be only a few floats apart.
_NARROWEST = 1e-13
#: A panel's polynomial is accurate to well within this. So only panels whose lowest point is this
#: close to the lowest of all can hold the minimum of AR.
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
#: CIL's weight on β varies too. The mesh allows for that by following every vector within this
#: distance, plus √k, of the data.
_PEAK_SPREAD = 3.0


class MeshBuilder(ABC):
    """Builds meshes for one Σ, of k instruments and with a factor of ``rank`` rows."""

    k: int
    rank: int
    #: How many times a panel may be halved in one pass. More saves passes, and wastes panels.
    leap = 3
    #: The variation up to which a panel integrates the likelihood to about seven digits.
    fine_variation = 3.0

    @property
    @abstractmethod
    def base(self) -> list[Arc]:
        """The coarsest panels: those that have no pole near them, whatever the data are."""

    @abstractmethod
    def ar(self, x: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """AR at any angles, for the whitened reduced form x."""

    @abstractmethod
    def measure(self, arcs: list[Arc], x: np.ndarray, spread: float) -> Mesh:
        """Evaluate AR on these arcs.

        The variation that is reported covers any vector within the distance ``spread`` of x, so
        that the same mesh can serve null draws.
        """

    @abstractmethod
    def decompose(self, x: np.ndarray, b: np.ndarray, lead: np.ndarray) -> STDecomposition:
        """Split x at the null b into S, which null draws replace, and T, which they hold fixed.

        Draws of S are given in axes of which the first points along ``lead``.
        """

    @cached_property
    def without_data(self) -> Mesh:
        """The base panels with x = 0, for integrating CIL's weight without the likelihood."""
        return self.measure(self.base, np.zeros(self.rank), 0.0)

    def refine(self, x: np.ndarray, spread: float, tolerance: Callable[[Mesh], np.ndarray]) -> Mesh:
        """Halve the base panels until the variation of each is within its tolerance.

        ``tolerance`` gives a limit for each panel of a mesh. An infinite limit marks a panel as
        irrelevant, and it is dropped. A batch of vectors x shares one mesh, which is as fine as any
        of them needs.
        """
        mesh = self.measure(self.base, x, spread)
        while True:
            allowed = tolerance(mesh)
            excess, matters = mesh.variation / allowed, np.isfinite(allowed)
            if x.ndim > 1:
                excess, matters = excess.max(axis=0), matters.any(axis=0)
            coarse = (excess > 1) & (mesh.widths > _NARROWEST)
            done = mesh.take(matters & ~coarse)
            if not coarse.any():
                return done
            times = np.minimum(np.ceil(np.log2(excess[coarse])), self.leap).astype(int)
            parents = zip(mesh.arcs[coarse].tolist(), times.tolist(), strict=True)
            arcs = [child for arc, n in parents for child in halve(arc, n)]
            mesh = done.join(self.measure(arcs, x, spread))

    def cut(self, mesh: Mesh, x: np.ndarray, angle: float) -> Mesh:
        """Make ``angle`` a panel edge, for integrands with a kink there."""
        inside = (mesh.arcs[:, 0] < angle) & (angle < mesh.arcs[:, 1])
        if not inside.any():
            return mesh
        low, high = mesh.arcs[inside][0].tolist()
        return mesh.take(~inside).join(self.measure([(low, angle), (angle, high)], x, 0.0))

    def peaks(self, x: np.ndarray) -> Mesh:
        """A fine mesh of all angles that matter to min AR, or to CIL's integral at any null."""

        def tolerance(mesh: Mesh) -> np.ndarray:
            height, widths = flat(mesh.log_weight - mesh.ar / 2), mesh.widths
            top = height.argmax(axis=-1, keepdims=True)
            variation = np.take_along_axis(mesh.variation, top // ORDER, -1)
            scale = widths[top // ORDER] / (2 + 2 * variation)
            distance = abs(np.sin(mesh.arcs.mean(axis=1) - mesh.angles.ravel()[top])) + widths
            # CIL's weight |sin(t - t0)|^(k-2) favours a panel over the peak by at most this,
            # whatever the null t0 is.
            favour = (self.k - 1) * np.log1p(distance / scale)
            most = mesh.log_weight.max(axis=1) - mesh.floor**2 / 2 + favour
            matters = most > height.max(axis=-1, keepdims=True) - _NEGLIGIBLE
            matters |= mesh.floor**2 <= flat(mesh.ar).min(axis=-1, keepdims=True) + 1
            return np.where(matters, self.fine_variation, np.inf)

        return self.refine(x, _PEAK_SPREAD + self.k**0.5, tolerance)

    def minimum(self, mesh: Mesh, x: np.ndarray) -> tuple[float, float]:
        """The global minimum of AR and its angle, from a mesh that ``peaks`` made."""
        curves = mesh.ar @ TO_FINE
        lowest = curves.min(axis=1)
        near = np.flatnonzero(lowest <= lowest.min() + _CONTENDER)
        near = near[np.argsort(lowest[near])[:_MOST_CONTENDERS]]
        # The panel's polynomial locates each minimum; a parabola through exact values finishes it.
        step = _PARABOLA_STEP * mesh.widths[near]
        angles = mesh.arcs[near, 0] + mesh.widths[near] * FINE[curves[near].argmin(axis=1)]
        # The first move may have to cross a gap of FINE. The second is short, since the value is
        # read off its parabola.
        for reach in (30, 2):
            left, middle, right = self.ar(x, angles + np.outer([-1, 0, 1], step))
            slope, bend = (right - left) / 2, left - 2 * middle + right
            move = np.clip(-slope / np.maximum(bend, _FLAT * (1 + middle)), -reach, reach)
            angles = angles + move * step
        values = middle + move * slope + move**2 * np.maximum(bend, 0) / 2
        return max(float(values.min()), 0.0), float(angles[values.argmin()])
