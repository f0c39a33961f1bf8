"""Every supported call, on traced values, against NumPy itself."""

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from oracles import assert_close, check_backends, run_native

import minippl as mp
from minippl.graph.dispatch import FUNCTIONS, UFUNCS

RNG = np.random.default_rng(11)
V, W = RNG.normal(size=(2, 7))
M, N = RNG.normal(size=(2, 5, 7))
T = RNG.normal(size=(3, 4, 5))
GRID = np.linspace(-2, 2, 7)
INDEX = np.array([3, 0, 0, 6, 2, 2, 5, 1, 3])


def spd(m):
    return m @ m.mT + np.eye(m.shape[-2])


def filled(v):
    out = np.zeros_like(v)
    out[0] = v[0]
    for i in range(1, len(v)):
        out[i] = 0.5 * out[i - 1] + v[i]
    return out


def written_through_views(m):
    m = m.copy()
    row, column = m[1], m[:, 2]
    row[2] = m[0, 0] ** 2
    m.T[3] *= 2
    m[m > 1] = 1
    np.fill_diagonal(m, 3 * m[4, :5])
    np.add.at(m, ([0, 0, 2], [1, 1, 5]), column[:3].copy())
    m[[4, 4], 1:3] = np.array([[1.0, 2.0], [3.0, 4.0]])
    return np.concatenate([m.ravel(), row, column])


def written_to_copies(m):
    """NumPy has to copy to flatten these, so `m` stays as it is."""
    m = m.copy()
    for flat in m.T.reshape(-1), m[:, :2].ravel(), m[0, ::2].ravel():
        flat *= 2
    whole = m[1:3].reshape(-1)
    whole += 1
    return m


def changed_by_methods(v):
    ordered, level, mask = v.copy(), v.copy(), np.zeros_like(v, dtype=bool)
    ordered.sort()
    level.fill(v[0])
    np.copyto(level, v**2, where=W > 0)
    np.divide(1, v, out=level, where=v > 1)
    mask[[1, 4]] = True
    return np.concatenate([ordered, level, v[mask]])


def mended_in_place(v):
    gappy = np.where(W > 0, v, np.nan)
    np.nan_to_num(gappy, copy=False, nan=2.0)
    return gappy


def from_eigenvectors(a):
    values, vectors = np.linalg.eigh(a)
    return (vectors * np.exp(values)[..., None, :]) @ vectors.mT


def latent_index(v):
    index = (np.abs(v) * 2).astype(int) % 3
    return index - (index == 2) * 3


