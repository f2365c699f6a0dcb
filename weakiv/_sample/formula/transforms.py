"""The functions that a formula has without being given them: C, and fixest's i, l, f and d."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from weakiv._checks import check_number
from weakiv._errors import WeakIVError, WeakIVWarning, warn
from weakiv._sample import align
from weakiv._sample import columns as col
from weakiv._sample.formula.factors import (
    Categories,
    FormulaFactor,
    Numbers,
    categories,
    check_dense_width,
    is_level,
    read_factor,
)
from weakiv._sample.lags import Timeline, warn_of_unordered_dates

LAGS = ("l", "f", "d", "lag")
#: These are told how their arguments were spelled, to name their columns.
SPELLED = ("C", "i", *LAGS)
#: A column repeated by its frequency weights takes 80 MB at this length.
_MOST_COPIES = 10_000_000


class Context:
    """What the formulas of one model are evaluated in.

    Parameters
    ----------
    scope : mapping
        The caller's variables.
    timeline : callable, optional
        Gives the ``Timeline``, when a lag first needs it.
    grouped : bool
        Whether anything suggests that the rows are a panel.
    is_panel : bool
        Whether the caller has said so, with ``panel``.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        scope: Mapping[str, object],
        timeline: Callable[[], Timeline] | None = None,
        grouped: bool = False,
        is_panel: bool = False,
    ) -> None:
        self.data, self.scope, self.grouped = data, scope, grouped
        self._timeline, self.is_panel = timeline, is_panel
        #: Once a lag has followed time, the rows that lack one because of a gap.
        self.stopped: np.ndarray | None = None
        #: Under frequency weights, how many observations each row of the data stands for.
        self.frequencies: np.ndarray | None = None

    def shift(self, function: str, values: pd.Series, periods: int) -> pd.Series:
        """A lag by periods within units. Without ``time``, ``lag`` alone moves by rows."""
        if self._timeline is not None:
            return self._follow(self._timeline(), values, periods)
        if function != "lag":
            raise WeakIVError(
                f"{function}() counts periods, so it needs time=, and in a panel also panel=, the "
                "unit's id. To move by rows instead, use .shift()."
            )
        if self.grouped:
            warn(
                "Without time=, lag() takes the row above, even if it belongs to another unit. "
                "Pass time=, and in a panel also panel=, or write .shift() to move by rows.",
                WeakIVWarning,
            )
        warn_of_unordered_dates("the lags of lag()", self.data, self.data.index)
        return values.shift(periods)

    def _follow(self, timeline: Timeline, values: pd.Series, periods: int) -> pd.Series:
        stopped = timeline.stopped_by_gap(periods)
        if self.stopped is not None and self.stopped.any():  # as in l(d(x)), a row further on
            positions = timeline.earlier(periods)
            inherited = (self.stopped & values.isna().to_numpy())[positions] & (positions >= 0)
            stopped |= self.stopped | inherited
        self.stopped = stopped
        return timeline.shift(values, periods)


class Vocabulary:
    """The functions, for the data of one context. ``spelled`` is the source of each argument."""

    def __init__(self, role: str, context: Context) -> None:
        self.role, self.context = role, context

    def functions(self) -> dict[str, Callable[..., object]]:
        lags = {name: functools.partial(self._lags, name) for name in LAGS}
        return {"C": self._categories, "I": _as_it_is, "i": self._interaction, **lags}

    def column(self, source: str, value: Any) -> pd.Series:
        """One value for each row, as assigning it to a column of the data would place it."""
        index = self.context.data.index
        if isinstance(value, pd.Series):
            placed = align.assign(value, index)
            if placed is None:
                raise align.other_rows(self.role, source)
            return placed
        if isinstance(value, Numbers | Categories):
            raise WeakIVError(
                f"In {self.role}, {source} gives several columns, so it must come last, as in "
                "C(l(x)) or l(d(x), 1:2)."
            )
        if np.isscalar(value):
            return pd.Series(value, index)
        if not np.ndim(value):
            raise WeakIVError(
                f"In {self.role}, {source} is a {type(value).__name__}, and not a column."
            )
        found = col.split(value, self.role)
        if len(found) != 1 or len(found[0]) != len(index):
            raise WeakIVError(
                f"In {self.role}, {source} has the shape {np.shape(value)}, and must have one "
                f"value for each of the {len(index):,} rows."
            )
        return found[0].set_axis(index)

    def _categories(
        self,
        data: object,
        contrasts: object = None,
        *,
        levels: Iterable[object] | None = None,
        spans_intercept: bool = True,
        spelled: tuple[str, ...],
    ) -> Categories:
        found = self._as_categories(spelled[0], data)
        found = found if levels is None else found.with_levels(list(levels))
        return replace(found, contrasts=contrasts, references=None if spans_intercept else {})

    def _as_categories(self, source: str, value: object) -> Categories:
        if isinstance(value, Categories):
            return value
        return categories(source, self.column(source, value))

    def _interaction(
        self,
        factor: object,
        var: object = None,
        ref: object = None,
        *,
        ref2: object = None,
        spelled: tuple[str, ...],
    ) -> tuple[FormulaFactor, ...]:
        """A dummy for each level but ``ref``, times ``var`` if there is one."""
        if np.isscalar(var) and ref is None:  # fixest's i(year, 2000)
            var, ref = None, var
        first = _titled(self._as_categories(spelled[0], factor), ref)
        if var is None:
            return (first,)
        source = spelled[1] if len(spelled) > 1 else str(getattr(var, "name", "var"))
        if isinstance(var, Numbers | Categories):
            second = var
        elif ref2 is not None:
            second = self._as_categories(source, var)
        else:
            second = read_factor(source, self.column(source, var))
        if isinstance(second, Numbers):
            return replace(first, references=first.references or {}), second
        return (_cells(first, _titled(second, ref2)),)

    def _lags(
        self,
        function: str,
        value: object,
        lag: object = 1,
        *,
        offset: object = None,
        spelled: tuple[str, ...],
    ) -> pd.Series | Numbers:
        """A lag, a lead or a difference; for a list of distances, a column for each."""
        values, lag = self.column(spelled[0], value), lag if offset is None else offset

        def moved(distance: object) -> pd.Series:
            periods = int(check_number(f"The distance in {function}()", distance))
            if periods != distance:
                raise WeakIVError(f"{function}() moves by whole periods, and not by {distance}.")
            other = self.context.shift(function, values, -periods if function == "f" else periods)
            return (values * 1) - (other * 1) if function == "d" else other

        if not isinstance(lag, Iterable) or isinstance(lag, str):
            return moved(lag)
        columns, rounded, distances = {}, col.is_rounded(values), list(lag)
        check_dense_width(f"{function}({spelled[0]}, ...)", len(distances))
        for distance in distances:
            numbers = col.as_numbers(moved(distance))
            if numbers is None:
                raise WeakIVError(f"{spelled[0]} holds categories. Write a term for each lag.")
            columns[f"{function}({spelled[0]}, {distance})"] = numbers
        return Numbers(spelled[0], columns, rounded)


