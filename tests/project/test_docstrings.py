"""The Examples in the package's docstrings, run as doctests."""

import ast
import doctest
import io

import pytest
from support import ROOT

SOURCES = [
    path
    for path in sorted((ROOT / "weakiv").rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


def examples(path):
    """Read from the source, so that no property or inherited method is missed or run twice."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        text = getattr(node.value, "value", None) if isinstance(node, ast.Expr) else None
        if isinstance(text, str) and ">>>" in text:
            # Each starts with no names, as it does for a user who pastes it.
            scope = {"__name__": "__main__"}
            yield doctest.DocTestParser().get_doctest(
                text, scope, path.stem, str(path), node.lineno - 1
            )


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.relative_to(ROOT).as_posix())
def test_examples_print_what_they_show(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = io.StringIO()
    for example in examples(path):
        runner.run(example, out=report.write)
    assert runner.tries > 0
    if runner.failures:
        pytest.fail(report.getvalue(), pytrace=False)
