import signal

import pytest
from inference.running.toys import AVERAGE, WALK

from minippl.inference import registry


@pytest.fixture(autouse=True)
def toy_engines(monkeypatch):
    """The toy engines exist for these tests alone, as does any that a test registers."""
    monkeypatch.setattr(registry, "_registered", {WALK.name: WALK, AVERAGE.name: AVERAGE})


@pytest.fixture(autouse=True)
def ctrl_c_is_heard():
    """A process that a shell script starts in the background inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
