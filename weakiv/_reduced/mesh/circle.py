"""A mesh on the circle of β: arcs of the angle t, with quadrature nodes in each.

The coefficient is held as b = (cos t, -sin t), with t from -π/2 to π/2. Write Σ = F'F for the
covariance of the reduced form R, and Ω(t) for that of the moment R b. The Anderson-Rubin statistic
is then a projection, AR(t) = |Q(t)'x|², where x is R whitened and Q(t) is an orthonormal basis of
the columns of F (b ⊗ I). The likelihood of β is proportional to exp(-AR/2).

A *panel* is an arc with ``ORDER`` Gauss-Legendre nodes, short enough that AR is close to a
polynomial on it. A *pole* is a complex root of det Ω(t). One that lies near the real line makes AR
change very fast there.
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
#: The nodes in a panel.
ORDER = 8
NODES, WEIGHTS = gauss_legendre(ORDER)
#: Maps values at a panel's nodes to the Legendre coefficients of the polynomial through them.
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, ORDER - 1)).T
#: A finer grid across a panel and just past its ends, and the map from values at the nodes to
#: values there. They serve to find extremes between nodes.
FINE = np.linspace(-0.02, 1.02, 40)
TO_FINE = TO_LEGENDRE @ legendre.legvander(2 * FINE - 1, ORDER - 1).T
#: Up to this many instruments, factorising Ω at every node is cheap, and no shortcut is used.
FEW_INSTRUMENTS = 40
#: Bisection stops at this width, since rounding in Σ blurs any pole that is nearer the real line.
NEAREST_POLE = 1e-10

#: With the two last Legendre coefficients of log det Ω below this, a panel's poles are far enough
#: away for its quadrature to have about eight digits.
_POLE_TAIL = 6e-4

#: The angles at which a panel starts and ends.
Arc = tuple[float, float]


class Mesh(NamedTuple):
    """Panels, with how AR behaves on each, for one vector x or for a batch on a leading axis.

    Attributes
    ----------
    arcs : (panels, 2)
        The ends of each panel.
    log_weight : (panels, ORDER)
        -log det Ω(t) / 2 at the nodes.
    ar : (..., panels, ORDER)
        AR(t) at the nodes.
    floor : (..., panels)
        A lower bound of √AR on the whole panel, which tells where the likelihood is negligible.
    variation : (..., panels)
        How far the whitened moment moves across the panel, in standard deviations. The larger it
        is, the less well the nodes follow the likelihood.
    """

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
        """The angle of each node, as (panels, ORDER)."""
        return nodes_of(self.arcs)

    @property
    def log_mass(self) -> np.ndarray:
        """Log of the quadrature weight times det Ω^(-1/2)."""
        return self.log_weight + np.log(self.widths[:, None] * WEIGHTS)

    def take(self, which: np.ndarray) -> Mesh:
        """The panels that a boolean mask chooses."""
        return Mesh(*(f.compress(which, axis) for f, axis in zip(self, _PANEL_AXES, strict=True)))

    def join(self, other: Mesh) -> Mesh:
        """The panels of both meshes, which need not end up in order."""
        return Mesh(*map(np.concatenate, zip(self, other, strict=True), _PANEL_AXES))


_PANEL_AXES = (0, 0, -2, -1, -1)


def nodes_of(arcs: np.ndarray, nodes: np.ndarray = NODES) -> np.ndarray:
    """The angles that lie at the fractions ``nodes`` of the way along each arc."""
    return arcs[:, :1] + (arcs[:, 1:] - arcs[:, :1]) * nodes


def flat(values: np.ndarray) -> np.ndarray:
    """Merge the axes of panels and of their nodes into one axis of nodes."""
    return values.reshape(*values.shape[:-2], -1)


def halve(arc: Arc, times: int) -> list[Arc]:
    """Cut an arc into 2^times equal parts.

    Repeated bisection gives a panel exactly the same ends however it was reached, so that they can
    serve as the key of a cache.
    """
    edges = list(arc)
    for _ in range(times):
        edges = [e for a, b in pairwise(edges) for e in (a, (a + b) / 2)] + edges[-1:]
    return list(pairwise(edges))


def bisect(arcs: list[Arc], rough: Callable[[list[Arc]], np.ndarray]) -> list[Arc]:
    """Halve arcs until ``rough`` is false of them all, and return them in order."""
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
