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
    """A first stage and a covariance, from which to simulate power.

    With k instruments Z, an outcome y1 and one endogenous regressor y2, the reduced-form
    coefficients are R = (Z'Z)^(-1/2) Z'[y1, y2]. In large samples the two columns of R are normal,
    with means β μ and μ and a covariance Σ that can be treated as known. A design is that
    experiment, so a simulation draws no rows of data.

    Parameters
    ----------
    mu : array_like, shape (k,)
        The first stage μ: the mean of the coefficients of y2.
    cov : array_like, shape (2k, 2k)
        Σ: the covariance of the k coefficients of y1 and then the k of y2.

    Attributes
    ----------
    mu, cov : ndarray
        Copies of the arguments. In the designs that the functions of this module make, ``cov`` is Σ
        at β = 0 and before any perturbation.

    Raises
    ------
    WeakIVError
        If ``cov`` has the wrong shape, or is not symmetric and positive definite.

    See Also
    --------
    homoskedastic, near_singular, non_kronecker : Designs from the literature.
    simulate : Rejection rates in a design.
    weakiv.IVResults.power : Rejection rates in the design estimated from your own data.

    Examples
    --------
    Two instruments, of which the second is irrelevant and noisy:

    >>> import numpy as np
    >>> from weakiv import power
    >>> power.Design([3, 0], np.kron([[1, 0.5], [0.5, 1]], np.diag([1, 4])))
    <Design: k = 2, |mu|^2 = 9>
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
    """The concentration parameter μ' Var(first stage)⁻¹ μ, from a factor of Σ."""
    return float(norms(np.linalg.solve(positive_triangle(factor[:, 1]).T, first_stage))) ** 2


def _first_stage(k: int, strength: float, even: bool) -> np.ndarray:
    """A μ with μ'μ = ``strength``: spread ``even`` over the instruments, or all in the first."""
    k = check_count("k", k, 1, MAX_INSTRUMENTS)
    if check_number("strength", strength) < 0:
        raise WeakIVError(f"strength is μ'μ and cannot be negative, but it is {strength}.")
    return strength**0.5 * (np.ones(k) / k**0.5 if even else np.eye(k)[0])


def _check_rho(rho: float) -> float:
    if not -1 < check_number("rho", rho) < 1:
        raise WeakIVError(f"rho is a correlation and must lie between -1 and 1, not {rho}.")
    return float(rho)


def homoskedastic(k: int, strength: float, rho: float, structural: bool = False) -> Design:
    """Make the design with homoskedastic errors of Andrews, Moreira and Stock (2006).

    Both errors have unit variance. Σ is a Kronecker product: their 2 x 2 covariance times the
    identity.

    Parameters
    ----------
    k : int
        The number of instruments.
    strength : float
        The concentration parameter λ = μ'μ, where μ is the first stage. The first-stage F statistic
        has mean 1 + λ/k.
    rho : float
        The correlation of the two reduced-form errors, strictly between -1 and 1.
    structural : bool, default False
        If true, ``rho`` is the correlation of the structural error with the first-stage error, as
        in Moreira, Sharifvaghefi and Ridder (2021). Σ then changes with the true β.

    Returns
    -------
    Design

    Raises
    ------
    WeakIVError
        If ``strength`` is negative, or ``rho`` is not between -1 and 1.

    See Also
    --------
    near_singular, non_kronecker : Designs with heteroskedastic errors.
    envelope : The most power that a test can have in this design.

    References
    ----------
    Andrews, D. W. K., M. J. Moreira and J. H. Stock (2006). Optimal two-sided invariant similar
    tests for instrumental variables regression. Econometrica 74, 715-752.

    Examples
    --------
    >>> from weakiv import power
    >>> power.homoskedastic(k=1, strength=10, rho=0.5).cov.tolist()
    [[1.0, 0.5], [0.5, 1.0]]
    """
    mu, rho = _first_stage(k, strength, check_flag("structural", structural)), _check_rho(rho)
    design = Design(mu, np.kron([[1, rho], [rho, 1]], np.eye(len(mu))))
    design._structural = bool(structural)
    return design


def near_singular(k: int = 5, strength: float = 10.0, perturbation: float = 0.0) -> Design:
    """Make the design of Moreira and Ridder (2019), in which score tests have no power.

    Σ is almost singular, and each instrument's coefficient for the outcome is correlated with
    another instrument's for the regressor. The Lagrange multiplier (LM) and conditional
    quasi-likelihood ratio (CQLR) tests then reject about as rarely as under the null, even where
    the Anderson-Rubin (AR) test almost always does.

    Parameters
    ----------
    k : int, default 5
        The number of instruments.
    strength : float, default 10
        λ = μ'μ, where μ is the first stage. All of it is in the first instrument.
    perturbation : float, default 0
        If positive, X X' is added to Σ, where X is 2k x 2k with normal entries of this variance and
        is redrawn in every replication.

    Returns
    -------
    Design

    Raises
    ------
    WeakIVError
        If ``strength`` or ``perturbation`` is negative.

    See Also
    --------
    homoskedastic, non_kronecker : Milder designs.

    References
    ----------
    Moreira, M. J. and G. Ridder (2019). Efficiency loss of asymptotically efficient tests in an
    instrumental variables regression. cemmap working paper CWP03/19.

    Examples
    --------
    >>> from weakiv import power
    >>> table = power.simulate(power.near_singular(), [1.0], ["AR", "LM"], reps=200)
    >>> table.loc[1.0].to_dict()
    {'AR': 0.66, 'LM': 0.06}
    """
    mu = _first_stage(k, strength, even=False)
    if check_number("perturbation", perturbation) < 0:
        raise WeakIVError(f"perturbation is a variance and cannot be {perturbation}.")
    same, reverse = np.eye(len(mu)), 100 * np.eye(len(mu))[::-1]
    design = Design(mu, np.block([[same, reverse], [reverse, (1e4 + 1e-6) * same]]))
    design._perturbation = float(perturbation)
    return design


def non_kronecker(k: int, strength: float, rho: float) -> Design:
    """Make a heteroskedastic design, whose Σ is a sum of two Kronecker products.

    In one product the two reduced-form errors are perfectly correlated, and the first instrument
    has k times the variance of the others. In the other they are perfectly negatively correlated,
    and the last instrument has. The design is due to Moreira and Moreira (2019).

    Parameters
    ----------
    k : int
        The number of instruments.
    strength : float
        λ = μ'μ, where μ is the first stage. It is spread evenly over the instruments.
    rho : float
        Strictly between -1 and 1. The two products have weights (1 + rho)/2 and (1 - rho)/2.

    Returns
    -------
    Design

    Raises
    ------
    WeakIVError
        If ``strength`` is negative, or ``rho`` is not between -1 and 1.

    See Also
    --------
    homoskedastic, near_singular : Other designs from the literature.

    References
    ----------
    Moreira, M. J., M. Sharifvaghefi and G. Ridder (2021). Optimal invariant tests in an
    instrumental variables regression with heteroskedastic and autocorrelated errors. Working paper.

    Examples
    --------
    >>> from weakiv import power
    >>> power.non_kronecker(k=3, strength=6, rho=0.5).cov.diagonal().tolist()
    [2.5, 1.0, 1.5, 2.5, 1.0, 1.5]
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
