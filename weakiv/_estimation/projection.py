"""Partialling out the controls, and dropping the columns that others explain exactly."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from weakiv._checks import MAX_INSTRUMENTS
from weakiv._errors import CollinearityWarning, WeakIVError, listing, warn
from weakiv._numerics.linalg import invert_triangle, norms, positive_triangle, triangle_of
from weakiv._progress import tick
from weakiv._sample import absorb, pieces
from weakiv._sample.blocks import Block
from weakiv._sample.pieces import Columns
from weakiv._sample.sample import Sample

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: ``cov_params`` has a row and a column for each, and at this many it takes 200 MB.
MAX_CONTROLS = 5000
#: A column is redundant when others explain all but this share of its spread, as in R's lm.
_COLLINEAR = 1e-7
#: The share of a column's raw size that rounding alone can leave behind.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Projection:
    """The sample, weighted and with its means or fixed effects removed, and its QR factor.

    ``columns`` = Q ``triangle``, with the p controls, k instruments, m regressors and the outcome
    in that order. Q is never stored.
    """

    sample: Sample
    columns: np.ndarray
    triangle: np.ndarray
    means: np.ndarray
    names: tuple[str, ...]
    p: int
    k: int
    m: int
    absorbed: int  # the parameters that the intercept or the fixed effects use up
    dropped: tuple[str, ...]
    reference_levels: int

    @property
    def nobs(self) -> int:
        return len(self.columns)

    @property
    def regressor_names(self) -> tuple[str, ...]:
        """The intercept, the controls and the endogenous regressors, in the order of ``params``."""
        constant = () if self.sample.intercept is None else (self.sample.intercept,)
        return (*constant, *self.names[: self.p], *self.names[self.p + self.k : -1])

    def _blocks(self) -> list[Block]:
        sample, blocks = self.sample, self.sample.effect_blocks()
        if sample.intercept is not None:
            blocks.append(Block(np.zeros(self.nobs, np.intp), 1))
        root = None if sample.weights is None else np.sqrt(sample.weights)
        return [block.times(root) for block in blocks]

    def absorbed_blocks(self) -> list[csr_array]:
        """All that was partialled out of ``columns``, with rows times the root of their weight.

        Each block has at most one non-zero in a row, and no column of zeros. Together they need
        not have full rank.
        """
        return [block.sparse() for block in self._blocks()]

    def partial_out(self, matrix: np.ndarray) -> None:
        """Remove ``absorbed_blocks`` from further columns, weighted likewise, in place."""
        if blocks := self._blocks():
            absorb.Span(blocks).remove(matrix)

    def counted(self, clusters: Sequence[np.ndarray]) -> int:
        """The absorbed parameters that count in the small-sample factor, given cluster codes.

        As in reghdfe and fixest, effects nested in the clusters count only as the one constant.
        """
        effects = [effect.codes for effect in self.sample.effects]
        free = [e for e in effects if not any(absorb.is_nested(e, c) for c in clusters)]
        if len(free) == len(effects):
            return self.absorbed
        return absorb.degrees_of_freedom(free) if free else 1

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """Linear combinations of the leading columns, in column-major order."""
        return (coefficients.T @ self.columns.T[: len(coefficients)]).T

    def basis(self) -> np.ndarray:
        """The coefficients that make the controls and the instruments orthonormal."""
        size = self.p + self.k
        return invert_triangle(self.triangle[:size, :size])

    def absorbed_leverage(self) -> np.ndarray | float:
        """The leverage that each row gets from the intercept or from one fixed effect."""
        sample = self.sample
        if len(sample.effects) > 1:
            raise WeakIVError(
                "HC2 and HC3 need each row's leverage, which is not available with several "
                "absorbed effects. Use 'HC1' or 'cluster', or put all but one effect in X."
            )
        weights = np.ones(self.nobs) if sample.weights is None else sample.weights
        if sample.effects:
            codes = sample.effects[0].codes
            return weights / np.bincount(codes, weights)[codes]
        return weights / weights.sum() if sample.intercept is not None else 0.0


def _triangle(columns: np.ndarray) -> np.ndarray:
    """The R of a QR factorisation, a cache-sized block of rows at a time."""
    count = columns.shape[1]
    step = max(2048, 16 * count)
    triangle = np.zeros((count, count))
    for start in range(0, len(columns), step):
        triangle = triangle_of(np.vstack([triangle, columns[start : start + step]]))
        tick()
    return triangle


def _independent(triangle: np.ndarray, noise: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The columns that add to those before them, and an orthonormal basis of their span."""
    kept: list[int] = []
    basis = np.zeros((0, len(triangle)))
    for j, limit in enumerate(noise):
        basis = _extend(basis, triangle[:, j], limit)
        if len(basis) > len(kept):
            kept.append(j)
    return kept, basis


