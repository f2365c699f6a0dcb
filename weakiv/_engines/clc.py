"""Conditional linear combination (CLC) tests, of I. Andrews (2016), equation 16.

The statistic is K + a J, where K is the Lagrange multiplier statistic and J the overidentification
statistic. The weight a is a number, or a function of the strength of the instruments.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from weakiv._checks import check_number
from weakiv._engines.ar_lm import Overidentified
from weakiv._engines.base import Engine, MomentEngine, Outcome, ScoreParts
from weakiv._engines.supplied import Supplied
from weakiv._errors import WeakIVError
from weakiv._numerics.chisq import TINY, combination_quantile, combination_tail
from weakiv._progress import tick
from weakiv._reduced.moments import Moments
from weakiv._reduced.nulls import Nulls, Setting
from weakiv._reduced.rank import rank_statistic
from weakiv._storage.state import State, Stored

#: How many values of a weight function are kept, to notice if it changes.
_REMEMBERED = 4


@dataclass(frozen=True)
class CLC(MomentEngine, Overidentified, Stored, tag="CLC"):
    """The conditional linear combination test, which is valid with weak instruments.

    The Anderson-Rubin (AR) statistic is the sum of K, the Lagrange multiplier (LM) statistic, and
    J, which tests the overidentifying restrictions. This test uses K + a J, for a weight a between
    0 and 1. A low weight is best with strong instruments, and a high one with weak instruments.
    With k instruments and m coefficients, the null distribution is χ²(m) + a χ²(k - m).

    Parameters
    ----------
    weight : float or callable
        The weight a on J: from 0, which is the LM test, to 1, which is the AR test. A function
        takes one number and returns the weight. That number is T'T, the Wald statistic of the first
        stage as estimated under the null. It has no units, and is near k with irrelevant
        instruments and large with strong ones. With several coefficients, or in a nonlinear model,
        it is the rank statistic, which measures their most weakly identified combination.

    Raises
    ------
    WeakIVError
        If the weight is not between 0 and 1. For a function, this is raised when the test is used.

    See Also
    --------
    PI : The test of this kind that chooses its own weight.

    Notes
    -----
    The test keeps its size for any function that was chosen before seeing the data. It is labelled
    with the function's name, and numbered if another function had that name. It can be pickled if
    the function can.

    References
    ----------
    Andrews, I. (2016). Conditional linear combination tests for weakly identified models.
    Econometrica 84, 2155-2182.

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakiv import CLC, IVModel
    >>> controls = "exper + expersq + black + smsa + south"
    >>> res = IVModel("lwage", "educ", controls, "nearc2 + nearc4", card.load()).fit()
    >>> round(res.test(0.1, CLC(0.5)).pvalue, 3)
    0.104

    A weight that falls as the instruments look stronger:

    >>> def falling(r):
    ...     return 5 / (5 + r)
    >>> test = res.test(0.1, CLC(falling))
    >>> round(test.weight, 3), round(test.pvalue, 3)
    (0.185, 0.129)
    """

    weight: float | Callable[[float], float]
    _adaptive: _Adaptive | None = field(default=None, init=False, repr=False)
    name = "CLC"

    def __post_init__(self) -> None:
        if callable(self.weight):
            object.__setattr__(self, "_adaptive", _Adaptive(Supplied(self.weight, "T'T")))
        elif not 0 <= check_number("weight", self.weight) <= 1:
            raise WeakIVError(f"weight must lie from 0 (LM) to 1 (AR), not {self.weight}.")

    def __hash__(self) -> int:
        return hash(self._adaptive or self.weight)  # a callable need not be hashable

    def _state(self) -> State:
        return {"weight": self._adaptive.weight if self._adaptive else self.weight}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        weight = state["weight"]
        if not isinstance(weight, Supplied):
            return cls(weight)
        test = cls(weight.function)  # type: ignore[arg-type]
        object.__setattr__(test, "_adaptive", _Adaptive(weight))
        return test

    @property
    def label(self) -> str:
        return self._adaptive.label if self._adaptive else f"CLC({self.weight:g})"

    @property
    def _fixed(self) -> float:
        assert not callable(self.weight), "`equivalent` hands a function to another engine"
        return float(self.weight)

    def equivalent(self, setting: Setting) -> Engine:
        return self._adaptive.equivalent(setting) if self._adaptive else super().equivalent(setting)

    def statistic(self, moments: Moments, i: int | slice, parts: ScoreParts) -> np.ndarray:
        return parts.K + self._fixed * parts.J

    def tail(self, nulls: Nulls, i: int | slice, statistic: np.ndarray) -> np.ndarray:
        k, m = nulls.setting.k, nulls.setting.m
        return combination_tail(statistic, self._fixed, m, k - m)

    def quantile(self, nulls: Nulls, i: int, alpha: float) -> float:
        k, m = nulls.setting.k, nulls.setting.m
        return float(combination_quantile(alpha, self._fixed, m, k - m)[0])

    def evaluate(self, nulls: Nulls, i: int, alpha: float) -> Outcome:
        return replace(super().evaluate(nulls, i, alpha), weight=self._fixed)


@dataclass(frozen=True)
class _Adaptive(Overidentified):
    """The engine for a weight that is a function.

    The weight depends on the Jacobian D alone, which is independent of K and J under the null. So
    given D, this is the test with a fixed weight (Andrews, Theorem 1).
    """

    weight: Supplied
    _seen: dict[float, float] = field(default_factory=dict, compare=False)
    name = "CLC"
    needs_regular = True

    @property
    def label(self) -> str:
        return f"CLC({self.weight.name})"

    def equivalent(self, setting: Setting) -> Engine:
        seen = self._seen.copy()
        now = [self.weight(np.float64(r)) for r in seen]
        self.weight.check_unchanged(np.array(list(seen.values())), np.array(now))
        return super().equivalent(setting)

    def _weight_at(self, r: np.float64) -> float:
        weight = float(self.weight(r))
        if not 0 <= weight <= 1:
            raise self.weight.error(
                f"returned {weight:g} at T'T = {r:.6g}. A weight must lie from 0 (LM) to 1 (AR)."
            )
        if len(self._seen) < _REMEMBERED:
            self._seen[float(r)] = weight
        return weight

    def evaluate(self, nulls: Nulls, i: int, alpha: float) -> Outcome:
        weight = self._weight_at(rank_statistic(nulls, slice(i, i + 1))[0])
        return CLC(weight).evaluate(nulls, i, alpha)

    def pvalues(self, nulls: Nulls, alpha: float, rough: bool = False) -> np.ndarray:
        if nulls.flips is not None:
            return super().pvalues(nulls, alpha)
        tick()
        k, m, moments = nulls.setting.k, nulls.setting.m, nulls.moments
        weights = np.array([self._weight_at(r) for r in rank_statistic(nulls, slice(None))])
        return np.maximum(
            combination_tail(moments.K + weights * moments.J, weights, m, k - m), TINY
        )
