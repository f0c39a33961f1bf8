"""Access to the reference problems, which are not part of this repository."""

import importlib
import os
import sys
from pathlib import Path

import pytest


def reference_dir():
    """The folder that holds posteriors/, evidence/ and race/. Skips the test without it."""
    path = Path(os.environ.get("MINIPPL_REFERENCE_DIR", ""))
    if not (path / "race").is_dir():
        pytest.skip("MINIPPL_REFERENCE_DIR does not name the folder of reference problems")
    return path


def race_module(name):
    """One of the modules in race/: suite, models_minippl or evidence_minippl."""
    folder = str(reference_dir() / "race")
    if folder not in sys.path:
        sys.path.append(folder)
    return importlib.import_module(name)