def _residual(column: np.ndarray, basis: np.ndarray) -> np.ndarray:
    for _ in range(2):  # twice is enough to restore orthogonality
        column = column - (basis @ column) @ basis
    return column


def project(sample: Sample, given: Columns) -> Projection:
    """Factorise the sample, and check that a model can be fitted."""
    p, k, m = sample.widths
    if k > 2 * MAX_INSTRUMENTS:  # half may yet prove redundant
        _check_instrument_count(k)
    if p > MAX_CONTROLS:
        raise WeakIVError(
            f"X has {p:,} columns, and the limit is {MAX_CONTROLS:,}. Pass fixed effects as "
            "absorb= and not as dummies."
        )
    columns = pieces.stack(given.ordered, len(sample.rows))
    weights, effects = sample.weights, [effect.codes for effect in sample.effects]
    n, count = sample.observations, columns.shape[1]
    absorbed = absorb.degrees_of_freedom(effects) if effects else int(sample.intercept is not None)
    if not any(sample.terms):
        _check_rows(n, absorbed + p, k, m)

    def sizes() -> np.ndarray:
        if weights is None:
            return norms(columns.T)
        return np.sqrt(np.einsum("ij,ij,i->j", columns, columns, weights))

    raw, means = sizes(), np.zeros(count)
    if not (np.isfinite(raw) & (raw < 1e140) & ((raw > 1e-140) | ~columns.any(axis=0))).all():
        name = sample.names[int(np.argmax(abs(np.log(raw + 1e-300))))]
        raise WeakIVError(f"{name!r} is too large or too small to square. Change its units.")
    if absorbed:
        for _ in range(2):  # the second pass removes the rounding error of a huge mean
            mean = columns.mean(axis=0) if weights is None else weights @ columns / weights.sum()
            columns -= mean
            means += mean
    spread = sizes()
    root = None if weights is None else np.sqrt(weights)
    if root is not None:
        columns *= root[:, None]
    if effects:
        absorb.Span([block.times(root) for block in sample.effect_blocks()]).remove(columns)
    triangle = _triangle(columns)

    noise = _COLLINEAR * spread + _ROUNDING * raw
    kept, basis = _independent(triangle, noise[: p + k])
    controls = sum(j < p for j in kept)
    instruments = len(kept) - controls
    _check_instrument_count(instruments)
    _check_rows(n, absorbed + controls, instruments, m)
    dropped, reference_levels = _report(sample, kept, instruments)
    # The regressors and the outcome may be almost exact: strong instruments are no error.
    _check_endogenous(sample, triangle, basis, controls, 1e-3 * noise + 10 * _ROUNDING * raw)

    kept += range(p + k, count)
    if len(kept) < count:
        for target, source in enumerate(kept):
            columns[:, target] = columns[:, source]
    return Projection(
        sample=sample,
        columns=columns[:, : len(kept)],
        triangle=positive_triangle(triangle[:, kept]),
        means=means[kept],
        names=tuple(sample.names[j] for j in kept),
        p=controls,
        k=instruments,
        m=m,
        absorbed=absorbed,
        dropped=dropped,
        reference_levels=reference_levels,
    )


