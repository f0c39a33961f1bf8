"""Runs the compiled loop, and names what it returns."""

from __future__ import annotations

import numpy as np

from minippl.inference.hamiltonian.state import release_window
from minippl.inference.kernels import load
from minippl.inference.kernels.layout import COUNTS, LEARNING, REALS, Hamiltonian
from minippl.inference.kernels.records import LANES, padded
from minippl.inference.protocol import Block, Chain, State
from minippl.jit.alignment import aligned_zeros

_FLAGS = ("diverging", "reached_max_treedepth", "tune")


def advance(chain: Chain, state: State, n: int, places: int = 0) -> Block:
    """Make `n` iterations, recording up to `places` points of each path."""
    kernels, sampler = load("hamiltonian"), Hamiltonian(state)
    dim = sampler.dynamics.metric.dim
    width = padded(dim)
    x, reals = np.empty((n, dim)), np.empty((len(REALS), n))
    counts = np.empty((len(COUNTS), n), np.int64)
    trace = np.full((n, places, 2 * width + LANES), np.nan)

    words = sampler.pack()
    scratch = aligned_zeros([kernels.scratch_size(words)])
    density = chain.function("logp_and_grad")
    kernels.advance(density, state["rng"], words, scratch, x, reals, counts, trace)
    sampler.unpack(words)
    if sampler.schedule.phase != LEARNING and sampler.window.newer.means.size:
        release_window(sampler)

    block = {"x": x, **dict(zip(REALS, reals)), **dict(zip(COUNTS, counts))}
    block.update({name: block[name].astype(bool) for name in _FLAGS})
    if places:
        block["trajectory_position"] = trace[:, :, :dim]
        block["trajectory_momentum"] = trace[:, :, width : width + dim]
        block["trajectory_energy_error"] = trace[:, :, 2 * width]
    return block


def advance_paths(chain: Chain, state: State, n: int, places: int = 0) -> Block:
    """`advance`, with the statistics of an engine that builds no trees after warm-up."""
    block = advance(chain, state, n, places)
    del block["tree_depth"]
    block["reached_max_steps"] = block.pop("reached_max_treedepth")
    return block
