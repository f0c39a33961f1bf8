"""The first stage: the live points contract on the peaks. This is the Python half of its kernel."""

from __future__ import annotations

import math

import numpy as np

from minippl.errors import ModelError
from minippl.inference.engines.nested import screening
from minippl.inference.engines.nested.clusters import (
    bounding_ellipsoids,
    encloses,
    fewest_points,
    find_seams,
    reach_ahead,
    turn,
)
from minippl.inference.engines.nested.options import Settings, settings_of
from minippl.inference.engines.nested.reach import is_out_of_reach
from minippl.inference.engines.nested.shrinkage import count_slow
from minippl.inference.engines.nested.state import NestedRun, NestedStage
from minippl.inference.kernels import load
from minippl.inference.kernels.nested_layout import (
    EMPTY,
    INFINITE,
    NEEDS_CANDIDATES,
    NO_CELL,
    STALE,
    Bound,
    Output,
    RowsUsed,
    Rules,
)
from minippl.inference.protocol import Block, Chain

_CALLS_PER_SLICE = 3
#: Ellipsoids are worth this many times a walk's calls, or else the second number of calls for a
#: point: their draws are independent, and keep modes in balance.
_ELLIPSOID_PREMIUM, _ALWAYS_AFFORDABLE = 1.5, 60
#: To return to ellipsoids they must promise to be this much cheaper, or the run would waver.
_RETURN_MARGIN = 2.5
#: A screen is worth its training once a point has cost this many calls.
_WORTH_SCREENING = 4
#: After a screen has proved dearer than slice moves, they go on for this many bounds.
_REST = 4
#: A screen is given up early once it is behind slice moves by this share of its bound's points.
_MOST_ARREARS = 0.15


def explore(chain: Chain, run: NestedRun, last_call: int) -> tuple[int, Block]:
    """Run the kernel once, and return why it stopped and the records that it made."""
    settings, (room, dim) = settings_of(chain), run.live.points.shape
    rules = Rules(
        n_live=settings.n_live,
        fewest=min(settings.n_live, 4 * fewest_points(dim)),
        patience=settings.patience,
        log_tolerance=settings.log_tolerance,
        least_threshold=run.search.hidden_height if run.search.is_pursued else -math.inf,
        try_cost=settings.try_cost,
        # The result is the same either way.
        calls_density=not (chain.prefers_batches or settings.may_screen),
        proposes=not run.screen.is_on,
        last_call=last_call,
    )
    rows, used = 2 * (room + settings.batch_size), RowsUsed.create({})
    output = Output(np.empty((rows, dim + 2)), np.empty((rows, 3)), np.empty(rows), used.pack())
    words, arrays = run.tallies.pack(), (run.live, run.bound, run.batch, run.walks)
    density, work = chain.function("log_likelihood"), np.empty((2, dim))
    try:
        status = load("nested").explore(density, run.rng, rules, words, *arrays, output, work)
    finally:  # Ctrl-C must not leave the numbers behind the arrays
        run.tallies.unpack(words)
    used.unpack(output.used)
    if status == STALE:
        _rebuild(chain, run, settings)
    elif status == NEEDS_CANDIDATES:
        screening.fill_batch(chain, run)
        _end_dear_screen(run)
    elif status == INFINITE:
        refuse_infinite(chain, run.batch.candidates, run.batch.values)
    elif status == EMPTY:
        raise ModelError(
            f"The likelihood was zero or NaN at all {run.calls.total:,} draws from the prior. "
            "Check that the data are possible under the model, or narrow the prior to where "
            "the likelihood is positive."
        )
    return status, {
        "dead": output.dead[: used.dead].copy(),
        "levels": output.levels[: used.levels].copy(),
        "ranks": output.ranks[: used.ranks].copy(),
    }


def refuse_infinite(chain: Chain, points: np.ndarray, values: np.ndarray) -> None:
    """Raise if any log likelihood is +inf, naming the point."""
    if (infinite := values == np.inf).any():
        found = chain.target.prior_transform(points[infinite.argmax()], np.random.default_rng(0))
        place = ", ".join(f"{name} = {found[name]}" for name in chain.target.latents)
        raise ModelError(f"The log likelihood is +inf at {place}, so the evidence is undefined.")


