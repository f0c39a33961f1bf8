"""One iteration of plain Hamiltonian Monte Carlo: a path of a given length, and an accept test."""

from __future__ import annotations

import math

from minippl.inference.kernels.accept import acceptance, accepts
from minippl.inference.kernels.algebra import copy
from minippl.inference.kernels.dynamics import (
    facts_of,
    is_divergent,
    keep_point,
    leapfrog,
    refresh_momentum,
    set_step,
)
from minippl.inference.kernels.layout import EULER, LEAPFROG, Dynamics, Hamiltonian, Path
from minippl.inference.kernels.metric import add_velocity, whiten_momentum
from minippl.inference.kernels.pointers import scalars
from minippl.inference.kernels.random import uniform
from minippl.inference.kernels.records import Vector
from minippl.jit.dialect import RandomState, kernel


@kernel
def follow_path(chain: Hamiltonian, rng: RandomState) -> None:
    """Move `chain.current`, and describe the move in `chain.last`."""
    path, dynamics, last = chain.path, chain.dynamics, chain.last
    steps, point = _choose_steps(chain, rng), chain.proposal
    keep_point(dynamics, point, chain.current)
    last.energy = refresh_momentum(dynamics, point, rng)
    spacing = (steps + path.places - 2) // (path.places - 1) if path.places else 0
    if spacing:
        _record(path, dynamics, point, 0, 0.0)

    error, last_finite_error, exact = 0.0, math.inf, 0
    while last.steps < steps and not last.diverged:
        if path.integrator == EULER:
            _take_back_kick(dynamics, point)
        before = facts_of(dynamics, point).energy
        energy = leapfrog(dynamics, point, point, 1.0)
        error = energy - last.energy
        last.steps += 1
        last.diverged = is_divergent(error)
        exact += abs(energy - before) < chain.refinement.negligible_error
        if math.isfinite(error):
            last_finite_error = error
        if spacing and (last.steps % spacing == 0 or last.steps == steps):
            _record(path, dynamics, point, (last.steps + spacing - 1) // spacing, error)

    last.acceptance = 0.0 if last.diverged else acceptance(-error)
    # A path that runs smoothly into a wall or over a jump would do so with any step.
    chance = acceptance(-last_finite_error)
    last.step_quality = (exact + (last.steps - exact) * chance) / last.steps
    if accepts(rng, last.acceptance):
        chain.current, chain.proposal = point, chain.current
        last.moved, last.energy_error = True, error


@kernel
def _choose_steps(chain: Hamiltonian, rng: RandomState) -> int:
    """Set the step for a path of jittered length, and return how many to take."""
    path, step = chain.path, chain.step_size.step
    stretch = 1.0 + path.jitter * (2.0 * uniform(rng) - 1.0)
    if path.has_fixed_steps:
        steps, step = path.fixed_steps, step * stretch
    else:
        steps = math.ceil(min(path.length * stretch / step, path.max_steps + 1.0))
        chain.last.saturated = steps > path.max_steps
        if chain.last.saturated:
            steps = path.max_steps
        elif chain.schedule.learns_step:
            step = path.length * stretch / steps
    chain.last.step = step
    set_step(chain.dynamics, step)
    if path.integrator != LEAPFROG:
        chain.dynamics.kick, chain.dynamics.last_kick = step, 0.0
    return steps


@kernel
def _take_back_kick(dynamics: Dynamics, point: Vector) -> None:
    """Euler drifts with the old momentum, so remove what the kick is about to add to the drift."""
    metric, time = dynamics.metric, -dynamics.drift * dynamics.kick
    x, gradient = point + dynamics.position_at, point + dynamics.gradient_at
    add_velocity(metric, x, time, gradient)


@kernel
def _record(path: Path, dynamics: Dynamics, point: Vector, place: int, energy_error: float) -> None:
    """A place of the trace holds a position, a whitened momentum and an energy error."""
    n = dynamics.metric.n
    out = path.trace + place * (2 * n + 1)
    copy(out, point + dynamics.position_at, n)
    whiten_momentum(dynamics.metric, out + n, point)
    scalars(out + 2 * n)[0] = energy_error
