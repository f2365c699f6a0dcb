"""The conditional likelihood ratio test: AR(β0) less its global minimum (MSR 2.21)."""

from __future__ import annotations

import numpy as np
from scipy import special

from weakiv._engines.base import Engine, Outcome
from weakiv._engines.conditional import ConditionalEngine, Ends, Gains, Given
from weakiv._engines.cqlr import CQLR
from weakiv._engines.pivotal import AR
from weakiv._numerics import lattice
from weakiv._numerics.chisq import TINY
from weakiv._numerics.roots import find_roots, solve_decreasing
from weakiv._reduced.circle import ORDER, TO_FINE, Cover
from weakiv._reduced.nulls import Nulls, Setting
from weakiv._reduced.sphere import kronecker_minimum

_TO_FINE = TO_FINE.astype(np.float32)


def _peak(values: np.ndarray) -> np.ndarray:
    """Each row's maximum over the circle: the best panel's polynomial, between its nodes too."""
    panels = values.reshape(len(values), -1, ORDER)
    best = panels[np.arange(len(values)), values.argmax(axis=1) // ORDER]
    return (_TO_FINE.T @ best.T).max(axis=0)


def _gains(given: Given, level: float, radius: float, exact_radius: bool) -> Gains:
    def allowance(cover: Cover) -> np.ndarray:
        # The end of a line varies over a distance of sqrt(level + AR_T) along the circle.
        step = np.minimum(1.6 * np.sqrt(level + cover.floor**2), 5.0) if exact_radius else 4.0
        reach = radius + np.sqrt(max(radius**2 - level, 0))
        if level > 60:  # the p-value is below 1e-14 or so, and only its magnitude matters
            step = np.maximum(step, 0.6 * level**0.5)
        return np.where(cover.floor <= reach, step, np.inf)

    return given.gains(radius, allowance, cut=exact_radius)


class CLR(ConditionalEngine):
    """The true CLR test, for any Σ."""

    name = "CLR"

    def applies(self, setting: Setting) -> bool:
        return setting.linear and (setting.m == 1 or setting.kronecker)

    def equivalent(self, setting: Setting) -> Engine:
        if setting.k == setting.m:
            return AR()
        if setting.kronecker:
            return CQLR() if setting.m == 1 else JointCLR()
        return self

    def statistic(self, given: Given) -> float:
        return max(given.ar - given.form.minimum[0], 0.0)

    def least_radius(self, nulls: Nulls, i: int) -> float:
        return float(nulls.moments.ar[i]) - nulls.reduced_form(i).minimum[0]

    def ends(self, given: Given, level: float, radius: float) -> Ends:
        if level < 1e-9:
            return lambda directions: (np.zeros(len(directions)),) * 2
        if level > 3000:  # LR ≤ S'S, and the tail of χ²(k) has underflowed
            return lambda u: (np.full(len(u), -(level**0.5)), np.full(len(u), level**0.5))
        gains = _gains(given, level, radius, exact_radius=True)
        room = (level + gains.cover.ar.ravel()).astype(np.float32)
        scaled = Gains(gains.cover, gains.H / room[:, None, None], gains.h / room[:, None])

        def ends(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            low, high = [], []
            for a, b in scaled.blocks(directions):
                # a r² + 2 b r ≤ 1 holds up to 1/r = b + sqrt(b² + a).
                a += b * b
                root = np.sqrt(a, out=a)
                low.append(_peak(root - b))
                high.append(_peak(np.add(root, b, out=b)))
            inverse = np.maximum([np.concatenate(low), np.concatenate(high)], 1e-9)
            return -1 / inverse[0], 1 / inverse[1]

        return ends

    def drawn(self, given: Given, draws: np.ndarray, radius: float) -> np.ndarray:
        gains = _gains(given, 0.0, radius, exact_radius=False)
        fixed = gains.cover.ar.ravel().astype(np.float32)
        peaks = [_peak(a + 2 * b - fixed) for a, b in gains.blocks(draws)]
        return np.maximum(np.concatenate(peaks), 0)


class JointCLR(Engine):
    """CLR for several regressors under a Kronecker Σ, given every eigenvalue of T'T.

    LR = S'S less the smallest eigenvalue of [S, T]'[S, T]. With S = √s u, the secular equation
    says that LR > x once s Σ λ u²/(λ + x - s) > x, and the left side grows with s.
    """

    name = "CLR"
    needs_regular = True
    costly = True

    def _statistic(self, nulls: Nulls, i: int) -> float:
        form = nulls.reduced_form(i)
        least = kronecker_minimum(form.sigma.balanced(form.R))[0]
        return max(float(nulls.moments.ar[i] - least), 0.0)

    def evaluate(self, nulls: Nulls, i: int, alpha: float) -> Outcome:
        moments, k, m = nulls.moments, nulls.setting.k, nulls.setting.m
        noise = moments.noise[i].mT.reshape(-1, m)
        T = np.linalg.solve(np.linalg.cholesky(noise.T @ noise / k), moments.D[i])
        roots = np.linalg.svd(T, compute_uv=False)[::-1] ** 2 + 1e-12
        statistic = self._statistic(nulls, i)

        points = lattice.uniforms(nulls.draws.count or 4096, m + 1, nulls.draws.seed)
        # The share of S'S that lies in the span of T is Beta(m/2, (k - m)/2).
        angle = np.pi / 2 * points[:, 0]
        weights = (np.sin(angle) ** (m - 1) * np.cos(angle) ** (k - m - 1)).reshape(
            lattice.SHIFTS, -1
        )
        weights /= weights.sum(axis=1, keepdims=True)
        squares = special.ndtri((1 + points[:, 1:]) / 2) ** 2 + TINY
        loads = roots * squares * (np.sin(angle) ** 2 / squares.sum(axis=1))[:, None]

        def tail(x: float) -> tuple[float, float]:
            def excess(mu: np.ndarray, which: np.ndarray | slice = slice(None)) -> np.ndarray:
                ratios = (roots[0] * (1 + 1e-12) - mu[:, None]) / (
                    roots * (1 + 1e-12) - mu[:, None]
                )
                return (mu + x) * (loads[which] * ratios).sum(axis=1) - x * (roots[0] - mu)

            low, high = np.zeros(len(loads)), np.full(len(loads), roots[0])
            mu = find_roots(excess, (low, high), (excess(low), excess(high)), xtol=1e-8)
            pvalue, error = lattice.block_mean(special.chdtrc(k, x + mu), weights)
            return min(max(pvalue, TINY), 1.0), error

        def excess_at(x: float) -> float:
            return float(np.log(tail(max(x, 1e-12))[0] / alpha))

        pvalue, error = tail(max(statistic, 1e-12))
        start = float(special.chdtri(m, alpha))
        return Outcome(statistic, pvalue, lambda: solve_decreasing(excess_at, start, 1.0), error)

    def pvalues(self, nulls: Nulls, alpha: float, rough: bool = False) -> np.ndarray:
        if not rough:
            return super().pvalues(nulls, alpha)
        # Under the null, LR lies between K and AR.
        statistic = np.array([self._statistic(nulls, i) for i in range(len(nulls))])
        upper, lower = (special.chdtrc(df, statistic) for df in (nulls.setting.k, nulls.setting.m))
        values = np.where(lower > alpha, lower, upper)
        for i in np.flatnonzero((lower <= alpha) & (upper > alpha)):
            values[i] = self.evaluate(nulls, int(i), alpha).pvalue
        return values
