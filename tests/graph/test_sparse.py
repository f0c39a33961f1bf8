"""SciPy's sparse matrices multiply latents, and say so when they are made dense."""

import pickle

import numpy as np
import pytest
from oracles import check_backends, run_native
from scipy import sparse

import minippl as mp
from minippl.backends.native import tasks
from minippl.graph.traced import Traced

RNG = np.random.default_rng(1)
DENSE = RNG.normal(size=(30, 21)) * (RNG.random((30, 21)) < 0.4)
DENSE[[0, 7, 29]], DENSE[:, 3] = 0, 0


@pytest.mark.parametrize(
    "kind", ["csr_array", "csc_matrix", "coo_array", "lil_matrix", "dok_array"]
)
def test_every_format_on_either_side(kind):
    matrix = getattr(sparse, kind)(DENSE)
    check_backends(lambda b: (matrix @ b) @ matrix + matrix.T @ (matrix @ b), RNG.normal(size=21))


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("density", [0, 0.05, 1])
@pytest.mark.parametrize("width", [1, 3, 8, 13])
def test_any_number_of_columns(width, density, chunked, monkeypatch):
    if chunked:
        monkeypatch.setattr(tasks, "_CHUNK_WORK", 1)
    rng = np.random.default_rng(width)
    matrix = sparse.csr_array(DENSE * (rng.random(DENSE.shape) < density))
    point = rng.normal(size=(21, width))
    check_backends(lambda b: np.sin(matrix @ b).T @ matrix, point, differences=False)


def test_the_star_of_the_older_types_is_a_matrix_product():
    matrix = sparse.csr_matrix(DENSE)
    check_backends(lambda b: (matrix * b) * matrix + matrix.dot(b)[1], RNG.normal(size=21))


def test_repeated_entries_add_up_and_the_matrix_is_left_alone():
    matrix = sparse.csr_array(([True, True, False], [1, 0, 1], [0, 2, 3]), shape=(2, 2))
    twice = sparse.coo_array(([1, 2, 5], ([0, 0, 1], [1, 1, 0])))
    check_backends(lambda b: matrix @ b + twice @ b, np.array([0.3, 0.7]))
    assert matrix.indices.tolist() == [1, 0, 1]


def test_an_absent_entry_times_infinity_adds_nothing():
    matrix, point = sparse.csr_array(DENSE), np.where(np.arange(21) == 0, np.inf, 1.0)
    np.testing.assert_allclose(run_native(lambda b: matrix @ b, point), matrix @ point)


def test_dense_indicators_are_multiplied_as_sparse_and_still_spread_nan():
    indicators, point = np.eye(100)[RNG.integers(100, size=300)], RNG.normal(size=(100, 2))
    check_backends(lambda b: np.sin(indicators @ b).T @ indicators, point, differences=False)
    point[5, 1] = np.nan
    found = run_native(lambda b: indicators @ b, point)
    np.testing.assert_array_equal(found, indicators @ point)


def test_an_empty_row_under_a_root_has_no_slope():
    matrix = sparse.csr_array(np.abs(DENSE))
    check_backends(lambda a, b: np.sqrt(a * (matrix @ b)), 1.3, RNG.uniform(1, 2, 21))


def test_missing_entries_are_refused():
    with pytest.raises(mp.ModelError, match=r"shape \(1, 2\) holds nan"):
        run_native(lambda b: sparse.csr_array([[1, np.nan]]) @ b, np.ones(2))


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(mp.ModelError, match=r"\(30, 21\) and \(5,\) have no matrix product"):
        run_native(lambda b: sparse.csr_array(DENSE) @ b, np.ones(5))


SQUARE = DENSE[:21]
#: Each takes two sparse or dense matrices of shape (21, 21), a number and two vectors.
SCALED = {
    "number": lambda x, y, a, u, v: (a * x) @ v,
    "number on the right": lambda x, y, a, u, v: v @ (x * a),
    "quotient": lambda x, y, a, u, v: (x / a) @ v + (-(a * x) / 2) @ u,
    "columns": lambda x, y, a, u, v: np.multiply(u, x) @ v,
    "rows": lambda x, y, a, u, v: np.multiply(u[:, None], a * x).T @ np.outer(u, v),
    "difference": lambda x, y, a, u, v: v @ (y - a * x) @ v + v @ (a * x - y) @ u,
    "sum": lambda x, y, a, u, v: (a * x + a**2 * y).dot(v) + np.dot(u, y + (a * x).copy()),
    "totals": lambda x, y, a, u, v: np.ravel((a * x).sum(axis=0)) + np.sum(a * y) + (a * y).sum(1),
}


