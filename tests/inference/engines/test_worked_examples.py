"""Small problems whose answers are known, the classic ones of the HMC literature among them."""

import warnings

import numpy as np
import pytest
from checks import assert_mean, assert_moments
from scipy import stats

import minippl as mp
from minippl.inference.function_target import FunctionTarget
from minippl.inference.running.api import run_fit
from minippl.testing import RunningChain

METHODS = ["nuts", "hmc", "hessian-hmc", "rwmh"]
OSCILLATOR = FunctionTarget(1, lambda x: -0.5 * x @ x, np.negative)


@mp.model
def single(distribution):
    mp.sample("x", distribution)


def test_trajectories_of_a_normal_lie_on_ellipses():
    fit = single(mp.Normal(0, 0.1)).fit(
        method="hmc",
        mass_matrix="identity",
        step_size=0.01,
        path_length=0.2,
        record_trajectories=True,
        seed=1,
        progress=False,
    )
    assert_moments(fit["x"], 0, 0.01, precision=0.03)
    x, p = (fit.stats[f"trajectory_{name}"][..., 0] for name in ("position", "momentum"))
    # Leapfrog conserves this ellipse exactly, which is within a quarter percent of the true one.
    ellipse = (1 - 0.01**2 / 0.04) * (x / 0.1) ** 2 + p**2
    assert np.nanmax(np.abs(ellipse - ellipse[..., :1])) < 1e-12
    assert np.array_equal(np.isfinite(x).sum(axis=-1), fit.stats["n_steps"] + 1)
    assert np.array_equal(x[:, 1:, 0], fit["x"][:, :-1])
    energy = ((x / 0.1) ** 2 + p**2) / 2
    errors = fit.stats["trajectory_energy_error"]
    np.testing.assert_allclose(errors, energy - energy[..., :1], atol=1e-12)


@pytest.mark.parametrize(
    ("weights", "locs", "scales", "variance"),
    [
        ([0.1, 0.5, 0.4], [-1, 0, 1], [0.3, 0.2, 0.3], 0.475),
        ([0.5, 0.5], [0, 0.6], [0.5, 0.3], 0.26),
    ],
)
def test_a_normal_mixture_has_its_exact_moments(weights, locs, scales, variance):
    model = single(mp.Mixture(weights, [mp.Normal(*pair) for pair in zip(locs, scales)]))
    offsets = np.array(locs) - 0.3
    third_moment = np.dot(weights, offsets**3 + 3 * offsets * np.square(scales))
    for method in METHODS:
        x = model.fit(method=method, draws=80_000, seed=2, progress=False)["x"]
        assert_moments(x, 0.3, variance)
        assert_mean((x - 0.3) ** 3, third_moment, max_error=0.02)


def test_a_correlation_of_nine_tenths():
    model = single(mp.MultivariateNormal(np.zeros(2), np.array([[1, 0.9], [0.9, 1]])))
    for method in METHODS:
        x = model.fit(method=method, seed=3, progress=False)["x"]
        assert_mean(x[..., 0] * x[..., 1], 0.9, max_error=0.05)
        assert_moments(x[..., 0] - x[..., 1], 0, 0.2, precision=0.03)


@mp.model
def funnel(centred):
    v = mp.sample("v", mp.Normal(0, 3))
    mp.sample("x", mp.Normal(0, np.exp(v / 2) if centred else 1.0), shape=9)


def test_the_funnel_is_right_when_not_centred():
    model = funnel(False)
    for method in METHODS:
        fit = model.fit(method=method, seed=4, progress=False)
        assert_moments(fit["v"], 0, 9, precision=0.03)
        assert not fit.warnings


@pytest.mark.parametrize("seed", range(3))
def test_the_centred_funnel_is_right_as_written(seed):
    fit = funnel(True).fit(seed=seed, progress=False)
    assert_moments(fit["v"], 0, 9, precision=0.03)
    assert not fit.warnings


def test_halved_steps_go_down_the_funnels_neck_in_its_own_coordinates():
    # Four standard deviations down, even thousands of steps to a leaf are too few.
    warnings.filterwarnings("ignore", ".* draws ended in a divergence")
    warnings.filterwarnings("ignore", ".* explored the energy slowly")
    fit = funnel(True).fit(transport=False, draws=40_000, seed=1, progress=False)
    assert fit.stats["diverging"].mean() < stats.norm.cdf(-3.5)
    assert_mean(fit["v"] < -6, stats.norm.cdf(-2), max_error=0.008)


