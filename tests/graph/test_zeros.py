"""Exact zeros in the data leave the gradient finite and right wherever the function is smooth."""

import numpy as np
import pytest
from oracles import finite_differences, value_and_gradient
from scipy import special

import minippl as mp
from minippl.backends.autograd import AutogradProgram
from minippl.backends.native.program import NativeProgram

POINT = np.array([0.8, 0.4, 1.7])


def distances(points):
    return np.sqrt((points[:, None] - points) ** 2)


#: Functions of three positive latents and of data `x`.
CURVES = {
    "power": lambda a, h, k, x: (a * x) ** h,
    "root": lambda a, h, k, x: np.sqrt(a * x + k * x**2),
    "cube root": lambda a, h, k, x: np.cbrt(x / k),
    "hill": lambda a, h, k, x: a * (x / k) ** h / (1 + (x / k) ** h),
    "hill, inverted": lambda a, h, k, x: a / (1 + (k / x) ** h),
    "hill, by logs": lambda a, h, k, x: special.expit(h * (np.log(x) - np.log(k))),
    "log-logistic": lambda a, h, k, x: 1 / (1 + np.exp(-h * np.log(x / k))),
    "richards": lambda a, h, k, x: a * (1 - np.exp(-k * x)) ** h,
    "two rates": lambda a, h, k, x: (np.exp(-a * x) - np.exp(-k * x)) ** h,
    "weibull": lambda a, h, k, x: -np.expm1(-((x / k) ** h)),
    "arrhenius": lambda a, h, k, x: np.exp(-k / (a * x)),
    "xlogy": lambda a, h, k, x: special.xlogy(a * x, k * x),
    "box-cox": lambda a, h, k, x: special.boxcox(a * x, h),
    "entropy": lambda a, h, k, x: special.entr(a * x),
    "hypot": lambda a, h, k, x: np.hypot(a * x, k * x),
    "angle": lambda a, h, k, x: np.arctan2(a * x, k * x) * x,
    "arccos": lambda a, h, k, x: np.arccos(np.exp(-a * x)),
    "norm": lambda a, h, k, x: np.linalg.norm(np.stack([a * x, k * x]), 3, axis=0),
    "deviation": lambda a, h, k, x: np.std(np.stack([a * x, k * x]), axis=0),
    "gamma cdf": lambda a, h, k, x: special.gammainc(h, k * x),
    "log-normal cdf": lambda a, h, k, x: special.ndtr((np.log(x) - a) / k),
    "a base of 1": lambda a, h, k, x: np.sqrt((1 + x) ** h - 1),
}
OF_ARRAYS = {
    "distances": lambda a, h, k, x: np.exp(-distances(np.stack([a, h, k]))),
    "scaled distances": lambda a, h, k, x: np.exp(-distances((x + 1) / k)),
    "product": lambda a, h, k, x: np.sqrt(np.outer(x, [1, 2]) @ np.stack([a, k])),
    "cobb-douglas": lambda a, h, k, x: np.exp(np.log(np.outer(x, [1, 2]).T).T @ np.stack([a, h])),
    "running total": lambda a, h, k, x: np.cumsum(a * x) ** h,
    "in a scan": lambda a, h, k, x: mp.scan(lambda c, x: (a * c**h + (k * x) ** h, c), 0.0, x)[1],
    "logs in a scan": lambda a, h, k, x: np.exp(
        h * mp.scan(lambda c, x: (c, np.log(a * x)), 0, x)[1]
    ),
    "in an ode": lambda a, h, k, x: mp.odeint(
        lambda t, y: np.stack([a * x[:2] - k * y[0], y[0] ** h - y[1]]),
        np.zeros((2, 2)),
        [0, 1],
        rtol=1e-9,
    ),
}


def check(curve, x, programs):
    def total(p):
        with np.errstate(all="ignore"):
            return np.sum(np.sin(curve(*p, x)))

    plain = value_and_gradient(total, 3)
    expected = finite_differences(lambda p: plain(p)[0], POINT, 1e-5)
    assert np.isfinite(expected).all()
    for function in plain, *[value_and_gradient(total, 3, program) for program in programs]:
        np.testing.assert_allclose(function(POINT)[1:], expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("x", [np.float64(0), np.arange(3.0), np.arange(13.0), np.arange(90.0) % 3])
def test_a_zero_in_data_of_any_length(name, x):
    check(CURVES[name], x, [AutogradProgram])


@pytest.mark.parametrize("name", OF_ARRAYS)
def test_exact_zeros_keep_gradients_finite_through_array_operations(name):
    programs = [] if name == "in an ode" else [AutogradProgram]
    check(OF_ARRAYS[name], np.array([0.0, 1, 0, 2, 2, 3, 0, 1, 1, 5]), programs)


@pytest.mark.parametrize("program", [NativeProgram, AutogradProgram])
def test_a_slope_that_is_truly_infinite_stays_so(program):
    function = value_and_gradient(lambda p: np.sum(np.sqrt(p * np.array([1, 2]))), 2, program)
    assert function(np.array([0.0, 2]))[1:].tolist() == [np.inf, 0.5]
