"""The operations that are linear in an argument, each with the sparse matrix that it applies."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.indexing import GATHER, SCATTER, VIEW, parts_of, transpose
from minippl.graph.node import Node, Op, constant
from minippl.graph.reductions import kept_shape, total
from minippl.graph.sparse import sparse_product
from minippl.language.transport.factors import (
    UNIT,
    Coefficients,
    Factors,
    has_fixed_positions,
    placed_positions,
    source_positions,
    spread_positions,
)

#: The degree of an expression that is no polynomial in the block, or one above a quadratic.
NONLINEAR = 3
#: No sparse matrix gets more entries than this. Each takes 32 bytes, and is copied a few times.
MOST_ENTRIES = 12_000_000


class TooLarge(Exception):
    """The transport would take more memory or time than it could repay."""


def check_entries(count: float) -> None:
    if count > MOST_ENTRIES:
        raise TooLarge


def runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end, each element's run and its place within it."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - run_starts(lengths)[run]


def run_starts(lengths: np.ndarray) -> np.ndarray:
    """Where each of those runs starts, and where the last ends."""
    return np.concatenate([[0], np.cumsum(lengths)])


class Link(NamedTuple):
    """Element ``into[i]`` of a result gains element ``source[i]`` of `operand`, times a weight."""

    operand: Node
    into: np.ndarray
    source: np.ndarray
    weight: Coefficients


#: Whether a node depends on the block.
Varies = Callable[[Node], bool]
Links = Callable[[Node, Varies, Factors], Iterator[Link]]


def _fixed(count: int, value: float = 1.0) -> Coefficients:
    return Coefficients(np.full(count, value), np.full(count, UNIT))


def _elementwise(node: Node, operand: Node, weight: Coefficients) -> Link:
    return Link(operand, np.arange(node.size), spread_positions(operand, node.shape), weight)


def _signed_sum(*signs: float) -> Links:
    def links(node: Node, _varies: Varies, _factors: Factors) -> Iterator[Link]:
        for operand, sign in zip(node.args, signs):
            yield _elementwise(node, operand, _fixed(node.size, sign))

    return links


def _spread(node: Node, weight: Node, factors: Factors) -> Coefficients:
    return factors.split(weight).at(spread_positions(weight, node.shape))


def _product(node: Node, varies: Varies, factors: Factors) -> Iterator[Link]:
    operand, weight = node.args if varies(node.args[0]) else node.args[::-1]
    yield _elementwise(node, operand, _spread(node, weight, factors))


def _quotient(node: Node, _varies: Varies, factors: Factors) -> Iterator[Link]:
    yield _elementwise(node, node.args[0], factors.reciprocal(_spread(node, node.args[1], factors)))


def _choice(node: Node, _varies: Varies, factors: Factors) -> Iterator[Link]:
    condition, chosen, otherwise = node.args
    yield _elementwise(node, chosen, _spread(node, ew.truth(condition), factors))
    yield _elementwise(node, otherwise, _spread(node, ew.logical_not(condition), factors))


def _selection(node: Node, _varies: Varies, _factors: Factors) -> Iterator[Link]:
    yield Link(node.args[0], np.arange(node.size), source_positions(node), _fixed(node.size))


def _scatter(node: Node, _varies: Varies, _factors: Factors) -> Iterator[Link]:
    for values, place in parts_of(node):
        into = placed_positions(place, values.shape, node.size)
        yield Link(values, into, np.arange(values.size), _fixed(values.size))


def _sum(node: Node, _varies: Varies, _factors: Factors) -> Iterator[Link]:
    (operand,) = node.args
    results = np.arange(node.size).reshape(kept_shape(operand.shape, node.attrs))
    into = np.broadcast_to(results, operand.shape).ravel()
    yield Link(operand, into, np.arange(operand.size), _fixed(operand.size))


def _matrix_link(matrix: Node, operand: Node, on_left: bool, factors: Factors) -> Link:
    """``matrix @ operand`` if the matrix is `on_left`, and otherwise ``operand @ matrix``."""
    weights = factors.split(matrix)
    nonzero = np.flatnonzero(weights.data)
    i, j = np.divmod(nonzero[:, None], matrix.shape[1])
    free = np.arange(operand.shape[1] if on_left else operand.shape[0])
    check_entries(len(nonzero) * len(free))
    if on_left:
        into, source = i * len(free) + free, j * len(free) + free
    else:
        into, source = free * matrix.shape[1] + j, free * matrix.shape[0] + i
    return Link(operand, into.ravel(), source.ravel(), weights.at(np.repeat(nonzero, len(free))))


def _matmul(node: Node, varies: Varies, factors: Factors) -> Iterator[Link]:
    on_left = varies(node.args[1])
    matrix, operand = node.args if on_left else node.args[::-1]
    yield _matrix_link(matrix, operand, on_left, factors)


def _sparse_product(node: Node, _varies: Varies, _factors: Factors) -> Iterator[Link]:
    matrix, free = node.attrs, np.arange(node.shape[1])
    check_entries(matrix.weights.size * len(free))
    into, source = (
        np.ravel(own.astype(np.intp)[:, None] * len(free) + free)
        for own in (matrix.rows(), matrix.columns)
    )
    weights = np.repeat(matrix.weights, len(free))
    yield Link(node.args[0], into, source, Coefficients(weights, np.full(weights.size, UNIT)))


def _triangular_solve(node: Node, _varies: Varies, factors: Factors) -> Iterator[Link]:
    lower, operand = node.args
    check_entries(lower.size)
    inverse = linalg.solve_lower(lower, constant(np.eye(lower.shape[0])))
    yield _matrix_link(transpose(inverse) if node.attrs else inverse, operand, True, factors)


def _highest(_node: Node, degrees: Sequence[int]) -> int:
    return max(degrees)


def _moved(node: Node, degrees: Sequence[int]) -> int:
    return max(degrees) if has_fixed_positions(node) else NONLINEAR


def _added(_node: Node, degrees: Sequence[int]) -> int:
    return sum(degrees)


def _given(position: int) -> Callable[[Node, Sequence[int]], int]:
    """For an operation that is linear as long as this argument is free of the block."""
    return lambda _node, degrees: NONLINEAR if degrees[position] else max(degrees)


class Rule(NamedTuple):
    #: The degree of the result in the block, from those of the arguments.
    degree: Callable[[Node, Sequence[int]], int]
    links: Links
    #: Whether it multiplies its two arguments, or divides by one of them.
    scales: bool = False


RULES: dict[Op, Rule] = {
    ew.add: Rule(_highest, _signed_sum(1, 1)),
    ew.subtract: Rule(_highest, _signed_sum(1, -1)),
    ew.negative: Rule(_highest, _signed_sum(-1)),
    ew.may_vanish: Rule(_highest, _signed_sum(1)),
    ew.NAMED: Rule(_highest, _signed_sum(1)),
    ew.multiply: Rule(_added, _product, scales=True),
    ew.absorbing_multiply: Rule(_added, _product, scales=True),
    ew.divide: Rule(_given(1), _quotient, scales=True),
    ew.where: Rule(_given(0), _choice),
    VIEW: Rule(_moved, _selection),
    GATHER: Rule(_moved, _selection),
    SCATTER: Rule(_moved, _scatter),
    total: Rule(_highest, _sum),
    linalg.matmul: Rule(_added, _matmul, scales=True),
    sparse_product: Rule(_highest, _sparse_product),
    linalg.solve_lower: Rule(_given(0), _triangular_solve, scales=True),
}


def degrees_in(order: Sequence[Node], block: Sequence[Node]) -> dict[Node, int]:
    """The degree in `block` of each node of a topological order that depends on it."""
    degrees = dict.fromkeys(block, 1)
    for node in order:
        own = [degrees.get(arg, 0) for arg in node.args]
        if node in degrees or not any(own):
            continue
        if node.op in RULES:
            degrees[node] = min(RULES[node.op].degree(node, own), NONLINEAR)
        else:
            degrees[node] = 2 if node.op is ew.square and own == [1] else NONLINEAR
    return degrees


def is_linear(node: Node, varies: Varies) -> bool:
    """Whether `node` is affine in those of its arguments that vary."""
    own = [int(varies(arg)) for arg in node.args]
    return node.op in RULES and RULES[node.op].degree(node, own) == 1


def elements(nodes: Sequence[Node]) -> int:
    return sum(node.size for node in nodes)


def distinct(keys: np.ndarray) -> np.ndarray:
    """Like `np.unique`, whose hash table takes a hundred times as long for a million keys."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=keys[:1] - 1) > 0]