@pytest.mark.parametrize("method", ["hmc", "hessian-hmc", "rwmh"])
def test_the_other_engines_say_that_they_have_not_mixed_in_the_centred_funnel(method):
    with pytest.warns(mp.InferenceWarning):
        fit = funnel(True).fit(method=method, draws=2000, seed=1, progress=False)
    assert any("R-hat" in message and " v " in message for message in fit.warnings)


def test_hmc_comes_in_from_600_within_30_draws():
    warnings.filterwarnings("ignore", "The chains have not converged|The effective sample size")
    fit = single(mp.Normal(0, 1)).fit(
        method="hmc", init={"x": 600.0}, warmup=0, draws=30, path_length=1, seed=5, progress=False
    )
    assert np.all(np.abs(fit["x"]).min(axis=1) < 2)


def orbit(integrator, steps=40):
    """Positions and momenta along one path of the harmonic oscillator, with steps of 0.3."""
    options = {"integrator": integrator, "n_steps": steps, "step_size": 0.3, "jitter": 0}
    run = RunningChain("hmc", OSCILLATOR, [1.0], warmup=0, record_trajectories=True, **options)
    block = run.advance(1)
    return np.stack([block[f"trajectory_{name}"][0, :, 0] for name in ("position", "momentum")])


def test_eulers_energy_grows_by_a_fixed_factor_and_the_others_stay_bounded():
    energy = np.sum(orbit("euler") ** 2, axis=0)
    np.testing.assert_allclose(energy[1:] / energy[:-1], 1 + 0.3**2)
    for integrator, bound in [("modified-euler", 1.36), ("leapfrog", 1.024)]:
        energy = np.sum(orbit(integrator, steps=2000) ** 2, axis=0)
        assert energy.max() / energy.min() < bound


@pytest.mark.parametrize("integrator", ["leapfrog", "modified-euler", "euler"])
def test_only_leapfrog_retraces_its_path(integrator):
    points = orbit(integrator)
    # On this target a step is a linear map, which two steps reveal.
    step = points[:, 1:3] @ np.linalg.inv(points[:, :2])
    back = np.linalg.matrix_power(step, 40) @ (points[:, -1] * [1, -1])
    miss = np.abs(back * [1, -1] - points[:, 0]).max()
    assert miss < 1e-10 if integrator == "leapfrog" else miss > 1e-2


@pytest.mark.parametrize("integrator", ["modified-euler", "euler"])
def test_the_euler_integrators_disown_their_draws(integrator):
    with pytest.warns(mp.InferenceWarning):
        fit = run_fit(
            OSCILLATOR, method="hmc", draws=20, options={"integrator": integrator}, warmup=20
        )
    assert any("do not follow the posterior" in message for message in fit.warnings)


def noisy_normal(sd):
    def logp(x, rng):
        return -0.5 * x @ x + sd(x[0]) * rng.standard_normal() - sd(x[0]) ** 2 / 2

    return FunctionTarget(1, logp, noisy=True)


def test_rwmh_is_exact_under_noise_that_depends_on_the_point():
    target = noisy_normal(lambda x: 0.8 + 0.6 * np.tanh(x))
    fit = run_fit(target, method="rwmh", draws=12_000, seed=6, progress=False)
    assert_moments(fit["x"][..., 0], 0, 1, precision=0.025)
    assert not any("stick" in message for message in fit.warnings)


def test_rwmh_warns_when_noise_makes_it_stick():
    with pytest.warns(mp.InferenceWarning):
        fit = run_fit(noisy_normal(lambda x: 4.0), method="rwmh", draws=500, seed=7, progress=False)
    assert any("stick" in message for message in fit.warnings)


def test_rwmh_moves_an_unbounded_count():
    @mp.model
    def thinned():
        rate = mp.sample("rate", mp.Gamma(20, 1))
        n = mp.sample("n", mp.Poisson(rate))
        mp.observe("y", mp.Binomial(n, probs=0.3), 9)

    counts = np.arange(200)
    weights = stats.nbinom.pmf(counts, 20, 0.5) * stats.binom.pmf(9, counts, 0.3)
    mean = np.average(counts, weights=weights)
    n = thinned().fit(method="rwmh", seed=8, progress=False)["n"]
    assert np.array_equal(n, np.round(n))
    assert_moments(n, mean, np.average((counts - mean) ** 2, weights=weights), precision=0.03)
