"""Preparing a factor's code to run: odd names, functions apart from columns, checked operators."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Container
from types import CodeType

from weakiv._sample import arithmetic
from weakiv._sample.needs import called
from weakiv._sample.vocabulary import LAGS, SPELLED

#: A string, which is left alone, or a name in backticks or in Q("...").
_QUOTED = re.compile(r"""\bQ\(\s*(['"])(.+?)\1\s*\)|`([^`]+)`|'[^']*'|"[^"]*\"""")
_ALIAS = re.compile(r"_quoted_\d+_")
#: Starts the name of a function, so that ``d(d)`` can be the difference of the column d.
CALLED = "_called_"
_OPERATORS: dict[type, str] = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow", ast.Div: "truediv",
}  # fmt: skip
#: Functions and methods that overflow as the operators do.
_GROWING = {"pow", "power", "square", "mul", "multiply"}
#: What the rewritten code calls.
HELPERS = {"_arithmetic": arithmetic, "_operator": operator}


class Code:
    """A factor's code, and the names in it.

    Attributes
    ----------
    source : str
        The code, with an identifier standing in for each quoted name.
    variables : dict
        For each identifier that is read, the name that it stands for.
    functions, methods : set of str
        What is called.
    """

    def __init__(self, text: str) -> None:
        self._quoted: dict[str, str] = {}
        tree = ast.parse(_QUOTED.sub(self._stand_in, text).strip(), mode="eval")
        for call in ast.walk(tree):
            if isinstance(call, ast.Call) and getattr(call.func, "id", None) == "i":
                call.args = [_explicit_factor(argument) for argument in call.args]
        self.source = ast.unparse(tree)
        nodes = list(ast.walk(tree))
        heads = [node.func for node in nodes if isinstance(node, ast.Call)]
        self.functions = {head.id for head in heads if isinstance(head, ast.Name)}
        self.methods = {head.attr for head in heads if isinstance(head, ast.Attribute)}
        read = [node.id for node in nodes if isinstance(node, ast.Name) and node not in heads]
        self.variables = {name: self._quoted.get(name, name) for name in read}

    def _stand_in(self, match: re.Match[str]) -> str:
        if not (name := match[2] or match[3]):
            return match[0]
        known = {name: alias for alias, name in self._quoted.items()}
        self._quoted[alias := known.get(name, f"_quoted_{len(known)}_")] = name
        return alias

    def spell(self, node: ast.AST) -> str:
        """A part of the code as the user would write it."""
        if isinstance(node, ast.Name):
            return self._quoted.get(node.id, node.id)
        return _ALIAS.sub(lambda alias: f"`{self._quoted[alias[0]]}`", ast.unparse(node))

    def compile(self, source: str, ours: Container[str]) -> CodeType:
        """Compile ``source``, or a part of it. ``ours`` are the functions of the vocabulary."""
        tree = _Rewriter(self, ours).visit(ast.parse(source, mode="eval"))
        return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _explicit_factor(node: ast.expr) -> ast.expr:
    """fixest's ``i.g`` as ``C(g)``."""
    if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "i":
        return _code(f"C({node.attr})")
    return node


def _code(source: str) -> ast.expr:
    return ast.parse(source, mode="eval").body


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(_code(function), list(arguments), [])


def _computes_condition(node: ast.AST) -> bool:
    return any(isinstance(part, ast.Compare | ast.Call) for part in ast.walk(node))


def _as_condition(node: ast.expr) -> ast.expr:
    return _call("_arithmetic.condition", node) if isinstance(node, ast.Name) else node


class _Rewriter(ast.NodeTransformer):
    def __init__(self, code: Code, ours: Container[str]) -> None:
        self.code, self.ours = code, ours

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        source = ast.Constant(self.code.spell(node))
        computed = _computes_condition(node.left) and _computes_condition(node.right)
        self.generic_visit(node)
        if isinstance(node.op, ast.BitXor):
            return _call("_arithmetic.caret", source, node.left, node.right)
        if isinstance(node.op, ast.Add) and computed:
            return _call("_arithmetic.add_conditions", source, node.left, node.right)
        if name := _OPERATORS.get(type(node.op)):
            return _call("_arithmetic.calculate", _code(f"_operator.{name}"), node.left, node.right)
        # flags & 4 is about bits
        if isinstance(node.op, ast.BitAnd | ast.BitOr) and not isinstance(node.right, ast.Constant):
            node.left, node.right = _as_condition(node.left), _as_condition(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            node.operand = _as_condition(node.operand)
        elif isinstance(node.op, ast.USub) and not isinstance(node.operand, ast.Constant):
            return _call("_arithmetic.calculate", _code("_operator.neg"), node.operand)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.slice, ast.Name):
            return _call("_arithmetic.subscript", node.value, node.slice)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name, sources = called(node), [ast.unparse(argument) for argument in node.args]
        spelled = [self.code.spell(argument) for argument in node.args]
        self.generic_visit(node)
        if isinstance(node.func, ast.Name):
            node.func = ast.Name(f"{CALLED}{name}", ast.Load())
            if name in self.ours and name in SPELLED:
                node.keywords.append(ast.keyword("spelled", _code(repr(tuple(spelled)))))
            if name in self.ours and name in LAGS and sources:
                node.args[0] = _call("_known", ast.Constant(sources[0]), node.args[0])
        elif isinstance(node.func, ast.Attribute) and name in _GROWING and not node.keywords:
            if getattr(node.func.value, "id", None) in ("np", "numpy"):
                return _call("_arithmetic.calculate", node.func, *node.args)
            method = _code(f"lambda first, *rest: first.{name}(*rest)")
            return _call("_arithmetic.calculate", method, node.func.value, *node.args)
        return node
