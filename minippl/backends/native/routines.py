"""Loop nests in long unrolled code, where the same one recurs at every turn of a Python loop.

Each is a function that reads the places of its arrays from a table, so it is compiled only once.
"""

from __future__ import annotations

import hashlib

import numpy as np

from minippl.backends.native.chunks import ChunkedNest
from minippl.backends.native.memory import DATA, WORK, Ref
from minippl.backends.native.nest import Access, combination
from minippl.jit.ir import Function, Lanes

_UNNAMED = "routine.unnamed"


class Routine(ChunkedNest):
    """Writes the code of one fusion on a `Tape`, where every array is in one of the two buffers."""

    def _run_whole(self) -> None:
        caller, values = self.code, self.values
        table: list[int] = []
        arguments = f"ptr noalias {DATA}, ptr {WORK}, ptr %table"
        code = Function(caller.module, _UNNAMED, f"internal void @{_UNNAMED}({arguments}) nounwind")
        self.write_into(code)

        def looked_up(buffer: str, offset: int, kind: str = "double") -> str:
            place = code.let(f"load i64, ptr {code.element('%table', len(table), 'i64')}")
            table.append(offset)
            return code.element(buffer, place, kind)

        for sink in self.fusion.sinks:
            if sink.node not in self.sums:
                place = values.memory.slot()
                values.cells[sink.node], self.sums[sink.node] = [place], Ref(WORK, place, ())
                self.writes[sink] = Access(WORK, place, self.writes[sink].steps)
                Lanes(code, 1).store(combination(sink)[1], looked_up(WORK, place))
        for access in (*self.reads.values(), *self.places.values(), *self.writes.values()):
            access.pointer, access.offset = looked_up(access.pointer, access.offset, access.kind), 0
        for refs in self.tables, self.sums:
            for node, (pointer, offset, steps) in refs.items():
                refs[node] = Ref(looked_up(pointer, offset), 0, steps)
        places = {node: looked_up(WORK, int(cell)) for node, cell in self.scalars.items()}
        self._write_loops({node: self.scalar.load(place) for node, place in places.items()})
        code.do("ret void")
        code.finish()

        text = code.module.definitions.pop(_UNNAMED)
        name = "routine." + hashlib.sha256(text.encode()).hexdigest()[:24]
        code.module.definitions[name] = text.replace(_UNNAMED, name)
        values.settle()
        start = caller.element(DATA, values.memory.rows(np.array(table, np.int64), np.int64))
        caller.call("void", name, ("ptr", DATA), ("ptr", WORK), ("ptr", start))
