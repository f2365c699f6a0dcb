"""The text of a formula: its quoted names, and its parts in linearmodels' or fixest's syntax."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from weakiv._errors import WeakIVError

_SYNTAX = "Write 'y ~ x + [d ~ z1 + z2]' or 'y ~ x | fe | d ~ z1 + z2'."
#: A name in backticks, or else a string, which may hold backticks of its own.
_BACKTICKS = re.compile(r"""`([^`]+)`|'[^']*'|"[^"]*\"""")
_ALIAS = re.compile(r"_quoted_\d+_")


class Quoted:
    """Identifiers that stand in for names which Python could not read.

    Attributes
    ----------
    names : dict
        The name for each identifier.
    """

    def __init__(self) -> None:
        self.names: dict[str, str] = {}

    def alias(self, name: str) -> str:
        known = {name: alias for alias, name in self.names.items()}
        self.names[alias := known.get(name, f"_quoted_{len(known)}_")] = name
        return alias

    def hide(self, text: str) -> str:
        """The text with an identifier for each name in backticks."""
        return _BACKTICKS.sub(lambda found: self.alias(found[1]) if found[1] else found[0], text)

    def show(self, text: str) -> str:
        """The text with its names back: in backticks, unless it is one name and no more."""
        return self.names.get(text) or _ALIAS.sub(lambda alias: f"`{self.names[alias[0]]}`", text)


class FormulaParts(NamedTuple):
    y1: str
    y2: str
    X: str
    Z: str
    absorb: str


def _depths(text: str) -> Iterator[tuple[int, str, int]]:
    """Each character outside quotes, with its position and the number of brackets around it."""
    depth, quote = 0, ""
    for i, char in enumerate(text):
        if quote:
            quote = "" if char == quote else quote
        elif char in "`'\"":
            quote = char
        else:
            if char in ")]}":
                depth -= 1
            yield i, char, depth
            if char in "([{":
                depth += 1


def split_outside_brackets(text: str, separators: str) -> list[str]:
    """Split at the separators that are in no bracket and no quotes."""
    cuts = [i for i, char, depth in _depths(text) if depth == 0 and char in separators]
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _sides(text: str, formula: str) -> list[str]:
    sides = [side.strip() for side in split_outside_brackets(text, "~")]
    if len(sides) != 2 or not all(sides):
        raise WeakIVError(f"Could not read {text.strip()!r} in the formula {formula!r}. {_SYNTAX}")
    return sides


def split_formula(formula: str) -> FormulaParts:
    """Find the outcome, the endogenous regressors, the controls, the instruments and effects."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}. {_SYNTAX}")
    main, *rest = split_outside_brackets(formula, "|")
    y1, right = _sides(main, formula)
    terms = [term.strip() for term in split_outside_brackets(right, "+")]
    stages = [term for term in terms if term.startswith("[")]
    controls = " + ".join(term for term in terms if not term.startswith("["))
    if len(stages) == 1 and len(rest) <= 1 and not any("~" in part for part in rest):
        close = next((i for i, c, depth in _depths(stages[0]) if c == "]" and depth == 0), 0)
        y2, Z = _sides(stages[0][1:close], formula)
        tail = stages[0][close + 1 :].strip()
        if tail and not tail.startswith("-"):  # as in "[d ~ z] - 1"
            raise WeakIVError(
                f"The bracket in {formula!r} is followed by {tail!r}. Write interactions inside "
                "it, as in [d + d:w ~ z + z:w]."
            )
        controls = f"{controls or 1} {tail}".strip()
        effects = rest
    elif not stages and len(rest) in (1, 2) and "~" in rest[-1]:
        y2, Z = _sides(rest[-1], formula)
        effects = rest[:-1]
    else:
        raise WeakIVError(
            f"The formula {formula!r} must name the endogenous regressors and their instruments "
            f"exactly once. {_SYNTAX}"
        )
    absorb = effects[0].strip() if effects else ""
    return FormulaParts(
        y1, y2, "" if controls == "1" else controls, Z, "" if absorb in ("0", "1") else absorb
    )
