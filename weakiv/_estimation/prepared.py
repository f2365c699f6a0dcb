"""What a model holds between its construction and its fits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from weakiv._checks import MAX_INSTRUMENTS
from weakiv._errors import WeakIVError
from weakiv._estimation.projection import Projection, project
from weakiv._progress import task
from weakiv._sample import pieces
from weakiv._sample.blocks import Block, side_by_side
from weakiv._sample.pieces import Columns, Piece
from weakiv._sample.sample import Sample

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: Dummy instruments that would fill more cells than this (40 MB) stay sparse until a fit needs
#: them dense, which the jackknife never does.
_DEFERRED_CELLS = 5_000_000


@dataclass(frozen=True)
class Regressors:
    """Columns in two matrices with a row per observation; either may have no columns.

    ``names`` lists the dense columns and then the sparse ones. They need not have full rank.
    """

    dense: np.ndarray
    sparse: csr_array
    names: tuple[str, ...]

    @classmethod
    def of(cls, given: Sequence[Piece], nobs: int) -> Regressors:
        dense = pieces.dense_of(given)
        dummies = [piece for piece in given if isinstance(piece.data, Block)]
        sparse = side_by_side(pieces.blocks_of(dummies), nobs)
        return cls(pieces.stack(dense, nobs), sparse, pieces.names_of([*dense, *dummies]))


@dataclass(frozen=True)
class RawColumns:
    """New, unweighted copies of the columns. W has the intercept, X and the absorbed effects."""

    y1: np.ndarray  # n
    y2: np.ndarray  # n x m
    W: Regressors
    Z: Regressors


class Prepared:
    """The sample and its columns, and their projection once something has needed it."""

    def __init__(
        self, sample: Sample, columns: Columns | None, projection: Projection | None = None
    ) -> None:
        self.sample, self._columns, self._projection = sample, columns, projection

    @property
    def instruments(self) -> int:
        """The number of instruments. Until ``projection`` is made, redundant ones count too."""
        return self.sample.widths[1] if self._projection is None else self._projection.k

    @property
    def is_large(self) -> bool:
        """Whether the projection may be refused, or costly, and so should wait for a fit."""
        dummies = sum(block.width for block in pieces.blocks_of(self._own_columns().Z))
        cells = dummies * len(self.sample.rows)
        return self.sample.widths[1] > MAX_INSTRUMENTS or cells > _DEFERRED_CELLS

    @property
    def projection(self) -> Projection:
        """The projected sample. Making it checks the columns, and warns of any that are dropped."""
        if self._projection is None:
            with task("Preparing the sample"):
                self._projection = project(self.sample, self._own_columns())
        return self._projection

    @property
    def outcome_name(self) -> str:
        return self.sample.names[-1]

    @property
    def endogenous_names(self) -> tuple[str, ...]:
        return self.sample.names[sum(self.sample.widths[:2]) : -1]

    @property
    def regressor_names(self) -> tuple[str, ...]:
        """The intercept, the controls and y2. Until ``projection`` is made, none is dropped."""
        sample = self.sample
        if self._projection is not None:
            return self._projection.regressor_names
        constant = () if sample.intercept is None else (sample.intercept,)
        return (*constant, *sample.names[: sample.widths[0]], *self.endogenous_names)

    def raw(self) -> RawColumns:
        """The columns as they were read, with dummies and absorbed effects kept sparse."""
        sample, columns, n = self.sample, self._own_columns(), len(self.sample.rows)
        controls = list(columns.X)
        if sample.intercept is not None:
            controls.insert(0, Piece((sample.intercept,), np.ones(n)))
        for effect, block in zip(sample.effects, sample.effect_blocks(), strict=True):
            controls.append(Piece((effect.name,) * block.width, block))
        return RawColumns(
            y1=pieces.stack(columns.y1, n)[:, 0],
            y2=pieces.stack(columns.y2, n),
            W=Regressors.of(controls, n),
            Z=Regressors.of(columns.Z, n),
        )

    def _own_columns(self) -> Columns:
        if self._columns is None:
            raise WeakIVError(
                "This model was pickled by weakiv 0.1, which did not keep the columns that this "
                "fit needs. Build the model again from its data."
            )
        return self._columns