def _rebuild(chain: Chain, run: NestedRun, settings: Settings) -> None:
    """Bound the points held, and choose how to find the next ones."""
    points, options = run.held_points()[0], chain.options
    if is_out_of_reach(points, chain.target.periodic):
        run.stage = NestedStage.OUT_OF_REACH
        return
    _note_slow_coordinates(run, points)
    seams = find_seams(points, chain.target.periodic)
    points = turn(points, seams)
    ellipsoids = bounding_ellipsoids(points, run.level.log_volume, options.enlarge)
    if run.search.is_pursued:
        run.search.is_pursued = encloses(*ellipsoids[:2], turn(run.search.hidden_peak[None], seams))

    affordable = max(_ELLIPSOID_PREMIUM * _CALLS_PER_SLICE * settings.slices, _ALWAYS_AFFORDABLE)
    if options.sampler == "auto":
        slicing = _prefers_slices(run, ellipsoids[2], affordable, settings.try_cost)
    else:
        slicing = options.sampler == "slice"
    wants_screen = settings.may_screen and _wants_screen(run, slicing)
    slicing = slicing and not wants_screen
    centres, factors, log_volumes = ellipsoids if slicing else reach_ahead(*ellipsoids, points[-1])
    log_volume = float(np.logaddexp.reduce(log_volumes))
    shares = np.cumsum(np.exp(log_volumes - log_volume))
    if not run.bound.slices:
        run.walks.remaining[:] = 0
    run.walks.cell[:] = NO_CELL
    run.bound = Bound(centres, factors, shares, log_volume, seams, settings.slices * slicing)
    use = run.bound_use
    use.accepted, use.turnover, use.cost = 0, 0, 0.0
    use.turnover_limit = max(len(points) // 2, 1)
    use.cost_limit = affordable * use.turnover_limit if options.sampler == "auto" else math.inf
    run.calls.proposed = 0
    if settings.may_screen:
        screening.note_level(run)
    if wants_screen:
        screening.learn(chain, run)


def _wants_screen(run: NestedRun, prefers_slices: bool) -> bool:
    """Whether to screen the next bound's draws, by what a point cost under the last."""
    screen, use = run.screen, run.bound_use
    if not screening.can_learn(run):
        return False
    if run.bound.slices:
        screen.rest -= 1
        return not prefers_slices or screen.rest <= 0
    if not screen.is_on:
        return use.cost > _WORTH_SCREENING * use.accepted
    screen.rest = _REST
    unscreened = use.cost * screen.tries > _WORTH_SCREENING * use.accepted * screen.passed
    return not prefers_slices and (unscreened or use.cost > _WORTH_SCREENING * use.accepted)


def _end_dear_screen(run: NestedRun) -> None:
    """End the bound with this batch, if its points have cost clearly more than is affordable."""
    use = run.bound_use
    if use.cost > use.cost_limit * (use.accepted / use.turnover_limit + _MOST_ARREARS):
        use.cost_limit = use.cost


def _prefers_slices(
    run: NestedRun, log_volumes: np.ndarray, affordable: float, try_cost: float
) -> bool:
    """Whether a new point from ellipsoids of these volumes would cost too many calls."""
    use = run.bound_use
    if run.bound.slices:
        log_tries = min(np.logaddexp.reduce(log_volumes), 0) - run.level.log_volume
        return bool(log_tries > math.log(affordable / _RETURN_MARGIN / (1 + try_cost)))
    # After a plateau the cost so far says nothing about the region that is left.
    left_plateau = use.turnover > use.accepted or not use.turnover_limit
    return not left_plateau and use.cost > affordable * use.accepted


def _note_slow_coordinates(run: NestedRun, points: np.ndarray) -> None:
    """Add up the slow coordinates of the walks, by slices or in a screen, under the last bound."""
    moved, count, slow = run.walks.displacement, run.bound_use.accepted, run.screen.slow_coordinates
    if run.bound.slices and count:
        slow = count_slow(moved, count, points, run.bound.seams)
        moved[:] = 0
    run.walk_totals.slow_coordinates += count * slow
