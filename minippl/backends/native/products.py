"""Matrix products: tiles that stay in registers, or BLAS where every side is long.

No tile is ever partial. The last one along a side is moved back to end at the edge, and so computes
a few elements for the second time.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from minippl.backends.native.matrices import entry, fortran
from minippl.backends.native.memory import DATA, WIDEST, Ref, padded
from minippl.backends.native.tasks import STREAMED, Task, add_slabs, chunk_count
from minippl.backends.native.values import Values
from minippl.graph import linalg
from minippl.graph.indexing import transpose
from minippl.graph.node import Node
from minippl.jit.host import vector_registers
from minippl.jit.ir import Function, Index, Lanes

# BLAS copies its operands into panels first, which pays once they have outgrown the cache.
_SHORTEST_SIDE_FOR_BLAS, _LEAST_VOLUME_FOR_BLAS = 64, 200**3
_LONGEST_TILE_SIDE = 12
_SHORTEST_PADDED_ROW = 32
# A large tile takes milliseconds to compile, which a small product would never repay.
_LEAST_VOLUME_FOR_LARGE_TILES, _REGISTERS_FOR_SMALL_PRODUCTS = 2**14, 12
# The shortest stretch that is worth a chunk: for tiles, and for BLAS, which copies in each.
_SHORTEST_CHUNK, _SHORTEST_BLAS_CHUNK = 32, 256
# In cycles: the wait for a multiply-add, the sum of a vector's lanes, the move of one element to
# another layout, and the same for data, where it costs only a second copy in the cache.
_LATENCY, _FOLD, _MOVE, _SECOND_COPY = 4, 4, 1.0, 0.1


class Sides(NamedTuple):
    """An `n` by `k` matrix times a `k` by `m` one."""

    n: int
    k: int
    m: int


class Tile(NamedTuple):
    """`rows` by `columns` registers of `lanes`, with the cycles that a whole product takes."""

    cycles: float
    rows: int
    columns: int
    lanes: int


#: Writes the code that sets the third matrix, whose rows are unbroken, to the product of the two.
Method = Callable[[Function, Sides, Ref, Ref, Ref], None]


def _evenly(length: int, most: int) -> int:
    """The least tile side that covers `length` in as few steps as `most` does."""
    return math.ceil(length / math.ceil(length / most))


@functools.lru_cache(256)
def _best_tile(sides: Sides, by_dots: bool) -> Tile:
    """Vectors run along a row of the result or, `by_dots`, along the side that is summed."""
    (n, k, m), (registers, widest) = sides, vector_registers()
    if n * k * m < _LEAST_VOLUME_FOR_LARGE_TILES:
        registers = min(registers, _REGISTERS_FOR_SMALL_PRODUCTS)
    lanes = min(widest, 1 << (k if by_dots else m).bit_length() - 1)
    across, depth = (m, math.ceil(k / lanes)) if by_dots else (math.ceil(m / lanes), k)
    tiles = []
    for most in range(1, min(across, _LONGEST_TILE_SIDE) + 1):
        columns = _evenly(across, most)
        if (room := (registers - 2 - columns) // columns) > 0:
            rows = _evenly(n, min(room, _LONGEST_TILE_SIDE))
            # Two multiply-adds and two loads can start in each cycle.
            step = max(rows * columns / 2, _LATENCY) + (rows + columns) / 4
            ending = rows * columns * (_FOLD if by_dots else 1)
            count = math.ceil(n / rows) * math.ceil(across / columns)
            tiles.append(Tile(count * (depth * step + ending), rows, columns, lanes))
    return min(tiles)


@contextmanager
def _corners(code: Function, sides: Sides, height: int, width: int) -> Iterator[list[Index]]:
    """Loops over the tiles. The larger operand is gone through once, in the outer loop."""
    corner: list[Index] = [0, 0]
    ways = [(0, sides.n, height), (1, sides.m, width)]
    with ExitStack() as loops:
        for axis, length, step in ways if sides.n >= sides.m else ways[::-1]:
            if length > step:
                start = loops.enter_context(code.loop(0, length, step)).index
                last = ("i64", length - step)
                corner[axis] = code.call("i64", "llvm.smin.i64", ("i64", start), last)
        yield corner


def _from(code: Function, matrix: Ref, i: Index, j: Index) -> Ref:
    return Ref(entry(code, matrix, i, j), 0, matrix.steps)


def _by_rows(code: Function, sides: Sides, a: Ref, b: Ref, out: Ref) -> None:
    """Each row of the result as a weighted sum of the rows of `b`, which must be unbroken."""
    _, rows, columns, lanes = _best_tile(sides, False)
    v, scalar, width = Lanes(code, lanes), Lanes(code, 1), min(columns * lanes, sides.m)
    starts = [min(j * lanes, width - lanes) for j in range(columns)]
    with _corners(code, sides, rows, width) as (top, left):
        a, b, out = _from(code, a, top, 0), _from(code, b, 0, left), _from(code, out, top, left)
        with code.loop(0, sides.k, 1, [(v.real, v.number(0.0))] * (rows * columns)) as loop:
            a, b = _from(code, a, 0, loop.index), _from(code, b, loop.index, 0)
            vectors = [v.load(entry(code, b, 0, j)) for j in starts]
            totals, loop.values = iter(loop.values), []
            for i in range(rows):
                weight = v.splat(scalar.load(entry(code, a, i, 0)))
                loop.values += [v.fma(weight, vector, next(totals)) for vector in vectors]
        for place, total in enumerate(loop.values):
            v.store(total, entry(code, out, place // columns, starts[place % columns]))


def _by_dots(code: Function, sides: Sides, a: Ref, b: Ref, out: Ref) -> None:
    """Each element as the dot product of a row of `a` and a column of `b`, both unbroken."""
    _, rows, columns, lanes = _best_tile(sides, True)
    v, odd = Lanes(code, lanes), sides.k % lanes

    def pairs(start: Index, mask: str | None = None) -> list[tuple[str, str]]:
        left, right = _from(code, a, 0, start), _from(code, b, start, 0)
        xs = [v.load(entry(code, left, i, 0)) for i in range(rows)]
        ys = [v.load(entry(code, right, 0, j)) for j in range(columns)]
        if mask:
            xs, ys = ([v.select(mask, x, 0.0) for x in own] for own in (xs, ys))
        return [(x, y) for x in xs for y in ys]

    with _corners(code, sides, rows, columns) as (top, left):
        a, b, out = _from(code, a, top, 0), _from(code, b, 0, left), _from(code, out, top, left)
        firsts = [v.number(0.0)] * (rows * columns)
        if odd:
            mask = f"<{', '.join(f'i1 {int(lane >= lanes - odd)}' for lane in range(lanes))}>"
            firsts = [v.multiply(x, y) for x, y in pairs(sides.k - lanes, mask)]
        with code.loop(0, sides.k - odd, lanes, [(v.real, x) for x in firsts]) as loop:
            loop.values = [v.fma(*pair, z) for pair, z in zip(pairs(loop.index), loop.values)]
        for place, total in enumerate(loop.values):
            Lanes(code, 1).store(v.fold(total, "add"), entry(code, out, *divmod(place, columns)))


def _by_blas(code: Function, sides: Sides, a: Ref, b: Ref, out: Ref) -> None:
    """Each operand must have unbroken rows or unbroken columns."""
    turns = ["N" if x.steps[1] == 1 else "T" for x in (b, a)]
    operands = b, max(b.steps), a, max(a.steps)
    n, k, m = sides
    fortran(code, "blas.dgemm", *turns, m, n, k, 1.0, *operands, 0.0, out, out.steps[0])


def _call(code: Function, method: Method, sides: Sides, *matrices: Ref) -> None:
    """Products of the same shapes and layouts share one function."""
    numbers = [*sides, *[step for x in matrices for step in x.steps]]
    name = ".".join([method.__name__, *map(str, numbers)])
    if name not in code.module.definitions:
        own = Function(code.module, name, f"internal void @{name}(ptr %a, ptr %b, ptr %c) nounwind")
        method(own, sides, *[Ref(f"%{x}", 0, ref.steps) for x, ref in zip("abc", matrices)])
        own.do("ret void")
        own.finish()
    code.call("void", name, *[("ptr", x.address(code)) for x in matrices])


def _multiply(values: Values, method: Method, sides: Sides, a: Ref, b: Ref) -> Ref:
    """The product, in chunks along its longest side if it is large."""
    out, side = values.new_buffer((sides.n, sides.m)), sides.index(max(sides))
    shortest = _SHORTEST_BLAS_CHUNK if method is _by_blas else _SHORTEST_CHUNK
    if side == 1:  # each chunk has a whole result of its own, to be added to the others
        shortest *= 4
    work = 2 * math.prod(sides) + STREAMED * sides.k * (sides.n + sides.m)
    count = chunk_count(work, sides[side] / shortest)
    if count == 1:
        _call(values.code, method, sides, a, b, out)
        return out

    size, length = sides.n * sides.m, sides[side] // count // WIDEST * WIDEST
    if side == 1:
        out = out._replace(offset=values.memory.buffer(count * padded(size)))
    task = Task(values.code, values.memory)
    code = task.code
    i, k, j = (code.offset((task.chunk, length * (own == side))) for own in range(3))
    left, right = (x._replace(pointer=task.capture(x.pointer)) for x in (a, b))
    own = code.element(
        entry(code, out, i, j), code.offset((task.chunk, padded(size) * (side == 1)))
    )
    parts = _from(code, left, i, k), _from(code, right, k, j), Ref(own, 0, out.steps)
    for test, extent in ("ne", length), ("eq", sides[side] - (count - 1) * length):
        with code.only_if(code.let(f"icmp {test} i64 {task.chunk}, {count - 1}")):
            _call(code, method, sides._replace(**{sides._fields[side]: extent}), *parts)
    task.run(count)
    if side == 1:
        add_slabs(values.code, out.offset, padded(size), count)
    return out


def _turned(matrix: Ref) -> Ref:
    return matrix._replace(steps=matrix.steps[::-1])


class _Operand(NamedTuple):
    """A matrix, or its transpose, whose layout can still be chosen."""

    values: Values
    node: Node
    turned: bool = False

    @property
    def T(self) -> _Operand:
        return self._replace(turned=not self.turned)

    def has_unbroken_rows(self) -> bool:
        axis, value = int(not self.turned), self.node.value
        if self.node.shape[axis] == 1:
            return True
        if value is None:
            return self.values.ref(self.node).steps[axis] == 1
        return value.strides[axis] == value.itemsize

    def cycles_for_rows(self) -> float:
        each = _MOVE if self.node.value is None else _SECOND_COPY
        return 0 if self.has_unbroken_rows() else each * self.node.size

    def in_rows(self) -> Ref:
        values, node = self.values, self.node
        shape = node.shape[::-1] if self.turned else node.shape
        if node.value is not None:
            array = node.value.T if self.turned else node.value
            if shape[1] < _SHORTEST_PADDED_ROW:
                return Ref(DATA, values.memory.rows(array.reshape(-1)), (shape[1], 1))
            return Ref(DATA, values.memory.rows(array), (padded(shape[1]), 1))
        ref = _turned(values.ref(node)) if self.turned else values.ref(node)
        if self.has_unbroken_rows() and (shape[0] == 1 or ref.steps[0] >= shape[1]):
            return ref
        copy = values.new_buffer(shape)
        values.copy_array(ref, shape, copy.address(values.code))
        return copy

    def as_it_lies(self) -> Ref:
        """With unbroken rows or columns, whichever it has."""
        by_columns = self.T.has_unbroken_rows() and not self.has_unbroken_rows()
        return _turned(self.T.in_rows()) if by_columns else self.in_rows()


def _triangular(values: Values, node: Node) -> Ref | None:
    """Half the work, if the left operand is a Cholesky factor or its transpose."""
    (a, b), (n, m) = node.args, node.shape
    for factor, turn in (a, "N"), (transpose(a), "T"):
        if factor.op is linalg.cholesky:
            lower, out = values.contiguous(factor), values.copy_of(b)
            fortran(values.code, "blas.dtrmm", "R", "U", turn, "N", m, n, 1.0, lower, n, out, m)
            return out
    return None


def matmul(values: Values, node: Node) -> Ref:
    a, b = (_Operand(values, x) for x in node.args)
    sides = Sides(node.shape[0], node.args[0].shape[1], node.shape[1])
    if min(sides) >= _SHORTEST_SIDE_FOR_BLAS and math.prod(sides) >= _LEAST_VOLUME_FOR_BLAS:
        found = _triangular(values, node)
        return found or _multiply(values, _by_blas, sides, a.as_it_lies(), b.as_it_lies())

    other_way = Sides(*sides[::-1])
    turning_back = _MOVE * node.size * (min(node.shape) > 1)
    by_rows = _best_tile(sides, False).cycles + b.cycles_for_rows()
    by_columns = _best_tile(other_way, False).cycles + a.T.cycles_for_rows() + turning_back
    by_dots = _best_tile(sides, True).cycles + a.cycles_for_rows() + b.T.cycles_for_rows()
    if by_dots < min(by_rows, by_columns):
        return _multiply(values, _by_dots, sides, a.in_rows(), _turned(b.T.in_rows()))
    if by_rows <= by_columns:
        return _multiply(values, _by_rows, sides, a.as_it_lies(), b.in_rows())
    return _turned(_multiply(values, _by_rows, other_way, b.T.as_it_lies(), a.T.in_rows()))