OF_A_VECTOR = """
v[::-1] | v[2:5] | v[INDEX] | v[W > 0] | v[[1, -1]] | v[None, :, None] | v[3] | v[:0] | v % 0.7
v // 0.3 | 2**v | v**3 | abs(v) ** 1.5 | abs(v) ** -0.5 | abs(v) ** v | -v | +v | 1 / v
round(v[0], 1) | np.array([v[0], 2 * v[1], 3.0]) * W[:3] | np.exp(np.array([v[0], v[1]])) | sum(v)
filled(v) | np.array([[v[0], 1], [0, v[1]]]) @ v[:2] | np.where(v > 0, np.sqrt(abs(v)), v**2)
v.tolist() | np.where((v > 0) & ~(W > 0), v, 0) | np.logical_xor(v > 0, W > 0) | (v > 0) + (W > 0)
np.select([v < -1, v < 0], [v, v**2], 3) | np.clip(v, -0.5, W**2) | v.clip(min=0) | np.round(v, 1)
np.sinc(v) | np.i0(v)
np.nan_to_num(v) | np.isclose(v, v[2]) | np.allclose(v, W) | np.real(v) | np.fix(3 * v)
np.isposinf(v) | np.isneginf(v) | np.astype(3 * v, int)
np.copy(v) * np.size(v) * np.ndim(v) * np.shape(v)[0] * (1 + np.iscomplexobj(v)) | np.around(v)
v.astype(np.result_type(v, 1)) | np.flip(v) | np.roll(v, 2) | np.repeat(v, 2) | np.tile(v, (2, 2))
np.resize(v, 10) | np.delete(v, 2) | np.insert(v, 2, v[0]) | np.append(v, 1) | np.diag(v, 1)
np.diagflat(v) | np.split(v, [2])[1] | np.array_split(v, 3)[1] | np.pad(v, 2) | np.pad(v, 2, "edge")
np.lib.stride_tricks.sliding_window_view(v, 3) | np.atleast_1d(v[0]) | np.atleast_2d(v)
np.atleast_3d(v) | np.broadcast_to(v, (3, 7)) | np.broadcast_arrays(v, M)[0]
np.meshgrid(v, W[:3])[0] | np.hstack([v, 1]) | np.concatenate([[0], v, W]) | np.stack([v, W], 1)
np.vstack([v, M]) | np.dstack([v, W]) | np.column_stack([v, M.T]) | np.full_like(v, v[0])
np.ones_like(v) * v | np.empty_like(v)[:0] | np.take(v, INDEX) | np.compress(W > 0, v)
np.bincount(INDEX[:7], v, 9) | np.choose(v > 0, [v, W]) | np.cumsum(v) | np.cumsum(np.tile(v, 3))
np.cumprod(np.tile(v, 2)) | np.prod(v) | np.diff(v, 2) | np.diff(v, prepend=0) | np.ediff1d(v)
np.gradient(v) | np.gradient(v, GRID**3) | np.ptp(v) | np.maximum.accumulate(v)
np.logaddexp.reduce(v) | np.logaddexp.accumulate(v) | np.subtract.outer(v, W) | np.sort(v)
np.argsort(v) | np.argmax(v) | np.argmin(v) | np.median(v) | np.percentile(v, [10, 55])
np.quantile(v, 0.3) | np.average(v, weights=W**2) | np.average(W, weights=v**2)
np.count_nonzero(v > 0) | np.nansum(v) | np.nanmean(v) | np.amax(v) | np.amin(v) | np.all(v > -9)
np.any(v > 9) | v @ W | M @ v | np.dot(M, v) | np.dot(v, M.T) | np.dot(v, 2) | np.inner(v, M)
np.vdot(v, v) | np.vecdot(M, v) | np.outer(v, W) | np.linalg.outer(v, v) | np.kron(v, M)
np.cross(v[:3], v[3:6]) | np.linalg.norm(v) | np.linalg.norm(v, 1) | np.linalg.norm(v, np.inf)
np.linalg.norm(v, 3) | np.trapezoid(v, GRID) | np.trapezoid(W, v) | np.linspace(v[0], v[1], 9)
np.linspace(0, v, 4) | np.logspace(v[0], 1, 5) | np.geomspace(v[0] ** 2, 3, 5)
np.interp(W * 2, GRID, v) | np.interp(v * 2, GRID, W, left=7, right=8) | np.interp(W, np.sort(v), v)
np.searchsorted(GRID, v) | np.digitize(v, GRID) | np.polyval(v, W) | np.polyval([1, 2, 3], v)
np.vander(v, 3) | np.convolve(v, W[:4]) | np.convolve(W, v[:4], "same")
np.convolve(v, v[:3], "valid") | v[latent_index(v)] | mp.take(M, latent_index(v), axis=1)
(v * M)[latent_index(v)[:5], np.arange(5)] | (v * M)[..., latent_index(v)[0]] | mp.softmax(v)
np.divmod(v, 0.4)[1] | np.modf(3 * v)[0] | np.multiply.reduce(v) | np.minimum.reduce(v)
1 * (v > 0) + 1.0 * (v > -1) | sum([v > 0, v > -1, v > -2]) | (v > 0) * (v < 1) + (v > -1)
np.sum(v[:1] > -9) + (v > -9) | np.stack([v > 0, v > 1]) + (v > -1) | v[1 * (v > 0)]
(v > 0).astype(float) + (v > -1) | np.where(W > 0, v > 0, v > 1) + (v > -1) | changed_by_methods(v)
np.piecewise(v, [v < 1, v < 0], [np.sin, 2, np.cos]) | np.isin(np.floor(v), [0, -2])
np.array_equal(v, v) | np.max(v, initial=9) | np.nanmax(v) | np.nanmin(v) | np.nanprod(v)
np.nanvar(np.where(W > 0, v, np.nan)) | np.nanstd(v, ddof=1) | np.cov(v) | np.corrcoef(v, W)
np.correlate(v, W[:4], "same") | np.correlate(W[:4], v, "same") | np.correlate(W[:3], v, "full")
np.polyfit(GRID, v, 2) | np.interp(9 * v, GRID, W, period=5) | np.linalg.vecdot(M, v)
np.linspace(0, v[0], 5, retstep=True)[1] | np.logspace(v[0], 1, 5, endpoint=False)
np.piecewise(v[:2], np.array([True, False]), [np.sin, np.cos]) | np.geomspace(v**2, 3, 7)
np.piecewise(v, np.stack([v < 1, v < 0]), [np.sin, np.cos]) | np.diff(v, 0, prepend=1)
np.isin(np.floor(v), [0, -2], True) | mended_in_place(v)
"""
OF_A_MATRIX = """
m.T | m[1:, ::2] | m[:, INDEX] | m[[0, 4], [1, 1]] | m[N > 0] | m.reshape(7, 5) * N.T
m.T.reshape(-1) | m.reshape(7, 5, order="F") | m.flatten() | np.ravel(m) | m.sum(0)
m.sum(1, keepdims=True) * m | m.mean(1) | m.var(0, ddof=1) | np.std(m) | m.max(0) | m.min(1)
m.prod(1) | m.cumsum(1) | m.argmax(1) | np.sum(m, where=N > 0) | np.sort(m, 0)
np.median(m, axis=1) | np.average(m, 1, W**2) | np.add.reduce(m) | np.fliplr(m) | np.flipud(m)
np.rot90(m) | np.diag(m) | np.diagonal(m, 1) | np.linalg.diagonal(m) | np.trace(m) | np.tril(m, 1)
np.triu(m) | np.hsplit(m, [3])[1] | np.vsplit(m, [3])[0] | m.swapaxes(0, 1)
np.squeeze(np.expand_dims(m, 1)) | np.matrix_transpose(m) | np.linalg.matrix_transpose(m)
np.block([[m, N], [N, m]]) | np.take_along_axis(m, np.argsort(N, 1), 1) | written_through_views(m)
m @ N.T | np.linalg.matmul(N.T, m) | np.linalg.multi_dot([m, N.T, m]) | np.tensordot(T, m, 1)
T @ m | np.moveaxis(T * m[:, 0], 0, -1) | np.transpose(T * m[:, 0], (1, 0, 2))
(T * m[:, 0]) @ T.mT | np.dot(m[:, :4], T) | np.einsum("ij,kj->ik", m, N)
np.einsum("ii", m[:, :5]) | np.einsum("ji", m) | np.einsum("...i,ij,j->...", T, m, W)
np.apply_along_axis(np.cumsum, 0, m) | np.linalg.norm(m, axis=1) | np.linalg.cholesky(spd(m))
np.linalg.cholesky(spd(m), upper=True) | np.linalg.cholesky(spd(T * m[:, 0]))
np.linalg.solve(m[:, :5], N) | np.linalg.solve(spd(m), m[:, 0]) | np.linalg.inv(spd(T * m[:, 0]))
np.linalg.slogdet(m[:, :5])[0] | np.linalg.slogdet(m[:, 2:])[1] | np.linalg.det(m[:, 1:6])
np.linalg.matrix_power(m[:, :5], 3) | np.linalg.matrix_power(spd(m), -2) | np.trapezoid(m, axis=0)
mp.solve_triangular(spd(m), N) | mp.solve_triangular(spd(m), m[:, 0], lower=True) | mp.logsumexp(m)
mp.solve_triangular(spd(m), m, trans=1, lower=True) | mp.logsumexp(m, 0) | mp.logsumexp(m[:2], 0)
written_to_copies(m) | m[np.diag_indices_from(m[:, :5])] | m[np.tril_indices_from(m, -1)]
m[np.triu_indices_from(m)] | np.mean(m, 1, where=W > 0) | np.median(m, 1, keepdims=True)
np.argmax(m, axis=0, keepdims=True) | np.quantile(m, [0.2, 0.6], keepdims=True)
np.cov(m, bias=True) | np.cov(m, rowvar=False)
np.gradient(m, 2.0, GRID**3)[1] | np.gradient(m, axis=0)
np.linalg.trace(T * m[:, 0]) | np.linalg.eigvalsh(m[:, :5]) | np.linalg.eigvalsh(m[:2, :2], "U")
from_eigenvectors(m[:4, :4]) | from_eigenvectors(m[:, :5]) | from_eigenvectors(m[:1, :1])
np.linalg.svdvals(m) | np.linalg.svd(m.T, compute_uv=False)
from_eigenvectors(T[:, :3, :3] * m[0, :3]) | np.linalg.eigh(np.diag(m[0, :3])).eigenvalues
"""


