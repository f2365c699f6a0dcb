"""Tests built from K and J whose null distribution does not depend on the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from weakiv._checks import choose
from weakiv._engines.base import Engine, MomentEngine, Outcome, ScoreParts
from weakiv._errors import WeakIVError, counted
from weakiv._reduced.moments import Moments
from weakiv._reduced.nulls import Nulls, Setting
from weakiv._storage.state import Stored


def wald_tail(statistic: np.ndarray, restrictions: int, df: float | None) -> np.ndarray:
    """The p-value of a statistic on the χ² scale, from χ² or, given ``df``, from F."""
    if df is None:
        return special.chdtrc(restrictions, statistic)
    return special.fdtrc(restrictions, df, statistic / restrictions)


def wald_quantile(alpha: float, restrictions: int, df: float | None) -> float:
    """The critical value that goes with ``wald_tail``."""
    if df is None:
        return float(special.chdtri(restrictions, alpha))
    return float(df * (1 / special.betaincinv(df / 2, restrictions / 2, alpha) - 1))


class AR(MomentEngine):
    """Anderson and Rubin's test (MSR 2.13); in GMM, Stock and Wright's S."""

    name = "AR"

    def statistic(self, moments: Moments, i: int | slice, parts: ScoreParts) -> np.ndarray:
        return parts.K + parts.J

    def tail(self, nulls: Nulls, i: int | slice, statistic: np.ndarray) -> np.ndarray:
        return wald_tail(statistic * nulls.setting.scale, nulls.setting.k, nulls.setting.df)

    def quantile(self, nulls: Nulls, i: int, alpha: float) -> float:
        return wald_quantile(alpha, nulls.setting.k, nulls.setting.df) / nulls.setting.scale


class Overidentified(Engine):
    """A test that is AR when there are only as many instruments as regressors."""

    def equivalent(self, setting: Setting) -> Engine:
        return AR() if setting.k == setting.m else self


class LM(MomentEngine, Overidentified):
    """Kleibergen's K (MSR 2.14)."""

    name = "LM"
    leans_on_first_stage = True

    def statistic(self, moments: Moments, i: int | slice, parts: ScoreParts) -> np.ndarray:
        return parts.K

    def tail(self, nulls: Nulls, i: int | slice, statistic: np.ndarray) -> np.ndarray:
        scale, df = self._reference(nulls, i)
        return wald_tail(statistic * scale, nulls.setting.m, df)

    def quantile(self, nulls: Nulls, i: int, alpha: float) -> float:
        scale, df = self._reference(nulls, i)
        return wald_quantile(alpha, nulls.setting.m, df) / float(scale)

    def _reference(self, nulls: Nulls, i: int | slice) -> tuple[np.ndarray | float, float | None]:
        """With a Wishart Σ on ν degrees of freedom, K (ν - k + 1)/(ν + J) is m times an F."""
        df, k = nulls.setting.df, nulls.setting.k
        if df is None or not nulls.setting.wishart:
            return 1.0, None
        return df / (df + k - 1 + nulls.moments.J[i]), df


class J(MomentEngine):
    """The overidentifying restrictions at β0: AR - K (CLC 3.3)."""

    name = "J"

    def equivalent(self, setting: Setting) -> Engine:
        if setting.k == setting.m:
            raise WeakIVError(
                "J tests overidentifying restrictions, and there are none with "
                f"{counted(setting.k, 'instrument')} for {counted(setting.m, 'regressor')}. "
                "Use 'AR'."
            )
        return self

    def statistic(self, moments: Moments, i: int | slice, parts: ScoreParts) -> np.ndarray:
        return parts.J

    def tail(self, nulls: Nulls, i: int | slice, statistic: np.ndarray) -> np.ndarray:
        return special.chdtrc(nulls.setting.k - nulls.setting.m, statistic)

    def quantile(self, nulls: Nulls, i: int, alpha: float) -> float:
        return float(special.chdtri(nulls.setting.k - nulls.setting.m, alpha))


class JK(Overidentified):
    """Reject when K does at 0.8 α or J does at 0.2 α (CLC 9.1)."""

    name = "JK"

    def evaluate(self, nulls: Nulls, i: int, alpha: float) -> Outcome:
        score, rest = LM().evaluate(nulls, i, 0.8 * alpha), J().evaluate(nulls, i, 0.2 * alpha)
        pvalue, error = min(
            (1.0, 0.0),
            (score.pvalue / 0.8, score.error / 0.8),
            (rest.pvalue / 0.2, rest.error / 0.2),
        )
        smallest = score.smallest_pvalue and score.smallest_pvalue / 0.8
        outcome = replace(score, pvalue=pvalue, error=error, smallest_pvalue=smallest)
        # Once J rejects, every value of K does.
        return (
            replace(outcome, critical_value=lambda: 0.0) if rest.pvalue <= 0.2 * alpha else outcome
        )

    def pvalues(self, nulls: Nulls, alpha: float, rough: bool = False) -> np.ndarray:
        both = np.minimum(LM().pvalues(nulls, alpha) / 0.8, J().pvalues(nulls, alpha) / 0.2)
        return np.minimum(both, 1.0)


@dataclass(frozen=True)
class LM1(MomentEngine, Stored, tag="LM1"):
    """The one-sided score test. Its statistic is large when the data favour the alternative.

    Parameters
    ----------
    alternative : {"greater", "less"}
        Whether the alternative is β > β0 or β < β0.
    """

    alternative: str = "greater"
    name = "LM1"
    symmetric = False

    def __post_init__(self) -> None:
        side = choose("alternative", self.alternative, {"greater": "greater", "less": "less"})
        object.__setattr__(self, "alternative", side)

    @property
    def label(self) -> str:
        return "LM1" if self.alternative == "greater" else "LM1(less)"

    def applies(self, setting: Setting) -> bool:
        return setting.m == 1

    def statistic(self, moments: Moments, i: int | slice, parts: ScoreParts) -> np.ndarray:
        return parts.score[..., 0] * (1 if self.alternative == "greater" else -1)

    def tail(self, nulls: Nulls, i: int | slice, statistic: np.ndarray) -> np.ndarray:
        return special.ndtr(-statistic)

    def quantile(self, nulls: Nulls, i: int, alpha: float) -> float:
        return -float(special.ndtri(alpha))
