"""A name that starts with an underscore stays within its package."""

import ast
from collections import defaultdict
from pathlib import Path

import latgen

ROOT = Path(latgen.__file__).parent
# The search reads a graph's tables, and nothing else does.
TABLES = {"_start", "_states", "_arcs", "_phrases"}
OF_NAMED_TUPLES = {"_asdict", "_replace", "_fields"}


def is_private(name):
    return name.startswith("_") and not name.endswith("_") and name not in OF_NAMED_TUPLES


def is_own(node):
    return isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")


def defined_in(node):
    if isinstance(node, ast.Attribute) and is_own(node) and isinstance(node.ctx, ast.Store):
        yield node.attr
    for line in node.body if isinstance(node, ast.ClassDef) else ():
        targets = getattr(line, "targets", None) or [getattr(line, "target", line)]
        yield from (getattr(x, "id", None) or getattr(x, "name", "") for x in targets)


def trespasses(sources):
    """`sources` maps paths within latgen to their code."""
    nodes = [
        (path, Path(path).parts[0].removesuffix(".py"), node)
        for path, code in sources.items()
        for node in ast.walk(ast.parse(code))
    ]
    homes = defaultdict(set)
    for _, package, node in nodes:
        for name in defined_in(node):
            homes[name].add(package)
    for path, package, node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("latgen."):
            if node.module.split(".")[1] != package:
                yield from (f"{path}: {x.name}" for x in node.names if is_private(x.name))
            continue
        is_member = isinstance(node, ast.Attribute) and not is_own(node)
        name = node.attr if is_member else node.arg if isinstance(node, ast.keyword) else None
        if not name or not is_private(name) or not homes[name]:  # else it is another library's
            continue
        is_of_graph = is_member and ast.unparse(node.value).endswith("graph")
        owners = {"graph"} if is_of_graph else homes[name]
        if package not in owners and not (package == "search" and name in TABLES):
            yield f"{path}: {name}"


def test_no_package_touches_anothers_private_members():
    sources = {str(x.relative_to(ROOT)): x.read_text("utf-8") for x in ROOT.rglob("*.py")}
    assert list(trespasses(sources)) == []


def test_the_check_sees_each_kind_of_use():
    sources = {
        "graph/a.py": "class G:\n  _arcs: int\n  _x = 1\n  def _y(self): pass",
        "search/a.py": "graph._arcs; graph._x",
        "cli/a.py": "class C:\n  _arcs: int\ngraph._arcs; c._arcs; replace(g, _x=2); g._y()",
        "cli/b.py": "from latgen.graph.a import _z\nos._exit()",
    }
    assert sorted(trespasses(sources)) == [
        "cli/a.py: _arcs",
        "cli/a.py: _x",
        "cli/a.py: _y",
        "cli/b.py: _z",
        "search/a.py: _x",
    ]