def cases(table):
    return [case for line in table.strip().splitlines() for case in line.split(" | ")]


@pytest.mark.parametrize("text", cases(OF_A_VECTOR))
def test_a_call_on_a_vector_agrees_with_numpy(text):
    check_backends(eval(f"lambda v: {text}"), V, differences="isclose" not in text)


@pytest.mark.parametrize("text", cases(OF_A_MATRIX))
def test_a_call_on_a_matrix_agrees_with_numpy(text):
    check_backends(eval(f"lambda m: {text}"), M)


def test_rounding_to_a_power_of_ten_gives_a_whole_number():
    x = np.linspace(0, 1e7, 77)
    np.testing.assert_array_equal(run_native(lambda x: np.round(x, -5), x), np.round(x, -5))


NOT_FINITE = """
np.searchsorted(GRID, m) | np.searchsorted(GRID, m, "right") | np.digitize(m, GRID)
np.searchsorted(m[3], m) | np.searchsorted(m[3], m, "right") | np.interp(m, GRID, V)
np.argmax(m, 1) | np.argmin(m, 1) | np.argmax(m) | np.nanmax(m, 1) | np.nanmin(m, 1, keepdims=True)
np.nanmax(m, 1, initial=-3) | np.convolve(W, m[2]) | np.convolve(W, m[2], "same")
np.convolve(m[0], W) | np.correlate(W, m[2], "full") | np.convolve(m[2], [np.inf, 1])
"""


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("text", cases(NOT_FINITE))
def test_a_call_treats_nan_and_infinity_as_numpy_does(text):
    nan, inf, function = np.nan, np.inf, eval(f"lambda m: {text}")
    m = np.array([[1, nan, 3, nan], [nan] * 4, [inf, 2, 1, -inf], [-inf, 1, inf, nan]])
    np.testing.assert_allclose(run_native(function, m), function(m), rtol=1e-14)


