"""The power envelopes of invariant similar tests (Andrews, Moreira and Stock 2006)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from weakiv._checks import check_count, check_number, check_share, check_vector
from weakiv._errors import WeakIVError
from weakiv._numerics.chisq import chi_log_density, gauss_legendre
from weakiv._numerics.linalg import norms
from weakiv._numerics.roots import find_roots
from weakiv._progress import task, tick
from weakiv._reduced.form import standardise
from weakiv._reduced.nulls import read_seed
from weakiv.power._designs import Design, check_design
from weakiv.power._simulate import blocks, replications


def _log_mean_exp(k: int, squared: np.ndarray) -> np.ndarray:
    """log E exp(x'u) for u uniform on the sphere, given x'x: the Bessel term of AMS, Lemma 3."""
    x, order = np.sqrt(np.maximum(squared, 1e-200)), k / 2 - 1
    near = np.minimum(x, 30.0)
    scaled = np.maximum(special.ive(order, np.clip(x, 30.0, 1e9)), 1e-300)
    far = np.log(scaled) + x - order * np.log(x / 2) + special.gammaln(k / 2)
    return np.where(x < 30, np.log(special.hyp0f1(k / 2, near**2 / 4)), far)


def _pvalues(S: np.ndarray, T: np.ndarray, c: float, d: float, sides: int) -> np.ndarray:
    """p-values of the point-optimal test against means c μ of S and d μ of T, where |μ| = 1.

    Write S as z along T and a rest of length r. The likelihood ratio depends on |c S ± d T|, so
    for each r the test rejects outside an interval of z, and one integral over r remains.
    """
    k, t = S.shape[1], norms(T)[:, None]
    z = np.vecdot(S, T)[:, None] / t
    rest = np.sqrt(np.maximum(norms(S)[:, None] ** 2 - z**2, 0))
    shift = d / c * t
    if sides == 1:
        reach = np.hypot(z + shift, rest)
        if k == 1:
            return (special.ndtr(-reach - shift) + special.ndtr(shift - reach))[:, 0]
    elif k == 1:
        return 2 * special.ndtr(-abs(z[:, 0]))

    def height(z: np.ndarray, r: np.ndarray, shift: np.ndarray) -> np.ndarray:
        sided = [_log_mean_exp(k, c**2 * ((z + s) ** 2 + r**2)) for s in (shift, -shift)]
        return np.logaddexp(*sided)

    def solve(excess: Any, high: np.ndarray) -> np.ndarray:
        """Where an increasing function crosses zero on [0, high], or the nearer end."""
        ends = np.zeros(len(high)), high
        low_value, high_value = (excess(end, slice(None)) for end in ends)
        roots = np.where(high_value <= 0, high, 0.0)
        inside = np.flatnonzero((low_value < 0) & (high_value > 0))
        values = low_value[inside], high_value[inside]
        roots[inside] = find_roots(
            lambda x, which: excess(x, inside[which]), (ends[0][inside], high[inside]), values, 1e-5
        )
        return roots

    longest = np.full(len(S), k**0.5 + 6)
    if sides == 1:
        top = np.minimum(reach[:, 0], longest)
    else:
        level = height(z, rest, shift)[:, 0]
        top = solve(lambda r, i: height(0 * r, r, shift[i, 0]) - level[i], longest)
    nodes, weights = gauss_legendre(16 + 2 * int(k**0.5))
    r = top[:, None] * np.sin(np.pi / 2 * nodes)
    mass = np.exp(chi_log_density(r, k - 1)) * top[:, None] * np.cos(np.pi / 2 * nodes) * np.pi / 2
    if sides == 1:
        half = np.sqrt(np.maximum(reach**2 - r**2, 0))
        outside = special.ndtr(-half - shift) + special.ndtr(shift - half)
    else:
        row = np.repeat(np.arange(len(S)), len(nodes))
        flat, shifts, levels = r.ravel(), shift[row, 0], level[row]
        half = solve(lambda x, i: height(x, flat[i], shifts[i]) - levels[i], np.full(r.size, 9.0))
        outside = 2 * special.ndtr(-half.reshape(r.shape))
    return (mass * outside) @ weights + special.chdtrc(k - 1, top**2)


def envelope(
    design: Design,
    betas: Any,
    *,
    sides: int = 2,
    beta0: float = 0.0,
    alpha: float = 0.05,
    reps: int = 1000,
    rng: Any = None,
) -> pd.Series:
    """Simulate the most power that an invariant similar test can have at each β.

    Parameters
    ----------
    design : Design
        Its Σ must be a Kronecker product.
    betas : array_like
        The true values of β.
    sides : {2, 1}
        The two-sided POIS2 envelope, or the one-sided one.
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
    k, power = len(mu), []
    with task("Envelope"):
        for beta in values:
            truth = standardise(np.outer([beta, 1], mu), design._factor_at(beta))
            if design._perturbation or not truth.sigma.kronecker:
                raise WeakIVError(
                    "The power envelope exists only when Σ is a Kronecker product, as in "
                    "power.homoskedastic, and this design's is not. Compare tests with simulate."
                )
            b = truth.coordinates.vectors(np.array([[beta0]]))[0]
            between, across, _ = truth.sigma.nearest_kronecker
            b = np.linalg.solve(between.T, b)
            whiten = np.array([b, [-b[1], b[0]]]) / norms(b) @ between
            mean, factor = whiten @ truth.R @ across, whiten @ truth.sigma.factor @ across
            c, d = float(norms(mean[0])), float(mean[0] @ mean[1])
            if c < 1e-6:  # no alternative to tell apart: every similar test has power α
                power.append(alpha)
                continue
            rejected = 0
            for start in blocks(reps)[::80]:
                some = [
                    replications(seed, block, reps) for block in blocks(reps)[start : start + 80]
                ]
                noise = np.vstack([source.standard_normal((size, 2 * k)) for source, size in some])
                S, T = (mean + np.tensordot(noise, factor, 1)).swapaxes(0, 1)
                rejected += int((_pvalues(S, T, c, d / c, sides) <= alpha).sum())
                tick()
            power.append(rejected / reps)
    name = "envelope" if sides == 2 else "one-sided envelope"
    return pd.Series(power, pd.Index(values, name="beta"), name=name)
