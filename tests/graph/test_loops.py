"""`scan`, and long Python loops."""

import numpy as np
import pytest
from oracles import assert_close, check_backends, run_native

import minippl as mp
from minippl.graph import Traced
from minippl.graph.gradient import gradient
from minippl.graph.node import placeholder, topological
from minippl.graph.rewrites import lowered

RNG = np.random.default_rng(2)


def python_scan(step, carry, xs):
    ys = []
    for x in xs:
        carry, y = step(carry, x)
        ys.append(y)
    return carry, np.array(ys)


@pytest.mark.parametrize("width", [1, 3, 20])
def test_scan_is_the_python_loop(width):
    weights, xs = RNG.normal(size=(width, width)) / width, RNG.normal(size=(9, width))

    def run(scan, weights, xs):
        def step(carry, x):
            now, before = carry
            return (np.tanh(weights @ now + x) - before[::-1], now), np.sum(now * x)

        (last, _), ys = scan(step, (xs[0], np.zeros(width)), xs)
        return np.concatenate([last, ys])

    assert_close(run(mp.scan, weights, xs), run(python_scan, weights, xs), 1e-13)
    check_backends(lambda w, x: run(mp.scan, w, x), weights, xs, differences=width < 10)


def test_scans_nest_and_take_dicts():
    def nested(a, xs):
        def outer(carry, row):
            total, _ = mp.scan(lambda c, x: (np.sin(c * a + x), None), carry["sum"], row["x"])
            return {"sum": total}, (total * row["k"], a)

        _, (ys, _) = mp.scan(outer, {"sum": 0.0}, {"x": xs, "k": np.arange(4)})
        return ys

    check_backends(nested, 0.7, RNG.normal(size=(4, 6)))


def test_scan_indexes_by_its_counter():
    check_backends(
        lambda v: mp.scan(
            lambda c, t: (c * 0.5 + mp.take(v, t) * mp.take(v, t - 1), c), 0.0, np.arange(12)
        )[1],
        RNG.normal(size=12),
    )


def test_a_step_that_indexes_a_long_array_costs_the_same_as_any_other():
    v = placeholder((5000,))
    last, _ = mp.scan(lambda c, t: (np.sin(c + Traced(v)[t]), None), 0.0, np.arange(5000))
    loops = [x for x in topological(lowered(gradient(last.node, [v]))) if x.op.name == "loop"]
    assert max(x.size for loop in loops for x in topological(loop.attrs.updates) if x.args) == 1


def test_scan_of_no_steps_returns_its_start():
    carry, ys = mp.scan(lambda c, x: (c + x, c), 2.0, np.zeros(0))
    assert (carry, ys.shape) == (2.0, (0,))


def test_scan_refuses_a_carry_that_changes_shape():
    with pytest.raises(mp.ModelError, match=r"starts with the shapes \[\(\)\].*\[\(3,\)\]"):
        mp.scan(lambda c, x: (c + x, None), 0.0, np.ones((5, 3)))


def test_a_long_python_loop():
    def series(a, z):
        level, levels = a[0], []
        for shock in z:
            level = a[1] * np.tanh(level) + np.exp(a[2]) * shock
            levels.append(level)
        return np.sum(np.stack(levels) ** 2)

    check_backends(series, np.array([0.1, 0.8, -1]), RNG.normal(size=400), differences=False)


def test_scan_takes_a_length_and_runs_in_reverse():
    assert mp.scan(lambda c, _: (2 * c, c), 1.0, None, length=3)[1].tolist() == [1, 2, 4]
    x = np.arange(1.0, 6)
    found = run_native(lambda x: mp.scan(lambda c, x: (c + x, c + x), 0.0, x, reverse=True)[1], x)
    assert found.tolist() == [15, 14, 12, 9, 5]
    check_backends(lambda x: mp.scan(lambda c, x: (np.sin(c * x), c), x[0], x, reverse=True)[1], x)


def test_a_nested_carry_is_matched_by_key():
    def step(carry, x):
        return ({"b": carry[0]["b"], "a": carry[0]["a"] + x},), None

    assert mp.scan(step, ({"a": 0.0, "b": 7.0},), np.ones(3))[0] == ({"a": 3, "b": 7},)


@pytest.mark.parametrize("backend", ["native", "autograd"])
def test_a_noisy_call_is_made_as_often_as_a_python_loop_would_make_it(backend):
    calls = []
    estimate = mp.blackbox(lambda tag, mu, rng: calls.append(float(tag)) or 0.0, noisy=True)

    @mp.model
    def noisy():
        mu = mp.sample("mu", mp.Normal(0, 1))
        once = estimate(0.0, mu)

        def outer(total, _):
            inner = mp.scan(lambda _, __: (None, estimate(2.0, mu)), None, length=4)[1]
            return total + once + estimate(1.0, mu) + inner.sum(), None

        mp.factor("y", mp.scan(outer, 0.0, length=3)[0])

    target = noisy().target(backend)
    calls.clear()
    target.logp([0.0])
    assert [calls.count(tag) for tag in (0, 1, 2)] == [1, 3, 12]


def test_a_noisy_call_is_refused_in_an_ode():
    estimate = mp.blackbox(lambda mu, rng: rng.normal(), noisy=True)

    def noisy():
        mu = mp.sample("mu", mp.Normal(0, 1))
        mp.factor("y", mp.odeint(lambda t, y: estimate(mu) - y, 0.0, [0, 1]))

    with pytest.raises(mp.ModelError, match="noisy black box"):
        mp.model(noisy)()
