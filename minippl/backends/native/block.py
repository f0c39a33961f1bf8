"""Code for a whole graph, or for the body of one of its loops."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from minippl.backends.native import matrices, products, sorting, sparse
from minippl.backends.native.chunks import ChunkedNest
from minippl.backends.native.memory import CALLBACK_PLACE, OPERATIONS, WORK, Memory, Ref
from minippl.backends.native.nest import Nest, accumulator
from minippl.backends.native.recipes import lacking
from minippl.backends.native.routines import Routine
from minippl.backends.native.schedule import Fusion, WorkOrder, in_pieces
from minippl.backends.native.tape import Tape
from minippl.backends.native.values import Cell, Values, flat_positions
from minippl.graph import eigen, exponential, linalg, ode
from minippl.graph import elementwise as ew
from minippl.graph.composite import Composite
from minippl.graph.external import call
from minippl.graph.indexing import (
    GATHER,
    SCATTER,
    VIEW,
    Stride,
    contiguous_steps,
    parts_of,
    whole_positions,
)
from minippl.graph.interpreter import stray_input
from minippl.graph.loops import LOOP, Body
from minippl.graph.node import (
    CONSTANT,
    INPUT,
    ITEM,
    ONE,
    ZERO,
    Node,
    Op,
    Shape,
    items_read,
    topological,
)
from minippl.graph.reductions import largest, total, total_log1p
from minippl.graph.rewrites import lowered
from minippl.graph.singular import SVD
from minippl.graph.sorting import argsort
from minippl.graph.sparse import sparse_product
from minippl.jit.ir import Function

#: A value that enters a block: IR operands, or an array in memory.
Given = list[str] | Ref

# The largest arrays that are unrolled into scalars. In a loop's body, waiting for memory would
# hold up every step; on a tape, any vector loop would have to be compiled.
_SMALL, _SMALL_IN_A_LOOP, _SMALL_ON_A_TAPE = 4, 9, 64
_MOST_NODES_COMPILED = 1500
# On a tape: the instructions in one function, and the nodes in one loop nest.
_LONGEST_STRETCH, _LONGEST_ROUTINE = 400, 64


def is_long(order: Sequence[Node]) -> bool:
    """Whether these nodes are too many to be compiled one by one."""
    return len(order) > _MOST_NODES_COMPILED


class CallSite(NamedTuple):
    """A call to Python, with the places in the workspace of its arguments and its results."""

    node: Node
    arguments: list[int]
    results: dict[Node, int]


@dataclass
class Unit:
    """What the blocks of one function share."""

    memory: Memory = field(default_factory=Memory)
    calls: list[CallSite] = field(default_factory=list)


class Block:
    """Writes the code that computes `outputs`, which can then be read from `values`."""

    def __init__(
        self,
        unit: Unit,
        code: Function,
        outputs: Sequence[Node],
        given: Mapping[Node, Given],
        in_loop: bool,
        on_tape: bool = False,
        carries: Sequence[Node] = (),
    ):
        self.unit = unit
        order = topological(outputs, given)
        on_tape = on_tape or is_long(order)
        self.small = _SMALL_ON_A_TAPE if on_tape else _SMALL_IN_A_LOOP if in_loop else _SMALL
        self.values = Tape(code, unit.memory) if on_tape else Values(code, unit.memory)
        self.items = items_read(order)
        self._spent = set() if on_tape else _spent_carries(order, outputs, carries)
        for node, value in given.items():
            self.enter(node, value)
        for node in order:
            if node.op not in _WRITERS and not isinstance(node.op, ew.Elementwise):
                raise lacking(node.op)
        steps = iter(WorkOrder(order, outputs, given, self.small))
        if isinstance(self.values, Tape):
            self._write_in_stretches(steps, self.values)
        else:
            for step in steps:
                self._write(step, ChunkedNest)
        self.values.settle()

    @property
    def code(self) -> Function:
        return self.values.code

    def _write(self, step: Node | Fusion, nest: type[Nest]) -> None:
        if isinstance(step, Fusion):
            nest(step, self.values).write()
        elif isinstance(step.op, ew.Elementwise):
            self._elementwise(step, step.op)
        else:
            _WRITERS[step.op](self, step)

    def _write_in_stretches(self, steps: Iterator[Node | Fusion], tape: Tape) -> None:
        steps = (
            piece
            for step in steps
            for piece in (in_pieces(step, _LONGEST_ROUTINE) if isinstance(step, Fusion) else [step])
        )
        step = next(steps, None)
        while step is not None:
            with tape.stretch():
                while step is not None and tape.code.length < _LONGEST_STRETCH:
                    self._write(step, Routine)
                    step = next(steps, None)

    def enter(self, node: Node, value: Given) -> None:
        self.values.define(node, value)

    def leave(self, node: Node) -> Given:
        """The value of `node`, in the form in which another block takes it."""
        return (
            self.values.operands(node) if node.size <= _SMALL_IN_A_LOOP else self.values.ref(node)
        )

    def _elementwise(self, node: Node, op: ew.Elementwise) -> None:
        values = self.values
        if not node.shape:
            known = values.cells
            cells = [(known.get(x) or values.all_cells(x))[0] for x in node.args]
            known[node] = [values.apply(op, cells)]
            return
        columns = []
        for arg in node.args:
            cells = values.all_cells(arg)
            if arg.size < node.size:
                steps = (0,) * (node.ndim - arg.ndim) + contiguous_steps(arg.shape)
                cells = [cells[k] for k in flat_positions(node.shape, steps)]
            columns.append(cells)
        values.cells[node] = [values.apply(op, list(cells)) for cells in zip(*columns)]

    def _view(self, node: Node) -> None:
        values, (source,), (offset, steps) = self.values, node.args, node.attrs
        if node.size <= self.small:
            positions = flat_positions(node.shape, steps)
            values.cells[node] = [values.cell(source, offset + k) for k in positions]
        else:
            ref = values.contiguous(source)
            values.refs[node] = Ref(ref.pointer, ref.offset + offset, steps)

    def _addresses(self, table: Ref, size: int, positions: Node) -> list[str]:
        code, start = self.code, table.address(self.code)
        whole = [self.values.scalar.whole(x, size) for x in self.values.operands(positions)]
        return [code.element(start, code.let(f"zext i32 {x} to i64")) for x in whole]

    def _gather(self, node: Node) -> None:
        values, (source, positions) = self.values, node.args
        if positions.value is not None:
            known = whole_positions(positions.value, source.size).ravel().tolist()
            values.cells[node] = [values.cell(source, k) for k in known]
        else:
            addresses = self._addresses(values.contiguous(source), source.size, positions)
            values.define(node, [values.scalar.load(address) for address in addresses])

    def _combine(self, op: ew.Elementwise, cells: Sequence[Cell]) -> Cell:
        if not cells:
            return self.values.cell(ZERO)
        return functools.reduce(lambda x, y: self.values.apply(op, [x, y]), cells)

    def _reduction(self, node: Node) -> None:
        (source,) = node.args
        if source.size > self.small:
            return  # a loop nest has done it
        cells = self.values.all_cells(source)
        if node.op is total_log1p:
            cells = [self.values.apply(ew.log1p, [cell]) for cell in cells]
        groups = _groups(source.shape, node.attrs)
        op = ew.maximum if node.op is largest else ew.add
        self.values.cells[node] = [self._combine(op, [cells[k] for k in row]) for row in groups]

    def _scatter(self, node: Node) -> None:
        values, scalar = self.values, self.values.scalar
        terms: dict[int, list[Cell]] = {}
        for part, place in parts_of(node):
            if part.size > self.small:
                continue  # a loop nest has added it
            if isinstance(place, Stride):
                known = [place.offset + k for k in flat_positions(part.shape, place.steps)]
            elif place.value is not None:
                known = whole_positions(place.value, node.size).ravel().tolist()
            else:
                addresses = self._addresses(accumulator(values, node), node.size, place)
                for address, x in zip(addresses, values.operands(part)):
                    scalar.store(scalar.add(scalar.load(address), x), address)
                continue
            for k, cell in zip(known, values.all_cells(part)):
                terms.setdefault(k, []).append(cell)
        if node not in values.refs and node.size <= _SMALL_IN_A_LOOP + self.small:
            values.cells[node] = [self._combine(ew.add, terms.get(k, ())) for k in range(node.size)]
            return
        start = accumulator(values, node).offset
        for k, cells in terms.items():
            values.add_into(start + k, self._combine(ew.add, cells))

    def _loop(self, node: Node) -> None:
        body: Body = node.attrs
        code, values, outer = self.code, self.values, dict(zip(body.inputs, node.args))
        in_registers = [x for x in body.carries if x.size <= _SMALL_IN_A_LOOP]
        firsts = [("double", first) for x in in_registers for first in values.operands(outer[x])]
        # A solver's loops hand their state on to each other, often after few steps or none.
        spent = self._spent if body.length is None else set()
        buffers = {
            x: values.ref(outer[x]) if outer[x] in spent else values.copy_of(outer[x])
            for x in body.carries
            if x not in in_registers
        }
        given: dict[Node, Given] = {x: self.leave(outer[x]) for x in body.captures}
        arrays = {x: values.ref(outer[x]) for x in body.rows}
        histories = {
            x: values.new_buffer(x.shape) for x in self.items[node] if isinstance(x.attrs, Node)
        }

        def by_carry(operands: list[str]) -> dict[Node, Given]:
            remaining = iter(operands)
            return {
                **buffers,
                **{x: [next(remaining) for _ in range(x.size)] for x in in_registers},
            }

        length = body.length or 0
        span = (length - 1, -1, -1) if body.backwards else (0, length, 1)
        may_skip = body.length is None and node.args[0] is not ONE
        wanted_at_all = values.scalar.truth(firsts[0][1]) if may_skip else None
        with code.loop_if(wanted_at_all, *span, firsts) as loop:
            for row, (pointer, offset, steps) in arrays.items():
                start = code.element(pointer, code.offset((loop.index, steps[0])))
                given[row] = Ref(start, offset, steps[1:])
            wanted = [*body.updates, *[history.attrs for history in histories]]
            given |= by_carry(loop.values)
            step = Block(self.unit, self.code, wanted, given, True, carries=[*buffers]).values
            for history, ref in histories.items():
                here = code.offset((loop.index, history.attrs.size))
                step.write(history.attrs, code.element(ref.address(code), here))
            updates = dict(zip(body.carries, body.updates))
            loop.values = [x for carry in in_registers for x in step.operands(updates[carry])]
            _overwrite(
                step, [(updates[x], ref) for x, ref in buffers.items() if updates[x] is not x]
            )
            if body.length is None:
                loop.again = step.scalar.truth(loop.values[0])
        finals = by_carry(loop.values)
        for x in self.items[node]:
            self.enter(x, histories[x] if x in histories else finals[body.carries[x.attrs]])

    def _composite(self, node: Node) -> None:
        assert isinstance(node.op, Composite)
        inputs, outputs, events, operations = node.op.expand(node, self.items[node])
        events = events if operations is ZERO else {**events, OPERATIONS: operations}
        results = lowered([*outputs, *events.values()])
        given = {x: self.leave(arg) for x, arg in zip(inputs, node.args)}
        solver = Block(self.unit, self.code, results, given, False)
        for wanted, result in zip(self.items[node], results):
            self.enter(wanted, solver.leave(result))
        for phrase, happened in zip(events, results[len(outputs) :]):
            solver.values.add_into(self.unit.memory.counter(phrase), solver.values.cell(happened))
        solver.values.settle()

    def _call(self, node: Node) -> None:
        code, values = self.code, self.values
        arguments = [values.copy_of(arg).offset for arg in node.args]
        values.refs.update({x: values.new_buffer(x.shape) for x in self.items[node]})
        results = {x: values.refs[x].offset for x in self.items[node]}
        callback = code.let(f"load ptr, ptr {code.element(WORK, CALLBACK_PLACE)}")
        status = code.let(f"call i32 {callback}(i32 {len(self.unit.calls)}, ptr %x)")
        self.unit.calls.append(CallSite(node, arguments, results))
        code.fail_if(status)

    def _stray(self, node: Node) -> None:
        raise stray_input(node)


def _spent_carries(
    order: Sequence[Node], outputs: Sequence[Node], carries: Sequence[Node]
) -> set[Node]:
    """The carries, of the loop around or of one that has ended, that have only one reader."""
    ended = [x for x in order if x.op is ITEM and x.args[0].op is LOOP and type(x.attrs) is int]
    if not (ended or carries):
        return set()
    reads = Counter([*outputs, *[arg for node in order for arg in node.args]])
    return {x for x in (*carries, *ended) if reads[x] == 1}


def _overwrite(values: Values, changes: Sequence[tuple[Node, Ref]]) -> None:
    """Set a loop's carries. A new value may be no more than a reference to an old one."""
    old = [ref for _, ref in changes]
    changes = [(new, ref) for new, ref in changes if values.refs.get(new) != ref]
    staged = {
        new: values.copy_of(new)
        for new, _ in changes
        if new.op in (INPUT, VIEW) or values.refs.get(new) in old or isinstance(values, Tape)
    }
    for new, ref in changes:
        if new in staged:
            values.copy_array(staged[new], new.shape, ref.address(values.code))
        else:
            values.write(new, ref.address(values.code))


