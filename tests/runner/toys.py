"""Small engines and targets with known answers, so that the runner is tested on its own."""

from dataclasses import dataclass

import numpy as np

import minippl as mp
from minippl.inference.function_target import FunctionTarget


@dataclass(frozen=True)
class WalkOptions:
    scale: float = 1.5

    def __post_init__(self):
        if not self.scale > 0:
            raise ValueError("scale must be positive")


def _start_walk(chain, x, out):
    return {"x": x.copy(), "lp": out[:1].copy(), "count": np.zeros((), int)}


def _walk(chain, state, n):
    logp, x, lp = chain.function("logp"), state["x"], state["lp"]
    block = {"x": np.empty((n, len(x))), "n_evals": np.ones(n, int), "count": np.empty(n, int)}
    for i in range(n):
        trial = x + chain.options.scale * chain.rng.standard_normal(len(x))
        value = logp(trial)[0]
        if np.log(chain.rng.random()) < value - lp[0]:
            x[:], lp[0] = trial, value
        state["count"] += 1
        block["x"][i], block["count"][i] = x, state["count"]
    return block


def _start_average(chain):
    return {"n_evals": np.zeros((), int), "done": np.zeros((), bool)}


def _average(chain, state, calls):
    goal = min(AVERAGED, chain.max_evals or AVERAGED)
    u = chain.rng.random((min(50, goal - state["n_evals"]), chain.target.cube_dim))
    values = chain.map("log_likelihood", u)[:, 0]
    state["n_evals"] += len(u)
    state["done"][...] = state["n_evals"] >= goal
    return {"u": u, "value": values}


def _finish_average(chain, state, records):
    values = records["value"]
    total = np.logaddexp.reduce(values)
    error = np.exp(values - total).std() * np.sqrt(len(values))
    log_z = total - np.log(len(values))
    return mp.Estimate(log_z, error, len(values) >= AVERAGED, records["u"], values - total)


AVERAGED = 3000
#: Random-walk Metropolis whose statistic "count" numbers the iterations from 1.
WALK = mp.Sampler("toy-walk", _start_walk, _walk, options=WalkOptions, accepts_noise=True)
#: The mean likelihood of draws from the prior.
AVERAGE = mp.Integrator("toy-average", _start_average, _average, _finish_average)
LOG_Z = -np.log(10)


def standard_normal(x):
    return -0.5 * (x @ x + len(x) * np.log(2 * np.pi))


def normal_target(density=standard_normal, dim=1, **flags):
    """A standard normal likelihood under a flat prior on (-5, 5), unless told otherwise."""
    return FunctionTarget(dim, density, None, density, lambda u: 10 * u - 5, **flags)


class Counted:
    """The standard normal density, which counts its calls and runs `action` on one of them."""

    def __init__(self, on_call=None, action=None):
        self.calls, self.on_call, self.action = 0, on_call, action

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.on_call:
            self.action()
        return standard_normal(x)