def _check_instrument_count(k: int) -> None:
    if k > MAX_INSTRUMENTS:
        raise WeakIVError(
            f"There are {k:,} instruments, and the limit is {MAX_INSTRUMENTS} for this inference. "
            "Use fit(inference='jackknife') or fit(inference='auto'), which serve thousands, or "
            "check that a numeric column is not being read as categories."
        )


def _check_rows(n: int, p: int, k: int, m: int) -> None:
    if n < p + k + m + 1:
        raise WeakIVError(
            f"There are {n:,} complete rows for {p + k:,} columns ({k} instruments and {p:,} "
            f"controls or fixed effects), and at least {p + k + m + 1:,} are needed. Use fewer "
            "columns or more rows."
        )


def _report(sample: Sample, kept: list[int], instruments: int) -> tuple[tuple[str, ...], int]:
    """Warn of dropped columns. Spare dummies of a term that survives are only reference levels."""
    p, k, m = sample.widths
    alive = {(j < p, sample.terms[j]) for j in kept if sample.terms[j] is not None}
    gone = sorted(set(range(p + k)) - set(kept))
    lost = [j for j in gone if (j < p, sample.terms[j]) not in alive]
    names = {
        role: list(
            dict.fromkeys(sample.terms[j] or sample.names[j] for j in lost if (j < p) == own)
        )
        for role, own in (("controls", True), ("instruments", False))
    }
    others = "the absorbed effects or other columns" if sample.effects else "other columns"
    if instruments < m:
        cause = f", after dropping {listing(names['instruments'])} as collinear with {others}"
        count = f"There are {instruments} instrument(s)" if instruments else "No instrument is left"
        raise WeakIVError(
            f"{count} for {m} endogenous regressor(s){cause if names['instruments'] else ''}. "
            "There must be at least as many instruments as regressors: add instruments that vary "
            "given the controls."
        )
    for role, listed in names.items():
        if listed:
            warn(
                f"Dropped from the {role}: {listing(listed)}, collinear with {others}. The results "
                "are those of the model without them; remove them to silence this warning.",
                CollinearityWarning,
            )
    return (*names["controls"], *names["instruments"]), len(gone) - len(lost)


def _check_endogenous(
    sample: Sample, triangle: np.ndarray, basis: np.ndarray, controls: int, noise: np.ndarray
) -> None:
    """Refuse a regressor or an outcome that has no error of its own.

    Several regressors may sum to a function of the instruments, as schooling and experience
    sum to age, but not to a function of the controls alone.
    """
    given = "the controls X" + (" and the absorbed effects" if sample.effects else "")
    exact, last = "is an exact linear function of", len(triangle) - 1
    structural, everything = basis[:controls], basis
    for j in range(sum(sample.widths[:2]), last + 1):
        causes = [
            (basis[:0], "is absorbed by the fixed effects" if sample.effects else "is constant"),
            (basis[:controls], f"{exact} {given}"),
            (basis, f"{exact} the instruments Z and {given}"),
            (structural, f"{exact} the regressors in y2 and {given}"),
            (everything if j == last else basis, f"{exact} y2, the instruments Z and {given}"),
        ]
        for span, cause in causes:
            if norms(_residual(triangle[:, j], span)) <= noise[j]:
                role = "The outcome y1" if j == last else "The endogenous regressor y2"
                raise WeakIVError(
                    f"{role} ({sample.names[j]!r}) {cause}, so it has no error of its own. "
                    "Remove the columns that reproduce it, or treat it as a control."
                )
        structural = _extend(structural, triangle[:, j], noise[j])
        everything = _extend(everything, triangle[:, j], noise[j])


def _extend(basis: np.ndarray, column: np.ndarray, noise: float) -> np.ndarray:
    rest = _residual(column, basis)
    return np.vstack([basis, rest / norms(rest)]) if norms(rest) > noise else basis
