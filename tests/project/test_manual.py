"""Every Python example in the README and the manual runs, page by page and in order."""

import re
import shutil
import sys
import types
import warnings
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[2]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
#: Examples are short, so any page may warn of that. These pages show other warnings too.
TOO_SHORT = "R-hat is above|effective sample size"
SHOWN = {"diagnostics.md": "gradient is wrong|divergence|E-BFMI", "samplers.md": "divergence"}


@pytest.mark.filterwarnings("error::minippl.InferenceWarning")
@pytest.mark.parametrize(
    "page", [x for x in PAGES if EXAMPLE.search(x.read_text("utf-8"))], ids=lambda x: x.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    for expected in TOO_SHORT, SHOWN.get(page.name, TOO_SHORT):
        warnings.filterwarnings("ignore", f".*({expected})")
    matplotlib.use("agg")
    shutil.copytree(ROOT / "examples" / "analyses", tmp_path / "examples" / "analyses")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("minippl.inference.registry._registered", {})
    # As in a notebook, what a page defines lives in a __main__ that workers cannot import.
    main, text = types.ModuleType("__main__"), page.read_text("utf-8")
    monkeypatch.setitem(sys.modules, "__main__", main)
    for example in EXAMPLE.finditer(text):
        lines_above = "\n" * text.count("\n", 0, example.start(1))
        exec(compile(lines_above + example[1], str(page), "exec"), vars(main))
    assert "mp" in vars(main)


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
