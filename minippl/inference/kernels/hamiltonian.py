"""The loop of `nuts`, `hmc` and `hessian-hmc`, which puts their parts together."""

from __future__ import annotations

from minippl.inference.kernels.accept import accepts
from minippl.inference.kernels.algebra import copy
from minippl.inference.kernels.dynamics import allot_dynamics, facts_of, mark_outlier, take_points
from minippl.inference.kernels.fisher import allot_fisher
from minippl.inference.kernels.jump import try_jump
from minippl.inference.kernels.layout import LEARNING, SAMPLING, Hamiltonian
from minippl.inference.kernels.metric import extend, prepare_metric
from minippl.inference.kernels.path import follow_path
from minippl.inference.kernels.pointers import record_at, scalars, vector_at, words_at
from minippl.inference.kernels.records import LANES
from minippl.inference.kernels.tree import allot_tree, grow_tree
from minippl.inference.kernels.warmup import adapt, depth_limit, find_first_step
from minippl.inference.kernels.warp import from_model, list_warped, position_to_model
from minippl.jit.dialect import (
    Density,
    Floats,
    IntMatrix,
    Matrices,
    Matrix,
    RandomState,
    entry,
    kernel,
)

# An energy error is negligible below this share of the rejections that the goal allows.
_NEGLIGIBLE = 0.01

chain_at = record_at(Hamiltonian)


@entry
def scratch_size(words: Floats) -> int:
    """The doubles of scratch memory that `advance` needs for the chain packed in `words`."""
    chain = chain_at(words)
    _allot(chain)
    return chain.arena.used * LANES


@entry
def advance(
    density: Density,
    generator: RandomState,
    words: Floats,
    scratch: Floats,
    draws: Matrix,
    reals: Matrix,
    counts: IntMatrix,
    trace: Matrices,
) -> None:
    """Make one iteration for each row of `draws`, and fill the tables of statistics."""
    chain, rng = chain_at(words), words_at(generator)
    open_chain(chain, density, scratch)
    dynamics, last, schedule = chain.dynamics, chain.last, chain.schedule
    chain.path.places = trace.shape[1]
    for row in range(len(draws)):
        chain.path.trace = vector_at(trace) + row * trace.shape[1] * (trace.shape[2] // LANES)
        _iterate(chain, rng)
        x = scalars(chain.current + dynamics.position_at)
        for i in range(draws.shape[1]):
            draws[row, i] = x[i]
        log_jacobian = position_to_model(dynamics.warp, scalars(draws[row]))
        # In the order of `layout.REALS` and `layout.COUNTS`.
        reals[0, row] = facts_of(dynamics, chain.current).logp - log_jacobian
        reals[1, row], reals[2, row] = last.energy + last.energy_error, last.energy_error
        reals[3, row], reals[4, row] = last.acceptance, last.step
        counts[0, row], counts[1, row], counts[2, row] = dynamics.calls, last.steps, last.depth
        counts[3, row], counts[4, row] = last.diverged, last.saturated
        counts[5, row] = schedule.phase != SAMPLING
        schedule.iteration += 1
        if schedule.phase != SAMPLING:
            adapt(chain, rng)
    copy(chain.x, chain.current + dynamics.position_at, dynamics.metric.n)
    copy(chain.gradient, chain.current + dynamics.gradient_at, dynamics.metric.n)
    chain.logp = facts_of(dynamics, chain.current).logp


@kernel
def _allot(chain: Hamiltonian) -> None:
    dynamics, arena = chain.dynamics, chain.arena
    arena.used = 0
    allot_dynamics(dynamics, arena)
    chain.current = take_points(dynamics, arena, 1)
    chain.proposal = take_points(dynamics, arena, 1)
    chain.refinement.probe = take_points(dynamics, arena, 1)
    allot_tree(chain.tree, dynamics, arena)
    if chain.schedule.phase == LEARNING:
        allot_fisher(chain.fisher, dynamics.metric, chain.window, arena)


@kernel
def open_chain(chain: Hamiltonian, density: Density, scratch: Floats) -> None:
    """Give each part its scratch memory, and take up the saved point."""
    dynamics, metric = chain.dynamics, chain.dynamics.metric
    dynamics.density, chain.arena.start = density, vector_at(scratch)
    _allot(chain)
    prepare_metric(metric)
    chain.refinement.negligible_error = _NEGLIGIBLE * (1.0 - chain.step_size.goal)
    list_warped(dynamics.warp, metric.dim)
    if not chain.is_warped:
        chain.logp += from_model(dynamics.warp, scalars(chain.x), scalars(chain.gradient))
        chain.is_warped = True
    copy(chain.current + dynamics.position_at, chain.x, metric.n)
    copy(chain.current + dynamics.gradient_at, chain.gradient, metric.n)
    facts_of(dynamics, chain.current).logp = chain.logp
    extend(metric, chain.current + dynamics.gradient_at)
    mark_outlier(chain.dynamics, chain.current)


@kernel
def _iterate(chain: Hamiltonian, rng: RandomState) -> None:
    last = chain.last
    chain.dynamics.calls = last.steps = last.depth = 0
    last.moved = last.diverged = last.saturated = False
    last.energy_error = 0.0
    if not chain.has_step:
        find_first_step(chain, rng)
    if chain.dynamics.rotates and chain.jump_share > 0.0 and accepts(rng, chain.jump_share):
        try_jump(chain, rng)
    if chain.builds_trees:
        grow_tree(chain, rng, depth_limit(chain))
    else:
        follow_path(chain, rng)