def _as_it_is(data: object) -> object:
    return data


def _titled(factor: Categories, ref: Any) -> Categories:
    """Categories with fixest's names, and with the levels in ``ref`` left out."""
    titles = tuple(f"{factor.name}::{level}" for level in factor.levels)
    if ref is None:
        return replace(factor, titles=titles)
    values = list(ref) if isinstance(ref, list | tuple | range) else [ref]
    masks = {value: is_level(factor.name, factor.levels, value) for value in values}
    return replace(factor, titles=titles, references=masks)


def _cells(first: Categories, second: Categories) -> Categories:
    """One level for each pair of levels that occurs."""
    assert first.titles and second.titles
    size, present = len(second.levels), (first.codes >= 0) & (second.codes >= 0)
    cells, found = np.unique((first.codes * size + second.codes)[present], return_inverse=True)
    codes = np.full(len(present), -1)
    codes[present] = found
    left, right = np.divmod(cells, size)
    titles = tuple(
        f"{first.titles[a]}:{second.titles[b]}" for a, b in zip(left, right, strict=True)
    )
    references: dict[object, np.ndarray] = {
        f"{factor.name}::{value}": mask[side]
        for factor, side in ((first, left), (second, right))
        for value, mask in (factor.references or {}).items()
    }
    name = f"{first.name}:{second.name}"
    return Categories(name, codes, list(titles), titles=titles, references=references or None)


def _copies(function: str, frequencies: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    """How many times a transform is to see each of these rows: at least once."""
    if frequencies is not None:
        copies = np.fmax(frequencies[rows], 1)
        if copies.sum() <= _MOST_COPIES:
            return copies.astype(np.intp)
        warn(
            f"The frequency weights sum to more than {_MOST_COPIES:,}, so {function}() was fitted "
            "without them. To centre or scale by weighted moments, compute the column first.",
            WeakIVWarning,
        )
    return np.ones(len(rows), np.intp)


def learning_from(
    transform: Callable[..., Any], context: Context, rows: np.ndarray | None
) -> Callable[..., object]:
    """Show one of formulaic's transforms, such as ``center``, only these rows of its column.

    It sees each row as often as its frequency weight says.
    """
    from formulaic.materializers.types import FactorValues

    index = context.data.index

    def apply(data: object, *arguments: object, **keywords: object) -> object:
        given = data if isinstance(data, pd.Series) else pd.Series(data, index)
        placed = align.assign(given, index)
        values = None if placed is None else col.as_numbers(placed)
        if values is None:
            raise TypeError(f"{transform.__name__} needs a column of numbers")
        seen = np.flatnonzero(np.isfinite(values))
        seen = seen if rows is None else np.intersect1d(seen, rows, assume_unique=True)
        copies = _copies(transform.__name__, context.frequencies, seen)
        result = transform(pd.Series(np.repeat(values[seen], copies)), *arguments, **keywords)

        def spread(part: object) -> np.ndarray:
            short = np.asarray(part, dtype=float)[np.cumsum(copies) - 1]
            full = np.full((len(values), *short.shape[1:]), math.nan)
            full[np.isinf(values)], full[seen] = math.inf, short
            return full

        plain = getattr(result, "__wrapped__", result)
        about = getattr(result, "__formulaic_metadata__", None)
        if isinstance(plain, dict):
            return FactorValues({key: spread(part) for key, part in plain.items()}, about)
        full = spread(plain)
        return pd.Series(full, index) if full.ndim == 1 else FactorValues(full, about)

    return apply
