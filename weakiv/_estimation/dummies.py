"""Categorical controls with many levels, handled without forming their dense columns.

They are partialled out much as absorbed fixed effects are. But the user wrote them among the
controls, so they need coefficients and standard errors, and the redundant ones must be named.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from weakiv._errors import WeakIVError
from weakiv._estimation.normal_equations import Inverse, independent_in_order, invert_leading
from weakiv._numerics.chisq import TINY
from weakiv._numerics.chunks import chunks
from weakiv._sample.fixed_effects.demean import Demeaner
from weakiv._sample.fixed_effects.slopes import orthogonalise
from weakiv._sample.sparse_dummies import SparseDummies, side_by_side

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: A dummy is redundant when those before it leave less than this share of its square. Normal
#: equations resolve no less, and a 0/1 column that is not redundant keeps far more.
_REDUNDANT = 1e-10
#: Rounding can add this to that share, times the rows of the sample over the rows of the dummy.
_ROUNDING = 1e-14
#: Numbers held at once in a chunk of columns (32 MB).
_CHUNK_NUMBERS = 2**22
#: Multiplies scores by a covariance's kernel: its weights between rows, clusters or periods.
ApplyKernel = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Dummies:
    """The dummies D among the controls, weighted, and of full rank given the absorbed effects.

    Attributes
    ----------
    places : array
        The position of each among the controls, and -1 for the intercept, which comes first.
    blocks : tuple of SparseDummies
        D, with a block for each term. Slopes are centred, so that D'D is well conditioned.
    effects : tuple of SparseDummies
        The absorbed effects, weighted.
    inverse : Inverse
        The inverse of D'D, with D net of the effects.
    transform : sparse matrix
        Turns coefficients on D into those on the dummies as the user wrote them.
    """

    places: np.ndarray
    blocks: tuple[SparseDummies, ...]
    effects: tuple[SparseDummies, ...]
    inverse: Inverse
    transform: csr_array

    def remove(self, columns: np.ndarray) -> np.ndarray:
        """Partial D out of columns that are net of the effects, in place; return coefficients."""
        starts = np.cumsum([block.width for block in self.blocks])[:-1]
        demeaner, total = Demeaner(self.effects) if self.effects else None, 0.0
        for _ in range(2):  # the second pass mends what the normal equations lost
            step = self.inverse.times(_products(self.blocks, columns))
            for column, coefficients in zip(columns.T, step.T, strict=True):
                for block, own in zip(self.blocks, np.split(coefficients, starts), strict=True):
                    column -= block.expand(own)
            if demeaner is not None:
                demeaner.demean(columns)
            total = total + step
        return np.asarray(total)

    def meat(
        self, dense: np.ndarray, scaled: csr_array, apply_kernel: ApplyKernel | None = None
    ) -> np.ndarray:
        """The middle of the sandwich covariance, for the coefficients on D and on ``dense``.

        The other arguments are those of ``net_form``.
        """
        units = scaled @ dense
        weighted = units if apply_kernel is None else apply_kernel(units)
        back = np.asfortranarray(scaled.T @ weighted)
        if self.effects:
            Demeaner(self.effects).demean(back)
        own, beside = (
            net_form(self.blocks, self.effects, scaled, apply_kernel),
            _products(self.blocks, back),
        )
        return np.block([[own, beside], [beside.T, units.T @ weighted]])


def _products(blocks: Sequence[SparseDummies], columns: np.ndarray) -> np.ndarray:
    """D'x for each column x."""
    found = np.empty((sum(block.width for block in blocks), columns.shape[1]))
    for j, column in enumerate(columns.T):
        found[:, j] = np.concatenate([block.sums(column) for block in blocks])
    return found


def net_form(
    blocks: Sequence[SparseDummies],
    effects: Sequence[SparseDummies],
    scaled: csr_array | None = None,
    apply_kernel: ApplyKernel | None = None,
) -> np.ndarray:
    """(SD)' K (SD), for the dummies D net of the effects, without forming those dense columns.

    ``scaled`` is S, a sparse matrix that multiplies each row by its residual and sums within
    clusters. ``apply_kernel`` multiplies by the covariance's kernel K. With both, this is the
    middle of a sandwich covariance. Each is the identity if not given, and with neither this is
    D'D.
    """
    demeaner = Demeaner(effects) if effects else None
    whole = side_by_side([*(demeaner.blocks if demeaner else ()), *blocks], len(blocks[0].codes))
    count = sum(block.width for block in blocks)
    split, units = whole.shape[1] - count, whole if scaled is None else scaled @ whole
    if apply_kernel is None:
        square = (units.T @ units).tocsr()
        if demeaner is None:
            return square.toarray()
    cross = (whole[:, :split].T @ whole[:, split:]).tocsc()
    form = np.empty((count, count))
    after, before = (
        np.bincount(M.indices, M.data**2, M.shape[1])[split:] for M in (units.tocsr(), whole)
    )
    squares = after**2 / np.maximum(before, TINY)  # the size that rounding is judged against
    height = whole.shape[1] if apply_kernel is None else max(units.shape)
    for chunk in chunks(count, height, _CHUNK_NUMBERS):
        # Each dummy's residual is ``whole`` times these.
        weights = np.eye(whole.shape[1], chunk.stop - chunk.start, -split - chunk.start)
        if demeaner is not None:
            weights[:split] = -demeaner.solve(cross[:, chunk].toarray())
        image = (
            square @ weights if apply_kernel is None else units.T @ apply_kernel(units @ weights)
        )
        form[:, chunk] = image[split:]
        if demeaner is not None:
            form[:, chunk] -= cross.T @ demeaner.solve(image[:split], squares[chunk])
    return form


