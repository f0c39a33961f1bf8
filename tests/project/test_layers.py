"""Each layer imports only those below it, and a plain fit loads nothing slow."""

import ast
import subprocess
import sys
from pathlib import Path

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


def layers_imported(source):
    """The layers that some code imports, inside functions too. "" is the public interface."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        found |= {[*name.split("."), ""][1] for name in names if name.split(".")[0] == "minippl"}
    return found


def test_the_check_sees_a_hidden_import():
    assert layers_imported("def f():\n    from minippl.graph.node import Node") == {"graph"}


@pytest.mark.parametrize(
    "layer",
    sorted(x.stem for x in PACKAGE.iterdir() if x.name[0] != "_" and x.suffix in ("", ".py")),
)
def test_layer(layer):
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
