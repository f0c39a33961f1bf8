"""Choosing the block: the latents that are roughly normal once the others are given.

The choice is read off the graph, so it does not depend on how a model is spelt.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.indexing import VIEW
from minippl.graph.node import Node, constant, topological
from minippl.language.transport.linear import NONLINEAR, RULES, degrees_in, elements, is_linear

#: Of two latents that cannot both be in the block, the one that enters linearly stays, unless the
#: other has this many times as many elements.
_MUCH_LARGER = 4
#: A noise scale with no more parameters than this is a hyperparameter, and not a field.
_FEW_SCALES = 4
#: A scale that multiplies fewer effects than this in a likelihood makes no hierarchy.
_FEWEST_EFFECTS = 3


class Variable(NamedTuple):
    """A latent: its unconstrained input, and its value and prior terms as expressions of inputs."""

    name: str
    input: Node
    value: Node
    prior: tuple[Node, ...]


class DensityTerms(NamedTuple):
    """A log density, as the terms that it sums."""

    variables: tuple[Variable, ...]
    observations: tuple[Node, ...]
    #: The terms that are neither a variable's prior nor an observation.
    factors: tuple[Node, ...]
    #: Where this is false, the density is zero.
    valid: Node

    @property
    def inputs(self) -> list[Node]:
        return [variable.input for variable in self.variables]

    @property
    def priors(self) -> list[Node]:
        """The terms that may be a prior. A factor often is, whatever it says."""
        return [term for variable in self.variables for term in variable.prior] + [*self.factors]

    @property
    def terms(self) -> list[Node]:
        return [*self.priors, *self.observations]

    def mapped(self, rewrite: Callable[[list[Node]], list[Node]]) -> DensityTerms:
        """The density with its expressions rewritten, all at once so that they share the work."""
        old = [*self.terms, *(variable.value for variable in self.variables), self.valid]
        new = dict(zip(old, rewrite(old))).__getitem__
        return DensityTerms(
            tuple(
                x._replace(value=new(x.value), prior=(*map(new, x.prior),)) for x in self.variables
            ),
            tuple(map(new, self.observations)),
            tuple(map(new, self.factors)),
            new(self.valid),
        )


class Restated(NamedTuple):
    """A density in other inputs of the same shapes. Both maps are expressions of `inputs`."""

    density: DensityTerms
    to_model: list[Node]
    from_model: list[Node]
    #: What the change has added to the density.
    log_jacobian: Node
    #: The inputs that hold something else than in the model.
    changed: frozenset[Node]

    @classmethod
    def unchanged(cls, density: DensityTerms) -> Restated:
        return cls(density, density.inputs, density.inputs, constant(0.0), frozenset())


def choose_block(density: DensityTerms) -> list[Node]:
    """The inputs of the block."""
    order = topological(density.terms)
    in_priors = set(topological([term for x in density.variables for term in x.prior]))
    block = _candidates(density)
    while block:
        leaving = set(_Conflicts(order, block, density.terms, in_priors).losers())
        if not leaving:
            break
        block = [node for node in block if node not in leaving]
    return block


def _candidates(density: DensityTerms) -> list[Node]:
    """The latents that range over a whole linear space, or whose prior is normal in their input."""
    found, earlier = [], set[Node]()
    for _, own, value, prior in density.variables:
        order = topological([value, *prior], earlier)
        degrees = degrees_in(order, [own])
        is_linear_space = degrees.get(value) == 1
        has_normal_prior = max((degrees.get(x, 0) for x in prior), default=0) == 2
        if own.size and (is_linear_space or has_normal_prior):
            found.append(own)
        earlier.update(node for node in order if node not in degrees)
        earlier.add(value)
    return found


class _Conflicts:
    """The places where two parts of a block meet in a way that no quadratic can stand in for."""

    def __init__(
        self, order: Sequence[Node], block: Sequence[Node], terms: Sequence[Node], priors: set[Node]
    ):
        self._order, self._block, self._priors = order, block, priors
        self._degrees = degrees = degrees_in(order, block)
        # For each node, one bit for each input of the block that it depends on.
        self._uses = {node: 1 << bit for bit, node in enumerate(block)}
        for node in order:
            for arg in node.args if node in degrees else ():
                self._uses[node] = self._uses.get(node, 0) | self._uses.get(arg, 0)
        bent = [x for x in order if x in degrees and not is_linear(x, degrees.__contains__)]
        self._inside_terms = set(topological(bent))

    def losers(self) -> Iterator[Node]:
        """The inputs that must leave. A conflict that an earlier one may have ended is put off."""
        left = 0
        for node in self._order:
            if len(node.args) == 2 and not self._uses.get(node, 0) & left:
                leaving = self._loser_at(node)
                yield from self._inputs(leaving)
                left |= leaving

    def _loser_at(self, node: Node) -> int:
        if node.op not in RULES or not all(arg in self._degrees for arg in node.args):
            return 0
        low, high = sorted(node.args, key=self._degrees.__getitem__)
        is_division = node.op in (ew.divide, linalg.solve_lower)
        if is_division:
            low, high = node.args if node.op is ew.divide else node.args[::-1]
        low_degree, high_degree = self._degrees[low], self._degrees[high]
        if RULES[node.op].scales:
            if low_degree == NONLINEAR:
                return 0
        elif low_degree != 1 or high_degree != NONLINEAR or node not in self._inside_terms:
            return 0
        low_only = self._uses[low] & ~self._uses[high]
        high_only = self._uses[high] & ~self._uses[low]
        if not low_only or not high_only:
            return 0
        low_size, high_size = (elements(self._inputs(bits)) for bits in (low_only, high_only))
        scales_a_residual = is_division and node not in self._priors and _is_residual(low)
        if scales_a_residual and high_size > _FEW_SCALES:
            return 0  # a likelihood's mean and spread are nearly independent, so both can stay
        is_symmetric = high_degree == low_degree and not is_division
        margin = 1 if is_symmetric else _MUCH_LARGER
        return low_only if high_size > margin * low_size else high_only

    def _inputs(self, bits: int) -> list[Node]:
        return [node for bit, node in enumerate(self._block) if bits >> bit & 1] if bits else []


def _is_residual(node: Node) -> bool:
    """Whether `node` is data minus a prediction."""
    while node.op is VIEW:
        node = node.args[0]
    return node.op is ew.subtract and node.args[0].value is not None


def _is_scaled_residual(node: Node, degrees: Mapping[Node, int]) -> bool:
    """Whether `node` is a residual in some unit, as a Student's t divides by two in turn."""
    while node.op in (ew.multiply, ew.divide, ew.negative):
        node = next(arg for arg in node.args if arg in degrees)
    return _is_residual(node)


def is_hierarchical(density: DensityTerms, block: Sequence[Node]) -> bool:
    """Whether other latents set the spread of the block, and not only that of the data."""
    degrees = degrees_in(topological(density.terms), block)
    if any(True for _ in _scaled(density.priors, degrees)):
        return True
    effects = [
        node
        for node in _scaled(density.observations, degrees)
        if degrees[node] == 1 and not _is_scaled_residual(node, degrees)
    ]
    used = set(topological(effects))
    return elements([node for node in block if node in used]) >= _FEWEST_EFFECTS


def _scaled(terms: Sequence[Node], degrees: Mapping[Node, int]) -> Iterator[Node]:
    """The polynomials in the block that an expression of the other latents multiplies."""
    for node in topological(terms):
        if node.op in RULES and RULES[node.op].scales and degrees.get(node, NONLINEAR) < NONLINEAR:
            for operand, weight in node.args, node.args[::-1]:
                if weight not in degrees and weight.value is None:
                    yield operand
