import pytest
from runner.toys import AVERAGE, WALK

from minippl.inference import registry


@pytest.fixture(autouse=True)
def toy_engines(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {WALK.name: WALK, AVERAGE.name: AVERAGE})


def pytest_collection_modifyitems(items):
    """A warning that a test does not expect is a false alarm, and fails it."""
    strict = pytest.mark.filterwarnings("error::minippl.errors.InferenceWarning")
    for item in items:
        if item.path.parent.name == "results":
            item.add_marker(strict, append=False)
