"""All that the jackknife's estimate and tests need from the rows: three small arrays.

The statistics are built from the regressor x and the error e = y - t x at a null value t. Each is
linear in every vector that it takes, so its values at all combinations of y and x give it as a
polynomial in t. The package's docstring defines the matrices A and P.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from weakiv._storage.state import Stored

#: x and e = y - t x as combinations of (y, x), with a row for each power of t.
_SLOTS = {"x": np.array([[0.0, 1.0]]), "e": np.array([[1.0, 0.0], [0.0, -1.0]])}
#: A variance under this share of its terms is their rounding error. With two clusters it is 0.
_CANCELLED = 1e-10


def polynomial(form: np.ndarray, slots: str) -> np.ndarray:
    """The coefficients in t, constant first, of one of the arrays of ``JackknifeForms``.

    ``slots`` puts "e" or "x" in each of its axes. For instance, ``polynomial(Q, "ex")`` is e'Ax.
    """
    terms = form[None]
    for slot in slots:
        parts = np.tensordot(_SLOTS[slot], terms, (1, 1))
        terms = np.zeros((len(terms) + len(parts) - 1, *parts.shape[2:]))
        for power, part in enumerate(parts):
            terms[power : power + len(part)] += part
    return terms


@dataclass(frozen=True, eq=False)
class JackknifeForms(Stored, tag="JackknifeForms"):
    """Sums over the rows, for each choice of the vectors a, b, c and d from (y, x).

    A is the projection on the instruments with its clusters' own blocks removed. With a* the
    residual of a on the controls, rescaled for their leverage, and with g and h for clusters:

        Q[a, b]       = a'Ab
        L[a, b, c, d] = Σ_g     (a*_g' (Ab)_g) (c*_g' (Ad)_g)
        T[a, b, c, d] = Σ_{g≠h} (a*_g' A_gh b*_h) (c*_g' A_gh d*_h)

    Q gives the estimate and the numerators of the tests, and L and T give their variances. So that
    nothing cancels, y is the OLS residual, and y and x have unit length. A coefficient t in these
    units is β = ``centre`` + ``scale`` t.
    """

    Q: np.ndarray
    L: np.ndarray
    T: np.ndarray
    centre: float
    scale: float
    instruments: int
    effective_instruments: float

    def score_variance(self) -> np.ndarray:
        """The variance of the score e'Ax as a polynomial in t, if every row has the same effect."""
        return polynomial(self.L, "exex") + polynomial(self.T, "exxe")

    def heterogeneous_variance(self) -> np.ndarray:
        """The variance of e'Ax when effects may differ: the jackknife variance of a U-statistic."""
        rows = sum(polynomial(self.L, slots) for slots in ("exex", "exxe", "exxe", "xexe"))
        return rows - polynomial(self.T, "exex") - polynomial(self.T, "exxe")

    @property
    def estimate(self) -> float:
        """The jackknife IV estimate, x'Ay / x'Ax, in the units of the data."""
        return self.centre + self.scale * float(self.Q[0, 1] / self.Q[1, 1])

    def standard_error(self, heterogeneous: bool = False) -> float:
        """The standard error of the estimate, or NaN if its variance is not positive."""
        powers = (self.Q[0, 1] / self.Q[1, 1]) ** np.arange(3)
        variance = self.score_variance() @ powers
        if heterogeneous:
            variance = max(variance, self.heterogeneous_variance() @ powers)
        if variance <= _CANCELLED * abs(self.score_variance()) @ abs(powers):
            return np.nan
        return self.scale * float(variance**0.5 / abs(self.Q[1, 1]))

    @property
    def f_tilde(self) -> float:
        """Mikusheva and Sun's F-tilde: x'Ax over its standard deviation with no first stage."""
        variance = 2 * self.T[1, 1, 1, 1]
        return float(self.Q[1, 1] / variance**0.5) if variance > 0 else np.nan
