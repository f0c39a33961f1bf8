"""Imports follow the layers and never go in a circle, and a plain fit loads nothing slow."""

import ast
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

import minippl as mp

PACKAGE = Path(mp.__file__).parent
SHARED = {"errors", "limits", "target"}
MAY_IMPORT = {
    **dict.fromkeys(SHARED, frozenset()),
    "graph": set(),
    "jit": set(),
    "backends": {"graph", "jit"},
    "distributions": {"graph"},
    "results": {"jit"},
    "inference": {"jit", "results"},
    "testing": {"results", "inference"},
    "language": {"graph", "backends", "distributions", "results", "inference"},
}


def names_imported(source):
    """The dotted names that some code imports, inside functions and for type checkers too."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            found |= {f"{node.module}.{alias.name}" for alias in node.names}
    return {name for name in found if name.split(".")[0] == "minippl"}


def layers_imported(source):
    """The layers that some code imports. "" is the public interface."""
    return {[*name.split("."), ""][1] for name in names_imported(source)}


def import_cycles(sources):
    """The groups of modules that import one another, given the source of each by its name."""
    graph = nx.DiGraph()
    for module, source in sources.items():
        for name in names_imported(source):
            while name not in sources:
                name = name.rpartition(".")[0]
            graph.add_edge(module, name)
    return [sorted(group) for group in nx.strongly_connected_components(graph) if len(group) > 1]


def test_the_check_sees_a_cycle_through_a_function_and_a_type():
    sources = {
        "minippl.a": "def f():\n    from minippl import b",
        "minippl.b": "if TYPE_CHECKING:\n    from minippl.c import C",
        "minippl.c": "import minippl.a",
        "minippl.d": "from minippl.a import f",
    }
    assert import_cycles(sources) == [["minippl.a", "minippl.b", "minippl.c"]]


def test_no_modules_import_one_another():
    sources = {}
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        sources[name.removesuffix(".__init__")] = path.read_text(encoding="utf-8")
    assert import_cycles(sources) == []


def test_the_check_sees_a_hidden_import():
    assert layers_imported("def f():\n    from minippl.graph.node import Node") == {"graph"}


@pytest.mark.parametrize(
    "layer",
    sorted(x.stem for x in PACKAGE.iterdir() if x.name[0] != "_" and x.suffix in ("", ".py")),
)
def test_a_layer_imports_only_what_it_may(layer):
    allowed = {"", layer} if layer == "models" else MAY_IMPORT[layer] | SHARED | {layer}
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        assert layers_imported(path.read_text(encoding="utf-8")) <= allowed, path


def test_type_checkers_see_the_names_that_are_exported():
    tree = ast.parse((PACKAGE / "__init__.py").read_text(encoding="utf-8"))
    (static,) = [node.body for node in tree.body if isinstance(node, ast.If)]
    listed = {
        alias.name: line.module for line in static for alias in line.names if alias.name != "*"
    }
    assert listed == {name: f"minippl.{home}" for name, home in mp._HOMES.items()}
    assert all(getattr(mp, name).__doc__ for name in mp.__all__)


def test_a_plain_fit_loads_nothing_slow():
    script = (
        "import sys\n"
        "from minippl.__main__ import EFFECTS, ERRORS, schools\n"
        "str(schools(EFFECTS, ERRORS).fit(seed=1))\n"
        "print(*{name.partition('.')[0] for name in sys.modules})"
    )
    for _ in range(2):  # the first run after installing compiles the samplers with numba
        run = subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        )
    slow = {"arviz", "autograd", "matplotlib", "networkx", "numba", "pandas", "scipy", "xarray"}
    assert slow.isdisjoint(run.stdout.split())
