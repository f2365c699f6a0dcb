"""The power envelopes of invariant similar tests (Andrews, Moreira and Stock 2006)."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from weakiv._checks import check_count, check_flag, check_number, check_share, check_vector
from weakiv._engines.pois import POIS
from weakiv._errors import WeakIVError
from weakiv._progress import task
from weakiv._reduced.form import standardise
from weakiv._reduced.nulls import read_seed
from weakiv._types import Seed
from weakiv.power._designs import Design, check_design, concentration
from weakiv.power._simulate import simulate
from weakiv.power._unbiased import LocallyUnbiased


def envelope(
    design: Design,
    betas: ArrayLike,
    *,
    sides: int = 2,
    locally_unbiased: bool = False,
    beta0: float = 0.0,
    alpha: float = 0.05,
    reps: int = 1000,
    rng: Seed = None,
) -> pd.Series:
    """Simulate the most power that an invariant similar test can have at each β.

    A test is similar if it has size α however weak the instruments are, and invariant if rotating
    the instruments does not change it. The envelope at β is the power of the point-optimal test,
    ``weakiv.POIS``, when that is aimed at the true β and the true strength. A test whose power is
    close to the envelope everywhere leaves little to gain.

    Parameters
    ----------
    design : Design
        Its covariance must be a Kronecker product, as in ``homoskedastic``.
    betas : array_like
        The true values of the coefficient β.
    sides : {2, 1}, default 2
        Whether the envelope is that of two-sided tests, or the higher one of one-sided tests.
    locally_unbiased : bool, default False
        If true, the two-sided envelope of the larger class of tests whose power curve is flat at
        the null (equation 4.13 of the paper).
    beta0 : float, default 0
        The value of β under the null hypothesis.
    alpha : float, default 0.05
        The significance level.
    reps : int, default 1000
        The number of replications.
    rng : int or numpy Generator, optional
        The seed; the default is fixed. With the same seed ``simulate`` uses the same replications,
        so the gap between a test and the envelope is far more precise than either.

    Returns
    -------
    Series
        Power, indexed by β.

    Raises
    ------
    WeakIVError
        If the design's covariance is not a Kronecker product, or if ``locally_unbiased`` is
        combined with ``sides=1``.

    See Also
    --------
    simulate : The power of feasible tests.
    weakiv.POIS : The point-optimal test.

    References
    ----------
    Andrews, D. W. K., M. J. Moreira and J. H. Stock (2006). Optimal two-sided invariant similar
    tests for instrumental variables regression. Econometrica 74, 715-752.

    Examples
    --------
    The conditional likelihood ratio test is close to the envelope:

    >>> from weakiv import power
    >>> design = power.homoskedastic(k=5, strength=20, rho=0.5)
    >>> table = power.simulate(design, [0.5], ["AR", "CLR"], reps=200)
    >>> table.join(power.envelope(design, [0.5], reps=200)).loc[0.5].to_dict()
    {'AR': 0.345, 'CLR': 0.52, 'envelope': 0.53}
    """
    mu, values = check_design(design).mu, check_vector("betas", betas)
    sides, reps = check_count("sides", sides, 1, 2), check_count("reps", reps, 1)
    beta0, alpha, seed = check_number("beta0", beta0), check_share("alpha", alpha), read_seed(rng)
    test, name = POIS, "envelope" if sides == 2 else "one-sided envelope"
    if check_flag("locally_unbiased", locally_unbiased):
        if sides == 1:
            raise WeakIVError("A locally unbiased test is two-sided. Leave out sides=1.")
        test, name = LocallyUnbiased, "locally unbiased envelope"
    truth = standardise(np.outer([0, 1], mu), design._factor_at(0.0))
    if design._perturbation or not truth.sigma.kronecker:
        raise WeakIVError(
            "The power envelope exists only when Σ is a Kronecker product, as in "
            "power.homoskedastic, and this design's is not. Compare tests with simulate."
        )
    strength = concentration(mu, design._factor_at(0.0))

    def power_at(beta: float) -> float:
        if beta == beta0 or not strength:  # nothing to tell apart: every similar test has power α
            return alpha
        method = test(beta, strength, sides)
        table = simulate(design, [beta], method, beta0=beta0, alpha=alpha, reps=reps, rng=seed)
        return float(table.iloc[0, 0])

    with task("Envelope"):
        return pd.Series(list(map(power_at, values)), pd.Index(values, name="beta"), name=name)
