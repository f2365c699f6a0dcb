"""A weight function that the user gave to ``CIL`` or ``CLC``: its name, and checked calls of it."""

from __future__ import annotations

import uuid
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from weakiv._errors import WeakIVError
from weakiv._storage.state import Stored

Function = Callable[..., ArrayLike]

_NAMES: WeakKeyDictionary[Function, str] = WeakKeyDictionary()
#: Names by id, for callables that cannot be weak keys. Holding each keeps its id from being reused.
_HELD_NAMES: dict[int, tuple[Function, str]] = {}
_USES: Counter[str] = Counter()
#: A function may round differently from one call to the next, but by no more than this.
_REPEATABLE = 1e-6


def _new_name(function: Function) -> str:
    name = str(getattr(function, "__name__", type(function).__name__)).strip("<>")
    _USES[name] += 1
    return name if _USES[name] == 1 else f"{name} {_USES[name]}"


def name_of(function: Function) -> str:
    """The function's name, numbered if another function has had it in this process."""
    try:
        return _NAMES.get(function) or _NAMES.setdefault(function, _new_name(function))
    except TypeError:
        if id(function) not in _HELD_NAMES:
            _HELD_NAMES[id(function)] = function, _new_name(function)
        return _HELD_NAMES[id(function)][1]


@dataclass(frozen=True)
class Supplied(Stored, tag="Supplied"):
    """The user's function, whose argument is called ``variable`` in error messages.

    Confidence sets are cached by their test. One function can stand for two weights, if it reads a
    variable that changes in between, so the function itself is not a safe key. Each of these
    objects has a random identity instead, and is equal only to its own copies.
    """

    function: Function = field(compare=False)
    variable: str
    identity: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def name(self) -> str:
        return name_of(self.function)

    def error(self, problem: str) -> WeakIVError:
        return WeakIVError(f"The weight function {self.name!r} {problem}")

    def __call__(self, points: np.ndarray | np.float64) -> np.ndarray:
        """The function's value at each point. If it returns one number, that serves them all."""
        given = f"an array of {self.variable}" if points.ndim else f"{self.variable} = {points:.6g}"
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(points.copy()))
        except Exception as error:
            hint = " If it was written for one number, pass np.vectorize(weight, otypes=[float])."
            raise self.error(
                f"was called with {given}, and raised {type(error).__name__}: "
                f"{str(error).rstrip('.')}.{hint if points.ndim else ''}"
            ) from error
        if values.dtype.kind not in "biuf":
            example = values.ravel()[:1].tolist()
            raise self.error(f"must return real numbers, and for {given} it returned {example}.")
        if values.size == 1 and (not values.ndim or points.size == 1):
            return np.full(points.shape, values.item(), float)
        if values.shape != points.shape:
            raise self.error(
                f"must return one number for each {self.variable}: shape {points.shape}, and not "
                f"{values.shape}."
            )
        return values.astype(float)

    def check_unchanged(self, before: np.ndarray, now: np.ndarray) -> None:
        """Refuse to go on if what was computed from the function no longer holds."""
        if not np.allclose(now, before, rtol=_REPEATABLE, atol=0):
            raise self.error(
                "no longer returns what it did when this test was first used. If you changed a "
                "variable that it reads, make the test again. It must not draw random numbers."
            )
