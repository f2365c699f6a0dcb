"""How a direct effect of the instruments on the outcome changes the reduced form."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from weakiv._numerics.linalg import triangle_of
from weakiv._reduced.form import ReducedForm
from weakiv._reduced.sigma import IndependentSigma, Sigma
from weakiv._reduced.singular import restrict
from weakiv._storage.state import Stored


@dataclass(frozen=True, eq=False)
class Instruments(Stored, tag="Instruments"):
    """The instruments as the user knows them.

    ``triangle`` takes their coefficients to those of the orthonormal instruments behind R. After
    ``from_reduced_form`` the two are the same, and there is none.
    """

    names: tuple[str, ...]
    triangle: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Shift:
    """A direct effect on the outcome's row of R: ``centre`` plus ``axes`` times a vector.

    That vector is standard normal for a prior, and within ±1 for bounds. ``axes`` is k x (at most
    k), or for independent instruments just its diagonal.
    """

    centre: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(
        cls, form: ReducedForm, instruments: Instruments, centre: np.ndarray, spread: np.ndarray
    ) -> Shift:
        """From a centre and a spread for each instrument, in the data's units."""
        unit = form.coordinates.matrix[0, 0]
        if form.sigma.independent:
            return cls(centre / unit, spread / unit)
        triangle = np.eye(form.k) if instruments.triangle is None else instruments.triangle
        return cls(triangle @ centre / unit, (triangle * spread / unit)[:, spread > 0])

    def centred(self, form: ReducedForm) -> ReducedForm:
        """The reduced form less the centre."""
        return replace(form, R=np.vstack([form.R[0] - self.centre, form.R[1:]]))

    def averaged(self, form: ReducedForm) -> ReducedForm:
        """The reduced form less the prior's mean, with the prior's covariance added to Σ."""
        form, sigma = self.centred(form), form.sigma
        if not self.axes.any():
            return form
        if sigma.independent:
            prior = np.array([[self.axes, 0 * self.axes]])
            stacked = np.concatenate([sigma.entries, prior]).transpose(2, 0, 1)
            roots = np.asarray(np.linalg.qr(stacked, mode="r")).transpose(1, 2, 0)
            return replace(form, sigma=IndependentSigma(roots))
        factor = np.concatenate([sigma.factor, np.stack([self.axes.T, 0 * self.axes.T], axis=1)])
        if not sigma.regular:  # the rank has to be found again
            return restrict(replace(form, sigma=Sigma(factor)), np.eye(form.k))
        square = triangle_of(factor.reshape(len(factor), -1))
        return replace(form, sigma=Sigma(square.reshape(-1, *form.R.shape)))
