"""Matrix operations. A matrix that cannot be factorised gives NaN, which engines reject."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.indexing import broadcast_to, reshape, transpose
from minippl.graph.loops import scan
from minippl.graph.node import Evaluator, Key, Node, Op, Share, apply, constant, full, item

#: Up to this size, a call to LAPACK costs more than the arithmetic.
LARGEST_WITHOUT_LAPACK = 32


class Matmul(Op):
    """The product of two matrices."""

    costly = multilinear = True

    def __call__(self, a: Node, b: Node) -> Node:
        shape = a.shape[0], b.shape[1]
        return apply(self, (a, b), None, shape) if a.shape[1] else full(shape, 0)

    def evaluate(self, node: Node, *values: np.ndarray) -> np.ndarray:
        return values[0] @ values[1]

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        return 2 * node.size * node.args[0].shape[1]

    def highest_marks(self, node: Node, marks: Sequence[np.ndarray]) -> np.ndarray:
        return np.maximum(marks[0].max(1)[:, None], marks[1].max(0))

    def vjp(self, node: Node, g: Node, needed: Sequence[bool]) -> Sequence[Share]:
        a, b = node.args
        return [
            matmul(g, transpose(b)) if needed[0] else None,
            matmul(transpose(a), g) if needed[1] else None,
        ]


class Cholesky(Op):
    """The lower factor of a matrix, of which only the lower triangle is read."""

    costly = True

    def __call__(self, a: Node) -> Node:
        return apply(self, (a,), None, a.shape)

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        return node.shape[0] ** 3 / 3 + node.size

    def evaluate(self, node: Node, *values: np.ndarray) -> np.ndarray:
        try:
            return np.linalg.cholesky(values[0])
        except np.linalg.LinAlgError:
            return np.full(node.shape, np.nan)

    def vjp(self, node: Node, g: Node, needed: Sequence[bool]) -> Sequence[Share]:
        # Murray (2016), "Differentiation of the Cholesky decomposition", equation 10.
        n = node.shape[0]
        halved_diagonal = constant(np.tri(n) - 0.5 * np.eye(n))
        if g.op is matmul and g.args[0].shape[1] < n:
            # As for ``L @ z``. What `g` has above its diagonal ends up above that of the product.
            inner = lower_triangle(matmul(matmul(transpose(node), g.args[0]), g.args[1]))
        else:
            inner = matmul(transpose(node), lower_triangle(g))
        inner *= halved_diagonal
        half_way = solve_lower(node, inner, transposed=True)
        both = solve_lower(node, transpose(half_way), transposed=True)
        return [(both + transpose(both)) * halved_diagonal]

    def ignores_some(self, node: Node) -> bool:
        return True


class InverseFromFactor(Op):
    """The lower triangle of ``(L Lᵀ)⁻¹``, for a result `L` of `cholesky`."""

    costly = True

    def __call__(self, lower: Node) -> Node:
        return apply(self, (lower,), None, lower.shape)

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        return 2 * node.shape[0] ** 3 / 3

    def evaluate(self, node: Node, *values: np.ndarray) -> np.ndarray:
        inverse = np.linalg.inv(values[0])
        return np.tril(inverse.T @ inverse)


class SolveLower(Op):
    """``L⁻¹ B``, or ``L⁻ᵀ B`` if transposed. Only the lower triangle of `L` is read."""

    costly = True

    def __call__(self, lower: Node, b: Node, transposed: bool = False) -> Node:
        return apply(self, (lower, b), transposed, b.shape)

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        return node.shape[0] * node.size

    def evaluate(self, node: Node, *values: np.ndarray) -> np.ndarray:
        from scipy.linalg import solve_triangular

        try:
            return solve_triangular(*values, trans=int(node.attrs), lower=True, check_finite=False)
        except np.linalg.LinAlgError:
            return np.full(node.shape, np.nan)

    def vjp(self, node: Node, g: Node, needed: Sequence[bool]) -> Sequence[Share]:
        back = solve_lower(node.args[0], g, not node.attrs)
        left, right = (node, back) if node.attrs else (back, node)
        return [-lower_triangle(matmul(left, transpose(right))) if needed[0] else None, back]

    def ignores_some(self, node: Node) -> bool:
        return True


class Solve(Op):
    """By LU factorisation: ``A⁻¹ B``, and the sign and the log of the determinant of `A`."""

    has_items = True

    def __call__(self, a: Node, b: Node) -> tuple[Node, Node, Node]:
        node = apply(self, (a, b), None, ())
        sign = ew.stop_gradient(item(node, "sign", ()))
        return item(node, "solution", b.shape), sign, item(node, "log_det", ())

    def arithmetic(self, node: Node, items: Sequence[Node]) -> float:
        n, columns = node.args[1].shape
        return 2 * n**3 / 3 + 2 * n**2 * columns

    def evaluate_items(
        self, node: Node, items: Sequence[Node], values: Sequence[np.ndarray], run: Evaluator
    ) -> dict[Key, np.ndarray]:
        a, b = values
        sign, log_det = np.linalg.slogdet(a)
        solution = np.linalg.solve(a, b) if np.isfinite(log_det) else np.full(b.shape, np.nan)
        return {"solution": solution, "sign": sign, "log_det": log_det}

    def vjp_items(
        self, node: Node, g: Mapping[Key, Node], needed: Sequence[bool]
    ) -> Sequence[Share]:
        a, b = node.args
        share, back = full((), 0), None
        if "solution" in g:
            back = solve(transpose(a), g["solution"])[0]
            share = -matmul(back, transpose(item(node, "solution", b.shape)))
        if "log_det" in g:
            share = share + g["log_det"] * solve(transpose(a), constant(np.eye(a.shape[0])))[0]
        return [share, back]


matmul, cholesky = Matmul("matmul"), Cholesky("cholesky")
inverse_from_factor = InverseFromFactor("inverse_from_factor")
solve_lower, solve = SolveLower("solve_lower"), Solve("solve")


def lower_triangle(a: Node) -> Node:
    return ew.where(np.tri(a.shape[0], a.shape[1]), a, 0)


def over_batches(function: Callable[..., Sequence[Node]], *stacks: Node) -> list[Node]:
    """Apply a function of matrices across the leading axes of `stacks`, which broadcast."""
    batch = np.broadcast_shapes(*[x.shape[:-2] for x in stacks])
    count = math.prod(batch)
    single = [reshape(x, x.shape[-2:]) if math.prod(x.shape[:-2]) == 1 else None for x in stacks]
    if count == 1:
        return [reshape(out, batch + out.shape) for out in function(*single)]

    def step(_: list[Node], rows: list[Node]) -> tuple[Sequence[Node], Sequence[Node]]:
        own = iter(rows)
        return [], function(*[next(own) if x is None else x for x in single])

    arrays = [
        reshape(broadcast_to(x, batch + x.shape[-2:]), (count, *x.shape[-2:]))
        for x, shared in zip(stacks, single)
        if shared is None
    ]
    return [reshape(out, batch + out.shape[1:]) for out in scan(step, [], arrays)[1]]
