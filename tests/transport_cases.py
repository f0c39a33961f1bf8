"""Models with conditionally normal latents, in the many ways that users spell them.

Each row of `CASES` has a model, the variables of its block, and whether the block is exactly normal
given the rest.
"""

from typing import NamedTuple

import numpy as np

import minippl as mp

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
RNG = np.random.default_rng(0)
ROWS, GROUPS, STEPS = 90, 15, 20
GROUP, OTHER = np.arange(ROWS) % GROUPS, RNG.integers(4, size=ROWS)
X, Y, COUNTS = RNG.normal(size=(ROWS, 5)), RNG.normal(size=ROWS), RNG.poisson(3, ROWS)
SERIES, TIMES = np.cumsum(RNG.normal(size=STEPS)), np.sort(RNG.uniform(0, 5, STEPS))


class Case(NamedTuple):
    model: object
    block: tuple
    is_exact: bool


CASES = {}


def case(block, exact=True):
    def add(function):
        CASES[function.__name__] = Case(mp.model(function), tuple(block.split()), exact)
        return CASES[function.__name__].model

    return add


def scale(name="tau", shape=None):
    return mp.sample(name, mp.HalfNormal(1), shape=shape)


def observe_rows(mean):
    mp.observe("y", mp.Normal(mean, scale("noise")), Y)


def observe_series(mean):
    mp.observe("y", mp.Normal(mean, scale("noise")), SERIES)


@case("mu theta")
def centred_schools():
    mu, tau = mp.sample("mu", mp.Normal(0, 5)), mp.sample("tau", mp.HalfCauchy(5))
    mp.observe("y", mp.Normal(mp.sample("theta", mp.Normal(mu, tau), shape=8), ERRORS), EFFECTS)


@case("mu z")
def non_centred_schools():
    mu, tau = mp.sample("mu", mp.Normal(0, 5)), mp.sample("tau", mp.HalfCauchy(5))
    theta = mp.deterministic("theta", mu + tau * mp.sample("z", mp.Normal(), shape=8))
    mp.observe("y", mp.Normal(theta, ERRORS), EFFECTS)


@case("x")
def funnel():
    mp.sample("x", mp.Normal(0, np.exp(mp.sample("v", mp.Normal(0, 3)) / 2)), shape=9)


@case("x")
def funnel_as_one_factor():
    v, x = mp.sample("v", mp.Flat()), mp.sample("x", mp.Flat(), shape=9)
    mp.factor("all", -(v**2) / 18 - 4.5 * v - 0.5 * np.exp(-v) * (x @ x))


@case("mu a0 a1 a2")
def scalar_statements():
    mu, tau = mp.sample("mu", mp.Normal()), mp.sample("tau", mp.LogNormal(0, 1))
    for k in range(3):
        mp.observe(f"y{k}", mp.Normal(mp.sample(f"a{k}", mp.Normal(mu, tau)), 1), Y[k::3])


@case("z")
def scale_from_a_precision():
    precision = mp.sample("precision", mp.Gamma(2, 1))
    observe_rows((mp.sample("z", mp.Normal(), shape=GROUPS) / np.sqrt(precision))[GROUP])


@case("mu rate")
def log_normal_effects():
    rate = mp.sample("rate", mp.LogNormal(mp.sample("mu", mp.Normal()), scale()), shape=GROUPS)
    observe_rows(np.log(rate)[GROUP])


@case("a")
def mean_that_is_not_linear():
    level = np.exp(mp.sample("log_level", mp.Normal()))
    observe_rows(mp.sample("a", mp.Normal(level, scale()), shape=GROUPS)[GROUP])


@case("a")
def bounded_coefficients():
    beta = mp.sample("beta", mp.Uniform(-10, 10), shape=5)
    observe_rows(X @ beta + mp.sample("a", mp.Normal(0, scale()), shape=GROUPS)[GROUP])


