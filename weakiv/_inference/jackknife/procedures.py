"""The jackknife's Lagrange multiplier (LM) and Anderson-Rubin (AR) tests.

Each statistic is a polynomial in the null value over the square root of another. So the ends of a
confidence set are roots of polynomials, and need no search. ``polynomials`` has the notation.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial as poly
from scipy import special

from weakiv._engines.base import Outcome
from weakiv._inference.jackknife.polynomials import JackknifeForms, polynomial
from weakiv._inversion.procedure import Procedure
from weakiv._inversion.scan import Intervals, as_intervals
from weakiv._numerics.chisq import TINY


class _RatioTest(Procedure):
    """A test of z = N(t) / √V(t), for a polynomial N and the largest V of some polynomials.

    Where the variance V is not positive there is no evidence against β, and the p-value is 1.
    """

    def __init__(
        self, forms: JackknifeForms, numerator: np.ndarray, variances: Sequence[np.ndarray]
    ) -> None:
        self.forms, self.numerator, self.variances = forms, numerator, variances

    @abstractmethod
    def _statistic(self, z: np.ndarray) -> np.ndarray:
        """The statistic that is reported for this z."""

    @abstractmethod
    def _tail(self, z: np.ndarray) -> np.ndarray:
        """The p-value of z."""

    @abstractmethod
    def _critical_z(self, alpha: float) -> float:
        """The z whose p-value is α."""

    def _evaluate(self, betas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z and its p-value at each null value."""
        # The ratio is homogeneous in (1, t), so a unit vector serves, and nothing overflows.
        offsets, scale = betas - self.forms.centre, self.forms.scale
        length = np.hypot(scale, offsets)[:, None]

        def value(coefficients: np.ndarray) -> np.ndarray:
            powers = np.arange(len(coefficients))
            terms = (offsets[:, None] / length) ** powers * (scale / length) ** powers[::-1]
            return terms @ coefficients

        variance = np.max([value(one) for one in self.variances], axis=0)
        z = value(self.numerator) / np.sqrt(np.where(variance > 0, variance, np.inf))
        return z, np.where(variance > 0, np.maximum(self._tail(z), TINY), 1.0)

    def outcome(self, beta0: np.ndarray, alpha: float) -> Outcome:
        z, pvalues = self._evaluate(beta0)
        critical = float(self._statistic(np.array(self._critical_z(alpha))))
        return Outcome(float(self._statistic(z)[0]), float(pvalues[0]), lambda: critical)

    def pvalues(self, betas: np.ndarray, alpha: float, rough: bool = False) -> np.ndarray:
        return self._evaluate(betas[:, 0])[1]

    def intervals(self, alpha: float) -> Intervals:
        square, critical = np.convolve(self.numerator, self.numerator), self._critical_z(alpha)
        edges = [square - critical**2 * variance for variance in self.variances]
        # Rounding can make a close pair of roots complex, and a spare cut does no harm.
        roots = np.concatenate([poly.polyroots(one).real for one in (*edges, *self.variances)])
        roots = np.unique(np.append(roots, 0.0))
        outside = 2 * abs(roots).max() + 1
        between = np.concatenate([[-outside], (roots[1:] + roots[:-1]) / 2, [outside]])
        centre, scale = self.forms.centre, self.forms.scale
        accepted = self._evaluate(centre + scale * between)[1] > alpha
        cuts = np.concatenate([[-np.inf], centre + scale * roots, [np.inf]])
        changes = np.flatnonzero(np.diff(np.concatenate([[0], accepted, [0]])))
        return as_intervals(cuts[changes].reshape(-1, 2))


class JackknifeLM(_RatioTest):
    """The score test that e'Ax has mean zero, on the χ² scale.

    With ``heterogeneous``, it uses the larger of the variances for equal and for unequal effects.
    """

    def __init__(self, forms: JackknifeForms, heterogeneous: bool = False) -> None:
        variances = [forms.score_variance()]
        if heterogeneous:
            variances.append(forms.heterogeneous_variance())
        super().__init__(forms, polynomial(forms.Q, "ex"), variances)

    def _statistic(self, z: np.ndarray) -> np.ndarray:
        return z**2

    def _tail(self, z: np.ndarray) -> np.ndarray:
        return 2 * special.ndtr(-abs(z))

    def _critical_z(self, alpha: float) -> float:
        return -float(special.ndtri(alpha / 2))


class JackknifeAR(_RatioTest):
    """The test that e'Ae has mean zero, which rejects for large values only.

    Its reference is a χ², standardised, with the effective number of instruments for its degrees of
    freedom. That tends to the usual normal as the instruments grow in number.
    """

    def __init__(self, forms: JackknifeForms) -> None:
        super().__init__(forms, polynomial(forms.Q, "ee"), [2 * polynomial(forms.T, "eeee")])
        self.df = max(forms.effective_instruments, 1.0)

    def _statistic(self, z: np.ndarray) -> np.ndarray:
        return z

    def _tail(self, z: np.ndarray) -> np.ndarray:
        return special.chdtrc(self.df, np.maximum(self.df + z * (2 * self.df) ** 0.5, 0))

    def _critical_z(self, alpha: float) -> float:
        return float((special.chdtri(self.df, alpha) - self.df) / (2 * self.df) ** 0.5)
