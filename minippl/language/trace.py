"""What one run of a model's function leaves behind: its named statements, as expressions.

All of these records are frozen. Whatever changes a model is a pass, which makes a new `Trace`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, Self, TypeVar

import numpy as np

from minippl.distributions.arrays import Value
from minippl.distributions.base import Distribution
from minippl.distributions.constraints import UNCHECKED
from minippl.distributions.parameters import satisfies
from minippl.errors import quote_line
from minippl.graph.axes import AxisLabels, Labels, count_labels, for_each_axis
from minippl.graph.indexing import broadcast_to
from minippl.graph.node import ZERO, Node, Shape, everything, full, placeholder
from minippl.graph.reductions import total
from minippl.graph.traced import Traced, as_node, is_traced

#: A file and a line of the user's code.
Place = tuple[str, int]
#: Unconstrained numbers, the unit cube, or the variables' own values.
Scale = Literal["free", "unit", "own"]


class ChangeOfVariables(NamedTuple):
    """A variable as a function of an input, and what that adds to the log density."""

    input: Node
    value: Node
    log_weight: Node = ZERO


@dataclass(frozen=True, eq=False)
class Site:
    """One named statement. Its expressions take the `value` of each earlier latent as an input."""

    #: The word for this kind of site in tables and graphs.
    kind: ClassVar[str]

    name: str
    value: Node
    place: Place

    @property
    def shape(self) -> Shape:
        return self.value.shape

    @property
    def line(self) -> str:
        return quote_line(*self.place)

    def sources(self) -> list[Node]:
        """The expressions through which it depends on earlier sites."""
        return [self.value]

    def expressions(self) -> list[Node]:
        return [self.value]


@dataclass(frozen=True, eq=False)
class Deterministic(Site):
    """A derived value."""

    kind = "deterministic"


@dataclass(frozen=True, eq=False, kw_only=True)
class Expanded(Deterministic):
    """A latent process, as a function of the weights of its basis."""

    distribution: Distribution


@dataclass(frozen=True, eq=False, kw_only=True)
class Hidden(Deterministic):
    """What an observed process integrates out. `value` is an input, which is drawn afterwards."""

    observed: str
    #: The expressions in the distribution of that site which depend on a latent.
    parameters: tuple[Node, ...]
    #: Whether it is the path of a Markov chain.
    is_discrete: bool
    #: Whether a fit has draws of it. A prediction always has.
    is_kept: bool

    def sources(self) -> list[Node]:
        return list(self.parameters)


@dataclass(frozen=True, eq=False, kw_only=True)
class Scored(Site):
    """A site that adds the sum of `log_density` to the log joint, if all `conditions` hold."""

    log_density: Node
    conditions: tuple[Node, ...] = ()
    #: Whether it belongs to the prior and not to the likelihood.
    in_prior: bool = False

    def expressions(self) -> list[Node]:
        return [self.value, self.log_density, *self.conditions]


@dataclass(frozen=True, eq=False, kw_only=True)
class Factor(Scored):
    """A term of the density from which nothing can be drawn."""

    kind = "factor"


@dataclass(frozen=True, eq=False, kw_only=True)
class Stochastic(Scored):
    """A value with a distribution. `log_density` has one element for each independent part."""

    distribution: Distribution

    @classmethod
    def parameter_conditions(cls, distribution: Distribution) -> tuple[Node, ...]:
        """What must hold of the parameters that depend on a latent."""
        return _open_questions(Stochastic._tests(distribution, None))

    @classmethod
    def of(cls, name: str, value: Node, place: Place, distribution: Distribution) -> Self:
        """The site with its density, and the conditions that can only be checked at each point."""
        batch = value.shape[: value.ndim - len(distribution.event_shape)]
        if not value.size:
            return cls(name, value, place, distribution=distribution, log_density=full(batch, 0))
        point = Traced(value) if value.value is None else value.value
        with np.errstate(all="ignore"):
            log_density = broadcast_to(as_node(distribution.logp(point)), batch)
            tests = cls._tests(distribution, point)
        return cls(
            name,
            value,
            place,
            distribution=distribution,
            log_density=log_density,
            conditions=_open_questions(tests),
        )

    @classmethod
    def _tests(cls, distribution: Distribution, point: Value) -> list[Value]:
        # A NaN or an infinity in an unchecked parameter shows in the density itself.
        return [
            satisfies(parameter, allowed)
            for _, parameter, allowed in distribution.requirements()
            if is_traced(parameter) and allowed not in UNCHECKED
        ]

    def on(self, scale: Scale) -> ChangeOfVariables:
        if scale == "own":
            return ChangeOfVariables(self.value, self.value)
        return self.free if scale == "free" else self.unit

    @cached_property
    def free(self) -> ChangeOfVariables:
        """In terms of unconstrained numbers."""
        support = self.distribution.support
        return self._changed(support.free_shape(self.shape), support.constrain)

    @cached_property
    def unit(self) -> ChangeOfVariables:
        """In terms of uniform numbers, which give it its prior."""
        return self._changed(self.distribution.unit_shape(self.shape), self.distribution.from_unit)

    def _changed(
        self, shape: Shape, transform: Callable[[Value, Shape], tuple[Value, Value]]
    ) -> ChangeOfVariables:
        own = placeholder(shape, self.name)
        if not self.value.size:
            return ChangeOfVariables(own, self.value)
        with np.errstate(all="ignore"):
            value, log_weight = transform(Traced(own), self.shape)
        whole = broadcast_to(as_node(value), self.shape)
        return ChangeOfVariables(own, whole, total(as_node(log_weight)))

    def parameters(self) -> list[Node]:
        """The expressions in its distribution that depend on a latent."""
        return [value.node for value in self.distribution.traced_parameters()]

    def distribution_at(self, parameters: Mapping[Node, np.ndarray]) -> Distribution:
        """Its distribution at many points, given each of `parameters` at them, along axis 0."""
        batch_ndim = len(self.shape) - len(self.distribution.event_shape)
        return self.distribution.rebuilt(lambda x: parameters[x.node], batch_ndim, leading=1)

    def sources(self) -> list[Node]:
        return self.parameters()

    def expressions(self) -> list[Node]:
        return [*super().expressions(), *self.parameters()]


def _open_questions(tests: Iterable[Value]) -> tuple[Node, ...]:
    return tuple(as_node(x) for x in tests if is_traced(x) or not np.all(x))


class Limits(NamedTuple):
    """The least and the greatest that each element of some data can be. Both are NaN in a gap."""

    low: np.ndarray
    high: np.ndarray

    @property
    def censored(self) -> np.ndarray:
        return self.low < self.high


@dataclass(frozen=True, eq=False, kw_only=True)
class Observed(Stochastic):
    """Data under a distribution. `value` is a constant, or an input if no data were given."""

    kind = "observed"

    #: False for ``data=None``. The site then adds nothing to the density, and serves prediction.
    has_data: bool = True
    #: If some of the data are missing or censored, what is known. `value` has NaN for those.
    limits: Limits | None = None

    @classmethod
    def _tests(cls, distribution: Distribution, point: Value) -> list[Value]:
        tests = super()._tests(distribution, point)
        if distribution.support not in UNCHECKED:
            tests.append(distribution.support.contains(point))
        return tests


@dataclass(frozen=True, eq=False, kw_only=True)
class Latent(Stochastic):
    """A variable to be inferred. `value` is an input."""

    kind = "latent"

    in_prior: bool = True
    #: What its axes are labelled with, by `dims` or by its distribution's parameters.
    labels: Labels | None = None

    def axis_labels(self) -> list[AxisLabels | None]:
        """One entry for each of its axes."""
        axes = for_each_axis(self.labels, len(self.shape))
        # A parameter with one label may have been broadcast along the axis.
        return [x if count_labels(x) in (None, n) else None for x, n in zip(axes, self.shape)]

    @cached_property
    def free_log_density(self) -> Node:
        """`log_density`, in terms of the unconstrained input if the family prefers that."""
        own = Traced(self.free.input)
        with np.errstate(all="ignore"):
            found = self.distribution.free_logp(own, self.shape) if self.value.size else None
        like = self.log_density
        return like if found is None else broadcast_to(as_node(found), like.shape)

    def in_support(self) -> tuple[Node, ...]:
        """The conditions on a value that did not come through a change of variables."""
        if not self.value.size:
            return ()
        with np.errstate(all="ignore"):
            return (as_node(self.distribution.support.contains(Traced(self.value))),)


@dataclass(frozen=True, eq=False, kw_only=True)
class Imputed(Latent):
    """The gaps in the data of an `observe`, given the rest of those data."""

    #: Added to the name of the `observe`, it gives the name of the gaps.
    SUFFIX: ClassVar[str] = "_missing"

    @property
    def data_name(self) -> str:
        return self.name.removesuffix(self.SUFFIX)


@dataclass(frozen=True, eq=False, kw_only=True)
class Summed(Scored):
    """A discrete latent that was summed out, together with every term that depended on it."""

    kind = "summed"

    states: np.ndarray
    #: For each state, along axis 0, the log weight of each element. Later sums are not yet done.
    log_weights: Node


class Branch(NamedTuple):
    """The way that a Python `if` or `while` went."""

    condition: Node
    outcome: bool
    place: Place


Kind = TypeVar("Kind", bound=Site)


@dataclass(frozen=True, eq=False)
class Trace:
    """A model's sites, in the order in which they were stated."""

    name: str
    sites: Mapping[str, Site] = field(default_factory=dict)
    #: For each labelled variable, a dimension name for each axis, and each dimension's labels.
    dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    coords: Mapping[str, np.ndarray] = field(default_factory=dict)
    branches: tuple[Branch, ...] = ()
    #: Stands for "the prior allows this point". No black box is called where it is 0.
    gate: Node = field(default_factory=lambda: placeholder((), "the gate"))
    #: For each call of a black box that the density needs, whether it accepted its arguments.
    accepted: tuple[Node, ...] = ()
    has_black_boxes: bool = False
    #: What `remember` and `standardize` gave, by name.
    remembered: Mapping[str, object] = field(default_factory=dict)
    #: For each dimension that `index` declared, the positions of the labels that the data use.
    indexed: Mapping[str, np.ndarray] = field(default_factory=dict)

    def of(self, kind: type[Kind]) -> list[Kind]:
        return [site for site in self.sites.values() if isinstance(site, kind)]

    @cached_property
    def latents(self) -> list[Latent]:
        return self.of(Latent)

    @cached_property
    def unobserved(self) -> list[Observed]:
        """Each `observe` that was given no data."""
        return [site for site in self.of(Observed) if not site.has_data]

    @cached_property
    def recovered(self) -> list[Hidden]:
        """The hidden states that a fit has draws of."""
        fitted = {site.name for site in self.of(Observed) if site.has_data}
        return [site for site in self.of(Hidden) if site.is_kept and site.observed in fitted]

    @cached_property
    def scored(self) -> list[Scored]:
        """The sites that make up the density."""
        return [site for site in self.of(Scored) if site not in self.unobserved]

    @property
    def likelihood(self) -> list[Scored]:
        return [site for site in self.scored if not site.in_prior]

    @property
    def variables(self) -> list[Latent | Deterministic]:
        """The sites of which a fit may have draws."""
        return [site for site in self.sites.values() if isinstance(site, Latent | Deterministic)]

    @property
    def remembers(self) -> bool:
        """Whether the function learns something from its data that a fit keeps."""
        return bool(self.remembered or self.indexed)

    def with_sites(self, sites: Iterable[Site]) -> Trace:
        return replace(self, sites={site.name: site for site in sites})

    def expressions(self) -> list[Node]:
        own = [node for site in self.sites.values() for node in site.expressions()]
        return [*own, *self.accepted, *[branch.condition for branch in self.branches]]

    def __getstate__(self) -> tuple[list[Node], dict[str, object]]:
        # With every node ahead of those that use it, pickle never recurses along a chain.
        return everything(self.expressions()), vars(self)

    def __setstate__(self, state: tuple[list[Node], dict[str, object]]) -> None:
        vars(self).update(state[1])
