"""The AR test of one coefficient, minimised over the others."""

from __future__ import annotations

import numpy as np

from weakiv._engines.base import Outcome
from weakiv._engines.pivotal import wald_quantile, wald_tail
from weakiv._inversion import scan
from weakiv._inversion.procedure import Procedure, subvector_reference
from weakiv._numerics.chisq import TINY
from weakiv._numerics.linalg import invert_triangle, norms
from weakiv._reduced.circle import EDGES
from weakiv._reduced.form import ReducedForm
from weakiv._reduced.nulls import FixedSigma
from weakiv._reduced.sphere import (
    MILD_CONDITION,
    global_minimum,
    kronecker_minimum,
    minimise_within,
)

#: Each point is the end of a search, so a closer root would only chase that search's error.
_EFFORT = scan.Effort(rounds=20, flat=0.0, xtol=1e-11, ftol=1e-8)


class Pencil:
    """The hypotheses on one coefficient, as hyperplanes of b that turn with an angle.

    The coefficient is ``centre`` + ``scale`` tan(angle), and the hyperplane's normal is
    (cos, sin) times ``axes``, in coordinates where Σ is closest to the identity.
    """

    def __init__(self, form: ReducedForm, index: int) -> None:
        self.between, self.condition = form.sigma.between, form.sigma.condition
        self.values = form.sigma.balanced(form.R)
        raw = self.between @ invert_triangle(form.coordinates.matrix.T)
        outcome, own = raw[:, 0], raw[:, 1 + index]
        length = float(norms(outcome))
        self.centre = -float(own @ outcome) / length**2
        rest = own + self.centre * outcome
        self.scale = float(norms(rest)) / length
        self.axes = np.array([rest / norms(rest), outcome / length])

    def angles(self, betas: np.ndarray) -> np.ndarray:
        return np.arctan2(betas - self.centre, self.scale)

    def betas(self, angles: np.ndarray) -> np.ndarray:
        finite = self.centre + self.scale * np.tan(angles)
        return np.where(abs(angles) >= np.pi / 2, np.copysign(np.inf, angles), finite)

    def through(self, c: np.ndarray) -> float:
        """The angle of the hyperplane that contains c."""
        first, second = self.axes @ c
        return float(np.arctan(-first / (second or 1e-300)))

    def spans(self, angles: np.ndarray) -> np.ndarray:
        """Rows that span each hyperplane, in the coordinates of the reduced form."""
        common = np.linalg.svd(self.axes)[2][2:]
        turning = np.column_stack([-np.sin(angles), np.cos(angles)]) @ self.axes
        fixed = np.broadcast_to(common, (len(angles), *common.shape))
        return np.concatenate([turning[:, None], fixed], axis=1) @ self.between

    def kronecker_intervals(self, critical: float) -> scan.Intervals:
        """The AR set in closed form.

        AR ≤ c is a cone b'Ab ≤ 0. If A has one negative eigenvalue, a hyperplane with normal n
        meets the cone exactly when n'A⁻¹n ≥ 0, which is a quadratic inequality.
        """
        columns, k = self.values.shape
        vectors, singular, _ = np.linalg.svd(self.values, full_matrices=columns > k)
        gaps = np.append(singular**2, np.zeros(len(vectors) - len(singular))) - critical
        if gaps[-1] > 0:
            return ()
        if gaps[-2] <= 0:
            return ((-np.inf, np.inf),)
        # Measure angles from the estimate, so that a narrow set loses no digits.
        origin = self.through(vectors[:, -1])
        cos, sin = np.cos(origin), np.sin(origin)
        loads = np.array([[cos, sin], [-sin, cos]]) @ self.axes @ vectors
        (a, b), (_, c) = loads / np.where(gaps == 0, -1e-300, gaps) @ loads.T
        if b * b - a * c <= 0:
            return ((-np.inf, np.inf),)
        root = np.sqrt(b * b - a * c)
        # a + 2b tan(t) + c tan²(t) ≥ 0, with a > 0, written to avoid cancellation.
        up = np.arctan2(a, root - b) if b <= 0 else np.arctan2(root + b, -c)
        down = np.arctan2(a, root + b) if b >= 0 else np.arctan2(root - b, -c)
        low, high = (np.array([origin - down, origin + up]) + np.pi / 2) % np.pi - np.pi / 2
        ends = [low, high] if low <= high else [EDGES[0], high, low, EDGES[1]]
        return scan.as_intervals(self.betas(np.array(ends)))


class ProfileTest(Procedure):
    """AR for one coefficient, at its global minimum over the others, infinity included."""

    def __init__(self, source: FixedSigma, index: int, nuisance: str, homoskedastic: bool) -> None:
        self.form, self.df = source.form, source.df
        self.pencil = Pencil(self.form, index)
        self.restrictions, self.assumption = subvector_reference(
            self.form.k, self.form.m, nuisance, homoskedastic
        )

    def _statistics(self, angles: np.ndarray) -> np.ndarray:
        return minimise_within(self.form, self.pencil.spans(angles))[0]

    def outcome(self, beta0: np.ndarray, alpha: float) -> Outcome:
        statistic = self._statistics(self.pencil.angles(beta0))
        pvalue = max(float(wald_tail(statistic, self.restrictions, self.df)[0]), TINY)
        critical = wald_quantile(alpha, self.restrictions, self.df)
        return Outcome(float(statistic[0]), pvalue, lambda: critical)

    def pvalues(self, betas: np.ndarray, alpha: float, rough: bool = False) -> np.ndarray:
        statistics = self._statistics(self.pencil.angles(betas[:, 0]))
        return np.maximum(wald_tail(statistics, self.restrictions, self.df), TINY)

    def intervals(self, alpha: float) -> scan.Intervals:
        pencil, critical = self.pencil, wald_quantile(alpha, self.restrictions, self.df)
        if self.form.sigma.kronecker:
            return pencil.kronecker_intervals(critical)
        mild = pencil.condition <= MILD_CONDITION
        centres = [pencil.through(kronecker_minimum(pencil.values)[1])]
        if not mild:
            best = global_minimum(self.form)[1]
            centres.append(pencil.through(np.linalg.solve(pencil.between.T, best)))
        scales = np.full(len(centres), 1 / (1 + np.linalg.norm(pencil.values, 2)))
        points = np.append(
            np.linspace(*EDGES, 25 if mild else 129),
            scan.ladder(np.array(centres), scales, *EDGES),
        )

        def curve(angles: np.ndarray) -> np.ndarray:
            return critical**0.5 - np.sqrt(self._statistics(angles))

        return scan.as_intervals(pencil.betas(scan.positive_runs(curve, points, _EFFORT)))
