"""The committed reference is what the code gives, and it explains every public name."""

import dataclasses
import re
import runpy
from pathlib import Path

import pytest

import minippl as mp
from minippl.inference.registry import find_engine

ROOT = Path(__file__).parents[2]
SCRIPT = runpy.run_path(str(ROOT / "docs" / "reference.py"))


@pytest.fixture(scope="module")
def pages():
    return SCRIPT["pages"]()


def _unexplained(text):
    """The headings and table rows of a page that lack their explanation."""
    found, heading = [], ""
    for line in text.splitlines():
        heading = line if line.startswith("#") else heading
        if SCRIPT["UNEXPLAINED"] in line:
            found.append(f"{heading}: {line}")
    return found


def test_the_committed_pages_are_up_to_date(pages):
    committed = {path: path.read_text("utf-8") for path in SCRIPT["FOLDER"].glob("*.md")}
    stale = [path.name for path in pages | committed if pages.get(path) != committed.get(path)]
    assert not stale, "The reference is out of date. Renew it with: python docs/reference.py"


def test_every_function_class_method_field_and_option_is_explained(pages):
    lacking = [place for text in pages.values() for place in _unexplained(text)]
    assert not lacking, "Give each a docstring, or a '#:' comment above:\n" + "\n".join(lacking)


@dataclasses.dataclass
class _HalfExplained:
    #: The first.
    explained: int
    bare: int

    def method(self):
        return self.bare


def test_a_missing_explanation_is_noticed(monkeypatch):
    monkeypatch.setitem(SCRIPT["_entries"].__globals__, "_our_classes", lambda cls: [cls])
    text = "\n".join(SCRIPT["_entries"](None, {"Half": _HalfExplained}))
    assert _unexplained(text) == [
        "## Half: UNEXPLAINED",
        "## Half: | `bare` | UNEXPLAINED |",
        "### Half.method: UNEXPLAINED",
    ]


def test_every_exported_name_and_engine_option_is_listed(pages):
    headings = set(re.findall(r"^## (.+)", "".join(pages.values()), re.MULTILINE))
    modules = mp, mp.kernels, mp.transforms, mp.models, mp.testing
    exported = {name for module in modules for name in module.__all__}
    assert exported - headings == {"kernels", "transforms"}  # modules, whose names are listed
    sections = pages[SCRIPT["FOLDER"] / "engines.md"].split("\n## ")
    for name in "nuts", "mh", "nested":
        (section,) = [text for text in sections if text.startswith(f"{name}\n")]
        listed = re.findall(r"^\| `(\w+)`", section, re.MULTILINE)
        assert listed == [field.name for field in dataclasses.fields(find_engine(name).options)]


def test_the_methods_of_single_families_are_listed(pages):
    text = pages[SCRIPT["FOLDER"] / "distributions.md"]
    for entry in "Autoregressive.from_partial", "GaussianProcess.conditional", "`scaling_factors`":
        assert entry in text


def test_internals_are_not_shown(pages):
    text = "".join(pages.values())
    for internal in "mp.Model(", "mp.Fit(", "masked_logp", "from_unit", "`find_points`":
        assert internal not in text
