"""The two Hamiltonian transitions: a tree that ends at a U-turn, and a path of a given length."""

from __future__ import annotations

import math

from minippl.inference.kernels.algebra import add_multiple, copy, multiply
from minippl.inference.kernels.language import inlined, kernel
from minippl.inference.kernels.layout import EULER, LEAPFROG
from minippl.inference.kernels.pointers import Record, Vector, scalars, total, zeros
from minippl.inference.kernels.random import random_bits, uniform
from minippl.inference.kernels.space import (
    draw_momentum,
    is_divergent,
    keep,
    leapfrog,
    log_density,
    set_step,
)

# A short path whose energy error passes this is tried again, in this many times as many steps.
_FAILURE, _REFINEMENT = 4.0, 4


@inlined
def _turned(first: Vector, last: Vector, sign: float, n: int) -> bool:
    """Whether either end of a stretch of trajectory is heading toward the other.

    The difference of the positions is the sum of the momenta between them, so this is the
    generalised criterion without its running sums.
    """
    at_first = at_last = zeros()
    for i in range(n):
        span = last[i] - first[i]
        at_first += span * first[i + n]
        at_last += span * last[i + n]
    return min(sign * total(at_first), sign * total(at_last)) <= 0.0


@kernel
def _join_turns(a: Vector, b: Vector, c: Vector, d: Vector, sign: float, n: int) -> bool:
    """Whether a..b followed by c..d turns, as a whole or across the seam."""
    if _turned(a, d, sign, n):
        return True
    return a != b and (_turned(a, c, sign, n) or _turned(b, d, sign, n))


@kernel
def grow_tree(s: Record, max_depth: int, climbing: bool) -> None:
    """One iteration of multinomial NUTS, biased toward the newest half (Betancourt 2017).

    While `climbing`, which is for warm-up only, a gain in density that no draw from the posterior
    could make excuses an energy error. A distant start is then left in long strides.
    """
    n = s.n
    near = far = s.edges
    spare = s.edges + 3 * n
    start_energy = draw_momentum(s, near)
    directions = random_bits(s.rng)
    summit = log_density(s.current, n) + s.dim + 10.0 if climbing else math.inf
    sign, tree_weight, acceptance = 1.0, 1.0, 0.0
    while True:
        if (directions >> s.depth) & 1:
            near, far, sign = far, near, -sign
        leaves = 1 << s.depth
        last, force = near, near + 2 * n
        weight = next_choice = chosen_error = 0.0
        pending = 0  # the number of subtrees that have begun and not ended
        for leaf in range(leaves):
            # An even leaf begins subtrees and an odd one ends them. Each is written straight to
            # the place where the tests for a U-turn will look for it.
            ends = 0
            while (leaf >> ends) & 1:
                ends += 1
            place = s.lasts + (ends - 1) * 2 * n if ends else s.firsts + pending * 2 * n
            if leaf == leaves - 1:
                place = spare
            error = leapfrog(s, last, force, place, sign) - start_energy
            last, force = place, s.head + 2 * n
            if log_density(s.head, n) > summit:
                error -= 0.5 * (log_density(s.head, n) - summit)
            if is_divergent(error):
                s.diverged, weight = 1, -1.0
                break
            leaf_weight = math.exp(min(-error, 650.0))
            acceptance += min(leaf_weight, 1.0)
            weight += leaf_weight
            # A choice stands until the weight has grown by a factor 1/uniform: the same law as
            # tossing a coin at each leaf, with few random numbers.
            if weight > next_choice:
                keep(s, s.candidate, place)
                chosen_error, next_choice = error, weight / uniform(s.rng)
            right = place
            for level in range(ends):
                left = s.firsts + (pending - 1 - level) * 2 * n
                seam = s.lasts + (level - 1) * 2 * n if level else left
                if _join_turns(left, seam, right, place, sign, n):
                    weight = -1.0
                    break
                right = left
            if weight < 0.0:
                break
            pending += 1 - ends
        if weight < 0.0:
            break
        s.depth += 1
        if weight > tree_weight * uniform(s.rng):
            s.current, s.candidate = s.candidate, s.current
            s.moved, s.energy_error = 1, chosen_error
        tree_weight += weight
        if _join_turns(far, near, s.firsts, spare, sign, n):
            break
        if s.depth >= max_depth:
            s.saturated = 1
            break
        copy(spare + 2 * n, force, n)
        near, spare = spare, near if near != far else s.edges + 6 * n
    s.acceptance = s.smoothness = acceptance / s.steps


