"""The conditional integrated likelihood test (MSR 3.22), computed in logs on the circle."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from weakiv._engines.conditional import (
    ConditionalEngine,
    ConditionalNull,
    LineEnds,
    PerNull,
    column,
    largest_usual_square,
)
from weakiv._numerics.chisq import TINY
from weakiv._numerics.level import exp_in_place, far_ends, first_exits, row_maxima
from weakiv._reduced.form import ReducedForm
from weakiv._reduced.mesh.ar_difference import ARDifference
from weakiv._reduced.mesh.circle import Mesh, flat
from weakiv._reduced.nulls import Setting

#: Twice the most that an uncut kink, or the coarse mesh of the weight, can move the log integral.
_KINK_MARGIN = 0.5
#: A panel is dropped if even the most favourable draw leaves it e^-this of the top panel at S = 0.
_NEGLIGIBLE = 4.0
#: The travel of a panel that leaves four digits of p. Far in the tail, where only the magnitude of
#: p matters, it grows as this share of the extra length of the draws.
_STEP, _FAR_SHARE = 6.0, 0.4
#: |sin| can pass its values at a panel's ends by no more than this share of the panel's width.
_BULGE = 0.1
#: From k = 7 on, the kink of |sin|^(k-2) at β0 is too mild for the draws to need an edge there.
_KINKED = (3, 5)
#: A draw that moves h'S by this many |h|, or S'HS by that much, has a chance that underflows.
_DEVIATIONS, _UNREACHABLE = 40.0, 3000.0
#: With S = 0 at least this far below the level, lines can be followed outwards from it.
_INSIDE = 1e-3
#: Otherwise they are followed inwards, from this far beyond the draws that matter.
_BEYOND = 2.0


def _log_sum(values: np.ndarray) -> np.ndarray:
    top = values.max(axis=-1)
    return top + np.log(np.exp(values - top[..., None]).sum(axis=-1))


class InvariantCIL(ConditionalEngine):
    """The integral of the likelihood ratio against the invariant weight |β - β0|^(k-2).

    ``ends`` and ``drawn`` know the weight only through ``_ar_difference``.
    """

    name = "CIL"
    leans_on_first_stage = True

    def applies(self, setting: Setting) -> bool:
        return setting.linear and setting.m == 1

    def _centre(self, null: ConditionalNull) -> PerNull:
        """The angle at which the weight vanishes."""
        return null.angle

    def _log_units(self, form: ReducedForm, b: np.ndarray) -> PerNull:
        """What turns the integral over the standardised angle into the one over β."""
        outcome, regressor = np.diag(form.coordinates.matrix)
        stretch = (form.k - 2) * np.log(np.maximum(b[..., 0], TINY))
        return -np.log(outcome) - (form.k - 1) * np.log(regressor) - stretch

    def _log_terms(self, null: ConditionalNull, mesh: Mesh) -> np.ndarray:
        """The log of each node's share of the integral, by panel and node."""
        distance = abs(np.sin(mesh.angles - column(column(self._centre(null)))))
        return mesh.log_mass + (null.form.k - 2) * np.log(distance + TINY) - mesh.ar / 2

    def statistic(self, null: ConditionalNull) -> PerNull:
        mesh = null.cut(null.peaks, self._centre(null)) if null.form.k % 2 else null.peaks
        total = _log_sum(flat(self._log_terms(null, mesh)))
        return null.ar / 2 + total + self._log_units(null.form, null.b)

    def least_radius(self, null: ConditionalNull) -> PerNull:
        # IL ≤ exp(S'S/2) times the integral of the weight.
        meshes = null.peaks, null.form.sigma.circle.without_data
        observed, whole = (_log_sum(flat(self._log_terms(null, mesh))) for mesh in meshes)
        return null.ar + 2 * (observed - whole) - _KINK_MARGIN

    def _ar_difference(
        self, null: ConditionalNull, radius: float
    ) -> tuple[ARDifference, np.ndarray]:
        """The mesh for null draws, and the log of each node's term at S = 0."""
        k, centre = null.form.k, self._centre(null)
        step = max(_STEP, _FAR_SHARE * max(radius**2 - largest_usual_square(k), 0) ** 0.5)

        def tolerance(mesh: Mesh) -> np.ndarray:
            terms = self._log_terms(null, mesh)
            least = (terms.max(axis=-1) - np.log1p(mesh.variation)).max(axis=-1, keepdims=True)
            distance = abs(np.sin(mesh.arcs - column(column(centre)))).max(axis=-1)
            gain = (radius**2 - np.maximum(mesh.floor - radius, 0) ** 2) / 2
            prior = (k - 2) * np.log(distance + _BULGE * mesh.widths)
            most = mesh.log_mass.max(axis=1) + prior + gain
            return np.where(most > least - _NEGLIGIBLE, step, np.inf)

        difference = null.ar_difference(
            radius, tolerance, cut=k in _KINKED and centre is null.angle
        )
        terms = flat(self._log_terms(null, difference.mesh))
        return difference, terms + column(self._log_units(null.form, null.b))

    def ends(self, null: ConditionalNull, level: PerNull, radius: float) -> LineEnds:
        difference, terms = self._ar_difference(null, radius)
        k, origin = null.form.k, _log_sum(terms) - level
        farthest = float(special.chdtri(k, TINY)) ** 0.5 + _DEVIATIONS
        if origin.max() < -_UNREACHABLE - k - _DEVIATIONS * difference.mesh.ar.max() ** 0.5:
            far = np.full((*origin.shape, 1), farthest)
            return lambda u: (-far.repeat(len(u), -1), far.repeat(len(u), -1))
        offsets = np.atleast_2d(terms - column(level)).astype(np.float32)[:, None]
        origins = np.atleast_1d(origin).astype(np.float32)[:, None]
        inside = origins[:, 0] < -_INSIDE

        def solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            if inside.all():
                return first_exits(a, b, offsets, origins, farthest, k)
            found = np.empty((2, *a.shape[:2]), np.float32)
            found[:, ~inside] = far_ends(a[~inside], b[~inside], offsets[~inside], radius + _BEYOND)
            if inside.any():
                parts = a[inside], b[inside], offsets[inside], origins[inside]
                found[:, inside] = first_exits(*parts, farthest, k)
            return found

        def ends(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shape = len(offsets), -1, offsets.shape[-1]
            found = [
                solve(a.reshape(shape), b.reshape(shape)) for a, b in difference.blocks(directions)
            ]
            low, high = np.concatenate(found, axis=-1).reshape(2, *origin.shape, -1)
            return low, high

        return ends

    def drawn(self, null: ConditionalNull, radius: float) -> Callable[[np.ndarray], np.ndarray]:
        difference, terms = self._ar_difference(null, radius)
        offsets = (terms - terms.max()).astype(np.float32)

        def statistics(draws: np.ndarray) -> np.ndarray:
            sums = []
            for exponents in difference.totals(draws, offsets):
                top = row_maxima(exponents)
                exponents -= top[:, None]
                sums.append(top + np.log(exp_in_place(exponents) @ np.ones_like(offsets)))
            return np.concatenate(sums).astype(float) + terms.max()

        return statistics


class CIL0(InvariantCIL):
    """The same integral without the weight (MSR 3.21). It is biased when k > 2."""

    name = "CIL0"

    def _centre(self, null: ConditionalNull) -> PerNull:
        return np.full(null.b.shape[:-1], np.pi / 2)

    def _log_units(self, form: ReducedForm, b: np.ndarray) -> PerNull:
        outcome, regressor = np.diag(form.coordinates.matrix)
        return float(-(form.k - 1) * np.log(outcome) - np.log(regressor))
