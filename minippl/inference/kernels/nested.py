"""The loop of nested sampling: propose a batch of candidates, value them, and absorb them.

The run climbs through levels. While a level is open, draws at its likelihood are counted as ties
and draws above it are kept, until `N_LIVE` lie above. The tied points then die together, and the
numbers at and above the level measure its share of the volume without bias, plateau or not.

The points held are the rows ``slots[:HELD]`` of `live`, and `values` has their log likelihoods in
falling order. Ellipsoids are in a frame turned by `seams`, so that no cluster straddles the two
ends of a periodic coordinate; `seams` is negative for the other coordinates.
"""

from __future__ import annotations

import math

from minippl.inference.kernels import nested_layout as at
from minippl.inference.kernels.ellipsoids import grow_tree, try_draw
from minippl.inference.kernels.language import (
    Density,
    Floats,
    Ints,
    Matrices,
    Matrix,
    RandomState,
    entry,
    evaluate,
    kernel,
)
from minippl.inference.kernels.nested_layout import EXTRA_PATIENCE, LOG_ZERO, NO_CELL
from minippl.inference.kernels.random import below, uniform
from minippl.inference.kernels.slices import cell_of, shrink, start_slice, step_along, wrapped

__all__ = ["evaluate_all", "explore", "grow_tree"]

_TRIES_BETWEEN_PAUSES = 50_000


@entry
def evaluate_all(density: Density, points: Matrix, out: Floats) -> None:
    """The log likelihood of each point."""
    for i in range(len(points)):
        evaluate(density, points[i], out[i:])


@entry
def explore(
    density: Density,
    direct: int,
    last_call: int,
    rng: RandomState,
    counts: Ints,
    reals: Floats,
    live: Matrix,
    values: Floats,
    slots: Ints,
    centres: Matrix,
    factors: Matrices,
    shares: Floats,
    seams: Floats,
    candidates: Matrix,
    results: Floats,
    walkers: Matrix,
    directions: Matrix,
    walks: Matrix,
    origins: Matrix,
    moved: Floats,
    dead: Matrix,
    levels: Matrix,
    ranks: Floats,
    work: Matrix,
) -> int:
    """Go on until there is a reason to return, and return it.

    With `direct` it calls the density itself, until `N_EVALS` reaches `last_call`; otherwise it
    returns whenever `results` are wanted. It appends to `dead` (a point, its log likelihood and its
    log weight), `levels` (log likelihood, ties and points above) and `ranks` (of new points).
    It adds each finished walk's squared displacement to `moved`.
    """
    batch, tries = len(candidates), 0
    while True:
        while counts[at.PROPOSED] < batch:
            b = counts[at.PROPOSED]
            x = candidates[b]
            if counts[at.SLICES]:
                walker, walk = walkers[b], walks[b]
                if walk[at.REMAINING] == 0 or not _admitted(walk[at.VALUE], counts, reals):
                    _start_walk(rng, counts, live, values, slots, walker, walk)
                    for i in range(len(x)):
                        origins[b, i] = walker[i]
                if walk[at.LOW] == walk[at.HIGH]:
                    start_slice(rng, centres, factors, seams, walker, directions[b], walk, work)
                step_along(rng, seams, walker, directions[b], walk, x)
                counts[at.PROPOSED] += 1
                continue
            if _is_stale(counts, reals):
                return at.STALE
            if tries == _TRIES_BETWEEN_PAUSES:
                return at.PAUSED
            tries += 1
            reals[at.WORK] += reals[at.TRY_COST]
            if try_draw(rng, centres, factors, shares, reals[at.LOG_BOUND], x, work[0]):
                for i in range(len(x)):
                    if seams[i] >= 0.0:
                        x[i] = wrapped(x[i] + seams[i])
                counts[at.PROPOSED] += 1

        while counts[at.VALUED] < batch:
            if not direct or counts[at.N_EVALS] >= last_call:
                return at.NEEDS_VALUES
            evaluate(density, candidates[counts[at.VALUED]], results[counts[at.VALUED] :])
            counts[at.VALUED] += 1
            counts[at.N_EVALS] += 1

        for b in range(batch):
            x, value = candidates[b], results[b]
            if value == math.inf:
                return at.INFINITE
            if math.isnan(value):
                counts[at.N_NAN] += 1
                value = -math.inf
            if counts[at.SLICES]:
                cell = walks[b, at.CELL]
                confined = cell != NO_CELL and _admitted(value, counts, reals)
                if confined and cell_of(x, centres, factors, seams, work) != cell:
                    shrink(walks[b])
                    continue
                found = _continue_walk(counts, reals, values, x, value, walkers[b], walks[b])
                for i in range(len(x) if found else 0):
                    moved[i] += (x[i] - origins[b, i]) ** 2
            else:
                found = _admitted(value, counts, reals)
            if found:
                _hold(rng, counts, reals, live, values, slots, ranks, x, value)
                _settle(counts, reals, live, values, slots, dead, levels)
        reals[at.WORK] += batch
        counts[at.PROPOSED] = counts[at.VALUED] = 0

        if _is_top_plateau(counts, reals):
            return at.EMPTY if reals[at.THRESHOLD] == -math.inf else at.FINISHED
        if values[0] + reals[at.LOG_VOLUME] - reals[at.LOG_Z] < reals[at.LOG_TOLERANCE]:
            return at.FINISHED
        if _is_stale(counts, reals):
            return at.STALE
        if max(counts[at.NEW_DEAD], counts[at.NEW_RANKS]) + len(live) + batch > len(dead):
            return at.PAUSED


