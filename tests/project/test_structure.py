"""One name means one type, and no module imports itself by any route."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter

from support import ROOT

TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in sorted((ROOT / "weakiv").rglob("*.py"))
}
#: Classes and aliases are in CamelCase, which tells them from constants and functions.
CAMEL_CASE = re.compile(r"_?[A-Z]+[a-z]\w*")


def type_names(tree):
    """Every class, and every alias at the top of the module, without a leading underscore."""
    names = {node.name for node in ast.walk(tree) if isinstance(node, ast.ClassDef)}
    for node in tree.body:
        if isinstance(node, ast.Assign | ast.AnnAssign):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            if isinstance(target, ast.Name) and CAMEL_CASE.fullmatch(target.id):
                names.add(target.id)
    return {name.lstrip("_") for name in names}


def imported(tree):
    """The package's modules that a module imports anywhere: in functions and for typing too."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import would be missed here"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                found.add(submodule if submodule in TREES else node.module)
    return found & set(TREES)


def test_the_readers_see_every_kind_of_definition_and_import():
    tree = ast.parse(
        "Curve = Callable\n_Rows: TypeAlias = int\nLIMIT = 3\nclass AR: ...\n"
        "if TYPE_CHECKING:\n    from weakiv._errors import WeakIVError\n"
        "def late():\n    from weakiv._numerics import lattice\n    import numpy"
    )
    assert type_names(tree) == {"Curve", "Rows", "AR"}
    assert imported(tree) == {"weakiv._errors", "weakiv._numerics.lattice"}


def test_no_two_classes_or_aliases_share_a_name():
    homes = defaultdict(list)
    for module, tree in TREES.items():
        for name in type_names(tree):
            homes[name].append(module)
    assert "IVModel" in homes
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}


def test_imports_form_no_circle():
    graph = {module: imported(tree) for module, tree in TREES.items()}
    order = list(TopologicalSorter(graph).static_order())  # a CycleError names the circle
    assert order.index("weakiv._errors") < order.index("weakiv")
