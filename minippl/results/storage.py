"""Loading a saved result."""

from __future__ import annotations

import os
from typing import Any

from minippl.results import file_format
from minippl.results.fit import Evidence, Fit


def load(path: str | os.PathLike[str]) -> Any:
    """The `Fit` or `Evidence` that was saved at `path`. Loading runs no code from the file."""
    of_fit, of_evidence = file_format.read(path)
    fit = Fit(**of_fit)
    return fit if of_evidence is None else Evidence(fit=fit, **of_evidence)