@functools.lru_cache(1024)
def _groups(shape: Shape, axes: Shape) -> list[list[int]]:
    """For each result of a reduction, the positions that go into it."""
    own = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), axes, range(-len(axes), 0))
    return own.reshape(-1, math.prod(shape[axis] for axis in axes)).tolist()


def _on_values(writer: Callable[[Values, Node], Ref]) -> Callable[[Block, Node], None]:
    return lambda block, node: block.enter(node, writer(block.values, node))


def _by_key(writer: Callable[[Values, Node], Mapping[str, Given]]) -> Callable[[Block, Node], None]:
    def write(block: Block, node: Node) -> None:
        results = writer(block.values, node)
        for wanted in block.items[node]:
            block.enter(wanted, results[wanted.attrs])

    return write


_WRITERS: dict[Op, Callable[[Block, Node], None]] = {
    **dict.fromkeys((CONSTANT, ITEM), lambda block, node: None),
    **dict.fromkeys((total, largest, total_log1p), Block._reduction),
    INPUT: Block._stray,
    VIEW: Block._view,
    GATHER: Block._gather,
    SCATTER: Block._scatter,
    LOOP: Block._loop,
    **dict.fromkeys((ode.ODE, exponential.EXPM), Block._composite),
    call: Block._call,
    linalg.matmul: _on_values(products.matmul),
    linalg.cholesky: _on_values(matrices.cholesky),
    linalg.solve_lower: _on_values(matrices.solve_lower),
    linalg.solve: _by_key(matrices.solve),
    linalg.inverse_from_factor: _on_values(matrices.inverse_from_factor),
    sparse_product: _on_values(sparse.sparse_product),
    argsort: _on_values(sorting.argsort),
    SVD: _by_key(matrices.svd),
    eigen.EIGH: _by_key(matrices.eigh),
}
