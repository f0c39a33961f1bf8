from pathlib import Path

import pytest


def pytest_collection_modifyitems(items):
    """A warning fails any test here that has not said that it expects one."""
    strict = pytest.mark.filterwarnings("error::minippl.InferenceWarning")
    for item in items:
        if item.path.parent == Path(__file__).parent:
            item.add_marker(strict, append=False)
