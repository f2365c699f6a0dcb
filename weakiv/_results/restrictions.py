"""Reading a linear restriction such as "d1 = 2 * d2 + 1", spelled as for statsmodels' t_test."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from weakiv._errors import WeakIVError, listing, unknown
from weakiv._inversion.procedure import Combination
from weakiv._values.spelling import find_name, normal_form

_NUMBER = r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))"
_OTHERS = rf"{_NUMBER}|(?P<equals>==?)|(?P<sign>[-+*/()])|,|[^-+*/()=,\s]+"


def coefficient(name: str, names: tuple[str, ...]) -> Combination:
    """One coefficient, as a combination."""
    return Combination(name, tuple(np.eye(len(names))[names.index(name)].tolist()))


def _sides(text: str, names: tuple[str, ...]) -> list[str]:
    """Each side of the equation as Python, with x0, x1 and so on for the coefficients.

    A name is matched whole, so it may hold any character.
    """
    searched, forms = normal_form(text), [normal_form(name) for name in names]
    if len(set(forms)) < len(names):  # only their spelling tells these names apart
        searched, forms = text, list(names)
    spelled = "|".join(map(re.escape, sorted(forms, key=len, reverse=True)))
    known = rf"`?(?P<name>{spelled})`?(?=\s*(?:[-+*/)=,]|$))"
    sides = [""]
    for token in re.finditer(f"{known}|{_OTHERS}", searched):
        if token["equals"]:
            sides.append("")
        elif token["name"]:
            sides[-1] += f" x{forms.index(token['name'])}"
        elif token["number"] or token["sign"]:
            sides[-1] += token["sign"] or f" {float(token['number'])!r}"
        elif token[0] == ",":
            raise WeakIVError(
                f"{text!r} has several restrictions. Test one at a time, or pass a value for "
                f"each of {listing(names)} to test them all jointly."
            )
        elif token[0] in forms:
            raise WeakIVError(f"In {text!r}, {token[0]!r} must be followed by +, -, *, / or =.")
        else:
            raise unknown("coefficient", token[0], names)
    return sides


def _terms(node: ast.expr, count: int) -> np.ndarray:
    """The weights of an expression, and then its constant."""
    match node:
        case ast.Constant(float(value)):
            return np.append(np.zeros(count), value)
        case ast.Name(name) if name.startswith("x"):
            return np.eye(count + 1)[int(name[1:])]
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            return _terms(operand, count) * (1 if isinstance(sign, ast.UAdd) else -1)
        case ast.BinOp(first, operator, second):
            left, right = _terms(first, count), _terms(second, count)
            if isinstance(operator, ast.Add | ast.Sub):
                return left + right if isinstance(operator, ast.Add) else left - right
            if isinstance(operator, ast.Mult) and not (left[:-1].any() and right[:-1].any()):
                return left * right[-1] if left[:-1].any() else right * left[-1]
            if isinstance(operator, ast.Div) and right[-1] and not right[:-1].any():
                return left / right[-1]
    raise SyntaxError


def _name(weights: np.ndarray, names: tuple[str, ...]) -> str:
    terms = [
        ("- " if weight < 0 else "+ ") + ("" if abs(weight) == 1 else f"{abs(weight):.12g}*") + name
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    return re.sub(r"^(?:\+|(-)) ", r"\1", " ".join(terms))


def _read(text: str, names: tuple[str, ...]) -> tuple[np.ndarray, float, bool]:
    """The weights, what they are said to equal, and whether there was an equals sign."""
    sides = _sides(text, names)
    try:
        with np.errstate(all="ignore"):
            terms = [
                _terms(ast.parse(side.strip(), mode="eval").body, len(names)) for side in sides
            ]
        if len(terms) > 2 or not np.isfinite(terms).all():
            raise SyntaxError
    except (SyntaxError, RecursionError):
        raise WeakIVError(
            f"{text!r} is not one linear restriction. Add and subtract the coefficients "
            f"{listing(names)}, multiply or divide them by numbers, and use = at most once."
        ) from None
    net = terms[0] - sum(terms[1:])
    if not net[:-1].any():
        raise WeakIVError(f"{text!r} restricts none of the coefficients {listing(names)}.")
    return net[:-1], 0.0 - float(net[-1]), len(sides) > 1


def read_restriction(text: str, names: tuple[str, ...]) -> tuple[Combination, float]:
    """A combination and its null value. Without an equals sign, the expression is set to zero."""
    weights, value, _ = _read(text, names)
    if np.count_nonzero(weights) == 1:
        at = int(np.flatnonzero(weights)[0])
        return coefficient(names[at], names), value / float(weights[at]) + 0.0
    return Combination(_name(weights, names), tuple(weights.tolist())), value


def read_combination(param: object, names: tuple[str, ...]) -> Combination:
    """The name of a coefficient, or an expression such as "d1 - d2"."""
    if not isinstance(param, str):
        raise unknown("coefficient", param, names)
    if name := find_name(param, names):
        return coefficient(name, names)
    weights, value, equation = _read(param, names)
    if equation or value:
        raise WeakIVError(
            f"{param!r} must be a sum of multiples of the coefficients, with no = and no constant, "
            f"such as {_name(weights, names)!r}."
        )
    return Combination(_name(weights, names), tuple(weights.tolist()))


@contextmanager
def controls_explained(
    texts: Iterable[object], names: tuple[str, ...], controls: tuple[str, ...]
) -> Iterator[None]:
    """If reading ``texts`` fails because one of them names a control, say that."""
    try:
        yield
    except WeakIVError:
        try:
            sides = [s for text in texts for s in _sides(str(text), names + controls)]
        except WeakIVError:
            sides = []
        places = dict.fromkeys(int(j) - len(names) for j in re.findall(r"x(\d+)", " ".join(sides)))
        if named := [controls[j] for j in places if j >= 0]:
            raise WeakIVError(
                f"{listing(named)} is among the controls, and these tests are of the endogenous "
                f"coefficients {listing(names)}. For a Wald test that involves a control, which "
                "needs strong instruments, use params and cov_params()."
            ) from None
        raise
