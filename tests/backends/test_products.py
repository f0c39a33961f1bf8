"""Matrix products of every shape and layout, on processors with any vector registers."""

import numpy as np
import pytest
from oracles import check_backends, run_native

from minippl.backends.native import products, tasks

SIDES = [1, 2, 3, 7, 8, 10, 17, 33, 50, 131, 600]
LAYOUTS = [
    lambda x: x,
    lambda x: np.sin(x.T.copy()).T,
    lambda x: x[::-1, ::-1],
    lambda x: np.broadcast_to(x[:1], x.shape),
]


@pytest.fixture(params=[(32, 8), (16, 4), (32, 2)], ids=str)
def registers(request, monkeypatch):
    monkeypatch.setattr(products, "vector_registers", lambda: request.param)
    products._best_tile.cache_clear()
    yield request.param
    products._best_tile.cache_clear()


@pytest.mark.parametrize("seed", range(16))
def test_random_shapes_and_layouts(seed, registers, monkeypatch):
    rng = np.random.default_rng([seed, *registers])
    monkeypatch.setattr(tasks, "_CHUNK_WORK", 100 if seed % 2 else 10**9)
    n = k = m = 1
    while not 2048 <= n * k * m < 10**6:
        n, k, m = rng.choice(SIDES, 3)
    a, b = rng.normal(size=(n, k)), rng.normal(size=(k, m))
    left, right = (LAYOUTS[choice] for choice in rng.integers(len(LAYOUTS), size=2))

    function, point = [
        (lambda x, y: left(x) @ right(y), [a, b]),
        (lambda y: left(a) @ right(y), [b]),
        (lambda x: left(x) @ right(b), [a]),
    ][seed % 3]
    check_backends(function, *point, rtol=1e-12, differences=False)


@pytest.mark.parametrize("sides", [(1030, 64, 130), (70, 4100, 65), (64, 130, 1030)])
def test_large_products_in_chunks(sides):
    rng, (n, k, m) = np.random.default_rng(1), sides
    a, b = rng.normal(size=(k, n)), rng.normal(size=(k, m))
    check_backends(lambda y: a.T @ y, b, rtol=1e-12, differences=False)


@pytest.mark.parametrize("sides", [(9, 301, 3), (301, 9, 11), (5, 61, 45), (70, 45, 1)])
def test_an_infinity_spoils_only_its_own_row(sides):
    rng, (n, k, m) = np.random.default_rng(2), sides
    a, b = rng.normal(size=(n, k)), rng.uniform(1, 2, size=(k, m))
    a[1, 0], a[3, k - 7] = np.inf, -np.inf
    np.testing.assert_allclose(run_native(np.matmul, a, b), a @ b, atol=1e-12)


@pytest.mark.parametrize(
    ("subscripts", "shapes"),
    [
        ("ij,jk->ki", [(20, 30), (30, 9)]),
        ("bij,bjk->bik", [(3, 20, 11), (3, 11, 14)]),
        ("iab,bja->ji", [(20, 3, 5), (5, 12, 3)]),
        ("ibj,kjb->kbi", [(20, 2, 11), (14, 11, 2)]),
    ],
)
def test_einsum_is_a_matrix_product(subscripts, shapes, monkeypatch):
    rng, multiply, made = np.random.default_rng(3), products._multiply, []
    monkeypatch.setattr(products, "_multiply", lambda *args: made.append(1) or multiply(*args))
    point = [rng.normal(size=shape) for shape in shapes]
    check_backends(lambda a, b: np.einsum(subscripts, a, b), *point, differences=False)
    assert len(made) == 3
