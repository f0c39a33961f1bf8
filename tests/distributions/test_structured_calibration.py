"""Simulation-based calibration of each structured part, on small data."""

import numpy as np
import pytest
from structured_cases import ISLANDS

import minippl as mp

pytestmark = pytest.mark.slow

TIMES = np.linspace(0, 3, 9)
#: Only its shape and its gap matter, since calibration simulates the rest.
DATA = np.where(np.arange(9) == 4, np.nan, 1.0)


def scale(name, shape=None):
    return mp.sample(name, mp.LogNormal(-0.5, 0.4), shape=shape)


def counts(log_rate):
    return mp.Poisson(np.exp(1 + log_rate))


def process(**options):
    return mp.GaussianProcess(mp.kernels.Matern52(scale("length"), scale("size")), TIMES, **options)


def autoregression():
    partial = mp.sample("partial", mp.Uniform(-0.7, 0.7), shape=2)
    series = mp.Autoregressive.from_partial(partial, scale("shock"))
    return counts(mp.sample("level", series, shape=9))


def hidden_markov():
    transition = mp.sample("transition", mp.Dirichlet(2 + 4 * np.eye(2)))
    centres = mp.sample("centres", mp.Normal([-2, 2], 0.5))
    return mp.HiddenMarkov(None, transition, mp.Normal(centres, scale("noise")))


def stiff_doses():
    def flows(t, y, clearance):
        return [-500 * y[0], 500 * y[0] - clearance * y[1]]

    doses = [0.1, 1.3], [[3, 0], [2, 0]]
    amounts = mp.odeint(flows, [0, 0], TIMES, args=(scale("clearance"),), doses=doses, atol=1e-4)
    return mp.Normal(amounts[:, 1], 0.3)


def exchange():
    out, back = scale("rates", 2)
    moves = mp.expm(TIMES[:, None, None] * np.array([[-out, out], [back, -back]]))
    return mp.Normal(moves[:, 0, 1], 0.05)


LIKELIHOODS = {
    "latent process": lambda: counts(mp.sample("f", process())),
    "observed process": lambda: process(noise=scale("noise")),
    "latent basis": lambda: counts(mp.sample("f", process(basis=12))),
    "observed basis": lambda: process(noise=scale("noise"), basis=12),
    "autoregression": autoregression,
    "random walk": lambda: mp.Normal(mp.sample("x", mp.GaussianRandomWalk(scale("step"), 9))),
    "state space": lambda: mp.StateSpace([[1, 1], [0, 0.8]], [1, 0], scale("drift", 2), 0.5, 1),
    "hidden Markov": hidden_markov,
    "field": lambda: counts(mp.sample("field", mp.ICAR(ISLANDS, scale("size")))),
    "stiff ODE with doses": stiff_doses,
    "matrix exponential": exchange,
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_structured_part_passes_calibration(name):
    @mp.model
    def model():
        mp.observe("y", LIKELIHOODS[name](), DATA, missing="drop")

    options = {"chains": 1, "warmup": 150, "draws": 200}
    assert mp.calibrate(model(), simulations=40, seed=1, progress=False, **options)
