"""What one run of a model's function leaves behind: its named variables, as expressions."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from minippl.distributions.base import Distribution
from minippl.errors import quote_line
from minippl.graph.indexing import broadcast_to
from minippl.graph.node import ZERO, Node, Shape, everything, placeholder
from minippl.graph.reductions import total
from minippl.graph.traced import Traced, as_node


class Coordinates(NamedTuple):
    """A variable as a function of an input, with the log weight of that change of variables."""

    input: Node
    value: Node
    log_weight: Node = ZERO


@dataclass(eq=False)
class Site:
    """One named statement. Its expressions take the `value` of each earlier latent as an input."""

    name: str
    #: "latent", "observed", "deterministic" or "factor".
    kind: str
    #: An input for a latent or for data that were not given, and otherwise an expression.
    value: Node
    place: tuple[str, int]
    dist: Distribution | None = None
    #: The log density of each element, or a factor's log weights. It holds where `conditions` do.
    log_density: Node = ZERO
    conditions: tuple[Node, ...] = ()
    #: Whether it belongs to the prior and not to the likelihood.
    in_prior: bool = False
    #: Whether it is an `observe` that was given no data.
    unobserved: bool = False

    @property
    def shape(self) -> Shape:
        return self.value.shape

    @property
    def distribution(self) -> Distribution:
        assert self.dist is not None
        return self.dist

    @property
    def line(self) -> str:
        return quote_line(*self.place)

    @cached_property
    def free(self) -> Coordinates:
        """A latent in terms of unconstrained numbers."""
        support = self.distribution.support
        return self._coordinates(support.free_shape(self.shape), support.constrain)

    @cached_property
    def unit(self) -> Coordinates:
        """A latent in terms of uniform numbers, which give it its prior."""
        dist = self.distribution
        return self._coordinates(dist.unit_shape(self.shape), dist.from_unit)

    def _coordinates(self, shape: Shape, transform: Any) -> Coordinates:
        own = placeholder(shape, self.name)
        if not self.value.size:
            return Coordinates(own, self.value)
        with np.errstate(all="ignore"):
            value, log_weight = transform(Traced(own), self.shape)
        return Coordinates(
            own, broadcast_to(as_node(value), self.shape), total(as_node(log_weight))
        )

    def parameters(self) -> list[Node]:
        """The expressions in its distribution that depend on a latent."""
        found: list[Node] = []

        def note(value: Traced) -> np.ndarray:
            found.append(value.node)
            return np.broadcast_to(0.0, value.shape)

        if self.dist is not None:
            self.dist.rebuilt(note)
        return found

    def expressions(self) -> list[Node]:
        return [self.value, self.log_density, *self.conditions, *self.parameters()]


class Branch(NamedTuple):
    """The way that a Python `if` or `while` went."""

    condition: Node
    outcome: bool
    place: tuple[str, int]


@dataclass(eq=False)
class Trace:
    name: str
    sites: dict[str, Site] = field(default_factory=dict)
    #: For each labelled variable, a dimension name for each axis, and each dimension's labels.
    dims: dict[str, tuple[str, ...]] = field(default_factory=dict)
    coords: dict[str, np.ndarray] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    #: Stands for "the prior allows this point". No black box is called where it is 0.
    gate: Node = field(default_factory=lambda: placeholder((), "the gate"))
    #: For each call of a black box, whether it accepted its arguments.
    accepted: list[Node] = field(default_factory=list)

    def of_kind(self, *kinds: str) -> list[Site]:
        return [site for site in self.sites.values() if site.kind in kinds]

    @property
    def latents(self) -> list[Site]:
        return self.of_kind("latent")

    def expressions(self) -> list[Node]:
        own = [node for site in self.sites.values() for node in site.expressions()]
        return [*own, *self.accepted, *[branch.condition for branch in self.branches]]

    def __getstate__(self) -> tuple[list[Node], dict[str, Any]]:
        # With every node ahead of those that use it, pickle never recurses along a chain.
        return everything(self.expressions()), vars(self)

    def __setstate__(self, state: tuple[list[Node], dict[str, Any]]) -> None:
        vars(self).update(state[1])
