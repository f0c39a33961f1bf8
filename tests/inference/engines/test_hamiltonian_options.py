"""Options do what they say, and bad ones are refused by name before sampling."""

import numpy as np
import pytest

import minippl as mp
from minippl.inference.running.api import run_fit
from minippl.testing import CORRELATED, RunningChain


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("nuts", {"target_accept": 1.0}, "target_accept must be a number between 0 and 1"),
        ("nuts", {"target_accept": "high"}, "target_accept must be a number"),
        ("nuts", {"max_tree_depth": 0}, "max_tree_depth must be a whole number from 1 to 30"),
        ("nuts", {"max_halvings": -1}, "max_halvings must be a whole number from 0 to 20"),
        ("nuts", {"transport": "yes"}, "transport must be 'auto' or False, not 'yes'"),
        ("nuts", {"step_size": float("nan")}, "step_size must be a number above 0"),
        ("nuts", {"mass_matrix": "diag"}, "Did you mean 'diagonal'"),
        ("nuts", {"mass_matrix": np.ones(3)}, r"shape \(3,\), but the model has 2"),
        ("hmc", {"mass_matrix": [[1, 2], [2, 1]]}, "positive definite"),
        ("hmc", {"mass_matrix": [[1, 0.5], [0, 1]]}, "symmetric"),
        ("hmc", {"mass_matrix": {"x": 1}}, "a number, a vector or a matrix"),
        ("hmc", {"integrator": "modified_euler"}, "Did you mean 'modified-euler'"),
        ("hmc", {"n_steps": 3, "path_length": 1.0}, "not both"),
        ("hmc", {"jitter": 1.5}, "jitter must be"),
        ("hessian-hmc", {"directions": 1.5}, "directions must be a whole number"),
        ("hessian-hmc", {"step_size": 3.2}, "step_size must be a number between 0 and 3"),
        ("rwmh", {"covariance": [1.0, -1.0]}, "covariance must be finite, symmetric and positive"),
        ("rwmh", {"scale": 0}, "scale must be a number above 0"),
    ],
)
def test_a_bad_option_is_named(method, options, message):
    with pytest.raises(mp.ModelError, match=message):
        run_fit(CORRELATED.target(), method=method, options=options, progress=False)


def draws_of(method, n=2000, **options):
    return (
        RunningChain(method, CORRELATED.target(), CORRELATED.mean, **options).warm_up().advance(n)
    )


def test_the_precision_as_mass_matrix_makes_half_a_period_a_reflection():
    options = {"n_steps": 100, "step_size": np.pi / 100, "jitter": 0, "warmup": 0}
    mass = np.linalg.inv(CORRELATED.covariance)
    run = RunningChain(
        "hmc", CORRELATED.target(), CORRELATED.mean + 0.5, mass_matrix=mass, **options
    )
    np.testing.assert_allclose(run.advance(1)["x"][0], CORRELATED.mean - 0.5, atol=2e-3)


@pytest.mark.parametrize(
    ("method", "options"),
    [("nuts", {"integrator": "leapfrog"}), ("hmc", {"n_steps": 3}), ("rwmh", {})],
)
@pytest.mark.parametrize("goal", [0.6, 0.9])
def test_the_acceptance_rate_comes_near_its_goal(method, options, goal):
    block = draws_of(method, target_accept=goal, warmup=2000, **options)
    assert abs(block["acceptance_rate"].mean() - goal) < 0.1


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("nuts", {"max_tree_depth": 3, "max_halvings": 2}),
        ("hmc", {"n_steps": 3, "record_trajectories": True}),
        ("hessian-hmc", {"directions": 1}),
    ],
)
def test_a_count_may_be_written_as_a_float(method, options):
    floats = {name: value if value is True else float(value) for name, value in options.items()}
    assert np.array_equal(draws_of(method, 20, **floats)["x"], draws_of(method, 20, **options)["x"])


def test_a_fixed_step_is_kept():
    assert np.all(draws_of("nuts", n=20, step_size=0.25)["step_size"] == 0.25)
    assert np.all(draws_of("hmc", n=20, step_size=0.25)["step_size"] == 0.25)


def test_a_fixed_proposal_has_the_covariance_given():
    block = draws_of("rwmh", covariance=CORRELATED.covariance, scale=1e-4)
    steps = np.diff(block["x"], axis=0) / 1e-4
    np.testing.assert_allclose(np.cov(steps.T), CORRELATED.covariance, rtol=0.15)
