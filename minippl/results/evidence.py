"""The name under which version 0.1.0 pickled an `Evidence`, which is defined beside `Fit`."""

from minippl.results.contents import Mode
from minippl.results.fit import Evidence

__all__ = ["Evidence", "Mode"]
