"""One fused loop nest, whose innermost loop works on vectors.

There is no scalar loop for the remainder. The last vector runs over the end, into the slack that
every buffer has, and the lanes that did so are masked wherever they could count.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from minippl.backends.native.memory import DATA, WIDEST, Ref, padded
from minippl.backends.native.recipes import lower
from minippl.backends.native.schedule import Fusion, Sink
from minippl.backends.native.values import Cell, Values
from minippl.graph import elementwise as ew
from minippl.graph.indexing import GATHER, SCATTER, VIEW, contiguous_steps, whole_positions
from minippl.graph.node import Node, Shape
from minippl.graph.reductions import kept_shape, largest, total_log1p
from minippl.jit.host import vector_registers
from minippl.jit.ir import INFINITY, Function, Index, Lanes

# A product of this many factors of at most 2 cannot overflow.
_LONGEST_PLAIN_PRODUCT = 1000
# A longer one is scaled down by 2 to the second power whenever it passes 2 to the first.
_LARGEST_EXPONENT, _RESCALING = 600, 500
# In plain instructions: `exp` or its kin, the sum of a vector's lanes, the turn of a loop, a sum
# that is kept in memory, and each lane of an array that is not read in step.
_COSTLY, _FOLD, _TURN, _IN_PLACE, _SCATTERED = 12, 6, 2, 2, 1.5
# Going down the columns takes one pass over the rows for each vector.
_WIDEST_SUMMED_DOWN = 2 * WIDEST
# In a longer loop, the idle lanes of the last vector matter less than the number of turns.
_LONGEST_SHORT_LOOP = 12


@dataclass(eq=False)
class Access:
    """An array that the loop reads or writes, with one step for each of the loop's axes."""

    pointer: str
    offset: int
    steps: tuple[int, ...]
    #: A constant, which gets its place once it is known how the loop will go through it.
    array: np.ndarray | None = None
    kind: str = "double"


def combination(sink: Sink) -> tuple[str, float]:
    """The method of `Lanes` that takes a value into a sink, and the value that has no effect."""
    return ("maximum", -INFINITY) if sink.node.op is largest else ("add", 0.0)


def _lanes_per_step() -> int:
    """The doubles that the processor works on at once. Eight often cost as much as twice four."""
    return min(vector_registers()[1], 4)


def _lanes_for(length: int) -> int:
    """The widest vector that wastes no step. One of several registers lets their work overlap."""
    if length > _LONGEST_SHORT_LOOP:
        return WIDEST
    if length == 2:
        return 2
    return next(lanes for lanes in (WIDEST, 4, 2) if -length % lanes < _lanes_per_step())


