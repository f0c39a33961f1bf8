"""Small engines and targets with known answers, so that the runner is tested on its own."""

import os
import subprocess
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import minippl as mp
from minippl.inference.function_target import FunctionTarget
from minippl.inference.running.api import run_evidence, run_fit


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


def walk(target=None, **settings):
    """A short fit by the toy sampler."""
    defaults = {"method": WALK.name, "warmup": 20, "draws": 100, "seed": 1, "progress": False}
    return run_fit(target or normal_target(), **defaults | settings)


def average(target=None, **settings):
    """An evidence by the toy integrator."""
    defaults = {"method": AVERAGE.name, "seed": 1, "progress": False}
    return run_evidence(target or normal_target(), **defaults | settings)


def assert_same_draws(a, b):
    assert list(a) == list(b)
    for name in a:
        np.testing.assert_array_equal(a[name], b[name], strict=True)
    assert a.stats.keys() == b.stats.keys()
    for name in a.stats:
        np.testing.assert_array_equal(a.stats[name], b.stats[name], strict=True)
    assert a.n_evals == b.n_evals


def run_script(source, *args, **options):
    """Start a Python script that can import these toys, as `inference.running.toys`."""
    paths = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]
    path = os.pathsep.join(filter(None, paths))
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(source), *map(str, args)],
        env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options,
    )


def output_of(source, *args):
    """What a script prints. It must succeed."""
    process = run_script(source, *args)
    out, err = process.communicate(timeout=600)
    assert process.returncode == 0, err
    return out


AWKWARD = ["<script>alert(1)</script>", "a&b", "$x^$", "東京", "Zürich", "a/b", "", "100%"]
SCORES = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


@mp.model
def schools(y=SCORES, labels=tuple("ABCDEFGH"), centred=False, width=5):
    dims = {"school": list(labels)}
    mu = mp.sample("mu", mp.Normal(0, width))
    tau = mp.sample("tau", mp.HalfCauchy(5))
    if centred:
        theta = mp.sample("theta", mp.Normal(mu, tau), dims=dims)
    else:
        z = mp.sample("z", mp.Normal(0, 1), dims=dims)
        theta = mp.deterministic("theta", mu + tau * z, dims=dims)
    mp.observe("y", mp.Normal(theta, ERRORS), y, dims=dims)


@mp.model
def simulated(simulator, **options):
    """Two parameters whose log likelihood comes from a black box, and is recorded."""
    x = mp.sample("x", mp.Normal(0, 2), shape=2)
    mp.factor("fit", mp.deterministic("score", mp.blackbox(simulator, **options)(x)))


class Traveller:
    """Notes each of its arrivals in another process, in a file named after that process."""

    def __init__(self, folder):
        self.folder = folder

    def __setstate__(self, state):
        vars(self).update(state)
        with open(self.folder / str(os.getpid()), "a") as file:
            file.write("arrived\n")

    def density(self, x):
        return standard_normal(x)
