"""One step of the explicit Dormand-Prince 5(4) pair."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from minippl.graph.node import ZERO, Node

#: The error of a step grows as this power of its length.
ORDER = 5
# Dormand and Prince (1980), table 2. The last stage is at the fifth-order solution.
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_FRACTIONS = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)

#: A function of a time and a state, such as the slope.
VectorField = Callable[[Node, Node], Node]


def step(field: VectorField, t: Node, y: Node, slope: Node, h: Node) -> tuple[Node, Node, Node]:
    """The next state, its slope, and an estimate of its error."""
    slopes = [slope]

    def blend(weights: Sequence[float]) -> Node:
        return h * sum((k * weight for k, weight in zip(slopes, weights) if weight), ZERO)

    for weights, fraction in zip(_STAGES, _FRACTIONS):
        proposal = y + blend(weights)
        slopes.append(field(t + fraction * h, proposal))
    return proposal, slopes[-1], blend(_ERROR)
