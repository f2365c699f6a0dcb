"""Checks of the scalar and array arguments that every stage shares."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from weakiv._errors import WeakIVError, unknown

T = TypeVar("T")

#: Past this many instruments the factorisations behind CLR and CIL outgrow a laptop.
MAX_INSTRUMENTS = 300


def choose(kind: str, value: object, options: Mapping[str, T]) -> T:
    """Look a name up in any letter case."""
    if isinstance(value, str):
        for name, option in options.items():
            if name.lower() == value.lower():
                return option
    raise unknown(kind, value, options)


def check_number(name: str, value: object) -> float:
    """Return a finite real number as a float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not math.isfinite(value):
        raise WeakIVError(f"{name} must be a finite number, not {value}.")
    return float(value)


def check_share(name: str, value: object) -> float:
    """Return a number strictly between 0 and 1."""
    share = check_number(name, value)
    if not 0 < share < 1:
        raise WeakIVError(f"{name} must lie between 0 and 1, not {value}. For 5%, pass 0.05.")
    return share


def check_count(name: str, value: object, least: int, most: float = math.inf) -> int:
    """Return a whole number within limits."""
    number = check_number(name, value)
    if number != int(number) or not least <= number <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise WeakIVError(f"{name} must be a whole number {limits}, not {value!r}.")
    return int(number)


def check_flag(name: str, value: object) -> bool:
    """Return True or False, and refuse what is merely truthy."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_array(name: str, values: object) -> np.ndarray:
    """Return a float copy of an array of finite numbers."""
    try:
        if np.asarray(values).dtype.kind == "c":
            raise TypeError("they are complex")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise WeakIVError(f"{name} must be an array of real numbers: {error}.") from None
    if not np.isfinite(array).all():
        raise WeakIVError(f"{name} holds missing or infinite values; all must be finite.")
    return array


def check_vector(name: str, values: object) -> np.ndarray:
    """Return a non-empty list of finite numbers as an array."""
    vector = np.atleast_1d(check_array(name, values))
    if vector.ndim != 1 or not vector.size:
        raise WeakIVError(f"{name} must be a flat list of numbers; its shape is {vector.shape}.")
    return vector


def check_instrument_count(k: int) -> None:
    """Refuse more instruments than the stated limit."""
    if k > MAX_INSTRUMENTS:
        raise WeakIVError(
            f"There are {k:,} instruments, and the limit is {MAX_INSTRUMENTS}. Use fewer, or "
            "check that a numeric column is not being read as categories."
        )
