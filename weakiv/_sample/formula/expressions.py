"""One factor of a formula, run as Python on the caller's own columns and index."""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from weakiv._errors import WeakIVError, WeakIVWarning, listing, unknown, warn
from weakiv._sample import align
from weakiv._sample import columns as col
from weakiv._sample.formula import arithmetic, missing
from weakiv._sample.formula.errors import STATA, unreadable
from weakiv._sample.formula.factors import (
    Categories,
    FormulaFactor,
    Numbers,
    categories,
    read_factor,
)
from weakiv._sample.formula.rewrite import CALLED, HELPERS, Code
from weakiv._sample.formula.transforms import LAGS, Context, Vocabulary, learning_from

#: The caller's own functions come first, but for these: patsy's namesakes would not work here.
_RESERVED = ("C", "I", "Treatment", "Sum", "Helmert", "Diff", "Poly")
#: pandas' methods that reach other rows by their position.
_BY_ROWS = {"shift", "diff", "pct_change", "rolling"}
_STATA_PREFIX = re.compile(r"(?:[icLFDlfd]|ib)\d*\.(.+)")
_SLOPE = re.compile(r"(\w+)\[+(\w+)\]+")


@dataclass(frozen=True, eq=False)
class Evaluated:
    """What an ``Expression`` gave, without its code or anything of the caller's."""

    text: str
    absent: np.ndarray
    values: tuple[FormulaFactor, ...]

    def factors(self, rows: np.ndarray) -> tuple[FormulaFactor, ...]:
        return self.values


