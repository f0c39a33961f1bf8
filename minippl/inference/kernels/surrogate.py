"""A `Surrogate` as a density, and Hamiltonian Monte Carlo on it.

`work` has one place for each basis function, and two for each coordinate.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.accept import acceptance
from minippl.inference.kernels.arrays import add_multiple, dot
from minippl.inference.kernels.dynamics import (
    allot_dynamics,
    facts_of,
    keep_point,
    leapfrog,
    set_step,
    take_points,
)
from minippl.inference.kernels.metric import kinetic_energy, prepare_metric
from minippl.inference.kernels.pointers import before, record_at, scalars, vector_at
from minippl.inference.kernels.records import LANES
from minippl.inference.kernels.surrogate_layout import (
    Basis,
    PlainHamiltonian,
    SurrogateTerms,
    Trajectories,
)
from minippl.jit.dialect import (
    Density,
    Floats,
    Ints,
    Matrix,
    Pointer,
    density,
    entry,
    evaluate,
    kernel,
)

_GAUSSIAN, _FOURIER = int(Basis.GAUSSIAN), int(Basis.FOURIER)

hamiltonian_at = record_at(PlainHamiltonian)


@kernel
def _add_waves(surrogate: SurrogateTerms, u: Floats, gradient: Floats) -> float:
    projection, centres, weights = surrogate.projection, surrogate.centres, surrogate.weights
    value = 0.0
    for j in range(weights.size):
        phase = dot(projection[j], u) + centres[0, j]
        value += weights[j] * math.cos(phase)
        add_multiple(gradient, -weights[j] * math.sin(phase), projection[j])
    return value


@kernel
def _add_radial(surrogate: SurrogateTerms, u: Floats, gradient: Floats, work: Floats) -> float:
    projection, centres, weights = surrogate.projection, surrogate.centres, surrogate.weights
    size, value = weights.size, 0.0
    for j in range(size):
        work[j] = 0.0
    for k in range(len(projection)):
        along, row = dot(projection[k], u), centres[k]
        for j in range(size):
            work[j] += (along - row[j]) * (along - row[j])
    # Each squared distance gives way to twice the derivative with respect to it.
    if surrogate.basis == _GAUSSIAN:
        for j in range(size):
            term = weights[j] * math.exp(-work[j])
            value += term
            work[j] = -2.0 * term
    else:
        for j in range(size):
            square = 1.0 + work[j]
            work[j] = weights[j] / math.sqrt(square)
            value += work[j] * square
    for k in range(len(projection)):
        along, row, pull = dot(projection[k], u), centres[k], 0.0
        for j in range(size):
            pull += work[j] * (along - row[j])
        add_multiple(gradient, pull, projection[k])
    return value


@kernel
def _evaluate(surrogate: SurrogateTerms, x: Floats, gradient: Floats, work: Floats) -> float:
    squashed, origin, linear = surrogate.squashed, surrogate.origin, surrogate.linear
    hessian, bends, link, dim = surrogate.hessian, surrogate.bends, surrogate.link, x.size
    u, shares, rest = work[:dim], work[dim : 2 * dim], work[2 * dim :]
    jacobian = 0.0
    for i in range(dim):
        u[i] = x[i] - origin[i]
    for i in squashed:
        small = math.exp(-abs(x[i]))
        shares[i] = (1.0 if x[i] > 0 else small) / (1.0 + small)
        u[i] = shares[i] - origin[i]
        jacobian -= abs(x[i]) + 2.0 * math.log1p(small)

    value = link[0]
    for i in range(dim):
        curved = dot(hessian[i], u)
        gradient[i] = linear[i] + curved
        value += u[i] * (linear[i] + 0.5 * curved)
    for j in range(len(bends)):
        along, across, quartic = bends[j, :dim], bends[j, dim : 2 * dim], bends[j, 2 * dim]
        s, t = dot(along, u), dot(across, u)
        value += s * s * (t + quartic * s * s)
        add_multiple(gradient, s * s, across)
        add_multiple(gradient, 2.0 * s * (t + 2.0 * quartic * s * s), along)
    if surrogate.basis == _FOURIER:
        value += _add_waves(surrogate, u, gradient)
    else:
        value += _add_radial(surrogate, u, gradient, rest)

    if link[1] > 0.0 and value < 0.0:
        for i in range(dim):
            gradient[i] /= 1.0 - link[1] * value
        value = -math.log1p(-link[1] * value) / link[1]
    for i in squashed:
        gradient[i] = gradient[i] * shares[i] * (1.0 - shares[i]) + 1.0 - 2.0 * shares[i]
    return value + jacobian


@entry
def evaluate_rows(
    surrogate: SurrogateTerms, work: Floats, points: Matrix, values: Floats, gradients: Matrix
) -> None:
    """Fill `values` and `gradients`, with one row for each point."""
    for n in range(len(points)):
        values[n] = _evaluate(surrogate, points[n], gradients[n], work)


@density
def whitened(
    surrogate: SurrogateTerms,
    work: Floats,
    start: Floats,
    factor: Matrix,
    spare: Matrix,
    z: Pointer,
    out: Pointer,
) -> None:
    """The surrogate at ``start + factor @ z``, and its gradient in z. `spare` has two rows."""
    dim, x, gradient = start.size, spare[0], spare[1]
    for i in range(dim):
        move = 0.0
        for j in range(dim):
            move += factor[i, j] * z[j]
        x[i], out[1 + i] = start[i] + move, 0.0
    out[0] = _evaluate(surrogate, x, gradient, work)
    for i in range(dim):
        for j in range(dim):
            out[1 + j] += gradient[i] * factor[i, j]


@entry
def scratch_size(words: Floats) -> int:
    """The doubles of scratch memory that `run_hmc` needs."""
    chain = hamiltonian_at(words)
    _allot(chain)
    return chain.arena.used * LANES


@entry
def run_hmc(
    function: Density,
    words: Floats,
    scratch: Floats,
    ceiling: float,
    plan: Trajectories,
    path: Matrix,
    steps_taken: Ints,
    energy_errors: Floats,
) -> float:
    """Follow each trajectory from the end of the last one kept, and first from the origin.

    Returns the gain in log density. ``path[0]`` receives the end, and the other rows the points of
    the last trajectory. One that touches `ceiling` stops there, with an infinite error.
    """
    chain = hamiltonian_at(words)
    dynamics, dim = chain.dynamics, path.shape[1]
    dynamics.density, chain.arena.start = function, vector_at(scratch)
    _allot(chain)
    prepare_metric(dynamics.metric)
    current, proposal = chain.current, chain.proposal
    evaluate(function, current + dynamics.position_at, before(current + dynamics.gradient_at))
    first_logp, facts = facts_of(dynamics, current).logp, facts_of(dynamics, proposal)
    for k in range(len(plan.momenta)):
        keep_point(dynamics, proposal, current)
        for i in range(dim):
            scalars(proposal)[i] = plan.momenta[k, i]
        first_energy = energy = kinetic_energy(dynamics.metric, proposal) - facts.logp
        set_step(dynamics, plan.step_sizes[k])
        taken = 0
        while taken < plan.n_steps[k] and facts.logp < ceiling:
            energy = leapfrog(dynamics, proposal, proposal, 1.0)
            taken += 1
            for i in range(dim):
                path[taken, i] = scalars(proposal + dynamics.position_at)[i]
        steps_taken[k] = taken
        energy_errors[k] = energy - first_energy if facts.logp < ceiling else math.inf
        if acceptance(-energy_errors[k]) > plan.thresholds[k]:
            keep_point(dynamics, current, proposal)
    for i in range(dim):
        path[0, i] = scalars(current + dynamics.position_at)[i]
    return facts_of(dynamics, current).logp - first_logp


@kernel
def _allot(chain: PlainHamiltonian) -> None:
    chain.arena.used = 0
    allot_dynamics(chain.dynamics, chain.arena)
    chain.current = take_points(chain.dynamics, chain.arena, 1)
    chain.proposal = take_points(chain.dynamics, chain.arena, 1)
