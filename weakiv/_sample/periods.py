"""Turning integers, dates or periods into a count of periods."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandas.api import types

from weakiv._errors import CovarianceWarning, WeakIVError, warn
from weakiv._sample.columns import as_numbers, is_categorical

#: What a date code multiplies the year by, and its last quarter, month or week.
_CODES = ((10, 4), (100, 12), (100, 53), (10_000, 12))


def count_periods(values: pd.Series) -> np.ndarray:
    """Number the periods from 0, keeping the gaps. ``values`` has nothing missing.

    One period is the largest step that divides every gap, so that census years or
    quarterly dates are consecutive.
    """
    if is_categorical(values):
        values = values.astype(object).infer_objects()
    kind = types.infer_dtype(values)
    if kind == "period":
        ticks = pd.PeriodIndex(values).asi8
    elif kind.startswith("date") or values.dtype.kind == "M":
        ticks = _from_dates(pd.DatetimeIndex(pd.to_datetime(values.to_numpy())))
    else:
        ticks = _from_numbers(values)
    ticks = ticks - ticks.min()
    periods = ticks // max(int(np.gcd.reduce(ticks)), 1)
    gaps = np.diff(np.unique(periods))
    if len(gaps) and np.median(gaps) > 1:
        warn(
            f"time={values.name!r} is unevenly spaced: its values are typically "
            f"{np.median(gaps):,.0f} periods apart, so a lag reaches fewer rows than it seems "
            "to, or none. Pass pandas periods, or consecutive integers.",
            CovarianceWarning,
        )
    return periods


def _from_numbers(values: pd.Series) -> np.ndarray:
    numbers = as_numbers(values)
    whole = None if numbers is None else np.isfinite(numbers) & (numbers == np.round(numbers))
    if numbers is None or whole is None or not whole.all():
        example = values.to_numpy(dtype=object)[0 if whole is None else whole.argmin()]
        raise WeakIVError(
            f"time={values.name!r} holds {example!r}, and must hold integers, dates or periods. "
            "Convert it with pandas.to_datetime or pandas.PeriodIndex."
        )
    ticks = numbers.astype(np.int64)
    if _are_date_codes(np.unique(ticks)):
        warn(
            f"time={values.name!r} looks like date codes ({ticks.max()}), but is read as a count "
            "of periods, with a gap at each new month or year. Pass dates or periods instead.",
            CovarianceWarning,
        )
    return ticks


def _are_date_codes(codes: np.ndarray) -> bool:
    """Whether sorted integers spell dates, as 19901, 199012, 9012, 901231 and 19901231 do."""
    for base, last in _CODES:
        year, within = np.divmod(codes, base)
        month, day = np.divmod(within, 100) if base > 100 else (within, np.ones(1))
        if not (1 <= month.min() <= month.max() <= last and 1 <= day.min() <= day.max() <= 31):
            continue
        crosses = codes[0] // min(base, 100) != codes[-1] // min(base, 100)
        # Two-digit years are taken as such only with months, which few other numbers all spell.
        short = last == 12 and 0 <= year[0] <= year[-1] < 100 and len(np.unique(within)) > 2
        if crosses and within.min() < within.max() and (short or 1500 < year[0] <= year[-1] < 2200):
            return True
    return False


def _from_dates(dates: pd.DatetimeIndex) -> np.ndarray:
    local = dates.tz_localize(None).to_numpy()
    distinct = len(dates.unique())
    days = local.astype("datetime64[D]")
    if len(np.unique(days)) < distinct:
        return dates.asi8
    months = local.astype("datetime64[M]")
    if len(np.unique(months)) == distinct:
        return months.astype(np.int64)
    weeks = (days.astype(np.int64) + 3) // 7  # from Monday, so a holiday does not move the week
    if len(np.unique(weeks)) == distinct:
        return weeks
    if np.is_busday(days).all():  # trading days: a weekend is no gap
        return np.busday_count(days.min(), days)
    return days.astype(np.int64)
