"""The error for a formula that fails, with the spelling that was probably wanted."""

from __future__ import annotations

import re

from weakiv._errors import WeakIVError

CONDITIONS = "Join conditions as in (a > 0) & (b < 1), with | for 'or' and ~ for 'not'"
STATA = "Stata's i.g, c.x, a#b, a##b and L.x are written C(g), x, a:b, a*b and l(x)."
_GENERAL = (
    "Wrap Python expressions in I(...) and odd names in `backticks`, or compute the columns first "
    "and list them."
)
#: How each of our functions is called, by its inner name.
_USAGE = {
    "_categories": "Write C(g), C(g, Treatment('a')) to choose the reference, or C(g, levels=[]).",
    "_interaction": "Write i(g), i(g, ref=), i(g, x, ref=) or i(g, h, ref=, ref2=).",
    "_lags": "Write l(x, 1), f(x, 1) or d(x, 1), or l(x, 1:3) for several distances.",
}
#: Other libraries' words that would puzzle the user, our words for them, and the remedy.
_TRANSLATIONS = [
    (
        r"The truth value of a",
        "it asks whether a whole column is true",
        f"{CONDITIONS}, and use np.where, np.maximum, np.minimum and .isin() for if, max, min "
        "and in.",
    ),
    (
        r"Numeric literals|numerical scaling",
        "a formula lists terms, and does no arithmetic with numbers",
        "Wrap the arithmetic, as in I(x / 100).",
    ),
    (r"`\.` operator", "'.' does not stand for the other columns", "List them."),
    (r"Unknown operator '#", "# is not an operator", STATA),
    (
        r"not 'Series'|convert the series",
        "it applies a function of one number to a whole column",
        "Use numpy's, as in np.log(x), or x.astype(int).",
    ),
    (
        r"'(Numbers|Categories)'",
        "it computes with a term that gives several columns",
        "Compute first, as in l(x**2, 1:2) or C(x > 0), and interact terms with ':'.",
    ),
]


def unreadable(role: str, text: str, error: Exception, cause: str = "") -> WeakIVError:
    """The error for a formula that fails. ``cause`` is what the caller knows of the reason."""
    said = error.msg if isinstance(error, SyntaxError) else str(error)
    reason = said.partition("\n")[0].partition(". Maybe")[0].rstrip(".") or type(error).__name__
    translated = ((ours, fix) for words, ours, fix in _TRANSLATIONS if re.search(words, reason))
    reason, remedy = next(translated, (reason, cause or _GENERAL))
    if (call := re.match(r"(?:Vocabulary\.)?(\w+)\(\)", reason)) and call[1] in _USAGE:
        keyword = re.search(r"unexpected keyword argument '(\w+)'", reason)
        reason = f"there is no {keyword[1]}=" if keyword else "the arguments do not fit"
        remedy = _USAGE[call[1]]
    return WeakIVError(f"Could not evaluate {role}={text!r}: {reason}. {remedy}")
