"""Truth values and ``dtype=`` mean what they do in NumPy."""

import numpy as np
import pytest
from oracles import run_native

import minippl as mp

V = np.array([1.7, 2.9, -0.6, 0.0, 3.5, -2.2, 0.4, 1.1, 5.0, 2.5, -1.5, 0.9])

# Adding True to each tells a truth value from a number.
CALLS = """
np.max(b) | b.min() | np.diff(b) | np.diff(b, 2) | abs(b) | np.fmax(b, c) | np.fmin(b, c) | b @ c
np.dot(b, c) | np.inner(b, c) | np.outer(b, c) | np.kron(b, c) | np.einsum("i,i", b, c) | np.sort(b)
np.tensordot(b, c, 1) | np.vecdot(b, c) | np.convolve(b, c) | np.pad(b, 1) | np.block([b, c])
np.insert(b, 1, True) | np.diag(b) | np.select([c], [b], False) | np.clip(b, False, c) | np.floor(b)
np.maximum.accumulate(b) | np.minimum.reduce(b) | np.logical_or.accumulate(v) | np.cumsum(b)
np.logical_and.accumulate(v) | np.sum(b) | np.prod(b) | np.mean(b) | np.where(b, 1, 0) | b[1 * c]
np.where(b, True, False) | np.append(b, True) | np.append(b, 2) | np.add.outer(b, c) | b**2
np.count_nonzero(b) | np.argmax(b) | np.take_along_axis(b, 1 * c, 0) | np.nanmax(b) | np.ravel(b)
np.add(b, c, dtype=float) | np.add(b, c, dtype=int) | np.add(b, c, dtype=bool) | v.sum(dtype=int)
np.multiply(b, c, dtype=float) | np.greater(v, 1, dtype=bool) | np.add.outer(b, c, dtype=int)
np.sum(v, 0, int) | np.sum(b, dtype=bool) | np.prod(v + 4, dtype=int) | np.mean(v, dtype=int)
np.cumsum(v, dtype=int) | np.cumsum(b, dtype=bool) | np.cumprod(v, dtype=int)
np.nansum(v, dtype=int)
np.add.reduce(v, dtype=int) | np.add.accumulate(v, dtype=int) | np.stack([b, c], dtype=float)
np.concatenate([b, c], dtype=int) | np.linspace(v[5], v[8], 7, dtype=int) | np.ones_like(b)
np.full_like(v, v[0], dtype=int) | np.zeros(2, np.result_type(b, c)) + b[0] | np.astype(b, float)
"""


@pytest.mark.parametrize(
    "text", [x for line in CALLS.strip().splitlines() for x in line.split(" | ")]
)
def test_the_type_of_a_result_is_numpys(text):
    def function(v):
        return eval(text, {"np": np, "v": v, "b": v > 0, "c": v > 1}) + np.True_

    assert np.array_equal(run_native(function, V), function(V))


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda v: v.astype(complex), "complex128"),
        (lambda v: np.var(v, dtype=int), "dtype=int64"),
        (lambda v: np.median(v, axis=0, overwrite_input=True), "'overwrite_input'"),
        (lambda v: np.exp(v, casting="unsafe"), "casting="),
    ],
)
def test_an_argument_that_cannot_be_honoured_is_refused(function, named):
    with pytest.raises(mp.ModelError, match=named):
        run_native(function, V)


def test_a_narrower_float_is_not_dropped_in_silence():
    with pytest.warns(mp.InferenceWarning, match="not rounded to float32"):
        assert run_native(lambda v: np.sum(v, dtype=np.float32), V) == pytest.approx(V.sum())


def test_what_is_written_into_an_integer_array_is_cut_short():
    def function(v):
        counts = np.zeros_like(v, dtype=int).copy()
        counts[0], counts[1:][:4] = v[0], v[1:5]
        return counts + np.full_like(counts, v[1])

    assert np.array_equal(run_native(function, V), function(V))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("init", "update"),
    [
        (np.False_, lambda seen, x: seen + (x > 2)),
        (np.True_, lambda seen, x: ~seen),
        (np.True_, lambda count, x: (count + (x > 0)) * 1.0),
        (1.0, lambda last, x: (last + (x > 0)) == 1),
    ],
)
def test_a_scan_keeps_the_types_that_a_python_loop_would(init, update, reverse):
    carry, expected = init, []
    for x in V[::-1] if reverse else V:
        expected.append(carry := update(carry, x))

    def scanned(v):
        return mp.scan(lambda carry, x: (update(carry, x),) * 2, init, v, reverse=reverse)[1]

    for found in scanned(V), run_native(scanned, V):
        assert np.array_equal(found[::-1] if reverse else found, expected)


def test_a_carry_whose_types_never_settle_is_refused():
    with pytest.raises(mp.ModelError, match="between truth values and numbers"):
        mp.scan(lambda carry, x: (carry[::-1], None), (True, 1.0), V)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4"])
def test_a_small_integer_type_wraps_around_as_in_numpy(dtype):
    values = np.array([-40_000.5, -129.9, -1.5, -0.5, 0.0, 3.7, 127.0, 128.0, 256.2, 70_000.0])
    found = run_native(lambda v: v.astype(dtype), values)
    np.testing.assert_array_equal(found, values.astype(np.int64).astype(dtype))
