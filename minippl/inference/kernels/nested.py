"""The loop of nested sampling: propose a batch of candidates, value them, and absorb them.

The run rises through levels. While a level is open, draws at its likelihood are counted as ties
and draws above it are kept, until `n_live` lie above. The tied points then die together, and the
numbers at and above the level measure its share of the volume without bias, plateau or not.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.ellipsoids import split_into_clusters, try_draw
from minippl.inference.kernels.nested_layout import (
    EMPTY,
    FINISHED,
    INFINITE,
    NEEDS_CANDIDATES,
    NEEDS_VALUES,
    NO_CELL,
    PAUSED,
    STALE,
    Bound,
    BoundUse,
    CandidateBatch,
    Level,
    LivePoints,
    Output,
    RowsUsed,
    Rules,
    Tallies,
    Walks,
)
from minippl.inference.kernels.pointers import record_at
from minippl.inference.kernels.random import below, uniform
from minippl.inference.kernels.slices import cell_of, shrink, start_slice, step_along, wrapped
from minippl.jit.dialect import (
    Density,
    Floats,
    Matrix,
    RandomState,
    entry,
    evaluate,
    inlined,
    kernel,
)

__all__ = ["draw_in_bound", "evaluate_all", "explore", "split_into_clusters"]

_TRIES_BETWEEN_PAUSES = 50_000
#: Users write numbers below this to mean "impossible", so such a plateau is searched for longer.
_LOG_ZERO = -1e20
#: How many times longer.
_EXTRA_PATIENCE = 100

tallies_at, rows_used_at = record_at(Tallies), record_at(RowsUsed)


@entry
def evaluate_all(density: Density, points: Matrix, out: Floats) -> None:
    """The log likelihood of each point."""
    for i in range(len(points)):
        evaluate(density, points[i], out[i:])


@entry
def draw_in_bound(rng: RandomState, bound: Bound, out: Matrix, work: Floats) -> int:
    """Try once for each row of `out`, put the draws first, and return their number."""
    count = 0
    for _ in range(len(out)):
        count += _propose_in_bound(rng, bound, out[count], work)
    return count


@entry
def explore(
    density: Density,
    rng: RandomState,
    rules: Rules,
    words: Floats,
    live: LivePoints,
    bound: Bound,
    batch: CandidateBatch,
    walks: Walks,
    output: Output,
    work: Matrix,
) -> int:
    """Go on until there is a reason to return, and return it. `work` has two rows."""
    tallies, used = tallies_at(words), rows_used_at(output.used)
    level, use, calls = tallies.level, tallies.bound_use, tallies.calls
    size, tries = len(batch.values), 0
    while True:
        while calls.proposed < size:
            x = batch.candidates[calls.proposed]
            if bound.slices:
                _propose_step(rng, level, live, bound, walks, calls.proposed, x, work)
                calls.proposed += 1
                continue
            if _is_stale(level, use):
                return STALE
            if not rules.proposes:
                return NEEDS_CANDIDATES
            if tries == _TRIES_BETWEEN_PAUSES:
                return PAUSED
            tries += 1
            use.cost += rules.try_cost
            calls.proposed += _propose_in_bound(rng, bound, x, work[0])

        while calls.valued < size:
            if not rules.calls_density or calls.total >= rules.last_call:
                return NEEDS_VALUES
            evaluate(density, batch.candidates[calls.valued], batch.values[calls.valued :])
            calls.valued += 1
            calls.total += 1

        for b in range(size):
            x, value = batch.candidates[b], batch.values[b]
            if value == math.inf:
                return INFINITE
            if math.isnan(value):
                calls.nan += 1
                value = -math.inf
            if bound.slices:
                is_new = _continue_walk(tallies, live, bound, walks, b, x, value, work)
            else:
                is_new = _admitted(value, level)
            if is_new:
                _hold(rng, rules.n_live, tallies, live, output, x, value)
                _close_level_if_due(rules, tallies, live, output)
                _open_level_if_due(rules.n_live, level, live, calls.total)
        use.cost += size
        calls.proposed = calls.valued = 0

        if _is_top_plateau(level, calls.total, rules.patience):
            return EMPTY if level.threshold == -math.inf else FINISHED
        log_remainder = live.values[0] + level.log_volume - level.log_z
        if log_remainder < rules.log_tolerance and level.threshold >= rules.least_threshold:
            return FINISHED
        if _is_stale(level, use):
            return STALE
        if max(used.dead, used.ranks) + len(live.values) + size > len(output.dead):
            return PAUSED


@kernel
def _admitted(value: float, level: Level) -> bool:
    return value > level.threshold or (value == level.threshold and level.is_open)


@kernel
def _is_stale(level: Level, use: BoundUse) -> bool:
    # Excluded points are not held, so no ellipsoid could be built around them.
    if level.threshold == -math.inf and level.is_open:
        return False
    return use.turnover >= use.turnover_limit or use.cost >= use.cost_limit


@kernel
def _is_top_plateau(level: Level, calls: int, patience: int) -> bool:
    if level.threshold < _LOG_ZERO:
        patience *= _EXTRA_PATIENCE
    return level.held == level.held_tied and calls - level.opened_at >= patience


@kernel
def _count_above(values: Floats, held: int, value: float) -> int:
    above = 0
    for i in range(held):
        above += values[i] > value
    return above


@inlined
def _propose_in_bound(rng: RandomState, bound: Bound, x: Floats, work: Floats) -> bool:
    if not try_draw(rng, bound.centres, bound.factors, bound.shares, bound.log_volume, x, work):
        return False
    for i in range(len(x)):
        if bound.seams[i] >= 0.0:
            x[i] = wrapped(x[i] + bound.seams[i])
    return True


@inlined
def _hold(
    rng: RandomState,
    n_live: int,
    tallies: Tallies,
    live: LivePoints,
    output: Output,
    x: Floats,
    value: float,
) -> None:
    """Add a point to those held, or only count it if there are ties enough to stand for it."""
    level, use, used = tallies.level, tallies.bound_use, rows_used_at(output.used)
    values, slots, held = live.values, live.slots, level.held
    place = _count_above(values, held, value)
    use.accepted += 1
    if value == level.threshold:
        level.ties += 1
        if value == -math.inf or level.held_tied == n_live:
            return
        level.held_tied += 1
    else:
        equal = 0
        while place + equal < held and values[place + equal] == value:
            equal += 1
        # Spread over the places that it could take, so that the rank is exactly uniform.
        rank = place + uniform(rng) * (equal + 1)
        output.ranks[used.ranks] = 1.0 - rank / (held - level.held_tied + 1)
        used.ranks += 1
        use.turnover += 1
    slot = slots[held]
    for i in range(held, place, -1):
        values[i], slots[i] = values[i - 1], slots[i - 1]
    values[place], slots[place] = value, slot
    for i in range(len(x)):
        live.points[slot, i] = x[i]
    level.held += 1


@inlined
def _close_level_if_due(rules: Rules, tallies: Tallies, live: LivePoints, output: Output) -> None:
    """Let the tied points die, if enough lie above them."""
    level, used, dim = tallies.level, rows_used_at(output.used), live.points.shape[1]
    above, ties = level.held - level.held_tied, level.ties
    if not level.is_open or above < (rules.fewest if ties >= rules.patience else rules.n_live):
        return
    # Close to the exact digamma form, which the final estimate uses.
    lost = ties / (above + ties - 0.5)
    log_mass = level.threshold + level.log_volume + math.log(lost)
    level.log_volume += math.log1p(-lost)
    if ties:
        row = output.levels[used.levels]
        row[0], row[1], row[2] = level.threshold, ties, above
        used.levels += 1
        tallies.bound_use.turnover += ties - 1
    if log_mass > -math.inf:
        gap = abs(log_mass - level.log_z)
        level.log_z = max(log_mass, level.log_z) + math.log1p(math.exp(-gap))
    for place in range(above, level.held):
        row = output.dead[used.dead]
        for i in range(dim):
            row[i] = live.points[live.slots[place], i]
        row[dim], row[dim + 1] = level.threshold, log_mass - math.log(level.held_tied)
        used.dead += 1
    level.held = above
    level.held_tied = level.ties = 0
    level.is_open = False


@inlined
def _open_level_if_due(n_live: int, level: Level, live: LivePoints, calls: int) -> None:
    """Raise the threshold to the lowest point, if enough are held."""
    if not level.is_open and level.held >= n_live:
        level.threshold = live.values[level.held - 1]
        level.ties = level.held - _count_above(live.values, level.held, level.threshold)
        level.held_tied = level.ties
        level.is_open, level.opened_at = True, calls


@inlined
def _propose_step(
    rng: RandomState,
    level: Level,
    live: LivePoints,
    bound: Bound,
    walks: Walks,
    b: int,
    x: Floats,
    work: Matrix,
) -> None:
    """The next point that walk `b` tries. A walk that has ended starts again at a live point."""
    if walks.remaining[b] == 0 or not _admitted(walks.values[b], level):
        place = below(rng, level.held)
        for i in range(len(x)):
            walks.origins[b, i] = walks.points[b, i] = live.points[live.slots[place], i]
        walks.values[b], walks.first_rank[b] = live.values[place], (place + 0.5) / level.held
        walks.remaining[b], walks.axis[b] = bound.slices, below(rng, len(x))
        walks.cell[b] = NO_CELL
        walks.low[b] = walks.high[b] = 0.0
    if walks.low[b] == walks.high[b]:
        start_slice(rng, bound, walks, b, work)
    step_along(rng, bound.seams, walks, b, x)


@inlined
def _continue_walk(
    tallies: Tallies,
    live: LivePoints,
    bound: Bound,
    walks: Walks,
    b: int,
    x: Floats,
    value: float,
    work: Matrix,
) -> bool:
    """Move walk `b` to `x` or shrink its interval, and say whether the walk has ended at `x`.

    A walker that is still above a threshold that has risen is uniform above it, so it walks on.
    """
    level, totals = tallies.level, tallies.walk_totals
    if not _admitted(walks.values[b], level):
        walks.remaining[b] = 0
        return False
    cell = walks.cell[b]
    if not _admitted(value, level) or (cell != NO_CELL and cell_of(x, bound, work) != cell):
        shrink(walks, b)
        return False
    for i in range(len(x)):
        walks.points[b, i] = x[i]
    walks.values[b], walks.low[b], walks.high[b] = value, 0.0, 0.0
    walks.remaining[b] -= 1
    if walks.remaining[b]:
        return False
    rank = (_count_above(live.values, level.held, value) + 0.5) / (level.held + 1)
    # A uniform rank has the variance 1 / 12.
    totals.rank_product += 12.0 * (rank - 0.5) * (walks.first_rank[b] - 0.5)
    totals.count += 1
    for i in range(len(x)):
        walks.displacement[i] += (x[i] - walks.origins[b, i]) ** 2
    return True
