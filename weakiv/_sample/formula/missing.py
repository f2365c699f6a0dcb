"""Which inputs an expression reads in a row's own position, found from its syntax.

pandas carries a missing value through arithmetic, but not through ``x > 0`` or ``x.astype(str)``.
So a row is missing wherever such an input is, whatever the expression gives there.
"""

from __future__ import annotations

import ast
from collections.abc import Container, Iterable
from dataclasses import dataclass

#: Methods whose value comes from other rows.
SHIFTS = {"shift"}
#: Calls by which the user says what a missing value stands for.
_FILLS = {"fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "replace"}
_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
#: These fill too, when their condition asks whether something is missing.
_CHOICES = {"where", "mask", "select", "case_when"}
_WINDOWS = {"rolling", "expanding", "ewm"}
#: Calls that give a number for a whole column or group, and not one for each row.
_SUMMARIES = {"mean", "median", "std", "var", "sum", "min", "max", "quantile", "percentile"}
_SUMMARIES |= {f"nan{name}" for name in _SUMMARIES}
_SUMMARIES |= {"count", "size", "nunique", "unique", "mode", "value_counts", "first", "last", "len"}
_APPLIERS = {"transform", "apply", "pipe", "map"}


@dataclass(frozen=True)
class Input:
    """Source code for a column that must not be missing.

    With ``fills``, it stands in for those inputs, and matters only where one of them is missing.
    It can fill only what it sees as missing in ``filled``, and ``x > 0`` shows it nothing.
    """

    source: str
    names: frozenset[str]
    fills: frozenset[Input] = frozenset()
    filled: str | None = None


@dataclass(frozen=True)
class _Reads:
    own: frozenset[Input] = frozenset()
    keys: frozenset[Input] = frozenset()  # of a groupby, which a shift or a fill still needs
    tested: frozenset[Input] = frozenset()


def _union(reads: Iterable[_Reads]) -> _Reads:
    total = _Reads()
    for part in reads:
        total = _Reads(total.own | part.own, total.keys | part.keys, total.tested | part.tested)
    return total


def _input(
    node: ast.AST, fills: frozenset[Input] = frozenset(), filled: ast.AST | None = None
) -> frozenset[Input]:
    names = frozenset(part.id for part in ast.walk(node) if isinstance(part, ast.Name))
    column = None if filled is None else ast.unparse(filled)
    return frozenset({Input(ast.unparse(node), names, fills, column)})


def called(node: ast.AST) -> str | None:
    """The name of the function or method that a node calls."""
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "attr", getattr(node.func, "id", None))


def needed(tree: ast.AST, frames: Container[str], lags: Container[str]) -> frozenset[Input]:
    """The inputs that a row must have.

    ``frames`` are the names of the caller's DataFrames, and ``lags`` of the functions that lag.
    """
    reads = _InputFinder(frames, lags).read(tree)
    return (reads.own | reads.keys) - reads.tested


class _InputFinder:
    def __init__(self, frames: Container[str], lags: Container[str]) -> None:
        self.frames, self.lags, self.in_function = frames, lags, False

    def read(self, node: ast.AST) -> _Reads:
        if isinstance(node, ast.Name):
            return _Reads(_input(node))
        if isinstance(node, ast.Attribute | ast.Subscript):
            if getattr(node.value, "id", None) in self.frames:
                return _Reads(_input(node))
            if getattr(node.value, "attr", None) in ("iloc", "iat", "loc", "at"):
                return _Reads()
        if isinstance(node, ast.Call):
            return self._call(node)
        if isinstance(node, ast.Lambda):
            return _without(self._body(node), {argument.arg for argument in node.args.args})
        reads = _union(map(self.read, ast.iter_child_nodes(node)))
        loops = [part for loop in getattr(node, "generators", ()) for part in ast.walk(loop.target)]
        return _without(reads, {part.id for part in loops if isinstance(part, ast.Name)})

    def _body(self, function: ast.Lambda) -> _Reads:
        outer, self.in_function = self.in_function, True
        reads = self.read(function.body)
        self.in_function = outer
        return reads

    def _call(self, node: ast.Call) -> _Reads:
        name, keywords = called(node), {keyword.arg for keyword in node.keywords}
        if isinstance(node.func, ast.Name) and name in self.lags:
            return _Reads(_input(node))
        receiver = node.func.value if isinstance(node.func, ast.Attribute) else None
        subject = _Reads() if receiver is None else self.read(receiver)
        arguments = _union(map(self.read, [*node.args, *node.keywords]))
        both = _union([subject, arguments])
        action = self._applied(node) if name in _APPLIERS else name
        if action in SHIFTS:
            return _union([_Reads(keys=subject.keys), arguments])
        if name == "groupby":
            return _Reads(subject.own, both.keys | arguments.own, both.tested)
        if name in _TESTS:
            return _Reads(keys=both.keys, tested=both.own | both.tested)
        windowed = receiver is not None and called(receiver) in _WINDOWS
        chosen = name in _CHOICES and both.tested
        if action in _FILLS or "fill_value" in keywords or windowed or chosen:
            filled = _column_of(receiver)
            if chosen or (name == "fillna" and isinstance(filled, ast.Compare)):
                filled = None  # as in (x > 0).fillna(False), which says what is meant
            operands = ((subject.own - both.tested, filled), (arguments.own - both.tested, None))
            found = (_Reads(_input(node, own, column)) for own, column in operands if own)
            return _union([*found, _Reads(keys=both.keys)])
        # In a function applied by group, a summary goes back to the rows that made it.
        if name in _SUMMARIES and "axis" not in keywords and not self.in_function:
            return _Reads()
        return both

    def _applied(self, node: ast.Call) -> str | None:
        """What ``transform("ffill")`` or ``apply(lambda s: s.shift())`` does to its column."""
        function = node.args[0] if node.args else None
        if isinstance(function, ast.Constant):
            return str(function.value)
        if not isinstance(function, ast.Lambda) or not function.args.args:
            return None
        reads, parameter = self._body(function), function.args.args[0].arg
        uses = [found for found in reads.own - reads.tested if parameter in found.names]
        if not uses:
            return "shift"
        return "fillna" if all(found.fills for found in uses) else None


def _column_of(receiver: ast.expr | None) -> ast.expr | None:
    """The column behind ``x.groupby(g).rolling(3)`` or ``x.str``."""
    if isinstance(receiver, ast.Call) and called(receiver) in {"groupby", *_WINDOWS}:
        return _column_of(getattr(receiver.func, "value", None))
    if isinstance(receiver, ast.Attribute) and receiver.attr in ("str", "dt", "cat"):
        return receiver.value
    return receiver


def _without(reads: _Reads, bound: set[str]) -> _Reads:
    """Leave out what exists only inside a function or a loop."""
    sets = (reads.own, reads.keys, reads.tested)
    return _Reads(*(frozenset(found for found in part if not found.names & bound) for part in sets))
