"""The vectorised functions keep their stated error bounds, and NumPy's values at the edges."""

import math

import mpmath
import numpy as np
import pytest
from oracles import run_native
from scipy.special import expit, log_expit

RNG = np.random.default_rng(3)
SMALL = 10 ** RNG.uniform(-300, 0, 200) * RNG.choice([-1, 1], 200)
WIDE = np.concatenate([RNG.uniform(-700, 709.7, 300), RNG.uniform(-2, 2, 600), SMALL])
POSITIVE = np.concatenate([10 ** RNG.uniform(-320, 308, 400), RNG.uniform(0.5, 2, 600)])
ANGLES = np.concatenate([WIDE, np.arange(1, 100) * np.pi / 2, 10 ** RNG.uniform(3, 30, 100)])
SIZES = np.array(
    [0, 5e-324, 1e-310, 0.5, 1, 2, 3, 709.78, 709.79, 720, 745.1, 745.2, 1e308, np.inf]
)
EDGES = np.array([*SIZES, *-SIZES, np.nan])


@pytest.mark.parametrize(
    ("function", "exact", "points", "bound"),
    [
        (np.exp, mpmath.exp, WIDE, 2),
        (np.log, mpmath.log, POSITIVE, 2),
        (np.log1p, mpmath.log1p, np.concatenate([POSITIVE, SMALL, RNG.uniform(-1, 1, 400)]), 2),
        (np.expm1, mpmath.expm1, WIDE, 4),
        (np.log2, lambda x: mpmath.log(x, 2), POSITIVE, 4),
        (np.log10, mpmath.log10, POSITIVE, 4),
        (np.tanh, mpmath.tanh, WIDE, 4),
        (np.sin, mpmath.sin, ANGLES, 4),
        (np.cos, mpmath.cos, ANGLES, 4),
        (expit, lambda x: 1 / (1 + mpmath.exp(-x)), WIDE, 4),
        (log_expit, lambda x: -mpmath.log1p(mpmath.exp(-x)), WIDE[WIDE < 700], 4),
    ],
)
def test_error_in_units_of_the_last_place(function, exact, points, bound):
    found = run_native(function, points)
    with mpmath.workdps(60):
        errors = [
            float(abs(exact(mpmath.mpf(x)) - y) / np.spacing(abs(y))) for x, y in zip(points, found)
        ]
    assert max(errors) <= bound


@pytest.mark.parametrize(
    "function",
    [
        np.exp,
        np.log,
        np.log1p,
        np.log2,
        np.log10,
        np.expm1,
        np.tanh,
        np.sin,
        np.cos,
        np.sign,
        np.cbrt,
        expit,
        log_expit,
    ],
)
def test_edge_values_agree_with_numpy(function):
    with np.errstate(all="ignore"):
        expected = function(EDGES)
    flushed = 3e-308 if function in (expit, log_expit) else 5e-324
    np.testing.assert_allclose(run_native(function, EDGES), expected, rtol=1e-14, atol=flushed)


@pytest.mark.parametrize(
    "function", [np.power, np.logaddexp, np.maximum, np.minimum, np.fmax, np.remainder]
)
def test_edges_of_two_arguments(function):
    x, y = np.meshgrid(EDGES, EDGES)
    with np.errstate(all="ignore"):
        expected = function(x, y)
    np.testing.assert_allclose(run_native(function, x, y), expected, rtol=3e-13, atol=3e-308)


def test_floor_division_by_zero_and_by_infinity():
    x, y = np.meshgrid([-7.5, -1, 0, 1, 6], [-np.inf, -2, 0, 0.1, 3, np.inf])
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(run_native(np.floor_divide, x, y), x // y)


def test_log2_of_a_power_of_two_is_whole():
    exponents = np.arange(-1000.0, 1000)
    assert np.array_equal(run_native(np.log2, 2**exponents), exponents)


@pytest.mark.parametrize("count", [5, 7999, 100_003])
@pytest.mark.parametrize("centre", [0, 40])
def test_one_log_of_a_product_equals_the_sum_of_logs(count, centre):
    x = centre + np.random.default_rng(count).normal(size=count) / 10
    found = run_native(lambda x: np.sum(log_expit(x)), x)
    assert found == pytest.approx(log_expit(x).sum(), rel=1e-12, abs=0)
    x[count // 2] = np.nan
    assert np.isnan(run_native(lambda x: np.sum(log_expit(x)), x))


WHOLE = np.arange(1.0, 16)
BASES, EXPONENTS = (x.ravel() for x in np.meshgrid([-7.0, -2, 0.5, 1.5, 2, 3, 10, 11], WHOLE - 4))


@pytest.mark.parametrize("length", [1, 4, 5, 15])
@pytest.mark.parametrize(
    ("function", "args", "exact"),
    [
        (np.power, [10 + 0 * WHOLE, WHOLE], [10**k for k in range(1, 16)]),
        (np.power, [WHOLE**2, 0.5 + 0 * WHOLE], WHOLE),
        (np.power, [WHOLE**2, 1.5 + 0 * WHOLE], WHOLE**3),
        (np.power, [WHOLE / 7, 1 + 0 * WHOLE], WHOLE / 7),
        (np.exp2, [-70 * WHOLE], 0.5 ** (70 * WHOLE)),
        (np.log10, [10**WHOLE], WHOLE),
        (np.log10, [1 / 10**WHOLE], -WHOLE),
        (np.log2, [0.5 ** (70 * WHOLE)], -70 * WHOLE),
        (np.sqrt, [WHOLE**2], WHOLE),
        (np.cbrt, [WHOLE**3], WHOLE),
        (np.cbrt, [-((3 * WHOLE + 15) ** 3)], -3 * WHOLE - 15),
        (np.hypot, [3 * WHOLE, 4 * WHOLE], 5 * WHOLE),
    ],
)
def test_exact_results_are_exact_at_any_length(function, args, exact, length):
    found = run_native(function, *[x[-length:] for x in args])
    assert found.tolist() == list(exact[-length:])


def test_whole_powers_are_those_of_the_c_library():
    expected = [math.pow(x, y) for x, y in zip(BASES, EXPONENTS)]
    assert run_native(np.power, BASES, EXPONENTS).tolist() == expected


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (lambda x: np.floor(np.log(x) / np.log(3)), 3.0 ** np.arange(30)),
        (lambda x: np.ceil(np.exp(x)), np.log(np.arange(1.0, 200))),
        (lambda x: (10 * x - 1).astype(int), np.arange(100) / 10),
        (lambda x: (3 * x - 1) // 1, np.arange(100) / 3),
        (lambda x: np.floor((x / 49) ** 2), 49.0 * np.arange(20)),
    ],
)
def test_what_is_rounded_to_a_whole_number_has_the_last_bit_of_scalar_code(
    function, x, monkeypatch
):
    found = run_native(function, x)
    # NumPy's own vector code differs from the C library on some processors.
    monkeypatch.setattr(np, "log", np.vectorize(math.log))
    monkeypatch.setattr(np, "exp", np.vectorize(math.exp))
    assert found.tolist() == function(x).tolist()
