"""A small writer of LLVM IR text.

We choose the vector widths and write the phi nodes ourselves, so no optimisation pass has to run:
those passes would take most of the compile time.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

#: An integer known when the code is written, or the name of an ``i64`` value.
Index = int | str


@dataclass
class Module:
    """Definitions, and the outside symbols that they need."""

    definitions: dict[str, str] = field(default_factory=dict)
    #: C functions by the name used in `Elementwise.c_function`, with their number of arguments.
    externals: dict[str, int] = field(default_factory=dict)

    def text(self) -> str:
        return "\n".join(self.definitions.values())


@dataclass
class Scope:
    """A loop or a branch being written. Its body reads `index` and `values`, and sets `values`."""

    index: str
    values: list[str]
    #: If the body sets this ``i1``, it decides whether the loop goes on.
    again: str | None = None


class Function:
    """The instructions of one function, in order."""

    def __init__(self, module: Module, name: str, signature: str):
        self.module, self.name, self._signature = module, name, signature
        self.label = "entry"
        self._lines: list[str] = []
        self._sections: list[list[str]] = [self._lines]
        self._count = 0
        self._entry = self.mark()

    def finish(self) -> None:
        body = "\n".join(line for section in self._sections for line in section)
        self.module.definitions[self.name] = f"define {self._signature} {{\nentry:\n{body}\n}}"

    @property
    def length(self) -> int:
        """Roughly, the number of instructions so far."""
        return self._count

    def fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def let(self, instruction: str) -> str:
        name = "%" + self.fresh()
        self._lines.append(f"{name} = {instruction}")
        return name

    def mark(self) -> list[str]:
        """This point in the code, so that `at` can add to it later."""
        here, self._lines = self._lines, []
        self._sections.append(self._lines)
        return here

    @contextmanager
    def at(self, mark: list[str]) -> Iterator[None]:
        self._lines, after = mark, self._lines
        yield
        self._lines = after

    def local(self) -> str:
        """The address of eight bytes on the stack."""
        with self.at(self._entry):
            return self.let("alloca i64")

    def begin(self, label: str) -> None:
        self.do(f"{label}:")
        self.label = label

    def call(self, result: str, name: str, *args: tuple[str, Index]) -> str:
        """Call a function, declaring it unless the module defines it. Arguments have types."""
        declaration = f"declare {result} @{name}({', '.join(kind for kind, _ in args)})"
        self.module.definitions.setdefault(name, declaration)
        text = f"call {result} @{name}({', '.join(f'{kind} {value}' for kind, value in args)})"
        if result != "void":
            return self.let(text)
        self.do(text)
        return ""

    @contextmanager
    def loop(
        self, start: Index, stop: Index, step: int = 1, carried: Sequence[tuple[str, str]] = ()
    ) -> Iterator[Scope]:
        """Like ``range(start, stop, step)``, but the body runs at least once."""
        before, head, after = self.label, self.fresh(), self.fresh()
        self.do(f"br label %{head}")
        self.begin(head)
        phis, names = self.mark(), ["%" + self.fresh() for _ in range(len(carried) + 1)]
        loop = Scope(names[0], names[1:])
        yield loop
        following = self.let(f"add nsw i64 {loop.index}, {step}")
        comparison = "slt" if step > 0 else "sgt"
        again = loop.again or self.let(f"icmp {comparison} i64 {following}, {stop}")
        self.do(f"br i1 {again}, label %{head}, label %{after}")
        firsts = [("i64", start), *carried]
        for name, (kind, first), last in zip(names, firsts, [following, *loop.values]):
            phis.append(f"{name} = phi {kind} [{first}, %{before}], [{last}, %{self.label}]")
        self.begin(after)

    @contextmanager
    def only_if(self, condition: str, carried: Sequence[tuple[str, str]] = ()) -> Iterator[Scope]:
        """Run the body if `condition` holds. Otherwise `values` stay as they were."""
        before, inside, after = self.label, self.fresh(), self.fresh()
        self.do(f"br i1 {condition}, label %{inside}, label %{after}")
        self.begin(inside)
        branch = Scope("", [first for _, first in carried])
        yield branch
        last = self.label
        self.do(f"br label %{after}")
        self.begin(after)
        branch.values = [
            self.let(f"phi {kind} [{first}, %{before}], [{value}, %{last}]")
            for (kind, first), value in zip(carried, branch.values)
        ]

    @contextmanager
    def loop_if(
        self,
        condition: str | None,
        start: Index,
        stop: Index,
        step: int = 1,
        carried: Sequence[tuple[str, str]] = (),
    ) -> Iterator[Scope]:
        """A `loop` that does not run at all unless `condition`, if there is one, holds."""
        if condition is None:
            with self.loop(start, stop, step, carried) as loop:
                yield loop
            return
        with self.only_if(condition, carried) as branch:
            with self.loop(start, stop, step, carried) as loop:
                yield loop
            branch.values = loop.values
        loop.values = branch.values

    def fail_if(self, status: str) -> None:
        """Return a failure unless this ``i32`` is 0."""
        with self.only_if(self.let(f"icmp ne i32 {status}, 0")):
            self.do("ret i32 1")
            self.begin(self.fresh())

    def offset(self, *terms: tuple[Index, int]) -> Index:
        """The sum of each index times its step."""
        known = sum(index * step for index, step in terms if isinstance(index, int))
        found: Index = 0
        for index, step in terms:
            if step and isinstance(index, str):
                term = index if step == 1 else self.let(f"mul nsw i64 {index}, {step}")
                found = self.let(f"add nsw i64 {found}, {term}") if found else term
        return self.let(f"add nsw i64 {found}, {known}") if found and known else found or known

    def element(self, pointer: str, index: Index, kind: str = "double") -> str:
        return self.let(f"getelementptr {kind}, ptr {pointer}, i64 {index}") if index else pointer

    def copy(self, to: str, source: str, count: int) -> None:
        size, plain = ("i64", 8 * count), ("i1", 0)
        self.call("void", "llvm.memcpy.p0.p0.i64", ("ptr", to), ("ptr", source), size, plain)

    def clear(self, pointer: str, count: int) -> None:
        size, plain = ("i64", 8 * count), ("i1", 0)
        self.call("void", "llvm.memset.p0.i64", ("ptr", pointer), ("i8", 0), size, plain)


def literal(value: float) -> str:
    return f"0x{struct.unpack('<Q', struct.pack('<d', value))[0]:016X}"


Operand = str | float


class Lanes:
    """Arithmetic on `width` doubles at once. A width of 1 gives plain scalars."""

    def __init__(self, code: Function, width: int):
        self.code, self.width = code, width
        self.real, self.truth_type, self.integer = map(self.of, ("double", "i1", "i64"))
        self._suffix = f"v{width}f64" if width > 1 else "f64"
        self._truths: dict[str, str] = {}

    def of(self, kind: str) -> str:
        return f"<{self.width} x {kind}>" if self.width > 1 else kind

    def number(self, x: Operand) -> str:
        if isinstance(x, str):
            return x
        return f"splat (double {literal(x)})" if self.width > 1 else literal(x)

    def _binary(self, instruction: str, x: Operand, y: Operand) -> str:
        return self.code.let(f"{instruction} {self.real} {self.number(x)}, {self.number(y)}")

    # `contract` allows fused multiply-adds. No flag that assumes away NaN or infinity is ever set.
    def add(self, x: Operand, y: Operand) -> str:
        return self._binary("fadd contract", x, y)

    def subtract(self, x: Operand, y: Operand) -> str:
        return self._binary("fsub contract", x, y)

    def multiply(self, x: Operand, y: Operand) -> str:
        return self._binary("fmul contract", x, y)

    def unfused_multiply(self, x: Operand, y: Operand) -> str:
        """On Arm a sum that allows it absorbs any product, unless a fence stands between them."""
        return self.intrinsic("arithmetic.fence", self._binary("fmul", x, y))

    def divide(self, x: Operand, y: Operand) -> str:
        return self._binary("fdiv", x, y)

    def negative(self, x: str) -> str:
        return self.code.let(f"fneg {self.real} {x}")

    def intrinsic(self, name: str, *args: Operand) -> str:
        typed = [(self.real, self.number(x)) for x in args]
        return self.code.call(self.real, f"llvm.{name}.{self._suffix}", *typed)

    def call_c(self, name: str, *args: Operand) -> str:
        """Call a C function of scalars, once for each lane."""
        self.code.module.externals[name] = len(args)
        results = []
        for k in range(self.width):
            typed: list[tuple[str, Index]] = [
                ("double", self.lane(self.number(x), k)) for x in args
            ]
            # Cython adds an argument to each of SciPy's functions.
            extra = [("i32", 0)] * name.startswith("scipy.")
            results.append(self.code.call("double", name, *typed, *extra))
        return self.join(results)

    def first_lanes(self, count: Index) -> str:
        """A mask that holds in this many lanes."""
        if isinstance(count, int):
            return f"<{', '.join(f'i1 {int(k < count)}' for k in range(self.width))}>"
        counted = ", ".join(f"i64 {k}" for k in range(self.width))
        return self.code.let(f"icmp sgt {self.integer} {self.splat(count, 'i64')}, <{counted}>")

    def any_lane(self, condition: str) -> str:
        bits = self.code.let(f"bitcast {self.truth_type} {condition} to i{self.width}")
        return self.code.let(f"icmp ne i{self.width} {bits}, 0")

    def fma(self, x: Operand, y: Operand, z: Operand) -> str:
        return self.intrinsic("fmuladd", x, y, z)

    def compare(self, predicate: str, x: Operand, y: Operand) -> str:
        return self._binary(f"fcmp {predicate}", x, y)

    def logic(self, instruction: str, x: str, y: str) -> str:
        return self.code.let(f"{instruction} {self.truth_type} {x}, {y}")

    def select(self, condition: str, x: Operand, y: Operand) -> str:
        choices = f"{self.real} {self.number(x)}, {self.real} {self.number(y)}"
        return self.code.let(f"select {self.truth_type} {condition}, {choices}")

    def at_most(self, x: str, limit: Operand) -> str:
        """The smaller of the two, but NaN if `x` is."""
        return self.select(self.compare("olt", limit, x), limit, x)

    def at_least(self, x: str, limit: Operand) -> str:
        return self.select(self.compare("ogt", limit, x), limit, x)

    def maximum(self, x: str, y: str) -> str:
        """As in NumPy: NaN if either is."""
        return self.select(self.compare("uno", y, y), y, self.at_least(x, y))

    def minimum(self, x: str, y: str) -> str:
        return self.select(self.compare("uno", y, y), y, self.at_most(x, y))

    def as_real(self, condition: str) -> str:
        """1 or 0. If all who read it ask for its `truth`, it is never computed."""
        value = self.select(condition, 1.0, 0.0)
        self._truths[value] = condition
        return value

    def truth(self, x: str) -> str:
        return self._truths.get(x) or self.compare("une", x, 0.0)

    def on_bits(self, x: str, *steps: tuple[str, int]) -> str:
        """`x` after some integer instructions, each with a constant, on its bit pattern."""
        bits = self.code.let(f"bitcast {self.real} {x} to {self.integer}")
        for instruction, operand in steps:
            value = f"splat (i64 {operand})" if self.width > 1 else operand
            bits = self.code.let(f"{instruction} {self.integer} {bits}, {value}")
        return self.code.let(f"bitcast {self.integer} {bits} to {self.real}")

    def load(self, pointer: str) -> str:
        return self.code.let(f"load {self.real}, ptr {pointer}, align 8")

    def store(self, value: Operand, pointer: str, mask: str | None = None) -> None:
        """With a `mask`, the memory of the other lanes is not touched."""
        if mask is None:
            self.code.do(f"store {self.real} {self.number(value)}, ptr {pointer}, align 8")
            return
        name, stored = f"llvm.masked.store.{self._suffix}.p0", (self.real, self.number(value))
        self.code.call("void", name, stored, ("ptr", pointer), ("i32", 8), (self.truth_type, mask))

    def lane(self, vector: str, k: int, kind: str = "double") -> str:
        if self.width == 1:
            return vector
        return self.code.let(f"extractelement {self.of(kind)} {vector}, i32 {k}")

    def join(self, scalars: Sequence[str], kind: str = "double") -> str:
        if self.width == 1:
            return scalars[0]
        vector = "poison"
        for k, x in enumerate(scalars):
            vector = self.code.let(f"insertelement {self.of(kind)} {vector}, {kind} {x}, i32 {k}")
        return vector

    def splat(self, scalar: str, kind: str = "double") -> str:
        if self.width == 1:
            return scalar
        if scalar[0] != "%":
            return f"splat ({kind} {scalar})"
        first, own = self.join([scalar], kind), self.of(kind)
        return self.code.let(
            f"shufflevector {own} {first}, {own} poison, {self.of('i32')} zeroinitializer"
        )

    def fold(self, vector: str, combine: str) -> str:
        """All lanes combined by the method of this name, as a scalar."""
        if self.width == 1:
            return vector
        half = Lanes(self.code, self.width // 2)
        if half.width == 1:
            return getattr(half, combine)(self.lane(vector, 0), self.lane(vector, 1))
        low, high = (
            self.code.let(
                f"shufflevector {self.real} {vector}, {self.real} poison, {half.of('i32')} "
                f"<{', '.join(f'i32 {start + k}' for k in range(half.width))}>"
            )
            for start in (0, half.width)
        )
        return half.fold(getattr(half, combine)(low, high), combine)

    def whole(self, x: str, size: int) -> str:
        """A computed position as ``i32``, forced into range so that no access can stray."""
        low = self.select(self.compare("ogt", x, 0.0), x, 0.0)
        inside = self.at_most(low, float(size - 1))
        return self.code.let(f"fptosi {self.real} {inside} to {self.of('i32')}")


INFINITY, NAN = math.inf, math.nan
