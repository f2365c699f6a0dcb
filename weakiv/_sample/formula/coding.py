"""From terms to columns: which dummies to keep, and the products of factors.

The rule is R's and patsy's. A term with categories spans several smaller terms, and gets columns
only for those that nothing before it has spanned.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from weakiv._sample.design_matrix import ColumnGroup, stack, width
from weakiv._sample.formula.factors import Categories, FormulaFactor, check_dense_width
from weakiv._sample.sparse_dummies import SparseDummies

#: Factors, each with whether it is reduced: left without the column that a constant supplies.
_Coded = tuple[tuple[FormulaFactor, bool], ...]
#: Says whether a column is an exact linear function of the model's controls.
Explained = Callable[[np.ndarray], bool]


@dataclass(frozen=True)
class Term:
    """A product of factors."""

    name: str
    factors: tuple[FormulaFactor, ...]


def encode(
    terms: Sequence[Term], rows: np.ndarray, constant: bool, explained: Explained | None = None
) -> list[ColumnGroup]:
    """The columns of the terms on the given rows.

    ``constant`` says that something else supplies one. ``explained`` tells what else is supplied.
    """
    spanned: set[frozenset[tuple[FormulaFactor, bool]]] = {frozenset()} if constant else set()
    built = []
    for term in terms:
        whole, *smaller = _subterms(term.factors)
        new = [coded for coded in (whole, *smaller) if frozenset(coded) not in spanned]
        spanned.update(map(frozenset, new))
        if explained is not None:
            new = [c for c in new if c is whole or not explained(_typical_column(c, rows))]
        found = [group for coded in _merge(new) for group in _columns(coded, rows)]
        if any(isinstance(factor, Categories) for factor in term.factors):
            found = [replace(group, term=term.name) for group in found]
        if new and not found:  # one level only: a constant, for the rank check to report
            value = 1.0 if len(term.factors) == 1 else 0.0
            found = [ColumnGroup((term.name,), np.full(len(rows), value))]
        built += found
    return built


def _subterms(factors: Sequence[FormulaFactor]) -> list[_Coded]:
    """Terms that do not overlap and together span the product, the largest first."""
    choices = [[((f, True),), ()] if f.spans_constant else [((f, False),)] for f in factors]
    return [tuple(itertools.chain(*chosen)) for chosen in itertools.product(*choices)]


def _merge(subterms: list[_Coded]) -> list[_Coded]:
    """Join a term, and that term times a reduced factor, into that term times the whole factor."""
    merged: list[_Coded] = []
    for coded in sorted(subterms, key=len):
        for smaller in merged:
            extra = set(coded) - set(smaller)
            if len(coded) == len(smaller) + 1 and [reduced for _, reduced in extra] == [True]:
                whole = tuple((f, reduced and (f, reduced) not in extra) for f, reduced in coded)
                merged = _merge([*(other for other in merged if other != smaller), whole])
                break
        else:
            merged.append(coded)
    return merged


def _typical_column(coded: _Coded, rows: np.ndarray) -> np.ndarray:
    """A random sum of a term's columns. It lies in a span only if they all do."""
    total, rng = np.zeros(len(rows)), np.random.default_rng(0)
    for group in _columns(coded, rows):
        mix = rng.uniform(1, 2, group.width)
        total += (
            group.data.expand(mix) if isinstance(group.data, SparseDummies) else group.data * mix
        )
    return total


def _columns(coded: _Coded, rows: np.ndarray) -> list[ColumnGroup]:
    if not coded:
        return [ColumnGroup(("Intercept",), np.ones(len(rows)))]
    return functools.reduce(_interact, (factor.encode(rows, reduced) for factor, reduced in coded))


def _interact(left: list[ColumnGroup], right: list[ColumnGroup]) -> list[ColumnGroup]:
    """Every product of a column on the left and one on the right; the left varies fastest."""
    if len(left) > 1 and right:  # that order interleaves blocks, so they have to be taken apart
        name = f"The interaction {left[0].names[0]}:{right[0].names[0]}, with its other levels,"
        check_dense_width(name, width(left) * width(right))
        right = [single for group in right for single in _one_by_one(group)]
    return [_product(first, second) for second in right for first in left]


def _one_by_one(group: ColumnGroup) -> list[ColumnGroup]:
    if not isinstance(group.data, SparseDummies):
        return [group]
    columns = zip(group.names, stack([group], len(group.data.codes)).T, strict=True)
    return [replace(group, names=(name,), data=values) for name, values in columns]


def _product(first: ColumnGroup, second: ColumnGroup) -> ColumnGroup:
    a, b, rounded = first.data, second.data, first.rounded or second.rounded
    if isinstance(a, SparseDummies) and isinstance(b, SparseDummies):
        # Only the cells that occur get a column: of examiners by year, most do not.
        values = a.entries() * b.entries()
        filled = (values != 0) | ~values.any()
        pairs = b.codes.astype(np.int64) * a.width + a.codes
        cells, codes = np.unique(np.where(filled, pairs, pairs[filled][0]), return_inverse=True)
        names = tuple(f"{first.names[c % a.width]}:{second.names[c // a.width]}" for c in cells)
        return ColumnGroup(names, SparseDummies(codes, len(cells), values), rounded=rounded)
    names = tuple(f"{one}:{other}" for other in second.names for one in first.names)
    if isinstance(a, SparseDummies):
        assert not isinstance(b, SparseDummies)
        return ColumnGroup(
            names, a.times(b.copy()), rounded=rounded
        )  # it may be the caller's array
    return ColumnGroup(
        names, b.times(a.copy()) if isinstance(b, SparseDummies) else a * b, rounded=rounded
    )
