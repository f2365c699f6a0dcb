"""Andrews' plug-in minimax regret test: K + a J, with a chosen from D (CLC 6.1)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from weakiv._checks import choose
from weakiv._engines.base import CLEAR, Outcome
from weakiv._engines.clc import CLC
from weakiv._engines.pivotal import Overidentified
from weakiv._engines.regret import LONGEST, WEIGHTS, least_regret, linear_alternatives, power_table
from weakiv._numerics import lattice
from weakiv._numerics.chisq import TINY, combination_tail
from weakiv._numerics.linalg import norms, reflect
from weakiv._numerics.roots import solve_decreasing
from weakiv._progress import tick
from weakiv._reduced.moments import Moments
from weakiv._reduced.nulls import Nulls, Setting
from weakiv._storage.state import Stored

_ESTIMATES = {"positive-part": "pp", "pp": "pp", "raw": "raw", "mle": "mle", "krs": "krs"}
#: Draws of D for a weight, and for a rough one, whose root is then good to ``_ROUGH_ERROR``.
_DRAWS, _ROUGH_DRAWS, _ROUGH_ERROR = 1024, 128, 0.2
#: A few weights stand for all those between them if their p-values are this many times clear of α.
_CLEAR = 1.25
#: With two regressors, the directions of β - β0 that are tried.
_DIRECTIONS = 10
#: The distance between alternatives along their curve: fine where one curve alone decides the
#: weight, and coarse for several curves or a rough weight.
_FINE_GAP, _COARSE_GAP = 0.25, 0.5
#: Alternatives x draws that are held at once, to stay in the processor's cache.
_BLOCK = 2**15
#: A direction of D with less than this share of D's size for its deviation is known exactly.
_KNOWN = 1e-6
#: Keeps the metric of μ_D finite when μ_D has lost rank.
_RIDGE = 1e-9
#: Past these, KRS's correction and the MLE's gap from r - df are below rounding.
_KRS_LIMIT, _MLE_LIMIT = 1000.0, 1e8
#: Within this of df, the MLE is zero to as many digits.
_MLE_ZERO = 1e-9
#: A smaller Bessel function is close to underflow, and a recurrence of this depth replaces it.
_BESSEL_FLOOR, _BESSEL_DEPTH = 1e-250, 200.0
#: The MLE's score is exact, so it is scaled up to make the search for its root finer.
_SHARPEN = 1e4


def estimate_noncentrality(kind: str, r: float, df: int) -> float:
    """Estimate the noncentrality of a χ²(df) variable that came out as ``r`` (CLC 6.1)."""
    if kind == "raw":
        return r
    if kind == "krs":
        # The paper's alternating series is Kummer's function, which sums without cancellation.
        kummer = special.hyp1f1(1, df / 2 + 1, r / 2) if r < df + _KRS_LIMIT else np.inf
        return max(r - df + df / float(kummer), 0.0)
    if kind == "pp" or r <= df + _MLE_ZERO or r > _MLE_LIMIT:
        return max(r - df, 0.0)

    def score(log_value: float) -> float:
        # I(ν+1, z)/I(ν, z) = z/(2ν + 2 + z I(ν+2, z)/I(ν+1, z)); the recurrence is for small z,
        # where the Bessel functions of a high order underflow.
        z = np.sqrt(r * np.exp(log_value))
        below = special.ive(df / 2 - 1, z)
        if below > _BESSEL_FLOOR:
            ratio = special.ive(df / 2, z) / below
        else:
            ratio = 0.0
            for order in df / 2 + np.arange(_BESSEL_DEPTH, -1, -1):
                ratio = z / (2 * order + z * ratio)
        return _SHARPEN * float(np.log(ratio * r / z)) * (1 + r) ** 0.5

    return float(np.exp(solve_decreasing(score, np.log(r - df), 0.5)))


@dataclass(frozen=True)
class PI(Overidentified, Stored, tag="PI"):
    """The plug-in minimax regret test of Andrews (2016).

    Its weight, and so its p-value, depends on the level ``alpha``.

    Parameters
    ----------
    noncentrality : {"positive-part", "raw", "mle", "krs"}, optional
        How to estimate the strength of the instruments from D. The default is the positive part
        (also spelled ``"pp"``) for ``IVModel``, and ``"raw"`` for nonlinear models.
    """

    noncentrality: str | None = None
    name = "PI"
    needs_regular = True
    costly = True

    def __post_init__(self) -> None:
        if self.noncentrality is not None:
            choose("noncentrality estimate", self.noncentrality, _ESTIMATES)

    @property
    def label(self) -> str:
        return "PI" if self.noncentrality is None else f"PI({self.noncentrality.lower()})"

    def applies(self, setting: Setting) -> bool:
        return setting.m <= 2 or not setting.linear

    @property
    def breaks(self) -> Callable[[Moments], np.ndarray]:
        return lambda moments: moments.strength - moments.D[0].size

    def mean_of_d(self, nulls: Nulls, i: int) -> np.ndarray:
        """The plug-in estimate of μ_D."""
        moments, linear = nulls.moments, nulls.setting.linear
        kind = _ESTIMATES[(self.noncentrality or ("pp" if linear else "raw")).lower()]
        D = moments.D[i]
        if kind == "raw":
            return D
        if linear:
            r, df, random = float(moments.strength[i]), D.size, D
        else:
            # Only the part of D that has any variance needs shrinking.
            scale = np.sqrt(np.square(moments.noise[i]).sum(axis=(0, 2)) + norms(D) ** 2) + TINY
            noise = (moments.noise[i] / scale[:, None]).reshape(-1, D.size)
            _, singular, axes = np.linalg.svd(noise, full_matrices=False)
            axes, singular = axes[singular > _KNOWN], singular[singular > _KNOWN]
            inner = axes @ (D / scale[:, None]).ravel()
            r, df = float(np.square(inner / singular).sum()), len(axes)
            random = (inner @ axes).reshape(D.shape) * scale[:, None]
        kept = (estimate_noncentrality(kind, r, df) / r) ** 0.5 if r > 0 else 0.0
        return D - random + kept * random

    def _power(self, nulls: Nulls, i: int, alpha: float, rough: bool, blocks: int) -> np.ndarray:
        """Power as (blocks of draws, alternatives, weights), were the estimate of μ_D true."""
        k, m = nulls.setting.k, nulls.setting.m
        moments, mean = nulls.moments, self.mean_of_d(nulls, i)
        if not mean.any():
            return np.zeros((blocks, 1, len(WEIGHTS)))  # all weights tie, so AR is chosen
        table = power_table(k, m, alpha)
        gap = _COARSE_GAP if rough else _FINE_GAP
        if nulls.alternatives is not None:
            means = nulls.alternatives(i)
        elif m == 1:
            means = linear_alternatives(mean[0], moments.coupling(i)[0], table.sure, gap)
        else:
            # Spread the directions of β - β0 evenly in the metric of μ_D, free of units.
            _, singular, axes = np.linalg.svd(mean.T, full_matrices=False)
            t = np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS
            steps = (
                np.column_stack([np.cos(t), np.sin(t)]) / (singular + _RIDGE * singular[0]) @ axes
            )
            curves = [(d @ mean, np.tensordot(d, moments.C[i], 1)) for d in steps]
            means = np.vstack(
                [linear_alternatives(*curve, table.sure, _COARSE_GAP) for curve in curves]
            )
        lengths = norms(means)
        means, lengths = means[lengths <= LONGEST], lengths[lengths <= LONGEST]
        if not len(means):
            means = np.linspace(0.5, table.sure, 24)[:, None] * moments.span[i, :, 0]
            lengths = norms(means)

        factor, diagonal = moments.spread(i), moments.spread(i).ndim == 1
        draws = _ROUGH_DRAWS if rough else self._draws(nulls)
        noise = lattice.normals(draws, len(factor), nulls.draws.seed)
        if nulls.setting.linear:
            # Put the best-spread coordinate of the draws along the mean.
            white = mean[0] / factor if diagonal else np.linalg.solve(factor.T, mean.ravel())
            noise = reflect(noise, (white / norms(white)).astype(noise.dtype))
        factor = factor.astype(noise.dtype)
        D = noise * factor if diagonal else noise @ factor
        D += mean.ravel().astype(D.dtype)
        if m == 1:
            D /= norms(D)[:, None] + TINY
        else:
            D = np.linalg.qr(D.reshape(-1, m, k).mT)[0].mT.reshape(-1, k)
        means = means.astype(D.dtype)
        step = max(1, _BLOCK // len(D))
        parts = []
        for start in range(0, len(means), step):
            inner = means[start : start + step] @ D.T
            along = np.abs(inner, out=inner) if m == 1 else norms(inner.reshape(len(inner), -1, m))
            parts.append(table.average(lengths[start : start + step], along, blocks))
        return np.concatenate(parts, axis=1)

    def _draws(self, nulls: Nulls) -> int:
        # Under sign flips, `draws` counts those and not the draws of D.
        return (nulls.draws.count if nulls.flips is None else None) or _DRAWS

    def _weight(self, nulls: Nulls, i: int, alpha: float, rough: bool) -> float:
        tick()
        return least_regret(self._power(nulls, i, alpha, rough, 1)[0], rough)

    def evaluate(self, nulls: Nulls, i: int, alpha: float) -> Outcome:
        blocks = lattice.SHIFTS
        power = self._power(nulls, i, alpha, False, blocks)
        total = power.sum(axis=0)
        outcome = CLC(least_regret(total / blocks)).evaluate(nulls, i, alpha)
        if nulls.flips is not None:
            return outcome
        # The test is exact for any weight; the error is how much the p-value moves with the seed.
        jackknife = np.array([least_regret((total - block) / (blocks - 1)) for block in power])
        spread = float(np.std(_tails(nulls, i, jackknife) / outcome.pvalue))
        return replace(outcome, error=outcome.pvalue * spread * (blocks - 1) ** 0.5)

    def pvalues(self, nulls: Nulls, alpha: float, rough: bool = False) -> np.ndarray:
        values, left = np.empty(len(nulls)), np.arange(len(nulls))
        if rough and nulls.flips is None:
            # Often every weight, or every weight near a rough one, gives the same decision.
            every = _tails(nulls, left, WEIGHTS[::4])
            values = every[left, abs(every - alpha).argmin(axis=1)]
            left = left[~_agree(every, alpha, CLEAR**0.5)]
            roots = np.sqrt([self._weight(nulls, i, alpha, True) for i in left.tolist()])
            roots = np.clip(roots[:, None] + np.array([0, -1, 1]) * _ROUGH_ERROR, 0, 1)
            near = _tails(nulls, left, roots**2)
            values[left] = near[:, 0]
            left = left[~_agree(near, alpha, _CLEAR)]
        for i in left.tolist():
            weight = self._weight(nulls, i, alpha, False)
            values[i] = CLC(weight).evaluate(nulls, i, alpha).pvalue
        return values


def _agree(pvalues: np.ndarray, alpha: float, clear: float) -> np.ndarray:
    """Which rows are wholly on one side of α, by a factor of ``clear``."""
    return (pvalues.max(axis=1) < alpha / clear) | (pvalues.min(axis=1) > alpha * clear)


def _tails(nulls: Nulls, i: int | np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The p-values of one hypothesis, or a row of them for each of several."""
    k, m, moments = nulls.setting.k, nulls.setting.m, nulls.moments
    statistics = moments.K[i, None] + weights * moments.J[i, None]
    return np.maximum(combination_tail(statistics, weights, m, k - m), TINY)
