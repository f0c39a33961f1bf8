"""Reverse-mode differentiation, from a graph to a graph."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from minippl.graph import elementwise as ew
from minippl.graph.indexing import Part, broadcast_to, scatter
from minippl.graph.node import ITEM, ONE, ZERO, Node, everything, topological, transform
from minippl.graph.reductions import sum_to, total
from minippl.graph.zeros import FixedElements


def gradient(output: Node, inputs: Sequence[Node]) -> list[Node]:
    """The derivative of a scalar with respect to each of `inputs`."""
    output, *inputs = with_nudges([output, *inputs])
    return pull_back([(output, ONE)], inputs)


def with_nudges(outputs: Sequence[Node]) -> Sequence[Node]:
    """`outputs`, moved to the point nearby at which their derivatives are to be taken."""
    if not any(node.op is ew.nudged for node in everything(outputs)):
        return outputs
    return transform(outputs, {ew.nudged: lambda node: ew.add(*node.args)})


def varying(order: Iterable[Node], inputs: Iterable[Node]) -> set[Node]:
    """The nodes through which a derivative with respect to `inputs` flows."""
    active = set(inputs)
    for node in order:
        if node.op.differentiable and not active.isdisjoint(node.args):
            active.add(node)
    return active


def pull_back(
    seeds: Sequence[tuple[Node, Node]], inputs: Sequence[Node], sparse: bool = False
) -> list[Node]:
    """The cotangent of each of `inputs`, given pairs of an output and its cotangent.

    Behind an operation that ignores some elements, such as `where`, a zero cotangent absorbs the
    NaN of a branch that was not taken. `sparse` says that the seeds need the same care, and that
    the inputs may hold exact zeros.
    """
    ends = set(inputs)
    order = topological([output for output, _ in seeds], ends)
    active = varying(order, inputs)
    fixed = FixedElements(order, active, inputs if sparse else ())
    terms: dict[Node, list[Any]] = defaultdict(list)
    for output, cotangent in seeds:
        terms[output].append(cotangent)
    careful = set(terms) if sparse else set()

    for node in reversed(order):
        if node not in terms or node not in active:
            continue
        op, collected = node.op, terms.pop(node)
        needed = [arg in active for arg in node.args]
        if op.has_items:
            shares = op.vjp_items(node, dict(collected), needed)
        else:
            g = _add_up(node, collected)
            if isinstance(op, ew.Elementwise):
                absorbs = node in careful or node in fixed.infinite
                shares = _elementwise_shares(op, node, g, needed, absorbs, node in fixed.steep)
            elif op is ITEM:
                shares = [(node.attrs, broadcast_to(g, node.shape))]
            elif op is total and not g.shape:
                shares = [g]
            elif op.multilinear and node in fixed.infinite:
                finite = op.rebuild(node, [ew.finite_part(arg) for arg in node.args])
                shares = op.vjp(finite, broadcast_to(g, node.shape), needed)
            else:
                shares = op.vjp(node, broadcast_to(g, node.shape), needed)
        take_care = node in careful or op.ignores_some(node)
        for arg, wanted, share in zip(node.args, needed, shares):
            if wanted and share is not None:
                terms[arg].append(share)
                if take_care:
                    careful.add(arg)
    return [broadcast_to(_add_up(x, terms.get(x, [])), x.shape) for x in inputs]


def _add_up(node: Node, terms: list[Any]) -> Node:
    """The sum of the terms. It need only broadcast to the shape of `node`, which saves work."""
    if len(terms) == 1 and type(terms[0]) is Node:
        return terms[0]
    if len(terms) == 2 and type(terms[0]) is type(terms[1]) is Node:
        return ew.add(*terms)
    parts = [term for term in terms if isinstance(term, Part)]
    dense = sorted((term for term in terms if type(term) is Node), key=lambda term: term.size)
    return sum(dense, ZERO) + (scatter(node.shape, parts) if parts else ZERO)


def _elementwise_shares(
    op: ew.Elementwise, node: Node, g: Node, needed: Sequence[bool], absorbs: bool, steep: bool
) -> list[Node | None]:
    times = ew.absorbing_multiply if absorbs else ew.multiply
    shares: list[Node | None] = []
    for arg, wanted, partial in zip(node.args, needed, op.partials):
        if not wanted or partial is None:
            shares.append(None)
            continue
        slope = partial(node, *node.args)
        if slope is ONE:
            term = g
        elif isinstance(slope, ew.Only):
            term = ew.where(slope.condition, *((g, ZERO) if slope.holds else (ZERO, g)))
        else:
            term = _scaled(g, ew.finite_part(slope) if steep else slope, times)
        shares.append(sum_to(term, node.shape, arg.shape) if node.shape else term)
    return shares


def _scaled(g: Node, slope: Node, times: ew.Elementwise) -> Node:
    """``g * slope``, with signs and scalars combined before they meet an array."""
    if slope.op is ew.negative:
        return -_scaled(g, slope.args[0], times)
    if g.op is ew.negative:
        return -_scaled(g.args[0], slope, times)
    if slope.op is ew.multiply and (slope.shape or g.value is not None):
        small, large = sorted(slope.args, key=lambda factor: (factor.size, factor.value is None))
        if g.size == small.size == 1 and (large.size > 1 or g.value is not None):
            return times(times(g, small), large)
        if small.size < large.size:
            # Leaving the small factor outermost lets a later sum hoist it.
            return times(times(g, large), small)
    return times(g, slope)
