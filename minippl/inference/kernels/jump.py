"""A wide Metropolis move along one coordinate, made now and then between trees.

A trajectory can only reach a shoulder or a second peak if it draws the energy to climb there, which
is rare. A jump needs none, so the chain keeps looking beyond what warm-up has seen.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.accept import acceptance, accepts
from minippl.inference.kernels.algebra import clear, copy
from minippl.inference.kernels.dynamics import evaluate_point, facts_of, mark_outlier
from minippl.inference.kernels.layout import Hamiltonian
from minippl.inference.kernels.metric import add_velocity, extend, kinetic_energy
from minippl.inference.kernels.pointers import scalars
from minippl.inference.kernels.random import below, normal, uniform
from minippl.jit.dialect import RandomState, kernel

# The standard deviation of a jump is log-uniform between these, in units of the coordinate's own.
_NARROWEST, _WIDEST = 3.0, 10.0


@kernel
def try_jump(chain: Hamiltonian, rng: RandomState) -> None:
    """Propose a jump, and move `chain.current` if it is accepted."""
    dynamics, metric = chain.dynamics, chain.dynamics.metric
    start, end = chain.current, chain.proposal
    i = below(rng, metric.dim)
    width = _NARROWEST * (_WIDEST / _NARROWEST) ** uniform(rng)
    # An impulse on one coordinate moves the others as far as they are correlated with it.
    clear(end, metric.n)
    scalars(end)[i] = width * normal(rng) * math.sqrt(scalars(metric.precisions)[i])
    extend(metric, end)
    copy(end + dynamics.position_at, start + dynamics.position_at, metric.n)
    add_velocity(metric, end + dynamics.position_at, 1.0, end)
    evaluate_point(dynamics, end)
    gain = facts_of(dynamics, end).logp - facts_of(dynamics, start).logp
    # No trajectory could leave a point whose gradient has overflowed.
    is_smooth = math.isfinite(kinetic_energy(metric, end + dynamics.gradient_at))
    if is_smooth and accepts(rng, acceptance(gain)):
        mark_outlier(dynamics, end)
        chain.current, chain.proposal, chain.last.moved = end, start, True
