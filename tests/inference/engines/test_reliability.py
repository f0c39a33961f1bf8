"""The default sampler on shapes that a Gaussian hides, and where fixed steps diverge."""

import numpy as np
import pytest
from checks import assert_mean, assert_moments

import minippl as mp
from minippl.inference.kernels.layout import Hamiltonian
from minippl.testing import RunningChain


@mp.model
def shoulder(others):
    mp.sample("x", mp.Mixture([0.95, 0.05], mp.Normal(0, np.array([0.2, 1.0]))))
    if others:
        mp.sample("z", mp.Normal(0, 1), shape=others)


def bare_chain(model, seed=0, **options):
    target = model.target()
    start = np.random.default_rng(seed).uniform(-1, 1, target.dim)
    return RunningChain("nuts", target, start, seed=seed, transport=False, **options)


@pytest.mark.parametrize("others", [0, 10])
def test_a_chain_tuned_on_the_core_alone_still_visits_the_shoulder(others):
    core = mp.model(lambda: mp.sample("x", mp.Normal(0, np.r_[0.2, np.ones(others)])))()
    visits = []
    for seed in range(4):
        run = bare_chain(core, seed).warm_up()
        run.relocate(run.x, shoulder(others).target())
        visits.append(np.abs(run.advance(40_000)["x"][:, 0]) > 1)
    # Independent draws would have an error of 0.0003.
    assert_mean(visits, 0.05 * 0.3173, max_error=0.0015)


def test_an_exponential_diverges_only_if_steps_may_not_be_halved():
    model = mp.model(lambda: mp.sample("x", mp.Exponential(1)))()
    for integrator in ("auto", "leapfrog"):
        block = bare_chain(model, integrator=integrator).warm_up().advance(100_000)
        assert not block["diverging"].any()
        assert_moments(np.exp(block["x"].T), 1, 1)
    plain = bare_chain(model, integrator="leapfrog", max_halvings=0).warm_up()
    assert plain.advance(100_000)["diverging"].any()


def test_leaves_that_need_no_halving_cost_nothing_extra():
    model = mp.model(lambda: mp.sample("x", mp.Normal(3, np.logspace(-2, 2, 20))))()
    block = bare_chain(model).warm_up().advance(500)
    assert np.array_equal(block["n_evals"], block["n_steps"])


@mp.model
def scales_and_effects():
    mp.sample("scale", mp.HalfNormal(1), shape=2)
    mp.sample("z", mp.Normal(0, 1), shape=50)


def test_only_skewed_coordinates_are_warped_and_the_draws_are_in_the_models():
    run = bare_chain(scales_and_effects()).warm_up()
    assert np.flatnonzero(Hamiltonian(run.state).dynamics.warp.strengths).tolist() == [0, 1]
    block = run.advance(20_000)
    assert block["n_evals"].mean() < 2
    assert_moments(np.exp(block["x"][:, :2].T), np.sqrt(2 / np.pi), 1 - 2 / np.pi)
    logp = [run.chain.target.logp(x) for x in block["x"][:20]]
    np.testing.assert_allclose(block["lp"][:20], logp)


def test_a_skewed_coordinate_on_a_ridge_is_not_warped():
    @mp.model
    def ridge():
        mp.sample("copy", mp.Normal(np.log(mp.sample("scale", mp.HalfNormal(1))), 0.01))

    for seed in range(10):
        run = bare_chain(ridge(), seed).warm_up()
        assert not Hamiltonian(run.state).dynamics.warp.strengths.any()


def test_a_chain_that_had_to_climb_keeps_a_diagonal_metric_at_first():
    covariance = np.array([[1, 0.99], [0.99, 1]])
    target = mp.model(lambda: mp.sample("x", mp.MultivariateNormal(np.zeros(2), covariance)))()
    for start, rank in ([30.0, -30.0], 0), ([0.5, 0.5], 2):
        run = RunningChain("nuts", target.target(), start, transport=False)
        run.advance(100)
        assert Hamiltonian(run.state).dynamics.metric.rank == rank


def test_the_state_of_a_huge_model_is_a_fixed_number_of_vectors():
    dim = 100_000
    run = bare_chain(mp.model(lambda: mp.sample("x", mp.Normal(0, 2), shape=dim))(), warmup=10**6)
    assert sum(array.size for array in run.state.values()) < 80 * dim
