"""Derivatives through `eigh`, where eigenvalues are close and of the second order."""

import numpy as np
import pytest
from oracles import assert_close, finite_differences, run_native, value_and_gradient

import minippl as mp
from minippl.backends.autograd import AutogradProgram
from minippl.backends.native.program import NativeProgram
from minippl.graph import Traced
from minippl.graph.gradient import gradient
from minippl.graph.node import NoDerivative

RNG = np.random.default_rng(5)
GRID, Y = np.linspace(-2, 2, 30), RNG.normal(size=30)
FACTORS = RNG.normal(size=(30, 2))
MIXING = np.cov(RNG.normal(size=(30, 60)))

#: Covariances, for x = (0, 0.4).
MATRICES = {
    "smooth kernel": lambda x: (
        np.exp(x[0] - x[1] * (GRID[:, None] - GRID) ** 2) + 1e-5 * np.eye(30)
    ),
    "low rank": lambda x: (FACTORS + x) @ (FACTORS + x).T,
    "equal correlations": lambda x: np.exp(x[0]) * np.eye(30) + x[1],
    "tied only here": lambda x: x[1] * np.eye(30) + x[0] * MIXING,
    "nearly tied": lambda x: x[1] * np.eye(30) + (x[0] + 1e-13) * MIXING,
    "zero": lambda x: x[0] * MIXING,
}


def by_eigenvectors(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return np.sum((Y @ vectors) ** 2 / (values + 0.1) + np.log(values + 0.1))


def by_solving(matrix):
    matrix = matrix + 0.1 * np.eye(30)
    return Y @ np.linalg.solve(matrix, Y) + np.linalg.slogdet(matrix)[1]


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("program", [NativeProgram, AutogradProgram])
def test_a_smooth_function_has_its_gradient_however_close_the_eigenvalues(name, program):
    x = np.array([0, 0.4])
    found = value_and_gradient(lambda x: by_eigenvectors(MATRICES[name](x)), 2, program)(x)
    exact = value_and_gradient(lambda x: by_solving(MATRICES[name](x)), 2)(x)
    assert found[0] == pytest.approx(exact[0], rel=1e-12)
    assert_close(found[1:], exact[1:], 1e-5)


def test_ties_inside_a_scan():
    def looped(of):
        def step(x, so_far):
            return np.log(so_far + of(MATRICES["tied only here"](x)))

        return lambda x: mp.scan(lambda c, _: (step(x * np.array([c, 1]), c), None), 1.0, length=3)[
            0
        ]

    x = np.array([0, 0.4])
    found, exact = (value_and_gradient(looped(f), 2)(x) for f in (by_eigenvectors, by_solving))
    assert_close(found, exact, 1e-5)


def test_a_matrix_that_is_not_finite_gives_nan():
    assert np.isnan(run_native(lambda a: np.vstack(np.linalg.eigh(a)), np.diag([1, np.inf]))).all()


def first_slope(function):
    return lambda x: Traced(gradient(function(x).node, [x.node])[0])[0]


@pytest.mark.parametrize("at", [0, 0.3])
def test_second_derivatives_of_eigenvalues(at):
    def matrix(x):
        return MATRICES["tied only here"](x)

    x = np.array([at, 0.4])
    exact = value_and_gradient(lambda x: np.linalg.slogdet(matrix(x))[1], 2)
    slope = first_slope(lambda x: np.sum(np.log(np.linalg.eigvalsh(matrix(x)))))
    found = value_and_gradient(slope, 2)(x)[1:]
    assert_close(found, finite_differences(lambda x: exact(x)[1], x), 1e-5)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: by_eigenvectors(MATRICES["low rank"](x)), "eigh"),
        (lambda x: mp.odeint(lambda t, y: -x[0] * y, 1.0, [0, 1])[1], "odeint"),
        (lambda x: mp.odeint(lambda t, y: -y, 1.0, np.stack([0, x[0]]))[1], "odeint"),
    ],
)
def test_second_derivatives_that_are_lacking_are_refused(function, name):
    with pytest.raises(NoDerivative, match=f"{name} ha.* first derivatives only"):
        value_and_gradient(first_slope(function), 2)
