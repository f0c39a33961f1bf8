"""Random programs give the same value and gradient in NumPy, autograd and native code."""

import numpy as np
import pytest
import scipy.sparse
from oracles import check_backends
from scipy.special import expit, gammaln, log_expit

import minippl as mp
from minippl.backends.native import block, chunks, tasks
from minippl.graph import special
from minippl.jit import threads

LENGTHS = [1, 2, 3, 4, 5, 8, 9, 13, 16, 17, 37]
UNARY = [
    np.sin,
    np.cos,
    np.tanh,
    np.arctan,
    np.negative,
    np.square,
    expit,
    log_expit,
    lambda x: np.exp(np.sin(x)),
    lambda x: np.log(0.5 + x * x),
    lambda x: np.sqrt(1 + x**2),
    lambda x: np.log1p(np.exp(np.tanh(x))),
    lambda x: gammaln(2 + np.cos(x)),
    lambda x: np.where(x > 0.123, np.log(x), x),
    lambda x: (2 + np.sin(x)) ** 1.3,
]
BINARY = [
    np.add,
    np.subtract,
    np.multiply,
    np.logaddexp,
    lambda x, y: np.maximum(x, y + 0.0123),
    lambda x, y: x / (1 + y**2),
    lambda x, y: (x / (2 + np.cos(y))) ** 2,
]


def aligned(rng, x, y):
    """`y`, summed and reshaped as little as it takes to broadcast with `x`."""
    if y.ndim and x.size * y.shape[0] < 400 and x.ndim < 3 and rng.random() < 0.3:
        return y.reshape(y.shape[0], -1)[:, 0].reshape((-1,) + (1,) * x.ndim)
    while y.ndim > x.ndim or any(n not in (1, m) for n, m in zip(y.shape[::-1], x.shape[::-1])):
        y = np.mean(y, axis=0)
    return y


def looped(rng, x, y):
    extra, f = aligned(rng, x[0], y), BINARY[rng.integers(len(BINARY))]
    extra = extra if extra.ndim < x.ndim else np.mean(extra)

    def step(carry, row):
        new = np.tanh(f(carry[0], row) + extra)
        return (new, carry[0]), new * carry[1]

    (last, _), history = mp.scan(step, (x[0], x[-1] * 0.5), x)
    return history + last


def growing(rng, x):
    """A loop that reads its own past."""
    past, axis, newest_first = [x[0]], int(rng.integers(x.ndim)), rng.random() < 0.5
    for _ in range(11):
        joined = np.stack(past[::-1] if newest_first else past, axis)
        past.append(np.sin(np.moveaxis(joined, axis, -1) @ rng.normal(size=len(past))))
    return np.stack(past[-3:])[int(rng.integers(3))]


def filled(rng, x):
    """An array that is written row by row, in some order, and read in between."""
    table = np.cos(np.mean(x) + rng.normal(size=(36, *x.shape[1:2])))
    for t in [range(1, 7), range(35, 29, -1), rng.integers(1, 36, 6)][rng.integers(3)]:
        keys = [slice(t), slice(t - 1, None, -1), slice(t - 1, t + 2), slice(t, None, 3), [t, 0]]
        read = table[keys[rng.integers(len(keys))]]
        place = t if rng.random() < 0.7 else slice(t, t + 2)
        table[place] = np.sin(rng.normal(size=len(read)) @ read + table[t - 1])
    return table[rng.integers(2) :]


def on_repeated_rows(rng, x, axis):
    def rows():
        return np.take(x, rng.integers(min(x.shape[axis], 3), size=40), axis)

    table = BINARY[rng.integers(len(BINARY))](np.sin(rows()), rows())
    if x.ndim == 2 and rng.random() < 0.5:
        mixing = np.cos(np.mean(x) + rng.normal(size=(5, x.shape[1 - axis])))
        table = mixing @ table if axis else table @ mixing.T

    def weighted_mean(table, axis, keepdims):
        return np.mean(rng.integers(-1, 3, table.shape) * table, axis, keepdims=keepdims)

    reduce = [np.mean, mp.logsumexp, weighted_mean][rng.integers(3)]
    return table - reduce(table, int(rng.integers(x.ndim)), keepdims=True)