@kernel
def _admitted(value: float, counts: Ints, reals: Floats) -> bool:
    return value > reals[at.THRESHOLD] or (
        value == reals[at.THRESHOLD] and counts[at.LEVEL_OPEN] == 1
    )


@kernel
def _is_stale(counts: Ints, reals: Floats) -> bool:
    # Excluded points are not held, so no ellipsoid could be built around them.
    if reals[at.THRESHOLD] == -math.inf and counts[at.LEVEL_OPEN]:
        return False
    return counts[at.PROGRESS] >= counts[at.QUOTA] or reals[at.WORK] >= reals[at.WORK_LIMIT]


@kernel
def _is_top_plateau(counts: Ints, reals: Floats) -> bool:
    patience = counts[at.PATIENCE] * (EXTRA_PATIENCE if reals[at.THRESHOLD] < LOG_ZERO else 1)
    return (
        counts[at.HELD] == counts[at.HELD_TIED]
        and counts[at.N_EVALS] - counts[at.LEVEL_START] >= patience
    )


@kernel
def _count_above(values: Floats, held: int, value: float) -> int:
    above = 0
    for i in range(held):
        above += values[i] > value
    return above


@kernel
def _hold(
    rng: RandomState,
    counts: Ints,
    reals: Floats,
    live: Matrix,
    values: Floats,
    slots: Ints,
    ranks: Floats,
    x: Floats,
    value: float,
) -> None:
    """Add a point to those held, or only count it if there are ties enough to stand for it."""
    held = counts[at.HELD]
    place = _count_above(values, held, value)
    counts[at.ACCEPTED] += 1
    if value == reals[at.THRESHOLD]:
        counts[at.TIES] += 1
        if value == -math.inf or counts[at.HELD_TIED] == counts[at.N_LIVE]:
            return
        counts[at.HELD_TIED] += 1
    else:
        equal = 0
        while place + equal < held and values[place + equal] == value:
            equal += 1
        # Spread over the places that it could take, so that the rank is exactly uniform.
        rank = place + uniform(rng) * (equal + 1)
        ranks[counts[at.NEW_RANKS]] = 1.0 - rank / (held - counts[at.HELD_TIED] + 1)
        counts[at.NEW_RANKS] += 1
        counts[at.PROGRESS] += 1
    slot = slots[held]
    for i in range(held, place, -1):
        values[i], slots[i] = values[i - 1], slots[i - 1]
    values[place], slots[place] = value, slot
    for i in range(len(x)):
        live[slot, i] = x[i]
    counts[at.HELD] += 1


