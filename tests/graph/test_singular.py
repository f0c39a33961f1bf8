"""Singular values and vectors."""

import numpy as np
import pytest
from oracles import check_backends, run_native

import minippl as mp


def matrix(*shape):
    return np.random.default_rng(shape).normal(size=shape)


@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 4), (4, 1), (4, 4), (3, 7), (6, 4), (2, 3, 5)], ids=str
)
def test_singular_values_and_vectors_agree_with_numpy(shape):
    def function(a):
        u, s, vt = np.linalg.svd(a, full_matrices=False)
        return (u * np.arange(1, s.shape[-1] + 1)) @ vt + np.sum(np.log(s)) + u[..., :1] ** 2

    check_backends(function, matrix(*shape))


@pytest.mark.parametrize("shape", [(40, 300), (90, 70)], ids=str)
def test_large_matrices_are_rebuilt(shape):
    def rebuilt(a):
        u, s, vt = np.linalg.svd(a, full_matrices=False)
        return (u * s) @ vt

    check_backends(rebuilt, matrix(*shape), differences=False)


def test_a_smooth_function_has_its_slope_where_values_are_equal():
    def orthogonal_part(a):
        u, _, vt = np.linalg.svd(a)
        return u @ vt

    check_backends(orthogonal_part, 2 * np.eye(3), slope_rtol=1e-6)


@pytest.mark.parametrize("order", [2, -2, "nuc"])
def test_spectral_and_nuclear_norms_agree_with_numpy(order):
    check_backends(lambda a: np.linalg.norm(a, order, (2, 0), keepdims=True), matrix(3, 2, 4))
    check_backends(lambda a: np.linalg.norm(a, order) + np.linalg.svdvals(a), matrix(3, 4))


def test_a_matrix_that_is_not_finite_gives_nan():
    assert np.isnan(run_native(np.linalg.svdvals, np.array([[1, np.inf], [0, 2]]))).all()


def test_arbitrary_vectors_are_refused():
    with pytest.raises(mp.ModelError, match="full_matrices=False"):
        run_native(lambda a: np.linalg.svd(a)[0], matrix(4, 2))
