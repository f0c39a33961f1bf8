"""What a compiled sampler spends beside its gradients, in the unit of `Target.cost`."""

from __future__ import annotations

from typing import NamedTuple


class Overhead(NamedTuple):
    """Work that grows with the dimension."""

    fixed: int
    per_coordinate: int

    def at(self, dim: int) -> int:
        """In this many dimensions."""
        return self.fixed + self.per_coordinate * dim


#: A leapfrog step with a diagonal metric, and what each of a metric's axes adds to it.
STEP, AXIS = Overhead(400, 12), Overhead(0, 2)
#: A step with its share of all the rest of a fit: momenta, trees, keeping and checking the draws.
#: Beside the fixed part, the gradients of a small model hardly count.
STEP_OF_A_FIT = Overhead(5000, 40)
