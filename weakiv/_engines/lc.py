"""The linear combination (LC) test of I. Andrews (2018), with the statistic K + AR.

K is the Lagrange multiplier statistic and AR the Anderson-Rubin statistic. Adding AR repairs the
loss of power that K has far from the truth.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from weakiv._engines.ar_lm import Overidentified, wald_quantile, wald_tail
from weakiv._engines.base import MomentEngine, ScoreParts
from weakiv._numerics.chisq import TINY, combination_quantile, combination_tail
from weakiv._reduced.moments import Moments
from weakiv._reduced.nulls import Nulls, Setting


def as_chi2(statistic: np.ndarray, restrictions: int, setting: Setting) -> np.ndarray:
    """Map an AR statistic to the χ² value that has the same p-value.

    This lets a test that is defined by χ² distributions inherit AR's small-sample F reference.
    """
    if setting.df is None:
        return statistic * setting.scale
    pvalue = wald_tail(statistic * setting.scale, restrictions, setting.df)
    return special.chdtri(restrictions, np.maximum(pvalue, TINY))


def from_chi2(value: float, restrictions: int, setting: Setting) -> float:
    """Map a χ² critical value back to the scale of the AR statistic, undoing ``as_chi2``."""
    if setting.df is not None:
        value = wald_quantile(special.chdtrc(restrictions, value), restrictions, setting.df)
    return value / setting.scale


def lc_tail(statistic: np.ndarray, tested: int, setting: Setting) -> np.ndarray:
    """The p-value of K + AR, for a K with ``tested`` degrees of freedom.

    Where AR is referred to F, the sum is deflated as an AR of the same mean would be.
    """
    k = setting.k
    ratio = (k + tested) / k
    deflated = ratio * as_chi2(statistic / ratio, k, setting)
    return np.maximum(combination_tail(deflated / 2, 0.5, tested, k - tested), TINY)


def lc_quantile(alpha: float, tested: int, setting: Setting) -> float:
    """The critical value that goes with ``lc_tail``."""
    k = setting.k
    ratio = (k + tested) / k
    value = 2 * float(combination_quantile(alpha, 0.5, tested, k - tested)[0])
    return ratio * from_chi2(value / ratio, k, setting)


class LC(MomentEngine, Overidentified):
    """The joint test of all the coefficients. ``_inversion/subvector/lc_gkm.py`` tests one."""

    name = "LC"

    def statistic(self, moments: Moments, i: int | slice, parts: ScoreParts) -> np.ndarray:
        return 2 * parts.K + parts.J

    def tail(self, nulls: Nulls, i: int | slice, statistic: np.ndarray) -> np.ndarray:
        return lc_tail(statistic, nulls.setting.m, nulls.setting)

    def quantile(self, nulls: Nulls, i: int, alpha: float) -> float:
        return lc_quantile(alpha, nulls.setting.m, nulls.setting)
