"""Reading ``subset``: which rows a condition keeps."""

from __future__ import annotations

import ast
import io
import itertools
import keyword
import re
import tokenize

import numpy as np

from weakiv._errors import WeakIVError
from weakiv._sample import columns as col
from weakiv._sample.align import Aligner
from weakiv._sample.formula.errors import unreadable
from weakiv._sample.formula.expressions import Expression, look_up
from weakiv._sample.formula.factors import FormulaFactor, Numbers, read_factor
from weakiv._sample.formula.syntax import Quoted
from weakiv._sample.formula.transforms import Context

#: A condition is 1 where it is true, 0 where it is false, and this where an input is missing. Then
#: "and" is the least and "or" the greatest, so that "true or missing" is true, as in R.
UNKNOWN = 0.5
#: A list of up to this many values is compared one value at a time.
_FEW = 100
#: A string, or else a variable of the caller's, which ``DataFrame.query`` marks with @.
_AT = re.compile(r"""('[^']*'|"[^"]*")|@(\w+)""")


def read_subset(value: object, context: Context | None, aligner: Aligner) -> np.ndarray:
    """The truth of a mask or an expression in each row: 1, 0 or ``UNKNOWN``."""
    if callable(value) or isinstance(value, bool | slice):
        raise TypeError(
            f"subset must be a condition in a string, or True or False for each row, not {value!r}."
        )
    if not isinstance(value, str):
        masks = col.split(value, "subset")
        if len(masks) != 1:
            raise WeakIVError(f"subset must be one column of True or False, not {len(masks)}.")
        truth = _truth("subset", read_factor("subset", masks[0]))
        aligner.check("subset", masks)
        return truth
    if context is None:
        raise WeakIVError(f"subset={value!r} names columns, so pass data= too, or pass a mask.")
    for _, name in _AT.findall(value):
        if name and col.is_name(name, context.data):
            raise WeakIVError(
                f"In subset, @{name} would be read as the column {name!r}. Rename the variable."
            )
    if col.is_name(value, context.data):
        return _truth(f"subset={value!r}", look_up("subset", value, context))
    quoted = Quoted()
    text = _AT.sub(lambda found: found[1] or found[2], quoted.hide(value))
    try:
        tree = ast.parse(_with_words(" ".join(text.splitlines()).strip()), mode="eval").body
    except (SyntaxError, tokenize.TokenError) as error:
        remedy = "Write a condition such as \"year >= 1990 and state != 'CA'\", with == for equals."
        raise unreadable("subset", value, error, remedy) from error
    return _Condition(quoted, context).read(tree)


def _with_words(text: str) -> str:
    """Write & and | as "and" and "or", which bind less tightly than ">", but not within a call."""
    words: list[str] = []
    in_call = [False]
    for token in tokenize.generate_tokens(io.StringIO(text).readline):
        word, before = token.string, words[-1] if words else ""
        if word in ("(", "["):
            calls = before in (")", "]") or (
                before.isidentifier() and not keyword.iskeyword(before)
            )
            in_call.append(in_call[-1] or calls)
        elif word in (")", "]") and len(in_call) > 1:
            in_call.pop()
        elif not in_call[-1]:
            word = {"&": "and", "|": "or"}.get(word, word)
        words.append(word)
    return " ".join(words)


def _truth(what: str, factor: FormulaFactor) -> np.ndarray:
    if isinstance(factor, Numbers) and len(factor.columns) == 1:
        (values,) = factor.columns.values()
        if ((values == 0) | (values == 1) | np.isnan(values)).all():
            return np.nan_to_num(values, nan=UNKNOWN)
    raise WeakIVError(
        f"{what} must be True or False in each row, or 1 or 0. For a list of rows, pass "
        "data.index.isin(rows)."
    )


class _Condition:
    """Joins comparisons as ``DataFrame.query`` does. Each comparison is a formula's expression."""

    def __init__(self, quoted: Quoted, context: Context) -> None:
        self.quoted, self.context = quoted, context

    def read(self, node: ast.expr) -> np.ndarray:
        match node:
            case ast.BoolOp(operator, operands):
                join = np.minimum if isinstance(operator, ast.And) else np.maximum
                return join.reduce([self.read(operand) for operand in operands])
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return 1 - self.read(operand)
        if not isinstance(node, ast.Compare):
            return self._evaluate(ast.unparse(node))
        sides = itertools.pairwise([node.left, *node.comparators])
        return np.minimum.reduce(
            [self._compare(*pair, op) for pair, op in zip(sides, node.ops, strict=True)]
        )

    def _compare(self, left: ast.expr, right: ast.expr, operator: ast.cmpop) -> np.ndarray:
        listed = isinstance(right, ast.List) and isinstance(operator, ast.Eq | ast.NotEq)
        if not listed and not isinstance(operator, ast.In | ast.NotIn):
            return self._evaluate(ast.unparse(ast.Compare(left, [operator], [right])))
        if isinstance(right, ast.List | ast.Tuple | ast.Set) and 0 < len(right.elts) <= _FEW:
            # Unlike isin, == reads a date written as text, and warns of text beside numbers.
            truth = np.maximum.reduce([self._compare(left, one, ast.Eq()) for one in right.elts])
        else:
            truth = self._evaluate(ast.unparse(ast.Call(ast.Attribute(left, "isin"), [right], [])))
        return truth if isinstance(operator, ast.In | ast.Eq) else 1 - truth

    def _evaluate(self, code: str) -> np.ndarray:
        text = self.quoted.show(f"({code})")[1:-1]
        expression = Expression("subset", text, self.context)
        factor = expression.factors(np.flatnonzero(~expression.absent))[0]
        return np.where(expression.absent, UNKNOWN, _truth(f"In subset, {text}", factor))
