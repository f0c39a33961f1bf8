import pytest


def pytest_collection_modifyitems(items):
    # A sound run warns of nothing, and neither does the arithmetic inside it.
    strict = pytest.mark.filterwarnings(
        "error::minippl.errors.InferenceWarning", "error::RuntimeWarning"
    )
    for item in items:
        if item.path.parent.name == "evidence":
            item.add_marker(strict, append=False)
