"""The moment g and its Jacobian D at a null value, from which most statistics follow.

The notation is that of I. Andrews (2016), "Conditional Linear Combination Tests for Weakly
Identified Models", section 3. It serves linear IV and GMM alike. The Anderson-Rubin statistic is
AR = g'g. It splits into K, Kleibergen's Lagrange multiplier (LM) statistic, which is the part of g
along D, and J, the rest, which tests the overidentifying restrictions.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weakiv._errors import SingularCovarianceError
from weakiv._numerics.linalg import norms, positive_qr, positive_triangle


@dataclass(frozen=True)
class Moments:
    """g and D for a batch of null hypotheses, each with k moments and m parameters.

    Attributes
    ----------
    g : (batch, k)
        The sample moment, whitened so that it is N(0, I) under the null. The literature on linear
        IV calls it S.
    D : (batch, m, k)
        Minus the Jacobian of the moment, whitened in the same way, less its regression on g. Under
        the null it is independent of g, and it measures how strongly the parameters are identified.
        Standardised, it is what that literature calls T.
    C : (batch, m, k, k)
        The coefficients of that regression: the covariance of each column of the Jacobian with g.
    noise : (batch, rank, m, k)
        A factor F of the covariance of D, which is F'F summed over ``rank``.
    whitener : (batch, k, k)
        The matrix that turns the raw moment into g.
    """

    g: np.ndarray
    D: np.ndarray
    C: np.ndarray
    noise: np.ndarray
    whitener: np.ndarray

    @cached_property
    def ar(self) -> np.ndarray:
        """The Anderson-Rubin statistic, g'g."""
        return np.einsum("bk,bk->b", self.g, self.g)

    @cached_property
    def span(self) -> np.ndarray:
        """An orthonormal basis of the columns of D, as (batch, k, m)."""
        basis, triangle = positive_qr(self.D.mT)
        # A column that is exactly zero points nowhere, and adds nothing to K.
        return np.where(np.diagonal(triangle, axis1=1, axis2=2)[:, None] > 0, basis, 0.0)

    @cached_property
    def score(self) -> np.ndarray:
        """The coordinates of g in ``span``; with one parameter, the signed root of K."""
        return np.einsum("bk,bkm->bm", self.g, self.span)

    @cached_property
    def K(self) -> np.ndarray:
        """The Lagrange multiplier statistic: the squared length of g's projection on D."""
        return norms(self.score) ** 2

    @cached_property
    def J(self) -> np.ndarray:
        """The overidentification statistic AR - K, from a residual so that nothing cancels."""
        return norms(self.g - np.einsum("bkm,bm->bk", self.span, self.score)) ** 2

    @cached_property
    def triangle(self) -> np.ndarray:
        """The triangular factor of the covariance of vec D."""
        return positive_triangle(self.noise.reshape(*self.noise.shape[:2], -1))

    @cached_property
    def jacobian_wald(self) -> np.ndarray:
        """T'T = vec(D)' Var(D)⁻¹ vec(D), the Wald statistic for D having mean zero.

        It is large when the instruments are strong. With one parameter it is the rank statistic on
        which the conditional tests condition. Var(D) must have full rank.
        """
        flat = self.D.reshape(len(self.D), -1, 1)
        return norms(np.linalg.solve(self.triangle.mT, flat)[..., 0]) ** 2

    def jacobian_cov(self, i: int) -> np.ndarray:
        """``C`` of hypothesis i; for independent instruments, only its diagonal."""
        return self.C[i]

    def d_factor(self, i: int) -> np.ndarray:
        """``triangle`` of hypothesis i; for independent instruments, only its diagonal."""
        return self.triangle[i]

    def scoreless(self) -> Moments:
        """A copy in which the part of g along D is removed, so that K is exactly zero."""
        other, rest = copy.copy(self), self.g - np.einsum("bkm,bm->bk", self.span, self.score)
        vars(other).update(g=rest, score=0 * self.score, K=0 * self.K, J=self.J, ar=self.J)
        return other


class LeanMoments(Moments):
    """Moments for many instruments, whose k x k matrices are computed only on demand.

    ``full`` computes a slice of the hypotheses as plain ``Moments``, and ``jacobian_wald`` computes
    T'T for them all.
    """

    _full: Callable[[slice], Moments]
    _jacobian_wald: Callable[[], np.ndarray]

    def __init__(
        self,
        g: np.ndarray,
        D: np.ndarray,
        full: Callable[[slice], Moments],
        jacobian_wald: Callable[[], np.ndarray],
    ) -> None:
        vars(self).update(g=g, D=D, _full=full, _jacobian_wald=jacobian_wald, _latest=(None, None))

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in ("C", "noise", "whitener"):
            raise AttributeError(name)
        every = self._full(slice(None))
        vars(self).update(C=every.C, noise=every.noise, whitener=every.whitener)
        return vars(self)[name]

    @cached_property
    def jacobian_wald(self) -> np.ndarray:
        return self._jacobian_wald()

    def _only(self, i: int) -> Moments:
        """Hypothesis i as plain ``Moments``. The latest one is kept."""
        place, one = vars(self)["_latest"]
        if place != i:
            one = self._full(slice(i, i + 1))
            vars(self)["_latest"] = i, one
        return one

    def jacobian_cov(self, i: int) -> np.ndarray:
        return self._only(i).C[0]

    def d_factor(self, i: int) -> np.ndarray:
        return self._only(i).triangle[0]


def whiten(values: np.ndarray, factor: np.ndarray) -> Moments:
    """Compute g and D from a raw moment, its derivatives and their covariance.

    ``values`` is (batch, 1 + m, k): the moment, then minus its derivatives. ``factor`` is an array
    F of shape (batch or 1, rank, 1 + m, k), and F'F summed over ``rank`` is their covariance.
    Working on the factor keeps twice as many digits as inverting the covariance would.
    """
    batch, columns, k = values.shape
    shared, rank = factor.shape[:2]
    basis, triangle = positive_qr(factor[:, :, 0])
    if rank < k or not (np.diagonal(triangle, axis1=1, axis2=2) > 0).all():
        raise SingularCovarianceError(
            "The covariance of the moments is singular at this null value, so no test can be "
            "computed there. Remove instruments that vary in only one row or cluster."
        )
    inverse = np.linalg.inv(triangle)
    white = values @ inverse
    slopes = factor[:, :, 1:].reshape(shared, -1, k) @ inverse
    slopes = slopes.reshape(shared, rank, -1)
    cross = slopes.mT @ basis
    noise = (slopes - basis @ cross.mT).reshape(shared, rank, columns - 1, k)
    g = white[:, 0]
    purged = white[:, 1:] - (cross @ g[..., None]).reshape(batch, -1, k)

    def each(array: np.ndarray) -> np.ndarray:
        return array if shared == batch else np.broadcast_to(array, (batch, *array.shape[1:]))

    return Moments(g, purged, each(cross.reshape(shared, -1, k, k)), each(noise), each(inverse.mT))
