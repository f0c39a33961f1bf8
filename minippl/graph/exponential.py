"""The matrix exponential, by scaling and squaring."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.composite import Composite, Subgraph
from minippl.graph.indexing import concatenate, slice_of, transpose
from minippl.graph.linalg import matmul
from minippl.graph.loops import repeat
from minippl.graph.node import ZERO, Key, Node, Share, apply, constant, full, item, placeholder
from minippl.graph.reductions import largest, total

# Up to this norm, what Taylor's series leaves out after so many groups of terms is below 1e-18.
_LARGEST_NORM, _GROUPS, _TERMS_IN_A_GROUP = 0.5, 4, 4
_USUAL_SQUARINGS = 4


def _norm(a: Node) -> Node:
    return largest(total(ew.absolute(a), [1]))


class MatrixExponential(Composite):
    """The exponential of one matrix. It is NaN if an element is not finite."""

    def __call__(self, a: Node) -> Node:
        return item(apply(self, (a,), None, ()), "value", a.shape)

    def expand(self, node: Node, items: Sequence[Node]) -> Subgraph:
        a = placeholder(node.args[0].shape)
        excess = _norm(a) / _LARGEST_NORM
        is_large = (excess > 1) & (excess < math.inf)
        halvings = ew.where(is_large, ew.ceil(ew.log(excess) / math.log(2)), 0)

        def square(carries: list[Node]) -> tuple[Node, list[Node]]:
            power, left = carries
            return left > 1, [matmul(power, power), left - 1]

        near_identity = _taylor(a * ew.power(0.5, halvings))
        result, _ = repeat(square, [near_identity, halvings], _USUAL_SQUARINGS, only_if=is_large)
        return Subgraph([a], [ew.where(excess < math.inf, result, math.nan)], {})

    def vjp_items(
        self, node: Node, g: Mapping[Key, Node], needed: Sequence[bool]
    ) -> Sequence[Share]:
        # Higham (2008), "Functions of Matrices", equation 3.16. The cotangent is scaled, so that
        # its size adds no squarings.
        a, n = transpose(node.args[0]), node.args[0].shape[0]
        size = ew.stop_gradient(_norm(g["value"]))
        size = ew.where(size > 0, size, 1)
        top, bottom = concatenate([a, g["value"] / size], 1), concatenate([full(a.shape, 0), a], 1)
        return [size * slice_of(self(concatenate([top, bottom])), (slice(n), slice(n, None)))]


def _taylor(a: Node) -> Node:
    """The series, in the groups of Paterson and Stockmeyer (1973), which need few products."""
    powers = [constant(np.eye(a.shape[0])), a]
    while len(powers) <= _TERMS_IN_A_GROUP:
        powers.append(matmul(powers[-1], a))

    def group(first: int) -> Node:
        terms = [x * (1 / math.factorial(first + k)) for k, x in enumerate(powers[:-1])]
        return sum(reversed(terms), ZERO)

    result, *earlier = [group(k * _TERMS_IN_A_GROUP) for k in reversed(range(_GROUPS))]
    for own in earlier:
        result = own + matmul(result, powers[-1])
    return result


EXPM = MatrixExponential("expm")
