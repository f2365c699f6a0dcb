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

    This is the power of ``weakiv.POIS`` when it is aimed at that β and at the design's strength.

    Parameters
    ----------
    design : Design
        Its Σ must be a Kronecker product.
    betas : array_like
        The true values of β.
    sides : {2, 1}
        The two-sided POIS2 envelope, or the one-sided one.
    locally_unbiased : bool
        If true, the two-sided envelope of the larger class of tests whose power is flat at the
        null (Andrews, Moreira and Stock 2006, equation 4.13).
    beta0, alpha, reps, rng
        As in ``simulate``. The same ``rng`` gives the same replications, so differences from
        the tests' power are far more precise than either.

    Returns
    -------
    Series
        Power, indexed by β.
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
