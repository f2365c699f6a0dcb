"""An adaptive mesh on the circle of β, for one endogenous regressor.

With b = (cos t, -sin t) and Σ = F'F, AR(t) = |Q(t)'x|², where x = F⁻ᵀ vec R and Q(t) is an
orthonormal basis of F (b ⊗ I). The circle is cut into Gauss-Legendre panels by bisection. What a
panel needs of Σ serves every β0, method and null draw, and each kind of circle keeps it in its own
way: ``frames`` for any Σ, and ``smooth`` for many instruments.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from weakiv._numerics.chisq import gauss_legendre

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

#: With the two last Legendre coefficients of log det Ω below this, a panel's poles are far enough
#: away for its quadrature to have about eight digits.
_POLE_TAIL = 6e-4

Arc = tuple[float, float]


class Mesh(NamedTuple):
    """Panels, with the behaviour on each of one vector x, or of a batch on a leading axis."""

    arcs: np.ndarray  # (panels, 2)
    log_weight: np.ndarray  # (panels, ORDER): -log det Ω / 2
    ar: np.ndarray  # (..., panels, ORDER): |Q'x|² at the nodes
    floor: np.ndarray  # (..., panels): a lower bound of |Q'x| on the whole panel
    variation: (
        np.ndarray
    )  # (..., panels): how much changes across the panel, in standard deviations

    @property
    def widths(self) -> np.ndarray:
        return self.arcs[:, 1] - self.arcs[:, 0]

    @property
    def angles(self) -> np.ndarray:
        return nodes_of(self.arcs)

    @property
    def log_mass(self) -> np.ndarray:
        """Log of the quadrature weight times det Ω^(-1/2)."""
        return self.log_weight + np.log(self.widths[:, None] * WEIGHTS)

    def take(self, which: np.ndarray) -> Mesh:
        return Mesh(*(f.compress(which, axis) for f, axis in zip(self, _PANEL_AXES, strict=True)))

    def join(self, other: Mesh) -> Mesh:
        return Mesh(*map(np.concatenate, zip(self, other, strict=True), _PANEL_AXES))


_PANEL_AXES = (0, 0, -2, -1, -1)


def nodes_of(arcs: np.ndarray, nodes: np.ndarray = NODES) -> np.ndarray:
    """The angles at the given shares of each span."""
    return arcs[:, :1] + (arcs[:, 1:] - arcs[:, :1]) * nodes


def flat(values: np.ndarray) -> np.ndarray:
    """Values by panel and node, as values by node."""
    return values.reshape(*values.shape[:-2], -1)


def halve(arc: Arc, times: int) -> list[Arc]:
    """Bisect repeatedly, so that a panel has the same ends however it was reached."""
    edges = list(arc)
    for _ in range(times):
        edges = [e for a, b in pairwise(edges) for e in (a, (a + b) / 2)] + edges[-1:]
    return list(pairwise(edges))


def bisect(arcs: list[Arc], rough: Callable[[list[Arc]], np.ndarray]) -> list[Arc]:
    """Halve spans until none is ``rough``, and sort them."""
    done: list[Arc] = []
    while arcs:
        tried, arcs = arcs, []
        for arc, split in zip(tried, rough(tried), strict=True):
            if split and arc[1] - arc[0] > NEAREST_POLE:
                arcs += halve(arc, 1)
            else:
                done.append(arc)
    return sorted(done)


def near_a_pole(log_weight: np.ndarray) -> np.ndarray:
    """Which panels have a pole of AR, that is a root of det Ω(t), too close to them.

    A pole just off the real line leaves no trace in AR a little way off, but log det Ω has a
    logarithmic singularity there that shows from any distance. Bisecting until it is a polynomial
    therefore finds every pole.
    """
    return abs(log_weight @ TO_LEGENDRE[:, -2:]).sum(axis=1) > _POLE_TAIL
