"""Every Python example in the README and the manual runs, page by page and in order.

An `InferenceWarning` is an error. An example that is about a warning has the line
``<!-- warns: pattern -->`` just above it, and must then give a warning that matches.
"""

import re
import shutil
import sys
import types
from contextlib import nullcontext
from pathlib import Path

import matplotlib
import pytest

import minippl as mp

ROOT = Path(__file__).parents[2]
EXAMPLE = re.compile(
    r"^(?:<!-- warns: (?P<warns>[^\n]*) -->\n+)?```python\n(?P<code>.*?)^```",
    re.MULTILINE | re.DOTALL,
)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def _expecting(pattern):
    return pytest.warns(mp.InferenceWarning, match=pattern) if pattern else nullcontext()


@pytest.mark.filterwarnings("error::minippl.InferenceWarning")
@pytest.mark.parametrize(
    "page", [x for x in PAGES if EXAMPLE.search(x.read_text("utf-8"))], ids=lambda x: x.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    shutil.copytree(ROOT / "examples" / "analyses", tmp_path / "examples" / "analyses")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("minippl.inference.registry._registered", {})
    # As in a notebook, what a page defines lives in a __main__ that workers cannot import.
    main, text = types.ModuleType("__main__"), page.read_text("utf-8")
    monkeypatch.setitem(sys.modules, "__main__", main)
    for example in EXAMPLE.finditer(text):
        lines_above = "\n" * text.count("\n", 0, example.start("code"))
        with _expecting(example["warns"]):
            exec(compile(lines_above + example["code"], str(page), "exec"), vars(main))
    assert "mp" in vars(main)


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