@kernel
def follow_path(s: Record, steps: int, trace: Vector, places: int) -> None:
    """One iteration of plain HMC. Up to `places` evenly spaced points of it go to `trace`."""
    start = s.edges
    start_energy = draw_momentum(s, start)
    if s.integrator != LEAPFROG:
        s.kick, s.last_kick = s.drift, 0.0
    error = _integrate(s, start, start + 3 * s.n, steps, start_energy, trace, places)
    s.acceptance, s.smoothness = _chance(error), _chance(s.last_error)
    s.diverged = is_divergent(error)
    may_retry = s.may_rotate != 0.0 and (2 + _REFINEMENT) * steps <= s.max_steps
    if may_retry and _FAILURE < abs(error) < math.inf:
        _retry(s, steps, start_energy)
    elif uniform(s.rng) < s.acceptance:
        keep(s, s.current, start + 3 * s.n)
        s.moved, s.energy_error = 1, error


@kernel
def _retry(s: Record, steps: int, start_energy: float) -> None:
    """Follow a failed path again in shorter steps, as delayed rejection (Modi et al. 2024).

    For the move to be reversible, the long steps must fail on the way back too.
    """
    n, start, step = s.n, s.edges, s.step_taken
    end = start + 3 * n
    set_step(s, step / _REFINEMENT)
    error = _integrate(s, start, end, _REFINEMENT * steps, start_energy, end, 0)
    s.diverged &= not abs(error) < _FAILURE
    set_step(s, step)
    if uniform(s.rng) < _chance(error):
        keep(s, s.candidate, end)
        multiply(end + n, -1.0, end + n, n)
        copy(end + 2 * n, s.head + 2 * n, n)
        back = _integrate(s, end, end + 3 * n, steps, start_energy + error, end, 0)
        if _FAILURE < abs(back) < math.inf:
            s.current, s.candidate = s.candidate, s.current
            s.moved, s.energy_error = 1, error


@inlined
def _chance(energy_error: float) -> float:
    return 0.0 if is_divergent(energy_error) else math.exp(min(-energy_error, 0.0))


@kernel
def _integrate(
    s: Record, start: Vector, end: Vector, steps: int, energy: float, trace: Vector, places: int
) -> float:
    """The energy error after these steps, or at a divergence."""
    n, error, stride = s.n, 0.0, 0
    force = start + 2 * n
    if places:
        stride = (steps + places - 2) // (places - 1)
        trace = _record(s, trace, s.current + n, start + n, 0.0)
    s.last_error = math.inf
    for step in range(1, steps + 1):
        if s.integrator == EULER:  # take back what the kick is about to add to the drift
            add_multiple(start, -s.drift * s.kick, force, n)
        error = leapfrog(s, start, force, end, 1.0) - energy
        start, force = end, s.head + 2 * n
        if stride and (step % stride == 0 or step == steps):
            trace = _record(s, trace, s.head + n, end + n, error)
        # A path that runs smoothly into a wall would do so with any step, so tuning ignores it.
        if math.isfinite(error):
            s.last_error = error
        if is_divergent(error):
            break
    return error


@kernel
def _record(s: Record, trace: Vector, x: Vector, momentum: Vector, energy_error: float) -> Vector:
    n = s.n
    copy(trace, x, n)
    copy(trace + n, momentum, n)
    scalars(trace + 2 * n)[0] = energy_error
    return trace + (2 * n + 1)