@case("beta a b")
def crossed_effects():
    fixed = X @ mp.sample("beta", mp.Flat(), shape=5)
    a = mp.sample("a", mp.Normal(0, scale("tau_a")), shape=GROUPS)
    observe_rows(fixed + a[GROUP] + mp.sample("b", mp.Normal(0, scale("tau_b")), shape=4)[OTHER])


@case("region group")
def nested_effects_with_a_noise_for_each_group():
    region = mp.sample("region", mp.Normal(0, scale("tau_region")), shape=3)
    group = mp.sample("group", mp.Normal(region[np.arange(GROUPS) % 3], scale()))
    mp.observe("y", mp.Normal(group[GROUP], scale("noise", GROUPS)[GROUP]), Y)


def _slopes_factor():
    return scale(shape=2)[:, None] * mp.sample("correlation", mp.LKJCholesky(2, 2))


@case("mean own")
def centred_correlated_slopes():
    mean = mp.sample("mean", mp.Normal(), shape=2)
    law = mp.MultivariateNormal(mean, scale_tril=_slopes_factor())
    own = mp.sample("own", law, shape=(GROUPS, 2))
    observe_rows(own[GROUP, 0] + own[GROUP, 1] * X[:, 0])


@case("z")
def non_centred_correlated_slopes():
    own = (_slopes_factor() @ mp.sample("z", mp.Normal(), shape=(2, GROUPS))).T
    observe_rows(np.sum(own[GROUP] * X[:, :2], axis=1))


@case("beta")
def horseshoe():
    local = mp.sample("local", mp.HalfCauchy(1), shape=5)
    observe_rows(X @ mp.sample("beta", mp.Normal(0, scale() * local)))


@case("z")
def log_normal_local_scales():
    local = np.exp(mp.sample("log_local", mp.Normal(), shape=5))
    observe_rows(X @ (local * mp.sample("z", mp.Normal(), shape=5)))


def _kernel():
    length = mp.sample("length", mp.LogNormal(0, 1))
    return scale() ** 2 * np.exp(-np.abs(TIMES[:, None] - TIMES) / length)


@case("f")
def centred_process():
    observe_series(mp.sample("f", mp.MultivariateNormal(np.zeros(STEPS), _kernel())))


@case("z")
def non_centred_process():
    observe_series(np.linalg.cholesky(_kernel()) @ mp.sample("z", mp.Normal(), shape=STEPS))


@case("f")
def process_by_a_solve():
    f, kernel = mp.sample("f", mp.Flat(), shape=STEPS), _kernel()
    energy = f @ np.linalg.solve(kernel, f) + np.linalg.slogdet(kernel)[1]
    mp.factor("prior", -0.5 * energy, prior=True)
    observe_series(f)


@case("level")
def random_walk():
    observe_series(mp.sample("level", mp.GaussianRandomWalk(scale(), num_steps=STEPS)))


@case("start z")
def running_sum():
    start = mp.sample("start", mp.Normal())
    observe_series(start + scale() * np.cumsum(mp.sample("z", mp.Normal(), shape=STEPS)))


@case("start z")
def running_sum_of_a_start_and_steps():
    start, z = (
        mp.sample("start", mp.Normal(), shape=1),
        mp.sample("z", mp.Normal(), shape=STEPS - 1),
    )
    observe_series(np.cumsum(np.concatenate([start, scale() * z])))


@case("drift z")
def running_sum_with_drift_and_equal_times():
    waits = np.diff(np.round(4 * TIMES), prepend=0)
    steps = mp.sample("drift", mp.Normal()) * waits
    steps = steps + scale() * np.sqrt(waits) * mp.sample("z", mp.Normal(), shape=STEPS)
    observe_series(np.cumsum(steps))


@case("z")
def running_sum_with_local_scales():
    local = mp.sample("local", mp.HalfCauchy(1), shape=STEPS)
    observe_series(np.cumsum(scale() * local * mp.sample("z", mp.Normal(), shape=STEPS)))


