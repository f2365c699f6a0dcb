"""Making sure that values which are matched by position belong to the same row."""

from __future__ import annotations

import numpy as np
import pandas as pd

from weakiv._errors import WeakIVError
from weakiv._sample import columns as col


class Aligner:
    """Checks that inputs, which are matched by position, describe the same rows."""

    def __init__(
        self, data: pd.DataFrame | None, total: int | None = None, index: pd.Index | None = None
    ) -> None:
        self.first = "data" if data is not None else "the model's input"
        self.total = len(data) if data is not None else total
        index = index if data is None else data.index
        self._seen: list[tuple[str, pd.Index]] = [] if index is None else [(self.first, index)]

    @property
    def index(self) -> pd.Index | None:
        """The labels of the rows: those of the data, or else of the first input that has any."""
        return self._seen[0][1] if self._seen else None

    def check(self, role: str, series: list[pd.Series]) -> list[pd.Series]:
        """Return the columns if they have the length, and no other order, of those before."""
        for values in series:
            if self.total is None:
                self.first, self.total = role, len(values)
            if len(values) != self.total:
                raise WeakIVError(
                    f"{role} has {len(values):,} rows but {self.first} has {self.total:,}. Give "
                    "every input the same length; rows with missing values are dropped for you."
                )
            index = values.index
            if index.name == col.POSITIONAL or any(index.equals(seen) for _, seen in self._seen):
                continue
            for other, seen in self._seen:
                if _is_reordering(index, seen):
                    raise WeakIVError(
                        f"{role} has the rows of {other} in another order. Put them in the same "
                        "order, or pass .to_numpy() to match rows by position."
                    )
            self._seen.append((role, index))
        return series


def _is_reordering(first: pd.Index, second: pd.Index) -> bool:
    """Whether two indexes that are not equal hold the same labels, each as often."""
    if first.nlevels != second.nlevels:
        return False
    if first.nlevels > 1 and first.names != second.names and set(first.names) == set(second.names):
        first = first.reorder_levels(second.names)
        if first.equals(second):
            return False
    numbered = pd.factorize(first.append(second).to_flat_index(), use_na_sentinel=False)[0]
    return bool((np.sort(numbered[: len(first)]) == np.sort(numbered[len(first) :])).all())


def other_rows(role: str, source: str) -> WeakIVError:
    """The error for a term whose values cannot be matched to the rows."""
    return WeakIVError(
        f"In {role}, {source} has other rows than the index of data, or has them in another order. "
        "Add it to data as a column, or use .to_numpy() to match rows by position."
    )


def assign(values: pd.Series | pd.DataFrame, index: pd.Index) -> pd.Series | pd.DataFrame | None:
    """The values as ``data[name] = values`` places them, or None if they are not data's rows."""
    labels = values.index
    if labels.equals(index):
        return values
    # A mean by group is labelled by group, and pandas would take those labels for rows.
    if labels.names == index.names and labels.is_unique and index.is_unique:
        return values.reindex(index) if labels.isin(index).all() else None
    return None