@pytest.mark.parametrize("spelling", SCALED)
def test_it_stays_sparse_when_latents_scale_it(spelling):
    point, function = (1.5, *RNG.normal(size=(2, 21))), SCALED[spelling]
    matrices = sparse.csr_array(SQUARE), sparse.coo_array(SQUARE.T)

    def either(a, u, v):
        return function(*(matrices if isinstance(a, Traced) else (SQUARE, SQUARE.T)), a, u, v)

    check_backends(either, *point)


def test_a_scaled_matrix_keeps_the_meaning_of_its_star():
    u, v = RNG.normal(size=(2, 21))
    found = run_native(lambda a, v: (a * sparse.csr_matrix(SQUARE) * 3) * v, 2.0, v)
    np.testing.assert_allclose(found, 6 * SQUARE @ v)
    found = run_native(lambda u, v: (sparse.csr_array(SQUARE) * u / u[:, None]) @ v, u, v)
    np.testing.assert_allclose(found, (SQUARE * u / u[:, None]) @ v)


def test_a_scaled_matrix_may_be_too_large_to_be_dense():
    huge = sparse.eye_array(200_000)
    found = run_native(lambda a: np.sum((huge - a * huge) @ np.ones(200_000)), 0.25)
    assert found == 150_000


@pytest.mark.parametrize("use", [lambda x: x, np.exp, lambda x: x[1, 2], lambda x: x + 1.0])
def test_it_is_never_made_dense_in_silence(use):
    with pytest.warns(mp.InferenceWarning, match=r"shape \(30, 21\) is made dense"):
        found = run_native(lambda a: use(a * sparse.csr_array(DENSE)), 2.0)
    np.testing.assert_allclose(found, use(2 * DENSE))
    with pytest.raises(mp.ModelError, match="made dense, would take"):
        run_native(lambda a: use(a * sparse.eye_array(10**6)), 2.0)


def test_it_is_made_dense_quietly_on_request():
    found = run_native(lambda a: (a * sparse.csr_array(DENSE)).toarray(), 2.0)
    np.testing.assert_array_equal(found, 2 * DENSE)


def test_a_sparse_table_says_that_it_is_made_dense():
    import pandas as pd

    table = pd.DataFrame(DENSE).astype(pd.SparseDtype(float, 0.0))
    with pytest.warns(mp.InferenceWarning, match="to_coo"):
        run_native(lambda a: a @ table, np.ones(30))


@pytest.mark.parametrize("shape", [(), (21,)])
def test_scipys_own_multiply_names_the_way_out(shape):
    @mp.model
    def scaled():
        sparse.csr_array(DENSE).multiply(mp.sample("a", mp.Normal(), shape=shape))

    with pytest.raises(mp.ModelError, match=r"np\.multiply"):
        scaled()


@mp.model
def regression(design, y):
    spread = mp.sample("spread", mp.HalfNormal(1))
    beta = mp.sample("beta", mp.Normal(0, spread), shape=design.shape[1])
    mp.observe("y", mp.Normal(design @ beta, 1), y)


def test_a_model_fits_and_predicts_as_with_the_dense_matrix():
    y = DENSE @ np.cos(np.arange(21))
    model, dense = regression(sparse.csr_array(DENSE), y), regression(DENSE, y)
    target, point = pickle.loads(pickle.dumps(model.target())), np.linspace(-1, 1, 22)
    for found, expected in zip(target.logp_and_grad(point), dense.target().logp_and_grad(point)):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)
    assert target.fingerprint() == model.target().fingerprint()
    assert target.fingerprint() != regression(sparse.csr_array(2 * DENSE), y).target().fingerprint()

    maps = [own.target().transport() for own in (model, dense)]
    assert all(own.cost() < np.inf for own in maps)
    points = np.tile(point, (5, 1))
    moved = [own.forward(own.fit(points, np.random.default_rng(1)), points)[1] for own in maps]
    np.testing.assert_allclose(*moved, rtol=1e-8)

    fit = model.fit(seed=1, progress=False)
    new = fit.predict(regression(sparse.csr_array(DENSE[:4]), None), seed=1)["y"]
    expected = fit.predict(regression(DENSE[:4], None), seed=1)["y"]
    np.testing.assert_allclose(new, expected, atol=1e-12)


def test_a_ready_made_model_says_that_it_would_be_dense():
    with pytest.raises(mp.ModelError, match="X is sparse"):
        mp.models.linear_regression(sparse.csr_array(DENSE), np.ones(30))