@case("z")
def running_sum_with_a_wandering_scale():
    log_scales = 0.2 * np.cumsum(scale() * mp.sample("h", mp.Normal(), shape=STEPS))
    observe_series(np.cumsum(np.exp(log_scales) * mp.sample("z", mp.Normal(), shape=STEPS)))


@case("z")
def running_sums_with_correlated_steps():
    steps = mp.sample("z", mp.Normal(), shape=(STEPS // 2, 2)) @ _slopes_factor().T
    observe_series(np.cumsum(steps, axis=0).ravel())


@case("z")
def scan_over_positions():
    tau, z = scale(), mp.sample("z", mp.Normal(), shape=STEPS)
    observe_series(mp.scan(lambda x, t: (0.9 * x + tau * z[t],) * 2, 0.0, np.arange(STEPS))[1])


@case("z", exact=False)
def running_sum_that_returns_to_zero():
    z = mp.sample("z", mp.Normal(), shape=ROWS)
    observe_rows(np.cumsum(scale() * (z - z.mean())))


@case("z", exact=False)
def running_sum_whose_scale_can_be_zero():
    tau = np.maximum(mp.sample("tau", mp.Uniform(-9, 1)), 0)
    observe_series(np.cumsum(tau * mp.sample("z", mp.Normal(), shape=STEPS)))


@case("z")
def scale_that_is_nan_in_the_branch_not_taken():
    variance, z = mp.sample("variance", mp.Uniform(-9, 1)), mp.sample("z", mp.Normal(), shape=STEPS)
    observe_series(np.where(variance > 0, np.sqrt(variance) * z, 0))


@case("z")
def running_sum_twice():
    observe_series(np.cumsum(np.cumsum(scale() * mp.sample("z", mp.Normal(), shape=STEPS))))


@case("z")
def second_order_scan_backwards():
    rho, tau = mp.sample("rho", mp.Normal(0, 0.3), shape=2), scale()

    def step(lags, z):
        new = rho[0] * lags[0] + rho[1] * lags[1] + tau * z
        return (new, lags[0]), new

    z = mp.sample("z", mp.Normal(), shape=STEPS)
    observe_series(mp.scan(step, (0.0, 0.0), z, reverse=True)[1])


@case("z")
def trend_with_a_vector_state():
    advance, z = np.array([[1.0, 1], [0, 1]]), mp.sample("z", mp.Normal(), shape=(STEPS, 2))
    _, states = mp.scan(lambda x, e: (advance @ x + e, x), np.zeros(2), z * scale(shape=2))
    observe_series(states[:, 0])


@case("z")
def recurrence_in_a_python_loop():
    rho, tau = mp.sample("rho", mp.Uniform(-1, 1)), scale()
    states = [0.0]
    for z in mp.sample("z", mp.Normal(), shape=STEPS):
        states.append(rho * states[-1] + tau * z)
    observe_series(np.stack(states[1:]))


def grid_edges(side):
    cells = np.arange(side * side).reshape(side, side)
    return np.append(cells[:-1], cells[:, :-1]), np.append(cells[1:], cells[:, 1:])


@case("field")
def conditional_autoregression():
    adjacency = np.zeros((16, 16))
    adjacency[grid_edges(4)] = 1
    law = mp.CAR(0, mp.sample("rho", mp.Uniform()), scale(), adjacency + adjacency.T)
    mp.observe("y", mp.Normal(mp.sample("field", law), 1), Y[:16])


@case("intercept field")
def field_with_two_soft_constraints():
    intercept, field = mp.sample("intercept", mp.Normal()), mp.sample("field", mp.Flat(), shape=81)
    first, second = grid_edges(9)
    mp.factor("links", -0.5 * (field[first] - field[second]) ** 2, prior=True)
    mp.factor("level", mp.Normal(0, 0.1).log_prob(field.sum()), prior=True)
    mp.factor("tilt", mp.Normal(0, 0.1).log_prob(field @ X[:81, 0]), prior=True)
    mp.observe("y", mp.Normal(intercept + scale() * field, 1), Y[:81])


@case("field")
def field_on_islands():
    edges = [[0, 1], [1, 2], [4, 5], *(np.transpose(grid_edges(3)) + 6)]
    observe_rows(mp.sample("field", mp.ICAR(edges, scale()))[GROUP])


@case("level")
def autoregressive_family():
    coefficients = [0.5, 0.2] * mp.sample("persistence", mp.Uniform(0, 1))
    observe_series(mp.sample("level", mp.Autoregressive(coefficients, scale()), shape=STEPS))


@case("f")
def process_family():
    kernel = mp.kernels.Matern32(scale("length"), scale())
    observe_series(mp.sample("f", mp.GaussianProcess(kernel, TIMES)))


@case("f_weights")
def process_by_a_basis():
    kernel = mp.kernels.ExpQuad(scale("length"), scale())
    observe_series(mp.sample("f", mp.GaussianProcess(kernel, TIMES, basis=8)))


@case("mu a")
def zero_sum_effects():
    mu = mp.sample("mu", mp.Normal())
    observe_rows(mu + mp.sample("a", mp.ZeroSumNormal(scale()), shape=GROUPS)[GROUP])


@case("mu a")
def zero_sum_effects_in_a_band():
    mu = mp.sample("mu", mp.Normal())
    observe_series(mu + mp.sample("a", mp.ZeroSumNormal(scale()), shape=STEPS))


@case("a")
def tables_that_sum_to_zero_both_ways():
    a = mp.sample("a", mp.ZeroSumNormal(scale(), (5, 6)), shape=(3, 5, 6))
    observe_rows(a.ravel())


@case("a z")
def zero_sum_effects_beside_a_running_sum():
    a = mp.sample("a", mp.ZeroSumNormal(scale()), shape=STEPS)
    observe_series(a + np.cumsum(scale("drift") * mp.sample("z", mp.Normal(), shape=STEPS)))


@case("intercept a", exact=False)
def counts_with_a_t_intercept():
    intercept = mp.sample("intercept", mp.StudentT(3, 0, 2.5))
    a = mp.sample("a", mp.Normal(0, scale()), shape=GROUPS)
    mp.observe("y", mp.Poisson(np.exp(intercept + a[GROUP])), COUNTS)


@case("beta", exact=False)
def lasso_for_a_binary_outcome():
    beta = mp.sample("beta", mp.Laplace(0, scale()), shape=5)
    mp.observe("y", mp.Bernoulli(logits=X @ beta), Y > 0)


@case("mean spread", exact=False)
def groups_in_the_mean_and_in_the_noise():
    mean = mp.sample("mean", mp.Normal(0, scale()), shape=GROUPS)
    spread = mp.sample("spread", mp.Normal(0, scale("tau_spread")), shape=GROUPS)
    mp.observe("y", mp.Normal(mean[GROUP], np.exp(spread[GROUP])), Y)


@case("a", exact=False)
def ordered_outcome():
    a = mp.sample("a", mp.Normal(0, scale()), shape=GROUPS)
    cuts = mp.sample("cuts", mp.Ordered(mp.Normal(0, 2)), shape=3)
    mp.observe("y", mp.OrderedLogistic(a[GROUP], cuts), OTHER)


@case("z", exact=False)
def stochastic_volatility():
    rho, tau = mp.sample("rho", mp.Uniform(-1, 1)), scale()
    z = mp.sample("z", mp.Normal(), shape=STEPS + 1)
    _, h = mp.scan(lambda h, e: (rho * h + tau * e,) * 2, tau * z[0] / np.sqrt(1 - rho**2), z[1:])
    mp.observe("y", mp.Normal(0, np.exp(h / 2)), Y[:STEPS])
