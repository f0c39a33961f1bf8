"""Each structured family against dense normal algebra or a sum over every path."""

import itertools

import numpy as np
import pytest
from scipy import linalg, special, stats
from structured_cases import (
    GAUSSIAN,
    ISLANDS,
    Normal,
    each,
    laplacian,
    lattice,
    stationary,
)

import minippl as mp
from minippl.distributions.process import Past

K = mp.kernels


def with_gaps(shape):
    seen = np.random.default_rng(0).random(shape) > 0.3
    seen[0] = False
    return seen


@each(GAUSSIAN)
def test_a_normal_process_has_the_density_of_its_dense_form(case):
    dist, normal = case
    x, seen = dist.sample(seed=1), with_gaps(dist.shape)
    assert dist.log_prob(x) == pytest.approx(normal.logpdf(x), rel=1e-7)
    filled = np.where(seen, x, 0.0)
    assert dist.marginal_logp(filled, seen) == pytest.approx(normal.logpdf(x, seen), rel=1e-7)
    assert dist.marginal_logp(0 * x, seen & False) == pytest.approx(0, abs=1e-12)


@each(GAUSSIAN)
def test_a_pointwise_term_is_what_leaving_that_point_out_loses(case):
    dist, normal = case
    x, seen = dist.sample(seed=1), with_gaps(dist.shape)
    terms = dist.pointwise(np.where(seen, x, 0.0), seen)
    if dist.family == "GaussianRandomWalk":
        assert terms is None
        return
    singles = np.eye(x.size, dtype=bool).reshape(-1, *x.shape)
    exact = [normal.logpdf(x, seen) - normal.logpdf(x, seen & ~one) for one in singles]
    np.testing.assert_allclose(terms.ravel(), exact, rtol=1e-6, atol=1e-9)


@each(GAUSSIAN)
def test_draws_and_the_prior_transform_have_the_dense_covariance(case):
    dist, normal = case
    normal.assert_drawn(dist.sample(20_000, seed=2))
    size = np.prod(dist.unit_shape(dist.shape))
    units = np.eye(size).reshape(size, *dist.unit_shape(dist.shape))
    root = dist.from_normal(units, (size, *dist.shape)).reshape(size, -1) - normal.mean
    np.testing.assert_allclose(root.T @ root, normal.covariance, atol=1e-8)


@each(GAUSSIAN)
@pytest.mark.parametrize("kind", ["scattered", "future"])
def test_gaps_are_drawn_given_what_was_seen(case, kind):
    dist, normal = case
    x, seen = dist.sample(seed=1), with_gaps(dist.shape)
    if kind == "future":
        seen[:4], seen[4:] = True, False
    draws = dist.draw_gaps(np.random.default_rng(3), x, seen, (20_000, *x.shape))
    normal.given(x, seen).assert_drawn(draws[:, ~seen])


def test_the_check_of_draws_catches_a_twentieth_too_much_spread():
    with pytest.raises(AssertionError):
        draws = 1.05 * np.random.default_rng(0).normal(size=(20_000, 2))
        Normal(np.zeros(2), np.eye(2)).assert_drawn(draws)


def test_partial_autocorrelations_are_those_of_the_series():
    partial = [0.9, -0.6, 0.3]
    covariance = stationary(mp.Autoregressive.from_partial(partial).coefficients, 1, 4)
    precisions = [np.linalg.inv(covariance[:size, :size]) for size in (2, 3, 4)]
    np.testing.assert_allclose([-x[0, -1] / x[0, 0] for x in precisions], partial)


def test_states_are_drawn_from_the_kalman_smoother():
    advance, steps, y = np.array([[1.0, 1.0], [0.0, 0.9]]), 5, np.array([1, np.nan, 2, 4, np.nan])
    dist = mp.StateSpace(advance, [1, 0], [0.0, 0.4], 0.5, initial_scale=2, initial_mean=[1, 0])
    powers = [np.linalg.matrix_power(advance, k) for k in range(steps)]
    spread = np.block([[powers[t - s] * (s <= t) for s in range(steps)] for t in range(steps)])
    both = np.vstack([spread, spread[::2]])
    covariance = both * np.r_[4, 4, [0, 0.16] * 4] @ both.T + np.diag([0] * 10 + [0.25] * 5)
    known = np.r_[np.full(10, np.nan), y]
    exact = Normal(both[:, 0], covariance).given(known, ~np.isnan(known))
    drawn = dist.predict(np.random.default_rng(4), (20_000, steps), Past(y, {}, observed=True))
    exact.assert_drawn(np.hstack([drawn.hidden.reshape(-1, 10), drawn.values[:, [1, 4]]]))


