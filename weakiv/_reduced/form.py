"""The reduced form (R, Σ) in standardised coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from weakiv._checks import check_array, check_instrument_count
from weakiv._errors import WeakIVError
from weakiv._numerics.linalg import definite_factor, norms, positive_triangle
from weakiv._reduced.circle import Circle, Cover
from weakiv._reduced.moments import Moments, whiten
from weakiv._storage.state import Stored

#: Σ counts as a Kronecker product when whitening by one leaves a condition number below this.
#: Rounding leaves about 1e-14, and treating so small a gap as none moves AR by as little.
KRONECKER_CONDITION = 1 + 1e-9
#: Whiteners of a singular Σ need only be sensible, and a ridge of this relative size gives some.
_RIDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Sigma(Stored, tag="Sigma"):
    """The covariance of vec R, as a (rank, 1 + m, k) factor whose Gram matrix it is."""

    factor: np.ndarray

    @property
    def regular(self) -> bool:
        rank, columns, k = self.factor.shape
        return rank >= columns * k

    @property
    def blocks(self) -> np.ndarray:
        """Σ indexed as (column, instrument, column, instrument)."""
        return np.tensordot(self.factor, self.factor, axes=(0, 0))

    @cached_property
    def circle(self) -> Circle:
        return Circle(self.factor)

    @cached_property
    def nearest_kronecker(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Whiteners of the columns and of the instruments, and the condition number left."""
        _, columns, k = self.factor.shape
        factor = self.factor
        if not self.regular:
            ridge = _RIDGE * abs(factor).max() * np.eye(columns * k).reshape(-1, columns, k)
            factor = np.concatenate([factor, ridge])
        pooled = factor / np.sqrt(np.square(factor).sum(axis=(0, 2)))[:, None]
        across = np.linalg.inv(positive_triangle(pooled.reshape(-1, k)))
        white = factor @ across
        between = np.linalg.inv(positive_triangle(white.mT.reshape(-1, columns))).T * k**0.5
        values = np.linalg.svd((between @ white).reshape(len(white), -1), compute_uv=False)
        return between, across, float(values[0] / values[-1]) ** 2 if self.regular else np.inf

    @property
    def between(self) -> np.ndarray:
        """The whitener of the columns."""
        return self.nearest_kronecker[0]

    @property
    def condition(self) -> float:
        """How far Σ is from a Kronecker product: 1 for one, and infinite if Σ is singular."""
        return self.nearest_kronecker[2]

    @property
    def kronecker(self) -> bool:
        return self.regular and self.condition < KRONECKER_CONDITION

    def balanced(self, values: np.ndarray) -> np.ndarray:
        """An R in the coordinates where Σ is closest to the identity."""
        return self.between @ values @ self.nearest_kronecker[1]


@dataclass(frozen=True)
class Coordinates(Stored, tag="Coordinates"):
    """The map from β to unit vectors b, free of the units of y1 and y2.

    ``matrix`` is lower triangular: y1 - y2 β is the standardised columns times matrix (1, -β).
    """

    matrix: np.ndarray

    def vectors(self, betas: np.ndarray) -> np.ndarray:
        """The unit vector b of each row of ``betas``."""
        raw = np.column_stack([np.ones(len(betas)), -betas])
        b = raw / abs(raw).max(axis=1, keepdims=True) @ self.matrix.T
        b /= abs(b).max(axis=1, keepdims=True)
        return b / norms(b)[:, None]

    def betas(self, vectors: np.ndarray) -> np.ndarray:
        """The inverse of ``vectors``."""
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = vectors[:, 1:] / vectors[:, :1] * self.matrix[0, 0] - self.matrix[1:, 0]
        scale = np.diag(self.matrix)[1:]
        return -slopes @ np.linalg.inv(self.matrix[1:, 1:] / scale).T / scale

    def beta_at(self, angles: np.ndarray) -> np.ndarray:
        """β at angles in [-π/2, π/2], for one regressor."""
        betas = self.betas(on_circle(angles))[:, 0]
        return np.where(abs(angles) >= np.pi / 2, np.copysign(np.inf, angles), betas)


def on_circle(angles: np.ndarray) -> np.ndarray:
    """b = (cos t, -sin t)."""
    return np.column_stack([np.cos(angles), -np.sin(angles)])