def few_of_many(rng, x, y):
    left, right = np.ravel(x)[:40], np.ravel(y)[:40]
    wide = np.cos(left[:, None] * rng.normal(size=300)) + np.mean(right)
    wide = [wide, np.tanh(wide.T @ wide[:, :30]), np.mean(wide, 0)][rng.integers(3)]
    return wide.ravel()[rng.integers(wide.size, size=rng.choice([1, 5, 9]))]


def scaled(rng, data, by):
    """Data with up to two factors: each a number, a row or a column."""
    for _ in range(rng.integers(1, 3)):
        shape = [(), data.shape[1:], (len(data), 1)][rng.integers(3)]
        factor = 2 + np.sin(np.mean(by) + rng.normal(size=shape))
        data = [data * factor, factor * data, -(data / factor)][rng.integers(3)]
    return data


def with_scaled_data(rng, matrix, y):
    tall = rng.normal(size=(130, len(matrix))) / len(matrix)
    if rng.random() < 0.5:
        return (scaled(rng, tall, y) @ matrix[:, :2])[:9]
    return (matrix.T[:2] @ scaled(rng, tall.T, y))[:, :9]


def structured(rng, x, y):
    """What the rewrites look for."""
    axis, matrix = int(rng.integers(x.ndim)), x.reshape(len(x), -1)
    design = rng.normal(size=(rng.choice(LENGTHS), len(x)))
    switch = np.full(x.shape, rng.integers(2))
    choices = [
        lambda: growing(rng, x),
        lambda: filled(rng, x),
        lambda: on_repeated_rows(rng, x, axis),
        lambda: few_of_many(rng, x, y),
        lambda: x * switch + switch + design[0] @ (matrix * switch.reshape(matrix.shape))[:, 0],
        lambda: 1 + design @ (matrix * switch.reshape(matrix.shape)),
        lambda: scipy.sparse.csr_array(design * (design > 0.3)) @ matrix / len(x),
        lambda: scipy.sparse.eye_array(len(x)) * np.mean(y) @ matrix,
        lambda: with_scaled_data(rng, matrix, y),
        lambda: np.sin(-x / (2 + np.cos(np.mean(y))) * (0.3 * x)) + np.cos(x * x),
        lambda: (1 + x**2) ** switch,
        lambda: np.sin((np.mean(x) * design[0]) * (design[0] / (2 + np.cos(np.mean(y))))),
        lambda: x + switch * UNARY[rng.integers(len(UNARY))](np.mean(y) * rng.normal(size=x.shape)),
        lambda: np.sort(x + rng.normal(size=x.shape), axis),
    ]
    return choices[rng.integers(len(choices))]()


def rearranged(rng, x, y):
    axis = int(rng.integers(x.ndim))
    n, before = x.shape[axis], (slice(None),) * axis
    choices = [
        lambda: np.sum(x, axis) / n,
        lambda: np.mean(x, axis, keepdims=True) - x,
        lambda: np.max(x + rng.normal(size=x.shape), axis),
        lambda: mp.logsumexp(x, axis),
        lambda: np.mean(x),
        lambda: np.transpose(x, rng.permutation(x.ndim)),
        lambda: x.reshape(-1),
        lambda: x[(*before, slice(rng.integers(n), None, rng.choice([1, 2, -1])))],
        lambda: x[(*before, int(rng.integers(n)))],
        lambda: x[(*before, rng.integers(n, size=rng.choice(LENGTHS)))],
        lambda: np.concatenate([x, np.cos(x[(*before, slice(0, 3))])], axis),
        lambda: x @ rng.normal(size=(x.shape[-1], rng.choice(LENGTHS))) / x.shape[-1],
        lambda: rng.normal(size=(rng.choice(LENGTHS), x.shape[0])) @ x.reshape(len(x), -1)[:, 0],
        lambda: np.cumsum(x, axis) / n,
        lambda: looped(rng, x, y),
    ]
    return choices[rng.integers(len(choices))]()


