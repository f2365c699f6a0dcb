"""The reduced form (R, Σ) in standardised coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weakiv._numerics.linalg import norms, positive_triangle
from weakiv._reduced.mesh.circle import Mesh
from weakiv._reduced.moments import Moments
from weakiv._reduced.sigma import Sigma
from weakiv._storage.state import Stored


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
        return self.sigma.moments(self.R, rotations(b), lambda: self.x)

    @cached_property
    def unscaled(self) -> ReducedForm:
        """R and Σ in the units of y1 and y2."""
        matrix = self.coordinates.matrix.T
        plain = Coordinates(np.eye(len(matrix)))
        return ReducedForm(matrix @ self.R, self.sigma.mapped(matrix), plain)

    def original(self) -> tuple[np.ndarray, np.ndarray]:
        """R and the factor of Σ in the units of y1 and y2."""
        matrix = self.coordinates.matrix
        return matrix.T @ self.R, matrix.T @ self.sigma.factor

    @cached_property
    def x(self) -> np.ndarray:
        """vec R, whitened. Σ must be regular."""
        return self.sigma.whitened(self.R)

    @cached_property
    def peaks(self) -> Mesh:
        """A fine cover of all angles that matter to min AR, or to CIL's integral at any β0."""
        return self.sigma.circle.peaks(self.x)

    @cached_property
    def minimum(self) -> tuple[float, float]:
        """The global minimum of AR over the circle, and its angle."""
        return self.sigma.circle.minimum(self.peaks, self.x)


def standardise(values: np.ndarray, factor: np.ndarray, kind: type[Sigma] = Sigma) -> ReducedForm:
    """Choose coordinates from Σ for an R and a factor of its covariance in any units."""
    pooled = factor / norms(factor[:, -1].T)
    matrix = lower_factor(pooled.mT.reshape(-1, len(values))) / values.shape[1] ** 0.5
    scale = np.diag(matrix)
    inverse = (np.linalg.inv(matrix / scale) / scale[:, None]).T
    return ReducedForm(inverse @ values, kind(inverse @ factor), Coordinates(matrix))


def lower_factor(columns: np.ndarray) -> np.ndarray:
    """The lower triangular L with ``columns`` = Q L, Q orthonormal."""
    return positive_triangle(columns[:, ::-1])[::-1, ::-1]