class Expression:
    """Python code that gives a factor.

    It runs on every row, so that it means what it would in ``data["new"] = ...``.

    Attributes
    ----------
    absent : array of bool
        The rows in which it, or an input that it reads in that row, is missing.
    """

    def __init__(self, role: str, text: str, context: Context) -> None:
        self.role, self.text, self.context = role, text, context
        self._vocabulary = Vocabulary(role, context)
        try:
            self._code = code = Code(text, lambda name: col.is_name(name, context.data))
        except SyntaxError as error:
            raise unreadable(role, text, error) from error
        self._given = {
            alias: col.column(context.data, name, role)
            for alias, name in code.variables.items()
            if col.is_name(name, context.data)
        }
        if (sloped := _SLOPE.fullmatch(code.source)) and {*sloped.groups()} <= {*self._given}:
            ids, slope = (code.variables[alias] for alias in sloped.groups())
            raise WeakIVError(
                f"{text} is a slope for each level only among absorbed effects. In {role}, write "
                f"C({ids}):{slope}."
            )
        if context.is_panel and code.methods & _BY_ROWS and "groupby" not in code.methods:
            warn(
                f"In {role}, {text} moves by rows and across units, whatever time= and panel= say. "
                "Write l(x), f(x) and d(x) for the lag, the lead and the difference within units.",
                WeakIVWarning,
            )
        # Copies, since code can write to a column, as with inplace=True.
        self._columns = {k: arithmetic.widen(col.clean(v)).copy() for k, v in self._given.items()}
        self._own = self._vocabulary.functions()
        self._functions = {name: self._function(name) for name in code.functions}
        self._ours = {
            name for name, found in self._functions.items() if found is self._own.get(name)
        }
        self._learners = {
            name
            for name, found in self._functions.items()
            if getattr(found, "__is_stateful_transform__", False)
        }
        self._factors: tuple[FormulaFactor, ...] | None = None
        if self.learns:
            # It may fail on rows that will be dropped. If it fails on the others, it says so then.
            self.absent = self._absent(code.source)
            with suppress(WeakIVError):
                self.absent = self.absent | _missing(self._evaluate(None))
        else:
            self._factors = self._evaluate(None)
            self.absent = self._absent(code.source) | _missing(self._factors)

    @property
    def learns(self) -> bool:
        """Whether it has a spline or a centring that sees only the rows used.

        One that has to reach other rows, through a lag, sees them all.
        """
        moves = self._ours.intersection(LAGS) or self._code.methods & missing.SHIFTS
        return bool(self._learners) and not moves

    def factors(self, rows: np.ndarray) -> tuple[FormulaFactor, ...]:
        """The value on every row, given the rows that the model uses."""
        if self._factors is not None:
            return self._factors
        found = self._evaluate(rows)
        if _missing(found)[rows].any():
            raise WeakIVError(
                f"The values of {self.text!r} in {self.role} depend on which rows are dropped. "
                "Compute its columns in the data first."
            )
        return found

    def _function(self, name: str) -> object:
        theirs = self.context.scope.get(name)
        if callable(theirs) and name not in _RESERVED:
            return theirs
        found = self._own.get(name) or _library(name)
        if not callable(found):
            raise WeakIVError(
                f"{self.role}={self.text!r} calls {name!r}, which is not defined. Define or import "
                f"it, or use numpy's as in np.sqrt(x); for categories, write C(name)."
            )
        return found

    def _namespace(self, rows: np.ndarray | None) -> dict[str, object]:
        space: dict[str, object] = {**HELPERS, "_known": self._known}
        for alias, name in self._code.variables.items():
            if alias in self._columns:
                continue
            if name in self.context.scope:
                space[alias] = self.context.scope[name]
            elif (found := _library(name)) is not None:
                space[alias] = found
        for name, function in self._functions.items():
            if name in self._learners:
                assert callable(function)
                function = learning_from(function, self.context, rows)
            space[CALLED + name] = function
        return space | self._columns

    def _run(self, source: str, rows: np.ndarray | None = None) -> Any:
        """Evaluate the whole code, or a part of it."""
        program, space = self._code.compile(source, self._ours), self._namespace(rows)
        try:
            with np.errstate(all="ignore"):
                try:
                    return eval(program, space)
                except (TypeError, AttributeError, ValueError) as error:
                    # numpy's functions refuse pandas' NA and Decimals, but take the same floats.
                    plain = _as_floats(self._columns)
                    if not plain or isinstance(error, WeakIVError):
                        raise
                    return eval(program, space | plain)
        except (WeakIVError, WeakIVWarning, MemoryError):
            raise
        except Exception as error:
            raise self._failure(error) from error

    def _failure(self, error: Exception) -> WeakIVError:
        if isinstance(error, NameError) and error.name in self._code.variables:
            name = self._code.variables[error.name]
            return unknown(f"column in {self.role}:", name, self.context.data.columns)
        self._check_texts()
        labelled = [str(v.name) for v in self._given.values() if col.as_numbers(v) is None]
        cause = f"Check the types: there are no plain numbers in {listing(labelled)}."
        mistyped = labelled and isinstance(error, TypeError)
        return unreadable(self.role, self.text, error, cause if mistyped else "")

    def _check_texts(self) -> None:
        for values in self._given.values():
            if col.as_numbers(values) is None:
                col.check_not_numbers_as_text(values)

    def _absent(self, source: str) -> np.ndarray:
        """The rows that lack an input which this code reads in that row."""
        scope, variables = self.context.scope, self._code.variables
        others = {alias: name for alias, name in variables.items() if alias not in self._columns}
        frames = {a for a, name in others.items() if isinstance(scope.get(name), pd.DataFrame)}
        tree = ast.parse(source, mode="eval").body
        inputs = missing.needed(tree, frames, self._ours.intersection(LAGS))
        return self._lacking(inputs)

    def _lacking(self, inputs: frozenset[missing.Input]) -> np.ndarray:
        absent = np.zeros(len(self.context.data), bool)
        for needed in inputs:
            where = self._lacking(needed.fills) if needed.fills else ~absent
            if where.any():
                shown = None if needed.filled is None else self._holes(needed.filled)
                left = self._holes(needed.source)
                absent |= where & ((left is not None and left) | (shown is not None and ~shown))
        return absent

    def _holes(self, source: str) -> np.ndarray | None:
        """Where some code gives a missing value, or None if it does not give a column."""
        value, index = self._run(source), self.context.data.index
        if isinstance(value, np.ndarray) and value.shape == index.shape:
            value = pd.Series(value, index)
        placed = align.assign(value, index) if isinstance(value, pd.Series) else None
        # A shorter Series is a table to look things up in.
        return (
            None if placed is None or len(value) < len(index) else col.is_missing(col.clean(placed))
        )

    def _known(self, source: str, value: object) -> pd.Series:
        """What a lag moves: ``l(x > 0)`` is missing where the lag of x is."""
        values, absent = self._vocabulary.column(source, value), self._absent(source)
        values = values.astype(float) if values.dtype == bool else values
        return values.mask(absent) if absent.any() else values

    def _evaluate(self, rows: np.ndarray | None) -> tuple[FormulaFactor, ...]:
        value = self._run(self._code.source, rows)
        if isinstance(value, Categories):
            return (replace(value, name=self.text),)
        if isinstance(value, tuple) and all(isinstance(v, Numbers | Categories) for v in value):
            return value
        factor = value if isinstance(value, Numbers) else self._read(value)
        if isinstance(factor, Numbers) and any(map(col.is_rounded, self._columns.values())):
            exact = all(map(col.is_exact, factor.columns.values()))
            factor = replace(factor, rounded=not exact)
        return (factor,)

    def _read(self, value: object) -> FormulaFactor:
        if isinstance(value, str):
            raise WeakIVError(
                f"In {self.role}, {self.text} is one piece of text, and not a column. For "
                "categories write C(x), and for an odd name use `backticks`."
            )
        factor = read_value(self.text, value, self._vocabulary)
        # Text that was never treated as text on purpose may be numbers that were misread.
        on_purpose = re.search(r"\bstr\b|category", self.text)
        if isinstance(factor, Categories) and not on_purpose and col.are_numbers(factor.levels):
            self._check_texts()
        return factor


