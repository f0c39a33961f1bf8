"""Factorisations: loops of our own for small matrices, SciPy's BLAS and LAPACK for the rest.

Those libraries read our C-ordered matrices as their transposes.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager

from minippl.backends.native.memory import Ref
from minippl.backends.native.values import Values
from minippl.graph.linalg import LARGEST_WITHOUT_LAPACK
from minippl.graph.node import Node
from minippl.jit.ir import NAN, Function, Index, Lanes, Scope, literal

_LAPACK_BLOCK = 64


def fortran(code: Function, name: str, *args: str | int | float | Ref) -> None:
    """Call a routine whose arguments are all pointers, so that even letters go in memory."""
    pointers = []
    for arg in args:
        if isinstance(arg, Ref):
            pointers.append(arg.address(code))
            continue
        pointers.append(code.local())
        if isinstance(arg, float):
            Lanes(code, 1).store(arg, pointers[-1])
        else:
            stored = f"i8 {ord(arg)}" if isinstance(arg, str) else f"i32 {arg}"
            code.do(f"store {stored}, ptr {pointers[-1]}")
    code.module.externals[name] = len(args)
    code.call("void", name, *[("ptr", pointer) for pointer in pointers])


def entry(code: Function, matrix: Ref, i: Index, j: Index) -> str:
    return code.element(matrix.pointer, code.offset((matrix.offset, 1), *zip((i, j), matrix.steps)))


def span(
    code: Function, start: Index, stop: Index, carried: Sequence[tuple[str, str]] = ()
) -> AbstractContextManager[Scope]:
    """A loop that may run no times."""
    return code.loop_if(code.let(f"icmp slt i64 {start}, {stop}"), start, stop, 1, carried)


def _spoil_if(values: Values, failed: str, result: Ref, size: int) -> None:
    code = values.code
    with code.only_if(failed), code.loop(0, size) as loop:
        values.scalar.store(NAN, code.element(result.address(code), loop.index))


def _failed(values: Values, info: Ref) -> str:
    code = values.code
    return code.let(f"icmp ne i32 {code.let(f'load i32, ptr {info.address(code)}')}, 0")


def cholesky(values: Values, node: Node) -> Ref:
    code, s, n = values.code, values.scalar, node.shape[0]
    lower = values.copy_of(node.args[0])
    if n > LARGEST_WITHOUT_LAPACK:
        info = values.new_buffer(())
        fortran(values.code, "lapack.dpotrf", "U", n, lower, n, info)
        failed = _failed(values, info)
    else:
        failed = _factorise(values, lower, n)
    with code.loop(0, n) as row, span(code, code.offset((row.index, 1), (1, 1)), n) as column:
        s.store(0.0, entry(code, lower, row.index, column.index))
    _spoil_if(values, failed, lower, node.size)
    return lower


def inverse_from_factor(values: Values, node: Node) -> Ref:
    n, result, info = node.shape[0], values.copy_of(node.args[0]), values.new_buffer(())
    fortran(values.code, "lapack.dpotri", "U", n, result, n, info)
    _spoil_if(values, _failed(values, info), result, node.size)
    return result


def _factorise(values: Values, lower: Ref, n: int) -> str:
    """Column by column, so that the entries of one column can all be in flight at once."""
    code, s = values.code, values.scalar

    def remainder(i: Index, j: Index) -> str:
        with span(code, 0, j, [("double", s.load(entry(code, lower, i, j)))]) as k:
            left, right = (s.load(entry(code, lower, row, k.index)) for row in (i, j))
            k.values = [s.fma(s.negative(left), right, k.values[0])]
        return k.values[0]

    with code.loop(0, n) as column:
        j = column.index
        pivot = s.intrinsic("sqrt", remainder(j, j))
        s.store(pivot, entry(code, lower, j, j))
        inverse = s.divide(1.0, pivot)
        with span(code, code.offset((j, 1), (1, 1)), n) as row:
            below = s.multiply(remainder(row.index, j), inverse)
            s.store(below, entry(code, lower, row.index, j))
    # A pivot that is not positive makes all later ones NaN.
    return s.compare("ule", pivot, 0.0)


def solve_lower(values: Values, node: Node) -> Ref:
    code, s, (n, m), transposed = values.code, values.scalar, node.shape, node.attrs
    if n > LARGEST_WITHOUT_LAPACK:
        lower, result = values.contiguous(node.args[0]), values.copy_of(node.args[1])
        turn = "T" if transposed else "N"
        fortran(values.code, "blas.dtrsm", "R", "U", turn, "N", m, n, 1.0, lower, n, result, m)
        return result

    # Whole vectors of columns at a time, in rows that are padded so that no store overlaps.
    v = Lanes(code, 1 if m == 1 else 4)
    width = -(-m // v.width) * v.width
    lower, given = values.ref(node.args[0]), values.contiguous(node.args[1])
    result = values.new_buffer((n, width))
    with code.loop(*((n - 1, -1, -1) if transposed else (0, n, 1))) as row:
        i = row.index
        inverse = v.splat(s.divide(1.0, s.load(entry(code, lower, i, i))))
        with code.loop(0, width, v.width) as column:
            first = [(v.real, v.load(entry(code, given, i, column.index)))]
            start, stop = (code.offset((i, 1), (1, 1)), n) if transposed else (0, i)
            with span(code, start, stop, first) as k:
                pair = (k.index, i) if transposed else (i, k.index)
                factor = v.splat(s.negative(s.load(entry(code, lower, *pair))))
                known = v.load(entry(code, result, k.index, column.index))
                k.values = [v.fma(factor, known, k.values[0])]
            v.store(v.multiply(k.values[0], inverse), entry(code, result, i, column.index))
    return result


def eigh(values: Values, node: Node) -> dict[str, Ref | list[str]]:
    (matrix,), n = node.args, node.args[0].shape[0]
    vectors, eigenvalues = values.copy_of(matrix), values.new_buffer((n,))
    reals, integers = 1 + 6 * n + 2 * n**2, 3 + 5 * n
    work, indices, info = (values.new_buffer((size,)) for size in (reals, integers, 1))
    scratch = work, reals, indices, integers
    fortran(values.code, "lapack.dsyevd", "V", "U", n, vectors, n, eigenvalues, *scratch, info)
    failed = _failed(values, info)
    _spoil_if(values, failed, eigenvalues, n)
    _spoil_if(values, failed, vectors, n**2)
    return {"values": eigenvalues, "vectors": vectors._replace(steps=vectors.steps[::-1])}


def svd(values: Values, node: Node) -> dict[str, Ref | list[str]]:
    (matrix,), (n, m) = node.args, node.args[0].shape
    u, s, vt = (values.new_buffer(shape) for shape in ((n, n), (n,), (n, m)))
    # LAPACK's least, and room for its blocked algorithms.
    reals = 4 * n**2 + 7 * n + _LAPACK_BLOCK * (n + m)
    work, indices, info = (values.new_buffer((size,)) for size in (reals, 8 * n, 1))
    given, results = (m, n, values.copy_of(matrix), m), (s, vt, m, u, n)
    fortran(values.code, "lapack.dgesdd", "S", *given, *results, work, reals, indices, info)
    failed = _failed(values, info)
    for result, size in (u, n * n), (s, n), (vt, n * m):
        _spoil_if(values, failed, result, size)
    return {"u": u, "s": s, "vt": vt}


def solve(values: Values, node: Node) -> dict[str, Ref | list[str]]:
    code, s, (a, b) = values.code, values.scalar, node.args
    (n, m), factors = b.shape, values.copy_of(a)
    pivots, info, columns = (
        values.new_buffer((n,)),
        values.new_buffer(()),
        values.new_buffer((m, n)),
    )
    given = values.ref(b)
    values.copy_array(given._replace(steps=given.steps[::-1]), (m, n), columns.address(code))
    fortran(values.code, "lapack.dgetrf", n, n, factors, n, pivots, info)
    singular = _failed(values, info)
    fortran(values.code, "lapack.dgetrs", "T", n, m, factors, n, pivots, columns, n, info)
    _spoil_if(values, singular, columns, b.size)

    with code.loop(0, n, 1, [("double", literal(1.0)), ("double", literal(0.0))]) as loop:
        diagonal = s.load(entry(code, factors, loop.index, loop.index))
        pivot = code.let(f"load i32, ptr {code.element(pivots.address(code), loop.index, 'i32')}")
        own = code.let(f"trunc i64 {code.offset((loop.index, 1), (1, 1))} to i32")
        signed = s.select(code.let(f"icmp eq i32 {pivot}, {own}"), diagonal, s.negative(diagonal))
        loop.values = [
            s.multiply(loop.values[0], s.intrinsic("copysign", 1.0, signed)),
            s.add(loop.values[1], s.call_c("log", s.intrinsic("fabs", diagonal))),
        ]
    return {
        "solution": columns._replace(steps=columns.steps[::-1]),
        "sign": [s.select(singular, 0.0, loop.values[0])],
        "log_det": [loop.values[1]],
    }
