"""A large loop as a function of a chunk's number, so that `jit.threads` can share it out.

A loop is always cut into the same chunks, whose results are always combined in the same order, so
no value depends on how many threads there are.
"""

from __future__ import annotations

from minippl.backends.native.memory import BOARD_PLACE, DATA, WIDEST, WORK, Memory
from minippl.jit.ir import Function, Lanes
from minippl.jit.threads import MOST_CHUNKS, share

# The arithmetic of the smallest chunk: a few microseconds.
_CHUNK_WORK = 250_000
_FEWEST_CHUNKS = 4
#: What it costs to move one element, in the same unit: in step, and by its position.
STREAMED, PICKED = 4, 16


def chunk_count(work: float, most: float = MOST_CHUNKS) -> int:
    """Into how many chunks to cut this much arithmetic: 1, or a power of two up to `most`."""
    count = int(min(work / _CHUNK_WORK, most, MOST_CHUNKS))
    return 1 << count.bit_length() - 1 if count >= _FEWEST_CHUNKS else 1


class Task:
    """The function that does one chunk of a loop. Write it in `code`, and then call `run`."""

    chunk = "%chunk"

    def __init__(self, caller: Function, memory: Memory):
        self._caller, self._memory = caller, memory
        name = f"{caller.name}.task.{caller.fresh()}"
        arguments = f"ptr noalias {DATA}, ptr {WORK}, i64 {self.chunk}"
        self.code = Function(caller.module, name, f"internal void @{name}({arguments}) nounwind")
        self._start = self.code.mark()
        self._captured = {DATA: DATA, WORK: WORK}

    def capture(self, value: str, kind: str = "ptr") -> str:
        """One of the caller's values, as the task can read it."""
        if value.startswith("%") and value not in self._captured:
            place = self._memory.slot()
            self._caller.do(f"store {kind} {value}, ptr {self._caller.element(WORK, place)}")
            with self.code.at(self._start):
                address = self.code.element(WORK, place)
                self._captured[value] = self.code.let(f"load {kind}, ptr {address}")
        return self._captured.get(value, value)

    def span(self, length: int, end: int) -> tuple[str, str]:
        """The start and the stop of this chunk, if each but the last has this length."""
        start = self.code.let(f"mul nsw i64 {self.chunk}, {length}")
        stop = self.code.let(f"add nsw i64 {start}, {length}")
        return start, self.code.call("i64", "llvm.smin.i64", ("i64", stop), ("i64", end))

    def run(self, count: int) -> None:
        """End the task's code, and have the caller see that this many chunks get done."""
        self.code.do("ret void")
        self.code.finish()
        board = self._caller.let(f"load ptr, ptr {self._caller.element(WORK, BOARD_PLACE)}")
        share(self._caller, board, f"@{self.code.name}", DATA, WORK, count)


def add_slabs(code: Function, first: int, size: int, count: int) -> None:
    """Add up the chunks' own sums, which lie side by side in the workspace, into the first."""
    v = Lanes(code, WIDEST)
    with code.loop(size, count * size, size) as other, code.loop(0, size, WIDEST) as loop:
        here = code.element(WORK, code.offset((first, 1), (loop.index, 1)))
        v.store(v.add(v.load(here), v.load(code.element(here, other.index))), here)