class Nest:
    """Writes the code of one fusion."""

    def __init__(self, fusion: Fusion, values: Values):
        self.fusion, self.values, self.code = fusion, values, values.code
        self.shape, self.scalar = fusion.domain.shape, values.scalar
        self.inside = set(fusion.nodes)
        self.v = values.scalar
        self.mask: str | None = None
        self.scalars: dict[Node, Cell] = {}
        self.reads: dict[tuple[Node, Shape], Access] = {}
        self.tables: dict[Node, Ref] = {}
        self.places: dict[Node | Sink, Access] = {}
        self.writes: dict[Node | Sink, Access] = {}
        #: Where each sum is kept, unless it is one number that goes straight to its users.
        self.sums: dict[Node, Ref] = {}
        #: The start and the stop along each axis of which only a part is to be done.
        self.spans: dict[int, tuple[Index, Index]] = {}
        self.may_overrun = True

    def write(self) -> None:
        self._find_accesses()
        self._join_axes()
        self._choose_lanes()
        accesses = [*self.reads.values(), *self.places.values()]
        for access in accesses:
            if access.array is not None:
                self._lay_out(access)
        self._run()

    def _run(self) -> None:
        self._write_loops({node: self.values.operand(x) for node, x in self.scalars.items()})

    def write_into(self, code: Function) -> None:
        """From now on, write in another function."""
        self.code, self.scalar, self.v = code, Lanes(code, 1), Lanes(code, self.v.width)

    def _write_loops(self, scalars: dict[Node, str]) -> None:
        self.splats = {node: self.v.splat(value) for node, value in scalars.items()}
        # Sums into one number stay in registers throughout.
        self.whole = [
            x for x in self.fusion.sinks if x in self.writes and not any(self.writes[x].steps)
        ]
        self.by_row = [
            x
            for x in self.fusion.sinks
            if x in self.writes and x not in self.whole and not self.writes[x].steps[self.axis]
        ]
        self.indices: list[Index] = [0] * len(self.shape)
        self.inner, self.by_column = self._innermost_sums()
        self.may_overrun &= self.inner is None
        outer = [axis for axis in range(len(self.shape)) if axis not in (self.axis, self.inner)]
        totals = self._loops(outer, self._start(self.whole))
        self._deliver(self.whole, totals)

    def _innermost_sums(self) -> tuple[int | None, list[Sink]]:
        """An axis to go down for each vector, and the sums that then stay in registers."""
        few_passes = self.shape[self.axis] <= _WIDEST_SUMMED_DOWN
        for axis in reversed(range(len(self.shape)) if few_passes else ()):
            if axis == self.axis or any(self.writes[x].steps[axis] for x in self.by_row):
                continue
            steps = {x: self.writes[x].steps for x in self.fusion.sinks if x in self.writes}
            if sums := [x for x, own in steps.items() if own[self.axis] and not own[axis]]:
                return axis, sums
        return None, []

    def _steps(self, own: Shape, steps: Sequence[int], user: Shape) -> tuple[int, ...]:
        """The steps of an array of shape `own`, broadcast to `user`, along the loop's axes."""
        return tuple(
            s for s, n in zip((0,) * (len(user) - len(own)) + tuple(steps), user) if n != 1
        )

    def _read(self, node: Node, user: Shape) -> None:
        if node in self.inside or (node, user) in self.reads or node in self.scalars:
            return
        if node.size == 1 or (node.value is not None and not any(node.value.strides)):
            self.scalars[node] = self.values.cell(node)
        elif node.value is not None:
            self.reads[node, user] = self._constant(node.value, user, "double")
        else:
            ref = self.values.ref(node)
            self.reads[node, user] = Access(*ref[:2], self._steps(node.shape, ref.steps, user))

    def _constant(self, array: np.ndarray, user: Shape, kind: str) -> Access:
        spread = np.broadcast_to(array, user).squeeze()
        core = spread[tuple(slice(None if stride else 1) for stride in spread.strides)]
        return Access(DATA, 0, contiguous_steps(core.shape), core, kind)

    def _place(self, owner: Node | Sink, positions: Node, size: int) -> None:
        if positions.value is None:
            self._read(positions, positions.shape)
        else:
            whole = whole_positions(positions.value, size)
            self.places[owner] = self._constant(whole, positions.shape, "i32")

    def _find_accesses(self) -> None:
        values = self.values
        for node in self.fusion.nodes:
            if node.op is GATHER:
                self.tables[node] = values.contiguous(node.args[0])
                self._place(node, node.args[1], node.args[0].size)
            else:
                for arg in node.args:
                    self._read(arg, arg.shape if node.op is VIEW else node.shape)
        for sink in self.fusion.sinks:
            node, source = sink.node, sink.operands[0]
            self._read(source, source.shape)
            ref = accumulator(values, node)
            if ref.pointer:
                self.sums[node] = ref
            if node.op is not SCATTER:
                offset, steps = 0, contiguous_steps(kept_shape(source.shape, node.attrs))
            elif node.attrs[sink.part] is not None:
                offset, steps = node.attrs[sink.part]
            else:
                self._place(sink, sink.operands[1], node.size)
                continue
            steps = self._steps(source.shape, steps, source.shape)
            self.writes[sink] = Access(ref.pointer, ref.offset + offset, steps)
        for node in self.fusion.stored:
            ref = values.refs[node] = values.new_buffer(node.shape)
            self.writes[node] = Access(*ref[:2], contiguous_steps(self.shape))

    def _join_axes(self) -> None:
        """Make one axis of two wherever every array runs straight on from row to row."""
        accesses = [*self.reads.values(), *self.places.values(), *self.writes.values()]
        for k in reversed(range(len(self.shape) - 1)):
            if all(x.steps[k] == x.steps[k + 1] * self.shape[k + 1] for x in accesses):
                self.shape = (
                    *self.shape[:k],
                    self.shape[k] * self.shape[k + 1],
                    *self.shape[k + 2 :],
                )
                for x in accesses:
                    x.steps = x.steps[:k] + x.steps[k + 1 :]
                    if x.array is not None:
                        x.array = x.array.reshape(
                            [n if s else 1 for n, s in zip(self.shape, x.steps)]
                        )

    def _choose_lanes(self) -> None:
        work = sum(_COSTLY if node.op.costly else 1 for node in self.fusion.nodes) + _TURN
        in_memory = [x for x in (*self.reads.values(), *self.writes.values()) if x.array is None]
        sinks = [self.writes[sink] for sink in self.fusion.sinks if sink in self.writes]

        def width(axis: int) -> int:
            return 1 if self.fusion.domain.calls else _lanes_for(self.shape[axis])

        def cost(axis: int) -> float:
            lanes, n = width(axis), self.shape[axis]
            scattered = sum(x.steps[axis] not in (0, 1) for x in in_memory)
            in_place = sum(_IN_PLACE for x in sinks if x.steps[axis])
            vector = (work + in_place) * max(lanes / _lanes_per_step(), 1)
            vector += _SCATTERED * lanes * scattered
            folds = sum(any(x.steps) and not x.steps[axis] for x in sinks)
            return (math.ceil(n / lanes) * vector + _FOLD * folds + _TURN) / n

        self.axis = min(reversed(range(len(self.shape))), key=cost)
        self.v = Lanes(self.code, width(self.axis))

    def _lay_out(self, access: Access) -> None:
        assert access.array is not None
        rows = np.moveaxis(access.array, self.axis, -1)
        if rows.shape[-1] == 1:
            access.steps, rows = contiguous_steps(access.array.shape), access.array.reshape(-1)
        else:
            *outer, _ = contiguous_steps((*rows.shape[:-1], padded(rows.shape[-1])))
            access.steps = (*outer[: self.axis], 1, *outer[self.axis :])
        kind = np.int32 if access.kind == "i32" else np.float64
        access.offset = self.values.memory.rows(rows, kind)

    def _start(self, sinks: Sequence[Sink]) -> list[str]:
        """The first value of each register: one for a sum, and two for a product."""
        firsts = [[0.0, 0.0] if x.node.op is total_log1p else [combination(x)[1]] for x in sinks]
        return [self.v.number(first) for own in firsts for first in own]

    def _loops(self, outer: list[int], totals: list[str]) -> list[str]:
        v, code = self.v, self.code
        if outer:
            span = self.spans.get(outer[0], (0, self.shape[outer[0]]))
            with code.loop(*span, 1, [(v.real, x) for x in totals]) as loop:
                self.indices[outer[0]] = loop.index
                loop.values = self._loops(outer[1:], loop.values)
            self.indices[outer[0]] = 0
            return loop.values
        n, count = self.shape[self.axis], len(totals)
        totals = totals + self._start(self.by_row)
        self.row_start = code.mark()
        if n <= v.width:
            totals = self._column(totals)
        else:
            span = self.spans.get(self.axis, (0, n))
            with code.loop(*span, v.width, [(v.real, x) for x in totals]) as loop:
                self.indices[self.axis] = loop.index
                loop.values = self._column(loop.values)
            self.indices[self.axis], totals = 0, loop.values
        self._deliver(self.by_row, totals[count:])
        return totals[:count]

    def _column(self, totals: list[str]) -> list[str]:
        """All the work on one vector's place along its axis."""
        if self.inner is None:
            return self._body(totals)
        span = self.spans.get(self.inner, (0, self.shape[self.inner]))
        carried = [(self.v.real, x) for x in totals + self._start(self.by_column)]
        with self.code.loop(*span, 1, carried) as loop:
            self.indices[self.inner], self.row_start = loop.index, self.code.mark()
            loop.values = self._body(loop.values)
        self.indices[self.inner], self.row_start = 0, self.code.mark()
        for sink, value in zip(self.by_column, loop.values[len(totals) :]):
            self._add_to_memory(sink, value)
        return loop.values[: len(totals)]

    def _row(self, access: Access) -> str:
        """The address of the first element along the vector axis."""
        terms = [x for axis, x in enumerate(zip(self.indices, access.steps)) if axis != self.axis]
        offset = self.code.offset((access.offset, 1), *terms)
        return self.code.element(access.pointer, offset, access.kind)

    def _address(self, access: Access) -> str:
        with self.code.at(self.row_start):
            row = self._row(access)
        along = self.code.offset((self.indices[self.axis], access.steps[self.axis]))
        return self.code.element(row, along, access.kind)

    def _lane_addresses(self, access: Access) -> list[str]:
        """For a step other than 1. Lanes beyond the end repeat the last element."""
        code, n, first = self.code, self.shape[self.axis], self.indices[self.axis]
        address, step, found = self._address(access), access.steps[self.axis], []
        for k in range(self.v.width):
            lane: Index = min(k, n - 1)
            if isinstance(first, str) and 0 < n % self.v.width <= k:
                left = code.let(f"sub i64 {n - 1}, {first}")
                lane = code.call("i64", "llvm.smin.i64", ("i64", k), ("i64", left))
            found.append(code.element(address, code.offset((lane, step))))
        return found

    def _load(self, access: Access) -> str:
        scalar, step = self.scalar, access.steps[self.axis]
        if not step:
            with self.code.at(self.row_start):
                return self.v.splat(scalar.load(self._row(access)))
        if step == 1:
            return self.v.load(self._address(access))
        return self.v.join([scalar.load(address) for address in self._lane_addresses(access)])

    def _operand(self, node: Node, user: Shape) -> str:
        if node in self.inside:
            return self.computed[node]
        if node in self.splats:
            return self.splats[node]
        if (node, user) not in self.computed:
            self.computed[node, user] = self._load(self.reads[node, user])
        return self.computed[node, user]

    def _elements(self, owner: Node | Sink, positions: Node, table: Ref, size: int) -> list[str]:
        """For each lane, the address in `table` that `positions` names."""
        code, v = self.code, self.v
        if owner in self.places:
            access = self.places[owner]
            address, step = self._address(access), access.steps[self.axis]
            places = [code.element(address, k * step, "i32") for k in range(v.width)]
            whole = [code.let(f"load i32, ptr {place}") for place in places]
        else:
            vector = v.whole(self._operand(positions, positions.shape), size)
            whole = [v.lane(vector, k, "i32") for k in range(v.width)]
        start = table.address(code)
        return [code.element(start, code.let(f"zext i32 {x} to i64")) for x in whole]

    def _masked(self, value: str, neutral: float) -> str:
        """`value`, with `neutral` in the lanes that are beyond the end."""
        mask = self._lanes_within()
        return self.v.select(mask, value, neutral) if mask else value

    def _lanes_within(self) -> str | None:
        v, n, first = self.v, self.shape[self.axis], self.indices[self.axis]
        if not n % v.width:
            return None
        if self.mask is None:
            left = n - first if isinstance(first, int) else self.code.let(f"sub i64 {n}, {first}")
            self.mask = v.first_lanes(left)
        return self.mask

    def _store_vector(self, value: str, address: str) -> None:
        self.v.store(value, address, None if self.may_overrun else self._lanes_within())

    def _body(self, totals: list[str]) -> list[str]:
        v, scalar = self.v, self.scalar
        self.computed: dict[Node | tuple[Node, Shape], str] = {}
        self.mask = None
        for node in self.fusion.nodes:
            if node.op is GATHER:
                table, positions = node.args
                addresses = self._elements(node, positions, self.tables[node], table.size)
                self.computed[node] = v.join([scalar.load(address) for address in addresses])
            elif isinstance(node.op, ew.Elementwise):
                args = [self._operand(arg, node.shape) for arg in node.args]
                self.computed[node] = lower(v, node.op, args)
            else:
                self.computed[node] = self._operand(node.args[0], node.args[0].shape)
        for node in self.fusion.stored:
            self._store(self.computed[node], self.writes[node])
        old, new = iter(totals), []
        in_registers = self.whole + self.by_row + self.by_column
        for sink in in_registers:
            if sink.node.op is total_log1p:
                new += self._multiply_in(sink.operands[0], next(old), next(old))
            else:
                new.append(self._fold_in(sink, next(old)))
        for sink in self.fusion.sinks:
            if sink not in in_registers:
                self._add_to_memory(sink, self._operand(sink.operands[0], sink.operands[0].shape))
        return new

    def _store(self, value: str, access: Access) -> None:
        if access.steps[self.axis] == 1:
            self._store_vector(value, self._address(access))
            return
        # Backwards, so that the true last element overwrites the lanes that repeat its address.
        for k, address in reversed(list(enumerate(self._lane_addresses(access)))):
            self.scalar.store(self.v.lane(value, k), address)

    def _fold_in(self, sink: Sink, so_far: str) -> str:
        source, (combine, neutral) = sink.operands[0], combination(sink)
        if combine == "add" and source in self.inside and source.op is ew.multiply:
            # Data are filled up with zeros, so only the other factor needs the mask.
            for data, other in source.args, source.args[::-1]:
                access = self.reads.get((data, source.shape))
                if access and access.array is not None and access.steps[self.axis]:
                    factor = self._masked(self._operand(other, source.shape), 0.0)
                    return self.v.fma(factor, self._operand(data, source.shape), so_far)
        value = self._masked(self._operand(source, source.shape), neutral)
        return getattr(self.v, combine)(so_far, value)

    def _multiply_in(self, source: Node, excess: str, exponent: str) -> list[str]:
        """Keep the product of the ``1 + x`` as ``2**exponent * (1 + excess)``."""
        v, x = self.v, self._masked(self._operand(source, source.shape), 0.0)
        excess = v.fma(excess, v.add(x, 1.0), x)
        length = self.shape[self.axis]
        factors = math.prod(self.shape) // length * math.ceil(length / v.width)
        if factors <= _LONGEST_PLAIN_PRODUCT:
            return [excess, exponent]
        large = v.compare("ogt", excess, 2.0**_LARGEST_EXPONENT)
        return [
            v.multiply(excess, v.select(large, 2.0**-_RESCALING, 1.0)),
            v.add(exponent, v.select(large, float(_RESCALING), 0.0)),
        ]

    def _add_to_memory(self, sink: Sink, value: str) -> None:
        v, scalar, (combine, neutral) = self.v, self.scalar, combination(sink)
        value = self._masked(value, neutral)
        if sink not in self.writes:
            table = self.sums[sink.node]
            addresses = self._elements(sink, sink.operands[1], table, sink.node.size)
        elif self.writes[sink].steps[self.axis] == 1:
            address = self._address(self.writes[sink])
            self._store_vector(getattr(v, combine)(v.load(address), value), address)
            return
        else:
            addresses = self._lane_addresses(self.writes[sink])
        for k, address in enumerate(addresses):
            scalar.store(getattr(scalar, combine)(scalar.load(address), v.lane(value, k)), address)

    def _deliver(self, sinks: Sequence[Sink], totals: list[str]) -> None:
        v, scalar, remaining = self.v, self.scalar, iter(totals)
        for sink in sinks:
            vector, combine = next(remaining), combination(sink)[0]
            if sink.node.op is total_log1p:
                logs = lower(v, ew.log1p, [vector])
                vector = v.fma(next(remaining), math.log(2), logs)
            value = v.fold(vector, combine)
            if sink.node not in self.sums:
                self.values.define(sink.node, [value])
            else:
                address = self._row(self.writes[sink])
                scalar.store(getattr(scalar, combine)(scalar.load(address), value), address)


def accumulator(values: Values, node: Node) -> Ref:
    """The buffer of a reduction or a scatter, which is cleared when it is first asked for."""
    if node.size == 1 and node.op is not SCATTER:
        return Ref("", 0, ())
    if node not in values.refs:
        values.settle()
        code, ref = values.code, values.new_buffer(node.shape)
        values.refs[node] = ref
        if node.op is largest:
            with code.loop(0, node.size, WIDEST) as loop:
                Lanes(code, WIDEST).store(-INFINITY, code.element(ref.address(code), loop.index))
        else:
            code.clear(ref.address(code), padded(node.size))
    return values.refs[node]
