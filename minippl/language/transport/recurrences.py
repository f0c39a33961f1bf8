"""Linear recurrences, restated with their states as the variables in place of their innovations.

``np.cumsum(scale * z)``, or an `mp.scan` that adds ``scale * z[t]`` to a multiple of its carry,
makes each state depend on all earlier innovations, so their precision is dense. That of the states
is a band. Solving each step for its innovation gives the model as it would be written centred.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.indexing import (
    GATHER,
    SCATTER,
    VIEW,
    broadcast_to,
    concatenate,
    flatten_all,
    parts_of,
    place_at,
    reshape,
    scatter,
    select,
    slice_of,
    unflatten,
)
from minippl.graph.loops import LOOP, Body
from minippl.graph.node import (
    Node,
    constant,
    item,
    items_read,
    placeholder,
    substitute,
    topological,
)
from minippl.graph.reductions import total
from minippl.language.transport.block import Density
from minippl.language.transport.factors import (
    Factors,
    has_fixed_positions,
    placed_positions,
    source_positions,
)
from minippl.language.transport.forms import Form, Reader
from minippl.language.transport.linear import TooLarge, degrees_in, elements


class Restated(NamedTuple):
    """A density in other inputs of the same shapes. Both maps are expressions of `inputs`."""

    density: Density
    to_model: list[Node]
    from_model: list[Node]
    #: What the change has added to the density.
    log_jacobian: Node


class _Unsuitable(Exception):
    """The loop is no linear recurrence with one new innovation for each new state."""


def in_states(density: Density) -> Restated | None:
    """The density with all its recurrences restated, or None if it has none."""
    inputs = density.inputs
    found = Restated(density, inputs, inputs, constant(0.0))
    # Each change rebuilds the loops after it, so they are found again by their place in the order.
    passed = 0
    while True:
        order = topological([*found.density.terms, found.density.valid])
        loops = [node for node in order if node.op is LOOP]
        if passed == len(loops):
            return None if found.density is density else found
        try:
            found = _restated(found, loops[passed], items_read(order)[loops[passed]])
        except (_Unsuitable, TooLarge):
            passed += 1


def _restated(so_far: Restated, loop: Node, items: Sequence[Node]) -> Restated:
    inputs = so_far.density.inputs
    recurrence = _Recurrence(loop, inputs)
    replacements = recurrence.innovations() | {x: recurrence.result(x) for x in items}
    density = so_far.density.mapped(lambda nodes: substitute(nodes, replacements))
    *to_model, earlier = substitute([*so_far.to_model, so_far.log_jacobian], replacements)
    states = recurrence.states_from_innovations()
    from_model = substitute(
        [states.get(x, x) for x in inputs], dict(zip(inputs, so_far.from_model))
    )
    log_jacobian = recurrence.log_jacobian()
    density = density._replace(factors=(*density.factors, log_jacobian))
    return Restated(density, to_model, from_model, earlier + log_jacobian)


class _Recurrence:
    """A state is one element of the carries. A *driven* one takes its innovation's coordinate."""

    def __init__(self, loop: Node, inputs: Sequence[Node]):
        body: Body = loop.attrs
        self._loop, self._body, self._outer = loop, body, dict(zip(body.inputs, loop.args))
        self._steps, self._width = body.length or 0, elements(body.carries)
        fed = set(topological([self._outer[row] for row in body.rows]))
        self._sources = [x for x in inputs if x in fed and x.size >= self._steps > 1]
        if not self._sources or not self._width:
            raise _Unsuitable
        self._flat = flatten_all(self._sources)
        self._first = flatten_all([self._outer[carry] for carry in body.carries])

        shape = self._steps, self._width
        before, factors = placeholder(shape), Factors()
        after = self._updates(before)
        form = _form(after, [before, *self._sources], factors)
        driving = form.where(form.column >= before.size)
        driving = driving.where(np.argsort(driving.row))
        self._rows, self._places = driving.row, driving.column - before.size
        self._check(_form(self._first, self._sources, factors))
        self._scales = constant(driving.data) * factors.vector(driving.factor)

        # A state with no innovation of its own, such as a lag, follows from the driven ones.
        driven = scatter(shape, [place_at(select(self._flat, self._places), self._rows)])
        is_driven = np.isin(np.arange(self._width), self._rows % self._width)
        quiet = dict(zip(self._sources, self._with(constant(np.zeros(len(self._places))))))
        (undriven,) = substitute([after], quiet)
        self._states = driven
        for _ in range(_longest_lag(form.where(form.column < before.size), is_driven)):
            (following,) = substitute([undriven], {before: self._shifted(self._states)})
            self._states = ew.where(is_driven, driven, following)
        (expected,) = substitute([undriven], {before: self._shifted(self._states)})
        self._innovations = select(self._states - expected, self._rows) / self._scales

    def _check(self, first: Form) -> None:
        driven = np.bincount(self._rows, minlength=self._steps * self._width)
        driven = driven.reshape(self._steps, self._width)
        is_regular = driven.max() == 1 and (driven == driven[0]).all()
        is_fresh = len(np.unique(self._places)) == len(self._places)
        if not (is_regular and is_fresh) or np.isin(first.column, self._places).any():
            raise _Unsuitable

    def innovations(self) -> dict[Node, Node]:
        """The old inputs in terms of the new."""
        return dict(zip(self._sources, self._with(self._innovations)))

    def states_from_innovations(self) -> dict[Node, Node]:
        """The new inputs in terms of the old."""
        histories = [item(self._loop, x, (self._steps, *x.shape)) for x in self._body.updates]
        return dict(
            zip(self._sources, self._with(select(self._side_by_side(histories), self._rows)))
        )

    def log_jacobian(self) -> Node:
        return -total(ew.log(ew.absolute(self._scales)))

    def result(self, wanted: Node) -> Node:
        """One of the loop's items in terms of the new inputs."""
        body, after = self._body, self._by_carry(self._states)
        if not isinstance(wanted.attrs, Node):
            return slice_of(after[wanted.attrs], 0 if body.backwards else -1)
        outer = dict(zip(body.inputs, substitute(self._loop.args, self.innovations())))
        stepping = {row: outer[row] for row in body.rows} | dict(zip(body.updates, after))
        stepping |= zip(body.carries, self._by_carry(self._shifted(self._states)))
        return _at_every_step([wanted.attrs], stepping, outer, self._steps)[0]

    def _updates(self, before: Node) -> Node:
        body = self._body
        stepping = {row: self._outer[row] for row in body.rows}
        stepping |= zip(body.carries, self._by_carry(before))
        return self._side_by_side(_at_every_step(body.updates, stepping, self._outer, self._steps))

    def _with(self, values: Node) -> list[Node]:
        """The sources, with these values in the places of the innovations."""
        kept = np.setdiff1d(np.arange(self._flat.size), self._places)
        parts = [place_at(values, self._places), place_at(select(self._flat, kept), kept)]
        return unflatten(scatter(self._flat.shape, parts), [x.shape for x in self._sources])

    def _shifted(self, after: Node) -> Node:
        """The states before each step, from those after it."""
        first = reshape(self._first, (1, self._width))
        if self._body.backwards:
            return concatenate([slice_of(after, slice(1, None)), first])
        return concatenate([first, slice_of(after, slice(-1))])

    def _side_by_side(self, arrays: Sequence[Node]) -> Node:
        return concatenate([reshape(x, (self._steps, x.size // self._steps)) for x in arrays], 1)

    def _by_carry(self, states: Node) -> list[Node]:
        carries, start = [], 0
        for carry in self._body.carries:
            columns = slice_of(states, (slice(None), slice(start, start + carry.size)))
            carries.append(reshape(columns, (self._steps, *carry.shape)))
            start += carry.size
        return carries


def _form(node: Node, variables: Sequence[Node], factors: Factors) -> Form:
    """The part of `node` that is linear in the variables."""
    degrees = degrees_in(topological([node]), variables)
    if degrees.get(node, 0) > 1:
        raise _Unsuitable
    return Reader(variables, degrees.__contains__, factors).read(node, with_offset=False)


def _longest_lag(form: Form, is_driven: np.ndarray) -> int:
    """The number of steps after which every undriven state is a function of driven ones."""
    width = len(is_driven)
    users, used = form.row % width, form.column % width
    known, lag = is_driven.copy(), 0
    while not known.all():
        ready = ~known & ~np.isin(np.arange(width), users[~known[used]])
        if not ready.any():
            raise _Unsuitable
        known, lag = known | ready, lag + 1
    return lag


def _at_every_step(
    outputs: Sequence[Node], stepping: dict[Node, Node], outer: dict[Node, Node], steps: int
) -> list[Node]:
    """Expressions of a loop's body, with a new first axis. `stepping` has some such already."""
    stepping, fixed = dict(stepping), {x: y for x, y in outer.items() if x not in stepping}

    def spread(node: Node) -> Node:
        if node in stepping:
            return stepping[node]
        return broadcast_to(fixed.get(node, node), (steps, *node.shape))

    for node in topological(outputs, {*stepping, *fixed}):
        if any(arg in stepping for arg in node.args):
            stepping[node] = _with_first_axis(node, [spread(arg) for arg in node.args], steps)
        elif node.args:
            fixed[node] = node.op.rebuild(node, [fixed.get(arg, arg) for arg in node.args])
    return [spread(node) for node in outputs]


def _with_first_axis(node: Node, args: Sequence[Node], steps: int) -> Node:
    op, shape, step = node.op, (steps, *node.shape), np.arange(steps)[:, None]
    if isinstance(op, ew.Elementwise):
        padded = [(steps, *(1,) * (len(shape) - x.ndim), *x.shape[1:]) for x in args]
        return op(*map(reshape, args, padded))
    if op is total:
        return total(args[0], [axis + 1 for axis in node.attrs])
    if op is linalg.matmul:
        a, b = args
        return total(reshape(a, (*a.shape, 1)) * reshape(b, (steps, 1, *b.shape[1:])), [2])
    if op not in (VIEW, GATHER, SCATTER) or not has_fixed_positions(node):
        raise _Unsuitable
    if op is not SCATTER:
        return reshape(select(args[0], step * node.args[0].size + source_positions(node)), shape)
    parts = []
    for (values, place), array in zip(parts_of(node), args):
        positions = step * node.size + placed_positions(place, values.shape, node.size)
        parts.append(place_at(array, positions.reshape(array.shape)))
    return scatter(shape, parts)
