"""Whether a sample is large enough to treat the estimated Σ as known.

The constants are fitted to the simulations in docs/small-samples.md.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from weakiv._errors import USE_AUTO, counted, listing
from weakiv._estimation.covariances.base import Covariance, effective_count
from weakiv._estimation.leverage import TooManyLevelsError
from weakiv._estimation.overfit import lost_share
from weakiv._estimation.scores import Scores
from weakiv._numerics.linalg import norms

NOMINAL = 0.05
#: A fit warns when its 5% tests can be expected to reject more than this.
TOLERATED = 0.08
#: Controls that are fewer than this share of the independent pieces cannot bias Σ much.
_FEW_CONTROLS = 0.02
#: The pieces, under the worst variances, below which even Hotelling's F over-rejects.
_PIECES_FOR_F = 6
#: The sample is called uneven when its pieces are worth less than this share of their number.
_UNEVEN = 0.75
#: Standardised residuals under this are an exact fit.
_NO_RESIDUAL = 1e-6


def _excess(k: int, pieces: float) -> float:
    """How much the noise in Σ adds to AR's size."""
    return (0.25 + 0.42 * k**1.5) / pieces


def _size(k: int, captured: float) -> float:
    """AR's size when the estimate of Σ is only this share of the truth."""
    return float(special.chdtrc(k, special.chdtri(k, NOMINAL) * captured))


