"""Linear recurrences, restated with their states as the variables in place of their innovations.

``np.cumsum(scale * z)``, or an `mp.scan` that adds ``scale * z[t]`` to a multiple of its carry,
makes each state depend on all earlier innovations, so their precision is dense. That of the states
is a band. Solving each step for its innovation gives the model as it would be written centred.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph import linalg
from minippl.graph.external import call
from minippl.graph.indexing import (
    GATHER,
    SCATTER,
    VIEW,
    broadcast_to,
    concatenate,
    flatten_all,
    gather,
    parts_of,
    place_at,
    reshape,
    scatter,
    select,
    slice_of,
    unflatten,
)
from minippl.graph.interpreter import evaluate
from minippl.graph.loops import LOOP, Body
from minippl.graph.node import (
    Node,
    constant,
    everything,
    full,
    item,
    items_read,
    placeholder,
    substitute,
    topological,
)
from minippl.graph.reductions import largest, total
from minippl.language.transport.block import DensityTerms, Restated, choose_block
from minippl.language.transport.factors import (
    Factors,
    has_fixed_positions,
    placed_positions,
    source_positions,
)
from minippl.language.transport.forms import Form, Reader
from minippl.language.transport.linear import (
    TooLarge,
    check_entries,
    degrees_in,
    distinct,
    elements,
)

#: The most steps in a row that may have no innovation, and the most correlated innovations.
_LONGEST_PAUSE, _MOST_ROUNDS = 4, 8
#: About this many copies of each coefficient of a recurrence are held while its map is built.
_COPIES = 4
_KINKED = ew.maximum, ew.minimum, ew.absolute, ew.fmod, largest


class _Unsuitable(Exception):
    """The loop is no linear recurrence whose states give back its innovations."""


def in_states(density: DensityTerms) -> Restated:
    """The density with the recurrences restated whose states then join the block, if any.

    Outside the block, states would be a centred funnel where the innovations were none.
    """
    allowed = density.inputs
    while (found := _all_restated(density, allowed)).changed:
        outside = found.changed.difference(choose_block(found.density))
        if not outside:
            break
        allowed = [x for x in allowed if x not in outside]
    return found


def _all_restated(density: DensityTerms, allowed: Sequence[Node]) -> Restated:
    """The innovations must be among the `allowed` inputs."""
    inputs, found = density.inputs, Restated.unchanged(density)
    # Each change rebuilds the loops after it, so they are found again by their place in the order.
    passed = 0
    while True:
        order = topological([*found.density.terms, found.density.valid])
        loops = [node for node in order if node.op is LOOP]
        if passed == len(loops):
            return found
        try:
            recurrence = _Recurrence(loops[passed], inputs, allowed)
            found = _restated(found, recurrence, items_read(order)[loops[passed]])
        except (_Unsuitable, TooLarge):
            passed += 1


def _restated(so_far: Restated, recurrence: _Recurrence, items: Sequence[Node]) -> Restated:
    inputs = so_far.density.inputs
    replacements = recurrence.innovations() | {x: recurrence.result(x) for x in items}
    density = so_far.density.mapped(lambda nodes: substitute(nodes, replacements))
    *to_model, earlier = substitute([*so_far.to_model, so_far.log_jacobian], replacements)
    states = recurrence.states_from_innovations()
    from_model = substitute(
        [states.get(x, x) for x in inputs], dict(zip(inputs, so_far.from_model))
    )
    log_jacobian = recurrence.log_jacobian()
    density = density._replace(factors=(*density.factors, log_jacobian))
    changed = so_far.changed | recurrence.changed()
    return Restated(density, to_model, from_model, earlier + log_jacobian, changed)


class _Recurrence:
    """A state is one element of the carries. A *driven* one takes its innovation's coordinate."""

    def __init__(self, loop: Node, inputs: Sequence[Node], allowed: Sequence[Node]):
        body: Body = loop.attrs
        self._loop, self._body, self._outer = loop, body, dict(zip(body.inputs, loop.args))
        self._steps, self._width = body.length or 0, elements(body.carries)
        used = set(topological(loop.args))
        fed = [x for x in allowed if x in used and x.size]
        if not self._width or not 1 < self._steps <= _LONGEST_PAUSE + 2 * elements(fed):
            raise _Unsuitable
        self._first = flatten_all([self._outer[carry] for carry in body.carries])
        before, factors = placeholder((self._steps, self._width)), Factors()
        after = self._updates(before)
        self._sources = _linear_sources([after, self._first], before, fed)
        self._flat = flatten_all(self._sources)

        form = _form(after, [before, *self._sources], factors)
        driving = form.where(form.column >= before.size)
        driving = driving._replace(column=driving.column - before.size)
        rounds = _paired(driving, _form(self._first, self._sources, factors).column, self._width)
        self._rows, self._places = np.hstack(rounds)
        self._scales = self._own_coefficients(driving, factors)
        if _may_vanish(self._scales, inputs):
            raise _Unsuitable

        def step(states: Node, innovations: Node) -> Node:
            given = dict(zip(self._sources, self._with(innovations)))
            return substitute([after], given | {before: self._shifted(states)})[0]

        # A state with no innovation of its own, such as a lag, follows from the driven ones.
        is_driven = np.isin(np.arange(after.size), self._rows).reshape(after.shape)
        driven = scatter(after.shape, [place_at(select(self._flat, self._places), self._rows)])
        self._states, self._innovations = driven, full(self._rows.shape, 0)
        for _ in range(self._longest_lag(form.where(form.column < before.size), is_driven)):
            self._states = ew.where(is_driven, driven, step(self._states, self._innovations))
        for rows, _ in reversed(rounds):
            unexplained = select(self._states - step(self._states, self._innovations), self._rows)
            is_due = np.isin(self._rows, rows)
            self._innovations = ew.where(is_due, unexplained / self._scales, self._innovations)

    def _own_coefficients(self, driving: Form, factors: Factors) -> Node:
        """What multiplies each innovation in the state that it drives."""
        pair = np.full(self._flat.size, -1)
        pair[self._places] = np.arange(len(self._places))
        own = driving.where(np.append(self._rows, -1)[pair[driving.column]] == driving.row)
        values = constant(own.data) * factors.vector(own.factor)
        return scatter(self._rows.shape, [place_at(values, pair[own.column])])

    def _longest_lag(self, form: Form, is_driven: np.ndarray) -> int:
        """The number of steps after which every undriven state is a function of driven ones."""
        known, first = is_driven, np.ones((1, self._width), bool)
        for lag in range(self._width + _LONGEST_PAUSE):
            if known.all():
                return lag
            earlier = np.vstack([known[1:], first] if self._body.backwards else [first, known[:-1]])
            waiting = np.bincount(form.row, ~earlier.ravel()[form.column], known.size) > 0
            known, old = known | ~waiting.reshape(known.shape), known
            if np.array_equal(known, old):
                break
        raise _Unsuitable

    def changed(self) -> set[Node]:
        """The inputs in which some state takes an innovation's place."""
        ends = np.cumsum([x.size for x in self._sources])
        return {self._sources[k] for k in np.unique(np.searchsorted(ends, self._places, "right"))}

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
        kept = np.delete(np.arange(self._flat.size), self._places)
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