INITIAL, Y = np.array([0.5, 0.2, 0.3]), np.array([0.0, 4, 1, 7, 2])
MOVES = np.random.default_rng(5).dirichlet(np.ones(3), (4, 3))
RATES = np.array([1.0, 3, 6]) * np.linspace(0.8, 1.2, 5)[:, None]
ONWARD = np.array([[0.6, 0.4, 0], [0, 0.7, 0.3], [0, 0, 1]])
PAIRS, CENTRES = np.c_[Y, Y[::-1]], np.array([[0.0, 1], [3, 3], [6, 0]])
MIXED = [mp.Poisson(2.0), mp.Binomial(4, 0.5), mp.Geometric(0.2)]
#: The transition, the emission, the data, and the log density of each of them in each state.
CHAINS = {
    "fixed": (MOVES[0], mp.Normal([0, 3, 6], 2), Y, stats.norm([0, 3, 6], 2).logpdf(Y[:, None])),
    "varying": (MOVES, mp.Poisson(RATES), Y, stats.poisson(RATES).logpmf(Y[:, None])),
    "for each time": (MOVES[[0, 0, 1, 2, 3]], mp.Poisson(RATES), Y, None),
    "one way": (ONWARD, mp.Normal([0, 3, 6], 0.05), Y, None),
    "listed": (MOVES[0], MIXED, Y, np.transpose([x.log_prob(Y) for x in MIXED])),
    "vectors": (MOVES, mp.MultivariateNormal(CENTRES, 4 * np.eye(2)), PAIRS, None),
}
PATHS = np.array(list(itertools.product(range(3), repeat=5)))


def log_path_weights(name, seen):
    transition, emission, y, evidence = CHAINS[name]
    evidence = emission.log_prob(y[:, None]) if evidence is None else evidence
    moves = np.broadcast_to(transition[-4:], (4, 3, 3))[range(4), PATHS[:, :-1], PATHS[:, 1:]]
    with np.errstate(divide="ignore"):
        prior = np.log(INITIAL[PATHS[:, 0]] * moves.prod(axis=1))
    return prior + evidence[range(5), PATHS][:, seen].sum(axis=1)


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize("gaps", [[], [0, 3]])
def test_a_hidden_markov_model_is_the_sum_over_its_paths(name, gaps):
    transition, emission, y, _ = CHAINS[name]
    dist, seen = mp.HiddenMarkov(INITIAL, transition, emission), ~np.isin(range(5), gaps)
    mask = np.broadcast_to(seen, y.T.shape).T
    log_weights = log_path_weights(name, seen)
    total = special.logsumexp(log_weights)
    assert dist.marginal_logp(y * mask, mask) == pytest.approx(total, rel=1e-12)
    without = [special.logsumexp(log_path_weights(name, seen & ~one)) for one in np.eye(5) > 0]
    np.testing.assert_allclose(dist.pointwise(y * mask, mask), total - np.array(without), atol=1e-9)

    count, past = 20_000, Past(np.where(mask, y, np.nan), {})
    states = dist.predict(np.random.default_rng(6), (count, *y.shape), past).hidden
    found = np.bincount((states @ 3 ** np.arange(5)[::-1]).astype(int), minlength=len(PATHS))
    chances = np.exp(log_weights - total)
    tails = np.minimum(
        stats.binom.cdf(found, count, chances), stats.binom.sf(found - 1, count, chances)
    )
    assert tails.min() > 1e-7


def test_missing_counts_of_a_hidden_markov_model_come_from_one_uniform_each():
    dist = mp.HiddenMarkov(INITIAL, MOVES, mp.Poisson(RATES))
    seen, count = np.array([True, False, False, True, True]), 20_000
    u = np.where(seen, 0.5, np.random.default_rng(7).random((count, 5)))
    drawn = dist.completed(Y * seen, seen, u)
    for a, b in itertools.product([0, 2, 5], repeat=2):
        chance = np.exp(dist.log_prob([0, a, b, 7, 2]) - dist.marginal_logp(Y * seen, seen))
        hits = np.sum((drawn[:, 1] == a) & (drawn[:, 2] == b))
        assert stats.binomtest(hits, count, chance).pvalue > 1e-5