def _condition(
    blocks: Sequence[SparseDummies], effects: Sequence[SparseDummies]
) -> tuple[tuple[SparseDummies, ...], csr_array]:
    """Centre each block on the earlier ones that are nested in it, which keeps it sparse.

    Returns the new blocks, and the matrix that turns their coefficients into those of the old.
    """
    from scipy import sparse

    starts = np.cumsum([0, *(block.width for block in blocks)])
    done, taken = list(effects), sparse.csr_array((starts[-1], starts[-1]))
    for start, block in zip(starts, blocks, strict=False):
        conditioned, steps = orthogonalise(block, done, None)
        done.append(conditioned)
        for earlier, within, amounts in steps:
            if earlier >= len(effects):
                rows = starts[earlier - len(effects)] + np.arange(len(within))
                taken += sparse.csr_array((amounts, (rows, start + within)), shape=taken.shape)
    # The given columns are the new ones times I + taken, and taken is nilpotent.
    transform = identity = sparse.eye_array(starts[-1], format="csr")
    for _ in blocks[1:]:
        transform = identity - taken @ transform
    return tuple(done[len(effects) :]), transform


def choose_dummies(
    blocks: Sequence[SparseDummies],
    places: np.ndarray,
    effects: Sequence[SparseDummies],
    dense: np.ndarray,
    dense_places: np.ndarray,
    weights: np.ndarray | None,
) -> Dummies | None:
    """Keep the dummies that add to the controls written before them. None if no dummy does.

    ``dense`` are the other controls, made orthonormal in their order, and net of the effects.
    ``places`` and ``dense_places`` give the position of each column among all the controls.
    """
    conditioned, transform = _condition(blocks, effects)
    gram, beside = net_form(conditioned, effects), _products(conditioned, dense)
    w = np.ones(len(dense)) if weights is None else weights
    mass = np.concatenate(
        [np.bincount(b.codes, np.where(b.entries() != 0, w, 0.0), b.width) for b in blocks]
    )
    sizes = np.concatenate([block.squares() for block in conditioned])
    floors = sizes * (_REDUNDANT + _ROUNDING * w.sum() / np.where(mass > 0, mass, 1))
    floors = np.append(np.where(sizes > 0, floors, np.inf), np.full(dense.shape[1], _REDUNDANT))
    joint = np.block([[gram, beside], [beside.T, np.eye(dense.shape[1])]])
    del gram
    inverse = invert_leading(joint, len(places), _diagonal_part(conditioned, effects), floors)
    if inverse is not None:
        return Dummies(places, conditioned, tuple(effects), inverse, transform)

    order = np.argsort(np.append(places, dense_places))
    joint = joint[np.ix_(order, order)]
    keep = independent_in_order(joint, floors[order])[np.argsort(order)][: len(places)]
    del joint
    if not keep.any():
        return None
    masks = np.split(keep, np.cumsum([block.width for block in blocks])[:-1])
    kept = [block.select(mask) for block, mask in zip(blocks, masks, strict=True) if mask.any()]
    conditioned, transform = _condition(kept, effects)
    gram = net_form(conditioned, effects)
    inverse = invert_leading(
        gram, len(gram), _diagonal_part(conditioned, effects), np.zeros(len(gram))
    )
    if inverse is None:
        raise WeakIVError(
            "The dummies and slopes in X are too nearly collinear to tell which are redundant. "
            "Centre the variables that they multiply, or pass them as absorb=."
        )
    return Dummies(places[keep], conditioned, tuple(effects), inverse, transform)


def _diagonal_part(blocks: Sequence[SparseDummies], effects: Sequence[SparseDummies]) -> slice:
    """The columns of the widest block, which are orthogonal; none if there are absorbed effects."""
    widths = [block.width for block in blocks]
    start = sum(widths[: np.argmax(widths)])
    return slice(0, 0) if effects else slice(start, start + max(widths))
