"""The null values at which the bootstrap is run. Results at any other null are interpolated.

A null value is a combination b of the outcome and the regressors. In coordinates where those are
orthonormal given the controls, the residual changes smoothly with b however strong the instruments
are, so a few nodes serve. The coordinates do not depend on any units.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weakiv._estimation.scores import Scores
from weakiv._inference.inputs import two_stage_residual
from weakiv._numerics.linalg import norms, positive_triangle
from weakiv._reduced.form import angle_of
from weakiv._storage.state import Stored

#: Nodes on each circle of nulls. Halfway between two, 1% of the residual's variance differs.
_PER_CIRCLE = 16
#: Keeps the weights defined at a null that is equally far from its three nearest nodes.
_TIE = 1e-12


@dataclass(frozen=True, eq=False)
class Nodes(Stored, tag="BootstrapNodes"):
    """Even angles on the circles that lead from the 2SLS residual to each other axis.

    The columns of ``axes`` are combinations of the standardised outcome and regressors that are
    orthonormal given the controls: the 2SLS residual, and then the others from the one that the
    instruments predict best. With one regressor there is one circle, which holds every null.
    """

    axes: np.ndarray

    @classmethod
    def of(cls, scores: Scores) -> Nodes:
        R, n = scores.R, len(scores.residuals)
        spread = np.vstack([n**0.5 * np.eye(len(R)), R.T])  # its Gram matrix is that of the columns
        basis = np.column_stack([two_stage_residual(scores), np.eye(len(R))[:, 1:]])
        axes = basis @ np.linalg.inv(positive_triangle(spread @ basis))
        axes[:, 1:] = axes[:, 1:] @ np.linalg.svd(R.T @ axes[:, 1:])[2].T
        return cls(axes)

    @cached_property
    def points(self) -> np.ndarray:
        """Each node as a unit vector on the axes."""
        first, *others = np.eye(len(self.axes))
        angles = np.arange(1, _PER_CIRCLE)[:, None] * np.pi / _PER_CIRCLE
        return np.vstack([first, *(np.cos(angles) * first + np.sin(angles) * e for e in others)])

    def on_axes(self, b: np.ndarray) -> np.ndarray:
        """Rows of nulls as unit vectors on the axes."""
        found = np.linalg.solve(self.axes, b.T).T
        return found / norms(found)[:, None]

    @property
    def angles(self) -> np.ndarray:
        """With one regressor, each node's angle in the reduced form's own coordinates."""
        return np.arctan(np.tan(angle_of(self.points @ self.axes.T)))

    def neighbours(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each null's two nearest nodes, their weights, and -1 for one that is near -b and not b.

        The weights fall to zero at the third nearest, so they are continuous in b.
        """
        unit = self.on_axes(b)[:, None]
        same, opposite = norms(unit - self.points), norms(unit + self.points)
        distances = np.minimum(same, opposite)
        nearest = np.argsort(distances, axis=1)[:, :3]
        distances = np.take_along_axis(distances, nearest, axis=1)
        weights = distances[:, 2:] - distances[:, :2] + _TIE
        signs = np.take_along_axis(np.sign(opposite - same), nearest[:, :2], axis=1)
        return nearest[:, :2], weights / weights.sum(axis=1, keepdims=True), signs
