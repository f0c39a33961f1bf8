"""Each engine leaves its target invariant, by the shared harness and by long native runs."""

import warnings

import numpy as np
import pytest
from checks import assert_mean, assert_moments
from scipy import special, stats

import minippl as mp
from minippl.inference.function_target import FunctionTarget
from minippl.testing import (
    BOUNDED,
    SKEWED,
    RunningChain,
    check_engine,
    check_invariance,
    check_protocol,
)

SHAPES = np.array([0.3, 1.0, 4.0])


@pytest.fixture(scope="module")
def gammas():
    """On the log scale these have a wall on one side and a long tail on the other."""
    return mp.model(lambda: mp.sample("x", mp.Gamma(SHAPES, 1.0)))()


@pytest.mark.parametrize("method", ["nuts", "hmc", "hessian-hmc", "rwmh"])
def test_a_built_in_engine_passes_the_engine_checks(method):
    check_engine(method)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("nuts", {"integrator": "leapfrog"}),
        ("hmc", {"n_steps": 3, "mass_matrix": np.linalg.inv(SKEWED.covariance)}),
        ("hessian-hmc", {"directions": 1}),
    ],
)
def test_variants_are_invariant_too(method, options):
    check_protocol(method, **options)
    check_invariance(method, widenings=[1.5], **options)


@pytest.mark.parametrize(
    ("problem", "max_halvings"),
    [(SKEWED, 1), (SKEWED, 10), (BOUNDED, 10)],
    ids=["once", "often", "walls"],
)
def test_steps_that_are_far_too_long_are_halved_without_bias(problem, max_halvings):
    options = {"mass_matrix": "identity", "step_size": 1.5, "max_halvings": max_halvings}
    check_invariance("nuts", problem, starts=1000, widenings=[1.0], warmup=0, **options)


def test_a_chain_tuned_on_a_much_wider_target_is_still_exact():
    check_invariance("nuts", widenings=[4.0])


def test_a_limit_on_halved_steps_ends_trees_without_bias():
    options = {"mass_matrix": "identity", "step_size": 2.0, "max_halvings": 10, "max_tree_depth": 2}
    check_protocol("nuts", **options)
    check_invariance("nuts", widenings=[1.0], warmup=0, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"target_accept": 0.4},
        {"mass_matrix": "identity", "step_size": 2.5, "max_halvings": 10},  # most steps are halved
        {"integrator": "leapfrog", "target_accept": 0.6},
        {"integrator": "leapfrog", "max_tree_depth": 2},
        {"mass_matrix": "identity", "step_size": 0.2},  # deep trees
    ],
    ids=str,
)
def test_nuts_is_exact_in_long_runs(gammas, options):
    warnings.filterwarnings("ignore", ".*cut short by max_tree_depth=2")
    x = np.log(gammas.fit(draws=100_000, seed=1, progress=False, **options)["x"])
    for i, shape in enumerate(SHAPES):
        exact = special.digamma(shape), special.polygamma(1, shape)
        assert_moments(x[..., i], *exact, precision=0.012)
        assert_mean(x[..., i] > np.log(stats.gamma.isf(0.01, shape)), 0.01, max_error=0.001)


def test_the_kernels_normal_draws_are_normal_into_the_tails():
    # On a flat density every proposal is accepted, so the steps are the raw draws.
    flat = FunctionTarget(100, lambda x: 0.0)
    x = RunningChain("rwmh", flat, np.zeros(100), warmup=0, scale=1.0).advance(20_001)["x"]
    z = np.diff(x, axis=0)
    edges = np.array([-np.inf, *np.arange(-4.25, 4.3, 0.125), np.inf])
    expected = np.diff(stats.norm.cdf(edges)) * z.size
    assert stats.chisquare(np.histogram(z, edges)[0], expected).pvalue > 1e-4
    assert abs(np.mean(z[:, 1:] * z[:, :-1])) < 4.5 / np.sqrt(z.size)
