"""The conditional quasi-likelihood ratio (CQLR) test.

It applies Moreira's (2003) formula for the likelihood ratio under homoskedasticity to robust
versions of the Lagrange multiplier statistic K, the overidentification statistic J and the rank
statistic r. Its null distribution is taken given r. See Moreira, Sharifvaghefi and Ridder (2021),
equation 2.15, and I. Andrews (2016), equations 11 and 12.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from weakiv._engines.ar_lm import Overidentified
from weakiv._engines.base import TIE, Outcome, ScoreParts, rank_among
from weakiv._numerics.chisq import TINY, combination_tail
from weakiv._numerics.roots import solve_decreasing
from weakiv._progress import tick
from weakiv._reduced.nulls import Nulls
from weakiv._reduced.rank import rank_statistic

#: The p-value is exact, so its log is scaled up to make the search for a critical value finer.
_SHARPEN = 1e5


def qlr_statistic(parts: ScoreParts, r: np.ndarray) -> np.ndarray:
    """QLR = (AR - r + √((AR - r)² + 4 K r))/2, in a form that does not cancel when r is huge."""
    gap = parts.K + parts.J - r
    far = abs(gap) + np.hypot(gap, 2 * np.sqrt(parts.K * r))
    return np.where(gap >= 0, far / 2, 2 * parts.K * r / np.maximum(far, TINY))


def _tail(nulls: Nulls, x: np.ndarray, r: np.ndarray) -> np.ndarray:
    """P(QLR > x) given r. That is the event K + J x/(x + r) > x (Andrews, Theorem 2)."""
    k, m = nulls.setting.k, nulls.setting.m
    x = np.maximum(x, TINY)
    return np.maximum(combination_tail(x, x / (x + r), m, k - m), TINY)


class CQLR(Overidentified):
    """Kleibergen's extension of Moreira's test, with its p-value from an integral."""

    name = "CQLR"
    leans_on_first_stage = True
    needs_regular = True

    def evaluate(self, nulls: Nulls, i: int, alpha: float) -> Outcome:
        r = rank_statistic(nulls, slice(i, i + 1))[0]
        statistic = float(qlr_statistic(ScoreParts.observed(nulls.moments, i), r))
        if nulls.flips is not None:
            flips = nulls.flips(i)
            drawn = qlr_statistic(ScoreParts.drawn(nulls.moments, i, flips.g), r)
            return rank_among(statistic, drawn, flips, alpha, TIE * (1 + statistic), True)

        def excess(x: float) -> float:
            return _SHARPEN * float(np.log(_tail(nulls, np.array(x), r) / alpha))

        start = float(special.chdtri(nulls.setting.m, alpha))
        pvalue = float(_tail(nulls, np.array(statistic), r))
        return Outcome(statistic, pvalue, lambda: solve_decreasing(excess, start, start / 2))

    def pvalues(self, nulls: Nulls, alpha: float, rough: bool = False) -> np.ndarray:
        if nulls.flips is not None:
            return super().pvalues(nulls, alpha)
        tick()
        r = rank_statistic(nulls, slice(None))
        return _tail(nulls, qlr_statistic(ScoreParts.observed(nulls.moments, slice(None)), r), r)
