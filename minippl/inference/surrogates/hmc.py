"""Hamiltonian Monte Carlo on a surrogate, which costs no call of the target."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from minippl.inference.hamiltonian.state import set_metric
from minippl.inference.kernels import load
from minippl.inference.kernels.surrogate_layout import PlainHamiltonian, Trajectories
from minippl.inference.protocol import State
from minippl.inference.surrogates.surrogate import Surrogate


class HmcResult(NamedTuple):
    """Where some trajectories in a row have led."""

    end: np.ndarray
    #: How much higher the surrogate is at the end than at the start.
    gain: float
    n_steps: int
    #: The energy error of each trajectory, and the points of the last, whether kept or not.
    energy_errors: np.ndarray
    path: np.ndarray


def run_hmc(
    surrogate: Surrogate, x: np.ndarray, factor: np.ndarray, ceiling: float, plan: Trajectories
) -> HmcResult:
    """Follow each leapfrog trajectory from the end of the last one kept, and first from `x`.

    A momentum p moves x at the velocity ``factor @ p``. A trajectory that touches `ceiling` ends
    there, with an infinite error.
    """
    _, words, scratch_size = _identity_metric(x.size)
    path = np.empty((plan.n_steps.max() + 1, x.size))
    steps, errors = np.empty_like(plan.n_steps), np.empty(plan.n_steps.size)
    density, scratch = surrogate.as_density(x, factor), np.zeros(scratch_size)
    gain = load("surrogate").run_hmc(
        density, words.copy(), scratch, ceiling, plan, path, steps, errors
    )
    with np.errstate(all="ignore"):  # a trajectory may have blown up
        points = x + path[: steps[-1] + 1] @ factor.T
    return HmcResult(points[0], gain, int(steps.sum()), errors, points[1:])


@functools.cache
def _identity_metric(dim: int) -> tuple[State, np.ndarray, int]:
    """The kernel's record, the words that point into it, and the scratch memory that it needs."""
    state: State = {}
    chain = PlainHamiltonian.create(state)
    chain.dynamics.metric.dim = dim
    set_metric(chain.dynamics.metric, np.ones(dim))
    words = chain.pack()
    return state, words, load("surrogate").scratch_size(words.copy())