def test_a_variance_with_too_few_elements_is_infinite():
    assert run_native(lambda v: np.var(v, ddof=8), V) == np.inf


@pytest.mark.parametrize("q", [-0.25, 95])
def test_a_quantile_out_of_range_is_refused(q):
    with pytest.raises(mp.ModelError, match=f"from 0 to 1.*not {q}"):
        run_native(lambda v: np.quantile(v, q), V)


def test_every_function_has_a_case():
    with open(__file__) as file:
        text = file.read()
    assert [f for f in FUNCTIONS if callable(f) and f".{f.__name__}(" not in text] == []


NUMPY_UFUNCS = [
    name
    for name in UFUNCS
    if isinstance(getattr(np, name, None), np.ufunc)
    and not getattr(np, name).signature
    and getattr(np, name).nout == 1
    and not name.startswith(("bitwise", "invert"))
]


@pytest.mark.parametrize("name", NUMPY_UFUNCS)
@pytest.mark.parametrize("size", [1, 13])
def test_a_ufunc_agrees_with_numpy(name, size):
    ufunc = getattr(np, name)
    low, high = {"arccosh": (1.1, 3)}.get(name, (0.1, 0.9))
    check_backends(ufunc, *np.random.default_rng(5).uniform(low, high, (ufunc.nin, size)))


@pytest.mark.parametrize("n", [3, 20, 40])
def test_linear_algebra_of_any_size(n):
    a, b = np.random.default_rng(n).normal(size=(2, n, n)) / np.sqrt(n)

    def function(a, b):
        lower = np.linalg.cholesky(spd(a))
        halves = [mp.solve_triangular(lower, b[:, 1:], trans, lower=True) for trans in (0, 1)]
        return halves[0] * halves[1] + (a.T @ b @ np.linalg.inv(spd(b)))[:, 1:] + lower[:, 1:]

    check_backends(function, a, b, differences=n < 10)


def test_our_functions_match_scipy_on_plain_arrays():
    assert_close(mp.logsumexp(M, 1, b=N**2), scipy.special.logsumexp(M, 1, b=N**2), 1e-14)
    assert_close(mp.softmax(M, 0), scipy.special.softmax(M, 0), 1e-14)
    assert_close(mp.take(M, [1, -1], 1), M[:, [1, -1]], 1e-15)
    for trans in 0, 1:
        for lower in False, True:
            expected = scipy.linalg.solve_triangular(spd(M), N, trans, lower)
            assert_close(mp.solve_triangular(spd(M), N, trans, lower), expected, 1e-13)


@pytest.mark.parametrize(
    "a",
    [np.zeros((3, 3)), np.eye(4), np.ones((5, 5)), 1e-9 * spd(np.vander(np.linspace(0, 1, 25)))],
)
def test_eigenvectors_of_singular_matrices_and_repeated_eigenvalues(a):
    found = run_native(lambda a: np.vstack(np.linalg.eigh(a)), a)
    values, vectors, scale = found[0], found[1:], max(a.max(), 1e-300)
    assert_close(values / scale, np.linalg.eigvalsh(a) / scale, 1e-13)
    assert_close(vectors.T @ vectors, np.eye(len(a)), 1e-13)
    assert_close((vectors * values) @ vectors.T / scale, a / scale, 1e-13)
