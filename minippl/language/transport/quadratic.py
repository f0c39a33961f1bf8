"""A quadratic in the block that stands in for a density, as a sum over rows of ``-left·right/2``.

Terms that are quadratic already are taken exactly. Every other term sees the block through its
*predictors*, the last nodes that are still affine in it, and gets a row for each of their elements,
whose weights are learned.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.gradient import gradient
from minippl.graph.indexing import is_reshape
from minippl.graph.node import ZERO, Node, placeholder, substitute, topological
from minippl.language.transport.factors import UNIT, Coefficients, Factors, spread_positions
from minippl.language.transport.forms import (
    DENSE_ROW,
    FEW_ROWS,
    OFFSET,
    Form,
    Reader,
    added,
    combined,
    merged,
    offsets,
    stacked,
)
from minippl.language.transport.linear import RULES, degrees_in, elements, is_linear

#: The work for each column, in the unit of `Target.cost`, of a row that is set apart, and of each
#: pair of them. Left in the factor, a row costs about the cube of its length.
_PER_EXTRA_ROW, _PER_PAIR_OF_ROWS = 150, 6


class Probe(NamedTuple):
    """The predictors, and the slope in each of the terms that are not quadratic."""

    #: Inputs that are added to the predictors, before the slopes are taken.
    shifts: list[Node]
    predictors: list[Node]
    slopes: list[Node]


class Quadratic(NamedTuple):
    factors: Factors
    #: The first rows are those of the predictors, whose `left` still lacks its learned weights.
    left: Form
    right: Form
    probe: Probe
    #: Dense rows, each of which adds its own outer product to the precision.
    low_rank: Form


def quadratic_for(log_density: Node, block: Sequence[Node], uncoupled: Node = ZERO) -> Quadratic:
    """The quadratic in `block`, whose elements in turn are the columns of the forms.

    `uncoupled` is a further part of the density, in which each effect is taken on its own. That
    misses how effects trade off against each other, and adds no entry off the diagonal.
    """
    order = topological([log_density, uncoupled])
    degrees = degrees_in(order, block)
    varies, factors = degrees.__contains__, Factors()
    summands = _summands(log_density, degrees)
    exact = [x for x in summands if degrees[x] == 2 and x.op in (ew.square, ew.multiply)]
    others = [x for x in summands if x not in exact]

    # The density is linear in its summands, so reading it gives the weight of each one's elements.
    variables = [*block, *exact, *others]
    weights = Reader(variables, varies, factors).read(log_density, with_offset=False)
    reader, size = Reader(block, varies, factors), elements(block)
    minus_one = offsets(Coefficients(np.full(1, -1.0), np.full(1, UNIT)))
    rows = [(minus_one, weights.where(weights.column < size))]
    order_of_weights = np.argsort(weights.column, kind="stable")
    ends = np.cumsum([size, *(x.size for x in exact)])
    cuts = np.searchsorted(weights.column[order_of_weights], ends)
    for node, start, first, last in zip(exact, ends, cuts, cuts[1:]):
        own = weights.where(order_of_weights[first:last])
        weight = Coefficients(own.data, own.factor)
        rows += _rows_of_product(node, own.column - start, weight, reader, factors)

    coupled = _coupled_probe(log_density, others, degrees)
    probe = Probe(*(a + b for a, b in zip(coupled, _uncoupled_probe(uncoupled, degrees))))
    learned = [_with_constant(reader.read(x)) for x in probe.predictors]
    left, right = map(stacked, zip(*rows))
    left, low_rank = _without_dense_rows(left, right)
    return Quadratic(
        factors, stacked([*learned, left]), stacked([*learned, right]), probe, low_rank
    )


def _summands(log_density: Node, degrees: Mapping[Node, int]) -> list[Node]:
    """The outermost nodes that are not linear in their arguments."""
    bent = {x for x in degrees if x.args and not is_linear(x, degrees.__contains__)}
    linear_part = topological([log_density], bent)
    reached = [log_density, *(arg for node in linear_part for arg in node.args)]
    return [node for node in dict.fromkeys(reached) if node in bent]


def _rows_of_product(
    node: Node, positions: np.ndarray, weight: Coefficients, reader: Reader, factors: Factors
) -> Iterator[tuple[Form, Form]]:
    """The left and right sides for these elements of a square or a product, with these weights."""
    count = len(positions)

    def side(operand: Node, by: Coefficients) -> Form:
        source = spread_positions(operand, node.shape)[positions]
        return combined(reader.read(operand), count, np.arange(count), source, by, factors)

    one = Coefficients(np.ones(count), np.full(count, UNIT))
    a, b = node.args[0], node.args[-1]
    orders = [(a, b)] if a is b else [(a, b), (b, a)]
    for first, second in orders:
        by = Coefficients(-2 / len(orders) * weight.data, weight.factor)
        yield side(first, by), side(second, one)


def _with_constant(form: Form) -> Form:
    """Each row begins with an offset of 0, which is where its learned slope will go."""
    rows, zeros = np.arange(form.size), np.zeros(form.size)
    constant = Form(form.size, rows, np.full(form.size, OFFSET), zeros, np.full(form.size, UNIT))
    return added(form.size, [constant, form])


def _worth_setting_apart(form: Form) -> np.ndarray:
    """A few dense rows; or, of many that share no column, the longest, while that saves work."""
    lengths = form.row_lengths()
    dense = np.flatnonzero(lengths >= DENSE_ROW)
    if len(dense) <= FEW_ROWS:
        return dense
    variables = form.column != OFFSET
    columns = form.column[variables & (lengths >= DENSE_ROW)[form.row]]
    if np.bincount(columns).max() > 1:
        return dense[:0]
    longest = dense[np.argsort(-lengths[dense], kind="stable")]
    counts = np.arange(len(dense) + 1)
    added_work = (form.column.max() + 1) * counts * (_PER_EXTRA_ROW + _PER_PAIR_OF_ROWS * counts)
    saved_work = np.append(0, np.cumsum(lengths[longest] ** 3.0))
    return longest[: np.argmax(saved_work - added_work)]


def _without_dense_rows(left: Form, right: Form) -> tuple[Form, Form]:
    """Set apart a few rows, such as a soft sum to zero, that would fill the Cholesky factor."""
    roots: list[Form] = []
    for row in _worth_setting_apart(left):
        entries = (left.row == row) & (left.column != OFFSET)
        one = merged(left.where(entries))
        other = merged(right.where((right.row == row) & (right.column != OFFSET)))
        if np.array_equal(one.column, other.column) and np.array_equal(one.factor, other.factor):
            weight = one.data @ other.data / (other.data @ other.data)
            if weight > 0 and np.allclose(one.data, weight * other.data, atol=0):
                data = np.sqrt(weight) * other.data
                roots.append(other._replace(size=1, row=0 * other.row, data=data))
                left = left.where(~entries)
    return left, stacked(roots)


def _coupled_probe(
    log_density: Node, summands: Sequence[Node], degrees: Mapping[Node, int]
) -> Probe:
    affine = {node for node, degree in degrees.items() if degree == 1}
    inside = topological(summands, affine)
    last = list(dict.fromkeys(arg for node in inside for arg in node.args if arg in affine))
    # A term that uses both ``a - x`` and ``b - x`` has one predictor, x, and not two.
    lineages = [_lineage(node, degrees) for node in last]
    uses = Counter(node for lineage in lineages for node in lineage)
    predictors = [max(lineage, key=uses.__getitem__) for lineage in lineages]
    shifts = {node: placeholder(node.shape) for node in dict.fromkeys(predictors)}
    shifted = {
        node: substitute([node], {predictor: predictor + shifts[predictor]})[0]
        for node, predictor in zip(last, predictors)
    }
    replaced = dict(zip(summands, substitute(summands, shifted)))
    slopes = gradient(substitute([log_density], replaced)[0], list(shifts.values()))
    return Probe(list(shifts.values()), list(shifts), slopes)


def _uncoupled_probe(log_density: Node, degrees: Mapping[Node, int]) -> Probe:
    """Its predictors are the effects: the last nodes with an element for each one of a latent."""
    order, unmixed = topological([log_density]), set[Node]()
    for node in order:
        varying = [arg for arg in node.args if arg in degrees]
        is_elementwise = isinstance(node.op, ew.Elementwise) or is_reshape(node)
        is_rescaled = len(varying) == 1 and varying[0] in unmixed and varying[0].size == node.size
        if degrees.get(node) == 1 and (not node.args or (is_elementwise and is_rescaled)):
            unmixed.add(node)
    effects = [arg for node in order if node not in unmixed for arg in node.args if arg in unmixed]
    shifts = {node: placeholder(node.shape) for node in dict.fromkeys(effects)}
    (shifted,) = substitute([log_density], {node: node + shift for node, shift in shifts.items()})
    return Probe(list(shifts.values()), list(shifts), gradient(shifted, list(shifts.values())))


def _lineage(node: Node, degrees: Mapping[Node, int]) -> list[Node]:
    """`node`, and the nodes of which it is only a shift or a fixed multiple."""
    lineage = [node]
    while isinstance(node.op, ew.Elementwise) or is_reshape(node):
        varying = [arg for arg in node.args if arg in degrees]
        is_fixed = not RULES[node.op].scales or any(arg.value is not None for arg in node.args)
        if len(varying) != 1 or varying[0].size != node.size or not is_fixed:
            break
        lineage.append(node := varying[0])
    return lineage
