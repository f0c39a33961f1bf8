"""Every Python example in the README and the manual runs, page by page and in order.

An `InferenceWarning` is an error. An example that is about a warning has the line
``<!-- warns: pattern -->`` just above it. It must then give such a warning, and no other kind.
A block marked ``py`` is a sketch that cannot run here, such as one for a cluster.
"""

import re
import shutil
import sys
import types
import warnings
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


def _run_examples(text, name, namespace):
    for example in EXAMPLE.finditer(text):
        line = text.count("\n", 0, example.start("code"))
        # Recorded and not raised, so that no `except` on the way can hide one.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", mp.InferenceWarning)
            exec(compile("\n" * line + example["code"], name, "exec"), namespace)
        given = [str(x.message) for x in caught if issubclass(x.category, mp.InferenceWarning)]
        pattern, place = example["warns"], f"The example at {name}:{line}"
        undeclared = [message for message in given if not (pattern and re.search(pattern, message))]
        assert not undeclared, f"{place} gives an undeclared warning: {undeclared}"
        assert given or not pattern, f"{place} does not give the warning that it declares."


@pytest.mark.parametrize(
    "page", [x for x in PAGES if EXAMPLE.search(x.read_text("utf-8"))], ids=lambda x: x.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    shutil.copytree(ROOT / "examples" / "analyses", tmp_path / "examples" / "analyses")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("minippl.inference.registry._registered", {})
    # As in a notebook, what a page defines lives in a __main__ that workers cannot import.
    main = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", main)
    _run_examples(page.read_text("utf-8"), str(page), vars(main))
    assert "mp" in vars(main)


@pytest.mark.parametrize(
    ("declaration", "code", "complaint"),
    [
        ("", "warn('R-hat')", "undeclared"),
        ("", "with suppress(Exception): warn('R-hat')", "undeclared"),
        ("<!-- warns: R-hat -->\n", "warn('R-hat'); warn('divergence')", "undeclared"),
        ("<!-- warns: R-hat -->\n", "pass", "does not give"),
    ],
)
def test_a_page_fails_unless_it_gives_just_the_warnings_it_declares(declaration, code, complaint):
    page = f"{declaration}```python\nfrom contextlib import suppress\n{code}\n```\n"
    namespace = {"warn": lambda message: warnings.warn(message, mp.InferenceWarning, stacklevel=2)}
    with pytest.raises(AssertionError, match=complaint):
        _run_examples(page, "page.md", namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_no_example_escapes_the_check(page):
    text = page.read_text("utf-8")
    examples = list(EXAMPLE.finditer(text))
    assert len(examples) == text.count("```python"), "An indented example is not run."
    assert sum(bool(x["warns"]) for x in examples) == text.count("<!-- warns")
    assert not [x["code"] for x in examples if re.search(r"\bwarnings\.\w+\(", x["code"])]


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
