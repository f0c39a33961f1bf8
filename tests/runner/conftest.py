import pytest
from runner.toys import AVERAGE, WALK

from minippl.inference import registry


@pytest.fixture(autouse=True)
def toy_engines(monkeypatch):
    """The toy engines exist for these tests alone, as does any that a test registers."""
    monkeypatch.setattr(registry, "_registered", {WALK.name: WALK, AVERAGE.name: AVERAGE})


def pytest_collection_modifyitems(items):
    # Most runs here are too short to converge. `pytest.warns` still sees the warnings.
    quiet = pytest.mark.filterwarnings("ignore::minippl.errors.InferenceWarning")
    for item in items:
        if item.path.parent.name == "runner":
            item.add_marker(quiet)
