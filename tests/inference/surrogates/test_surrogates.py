"""The parts of kmc, each against an exact answer."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import minippl as mp
from minippl.inference.kernels.surrogate_layout import Basis, Trajectories
from minippl.inference.surrogates.hmc import run_hmc
from minippl.inference.surrogates.regression import fit_values, logit_coordinates
from minippl.inference.surrogates.score_matching import fourier_sums, gaussian_sums
from minippl.inference.surrogates.surrogate import Surrogate

NO_LOGITS = np.empty(0, np.int64)


def slopes(f, x, h=1e-5):
    """Central differences of `f` along each axis of the rows of `x`, on a new first axis."""
    return np.array([(f(x + h * e) - f(x - h * e)) / (2 * h) for e in np.eye(x.shape[1])])


def random_surrogate(basis, rng):
    waves = basis == Basis.FOURIER
    return Surrogate(
        basis,
        np.array([1]),
        *rng.normal(size=(2, 3)),
        -np.eye(3) + 0.2,
        0.1 * rng.normal(size=(2, 7)),
        0.5 * rng.normal(size=(6 if waves else 2, 3)),
        rng.normal(size=(1 if waves else 2, 6)),
        0.3 * rng.normal(size=6),
        link=np.array([0.5, 0.3]),
    )


@pytest.mark.parametrize("basis", Basis)
def test_the_gradient_is_that_of_the_value(basis):
    rng = np.random.default_rng(0)
    surrogate, x = random_surrogate(basis, rng), rng.normal(size=(20, 3))
    expected = slopes(lambda x: surrogate.evaluate(x)[0], x).T
    np.testing.assert_allclose(surrogate.evaluate(x)[1], expected, atol=1e-7)


@pytest.mark.parametrize("basis", Basis)
def test_a_trajectory_retraces_itself_and_stops_at_the_ceiling(basis):
    rng = np.random.default_rng(0)
    surrogate, factor = random_surrogate(basis, rng), np.eye(3) + 0.2 * rng.normal(size=(3, 3))
    x, step = rng.normal(size=3), 0.05

    def follow(start, momentum, ceiling=np.inf):
        plan = Trajectories(np.array([step]), np.array([10]), np.zeros(1), np.array([momentum]))
        return run_hmc(surrogate, start, factor, ceiling, plan)

    there = follow(x, [1, -1, 0.5])
    heights, gradients = surrogate.evaluate(np.vstack([x, there.path]))
    assert there.gain == pytest.approx(heights[-1] - heights[0]) and there.n_steps == 10
    drift = np.linalg.solve(factor, there.path[-1] - there.path[-2]) / step
    p = drift + step / 2 * gradients[-1] @ factor
    back = follow(there.end, -p)
    np.testing.assert_allclose(back.end, x, atol=1e-10)
    np.testing.assert_allclose(back.energy_errors, -there.energy_errors, atol=1e-10)
    for start, momentum in ((x, [1, -1, 0.5]), (there.end, -p)):
        stopped = follow(start, momentum, ceiling=heights.max() - 1e-9)
        assert np.array_equal(stopped.end, start) and stopped.energy_errors[0] == np.inf


@pytest.mark.parametrize("basis", Basis)
def test_as_a_density_it_is_the_same_function_in_other_coordinates(basis):
    rng = np.random.default_rng(0)
    surrogate = random_surrogate(basis, rng)
    (start, z), factor = rng.normal(size=(2, 3)), rng.normal(size=(3, 3))
    (value,), (gradient,) = surrogate.evaluate((start + factor @ z)[None])
    np.testing.assert_allclose(surrogate.as_density(start, factor)(z), [value, *gradient @ factor])


@pytest.mark.parametrize("variant", ["lite", "finite"])
def test_score_matching_minimises_its_objective(variant):
    rng = np.random.default_rng(0)
    z, anchors, phases = rng.gamma(3, 0.5, (40, 2)), rng.normal(1, 1, (5, 2)), rng.random(5)
    if variant == "lite":
        b, c = gaussian_sums(z, -z, anchors, 3.0)
    else:
        b, c = fourier_sums(z, -z, anchors, phases)

    def features(z):
        if variant == "lite":
            return np.exp(-np.sum((z[:, None] - anchors) ** 2, axis=-1) / 3.0)
        return np.cos(z @ anchors.T + phases)

    first = slopes(features, z)
    second = np.einsum("iinj->nj", slopes(lambda z: slopes(features, z, 1e-3), z, 1e-3))

    def objective(theta):
        return np.sum(second @ theta) + np.sum((first @ theta - z.T) ** 2) / 2 + theta @ theta / 2

    best = minimize(objective, np.zeros(5), tol=1e-10).x
    np.testing.assert_allclose(np.linalg.solve(c + np.eye(5), b), best, rtol=1e-3, atol=1e-4)


def test_the_lite_sums_are_the_published_closed_form():
    z, sigma, D = np.random.default_rng(0).normal(size=(12, 3)), 2.0, np.diag
    K = np.exp(-np.sum((z[:, None] - z) ** 2, axis=-1) / sigma)
    ones = K.sum(axis=1)
    b = sum(2 / sigma * (K @ x**2 + x**2 * ones - 2 * x * (K @ x)) - ones for x in z.T)
    C = sum((D(x) @ K - K @ D(x)) @ (K @ D(x) - D(x) @ K) for x in z.T)
    ours_b, ours_c = gaussian_sums(z, 0 * z, z, sigma)
    np.testing.assert_allclose(np.linalg.solve(ours_c, ours_b), -sigma / 2 * np.linalg.solve(C, b))


def bent(x):
    along, across = (x @ [[0.6, -0.8], [0.8, 0.6], [0, 0]]).T
    return -(along**2 + (across - 0.4 * along**2) ** 2 + x[:, 2] ** 2) / 2


def flat_prior(x):
    u = expit(x)
    return np.log(u * expit(-x)).sum(axis=1) - 8 * (u[:, 0] - u[:, 1]) ** 2


@pytest.mark.parametrize(
    ("logp", "logits", "reach", "tolerance"),
    [
        (lambda x: 3 * x[:, 0] - np.sum(np.cumsum(x, axis=1) ** 2, axis=1), NO_LOGITS, 5, 1e-8),
        (bent, NO_LOGITS, 3, 1e-3),
        (flat_prior, np.arange(3), 10, 1e-8),
        (lambda x: -4 * np.log1p(np.sum(x**2, axis=1) / 5), NO_LOGITS, 2, 0.1),
        (lambda x: np.sum(2 * x - np.exp(x), axis=1) + np.sin(2 * x[:, 0]), NO_LOGITS, 0.7, 0.05),
    ],
    ids=["gaussian", "bent ridge", "flat prior", "student", "kernel"],
)
def test_regression_predicts_new_points(logp, logits, reach, tolerance):
    """The simple forms hold far beyond the points; a kernel holds among them."""
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(400, 3)), reach * rng.normal(size=(100, 3))
    values = logp(x)
    values[:2] = np.nan, -np.inf
    surrogate = fit_values(x, values, logits, Surrogate.standard_normal(3), rng)
    assert np.std(surrogate.evaluate(new)[0] - logp(new)) < tolerance


def test_bounded_variables_are_recognised():
    @mp.model
    def mixed():
        mp.sample("scale", mp.HalfNormal(1))
        mp.sample("shares", mp.Uniform(-3, 5), shape=2)
        mp.sample("place", mp.Normal(0, 1))
        mp.sample("phase", mp.VonMises(0, 1))

    assert list(logit_coordinates(mixed().target())) == [1, 2]
