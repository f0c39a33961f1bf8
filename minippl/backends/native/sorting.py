"""Merge sort, from the bottom up and with no branch on the values."""

from __future__ import annotations

from minippl.backends.native.memory import Ref
from minippl.backends.native.values import Values
from minippl.graph.node import Node
from minippl.jit.ir import Function, Index, Lanes


def argsort(values: Values, node: Node) -> Ref:
    code, n = values.code, node.shape[-1]
    keys, result = values.contiguous(node.args[0]), values.new_buffer(node.shape)
    # A list has each key next to its position. A pass merges from one list into the other.
    lists = [("ptr", values.new_buffer((n, 2)).address(code)) for _ in range(2)]
    if "argsort" not in code.module.definitions:
        _write_argsort(code)
    with code.loop(0, node.size, n) as row:
        own = [("ptr", code.element(x.address(code), row.index)) for x in (keys, result)]
        code.call("void", "argsort", *own, *lists, ("i64", n))
    return result


def _pair(code: Function, pairs: str, index: Index) -> str:
    return code.element(pairs, code.offset((index, 2)))


def _write_argsort(caller: Function) -> None:
    arguments = "ptr %keys, ptr %result, ptr %first, ptr %second, i64 %n"
    code = Function(caller.module, "argsort", f"internal void @argsort({arguments}) nounwind")
    scalar, pairs = Lanes(code, 1), Lanes(code, 2)
    with code.loop(0, "%n") as each:
        key = scalar.load(code.element("%keys", each.index))
        position = code.let(f"sitofp i64 {each.index} to double")
        pairs.store(pairs.join([key, position]), _pair(code, "%first", each.index))
    with code.loop(0, 0, 1, [("i64", "1"), ("ptr", "%first"), ("ptr", "%second")]) as passes:
        length, source, goal = passes.values
        doubled = code.let(f"shl i64 {length}, 1")
        with code.loop(0, 0, 1, [("i64", "0")]) as runs:
            (start,) = runs.values
            middle, stop = (
                code.call("i64", "llvm.smin.i64", ("i64", end), ("i64", "%n"))
                for end in [code.offset((start, 1), (x, 1)) for x in (length, doubled)]
            )
            _merge(code, source, goal, start, middle, stop)
            runs.values, runs.again = [stop], code.let(f"icmp slt i64 {stop}, %n")
        passes.values = [doubled, goal, source]
        passes.again = code.let(f"icmp slt i64 {doubled}, %n")
    with code.loop(0, "%n") as each:
        position = scalar.load(code.element(_pair(code, goal, each.index), 1))
        scalar.store(position, code.element("%result", each.index))
    code.do("ret void")
    code.finish()


def _merge(code: Function, source: str, goal: str, start: str, middle: str, stop: str) -> None:
    scalar, pairs = Lanes(code, 1), Lanes(code, 2)
    with code.loop(start, stop, 1, [("i64", start), ("i64", middle)]) as loop:
        i, j = loop.values
        # A run that is used up points just past its end, at worst into the buffer's slack.
        left, right = _pair(code, source, i), _pair(code, source, j)
        x, y = scalar.load(left), scalar.load(right)
        in_order = scalar.logic("or", scalar.compare("ole", x, y), scalar.compare("uno", y, y))
        left_first = scalar.logic("or", in_order, code.let(f"icmp sge i64 {j}, {stop}"))
        from_left = scalar.logic("and", left_first, code.let(f"icmp slt i64 {i}, {middle}"))
        taken = code.let(f"select i1 {from_left}, ptr {left}, ptr {right}")
        pairs.store(pairs.load(taken), _pair(code, goal, loop.index))
        step = code.let(f"zext i1 {from_left} to i64")
        following = code.let(f"add i64 {j}, {code.let(f'xor i64 {step}, 1')}")
        loop.values = [code.let(f"add i64 {i}, {step}"), following]
