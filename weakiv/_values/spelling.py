"""Two spellings of one thing: of a keyword, and of a term in a formula."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterable
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

#: A quoted string, a word or number, or any other single character that is not a space.
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|[\w.]+|\S""")


def method_or_methods(function: Callable[P, T]) -> Callable[P, T]:
    """Let a function with the parameter ``method`` take ``methods=`` too, or the reverse."""
    names = list(inspect.signature(function).parameters)
    own, other = ("method", "methods") if "method" in names else ("methods", "method")

    @wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        if other in keywords:
            if own in keywords or own in names[: len(args)]:
                raise TypeError(f"{function.__name__} takes method= or methods=, and not both.")
            keywords[own] = keywords.pop(other)
        return function(*args, **keywords)

    return call


def tokens(text: str) -> list[re.Match[str]]:
    """The words, strings and signs of some text, less any backticks around a name."""
    return [token for token in _TOKEN.finditer(text) if token[0] != "`"]


def normal_form(name: str) -> tuple[str, ...]:
    """What "l(d,1)" and "l(d, 1)" have in common: all but spaces, backticks and kind of quotes."""
    return tuple(re.sub(r'^"(.*)"$', r"'\1'", token[0]) for token in tokens(name))


def find_name(name: str, names: Iterable[str]) -> str | None:
    """The one of ``names`` that is spelled just so, or else the only one with that normal form."""
    listed, wanted = list(names), normal_form(name)
    if name in listed:
        return name
    same = {other for other in listed if normal_form(other) == wanted}
    return same.pop() if len(same) == 1 else None
