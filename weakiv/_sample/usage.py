"""What a formula does with each name, read from its syntax before anything is run."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass, field

from weakiv._errors import WeakIVError
from weakiv._sample.syntax import split_outside_brackets

_QUOTED = re.compile(r"`([^`]+)`|\bQ\(\s*['\"](.+?)['\"]\s*\)")
#: Transforms that learn from every row they see, and so must see only the rows that are used.
STATEFUL = {"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}
#: Calls that read other rows, and so must see them all.
ORDERED = {"shift", "lag", "diff", "pct_change", "rolling", "cumsum", "ffill", "bfill"}
#: Calls whose result may be known where their argument is missing.
_FILLING = ORDERED | {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}


@dataclass
class Usage:
    """The names in a formula, by what is done with them."""

    variables: dict[str, None] = field(default_factory=dict)  # ordered
    calls: set[str] = field(default_factory=set)
    bare: set[str] = field(default_factory=set)  # a factor by itself
    levels: set[str] = field(default_factory=set)  # the argument of C()
    logical: set[str] = field(default_factory=set)  # an operand of &, | or ~, or a mask
    summed: set[str] = field(default_factory=set)
    required: set[str] = field(default_factory=set)  # a row that lacks it is missing

    def add_name(self, name: str) -> None:
        self.variables[name] = None
        self.bare.add(name)
        self.required.add(name)

    def add_code(self, code: str) -> None:
        quoted: dict[str, str] = {}

        def stand_in(match: re.Match[str]) -> str:
            quoted[alias := f"_quoted_{len(quoted)}"] = match[1] or match[2]
            return alias

        def names(*nodes: ast.AST) -> list[str]:
            return [quoted.get(node.id, node.id) for node in nodes if isinstance(node, ast.Name)]

        nodes = list(ast.walk(ast.parse(_QUOTED.sub(stand_in, code).strip(), mode="eval")))
        functions = [node.func for node in nodes if isinstance(node, ast.Call)]
        calls = {*names(*functions), *(f.attr for f in functions if isinstance(f, ast.Attribute))}
        used = names(*(node for node in nodes if node not in functions))
        self.calls |= calls
        self.variables |= dict.fromkeys(used)
        if not calls & _FILLING:
            self.required.update(used)
        for node in nodes:
            if isinstance(node, ast.Call) and names(node.func) == ["C"]:
                self.levels.update(names(*node.args[:1]))
            elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
                self.logical.update(names(node.operand))
            elif isinstance(node, ast.Subscript):
                self.logical.update(names(node.slice))
            elif isinstance(node, ast.BinOp):
                if isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
                    self.logical.update(names(node.left, node.right))
                elif isinstance(node.op, ast.Add | ast.Sub):
                    self.summed.update(names(node.left, node.right))


def check_operators(role: str, text: str) -> None:
    """Refuse arithmetic that a formula would silently read as something else."""
    for term in split_outside_brackets(text, "+-"):
        for factor in split_outside_brackets(term, ":"):
            power = re.fullmatch(r"(.*[\w`)])\s*(\*\*|\^)\s*([\d.]+)", factor.strip())
            if power and not (power[1].startswith("(") and "+" in power[1]):
                raise WeakIVError(
                    f"In a formula, {factor.strip()} means just {power[1]}. For the power, write "
                    f"I({power[1]}**{power[3]}) in {role}."
                )
    if len(split_outside_brackets(text, "~|")) > 1:
        raise WeakIVError(
            f"{role}={text!r} is more than a list of terms. For a whole model in one formula, "
            "use IVModel.from_formula."
        )
    first, *later = split_outside_brackets(text, "-")
    removed = [split_outside_brackets(part, "+")[0].strip() for part in later]
    # Removing a term that was never there can only have been meant as a difference.
    known = {"0", "1", *re.findall(r"\w+", first)}
    idle = any(not set(re.findall(r"\w+", term)) <= known for term in removed)
    arithmetic = {"y1": "-/*:", "y2": "-/"}.get(role, "")
    if idle or len(split_outside_brackets(text, arithmetic)) > 1:
        raise WeakIVError(
            f"In {role}, the formula {text!r} is not arithmetic. For a computed value, wrap it "
            f"as in I({text if arithmetic else 'a - b'})."
        )