def angle_of(b: np.ndarray) -> np.ndarray:
    """The inverse of ``on_circle``."""
    return np.arctan2(-b[..., 1], b[..., 0])


def rotations(b: np.ndarray) -> np.ndarray:
    """Orthogonal matrices whose first row is b. The other rows span the alternatives."""
    v = b.copy()
    v[:, 0] += 1
    turned = np.eye(b.shape[1]) - v[:, :, None] * v[:, None, :] / v[:, :1, None]
    turned[:, 0] = b
    return turned


@dataclass(frozen=True, eq=False)
class ReducedForm(Stored, tag="ReducedForm"):
    """R, as (1 + m, k), with its covariance."""

    R: np.ndarray
    sigma: Sigma
    coordinates: Coordinates

    @property
    def k(self) -> int:
        return self.R.shape[1]

    @property
    def m(self) -> int:
        return self.R.shape[0] - 1

    def moments(self, b: np.ndarray) -> Moments:
        """g and D at each row of b."""
        turn = rotations(b)
        return whiten(turn @ self.R, turn[:, None] @ self.sigma.factor)

    def original(self) -> tuple[np.ndarray, np.ndarray]:
        """R and the factor of Σ in the units of y1 and y2."""
        matrix = self.coordinates.matrix
        return matrix.T @ self.R, matrix.T @ self.sigma.factor

    @cached_property
    def x(self) -> np.ndarray:
        """vec R, whitened. Σ must be regular."""
        factor = self.sigma.factor.reshape(len(self.sigma.factor), -1)
        scale = norms(factor.T)
        return np.linalg.solve((factor / scale).T, self.R.ravel() / scale)

    @cached_property
    def peaks(self) -> Cover:
        """A fine cover of all angles that matter to min AR, or to CIL's integral at any β0."""

        def allowance(cover: Cover) -> np.ndarray:
            height = cover.log_weight - cover.ar / 2
            top = np.unravel_index(height.argmax(), height.shape)
            scale = cover.widths[top[0]] / (2 + 2 * cover.travel[top[0]])
            distance = abs(np.sin(cover.spans.mean(axis=1) - cover.angles[top])) + cover.widths
            # |sin(t - t0)|^(k-2) favours a panel over the peak by at most this, whatever t0 is.
            favour = (self.k - 1) * np.log1p(distance / scale)
            most = cover.log_weight.max(axis=1) - cover.floor**2 / 2 + favour
            matters = (most > height[top] - 22) | (cover.floor**2 <= cover.ar.min() + 1)
            # With many instruments the travel far overstates how fast the integrand moves.
            return np.where(matters, 3.0 if self.k <= 40 else 6.0, np.inf)

        return self.sigma.circle.cover(self.x, 3 + self.k**0.5, allowance)

    @cached_property
    def minimum(self) -> tuple[float, float]:
        """The global minimum of AR over the circle, and its angle."""
        return self.sigma.circle.minimum(self.peaks, self.x)


def standardise(values: np.ndarray, factor: np.ndarray) -> ReducedForm:
    """Choose coordinates from Σ for an R and a factor of its covariance in any units."""
    pooled = factor / norms(factor[:, -1].T)
    matrix = lower_factor(pooled.mT.reshape(-1, len(values))) / values.shape[1] ** 0.5
    scale = np.diag(matrix)
    inverse = (np.linalg.inv(matrix / scale) / scale[:, None]).T
    return ReducedForm(inverse @ values, Sigma(inverse @ factor), Coordinates(matrix))


def lower_factor(columns: np.ndarray) -> np.ndarray:
    """The lower triangular L with ``columns`` = Q L, Q orthonormal."""
    return positive_triangle(columns[:, ::-1])[::-1, ::-1]


def read_reduced_form(coef: Any, cov: Any) -> ReducedForm:
    """Check published estimates and their covariance."""
    values = np.atleast_2d(check_array("coef", coef))
    if values.ndim != 2 or values.shape[1] != 2 or not values.size:
        raise WeakIVError(
            f"coef has shape {values.shape} and must be k x 2: a row per instrument, with its "
            "coefficient for y1 and then for y2."
        )
    k = len(values)
    check_instrument_count(k)
    why = f"coef has {k} instruments, and cov covers its two columns stacked"
    return standardise(values.T, definite_factor("cov", cov, 2 * k, why).reshape(2 * k, 2, k))