@dataclass(frozen=True)
class Adequacy:
    """Measures of a design. ``regressors`` counts the controls and effects as the factor does."""

    scores: Scores
    covariance: Covariance
    regressors: int

    @property
    def k(self) -> int:
        return self.scores.projection.k

    @property
    def df(self) -> int:
        projection = self.scores.projection
        return self.covariance.nobs - projection.absorbed - projection.p - self.k

    @cached_property
    def _shares(self) -> np.ndarray:
        return self.covariance.shares(self.scores.instruments)

    @cached_property
    def pieces(self) -> float:
        """The number of equal, independent pieces that would carry the instruments as well."""
        return self.covariance.pieces(self._shares)

    @cached_property
    def stressed_pieces(self) -> float:
        """The same if the errors' variance grew with the instruments' square."""
        copies = self.covariance.copies
        each = self._shares if copies is None else self._shares / copies
        mean = self._shares.sum() / (len(each) if copies is None else copies.sum())
        return self.covariance.pieces(self._shares * (1 + each / mean))

    @cached_property
    def kept(self) -> float:
        """The share of the scores' variance that is left once the controls have been fitted."""
        if self.regressors < _FEW_CONTROLS * self.pieces or self.covariance.instruments_only:
            return 1.0
        return max(1 - lost_share(self.scores, self.covariance), 0.0)

    def _captured(self, from_design: bool) -> float:
        """What the kernel keeps. From the design, errors are as persistent as the instruments."""
        covariance, scores = self.covariance, self.scores
        if not covariance.serial:
            return 1.0
        if from_design:
            return covariance.captured(covariance.reduce(scores.instruments), squared=True)
        return covariance.captured(covariance.products(scores.residuals, scores.instruments))

    def _bias(self, from_design: bool) -> float:
        """The default's Σ as a share of the truth, with its factor or its leverage allowed for."""
        factor = self.covariance.factor(self.regressors + self.k)
        kept = 1.0 if self.covariance.power else min(self.kept * factor, 1.0)
        return kept * self._captured(from_design)

    def size(self, from_design: bool = False) -> float:
        """The share of true nulls that the default's AR can be expected to reject."""
        if self.covariance.homoskedastic:
            k, df, nobs = self.k, self.df, self.covariance.nobs
            critical = special.chdtri(k, NOMINAL) * self.covariance.factor(nobs - df) * df / nobs
            return float(special.fdtrc(k, df, critical / k))
        return _size(self.k, self._bias(from_design)) + _excess(self.k, self.pieces)

    def stressed_size(self) -> float:
        """The same from the design alone, under unfavourable variances."""
        return _size(self.k, self._bias(True)) + _excess(self.k, self.stressed_pieces)

    def imposed_size(self) -> float:
        """The same with the null imposed, which has no allowance for the controls."""
        return _size(self.k, self.kept)

    def describe(self) -> str:
        """The count that matters, and why it is not the count that the user knows."""
        covariance, instruments = self.covariance, counted(self.k, "instrument")
        if covariance.homoskedastic:
            return f"{counted(self.df, 'residual degree')} of freedom for {instruments}"
        total = covariance.size
        whole = counted(total, covariance.noun)
        copies = covariance.copies
        even = covariance.pieces(np.ones(len(self._shares)) if copies is None else copies)
        causes = ["neighbours are correlated"] * (even < _UNEVEN * total and covariance.overlapping)
        causes += ["a few of them carry the instruments"] * (self.pieces < _UNEVEN * even / 3)
        if self.pieces < _UNEVEN * total and not causes:
            causes = ["they carry unequal shares of the instruments"]
        if causes:
            worth = counted(max(self.pieces, 1), covariance.piece)
            whole += f" (worth {worth}, because {' and '.join(causes)})"
        controls = ""
        if self.kept < 1 - 2 * NOMINAL:
            controls = f", and controls that take {1 - self.kept:.0%} of the scores' variance"
        return f"{whole} for {instruments}{controls}"

    def warning(self, has_f: bool) -> str | None:
        """Say so if the default's 5% tests can be expected to reject over 8% of true nulls."""
        size = self.size()
        if has_f and self.covariance.homoskedastic:
            return None
        if has_f and self.covariance.exact_reference and self.k == 1:
            enough = self.stressed_pieces >= _PIECES_FOR_F
            # Cosines' F takes the scores as normal, which they are not in a short series.
            tails = _excess(1, effective_count(self._shares)) * self.covariance.serial
            size = _size(1, self._bias(False)) + tails if enough else size
        if size <= TOLERATED:
            return None
        persistent = _size(self.k, self._captured(False)) > (NOMINAL + TOLERATED) / 2
        return (
            f"With {self.describe()}, the sample is too small for the default inference: its 5% "
            f"tests may reject over 8% of true nulls. {USE_AUTO}"
            + " The scores are also persistent, so consider a wider window."
            * persistent
        )

    def imposed_warning(self) -> str | None:
        """The same under ``inference="null-imposed"``."""
        if self.imposed_size() <= TOLERATED:
            return None
        return (
            f"inference='null-imposed' makes no allowance for the {self.regressors:,} controls and "
            f"fixed effects, which take {1 - self.kept:.0%} of the scores' variance, so its 5% "
            f"tests may reject over 8% of true nulls. {USE_AUTO}"
        )

    def lone_rows(self) -> str | None:
        """Name the instruments that mark a single row, which then has no residual."""
        scores, projection = self.scores, self.scores.projection
        if self.covariance.homoskedastic:
            return None
        rows = np.flatnonzero(abs(scores.residuals[:, 0]) < _NO_RESIDUAL)
        # An effect's singleton has no residual either, but it has no share in the instruments.
        rows = rows[norms(scores.instruments[rows]) ** 2 > 1 / 4]
        if len(rows) and projection.sample.frequencies is not None:
            rows = rows[projection.sample.frequencies[rows] == 1]
        if len(rows):
            with suppress(TooManyLevelsError):  # such a row is all but certainly alone
                rows = rows[scores.hat().diagonal[rows] > 1 - _NO_RESIDUAL]
        if not len(rows):
            return None
        own = slice(projection.p, projection.p + self.k)
        loads = abs(scores.instruments[rows] @ projection.basis()[own, own].T)
        loads *= norms(projection.triangle[:, own].T)
        names = [
            projection.names[own][j] if row[j] > 3 * np.delete(row, j).max(initial=0) else None
            for row, j in zip(loads, loads.argmax(axis=1), strict=True)
        ]
        named = [listing(filter(None, names))] * any(names)
        named += ["a reference level, or a combination of instruments"] * (None in names)
        return (
            f"An instrument marks only one row ({' and '.join(named)}; at position "
            f"{listing(projection.sample.rows[rows].tolist())}). A single row is fitted exactly, "
            "so its variance is taken as 0, and the default tests can reject nearly all true nulls."
        )
