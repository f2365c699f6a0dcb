"""Published estimates pair by position. Labels that say otherwise are an error, never ignored."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from weakiv._errors import WeakIVError, WeakIVWarning, listing, warn

#: What tells the name of the outcome's column from that of the regressor's, in the usual spellings.
_OUTCOME = re.compile(r"out|reduced|rf$|y$")
_REGRESSOR = re.compile(r"exp|first|fs$|x$|d$")


def as_table(name: str, values: object) -> object:
    """Series as the rows of a frame, so that their labels can be checked."""
    if isinstance(values, pd.Series):
        return values.to_frame().T.reset_index(drop=True)
    if not isinstance(values, list | tuple) or not any(isinstance(v, pd.Series) for v in values):
        return values
    if len(values) == 2:
        raise WeakIVError(
            f"{name} is a list of two Series, which could be its rows or its columns. Pass a frame "
            "with a row for each instrument, such as data[['outcome', 'exposure']]."
        )
    if all(isinstance(v, pd.Series) for v in values):
        return pd.DataFrame(list(values)).reset_index(drop=True)
    return values


def _shared_length(first: str, second: str) -> int:
    """How many letters two words have in common at their start."""
    pairs = enumerate(zip(first, second, strict=False))
    return next((j for j, (a, b) in pairs if a != b), min(len(first), len(second)))


def _stems(table: object) -> list[str] | None:
    """The names of two columns less what they share: "beta.x" and "beta.y" give x and y."""
    names = [str(name).lower() for name in getattr(table, "columns", ())]
    if len(names) != 2 or names[0] == names[1]:
        return None
    start = _shared_length(*names)
    end = _shared_length(*(name[start:][::-1] for name in names))
    return [name[start : len(name) - end] for name in names]


def _match(first: Sequence[str], second: Sequence[str]) -> bool:
    """Whether each stem is the other, or an abbreviation of it."""
    pairs = zip(first, second, strict=True)
    return all(a == b or (a and b and (a.startswith(b) or b.startswith(a))) for a, b in pairs)


def _regressor_first(table: object) -> bool:
    if [str(name) for name in getattr(table, "columns", ())] == ["y2", "y1"]:
        return True
    stems = _stems(table)
    return bool(stems and _REGRESSOR.match(stems[0]) and _OUTCOME.match(stems[1]))


def check_columns(coef: object) -> None:
    """Warn if the names of the columns suggest that the outcome comes second."""
    if _regressor_first(coef):
        warn(
            f"The columns of coef are {listing(getattr(coef, 'columns', ()))}, and the first is "
            "taken for the outcome. If it is the exposure or the first stage, change their order.",
            WeakIVWarning,
        )


def check_standard_errors(coef: object, se: object) -> None:
    """Refuse standard errors whose labels put them in another order than the estimates."""
    rows = [table.index for table in (coef, se) if isinstance(table, pd.DataFrame)]
    if len(rows) == 2 and len(rows[0]) == len(rows[1]) and not rows[0].equals(rows[1]):
        raise WeakIVError(
            "coef and se have different row labels, or the same ones in another order. Align them, "
            "as with se.loc[coef.index], or pass arrays to pair the rows by position."
        )
    own, other = _stems(coef), _stems(se)
    crossed = own and other and _match(own, other[::-1]) and not _match(own, other)
    if crossed or (_regressor_first(se) and not _regressor_first(coef)):
        raise WeakIVError(
            f"The columns of se, {listing(getattr(se, 'columns', ()))}, seem to be in the opposite "
            "order to those of coef. Put the outcome first in both, or pass arrays to pair the "
            "columns by position."
        )


def check_covariance(coef: object, cov: object) -> None:
    """Refuse a covariance whose labels are not those of coef's first column and then its second."""
    if not isinstance(cov, pd.DataFrame):
        return
    if set(cov.index) == set(cov.columns) and not cov.index.equals(cov.columns):
        raise WeakIVError("cov has its rows and its columns in different orders. Use one for both.")
    if not isinstance(coef, pd.DataFrame) or len(cov) != coef.size:
        return
    rows, columns = coef.index.to_numpy(), coef.columns.to_numpy()
    orders = np.tile(rows, len(columns)).tolist(), np.repeat(columns, len(rows)).tolist()
    for level in range(cov.index.nlevels):
        labels = cov.index.get_level_values(level).tolist()
        if labels not in orders and any(set(labels) == set(order) for order in orders):
            raise WeakIVError(
                "The labels of cov are in another order than those of coef. It must cover every "
                "row of coef's first column, and then every row of its second."
            )


def row_labels(coef: object) -> tuple[str, ...] | None:
    """The names of the instruments, if they have any."""
    if not isinstance(coef, pd.DataFrame) or coef.index.equals(pd.RangeIndex(len(coef))):
        return None
    return tuple(map(str, coef.index))
