"""Reading single columns and frames, whatever their dtypes."""

from __future__ import annotations

import decimal
import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from weakiv._errors import WeakIVError, unknown

_NUMBER = re.compile(r"[(\s]*[-+−]?[$€£¥]?\s?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s?[%$€£]?[)\s]*")
#: Names the index of a column that came without one, and so is matched by position.
POSITIONAL = "<position>"
_MISSING = {"", ".", "..", "-", "na", "n/a", "#n/a", "nan", "null", "none"}


def _is_polars(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "polars"


def _from_polars(column: Any) -> pd.Series:
    """Convert without pyarrow, which polars' own ``to_pandas`` needs."""
    kind = type(column.dtype).__name__
    if kind in ("Categorical", "Enum"):
        levels = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Series(pd.Categorical(column.to_list(), categories=levels), name=column.name)
    if column.dtype.is_integer() and column.null_count():
        return pd.Series(
            pd.array(column.to_list()), name=column.name
        )  # floats would merge long ids
    return pd.Series(column.to_numpy(), name=column.name)


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame that shares the caller's columns, and is never written to."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if _is_polars(data) and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas())
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise WeakIVError(f"The columns of data differ in length or shape: {error}.") from None
    raise TypeError(f"data must be a pandas or polars DataFrame, not {type(data).__name__}.")


def is_name(value: Any, data: pd.DataFrame) -> bool:
    """Whether ``value`` labels a column of ``data`` or a level of its index."""
    try:
        return value in data.columns or (value is not None and value in data.index.names)
    except TypeError:
        return False


def column(data: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """One column, or index level, by its label."""
    if name in data.columns:
        found = data[name]
        if isinstance(found, pd.DataFrame):
            raise WeakIVError(f"data has several columns named {name!r}. Rename all but one.")
        return found
    if is_name(name, data):
        return pd.Series(data.index.get_level_values(name), index=data.index, name=name)
    error = unknown(f"column in {role}:", name, data.columns)
    if re.search(r"[\[(^*/]", str(name)):
        raise WeakIVError(f"{error} A name here is not an expression: add the column to data.")
    raise error


def split(value: Any, role: str) -> list[pd.Series]:
    """The columns of an array, Series or frame. Unnamed ones are called after their role."""
    if _is_polars(value):
        value = as_frame(value) if hasattr(value, "get_columns") else _from_polars(value)
        value = value.rename_axis(POSITIONAL)
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        value = (
            value.to_frame(index=False) if isinstance(value, pd.MultiIndex) else pd.Series(value)
        )
        value = value.rename_axis(POSITIONAL)
    if isinstance(value, pd.Series):
        return [value.rename(role) if value.name is None else value]
    if isinstance(value, pd.DataFrame):
        return [value.iloc[:, j] for j in range(value.shape[1])]
    if isinstance(value, list | tuple) and any(
        isinstance(item, pd.Series | np.ndarray) or _is_polars(item) for item in value
    ):
        return [c for j, item in enumerate(value, 1) for c in split(item, f"{role}{j}")]
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(object), np.nan)
    try:
        array = (
            np.asarray(value) if isinstance(value, np.ndarray) else np.array(value, dtype=object)
        )
    except ValueError:
        array = np.empty(())
    if array.ndim not in (1, 2):
        raise TypeError(
            f"{role} must be a column name, a list of names, or an array with a row per "
            f"observation, not a {array.ndim}-dimensional {type(value).__name__}."
        )
    table = (
        array.reshape(len(array), -1 if array.size else 0) if array.ndim == 2 else array[:, None]
    )
    single = table.shape[1] == 1
    joint = "_" if role[-1].isdigit() else ""
    index = pd.RangeIndex(len(table), name=POSITIONAL)
    return [
        pd.Series(values, index, name=role if single else f"{role}{joint}{j}", copy=False)
        for j, values in enumerate(table.T, 1)
    ]


def is_categorical(values: pd.Series) -> bool:
    """Whether the dtype itself says that the values are categories."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype):
        return False
    return isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary")


def as_numbers(values: pd.Series) -> np.ndarray | None:
    """The column as floats with NaN for missing, or None if it holds text or categories."""
    if is_categorical(values):
        return None
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
        return values.to_numpy().astype(float, copy=False)
    if values.dtype == object:
        real = (numbers.Real, decimal.Decimal, np.bool_)
        present = values.notna().to_numpy()
        if not all(isinstance(value, real) for value in values[present]):
            return None
        floats = np.full(len(values), np.nan)
        floats[present] = values[present].to_numpy().astype(float)
        return floats
    if types.is_complex_dtype(values.dtype):
        raise WeakIVError(f"Column {values.name!r} is complex. Pass its real part.")
    if types.is_numeric_dtype(values.dtype) or types.is_bool_dtype(values.dtype):
        return values.to_numpy(dtype=float, na_value=np.nan)
    return None


def check_not_numbers_as_text(values: pd.Series) -> None:
    """Refuse to make dummies of dates, or of what look like numbers stored as text."""
    if is_categorical(values):
        return
    name = values.name
    remedy = f"If its values are categories, write C({name}) or make it a pandas Categorical."
    kind = types.infer_dtype(values, skipna=True)
    if kind.startswith(("date", "time", "period")):
        raise WeakIVError(f"Column {name!r} holds dates. Turn them into numbers first. {remedy}")
    distinct = [str(value) for value in values.dropna().unique()[:5000]]
    filled = [text for text in distinct if text.strip().lower() not in _MISSING]
    if filled and 2 * sum(bool(_NUMBER.fullmatch(text)) for text in filled) > len(filled):
        odd = pd.to_numeric(pd.Series(distinct), errors="coerce").isna().to_numpy()
        raise WeakIVError(
            f"Column {name!r} holds numbers stored as text, such as {distinct[odd.argmax()]!r}. "
            "Convert it with pandas.to_numeric, or read the file with na_values=, thousands= "
            f"or decimal=. {remedy}"
        )


def as_categories(values: pd.Series) -> pd.Series:
    """The column as a pandas Categorical, with sorted levels unless it has its own order."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values
    plain = values.astype(object)
    return plain.where(values.notna(), np.nan).astype("category")


def codes(values: pd.Series) -> np.ndarray:
    """Number the distinct values from 0. Missing values get -1."""
    numbered, levels = pd.factorize(values)
    if not types.is_numeric_dtype(levels.dtype) or types.is_float_dtype(levels.dtype):
        # Stata and spreadsheets store a missing text id as an empty string; Arrow keeps NaN.
        texts = np.asarray(levels, dtype=object)
        blank = [j for j, v in enumerate(texts) if (isinstance(v, str) and not v.strip()) or v != v]
        numbered = np.where(np.isin(numbered, blank), -1, numbered)
    return numbered


def renumber(numbered: np.ndarray) -> np.ndarray:
    """Close the gaps that dropped rows leave in ``codes``."""
    return (np.cumsum(np.bincount(numbered) > 0) - 1)[numbered]


def combine(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Codes for the pairs of two sets of codes; -1 if either is missing."""
    pairs = pd.factorize(first.astype(np.int64) * (second.max(initial=0) + 2) + second)[0]
    return np.where((first < 0) | (second < 0), -1, pairs)
