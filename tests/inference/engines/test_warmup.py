"""What warm-up learns, on posteriors that are hard in one way each."""

import warnings

import numpy as np
import pytest
from checks import assert_mean, assert_moments
from oracles import inverse_mass_matrix

import minippl as mp
from minippl.inference.function_target import FunctionTarget
from minippl.inference.kernels.layout import Hamiltonian
from minippl.results.diagnostics import ess_bulk
from minippl.testing import RunningChain


@mp.model
def whitened_by(root):
    x = mp.sample("x", mp.Flat(), shape=len(root))
    mp.factor("density", -0.5 * np.sum((root @ x) ** 2))


def rotated(curvatures):
    """A root of a precision matrix with these eigenvalues, along random axes."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(len(curvatures),) * 2))[0]
    return np.sqrt(curvatures)[:, None] * axes


def tuned(root, method="nuts", **options):
    start = np.random.default_rng(1).uniform(-2, 2, len(root))
    if method == "nuts":
        options["transport"] = False
    return RunningChain(method, whitened_by(root).target(), start, **options).warm_up()


def metric_of(run):
    return Hamiltonian(run.state).dynamics.metric


def rank_of(run):
    return metric_of(run).rank


def test_a_small_gaussian_gets_its_exact_covariance():
    root = rotated(np.logspace(-4, 4, 10))
    run = tuned(root)
    whitened = root @ inverse_mass_matrix(metric_of(run)) @ root.T
    np.testing.assert_allclose(np.linalg.eigvalsh(whitened) ** 0.5, 1, atol=0.03)
    assert run.advance(500)["n_steps"].mean() < 2.5


def test_a_few_stiff_directions_get_a_low_rank_metric_and_none_get_none():
    curvatures = np.ones(120)
    assert rank_of(tuned(rotated(curvatures))) == 0
    curvatures[:2] = 400
    run = tuned(rotated(curvatures))
    assert 2 <= rank_of(run) <= 30
    diagonal = tuned(rotated(curvatures), mass_matrix="diagonal")
    assert rank_of(diagonal) == 0
    assert 3 * run.advance(100)["n_steps"].mean() < diagonal.advance(100)["n_steps"].mean()


@pytest.mark.parametrize("kind", ["dense", "low-rank"])
def test_a_metric_can_be_asked_for(kind):
    curvatures = np.r_[1e4, np.ones(39)]
    run = tuned(rotated(curvatures), mass_matrix=kind)
    z = run.advance(4000)["x"] @ rotated(curvatures).T
    assert_moments(z[None, :, 0], 0, 1, precision=0.04)
    assert rank_of(run) != 0


@pytest.mark.parametrize("directions", [None, 3])
def test_hessian_hmc_follows_a_gaussian_without_error(directions):
    # Without warm-up the coordinates keep their scale, so three directions are all there is.
    root = rotated(np.r_[1e4, 400, 50, np.full(17, 2.0)])
    block = tuned(root, "hessian-hmc", warmup=0, directions=directions).advance(200)
    assert np.abs(block["energy_error"]).max() < 1e-3
    assert block["n_steps"].max() <= 3


def test_warm_up_is_short_for_a_gaussian_and_as_long_as_asked():
    target = whitened_by(rotated([1.0, 100.0])).target()
    assert RunningChain("nuts", target, [1.0, 1.0]).advance(300)["tune"].sum() < 250
    for method in ("nuts", "hmc", "hessian-hmc", "rwmh"):
        for warmup in (0, 1, 2, 5, 30, 333):
            block = RunningChain(method, target, [1.0, 1.0], warmup=warmup).advance(400)
            assert np.array_equal(block["tune"], np.arange(400) < warmup)
            assert len(np.unique(block["x"][warmup:, 0])) > 10


def test_two_thousand_scales_over_twelve_decades():
    sd = np.logspace(-6, 6, 2000)
    fit = mp.model(lambda: mp.sample("x", mp.Normal(1000.0, sd)))().fit(
        init={"x": 0.0}, transport=False, draws=1000, seed=1, progress=False
    )
    z = (fit["x"] - 1000) / sd
    assert np.abs(z.mean(axis=(0, 1))).max() < 0.2
    assert np.abs(z.std(axis=(0, 1)) - 1).max() < 0.2
    assert fit.n_evals < 10_000


@pytest.mark.parametrize("method", ["nuts", "hmc", "hessian-hmc", "rwmh"])
def test_a_narrow_ridge_far_from_the_start(method):
    years = np.arange(1990.0, 2020.0)
    y = 5e4 - 20 * years + np.random.default_rng(2).normal(size=30)

    @mp.model
    def trend():
        b = mp.sample("b", mp.Flat(), shape=2)
        mp.observe("y", mp.Normal(b[0] + b[1] * years, 1.0), y)

    slope = trend().fit(method=method, seed=2, progress=False)["b"][..., 1]
    exact = np.polyfit(years, y, 1)[0], 1 / (30 * years.var())
    assert_moments(slope, *exact, precision=0.04)


def test_cauchy_tails_are_sampled_rightly():
    model = mp.model(lambda: mp.sample("x", mp.Cauchy(0, 1), shape=3))()
    with warnings.catch_warnings():
        # Three Cauchy variables have an E-BFMI of 3 / (3/2 + π²) = 0.26, so that warning is true.
        warnings.filterwarnings("ignore", ".*E-BFMI")
        x = model.fit(draws=10_000, seed=3, progress=False)["x"]
    assert_mean((np.abs(x) < 1).mean(axis=-1), 0.5, max_error=0.01)
    assert_mean((np.abs(x) > 12.706).mean(axis=-1), 0.05, max_error=0.01)


def test_a_hierarchy_of_thousands():
    y = np.random.default_rng(4).normal(100, 5, 2000)

    @mp.model
    def groups():
        mu, tau = mp.sample("mu", mp.Flat()), mp.sample("tau", mp.Flat(low=0))
        mp.observe("y", mp.Normal(mp.sample("theta", mp.Normal(mu, tau), shape=len(y)), 2), y)

    fit = groups().fit(draws=400, seed=4, progress=False)
    assert_moments(fit["mu"], y.mean(), y.var() / len(y), precision=0.06)
    assert ess_bulk(fit["tau"]) > 400


@pytest.mark.parametrize("method", ["nuts", "hmc"])
def test_a_flat_density_between_walls(method):
    box = FunctionTarget(1, lambda x: 0.0 if 0 < x[0] < 1e-3 else -np.inf, np.zeros_like)
    block = RunningChain(method, box, [5e-4]).warm_up().advance(4000)
    assert_moments(block["x"].T, 5e-4, 1e-6 / 12, precision=0.06)
    assert block["diverging"].any()


def test_a_cut_short_tree_is_reported():
    with pytest.warns(mp.InferenceWarning):
        fit = whitened_by(rotated([1.0, 1e6])).fit(
            mass_matrix="identity", max_tree_depth=3, draws=100, seed=5, progress=False
        )
    assert fit.stats["n_steps"].max() == 7
    assert any("max_tree_depth=3" in message for message in fit.warnings)


@pytest.mark.parametrize("method", ["nuts", "hmc"])
def test_a_jump_in_the_density_does_not_shrink_the_step_to_nothing(method):
    @mp.model
    def signed():
        x = mp.sample("x", mp.Normal(0, 1))
        mp.observe("y", mp.Normal(np.where(x > 0, 1, -1), 1), 1.0)

    fit = signed().fit(method=method, chains=8, seed=1, progress=False)
    assert_mean(fit["x"] > 0, 0.880797, max_error=0.01)
    assert fit.stats["n_steps"].mean(axis=1).max() < 100


@pytest.mark.parametrize("seed", range(6))
def test_no_direction_collapses_when_the_first_scales_are_far_off(seed):
    """Rounding makes this density a fine staircase, on which tiny first steps learn nothing."""
    t = np.arange(100_000.0)
    y = 1.7e9 + 3 * t + 1e-3 * np.random.default_rng(0).normal(size=len(t))

    @mp.model
    def clock():
        a, b = mp.sample("a", mp.Normal(0, 1)), mp.sample("b", mp.Normal(0, 1e-3))
        mp.observe("y", mp.Normal(1.7e9 + a + (3 + b) * t, 1e-3), y)

    fit = clock().fit(draws=400, seed=seed, progress=False)
    spreads = fit["a"].std(axis=1) / (2e-3 / len(t) ** 0.5)
    assert spreads == pytest.approx(1, abs=0.25)
