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
from weakiv._sample.formula.factors import Categories, Factor, Numbers, categories, read_factor
from weakiv._sample.lags import Timeline

LAGS = ("l", "f", "d", "lag")
#: These are told how their arguments were spelled, to name their columns.
SPELLED = ("C", "i", *LAGS)


class Context:
    """What the formulas of one model are evaluated in.

    Parameters
    ----------
    scope : mapping
        The caller's variables.
    timeline : callable, optional
        Makes the ``Timeline``, when a lag first needs it.
    grouped : bool
        Whether anything suggests that the rows are a panel.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        scope: Mapping[str, object],
        timeline: Callable[[], Timeline] | None = None,
        grouped: bool = False,
    ) -> None:
        self.data, self.scope, self.grouped = data, scope, grouped
        self._timeline = None if timeline is None else functools.cache(timeline)
        self.lagged = False

    def shift(self, function: str, values: pd.Series, periods: int) -> pd.Series:
        """A lag by periods within units. Without ``time``, ``lag`` alone moves by rows."""
        if self._timeline is not None:
            self.lagged = True
            return self._timeline().shift(values, periods)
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
        return values.shift(periods)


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
    ) -> tuple[Factor, ...]:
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
        columns, rounded = {}, col.is_rounded(values)
        for distance in lag:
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
    masks = {value: np.array([level == value for level in factor.levels]) for value in values}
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


def learning_from(
    transform: Callable[..., Any], index: pd.Index, rows: np.ndarray | None
) -> Callable[..., object]:
    """Show one of formulaic's transforms, such as ``center``, only these rows of its column."""
    from formulaic.materializers.types import FactorValues

    def apply(data: object, *arguments: object, **keywords: object) -> object:
        given = data if isinstance(data, pd.Series) else pd.Series(data, index)
        placed = align.assign(given, index)
        values = None if placed is None else col.as_numbers(placed)
        if values is None:
            raise TypeError(f"{transform.__name__} needs a column of numbers")
        seen = np.flatnonzero(np.isfinite(values))
        seen = seen if rows is None else np.intersect1d(seen, rows, assume_unique=True)
        result = transform(pd.Series(values[seen]), *arguments, **keywords)

        def spread(part: object) -> np.ndarray:
            short = np.asarray(part, dtype=float)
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