def random_program(seed, lengths=LENGTHS, rearranged=rearranged):
    def program(*inputs):
        rng, pool = np.random.default_rng(seed), list(inputs)
        for _ in range(14):
            x, y = pool[-1 - int(rng.integers(3))], pool[rng.integers(len(pool))]
            kind = rng.random()
            if kind < 0.25:
                new = UNARY[rng.integers(len(UNARY))](x)
            elif kind < 0.6 or not x.ndim or x.size > 1500:
                other = rng.normal(size=x.shape) if kind < 0.33 else aligned(rng, x, y)
                new = BINARY[rng.integers(len(BINARY))](x, other)
            else:
                new = rearranged(rng, x, y)
            pool.append(new)
        return pool[-1] + sum(np.mean(x) for x in pool[-5:-1])

    rng = np.random.default_rng(seed + 10_000)
    return program, [rng.normal(size=rng.choice(lengths, ndim)) for ndim in (0, 1, 2)]


@pytest.mark.parametrize("seed", range(60))
def test_a_compiled_graph_agrees_with_numpy(seed):
    program, inputs = random_program(seed)
    check_backends(program, *inputs, differences=False)


@pytest.mark.parametrize("seed", range(60, 80))
def test_a_graph_on_the_tape_agrees_with_numpy(seed, monkeypatch):
    monkeypatch.setattr(block, "_MOST_NODES_COMPILED", 10)
    monkeypatch.setattr(block, "_LONGEST_ROUTINE", 2 + seed % 5)
    monkeypatch.setattr(block, "_LONGEST_STRETCH", 30)
    program, inputs = random_program(seed)
    check_backends(program, *inputs, differences=False)


@pytest.mark.parametrize("seed", range(80, 110))
def test_a_graph_in_chunks_agrees_with_numpy(seed, monkeypatch):
    monkeypatch.setattr(tasks, "_CHUNK_WORK", 1)
    monkeypatch.setattr(chunks, "_ELEMENTS_PER_SLAB_ELEMENT", 0)
    program, inputs = random_program(seed, [2, 3, 9, 37, 45, 70])
    threads.HAS_WORK.set()
    with threads.helpers(seed % 2):
        check_backends(program, *inputs, differences=False)


@pytest.mark.parametrize("seed", range(110, 170))
def test_a_rewritten_graph_agrees_with_numpy(seed):
    def either(rng, x, y):
        return (structured if rng.random() < 0.6 else rearranged)(rng, x, y)

    program, inputs = random_program(seed, rearranged=either)
    check_backends(program, *inputs, differences=False)


@pytest.mark.parametrize("seed", range(170, 194))
def test_weighted_rows_that_repeat_keep_nan_and_infinities(seed):
    rng = np.random.default_rng(seed)
    axis, times = seed % 2, [np.multiply, special.times][seed // 2 % 2]
    rows = rng.integers(3, size=40)
    # Each column has weights of its own kind, and each distinct row an oddity of its own.
    kinds = [[0], [1, 2], [-1, -3], [0, 1], [0, -1], [-1, 1], [-1, 0, 2]]
    weights = np.stack([rng.choice(own, 40) for own in kinds], 1 - axis)
    odd = rng.choice([1.0, 1.0, 1.0, np.inf, -np.inf, np.nan], (3, 7)) if seed % 3 else 1.0
    table = np.moveaxis(rng.normal(size=(3, 7)) * odd, 0, axis)

    def program(table):
        return np.sum(times(weights, np.take(table, rows, axis) ** 3), axis)

    check_backends(program, table, differences=False)


def test_the_check_catches_a_slightly_wrong_derivative(monkeypatch):
    from minippl.graph import elementwise as ew

    monkeypatch.setattr(ew.sin, "partials", (lambda out, x: ew.cos(x) * 1.00001,))
    with pytest.raises(AssertionError):
        check_backends(np.sin, np.linspace(0, 1, 9), differences=False)


@pytest.mark.parametrize("most_compiled", [0, 1500])
def test_carries_that_swap_places(most_compiled, monkeypatch):
    def swapping(x):
        def step(carry, row):
            return (np.sin(carry[1] + row), carry[0][[1, 0, *range(2, 12)]], carry[2][::-1]), None

        return np.concatenate(mp.scan(step, tuple(x[:3]), x)[0])

    monkeypatch.setattr(block, "_MOST_NODES_COMPILED", most_compiled)
    check_backends(swapping, np.random.default_rng(1).normal(size=(5, 12)))
