"""The caller's variables."""

from __future__ import annotations

import inspect
from collections import ChainMap
from collections.abc import Iterator, Mapping
from functools import cached_property

from weakiv._errors import users_frame


class CallersScope(Mapping[str, object]):
    """The variables of the first frame outside this package, for formulas to use.

    They are read only when one is wanted: up to Python 3.12, reading a function's variables keeps
    them all alive until it returns.
    """

    def __init__(self) -> None:
        self._frame = users_frame()[0]

    @cached_property
    def _variables(self) -> Mapping[str, object]:
        return ChainMap(dict(self._frame.f_locals), self._frame.f_globals)

    def __getitem__(self, name: str) -> object:
        code = self._frame.f_code
        is_function = bool(code.co_flags & inspect.CO_OPTIMIZED)
        if is_function and name not in (*code.co_varnames, *code.co_cellvars, *code.co_freevars):
            return self._frame.f_globals[name]
        return self._variables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)
