"""Threads that help with large loops.

Compiled code cuts a large loop into chunks, each a call of ``task(data, workspace, chunk)``. The
loop's own thread posts it on a board and takes chunks from the front. Helpers, if there are any,
take chunks from the back. Nobody waits for a helper that has not begun a chunk, so helpers may
come, go and sleep at any time.
"""

from __future__ import annotations

import ctypes
import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from minippl.jit.host import host
from minippl.jit.ir import Function, Module
from minippl.jit.linking import MachineCode, object_code

MOST_CHUNKS = 32

# The board has a line of 64-bit words for each loop that is running. The low half of `_CHUNKS` is
# the first chunk that nobody has taken, and the high half is one past the last.
_TAKEN, _CHUNKS, _UNFINISHED, _TASK, _DATA, _WORK = range(6)
_LINES, _WORDS = 64, 16
_HALF = 32
# How often a helper looks at the board in vain before it sleeps: for about a millisecond if it has
# had work since it woke, and otherwise for a tenth of that.
_PATIENCE, _FIRST_PATIENCE = 50_000, 5_000
_TURNS_PER_YIELD = 512
# The only operand that Arm defines for its instruction barrier.
_WHOLE_SYSTEM = 15
_SHORTEST_SLEEP, _LONGEST_SLEEP = 0.0005, 0.02

BOARD = np.zeros(_LINES * _WORDS, np.int64)
#: Set once some code in this process has a loop to share.
HAS_WORK = threading.Event()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: BOARD.fill(0))


def _word(code: Function, line: str, word: int) -> str:
    return code.element(line, word, "i64")


def _swapped(code: Function, address: str, old: str | int, new: str | int) -> str:
    """Whether the word was still `old`, and so has become `new`."""
    pair = code.let(f"cmpxchg ptr {address}, i64 {old}, i64 {new} acq_rel acquire")
    return code.let(f"extractvalue {{i64, i1}} {pair}, 1")


def _read(code: Function, address: str) -> str:
    return code.let(f"load atomic i64, ptr {address} acquire, align 8")


def _write(code: Function, address: str, value: str | int) -> None:
    code.do(f"store atomic i64 {value}, ptr {address} release, align 8")


def _pause(code: Function, turn: str) -> None:
    """Wait a moment. On a busy machine, the thread that is awaited may need this very core."""
    triple = host().triple
    if triple.startswith("x86"):
        code.call("void", "llvm.x86.sse2.pause")
    elif triple.startswith(("aarch64", "arm64")):
        code.call("void", "llvm.aarch64.isb", ("i32", _WHOLE_SYSTEM))  # `yield` takes no time
    since = code.let(f"urem i64 {turn}, {_TURNS_PER_YIELD}")
    with code.only_if(code.let(f"icmp eq i64 {since}, {_TURNS_PER_YIELD - 1}")):
        code.call("i32", "SwitchToThread" if "windows" in triple else "sched_yield")


def _take_chunk(code: Function, line: str, from_front: bool) -> str:
    """Try to do one chunk of the loop on this line. Returns whether any was left."""
    chunks = _read(code, _word(code, line, _CHUNKS))
    front = code.let(f"and i64 {chunks}, {2**_HALF - 1}")
    back = code.let(f"lshr i64 {chunks}, {_HALF}")
    any_left = code.let(f"icmp slt i64 {front}, {back}")
    with code.only_if(any_left):
        rest = code.let(f"add i64 {chunks}, {1 if from_front else -(2**_HALF)}")
        with code.only_if(_swapped(code, _word(code, line, _CHUNKS), chunks, rest)):
            # Only now is it certain that the line will go on describing the same loop.
            task, data, work = (
                code.let(f"load ptr, ptr {_word(code, line, k)}") for k in (_TASK, _DATA, _WORK)
            )
            chunk = front if from_front else code.let(f"sub i64 {back}, 1")
            code.do(f"call void {task}(ptr {data}, ptr {work}, i64 {chunk})")
            code.let(f"atomicrmw sub ptr {_word(code, line, _UNFINISHED)}, i64 1 acq_rel")
    return any_left


