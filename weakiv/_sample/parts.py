"""A part of the model (y1, y2, X or Z) that is given as column names or arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from weakiv._errors import WeakIVError
from weakiv._sample import columns as col
from weakiv._sample.blocks import Block
from weakiv._sample.pieces import Piece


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

    def build(self, rows: np.ndarray, intercept: bool) -> list[Piece]:
        """The columns on the given rows."""
        built: list[Piece] = []
        for values, numbers in zip(self.series, self.numbers, strict=True):
            name = str(values.name)
            if numbers is not None:
                built.append(Piece((name,), numbers[rows]))
                continue
            levels = col.as_categories(values.iloc[rows]).cat.remove_unused_categories().cat
            if len(levels.categories) == 1:
                built.append(Piece((name,), np.ones(len(rows))))
                continue
            block = Block.of(levels.codes.to_numpy().astype(np.intp))
            names = [f"{name}[{'T.' if intercept else ''}{level}]" for level in levels.categories]
            kept = block.select(np.arange(block.width) >= intercept)
            built.append(Piece(tuple(names[intercept:]), kept, name))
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