def _linear_sources(outputs: Sequence[Node], before: Node, fed: Sequence[Node]) -> list[Node]:
    """Inputs, the largest first, in all of which and in `before` the outputs are affine."""
    order = topological(outputs)

    def is_affine(sources: list[Node]) -> bool:
        degrees = degrees_in(order, [before, *sources])
        return all(degrees.get(node, 0) <= 1 for node in outputs)

    # Inputs of one size are tried together first, since a Python loop may have made thousands.
    found: list[Node] = []
    for size in sorted({x.size for x in fed}, reverse=True) if is_affine([]) else ():
        alike = [x for x in fed if x.size == size]
        if is_affine(found + alike):
            found += alike
            continue
        for x in alike:
            if is_affine([*found, x]):
                found.append(x)
    if not found:
        raise _Unsuitable
    return found


def _form(node: Node, variables: Sequence[Node], factors: Factors) -> Form:
    """The whole of the part of `node` that is linear in the variables."""
    reader = Reader(variables, degrees_in(topological([node]), variables).__contains__, factors)
    form = reader.read(node, with_offset=False)
    if not reader.is_exact:
        raise _Unsuitable
    return form


def _paired(driving: Form, taken: np.ndarray, width: int) -> list[np.ndarray]:
    """States, and an innovation for each that is not `taken`, in rounds.

    An innovation enters no other state but those of earlier rounds, as with a Cholesky factor.
    """
    free = driving.where(~np.isin(driving.column, taken))
    columns, rows = np.divmod(distinct(free.column * free.size + free.row), free.size)
    rounds = []
    for _ in range(min(width, _MOST_ROUNDS)):
        is_alone = np.bincount(columns)[columns] == 1
        if not is_alone.any():
            break
        states, firsts = np.unique(rows[is_alone], return_index=True)
        rounds.append(np.array([states, columns[is_alone][firsts]]))
        is_left = ~np.isin(rows, states)
        rows, columns = rows[is_left], columns[is_left]
    if not rounds:
        raise _Unsuitable
    return rounds


def _may_vanish(scales: Node, inputs: Sequence[Node]) -> bool:
    """Whether a scale may be 0 over a whole region, where no state could give its innovation.

    An expression with no kink or jump is 0 either everywhere or almost nowhere.
    """
    for node in everything([scales]):
        op = node.op
        is_step = isinstance(op, ew.Elementwise) and not op.differentiable
        if is_step or op in _KINKED or op is call:
            return True
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        (values,) = evaluate([scales], {x: rng.uniform(0.1, 0.9, x.shape) for x in inputs})
    return not np.all(np.isfinite(values) & (values != 0))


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
        if node.op is GATHER and node.args[0] not in stepping and node.args[1] in stepping:
            stepping[node] = gather(fixed.get(node.args[0], node.args[0]), stepping[node.args[1]])
        elif any(arg in stepping for arg in node.args):
            stepping[node] = _with_first_axis(node, [spread(arg) for arg in node.args], steps)
        elif node.args:
            fixed[node] = node.op.rebuild(node, [fixed.get(arg, arg) for arg in node.args])
    return [spread(node) for node in outputs]


def _with_first_axis(node: Node, args: Sequence[Node], steps: int) -> Node:
    op, shape, step = node.op, (steps, *node.shape), np.arange(steps)[:, None]
    check_entries(max(steps * node.size, *(x.size for x in args)))
    if isinstance(op, ew.Elementwise):
        padded = [(steps, *(1,) * (len(shape) - x.ndim), *x.shape[1:]) for x in args]
        return op(*map(reshape, args, padded))
    if op is total:
        return total(args[0], [axis + 1 for axis in node.attrs])
    if op is linalg.matmul:
        a, b = args
        check_entries(_COPIES * a.size * b.shape[-1])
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