def share(code: Function, board: str, task: str, data: str, work: str, count: int) -> None:
    """Write the call that returns when this many chunks of `task` have been done."""
    if "threads.share" not in code.module.definitions:
        _write_share(code.module)
    pointers = [("ptr", pointer) for pointer in (board, task, data, work)]
    code.call("void", "threads.share", *pointers, ("i64", count))
    HAS_WORK.set()


def _write_share(module: Module) -> None:
    arguments = "ptr %board, ptr %task, ptr %data, ptr %work, i64 %count"
    code = Function(module, "threads.share", f"internal void @threads.share({arguments}) nounwind")
    with code.loop(0, 0) as search:
        number = code.let(f"urem i64 {search.index}, {_LINES}")
        line = code.element("%board", code.offset((number, _WORDS)), "i64")
        search.again = code.let(f"xor i1 {_swapped(code, _word(code, line, _TAKEN), 0, 1)}, 1")
    for word, pointer in (_TASK, "%task"), (_DATA, "%data"), (_WORK, "%work"):
        code.do(f"store ptr {pointer}, ptr {_word(code, line, word)}")
    _write(code, _word(code, line, _UNFINISHED), "%count")
    _write(code, _word(code, line, _CHUNKS), code.let(f"shl i64 %count, {_HALF}"))
    with code.loop(0, 0) as working:
        working.again = _take_chunk(code, line, from_front=True)
    with code.loop(0, 0) as waiting:
        _pause(code, waiting.index)
        unfinished = _read(code, _word(code, line, _UNFINISHED))
        waiting.again = code.let(f"icmp ne i64 {unfinished}, 0")
    _write(code, _word(code, line, _TAKEN), 0)
    code.do("ret void")
    code.finish()


@functools.cache
def _helper_code() -> MachineCode:
    """``serve(board, lines, dismissed)`` helps until it is idle, and says if it found any work."""
    module = Module()
    code = Function(module, "serve", "i64 @serve(ptr %board, i64 %lines, ptr %dismissed) nounwind")
    with code.loop(0, 0, 1, [("i64", "0")]) as looking:
        with code.loop(0, "%lines", 1, [("i64", looking.values[0])]) as each:
            line = code.element("%board", code.offset((each.index, _WORDS)), "i64")
            found = _take_chunk(code, line, from_front=False)
            now = code.offset((looking.index, 1), (1, 1))
            each.values = [code.let(f"select i1 {found}, i64 {now}, i64 {each.values[0]}")]
        (last_busy,) = looking.values = each.values
        _pause(code, looking.index)
        idle = code.let(f"sub i64 {looking.index}, {last_busy}")
        has_worked = code.let(f"icmp ne i64 {last_busy}, 0")
        patience = code.let(f"select i1 {has_worked}, i64 {_PATIENCE}, i64 {_FIRST_PATIENCE}")
        patient = code.let(f"icmp slt i64 {idle}, {patience}")
        wanted = code.let(f"icmp eq i64 {_read(code, '%dismissed')}, 0")
        looking.again = code.let(f"and i1 {patient}, {wanted}")
    code.do(f"ret i64 {last_busy}")
    code.finish()
    return MachineCode(object_code(module.text()))


@contextmanager
def helpers(count: int, loops: int = 1) -> Iterator[None]:
    """Keep this many threads at hand, for this many others that may run large loops at once."""
    if count <= 0 or not HAS_WORK.is_set():
        yield
        return
    prototype = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)
    serve = prototype(_helper_code().address("serve"))
    dismissed, ended = ctypes.c_int64(0), threading.Event()
    arguments = BOARD.ctypes.data, min(max(loops, 1), _LINES), ctypes.addressof(dismissed)

    def help_out() -> None:
        sleep = _SHORTEST_SLEEP
        while not dismissed.value:
            sleep = _SHORTEST_SLEEP if serve(*arguments) else min(2 * sleep, _LONGEST_SLEEP)
            ended.wait(sleep)

    threads = []
    try:
        for _ in range(min(count, loops * (MOST_CHUNKS - 1))):
            thread = threading.Thread(target=help_out, name="minippl-helper", daemon=True)
            thread.start()
            threads.append(thread)
        yield
    finally:
        dismissed.value = 1
        ended.set()
        for thread in threads:
            thread.join()
