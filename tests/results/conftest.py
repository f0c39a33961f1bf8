import pytest
from inference.running.toys import AVERAGE, WALK

from minippl.inference import registry


@pytest.fixture(autouse=True)
def toy_engines(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {WALK.name: WALK, AVERAGE.name: AVERAGE})
