"""Text as LaTeX that pdflatex compiles with no package but booktabs."""

from __future__ import annotations

import re
import unicodedata

#: Each character, followed by its command in mathematics.
_SYMBOLS = """
    αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa
    λlambda μmu νnu ξxi πpi ρrho ςvarsigma σsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega
    ΓGamma ΔDelta ∆Delta ΘTheta ΛLambda ΞXi ΠPi ∏Pi ΣSigma ∑Sigma ΥUpsilon ΦPhi ΨPsi ΩOmega
    ≥geq ≤leq ≠neq ≈approx ∼sim ≡equiv ×times ÷div ±pm ∓mp ·cdot ⋅cdot ∗ast ∞infty ∂partial ∇nabla
    ∫int √surd ∈in ∉notin ∪cup ∩cap ⊂subset ∧wedge ∨vee →rightarrow ←leftarrow ↔leftrightarrow
    ↑uparrow ↓downarrow ⇒Rightarrow ℓell ∅emptyset ⊥perp ∝propto ⊗otimes
"""
_REPLACED = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",  # the default font has a closing quote in its place
    "−": "$-$",
    "′": "$'$",
    **{entry[0]: f"$\\{entry[1:]}$" for entry in _SYMBOLS.split()},
    # TeX has no commands for the Greek letters that look like Latin ones.
    **dict(zip("οΑΒΕΖΗΙΚΜΝΟΡΤΧ", "oABEZHIKMNOPTX", strict=True)),
}
#: What LaTeX reads as it is, in its default font encoding.
_NATIVE = frozenset("ßæÆœŒøØłŁı¡¿£€¥¢§¶©®°†‡•…‰–—‘’“”")
_COMBINING = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327"
_ACCENTS = dict(zip(_COMBINING, "`'^~=u.\"rHvdc", strict=True))
_MATH_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0307": "dot"}
_SCRIPTS = {"<super>": "textsuperscript", "<sub>": "textsubscript"}
#: The fonts that a wide table tries in turn, each with the points on either side of a column.
_SIZES = (
    ("", 4),
    ("", 2),
    (r"\small", 2),
    (r"\footnotesize", 2),
    (r"\scriptsize", 2),
    (r"\tiny", 2),
)


def _character(char: str) -> str:
    if char in _REPLACED:
        return _REPLACED[char]
    if (char.isascii() and char.isprintable()) or char in _NATIVE:
        return char
    simpler = unicodedata.normalize("NFKD", char).replace("\u2044", "/")
    if simpler == char:  # pdflatex has no glyph for it, and would stop
        return f"\\textless{{}}U+{ord(char):04X}\\textgreater{{}}"
    script = _SCRIPTS.get(unicodedata.decomposition(char).partition(" ")[0])
    return f"\\{script}{{{_characters(simpler)}}}" if script else _characters(simpler)


def _characters(text: str) -> str:
    parts: list[str] = []
    for char in text:
        if parts and parts[-1].startswith("$") and char in _MATH_ACCENTS:
            parts[-1] = f"$\\{_MATH_ACCENTS[char]}{{{parts[-1][1:-1]}}}$"
        elif parts and char in _ACCENTS:
            parts[-1] = f"\\{_ACCENTS[char]}{{{parts[-1]}}}"
        else:
            parts.append(_character(char))
    return "".join(parts)


def escape(text: str) -> str:
    """Text that TeX will print as it is."""
    escaped = re.sub(r"-(?=-)", "-{}", _characters(text))
    return "{}" + escaped if escaped.startswith(("[", "*")) else escaped  # else read as part of \\


def mathematics(text: str) -> str:
    """A number or an interval, with real minus signs, powers of ten and infinities."""
    text = re.sub(r"e([-+])0*(\d+)", lambda m: rf"\times 10^{{{int(m[1] + m[2])}}}", text)
    return "$" + text.replace("inf", r"\infty").replace("U ", r"\cup\ ").replace("<", "{<}") + "$"


def fitted(tabular: str) -> str:
    """A tabular in the largest of the usual sizes that fits the line.

    If none does it is scaled down, provided that the document has loaded graphicx.
    """
    lines = [r"\begingroup\def\weakivtable{%", tabular + "}%", r"\sbox0{\weakivtable}%"]
    for size, gap in _SIZES:
        smaller = rf"\sbox0{{{size}\tabcolsep={gap}pt\weakivtable}}"
        lines.append(rf"\ifdim\wd0>\linewidth{smaller}\fi")
    scaled = r"\sbox0{\resizebox{\linewidth}{!}{\usebox0}}"
    lines.append(rf"\ifdim\wd0>\linewidth\ifdefined\resizebox{scaled}\fi\fi")
    return "\n".join([*lines, r"\noindent\usebox0\endgroup"])
