"""The interface of a test, and the two ways to get a p-value: a formula, or a rank among draws.

g is the whitened moment and D its Jacobian. The Anderson-Rubin statistic AR = g'g is the sum of the
Lagrange multiplier statistic K and the overidentification statistic J.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from weakiv._numerics.chisq import TINY
from weakiv._progress import tick
from weakiv._reduced.form import ReducedForm
from weakiv._reduced.moments import Moments
from weakiv._reduced.nulls import Flips, Nulls, Setting

#: A cheap upper bound may stand in for a p-value only if it is below α divided by this.
CLEAR = 4.0
#: Statistics this close, in relative terms, differ only by rounding, and count as tied.
TIE = 1e-9


@dataclass(frozen=True)
class Outcome:
    """The result of one test of one hypothesis.

    ``critical_value`` is a function, since it can cost more than the p-value. ``error`` is the
    p-value's simulation error, ``weight`` is a linear combination test's weight on J, and
    ``smallest_pvalue`` is the least that a bootstrap with so few draws could give.
    """

    statistic: float
    pvalue: float
    critical_value: Callable[[], float]
    error: float = 0.0
    weight: float | None = None
    smallest_pvalue: float | None = None
    drawn: np.ndarray | None = None  # under sign flips, the statistic of each draw
    slack: float = 0.0  # a draw within this distance of the statistic is a tie


class Engine(ABC):
    """A test. Subclasses write ``evaluate``, and may speed up ``pvalues``."""

    name: ClassVar[str]
    #: Whether the test needs all of Σ to be regular, and not only Ω(β0).
    needs_regular: ClassVar[bool] = False
    #: Whether a p-value costs enough that a scan should use as few points as it can.
    costly: ClassVar[bool] = False
    #: Whether its power far from the truth rests on the estimated first stage, unlike AR's or J's.
    #: The wild bootstrap then spends part of α on AR.
    leans_on_first_stage: ClassVar[bool] = False

    @property
    def label(self) -> str:
        """The name, with any settings that are not the default."""
        return self.name

    def applies(self, setting: Setting) -> bool:
        """Whether the test is defined for such a model."""
        return True

    def equivalent(self, setting: Setting) -> Engine:
        """The simplest test that is the same as this one in such a model."""
        return self

    @property
    def breaks(self) -> Callable[[Moments], np.ndarray] | None:
        """A function of the moments whose sign changes where the p-value jumps, if it ever does."""
        return None

    def breakpoints(self, form: ReducedForm) -> np.ndarray:
        """The angles of β0 at which the p-value may jump or turn fast, whatever the data are."""
        return np.zeros(0)

    @abstractmethod
    def evaluate(self, nulls: Nulls, i: int, alpha: float) -> Outcome:
        """Test hypothesis ``i`` of the batch."""

    def ranked(self, nulls: Nulls, i: int, alpha: float) -> Outcome:
        """``evaluate`` for a caller that reports only the p-value.

        Its ``error`` may be left out, and under sign flips the statistic may share the small
        error of its draws.
        """
        return self.evaluate(nulls, i, alpha)

    def pvalues(self, nulls: Nulls, alpha: float, rough: bool = False) -> np.ndarray:
        """The p-value of every hypothesis of the batch.

        With ``rough``, a value need only lie on the right side of ``alpha``, or of ``nulls.levels``
        if there are any. That is all a confidence set needs away from its ends, and is far cheaper.
        """
        values = np.empty(len(nulls))
        for i in range(len(nulls)):
            values[i] = self.ranked(nulls, i, alpha).pvalue
            tick()
        return values


class MomentEngine(Engine):
    """A test whose statistic is a closed form in g and D, with a known null distribution."""

    #: Whether flipping every sign leaves the statistic as it is.
    symmetric: ClassVar[bool] = True

    @abstractmethod
    def statistic(self, moments: Moments, i: int | slice, parts: ScoreParts) -> np.ndarray:
        """The statistic of hypotheses ``i``, from the parts of the observed g or of draws of it."""

    @abstractmethod
    def tail(self, nulls: Nulls, i: int | slice, statistic: np.ndarray) -> np.ndarray:
        """The p-value of the statistic, from its asymptotic distribution."""

    @abstractmethod
    def quantile(self, nulls: Nulls, i: int, alpha: float) -> float:
        """The critical value, from the asymptotic distribution."""

    def evaluate(self, nulls: Nulls, i: int, alpha: float) -> Outcome:
        moments = nulls.moments
        statistic = self.statistic(moments, i, ScoreParts.observed(moments, i))
        if nulls.flips is not None:
            flips = nulls.flips(i)
            drawn = self.statistic(moments, i, ScoreParts.drawn(moments, i, flips.g))
            slack = TIE * (1 + abs(float(statistic)))
            return rank_among(float(statistic), drawn, flips, alpha, slack, self.symmetric)
        pvalue = max(float(self.tail(nulls, i, statistic)), TINY)
        return Outcome(float(statistic), pvalue, lambda: self.quantile(nulls, i, alpha))

    def pvalues(self, nulls: Nulls, alpha: float, rough: bool = False) -> np.ndarray:
        if nulls.flips is not None:
            return super().pvalues(nulls, alpha)
        tick()
        every = slice(None)
        statistic = self.statistic(nulls.moments, every, ScoreParts.observed(nulls.moments, every))
        return np.maximum(self.tail(nulls, every, statistic), TINY)


@dataclass(frozen=True)
class ScoreParts:
    """The moment g split along D: its coordinates there, their sum of squares K, and the rest J."""

    score: np.ndarray
    K: np.ndarray
    J: np.ndarray

    @classmethod
    def observed(cls, moments: Moments, i: int | slice) -> ScoreParts:
        """The parts of the sample's own g."""
        return cls(moments.score[i], moments.K[i], moments.J[i])

    @classmethod
    def drawn(cls, moments: Moments, i: int, g: np.ndarray) -> ScoreParts:
        """The parts of each row of bootstrap draws g, with D held at that of hypothesis i."""
        score = g @ moments.span[i]
        along = np.einsum("nm,nm->n", score, score)
        return cls(score, along, np.maximum(np.einsum("nk,nk->n", g, g) - along, 0))


def rank_among(
    statistic: float, drawn: np.ndarray, flips: Flips, alpha: float, slack: float, symmetric: bool
) -> Outcome:
    """The wild bootstrap p-value: the share of draws, the sample included, that are as large.

    Draws within ``slack`` of the statistic are ties, and count against rejecting. If the statistic
    is ``symmetric``, the pattern that flips every sign always ties.
    """
    total = len(drawn) + 1
    pvalue = (1 + int((drawn >= statistic - slack).sum())) / total

    def critical_value() -> float:
        allowed = int((np.arange(1, total + 1) / total <= alpha).sum())
        return float(np.sort(drawn)[-allowed]) + slack if allowed else np.inf

    error = 0.0 if flips.exhaustive else (pvalue * (1 - pvalue) / total) ** 0.5
    smallest = (2 if symmetric and flips.exhaustive else 1) / total
    return Outcome(statistic, pvalue, critical_value, error, None, smallest, drawn, slack)
