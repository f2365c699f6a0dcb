"""The leads, sums and lags of a local projection, made on all rows before any is dropped."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from weakiv._errors import WeakIVError, listing
from weakiv._sample import columns as col
from weakiv._sample.align import Aligner
from weakiv._sample.build import formula_context
from weakiv._sample.labels import read_labels
from weakiv._sample.lags import Timeline
from weakiv._sample.parts import read_part
from weakiv._sample.sample import read_single

Named = tuple[str, np.ndarray]
#: Independent instruments give a period's sum the variance of its parts. This many times that
#: shows a shock that the units share.
_SHARED_SHOCK = 3.0


class LeadsAndLags:
    """The columns of y1, y2, Z and ``lagged``, and their place in time."""

    def __init__(
        self,
        arguments: Mapping[str, object],
        data: pd.DataFrame | None,
        scope: Mapping[str, object],
    ) -> None:
        time, panel, aligner = arguments["time"], arguments["panel"], Aligner(data)
        if panel is not None and time is None:
            raise WeakIVError("panel= needs time=, a column of integers, dates or periods.")
        context = None if data is None else formula_context(arguments, data, scope)
        read_part("X", arguments["X"], context, aligner)
        #: Whether X has lags of its own, which need the time and the panel.
        self.controls_lag = context is not None and context.lagged
        roles = ("y1", "y2", "Z", "lagged")
        parts = [read_part(role, arguments[role], context, aligner) for role in roles]
        self.total = aligner.total or 0
        self.y1, self.y2, self.Z, lagged = (part.on_all_rows(self.total) for part in parts)
        if len(self.y1) != 1:
            names = listing(name for name, _ in self.y1) or "none"
            raise WeakIVError(f"y1 must be one numeric column, and it gives {names}.")
        default = arguments["lagged"] is None
        self.lagged = _distinct([*self.y1, *self.y2, *self.Z] if default else lagged)

        given = read_single("time", time, data, aligner)
        if given is None and data is not None and data.index.nlevels > 1:
            raise WeakIVError("data has a MultiIndex. Name its levels as time= and panel=.")
        self.time = self.column("row", np.arange(self.total)) if given is None else given
        units = [labels.codes for labels in read_labels("panel", panel, data, aligner)]
        timeline = Timeline(self.time, functools.reduce(col.combine, units) if units else None)
        self._earlier = functools.cache(timeline.earlier)

    def column(self, name: str, values: np.ndarray) -> pd.Series:
        """A column that is matched with the data by position."""
        return pd.Series(values, pd.RangeIndex(self.total, name=col.POSITIONAL), name=name)

    def _lag(self, values: np.ndarray, periods: int) -> np.ndarray:
        positions = self._earlier(periods)
        return np.where(positions >= 0, values[positions], np.nan)

    def lags(self, count: int) -> Iterator[pd.Series]:
        """Lags 1 to ``count`` of each lagged series."""
        for name, values in self.lagged:
            for lag in range(1, count + 1):
                yield self.column(f"l({name}, {lag})", self._lag(values, lag))

    def ahead(self, values: np.ndarray, horizon: int, summed: bool) -> np.ndarray:
        """The value at t + horizon, or the sum from t to there."""
        leads = range(horizon + 1) if summed else [horizon]
        return functools.reduce(np.add, (self._lag(values, -lead) for lead in leads))

    def shares_shocks(self) -> bool:
        """Whether an instrument moves together across the units of a period."""
        periods = col.codes(self.time)
        for _, values in self.Z:
            known = ~np.isnan(values) & (periods >= 0)
            centred = values[known] - values[known].mean()
            sums = np.bincount(periods[known], centred)
            most = np.bincount(periods[known]).max()
            if sums @ sums > min(_SHARED_SHOCK, 0.75 * most) * (centred @ centred):
                return bool(most > 1)
        return False


def _distinct(columns: Sequence[Named]) -> list[Named]:
    kept: list[Named] = []
    for name, values in columns:
        if not any(np.array_equal(values, other, equal_nan=True) for _, other in kept):
            kept.append((name, values))
    return kept
