"""The four parts of a model (y1, y2, X, Z), each read from a formula, names or arrays."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakiv._errors import MAX_INSTRUMENTS, WeakIVError, check_instrument_count, unknown
from weakiv._sample import columns as col
from weakiv._sample.syntax import split_outside_brackets

MAX_CONTROLS = 5000
#: Transforms that learn from every row they see, and so must see only the rows that are used.
_STATEFUL = re.compile(r"(?<![\w.])(center|scale|standardize|poly|bs|cr|cs|cc)\(")
_QUOTED = re.compile(r"`([^`]+)`|\bQ\(\s*['\"](.+?)['\"]\s*\)")


@dataclass(frozen=True)
class Column:
    """One numeric column. ``term`` names the categorical term that a dummy came from."""

    name: str
    values: np.ndarray
    term: str | None = None


def _check_width(role: str, count: int, source: str) -> None:
    """Refuse before building a matrix that could only be refused, slowly, afterwards."""
    if role == "Z" and count > 2 * MAX_INSTRUMENTS:  # half may yet prove redundant
        check_instrument_count(count)
    if count > MAX_CONTROLS:
        raise WeakIVError(
            f"{role} would have {count:,} columns ({source}), and the limit is {MAX_CONTROLS:,}. "
            "Pass fixed effects as absorb= and not as dummies."
        )


def _text_outcome(values: pd.Series) -> WeakIVError:
    example = next(iter(values.dropna().to_numpy(dtype=object)), None)
    return WeakIVError(
        f"The outcome {values.name!r} holds text or categories, such as {example!r}. "
        "Recode it as numbers."
    )


class ColumnPart:
    """Columns taken as they are; text and categories become dummies."""

    has_intercept: bool | None = None

    def __init__(self, role: str, series: list[pd.Series]) -> None:
        _check_width(role, len(series), "as given")
        self.role, self.series = role, series
        self.numbers = [col.as_numbers(values) for values in series]
        for values, numbers in zip(series, self.numbers, strict=True):
            if numbers is None:
                col.check_not_numbers_as_text(values)
                if role == "y1":
                    raise _text_outcome(values)

    def missing(self, intercept: bool) -> dict[str, np.ndarray]:
        """Which rows each column lacks."""
        return {
            f"{values.name}": values.isna().to_numpy() if numbers is None else np.isnan(numbers)
            for values, numbers in zip(self.series, self.numbers, strict=True)
        }

    def build(self, rows: np.ndarray, intercept: bool) -> list[Column]:
        """The columns on the given rows."""
        built: list[Column] = []
        for values, numbers in zip(self.series, self.numbers, strict=True):
            name = str(values.name)
            if numbers is not None:
                built.append(Column(name, numbers if len(rows) == len(numbers) else numbers[rows]))
                continue
            levels = col.as_categories(values.iloc[rows]).cat.remove_unused_categories().cat
            _check_width(self.role, len(built) + len(levels.categories), f"mostly from {name!r}")
            if len(levels.categories) == 1:
                built.append(Column(name, np.ones(len(rows))))
                continue
            numbered = levels.codes.to_numpy()
            built += [
                Column(f"{name}[{'T.' if intercept else ''}{level}]", numbered == j, name)
                for j, level in enumerate(levels.categories)
                if j or not intercept
            ]
            intercept = True
        return built


class FormulaPart:
    """Columns that formulaic computes."""

    def __init__(self, role: str, text: str, data: pd.DataFrame, scope: Mapping[str, Any]) -> None:
        from formulaic import Formula

        self.role, self.text, self.scope = role, text, scope
        self.available = data.columns
        self.texts: list[pd.Series] = []  # text columns that an expression uses
        _check_operators(role, text)
        try:
            parsed: Any = Formula(text, _ordering="none")
            factors = [factor.expr for term in parsed for factor in term.factors]
        except Exception as error:
            raise self._failure(error) from error
        self.terms = [term for term in parsed if str(term) != "1"]
        self.has_intercept = len(self.terms) < len(list(parsed))
        self.series: list[pd.Series] = []
        self.frame = self._read(factors, data)
        self._cache: tuple[np.ndarray, bool, Any] | None = None
        self._check_size()

    def _read(self, factors: list[str], data: pd.DataFrame) -> pd.DataFrame:
        """The columns that the formula mentions, in plain dtypes and indexed by position."""
        quoted = [a or b for a, b in _QUOTED.findall(self.text)]
        words = re.findall(r"[^\W\d]\w*", self.text)
        plain = {}
        for name in dict.fromkeys([*factors, *quoted, *words]):
            if not col.is_name(name, data):
                continue
            values = col.column(data, name, self.role).reset_index(drop=True)
            numbers = col.as_numbers(values)
            as_level = re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", self.text)
            if numbers is not None:
                # Integers stay so only to label levels: in a product they could overflow.
                if values.dtype == bool and name not in factors:
                    plain[name] = values
                elif values.dtype.kind in "iu" and not values.hasnans and as_level:
                    plain[name] = values.astype(np.int64)
                else:
                    plain[name] = pd.Series(numbers)
            elif name in factors or as_level or col.is_categorical(values):
                if name in factors:
                    col.check_not_numbers_as_text(values)
                    if self.role == "y1":
                        raise _text_outcome(values)
                plain[name] = col.as_categories(values)
            else:
                self.texts.append(values)
                plain[name] = values
        return pd.DataFrame(plain, index=pd.RangeIndex(len(data)))

    def _check_size(self) -> None:
        total = 0
        for term in self.terms:
            width = 1
            for factor in term.factors:
                wrapped = re.match(r"C\(\s*`?([^,)`]+)", factor.expr)
                name = wrapped[1].strip() if wrapped else factor.expr
                if name in self.frame and (wrapped or col.is_categorical(self.frame[name])):
                    width *= self.frame[name].nunique()
            total += width
        _check_width(self.role, total, f"from {self.text!r}")

    def _failure(self, error: Exception) -> WeakIVError:
        name = re.search(r"name '(.+?)' is not defined|`(.+?)` is not present", str(error))
        if name:
            return unknown(f"column in {self.role}:", name[1] or name[2], self.available)
        for values in self.texts:
            col.check_not_numbers_as_text(values)
        reason = str(error).partition("\n")[0]
        return WeakIVError(
            f"Could not evaluate {self.role}={self.text!r}: {reason} Put a name with spaces or "
            "symbols in `backticks`, or pass a list of column names."
        )

    def _evaluate(self, frame: pd.DataFrame, intercept: bool, drop: set[int]) -> Any:
        from formulaic import Formula

        terms = ["1", *self.terms] if intercept else self.terms
        try:
            with np.errstate(all="ignore"):
                formula: Any = Formula(terms, _ordering="none")
                return formula.get_model_matrix(frame, context=self.scope, drop_rows=drop)
        except Exception as error:
            raise self._failure(error) from error

    def missing(self, intercept: bool) -> dict[str, np.ndarray]:
        """Which rows the formula cannot be evaluated on."""
        absent = self.frame.isna().any(axis=1).to_numpy()
        if not self.terms or _STATEFUL.search(self.text):
            return {self.text: absent}
        # All rows are evaluated, so that x.shift(1) and x.fillna(0) mean what they say.
        dropped: set[int] = set()
        matrix = self._evaluate(self.frame, intercept, dropped)
        absent = np.zeros(len(self.frame), bool)
        absent[list(dropped)] = True
        self._cache = (np.flatnonzero(~absent), intercept, matrix)
        return {self.text: absent}

    def build(self, rows: np.ndarray, intercept: bool) -> list[Column]:
        """The columns on the given rows, with no level that those rows lack."""
        if not self.terms:
            return []
        frame, stale = self.frame.copy(deep=False), False
        for name in frame:
            if col.is_categorical(frame[name]):
                used = frame[name].iloc[rows].cat.remove_unused_categories().cat.categories
                if len(used) < len(frame[name].cat.categories):
                    frame[name], stale = frame[name].cat.set_categories(used), True
        if self._cache is None:
            matrix = self._evaluate(frame.iloc[rows].reset_index(drop=True), intercept, set())
        elif stale or len(self._cache[0]) != len(rows) or self._cache[1] != intercept:
            unused = np.setdiff1d(np.arange(len(frame)), rows, assume_unique=True)
            matrix = self._evaluate(frame, intercept, set(unused.tolist()))
        else:
            matrix = self._cache[2]
        if len(matrix) != len(rows):
            raise WeakIVError(
                f"{self.role}={self.text!r} gives missing values that depend on which rows are "
                "used. Compute its columns in the data first."
            )
        spec, built = matrix.model_spec, []
        levels = {str(factor) for factor in spec.factor_contrasts}
        for term, positions in spec.term_indices.items():
            categorical = any(str(factor) in levels for factor in term.factors)
            if str(term) == "1":
                continue
            if not positions:  # one level only: a constant, for the rank check to report
                built.append(Column(str(term), np.ones(len(rows))))
            for j in positions:
                values = matrix.iloc[:, j].to_numpy()
                built.append(Column(matrix.columns[j], values, str(term) if categorical else None))
        return built


def _check_operators(role: str, text: str) -> None:
    """Refuse arithmetic that a formula would silently read as something else."""
    for term in split_outside_brackets(text, "+-"):
        for factor in split_outside_brackets(term, ":"):
            power = re.fullmatch(r"(.*[\w`)])\s*(\*\*|\^)\s*([\d.]+)", factor.strip())
            if power and not (power[1].startswith("(") and "+" in power[1]):
                raise WeakIVError(
                    f"In a formula, {factor.strip()} means just {power[1]}. For the power, write "
                    f"I({power[1]}**{power[3]}) in {role}."
                )
    if len(split_outside_brackets(text, "~|")) > 1:
        raise WeakIVError(
            f"{role}={text!r} is more than a list of terms. For a whole model in one formula, "
            "use IVModel.from_formula."
        )
    if role in ("y1", "y2") and len(split_outside_brackets(text, "-/" + "*:" * (role == "y1"))) > 1:
        raise WeakIVError(
            f"In a formula, {text!r} is not arithmetic. For the computed value, write "
            f"{role}={f'I({text})'!r}."
        )


def read_part(
    role: str, value: Any, data: pd.DataFrame | None, scope: Mapping[str, Any]
) -> ColumnPart | FormulaPart:
    """Choose how to read one argument."""
    if not isinstance(value, str):
        return ColumnPart(role, named_or_given(role, value, data))
    if data is None:
        raise WeakIVError(f"{role}={value!r} names columns, so pass data= too, or pass arrays.")
    if col.is_name(value, data):
        return ColumnPart(role, [col.column(data, value, role)])
    names = [name.strip() for name in value.split("+") if value.strip()]
    if all(
        name.isidentifier() and (col.is_name(name, data) or name not in scope) for name in names
    ):
        # A plain sum of names needs no formula engine, which would cost more than the fit.
        return ColumnPart(role, [col.column(data, name, role) for name in dict.fromkeys(names)])
    return FormulaPart(role, value, data, scope)


def named_or_given(role: str, value: Any, data: pd.DataFrame | None) -> list[pd.Series]:
    """Columns from a list of names, which never runs as code, or from arrays."""
    if value is None or (isinstance(value, list | tuple) and not value):
        return []
    if data is None:
        return col.split(value, role)
    if isinstance(value, int | tuple) and col.is_name(value, data):
        return [col.column(data, value, role)]
    if not _lists_names(value, data):
        return col.split(value, role)
    found = []
    for j, item in enumerate(value, 1):
        named = np.isscalar(item) or isinstance(item, tuple)
        found += [col.column(data, item, role)] if named else col.split(item, f"{role}{j}")
    return found


def _lists_names(value: Any, data: pd.DataFrame) -> bool:
    """Whether a sequence lists columns, as against holding a value for each row."""
    if (
        not isinstance(value, list | tuple | pd.Index | np.ndarray)
        or getattr(value, "ndim", 1) != 1
    ):
        return False
    if len(value) == len(data):
        return len(value) <= data.shape[1] and all(col.is_name(item, data) for item in value)
    head = list(value[:50])
    texts = any(isinstance(item, str) for item in head)
    return any(col.is_name(item, data) for item in head) or (texts and len(value) < len(data) / 2)
