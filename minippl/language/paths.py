"""The ways through a model's function, each of which is a `Trace`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from minippl.language.bind import Partial
from minippl.language.model_target import ModelTarget, TracedTarget
from minippl.language.trace import Observed, Trace


class PathRuns(NamedTuple):
    """Those of many runs that go the same way, and what is known of their variables."""

    trace: Trace
    rows: np.ndarray
    given: Mapping[str, Partial]


class Paths:
    """The one way through a function that has no Python branch on a latent value.

    `branching.BranchingPaths` has several. Nothing else asks which of the two a model has.
    """

    #: Whether discrete latents can be summed out.
    sums_out = True

    def __init__(self, first: Trace):
        self.first = first

    def after(self, change: Callable[[Trace], Trace]) -> Paths:
        """The same ways, each through a pass."""
        return Paths(change(self.first))

    def at_values(self, values: Mapping[str, ArrayLike]) -> Trace:
        """The trace that holds at these values of the latents."""
        return self.first

    def batches(
        self, given: Mapping[str, Partial], count: int, rng: np.random.Generator
    ) -> list[PathRuns]:
        """`count` runs, by the way that they go. What decides that is drawn if it is not given."""
        return [PathRuns(self.first, np.arange(count), given)]

    def backend_for(self, uses: int) -> str:
        """The back end for a function of one trace that is sure of this many calls."""
        return "native"

    def target(self, backend: str = "native") -> TracedTarget:
        # Release 0.1.0 gave coordinates to nested discrete latents, and stored runs have them.
        # Only gradient engines, which refused those models, and models with gaps may differ.
        has_gaps = any(site.limits for site in self.first.of(Observed))
        return ModelTarget(self.first, backend, nested=has_gaps)
