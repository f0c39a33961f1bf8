"""Every operation, through every back end. A new one fails here until each of them has it."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from oracles import assert_close, finite_differences, value_and_gradient

import minippl as mp
from minippl.backends.autograd import AutogradProgram
from minippl.backends.native import block
from minippl.backends.native.program import NativeProgram
from minippl.graph import Traced, eigen, exponential, linalg, loops, node, ode
from minippl.graph import elementwise as ew
from minippl.graph.dependence import highest_marks, is_uniform_along
from minippl.graph.external import call
from minippl.graph.gradient import gradient
from minippl.graph.indexing import GATHER, SCATTER, VIEW
from minippl.graph.interpreter import Interpreter, evaluate
from minippl.graph.node import OPS, NoDerivative, Op, apply, everything, placeholder, topological
from minippl.graph.reductions import largest, total, total_log1p
from minippl.graph.rewrites import lowered
from minippl.graph.singular import SVD
from minippl.graph.sorting import argsort
from minippl.graph.sparse import sparse_product

#: Where the arguments of an elementwise operation start, if not at the defaults.
STARTS = {"arccosh": [1.4], "zetac": [2.4], "ndtri_exp": [-1.2], "log1mexp": [-0.7]}
DEFAULT_STARTS = [0.62, 0.45, 0.33, 0.21]
#: Their derivatives are not those of their values, by design.
NO_SLOPE = {"stop_gradient", "nudged", "log1p_of_fraction", "eigenvalue_gap", "sum_log1p"}
NO_SLOPE |= {"with_slopes_of", "inverse_from_factor"}


class Cube:
    def call(self, args, keys, context):
        return {"value": args[0] ** 3, "rejected": 0.0, 0: np.diag(3 * args[0] ** 2)}


def square(x):
    return x[:4].reshape(2, 2) + 2 * np.eye(2)


#: Functions of a vector of twelve elements.
STRUCTURAL = {
    node.INPUT: lambda x: x,
    node.CONSTANT: lambda x: x + np.arange(12),
    node.ITEM: lambda x: np.linalg.slogdet(square(x))[1],
    VIEW: lambda x: x.reshape(3, 4).T[1:],
    GATHER: lambda x: x[[3, 3, 0, 7, 11, 2]] * x[np.argmax(x[:4])],
    SCATTER: lambda x: np.concatenate([x[:2], np.bincount(np.arange(12) ** 2 % 5, x)]),
    total: lambda x: x.reshape(3, 4).sum(0),
    largest: lambda x: x.reshape(3, 4).max(1),
    total_log1p: lambda x: Traced(apply(total_log1p, (x.node,), (0,), ())),
    linalg.matmul: lambda x: np.tile(x.reshape(3, 4), (6, 4)) @ np.tile(x.reshape(4, 3), (4, 6)),
    linalg.cholesky: lambda x: np.linalg.cholesky(square(x)),
    linalg.solve_lower: lambda x: mp.solve_triangular(square(x), x[4:6], lower=True),
    linalg.solve: lambda x: np.linalg.solve(square(x), x[4:6]),
    eigen.EIGH: lambda x: np.vstack(np.linalg.eigh(square(x))),
    linalg.inverse_from_factor: lambda x: Traced(
        linalg.inverse_from_factor(np.linalg.cholesky(square(x)).node)
    ),
    SVD: lambda x: np.column_stack(np.linalg.svd(x.reshape(3, 4) + np.eye(3, 4), False)),
    argsort: lambda x: np.sort(np.outer(x, [1, 1.3, 1.7]), axis=None),
    sparse_product: lambda x: scipy.sparse.csr_array(np.tri(5, 6, -2)) @ x.reshape(6, 2),
    loops.LOOP: lambda x: mp.scan(lambda c, row: (np.sin(c + row), c), x[0], x)[1],
    exponential.EXPM: lambda x: mp.expm(x[:9].reshape(3, 3)),
    ode.ODE: lambda x: mp.odeint(lambda t, y: -x[0] * y, x[1:3], [0, 0.1], rtol=1e-9),
    call: lambda x: Traced(call(Cube(), node.ONE, [x.node], x.shape)[0]),
}


def case(op):
    """An input, an output that uses `op` (on a scalar and on a vector), and a point."""
    if not isinstance(op, ew.Elementwise):
        x = placeholder((12,))
        return x, STRUCTURAL[op](Traced(x)).node, 0.5 + 0.4 * np.sin(np.arange(12))
    starts = STARTS.get(op.name, DEFAULT_STARTS[: len(op.partials)])
    x, point = placeholder((len(starts),)), np.array(starts)
    results = []
    for spread in 1.0, np.linspace(0.9, 1.1, 11):
        args = [arg * spread for arg in Traced(x)]
        if op.name == "lower_power":
            args[0] = args[1] ** args[2]
        if op.name == "log_outcome":
            args[0] = args[0] > 0.6
        results.append(Traced(apply(op, tuple(arg.node for arg in args), None, np.shape(spread))))
    return x, np.hstack(results).node, point


@pytest.mark.parametrize("name", list(OPS))
def test_value_and_gradient_in_every_back_end(name, monkeypatch):
    x, output, point = case(OPS[name])
    assert OPS[name] in {own.op for own in everything([output])}
    weighted = np.sum(Traced(output) * np.cos(np.arange(output.size)).reshape(output.shape)).node
    scalar = None if name in NO_SLOPE else weighted
    values = np.ravel(evaluate([output], {x: point})[0])
    assert np.isfinite(values).all()

    programs = [kind([x], [output], scalar) for kind in (NativeProgram, AutogradProgram)]
    monkeypatch.setattr(block, "_MOST_NODES_COMPILED", 0)
    programs.append(NativeProgram([x], [output], scalar))
    results = [program.bind()(point) for program in programs]
    for found in results:
        assert_close(found[: output.size], values, 1e-9 if name == "ode" else 1e-13)
    if scalar is not None:
        slopes = finite_differences(lambda at: evaluate([weighted], {x: at})[0], point)
        assert_close(results[0][output.size :], slopes, 1e-5)
        for found in results[1:]:
            assert_close(found[output.size :], results[0][output.size :], 1e-9)


@pytest.mark.parametrize("name", [name for name in OPS if name not in NO_SLOPE])
def test_a_second_derivative_is_right_or_refused(name):
    x, output, point = case(OPS[name])
    slopes = gradient(np.sum(np.sin(Traced(output))).node, [x])[0]
    along = np.sum(Traced(slopes) * np.cos(np.arange(x.size))).node
    if name in ("ode", "call", "eigh", "svd"):
        with pytest.raises(NoDerivative, match="first derivatives only"):
            gradient(along, [x])
        return
    run = Interpreter().run
    expected = finite_differences(lambda at: run([along], {x: at})[0], point, 1e-4)
    assert_close(run(gradient(along, [x]), {x: point})[0], expected, 1e-3)


@pytest.mark.parametrize("op", [*STRUCTURAL, ew.hypot], ids=lambda op: op.name)
def test_an_element_is_marked_by_all_that_move_it(op):
    x, output, point = case(op)
    base = evaluate([output], {x: point})[0]
    for k, unit in enumerate(np.eye(x.size)):
        marked = highest_marks({x: unit}, topological([output]))[output] == 1
        moved = evaluate([output], {x: point + 0.3 * unit})[0] != base
        assert marked[moved].all(), k
        if op in (VIEW, SCATTER, total, linalg.matmul, sparse_product):
            assert np.array_equal(marked, moved), k


def test_what_is_uniform_along_an_axis():
    x = Traced(placeholder((3, 1)))
    spread = np.exp(np.broadcast_to(x, (3, 4))) + np.ones(4)
    assert is_uniform_along(spread.node, -1)
    assert not is_uniform_along(spread.node, -2)
    assert not is_uniform_along((spread + np.arange(4)).node, -1)


@pytest.fixture
def new_op():
    """Makes operations, and forgets them afterwards."""
    known = set(OPS)
    yield lambda kind, *args: kind("unheard_of", *args)
    for name in set(OPS) - known:
        del OPS[name]


class Reversal(Op):
    def evaluate(self, node, *values):
        return values[0][::-1]


def test_an_operation_that_a_back_end_lacks_is_refused(new_op):
    x = placeholder((6,))
    output = apply(new_op(Reversal), (x,), None, x.shape)
    scalar = np.sum(Traced(output)).node
    assert AutogradProgram([x], [output]).bind()(np.arange(6.0)).tolist() == [5, 4, 3, 2, 1, 0]
    with pytest.raises(mp.ModelError, match=r"native back end has no code for .* unheard_of"):
        NativeProgram([x], [output])
    with pytest.raises(NoDerivative, match="unheard_of has no derivative"):
        NativeProgram([x], [], scalar)
    with pytest.raises(
        mp.ModelError, match=r"autograd back end cannot differentiate .* unheard_of"
    ):
        AutogradProgram([x], [], scalar).bind()(np.ones(6))


def test_an_elementwise_operation_with_no_code_is_refused(new_op):
    x, op = placeholder((6,)), new_op(ew.Elementwise, np.spacing, None)
    with pytest.raises(mp.ModelError, match=r"native back end has no code for .* unheard_of"):
        NativeProgram([x], [op(x)])


@pytest.mark.parametrize(
    ("name", "at", "slope"),
    [
        ("j0", 3000, -scipy.special.j1(3000)),
        ("k0e", 1e-4, scipy.special.k0e(1e-4) - scipy.special.k1e(1e-4)),
        ("ndtr", -30, np.exp(-450) / np.sqrt(2 * np.pi)),
        ("erfi", 20, 2 * np.exp(400) / np.sqrt(np.pi)),
    ],
)
def test_autograd_has_the_slopes_of_special_functions_to_rounding(name, at, slope):
    function = value_and_gradient(lambda x: getattr(scipy.special, name)(x[0]), 1, AutogradProgram)
    assert function(np.array([at]))[1] == pytest.approx(slope, rel=1e-12, abs=0)


def cost_of(function, *shape):
    x = placeholder(shape)
    return NativeProgram([x], [function(Traced(x)).node]).cost


def test_cost_counts_arithmetic_and_not_data():
    data = np.arange(1000.0)
    assert cost_of(lambda x: x * data + 1) == 2000
    assert cost_of(lambda x: np.exp(x * data)) == 21_000
    assert cost_of(lambda x: x @ x, 50, 50) == 2 * 50**3
    assert cost_of(np.linalg.cholesky, 300, 300) == pytest.approx(300**3 / 3, rel=0.02)
    assert cost_of(lambda x: mp.scan(lambda c, row: (c * x + row, None), x, data)[0]) == 2000


def test_cost_counts_the_steps_of_an_ode():
    def solved(times):
        return lambda x: mp.odeint(lambda t, y: -np.exp(y), x, times)

    one_slope = node.cost(lowered([np.exp(Traced(placeholder((5,)))).node]))
    assert cost_of(solved([0, 1]), 5) > 6 * 20 * one_slope
    assert cost_of(solved(np.arange(1000)), 5) > 6 * 1000 * one_slope
