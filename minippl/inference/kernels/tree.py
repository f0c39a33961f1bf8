"""One iteration of multinomial NUTS, biased toward the newest half (Betancourt 2017).

Leaves may lie several steps apart. Every rule that ends a tree looks at a subtree alone, and not
at where in it the iteration began, which is what keeps the posterior invariant.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.accept import acceptance
from minippl.inference.kernels.dynamics import (
    facts_of,
    is_divergent,
    keep_point,
    refresh_momentum,
    set_step,
    take_points,
)
from minippl.inference.kernels.layout import (
    FINE_STEPS_PER_STEP,
    LEARNING,
    Dynamics,
    Hamiltonian,
    Tree,
)
from minippl.inference.kernels.pointers import total, zeros
from minippl.inference.kernels.random import random_bits, uniform
from minippl.inference.kernels.records import Arena, Vector
from minippl.inference.kernels.refinement import DIVERGED, REACHED, TOO_LONG, reach_leaf
from minippl.jit.dialect import RandomState, inlined, kernel

# These keep the weight of a subtree finite and above zero.
_LARGEST_LOG_WEIGHT, _LEAST_WEIGHT = 650.0, 1e-300
# No draw from the posterior lies further below another in log density than its dimension and this.
_LOGP_MARGIN = 10.0


@kernel
def allot_tree(tree: Tree, dynamics: Dynamics, arena: Arena) -> None:
    """Take its scratch memory: two ends and a new one, and the ends of the unfinished subtrees."""
    tree.candidate = take_points(dynamics, arena, 1)
    tree.edges = take_points(dynamics, arena, 3)
    tree.firsts = take_points(dynamics, arena, tree.max_depth)
    tree.lasts = take_points(dynamics, arena, tree.max_depth)


@kernel
def grow_tree(chain: Hamiltonian, rng: RandomState, max_depth: int) -> None:
    """Move `chain.current`, and describe the move in `chain.last`."""
    tree, dynamics, last = chain.tree, chain.dynamics, chain.last
    max_steps = (1 << max_depth) - 1
    _space_leaves(chain, rng, max_steps)
    near = far = tree.edges
    new = tree.edges + dynamics.point_size
    keep_point(dynamics, near, chain.current)
    last.energy = refresh_momentum(dynamics, near, rng)

    tree.plausible_logp = math.inf
    if chain.schedule.phase == LEARNING:
        tree.plausible_logp = facts_of(dynamics, near).logp + dynamics.metric.dim + _LOGP_MARGIN

    directions, sign = random_bits(rng), 1.0
    depth, tree_weight, fine_steps = 0, 1.0, 0
    while True:
        if (directions >> depth) & 1:
            near, far, sign = far, near, -sign
        weight = _grow_subtree(chain, rng, near, new, 1 << depth, sign)
        if weight == 0.0:
            break
        if weight > tree_weight * uniform(rng):
            chain.current, tree.candidate = tree.candidate, chain.current
            last.moved, last.energy_error = True, tree.candidate_error
        depth, tree_weight, fine_steps = (
            depth + 1,
            tree_weight + weight,
            fine_steps + tree.fine_steps,
        )
        if _join_ends_tree(tree, dynamics, far, near, tree.firsts, new, sign):
            break
        if ((2 << depth) - 1) * chain.refinement.steps > max_steps or fine_steps > _max_fine_steps(
            tree
        ):
            last.saturated = True
            break
        near, new = new, near if near != far else tree.edges + 2 * dynamics.point_size

    last.acceptance = tree.acceptance / tree.leaves
    last.step_quality = tree.step_quality / tree.leaves
    while 1 << last.depth <= ((1 << depth) - 1) * chain.refinement.steps:
        last.depth += 1  # to that of a tree as long, with a leaf at every step


@kernel
def _space_leaves(chain: Hamiltonian, rng: RandomState, max_steps: int) -> None:
    """Choose the step, and how many of them lie between leaves."""
    tree, refinement, step = chain.tree, chain.refinement, chain.step_size.step
    tree.leaves, tree.acceptance, tree.step_quality = 0, 0.0, 0.0
    refinement.steps, refinement.watches_tails = 1, False
    if chain.dynamics.rotates:
        stride = tree.stride * (1.0 + tree.jitter * (2.0 * uniform(rng) - 1.0))
        if stride <= step * min(tree.max_stride_steps, max_steps):
            refinement.steps = math.ceil(stride / step)
            step, refinement.watches_tails = stride / refinement.steps, tree.stops_early
    tree.may_end_early = refinement.watches_tails
    chain.last.step, refinement.step, refinement.max_steps = step, step, _max_fine_steps(tree)
    set_step(chain.dynamics, step)


@inlined
def _max_fine_steps(tree: Tree) -> int:
    return FINE_STEPS_PER_STEP << tree.max_depth


@kernel
def _grow_subtree(
    chain: Hamiltonian, rng: RandomState, start: Vector, end: Vector, leaves: int, sign: float
) -> float:
    """Add this many leaves beyond `start`, the last at `end`, and draw a candidate among them.

    Returns their weight, or 0 if they cannot be used.
    """
    tree, dynamics, size = chain.tree, chain.dynamics, chain.dynamics.point_size
    weight = next_choice = 0.0
    pending = 0  # the number of subtrees that have begun and not ended
    tree.fine_steps, fine_limit = 0, _max_fine_steps(tree)
    for leaf in range(leaves):
        # An even leaf begins subtrees and an odd one ends them. Each is written straight to the
        # place where the tests for a U-turn will look for it.
        ends = 0
        while (leaf >> ends) & 1:
            ends += 1
        point = tree.lasts + (ends - 1) * size if ends else tree.firsts + pending * size
        if leaf == leaves - 1:
            point = end
        error = _grow_leaf(chain, start, point, sign, fine_limit)
        if error == math.inf:
            return 0.0
        if leaf == 0:  # the way to the first leaf is no part of the subtree
            fine_limit += tree.fine_steps

        weight += math.exp(min(-error, _LARGEST_LOG_WEIGHT))
        # A choice stands until the weight has grown by a factor 1/uniform: the same law as tossing
        # a coin at each leaf, with few random numbers.
        if weight > next_choice:
            keep_point(dynamics, tree.candidate, point)
            tree.candidate_error, next_choice = error, weight / uniform(rng)

        right = point
        for level in range(ends):
            left = tree.firsts + (pending - 1 - level) * size
            seam = tree.lasts + (level - 1) * size if level else left
            if _join_ends_tree(tree, dynamics, left, seam, right, point, sign):
                return 0.0
            right = left
        start, pending = point, pending + 1 - ends
    return max(weight, _LEAST_WEIGHT)


@inlined
def _grow_leaf(
    chain: Hamiltonian, start: Vector, end: Vector, sign: float, fine_limit: int
) -> float:
    """Step to the next leaf. Returns its energy error, or infinity if it cannot be reached."""
    tree, dynamics, refinement, last = chain.tree, chain.dynamics, chain.refinement, chain.last
    tree.leaves += 1
    outcome = reach_leaf(refinement, dynamics, start, end, sign)
    last.steps += refinement.steps
    tree.fine_steps += refinement.steps << refinement.halvings
    if outcome != REACHED:
        last.diverged, last.saturated = outcome == DIVERGED, outcome == TOO_LONG
        return math.inf
    facts = facts_of(dynamics, end)
    error = facts.energy - last.energy
    if facts.logp > tree.plausible_logp:
        error -= tree.climb_credit * (facts.logp - tree.plausible_logp)
    last.diverged, last.saturated = is_divergent(error), tree.fine_steps > fine_limit
    if last.diverged or last.saturated:
        return math.inf

    chance = acceptance(-error)
    tree.acceptance += chance
    if refinement.halvings:
        tree.step_quality += acceptance(-refinement.whole_range)
    else:
        # A step with no error of its own is not to blame for a jump in the density before it.
        tree.step_quality += chance + (1.0 - chance) * refinement.exact_steps / refinement.steps
    return error


@kernel
def _join_ends_tree(
    tree: Tree, dynamics: Dynamics, a: Vector, b: Vector, c: Vector, d: Vector, sign: float
) -> bool:
    """Whether a..b followed by c..d has gone far enough, as a whole or across the seam."""
    if a != b:
        across = _turned(dynamics, a, c, sign) or _turned(dynamics, b, d, sign)
        return across or _turned(dynamics, a, d, sign)
    looks_gaussian = not (facts_of(dynamics, a).has_outlier or facts_of(dynamics, d).has_outlier)
    return (tree.may_end_early and looks_gaussian) or _turned(dynamics, a, d, sign)


@kernel
def _turned(dynamics: Dynamics, first: Vector, last: Vector, sign: float) -> bool:
    """Whether either end of a stretch of trajectory is heading toward the other.

    The difference of the positions is the sum of the velocities between them, so this is the
    generalised criterion without its running sums.
    """
    first_x, last_x = first + dynamics.position_at, last + dynamics.position_at
    at_first = at_last = zeros()
    for i in range(dynamics.metric.n):
        span = last_x[i] - first_x[i]
        at_first += span * first[i]
        at_last += span * last[i]
    return min(sign * total(at_first), sign * total(at_last)) <= 0.0
