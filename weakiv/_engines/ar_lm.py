"""The Anderson-Rubin (AR), Lagrange multiplier (LM, or K), J, JK and one-sided LM1 tests.

Their null distributions do not depend on the strength of the instruments, so they need no
conditioning. References are to Moreira, Sharifvaghefi and Ridder (2021) and to the
working paper of I. Andrews (2016).
"""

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
    """The Anderson-Rubin test, that every moment is zero; in GMM, Stock and Wright's S.

    See Moreira, Sharifvaghefi and Ridder, equation 2.13.
    """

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
    """Kleibergen's Lagrange multiplier or score test, K.

    See Moreira, Sharifvaghefi and Ridder, equation 2.14.
    """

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
        """What K is multiplied by, and the denominator degrees of freedom if it is referred to F.

        When Σ is Wishart on ν degrees of freedom, K (ν - k + 1)/(ν + J) is m times an F variable.
        """
        df, k = nulls.setting.df, nulls.setting.k
        if df is None or not nulls.setting.wishart:
            return 1.0, None
        return df / (df + k - 1 + nulls.moments.J[i]), df


class J(MomentEngine):
    """The test of the overidentifying restrictions at β0, by AR - K (Andrews, section 3.3)."""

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
    """Reject if K does at level 0.8 α, or J does at level 0.2 α (Andrews, section 9.1)."""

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
    """The one-sided Lagrange multiplier (score) test, which is valid with weak instruments.

    The statistic is the signed square root of Kleibergen's K statistic, and is standard normal
    under the null. It is large when the data favour the alternative. The test needs a model with
    one endogenous regressor or parameter. The name ``"LM1"`` stands for ``LM1("greater")``.

    Parameters
    ----------
    alternative : {"greater", "less"}, default "greater"
        Whether the alternative is that the coefficient is above the null value, or below it.

    Raises
    ------
    WeakIVError
        If ``alternative`` is neither of these.

    See Also
    --------
    POIS : With ``sides=1``, the most powerful one-sided test against a chosen alternative.
    CLC : Two-sided tests that mix the score test with the Anderson-Rubin test.

    Notes
    -----
    The sign of the score rests on the first stage as estimated under the null. With weak
    instruments, or far from the truth, that estimate can have the wrong sign. The test keeps its
    size but then has little power, and its confidence set need not be a half-line.

    References
    ----------
    Kleibergen, F. (2002). Pivotal statistics for testing structural parameters in instrumental
    variables regression. Econometrica 70, 1781-1803.

    Examples
    --------
    Test that the return to schooling is zero, against a positive return and against a negative one.

    >>> from linearmodels.datasets import card
    >>> from weakiv import LM1, IVModel
    >>> controls = "exper + expersq + black + smsa + south"
    >>> res = IVModel("lwage", "educ", controls, "nearc2 + nearc4", card.load()).fit()
    >>> round(res.test(0, LM1("greater")).pvalue, 4)
    0.0011
    >>> round(res.test(0, LM1("less")).pvalue, 4)
    0.9989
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