def read_value(name: str, value: Any, vocabulary: Vocabulary) -> FormulaFactor:
    """A factor from whatever code gave: a column, a table of numbers, or formulaic's wrapper."""
    about = getattr(value, "__formulaic_metadata__", None)
    value = value if about is None else value.__wrapped__
    if about is not None and about.kind.value == "categorical":
        return categories(name, vocabulary.column(name, value))
    if isinstance(value, pd.DataFrame):
        value = {field: value.iloc[:, j] for j, field in enumerate(value.columns)}
    elif isinstance(value, np.ndarray) and value.ndim == 2:
        fields = getattr(about, "column_names", None) or range(value.shape[1])
        value = dict(zip(fields, value.T, strict=True))
    if not isinstance(value, Mapping):
        values = vocabulary.column(name, value)
        if isinstance(values.dtype, np.dtype) and values.dtype.kind == "m":  # a time trend
            values = values.astype(np.int64).mask(values.isna())
        return read_factor(name, values, check_text=False)
    columns, rounded = {}, False
    for field, part in value.items():
        values = vocabulary.column(name, part)
        numbers = col.as_numbers(values)
        if numbers is None:
            raise WeakIVError(
                f"The column {field!r} of {name} is not numeric. Give it its own term."
            )
        columns[f"{name}[{field}]"], rounded = numbers, rounded or col.is_rounded(values)
    if not columns:
        raise WeakIVError(f"{name} gives no columns. Remove it from {vocabulary.role}.")
    spare = f"{name}[{about.drop_field}]" if about is not None and about.spans_intercept else None
    return Numbers(name, columns, rounded, spare)


def look_up(role: str, name: str, context: Context) -> FormulaFactor:
    """The factor that a bare name stands for: a column, or else one of the caller's arrays."""
    prefixed = _STATA_PREFIX.fullmatch(name)
    if prefixed and col.is_name(prefixed[1], context.data) and not col.is_name(name, context.data):
        raise WeakIVError(f"In {role}, {name} is not a column. {STATA}")
    value = None if col.is_name(name, context.data) else context.scope.get(name)
    if isinstance(value, str) or not _has_rows(value):
        return read_factor(name, col.column(context.data, name, role))
    if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(context.data.index):
        raise align.other_rows(role, name)
    if isinstance(value, pd.Series):
        return read_factor(name, value)
    return read_value(name, value, Vocabulary(role, context))


def _has_rows(value: object) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, type)


def _missing(factors: tuple[FormulaFactor, ...]) -> np.ndarray:
    return np.logical_or.reduce([factor.missing() for factor in factors])


def _library(name: str) -> object:
    """What a name means if neither the data nor the caller has it."""
    from formulaic.transforms import TRANSFORMS

    return {"pd": pd, **TRANSFORMS}.get(name, getattr(builtins, name, None))


def _as_floats(columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """Plain floats for the numeric columns whose dtype is not one of numpy's for numbers."""
    odd = {
        name: (col.as_numbers(values), values.index)
        for name, values in columns.items()
        if values.dtype == object or not isinstance(values.dtype, np.dtype)
    }
    return {
        name: pd.Series(*found, name=name) for name, found in odd.items() if found[0] is not None
    }
