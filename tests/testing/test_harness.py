"""The harness passes a correct stranger's engine, and catches each planted fault."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from minippl import Estimate, Integrator, ModelError, Sampler, testing


@dataclass(frozen=True)
class Faults:
    #: Accept as if the density were raised to this power.
    power: float = 1.0
    #: Leave out the proposal's density ratio, which matters only when steps are large.
    unadjusted: bool = False
    yield_rejected: bool = False
    step: float = 0.45


def init(chain, x, out):
    return {"position": x, "value_and_slope": out}


def langevin(chain, state, n):
    function, faults, rows = chain.function("logp_and_grad"), chain.options, []
    for _ in range(n):
        x, out, h = state["position"], state["value_and_slope"], faults.step
        p = chain.rng.standard_normal(x.size)
        y = x + h * (p + h / 2 * out[1:])
        new = function(y)
        q = p + h / 2 * (out[1:] + new[1:])
        ratio = faults.power * (new[0] - out[0]) + (p @ p - q @ q) / 2
        if np.log(chain.rng.random()) < ratio or (faults.unadjusted and ratio > -3):
            state.update(position=y, value_and_slope=new)
        rows.append(y if faults.yield_rejected else state["position"])
    return {"x": np.array(rows), "n_evals": np.ones(n, int)}


LANGEVIN = Sampler(
    "langevin", init, langevin, "logp_and_grad", Faults, lengths=lambda *_: (0, 1000)
)


def test_a_correct_engine_passes():
    testing.check_protocol(LANGEVIN)
    testing.check_invariance(LANGEVIN)
    testing.check_moments(LANGEVIN, [testing.SKEWED])


@pytest.mark.parametrize("fault", [{"power": 0.8}, {"unadjusted": True}, {"yield_rejected": True}])
def test_a_planted_bias_breaks_invariance(fault):
    with pytest.raises(AssertionError, match="does not leave the skewed target invariant"):
        testing.check_invariance(LANGEVIN, **fault)


def test_a_planted_bias_shows_in_the_moments():
    with pytest.raises(AssertionError, match="is biased"):
        testing.check_moments(LANGEVIN, [testing.SKEWED], power=1.25)


def test_an_engine_that_hardly_moves_does_not_pass():
    with pytest.raises(AssertionError, match="too few to judge"):
        testing.check_invariance(LANGEVIN, starts=100, step=8.0)
    with pytest.raises(AssertionError, match="too noisy to judge"):
        testing.check_moments(LANGEVIN, max_draws=4000, step=1e-3)


def uncounted(chain, state, n):
    chain.function("logp")(state["position"])
    return langevin(chain, state, n)


def draws_per_block(chain, state, n):
    chain.rng.random()
    return langevin(chain, state, n)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"advance": uncounted}, "201 calls were made"),
        ({"advance": draws_per_block}, "how the iterations are split"),
        ({"max_cost": lambda chain: 0}, "exceed max_cost"),
        ({"init": lambda *given: {**init(*given), "memo": {}}}, "'memo' is not a numeric array"),
    ],
)
def test_a_breach_of_the_protocol_is_named(change, message):
    with pytest.raises(AssertionError, match=message):
        testing.check_protocol(replace(LANGEVIN, **change))


def prior_sampler(bias):
    def advance(chain, state, calls):
        points = chain.rng.random((10_000, chain.target.cube_dim))
        state["done"] = np.array(True)
        return {"u": points, "log_l": chain.map("log_likelihood", points)[:, 0]}

    def finish(chain, state, records):
        like = np.exp(records["log_l"])
        error = like.std() / like.mean() / np.sqrt(like.size)
        return Estimate(np.log(like.mean()) + bias, error, True, records["u"], records["log_l"])

    return Integrator("prior", lambda chain: {"done": np.array(False)}, advance, finish)


def test_evidence_is_held_to_its_own_error_bar():
    testing.check_engine(prior_sampler(bias=0.0))
    with pytest.raises(AssertionError, match="log Z is"):
        testing.check_engine(prior_sampler(bias=0.5))


def test_the_wrong_kind_of_engine_is_refused():
    with pytest.raises(ModelError, match="check_evidence"):
        testing.check_moments(prior_sampler(bias=0.0))
    with pytest.raises(ModelError, match="check_moments"):
        testing.check_evidence(LANGEVIN)


@pytest.mark.parametrize("problem", [testing.SKEWED, testing.CORRELATED, testing.BOUNDED])
def test_the_problems_agree_with_themselves(problem):
    x = problem.draw(np.random.default_rng(0), 200_000)
    for values in problem.moment_errors(x).values():
        assert abs(values.mean()) < 4.5 * values.std() / np.sqrt(values.size)
    assert np.mean(np.any((x < problem.low) | (x > problem.high), axis=1)) < 1e-4
    steps = 1e-6 * np.eye(problem.mean.size)
    slopes = [(problem.logp(x[0] + h) - problem.logp(x[0] - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(problem.grad(x[0]), slopes, atol=1e-6)
