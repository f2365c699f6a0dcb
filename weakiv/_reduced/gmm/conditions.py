"""The conditions of a nonlinear model at a parameter θ: their values, derivatives and covariance.

The generalised method of moments (GMM) and minimum distance both end in the whitened moment g and
the Jacobian D of ``Moments``, so the tests of a linear model serve them too.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from itertools import chain

import numpy as np

from weakiv._errors import SingularCovarianceError
from weakiv._numerics import lattice
from weakiv._numerics.linalg import norms, positive_triangle, semidefinite_factor
from weakiv._progress import tick
from weakiv._reduced.gmm.bounds import Box, UserFunction
from weakiv._reduced.moments import Moments, whiten
from weakiv._reduced.nulls import Draws, Nulls, Setting

#: The memory that the conditions on the grid of alternatives may take.
_STORED_BYTES = 2**28


class Conditions(ABC):
    """A model as k conditions that have mean zero at the true θ.

    Their sampling error is a sum of *scores*, a row for each source of error: an observation or
    cluster in GMM, and a direction of the first-step estimate in minimum distance.
    """

    def __init__(
        self, box: Box, k: int, function: UserFunction, jacobian: UserFunction | None
    ) -> None:
        self.box, self.function, self.jacobian = box, function, jacobian
        self.setting = Setting(k, len(box.names), linear=False)

    @abstractmethod
    def linearise(self, values: Callable[[object], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The sample value of a function of the data, flattened, and its scores."""

    def smooth(self, scores: np.ndarray) -> np.ndarray:
        """Weight the scores U by the covariance's kernel K, such as Newey and West's.

        The covariance is U'K U, and this returns K U. For independent scores K is the identity.
        """
        return scores

    def covariance(self, scores: np.ndarray) -> np.ndarray:
        """The covariance of the sum of the scores."""
        return scores.T @ scores

    def value_and_scores(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value of the conditions at θ and their scores, without derivatives."""
        tick()
        return self.linearise(lambda argument: self.function(theta, argument))

    def _factor(self, scores: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """A square F with F'F the covariance. That of the k conditions must have full rank."""
        cov, k = self.covariance(scores), self.setting.k
        scale = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))
        cov = cov / scale / scale[:, None]
        if np.linalg.eigvalsh(cov[:k, :k])[0] < 1e-12:
            raise SingularCovarianceError(
                f"The covariance of the {k} conditions is singular at {self.box.describe(theta)}. "
                "Remove conditions that are combinations of others, or narrow the bounds."
            )
        factor = semidefinite_factor(cov) * scale
        return np.vstack([factor, np.zeros((len(cov) - len(factor), len(cov)))])

    @abstractmethod
    def mean(self, theta: np.ndarray) -> np.ndarray:
        """The value of the conditions at θ, without scores or derivatives."""

    def weighted(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The conditions, and the matrix that whitens them."""
        mean, scores = self.value_and_scores(theta)
        return mean, np.linalg.inv(positive_triangle(self._factor(scores, theta))).T

    def whitened(self, theta: np.ndarray) -> np.ndarray:
        """The whitened moment g at θ. Its squared length is Stock and Wright's S statistic."""
        mean, whitener = self.weighted(theta)
        return whitener @ mean

    def moments(self, thetas: np.ndarray) -> Moments:
        """g and D at each row of ``thetas``."""
        k, means, factors = self.setting.k, [], []
        for theta in thetas:

            def both(argument: object, theta: np.ndarray = theta) -> np.ndarray:
                if self.jacobian is not None:
                    slopes = self.jacobian(theta, argument)
                else:
                    slopes = self.box.differentiate(lambda t: self.function(t, argument), theta)
                value = self.function(theta, argument)
                return np.concatenate([value[..., None, :], -slopes.swapaxes(-1, -2)], axis=-2)

            tick()
            mean, scores = self.linearise(both)
            means.append(mean.reshape(-1, k))
            factors.append(self._factor(scores, theta).reshape(len(mean), -1, k))
        return whiten(np.array(means), np.array(factors))

    def nulls(self, thetas: np.ndarray, draws: Draws) -> Nulls:
        """Each row of ``thetas`` as a null hypothesis."""
        moments = self.moments(thetas)
        return Nulls(
            self.setting,
            thetas,
            moments,
            draws,
            alternatives=lambda i: self._alternatives(thetas[i], moments, i),
        )

    @cached_property
    def _grid(self) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
        """Parameter values across the box and, while they fit in memory, the conditions there."""
        thetas = self.box.spread(64 if self.setting.m == 1 else 256, np.arange(self.setting.m))
        room = _STORED_BYTES // self.value_and_scores(thetas[0])[1].nbytes
        return thetas, [self.value_and_scores(theta) for theta in thetas[:room]]

    def _alternatives(self, theta: np.ndarray, moments: Moments, i: int) -> np.ndarray:
        """The means of g under alternatives to null i, over which the PI test minimises regret.

        Let f(θ) be the conditions at an alternative θ, and V = Cov(f(θ), g). If θ is true, f(θ) has
        mean 0, so its part f(θ) - V g that is independent of g has mean -V μ, where μ is the mean
        of g. Hence μ is estimated by g - V⁻¹ f(θ). This is appendix E.2 of I. Andrews (2016),
        without its closed form. Near the null, where the grid is too coarse, f is linearised by D.
        """
        k, m = self.setting.k, self.setting.m
        thetas, stored = self._grid
        weights = self.smooth(self.value_and_scores(theta)[1]) @ moments.whitener[i].T
        everywhere = chain(stored, map(self.value_and_scores, thetas[len(stored) :]))
        means, cross = map(
            np.array, zip(*((f, scores.T @ weights) for f, scores in everywhere), strict=True)
        )
        far = moments.g[i] - _solve(moments.whitener[i] @ cross, means @ moments.whitener[i].T)

        units = np.array([[1.0], [-1.0]]) if m == 1 else lattice.normals(8 * m, m, 0)
        _, singular, axes = np.linalg.svd(
            (moments.D[i] * self.box.width[:, None]).T, full_matrices=False
        )
        steps = units / norms(units)[:, None] / np.maximum(singular, 1e-9) @ axes * self.box.width
        steps = (np.arange(0.5, 6 + k**0.5, 0.5)[:, None, None] * steps).reshape(-1, m)
        small = (abs(steps) < 0.1 * self.box.width).all(axis=1)
        inside = ((theta + steps >= self.box.low) & (theta + steps <= self.box.high)).all(axis=1)
        steps = steps[small & inside]
        near = _solve(np.eye(k) - np.tensordot(steps, moments.C[i], 1), steps @ moments.D[i])
        return np.vstack([far, near])


def _solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve each linear system. A singular one gives a huge mean, which the PI test leaves out."""
    nudged = matrices + 1e-13 * np.eye(vectors.shape[1])
    return np.linalg.solve(nudged, vectors[..., None])[..., 0]


class DistanceConditions(Conditions):
    """Minimum distance: a function of a first-step estimate, with scores by the delta method."""

    #: The step of the central differences, in standard errors of the estimate.
    _STEP = 5e-3

    def __init__(
        self,
        box: Box,
        function: UserFunction,
        jacobian: UserFunction | None,
        estimate: np.ndarray,
        factor: np.ndarray,
        wrap: Callable[[np.ndarray], object],
    ) -> None:
        assert function.shape is not None
        super().__init__(box, function.shape[0], function, jacobian)
        self.estimate, self.steps, self.wrap = estimate, self._STEP * factor, wrap

    def mean(self, theta: np.ndarray) -> np.ndarray:
        return self.function(theta, self.wrap(self.estimate))

    def linearise(self, values: Callable[[object], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        def at(point: np.ndarray) -> np.ndarray:
            return values(self.wrap(point)).ravel()

        scores = [at(self.estimate + step) - at(self.estimate - step) for step in self.steps]
        return at(self.estimate), np.array(scores) / (2 * self._STEP)