def test_data_that_no_path_can_give_have_no_density():
    dist = mp.HiddenMarkov([1, 0], np.eye(2), [mp.Binomial(2, 0.5), mp.Poisson(3)])
    assert dist.log_prob([1, 5, 1]) == -np.inf


@pytest.mark.parametrize("scaled", [True, False])
def test_a_field_is_the_normal_whose_covariance_inverts_the_laplacian(scaled):
    edges = np.vstack([ISLANDS, 9 + lattice(9)])
    size, blocks = edges.max() + 2, []
    for places in [0, 1, 2], [3], [4, 5], [6, 7, 8], range(9, size - 1), [size - 1]:
        block = np.linalg.pinv(
            laplacian(edges, size)[np.ix_(places, places)], hermitian=True, rcond=1e-10
        )
        block = block if len(places) > 1 else np.ones((1, 1))
        blocks.append(block / stats.gmean(np.diag(block)) if scaled else block)
    covariance = 2.25 * linalg.block_diag(*blocks)
    twice = np.vstack([edges, edges[:, ::-1]])
    dist = mp.ICAR(twice, 1.5, scaled=scaled).with_shape((size,))
    root = dist.from_normal(np.eye(size - 4), (size - 4, size))
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-10)
    x = dist.sample(3, seed=1)
    exact = stats.multivariate_normal(cov=covariance, allow_singular=True).logpdf(x)
    np.testing.assert_allclose(dist.log_prob(x), exact, rtol=1e-10)
    assert dist.log_prob(x[0] + np.r_[1, 0, 0, 0, -1, np.zeros(size - 5)]) == -np.inf


LINE, PLANE = np.linspace(-1, 1, 9), np.random.default_rng(8).uniform(-1, 1, (9, 2))


@pytest.mark.parametrize(
    ("kernel", "x", "basis", "error"),
    [
        (K.ExpQuad(0.3, 2), LINE, 40, 1e-8),
        (K.Matern52(0.3, 2), LINE, 200, 1e-3),
        (K.Matern32(0.3, 2), LINE, 400, 1e-3),
        (K.Matern12(0.3, 2), LINE, 4000, 1e-2),
        (K.Periodic(0.7, 0.6, 2), LINE, 15, 1e-8),
        (K.ExpQuad([0.3, 0.2]), PLANE, (30, 45), 1e-5),
        (K.Matern52([0.3, 0.2]), PLANE, 60, 2e-3),
        (K.Periodic([1, 2], [0.6, 0.9]), PLANE, 10, 1e-8),
        (K.ExpQuad(0.3) * K.Periodic(1, 0.5) + 2 * K.Linear(0.5, 1) + 3, LINE, 30, 1e-8),
        (K.ExpQuad(0.3, columns=1) + K.Periodic(1, 0.5, columns=0), PLANE, 30, 1e-5),
    ],
)
def test_a_large_basis_gives_the_kernel(kernel, x, basis, error):
    dist = mp.GaussianProcess(kernel, x, basis=basis, boundary=2)
    functions, scales = dist.expansion()
    np.testing.assert_allclose(functions * scales**2 @ functions.T, kernel(x), atol=error)
    assert all(own.in_detail < error and own.at_edge < 1e-2 for own in dist.shortfalls())


def test_the_variance_that_a_basis_misses_is_the_tail_of_the_spectrum():
    def missed(kernel, x):
        (own,) = mp.GaussianProcess(kernel, x, basis=8, boundary=2).shortfalls()
        return own.in_detail

    fastest = 8 * np.pi / 4
    assert missed(K.Matern12(0.3), LINE) == pytest.approx(2 * stats.cauchy.sf(0.3 * fastest), 1e-3)
    # A second column that hardly matters misses nothing.
    exact = 2 * stats.norm.sf(0.3 * fastest)
    assert missed(K.ExpQuad([0.3, 50]), np.c_[LINE, LINE]) == pytest.approx(exact, rel=1e-2)


@pytest.mark.parametrize(
    ("kernel", "nu"), [(K.Matern12, 0.5), (K.Matern32, 1.5), (K.Matern52, 2.5)]
)
def test_matern_kernels_are_the_bessel_formula(kernel, nu):
    r = np.sqrt(2 * nu) * np.linalg.norm((PLANE[1:] - PLANE[0]) / [0.5, 2], axis=1)
    exact = 9 * 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)
    np.testing.assert_allclose(kernel([0.5, 2], 3)(PLANE)[0], np.r_[9, exact])
