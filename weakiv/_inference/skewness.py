"""Skewed errors with an unbalanced instrument, which no flipping of signs can imitate.

The scores then have the skewness γ of the instrument times that of the errors, over the root of
their number, and a 5% t-test rejects about 0.05 + γ²/4 of true nulls. The errors' skewness is
pooled over all rows. That of the scores themselves is no use: it is least in the samples that
reject, which are those whose few treated rows miss the long tail.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from weakiv import _thresholds as limits
from weakiv._errors import Remark, counted
from weakiv._estimation.covariances.base import effective_count
from weakiv._inference.inputs import FitInputs, likely_nulls
from weakiv._inference.wild.multiway import scarcest_first
from weakiv._numerics.chisq import TINY
from weakiv._numerics.linalg import group_sums, norms

#: Under this share of the instruments' variance between clusters, what is left there is rounding.
_NONE_BETWEEN = 1e-3


def _skewness(values: np.ndarray, copies: np.ndarray) -> float:
    """The third moment about zero over the second to the power 1.5."""
    squares = copies * values**2
    return float(squares @ values * copies.sum() ** 0.5 / (squares.sum() ** 1.5 + TINY))


def _lopsidedness(values: np.ndarray, copies: np.ndarray) -> float:
    """Mean less median, over the mean absolute deviation (Groeneveld and Meeden 1984).

    Heavy but symmetric tails fool the third moment, and do not fool this.
    """
    if (copies == 1).all():
        median = np.median(values)
    else:
        order = np.argsort(values)
        below = np.cumsum(copies[order])
        middle = [np.searchsorted(below, below[-1] / 2, side) for side in ("left", "right")]
        median = values[order[middle]].mean()
    return float(copies @ (values - median) / (copies @ abs(values - median) + TINY))


def _ramp(value: float, low: float, high: float) -> float:
    return float(np.clip((abs(value) - low) / (high - low), 0, 1))


class ScoreSkewness:
    """γ for one fit. Clusters are summed first, and divided by the root of their size."""

    def __init__(self, inputs: FitInputs) -> None:
        self._scores, covariance = inputs.scores, inputs.covariance
        sample, Z = inputs.prepared.sample, inputs.scores.instruments
        self._outcome, ones = inputs.prepared.outcome_name, np.ones(len(Z))
        self._copies = ones if sample.frequencies is None else sample.frequencies.astype(float)
        weights = ones if sample.weights is None else sample.weights
        self._root_weights, self._codes = np.sqrt(weights), None
        #: The effective share of the rows, given their weights: 1 if those are equal.
        self.evenness = effective_count(weights, self._copies) / self._copies.sum()
        self._noun, self._counts = covariance.noun, self._copies
        units = Z / np.sqrt(self._copies)[:, None]
        if covariance.clusters:
            codes = scarcest_first(Z, covariance.clusters)[0]
            between = self._by_cluster(Z, codes)
            if np.square(between).sum() > _NONE_BETWEEN * Z.shape[1]:
                self._codes, self._counts = codes, np.ones(len(between))
                units = between @ np.linalg.pinv(np.linalg.qr(between, mode="r"), 1e-6)
        leverage = self._counts * norms(units) ** 2
        #: How many equal rows or clusters would carry the instruments as well.
        self.degrees = effective_count(leverage, self._counts)
        lean, k = leverage @ units, Z.shape[1]
        # With several instruments there is no sign, and each one's skewness matters less.
        self._imbalance = float(lean[0] if k == 1 else norms(lean) / k**0.25)

    def _by_cluster(self, columns: np.ndarray, codes: np.ndarray) -> np.ndarray:
        sums = group_sums(codes, columns * np.sqrt(self._copies)[:, None])
        return sums / np.sqrt(np.bincount(codes, self._copies))[:, None]

    def at(self, b: np.ndarray) -> float:
        """γ for the reduced-form residual of the combination b of the outcome and regressors.

        It fades to zero where the residuals are not clearly lopsided, or where it is too small to
        matter, so that a symmetric sample is left alone.
        """
        errors = self._scores.residuals @ b
        units = errors / np.sqrt(self._copies)
        if self._codes is not None:
            units = self._by_cluster(errors[:, None], self._codes)[:, 0]
        gamma = self._imbalance * _skewness(units, self._counts)
        if abs(gamma) <= limits.SKEWNESS_MATTERS[0]:
            return 0.0
        noise = self._copies.sum() ** -0.5  # about the standard error of that measure
        lopsided = max(abs(_lopsidedness(errors / self._root_weights, self._copies)) - noise, 0)
        return gamma * _ramp(gamma, *limits.SKEWNESS_MATTERS) * _ramp(lopsided, *limits.LOPSIDED)

    @cached_property
    def largest(self) -> float:
        """The larger |γ| at the nulls that a user is likely to test."""
        return max(abs(self.at(b)) for b in likely_nulls(self._scores))

    @property
    def correctable(self) -> bool:
        """Whether Hall's correction serves: one instrument, and weights that are not too uneven."""
        return self._scores.R.shape[1] == 1 and self.evenness >= limits.EVEN_WEIGHTS

    def warning(self, corrected: bool) -> Remark | None:
        """Say so if skewness can be expected to spoil the tests' size."""
        if corrected or self.largest < limits.SKEWNESS_TO_WARN:
            return None
        k = self._scores.R.shape[1]
        if self.evenness < limits.EVEN_WEIGHTS:
            why, remedy = "under weights this unequal", "Compare the fit without weights"
        elif k > 1:
            why, remedy = f"for {counted(k, 'instrument')}", "Combine them into one instrument"
        else:
            why, remedy = f"with so few {self._noun}s", f"Use more {self._noun}s if you can"
        return Remark(
            "skewed",
            f"The errors of {self._outcome!r} are skewed, and a small share of the sample carries "
            f"the instruments. No correction is known {why}, so a 5% test may reject 10% to 20% "
            f"of true nulls. {remedy}, or use a less skewed outcome, such as a log.",
        )
