"""Moving a column through time, within units."""

from __future__ import annotations

import numpy as np
import pandas as pd

from weakiv._errors import WeakIVError
from weakiv._sample import columns as col
from weakiv._sample.periods import count_periods


class Timeline:
    """Where each row of the data lies in time, and in which unit. Rows may come in any order.

    Parameters
    ----------
    time : Series
        Integers, dates or periods, on every row of the data.
    units : array, optional
        The code of each row's unit, or -1. Without it the rows are one series.
    """

    def __init__(self, time: pd.Series, units: np.ndarray | None = None) -> None:
        time = col.clean(time)
        placed = ~col.is_missing(time) & (True if units is None else units >= 0)
        self._total, self._rows = len(time), np.flatnonzero(placed)
        if not placed.any():
            raise WeakIVError(f"No row has both a unit and a period in time={time.name!r}.")
        periods = count_periods(time.iloc[self._rows])
        self._periods, self._ranks = np.unique(periods, return_inverse=True)
        self._starts = 0 if units is None else units[placed].astype(np.int64) * len(self._periods)
        self._keys = pd.Index(self._starts + self._ranks)
        if not self._keys.is_unique:
            period = time.to_numpy(dtype=object)[self._rows[self._keys.duplicated().argmax()]]
            where, remedy = (
                ("", "For a panel, pass the unit's id as panel=.")
                if units is None
                else (" in one unit", "Remove the duplicate, or check panel=.")
            )
            raise WeakIVError(
                f"Period {period} of time={time.name!r} has more than one row{where}, so lags are "
                f"not defined. {remedy}"
            )

    def earlier(self, periods: int) -> np.ndarray:
        """For each row, the position of its unit's row so many periods before, or -1."""
        wanted = self._periods - periods
        ranks = np.minimum(np.searchsorted(self._periods, wanted), len(wanted) - 1)
        found = self._keys.get_indexer(self._starts + ranks[self._ranks])
        exists = (self._periods[ranks] == wanted)[self._ranks] & (found >= 0)
        positions = np.full(self._total, -1)
        positions[self._rows[exists]] = self._rows[found[exists]]
        return positions

    def shift(self, values: pd.Series, periods: int) -> pd.Series:
        """The lag of a column, or for negative ``periods`` its lead. A gap gives NaN."""
        positions = self.earlier(periods)
        values = values.astype(float) if values.dtype == bool else values
        return values.take(positions).set_axis(values.index).where(positions >= 0)
