"""Simulation designs: the first stage μ and the covariance Σ of the reduced form."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from weakiv._checks import (
    MAX_INSTRUMENTS,
    check_count,
    check_flag,
    check_instrument_count,
    check_number,
    check_vector,
)
from weakiv._errors import WeakIVError
from weakiv._numerics.linalg import definite_factor, norms, positive_triangle


class Design:
    """The experiment vec R ~ N((β, 1)' ⊗ μ, Σ), with Σ known.

    Parameters
    ----------
    mu : array_like, length k
        The first stage.
    cov : array_like, 2k x 2k
        Σ: the covariance of the coefficients of y1 and then of y2.

    Attributes
    ----------
    mu, cov : ndarray
        For a named design, ``cov`` is Σ at β = 0 and before any perturbation.
    """

    _structural = False  # whether cov is that of (u, v2), so that Σ moves with β
    _perturbation = 0.0

    def __init__(self, mu: ArrayLike, cov: ArrayLike) -> None:
        self._mu = check_vector("mu", mu)
        k = len(self._mu)
        check_instrument_count(k)
        self._factor = definite_factor("cov", cov, 2 * k, f"mu has {k} entries")
        self._cov = np.array(cov, dtype=float)

    @property
    def mu(self) -> np.ndarray:
        return self._mu.copy()

    @property
    def cov(self) -> np.ndarray:
        return self._cov.copy()

    def _factor_at(self, beta: float, noise: np.ndarray | None = None) -> np.ndarray:
        """A (2k, 2, k) factor of Σ when β is true; ``noise`` is one replication's perturbation."""
        factor = self._factor
        if noise is not None:
            factor = positive_triangle(np.vstack([factor, noise * self._perturbation**0.5]))
        factor = factor.reshape(len(factor), 2, -1)
        return np.array([[1, beta], [0, 1]]) @ factor if self._structural else factor

    def __repr__(self) -> str:
        return f"<Design: k = {len(self._mu)}, |mu|^2 = {self._mu @ self._mu:g}>"


def concentration(first_stage: np.ndarray, factor: np.ndarray) -> float:
    """The squared length of a first stage in the metric of its covariance, from a factor of Σ."""
    return float(norms(np.linalg.solve(positive_triangle(factor[:, 1]).T, first_stage))) ** 2


def _first_stage(k: int, strength: float, even: bool) -> np.ndarray:
    k = check_count("k", k, 1, MAX_INSTRUMENTS)
    if check_number("strength", strength) < 0:
        raise WeakIVError(f"strength is μ'μ and cannot be negative, but it is {strength}.")
    return strength**0.5 * (np.ones(k) / k**0.5 if even else np.eye(k)[0])


def _check_rho(rho: float) -> float:
    if not -1 < check_number("rho", rho) < 1:
        raise WeakIVError(f"rho is a correlation and must lie between -1 and 1, not {rho}.")
    return float(rho)


def homoskedastic(k: int, strength: float, rho: float, structural: bool = False) -> Design:
    """The homoskedastic design of Andrews, Moreira and Stock (2006).

    Parameters
    ----------
    k : int
        The number of instruments.
    strength : float
        The concentration parameter λ = μ'μ.
    rho : float
        The correlation of the two reduced-form errors.
    structural : bool
        If true, ``rho`` is the correlation of the structural error with the first-stage error,
        as in Moreira, Sharifvaghefi and Ridder (2021), and Σ moves with β.

    Returns
    -------
    Design
    """
    mu, rho = _first_stage(k, strength, check_flag("structural", structural)), _check_rho(rho)
    design = Design(mu, np.kron([[1, rho], [rho, 1]], np.eye(len(mu))))
    design._structural = bool(structural)
    return design


def near_singular(k: int = 5, strength: float = 10.0, perturbation: float = 0.0) -> Design:
    """The design of Moreira and Ridder (2019) in which LM and CQLR have no power.

    Parameters
    ----------
    k : int
        The number of instruments.
    strength : float
        λ = μ'μ.
    perturbation : float
        If positive, X X' is added to Σ, where X is 2k x 2k with normal entries of this variance
        and is redrawn in every replication.

    Returns
    -------
    Design
    """
    mu = _first_stage(k, strength, even=False)
    if check_number("perturbation", perturbation) < 0:
        raise WeakIVError(f"perturbation is a variance and cannot be {perturbation}.")
    same, reverse = np.eye(len(mu)), 100 * np.eye(len(mu))[::-1]
    design = Design(mu, np.block([[same, reverse], [reverse, (1e4 + 1e-6) * same]]))
    design._perturbation = float(perturbation)
    return design


def non_kronecker(k: int, strength: float, rho: float) -> Design:
    """The design of Moreira and Moreira (2019), a sum of two Kronecker products.

    Parameters
    ----------
    k : int
        The number of instruments.
    strength : float
        λ = μ'μ.
    rho : float
        The weights of the two products are (1 + rho)/2 and (1 - rho)/2.

    Returns
    -------
    Design
    """
    mu, rho = _first_stage(k, strength, even=True), _check_rho(rho)
    spread = np.append(len(mu), np.ones(len(mu) - 1))
    same = np.kron([[1, 1], [1, 1]], np.diag(spread))
    opposite = np.kron([[1, -1], [-1, 1]], np.diag(spread[::-1]))
    return Design(mu, (1 + rho) / 2 * same + (1 - rho) / 2 * opposite)


def check_design(design: object) -> Design:
    """Refuse anything but a design."""
    if not isinstance(design, Design):
        raise TypeError(
            f"design must be a weakiv.power.Design, not {type(design).__name__}. For a fitted "
            "model, call its .power method."
        )
    return design