@kernel
def _settle(
    counts: Ints,
    reals: Floats,
    live: Matrix,
    values: Floats,
    slots: Ints,
    dead: Matrix,
    levels: Matrix,
) -> None:
    """Close the level if enough points lie above it, and open the next if enough are held."""
    above, ties, level = (
        counts[at.HELD] - counts[at.HELD_TIED],
        counts[at.TIES],
        reals[at.THRESHOLD],
    )
    enough = counts[at.FEWEST] if ties >= counts[at.PATIENCE] else counts[at.N_LIVE]
    if counts[at.LEVEL_OPEN] and above >= enough:
        # Close to the exact digamma form, which the final estimate uses.
        lost = ties / (above + ties - 0.5)
        log_mass = level + reals[at.LOG_VOLUME] + math.log(lost)
        reals[at.LOG_VOLUME] += math.log1p(-lost)
        if ties:
            row = levels[counts[at.NEW_LEVELS]]
            row[0], row[1], row[2] = level, ties, above
            counts[at.NEW_LEVELS] += 1
            counts[at.PROGRESS] += ties - 1
        if log_mass > -math.inf:
            gap = abs(log_mass - reals[at.LOG_Z])
            reals[at.LOG_Z] = max(log_mass, reals[at.LOG_Z]) + math.log1p(math.exp(-gap))
        dim = live.shape[1]
        for place in range(above, counts[at.HELD]):
            row = dead[counts[at.NEW_DEAD]]
            for i in range(dim):
                row[i] = live[slots[place], i]
            row[dim], row[dim + 1] = level, log_mass - math.log(counts[at.HELD_TIED])
            counts[at.NEW_DEAD] += 1
        counts[at.HELD] = above
        counts[at.HELD_TIED] = counts[at.TIES] = counts[at.LEVEL_OPEN] = 0
    if not counts[at.LEVEL_OPEN] and counts[at.HELD] >= counts[at.N_LIVE]:
        held = counts[at.HELD]
        reals[at.THRESHOLD] = values[held - 1]
        counts[at.HELD_TIED] = counts[at.TIES] = held - _count_above(values, held, values[held - 1])
        counts[at.LEVEL_OPEN], counts[at.LEVEL_START] = 1, counts[at.N_EVALS]


@kernel
def _start_walk(
    rng: RandomState,
    counts: Ints,
    live: Matrix,
    values: Floats,
    slots: Ints,
    walker: Floats,
    walk: Floats,
) -> None:
    place = below(rng, counts[at.HELD])
    for i in range(len(walker)):
        walker[i] = live[slots[place], i]
    walk[at.VALUE], walk[at.FIRST_RANK] = values[place], (place + 0.5) / counts[at.HELD]
    walk[at.REMAINING], walk[at.AXIS] = counts[at.SLICES], below(rng, len(walker))
    walk[at.CELL] = NO_CELL
    walk[at.LOW] = walk[at.HIGH] = 0.0


@kernel
def _continue_walk(
    counts: Ints,
    reals: Floats,
    values: Floats,
    x: Floats,
    value: float,
    walker: Floats,
    walk: Floats,
) -> bool:
    """Move to `x` or shrink the interval, and say whether the walk has ended at `x`.

    A walker that is still above a threshold that has risen is uniform above it, so it walks on.
    """
    if not _admitted(walk[at.VALUE], counts, reals):
        walk[at.REMAINING] = 0
        return False
    if not _admitted(value, counts, reals):
        shrink(walk)
        return False
    for i in range(len(x)):
        walker[i] = x[i]
    walk[at.VALUE], walk[at.LOW], walk[at.HIGH] = value, 0.0, 0.0
    walk[at.REMAINING] -= 1
    if walk[at.REMAINING]:
        return False
    rank = (_count_above(values, counts[at.HELD], value) + 0.5) / (counts[at.HELD] + 1)
    reals[at.MEMORY] += 12.0 * (rank - 0.5) * (walk[at.FIRST_RANK] - 0.5)
    counts[at.WALKS] += 1
    return True
