"""Imports point one way, inside functions too, and only the door asks whether a value is traced."""

import ast
from collections import defaultdict
from itertools import combinations
from pathlib import Path

import networkx as nx
import pytest

import jaxbc

ROOT = Path(jaxbc.__file__).parent
LAYERS = [
    *("errors", "basics", "timelines", "numerics", "model", "forward", "inverse", "files", "studies", "report"),
    *("paper", "plots", "cli", "__main__"),
]
METHODS = "control", "baseline", "posterior"
QUESTIONS = {"concrete", "is_plain", "namespace", "on_host"}
DOOR = "numerics.", "model.", "inverse.calls.", "forward.layout", "forward.passage", "forward.clock", "forward.walks"


def imports(root=ROOT):
    """Each module, another that it imports from, and the name that it takes. ``jaxbc.x`` counts as an import of x."""
    trees = {
        path.relative_to(root).with_suffix("").parts: ast.parse(path.read_text("utf-8")) for path in root.rglob("*.py")
    }
    stub = ast.parse((ROOT / "__init__.pyi").read_text("utf-8")).body
    public = {x.names[0].name: x.module or x.names[0].name for x in stub if isinstance(x, ast.ImportFrom)}
    for parts, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                package = ("jaxbc", *parts)[: -node.level] if node.level else ()
                names = [".".join(filter(None, [*package, node.module, x.name])) for x in node.names]
            elif isinstance(node, ast.Import):
                names = [x.name for x in node.names]
            else:
                names = [ast.unparse(node)] if isinstance(node, ast.Attribute) else []
            for name in (name.removeprefix("jaxbc.") for name in names if name.startswith("jaxbc.")):
                path = tuple(f"{public[name]}.{name}".split(".") if name in public else name.split("."))
                source = path if path in trees or (*path, "__init__") in trees else path[:-1]
                if source and source[0] not in public.keys() - LAYERS:
                    yield parts, source, path[-1]


def upward(found):
    return [(own, other) for own, other, _ in found if LAYERS.index(other[0]) > LAYERS.index(own[0])]


def circles(found):
    """Among the files and folders of any one folder, so that a folder counts as a whole."""
    folders = defaultdict(nx.DiGraph)
    for own, other, _ in found:
        depth = next((k for k, (x, y) in enumerate(zip(own, other, strict=False)) if x != y), None)
        if depth is not None:
            folders[own[:depth]].add_edge(own[depth], other[depth])
        elif own[:-1] == other:  # a file that takes a name from its own package
            folders[other].add_edge(own[-1], "__init__")
    return [(folder, sorted(circle)) for folder, graph in folders.items() for circle in nx.simple_cycles(graph)]


@pytest.fixture(scope="module")
def found():
    return list(imports())


def test_no_import_points_up(found):
    assert upward(found) == []


def test_no_import_closes_a_circle(found):
    assert circles(found) == []


def test_no_method_imports_another(found):
    joined = {frozenset((own[1], other[1])) for own, other, _ in found if own[0] == other[0] == "inverse"}
    assert joined & set(map(frozenset, combinations(METHODS, 2))) == set()


def test_only_the_door_asks_whether_a_value_is_traced(found):
    asking = {".".join(own) for own, _, name in found if name in QUESTIONS}
    assert "inverse.calls.door" in asking
    assert [name for name in asking if not name.startswith(DOOR)] == []


@pytest.mark.parametrize(
    "statement",
    ["from jaxbc.model.b import x", "from jaxbc.model import b", "import jaxbc.model.b", "from ..model.b import x"],
)
def test_an_import_inside_a_function_is_seen(statement, tmp_path):
    for name, text in {"basics/a.py": f"def f():\n    {statement}", "model/b.py": "import jaxbc.basics.a"}.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    assert upward(imports(tmp_path)) == [(("basics", "a"), ("model", "b"))]
    assert circles(imports(tmp_path)) == [((), ["basics", "model"])]
