"""A part of the model (y1, y2, X or Z) that is given as column names or arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakiv._checks import MAX_INSTRUMENTS, check_instrument_count
from weakiv._errors import WeakIVError
from weakiv._sample import columns as col

MAX_CONTROLS = 5000


@dataclass(frozen=True)
class Column:
    """One numeric column. ``term`` names the categorical term that a dummy came from."""

    name: str
    values: np.ndarray
    term: str | None = None


def check_width(role: str, count: int, source: str) -> None:
    """Refuse before building a matrix that could only be refused, slowly, afterwards."""
    if role == "Z" and count > 2 * MAX_INSTRUMENTS:  # half may yet prove redundant
        check_instrument_count(count)
    if count > MAX_CONTROLS:
        raise WeakIVError(
            f"{role} would have {count:,} columns ({source}), and the limit is {MAX_CONTROLS:,}. "
            "Pass fixed effects as absorb= and not as dummies."
        )


def text_outcome(values: pd.Series) -> WeakIVError:
    example = next(iter(values.dropna().to_numpy(dtype=object)), None)
    return WeakIVError(
        f"The outcome {values.name!r} holds text or categories, such as {example!r}. "
        "Recode it as numbers."
    )


class ColumnPart:
    """Columns taken as they are; text and categories become dummies."""

    has_intercept: bool | None = None

    def __init__(self, role: str, series: list[pd.Series]) -> None:
        check_width(role, len(series), "as given")
        self.role, self.series = role, series
        self.numbers = [col.as_numbers(values) for values in series]
        for values, numbers in zip(series, self.numbers, strict=True):
            if numbers is None:
                col.check_not_numbers_as_text(values)
                if role == "y1":
                    raise text_outcome(values)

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
            check_width(self.role, len(built) + len(levels.categories), f"mostly from {name!r}")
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
