"""Errors and warnings, and the wording that they share."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType

USE_AUTO = "Use fit(inference='auto')."


class WeakIVError(ValueError):
    """The data or the options do not allow the requested calculation."""


class SingularCovarianceError(WeakIVError):
    """A test needs a covariance matrix of higher rank than the data give."""


class WeakIVWarning(UserWarning):
    """Base class of every warning that weakiv gives."""


class CollinearityWarning(WeakIVWarning):
    """A control or an instrument was left out because other columns explain it exactly."""


class CovarianceWarning(WeakIVWarning):
    """A covariance matrix was repaired, or rests on a doubtful reading of the data."""


class GridWarning(WeakIVWarning):
    """A confidence set goes past the grid, or has a piece that the grid missed."""


class SmallSampleWarning(WeakIVWarning):
    """The sample is too small for the chosen inference to keep its size."""


def users_frame() -> tuple[FrameType, int]:
    """The first frame outside this package, and its stack level as seen from the caller."""
    root = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(root):
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package."""
    warnings.warn(message, category, stacklevel=users_frame()[1])


def listing(names: Iterable[object], most: int = 20) -> str:
    """Quote some names, and count the rest."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def counted(count: float, noun: str) -> str:
    """A count with its noun, as in "1 instrument" or "1,200 rows"."""
    return f"{count:,.0f} {noun}{'' if round(count) == 1 else 's'}"


def unknown(kind: str, value: object, valid: Iterable[object]) -> WeakIVError:
    """Build the error for a name that does not exist, with the nearest that do."""
    names = list(valid)
    lowered = {str(name).lower(): name for name in names}
    close = difflib.get_close_matches(str(value).lower(), lowered, n=3, cutoff=0.55)
    hint = f" Did you mean {' or '.join(repr(lowered[c]) for c in close)}?" if close else ""
    return WeakIVError(f"Unknown {kind} {value!r}.{hint} Choose from {listing(names)}.")
