"""Slopes that vary by the levels of an effect, such as state trends: centring and counting them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from weakiv._sample.fixed_effects import demean
from weakiv._sample.labels import Labels
from weakiv._sample.sparse_dummies import SparseDummies

#: A slope with less than this share of its size left is rounding error. The square of a calendar
#: year, in a level with two years, leaves about 1e-13; a real cubic in years leaves 1e-9.
_NOTHING_LEFT = 1e-11


class Step(NamedTuple):
    """One subtraction by ``orthogonalise``, recorded so that coefficients can be mapped back.

    For each i, ``amounts[i]`` times column i of the earlier block number ``earlier`` was subtracted
    from column ``within[i]`` of the block.
    """

    earlier: int
    within: np.ndarray
    amounts: np.ndarray


def orthogonalise(
    block: SparseDummies, earlier: Sequence[SparseDummies], weights: np.ndarray | None
) -> tuple[SparseDummies, list[Step]]:
    """Take from each column of a block its projection on earlier columns that lie within its rows.

    For a state's trend, that subtracts the state's mean year. The joint span and the sparsity stay
    as they are. Without it, normal equations would lose the difference between the square of a
    calendar year and the year itself. A column with nothing left becomes zero.
    """
    values, steps = block.entries().copy(), []
    w = np.ones(len(values)) if weights is None else weights
    nested = {j: _within(other, block) for j, other in enumerate(earlier)}
    for _ in range(2):  # twice is enough to restore orthogonality
        for j, within in nested.items():
            other = earlier[j]
            sizes = other.sums(other.entries() * w)
            usable = (within >= 0) & (sizes > 0)
            if usable.any():
                amounts = np.where(usable, other.sums(values * w), 0) / np.where(usable, sizes, 1)
                values -= other.expand(amounts)
                steps.append(Step(j, np.maximum(within, 0), amounts))
    left = replace(block, values=values).squares() > _NOTHING_LEFT**2 * block.squares()
    return replace(block, values=np.where(left[block.codes], values, 0.0)), steps


def _within(inner: SparseDummies, outer: SparseDummies) -> np.ndarray:
    """For each column of ``inner``, the column of ``outer`` that holds all its rows, or else -1."""
    rows = inner.entries() != 0
    codes, owners = inner.codes[rows], outer.codes[rows]
    within = np.full(inner.width, -1)
    within[codes] = owners
    within[codes[within[codes] != owners]] = -1
    return within


def orthogonalise_slopes(
    effects: Sequence[Labels], weights: np.ndarray | None
) -> tuple[tuple[Labels, ...], int]:
    """The effects with their slopes orthogonalised, and the rank that the slopes add.

    The rank allows for a trend that period effects, or another set of slopes, already span. It is
    never too small.
    """
    seen = [effect for effect in effects if effect.slope is None]
    if len(seen) == len(effects):
        return tuple(effects), 0
    if not seen:
        seen = [Labels("Intercept", np.zeros(len(effects[0].codes), np.intp))]
    conditioned, rank = list(seen), 0
    for effect in effects:
        if effect.slope is None:
            continue
        earlier = [SparseDummies.of(other.codes, other.slope) for other in conditioned]
        block = orthogonalise(SparseDummies.of(effect.codes, effect.slope), earlier, weights)[0]
        alive = block.squares() > 0
        sharing = [other for other in seen if _spans(other, effect.slope)]
        sets = [demean.components(effect.codes, other.codes)[alive] for other in sharing]
        rank += int(alive.sum()) - max((len(np.unique(found)) for found in sets), default=0)
        seen.append(effect)
        if alive.any():
            conditioned.append(replace(effect, slope=block.values))
    return tuple(conditioned), rank


def _spans(effect: Labels, variable: np.ndarray) -> bool:
    """Whether the effect spans the variable within each of its levels."""
    if effect.slope is None:
        return demean.is_nested(effect.codes, variable)
    return np.array_equal(effect.slope, variable)
