"""Coordinates in which a model's conditionally normal latents are close to standard normal.

`block` chooses those latents, `quadratic` stands a quadratic in for the density, `precision` and
`pattern` lay out its sparse matrix, and `mapping` joins them to the kernels. `simplices` has
another map, for sparse probabilities.
"""

from __future__ import annotations

import numpy as np

from minippl.distributions.constraints import ZeroSum
from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.loops import LOOP
from minippl.graph.node import ITEM, Node, building, constant, topological, transform
from minippl.language.density import Joint
from minippl.language.trace import Factor
from minippl.language.transport.block import DensityTerms, Restated, Variable, choose_block
from minippl.language.transport.mapping import SparseTransport
from minippl.language.transport.simplices import SimplexTransport, sparse_simplices
from minippl.target import Target, Transport

__all__ = ["find_transport"]


@building()
def find_transport(target: Target, joint: Joint) -> Transport | None:
    """The transport of a target with this joint density, if it has one. Nothing is compiled."""
    normal, simplices = _for_normal_latents(target, joint), sparse_simplices(joint)
    if simplices and not (normal and normal.hierarchical):
        return SimplexTransport(target, joint, simplices)
    return normal


def _for_normal_latents(target: Target, joint: Joint) -> Transport | None:
    density = _density_of(joint).mapped(_plainly_linear)
    restated = Restated.unchanged(density)
    if any(node.op is LOOP for node in topological(density.terms)):
        from minippl.language.transport.recurrences import in_states

        restated = in_states(density)
    block = choose_block(restated.density)
    supports = zip(joint.inputs, [site.distribution.support for site in joint.latents])
    zero_sums = {own: x for own, x in supports if isinstance(x, ZeroSum) and own in block}
    return SparseTransport(target, restated, block, zero_sums) if block else None


def _density_of(joint: Joint) -> DensityTerms:
    priors: dict[str, list[Node]] = {site.name: [] for site in joint.latents}
    factors: list[Node] = []
    observations: list[Node] = []
    for name, _, node in joint.terms:
        is_factor = isinstance(joint.trace.sites[name], Factor)
        priors.get(name, factors if is_factor else observations).append(node)
    values = joint.resolve([site.value for site in joint.latents])
    variables = map(Variable, priors, joint.inputs, values, map(tuple, priors.values()))
    return DensityTerms(tuple(variables), tuple(observations), tuple(factors), joint.valid)


def _plainly_linear(nodes: list[Node]) -> list[Node]:
    """Bring out two linear maps that are written as something else."""
    return transform(nodes, {ew.log: _without_exp, ITEM: _by_the_inverse})


def _without_exp(logarithm: Node) -> Node:
    (x,) = logarithm.args
    return x.args[0] if x.op is ew.exp else logarithm


def _by_the_inverse(result: Node) -> Node:
    if result.args[0].op is not linalg.solve or result.attrs != "solution":
        return result
    matrix, right = result.args[0].args
    if right.value is not None:
        return result
    return linalg.matmul(linalg.solve(matrix, constant(np.eye(matrix.shape[0])))[0], right)
