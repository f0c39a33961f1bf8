"""A loop nest that is large enough to be cut into chunks, which several threads may share.

The cut goes across the longest axis. What more than one chunk would add to is summed by each in a
slab of its own, and the slabs are added up afterwards, in order.
"""

from __future__ import annotations

import math
from collections import Counter

from minippl.backends.native.memory import WIDEST, WORK, Ref, padded
from minippl.backends.native.nest import Access, Nest
from minippl.backends.native.tasks import PICKED, STREAMED, Task, add_slabs, chunk_count
from minippl.graph.indexing import GATHER, SCATTER
from minippl.graph.node import Node, Shape
from minippl.graph.reductions import largest
from minippl.jit.ir import Lanes

# Clearing and adding the slabs must stay a small part of the work.
_ELEMENTS_PER_SLAB_ELEMENT = 2


class ChunkedNest(Nest):
    """Writes the code of one fusion, in chunks if that is worth while."""

    def _run(self) -> None:
        count = chunk_count(self._work())
        if count > 1:
            axis = max(range(len(self.shape)), key=self.shape.__getitem__)
            shared = self._shared_sums(axis)
            slab = sum(padded(node.size) + WIDEST for node in shared)
            room = math.prod(self.shape) / (_ELEMENTS_PER_SLAB_ELEMENT * slab + 1)
            count = chunk_count(self._work(), min(room, self.shape[axis] / WIDEST))
        if count > 1 and not any(node.op is largest for node in shared):
            self._run_in_chunks(axis, count, shared, slab)
        else:
            self._run_whole()

    def _run_whole(self) -> None:
        super()._run()

    def _work(self) -> float:
        nodes, sinks = self.fusion.nodes, self.fusion.sinks
        picks = sum(x.op is GATHER for x in nodes) + sum(x not in self.writes for x in sinks)
        moves = STREAMED * (len(self.reads) + len(self.writes)) + PICKED * picks
        return moves * math.prod(self.shape) + sum(x.op.arithmetic(x, ()) for x in nodes)

    def _shared_sums(self, axis: int) -> list[Node]:
        """The sums of which two chunks might add to the same element."""
        parts = Counter(sink.node for sink in self.fusion.sinks)
        shared = [
            sink.node
            for sink in self.fusion.sinks
            if parts[sink.node] > 1
            or sink not in self.writes
            or not self.writes[sink].steps[axis]
            or _may_overlap(self.shape, self.writes[sink].steps)
        ]
        return list(dict.fromkeys(shared))

    def _run_in_chunks(self, axis: int, count: int, shared: list[Node], slab: int) -> None:
        self.values.settle()
        caller, task = self.code, Task(self.code, self.values.memory)
        length = padded(math.ceil(self.shape[axis] / count))
        count = math.ceil(self.shape[axis] / length)
        slabs, places, end = self.values.memory.buffer(count * slab), {}, 0
        for node in shared:
            places[node], end = end, end + padded(node.size) + WIDEST

        scalars = {x: self.values.operand(cell) for x, cell in self.scalars.items()}
        scalars = {x: task.capture(value, "double") for x, value in scalars.items()}
        self._move_into(task)
        self.spans[axis] = task.span(length, self.shape[axis])
        # The end of one row is next to the start of another, which may be another thread's.
        self.may_overrun = len(self.shape) == 1
        own = task.code.element(WORK, task.code.offset((slabs, 1), (task.chunk, slab)))
        if shared:
            task.code.clear(own, slab)
        for sink in self.fusion.sinks:
            if sink.node in places:
                self.sums[sink.node] = Ref(own, places[sink.node], ())
                if sink in self.writes:
                    write = self.writes[sink]
                    within = write.offset - self.values.refs.get(sink.node, Ref("", 0, ())).offset
                    self.writes[sink] = Access(own, places[sink.node] + within, write.steps)
        self._write_loops(scalars)
        task.run(count)

        if shared:
            add_slabs(caller, slabs, slab, count)
        for node, place in places.items():
            self._hand_over(Lanes(caller, WIDEST), node, slabs + place)

    def _move_into(self, task: Task) -> None:
        self.write_into(task.code)
        for access in (*self.reads.values(), *self.writes.values()):
            access.pointer = task.capture(access.pointer)
        for node, table in self.tables.items():
            self.tables[node] = table._replace(pointer=task.capture(table.pointer))

    def _hand_over(self, v: Lanes, node: Node, place: int) -> None:
        code, values = v.code, self.values
        if node.size == 1 and node.op is not SCATTER:
            values.define(node, [values.read(WORK, place)])
            return
        with code.loop(0, node.size, v.width) as loop:
            here = code.element(values.refs[node].address(code), loop.index)
            found = v.load(code.element(code.element(WORK, place), loop.index))
            v.store(v.add(v.load(here), found), here)


def _may_overlap(shape: Shape, steps: Shape) -> bool:
    """Whether moving along the axes that have a step can lead to the same element twice."""
    reach = 0
    for step, length in sorted((abs(step), n) for step, n in zip(steps, shape) if step):
        if step <= reach:
            return True
        reach += step * (length - 1)
    return False
