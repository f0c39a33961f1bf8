"""Spares a black box the candidates that a network is sure would fall below the threshold.

The network learns from the calls that have been made. Like an ellipsoid, the region that it allows
is enlarged until it holds points that it has not seen. It only guides the exploration: the draws of
the importance stage are never screened, so a mistake here cannot bias their estimate.
"""

from __future__ import annotations

import math

import numpy as np

from minippl.inference.engines.nested import network
from minippl.inference.engines.nested.clusters import turn
from minippl.inference.engines.nested.shrinkage import count_slow
from minippl.inference.engines.nested.state import NestedRun
from minippl.inference.kernels import load
from minippl.inference.parts.normal_mixture import squared_distances
from minippl.inference.protocol import Chain

#: The latest calls and thresholds that are kept to learn from.
_MOST_EXAMPLES, _MOST_LEVELS = 16_000, 40
#: One call in so many is never learnt from, and shows how wrong the network can be.
_HELD_OUT_EVERY = 5
#: The share of the live points' values that must differ.
_LEAST_DISTINCT = 0.9
#: Steps of training: for a smooth likelihood that it knows already, and otherwise.
_FEW_STEPS, _MANY_STEPS = 300, 1000
#: The cut lies this many standard deviations of the errors beyond the threshold. They are taken
#: from the held-out calls within `_BAND` of it in depth, of which there must be a few.
_MARGIN, _BAND, _FEWEST_HELD_OUT = 2.0, 1.0, 8
#: With errors above this, the network looks for an input along which the likelihood is rough.
_POOR = 0.6
#: Tries at a draw from the ellipsoids that are made together.
_TRIES = 4096
#: If a candidate takes more tries than this for each step of a walk, walks find them instead.
_TRIES_PER_STEP = 2
#: Ellipsoids fit so bent a region badly and clip its tips, so walks may go this many radii out.
_REACH = 2.0
_WALKERS, _STEPS_PER_DIMENSION, _ACCEPTANCE = 256, 15, 0.25


def note_batch(run: NestedRun) -> None:
    """Keep the batch, all of which has been valued, to learn from."""
    screen, (points, values) = run.screen, run.batch
    is_held_out = (run.calls.total + np.arange(len(values))) % _HELD_OUT_EVERY == 0
    rows = np.column_stack([points, np.where(np.isnan(values), -np.inf, values), is_held_out])
    examples = np.concatenate([screen.examples, rows])
    if (surplus := len(examples) - _MOST_EXAMPLES) > 0:
        is_kept = (np.arange(len(examples)) >= surplus) | (examples[:, -2] > run.level.threshold)
        examples = examples[is_kept]
    screen.examples = examples


def note_level(run: NestedRun) -> None:
    """Keep the threshold and its volume, and drop the screen, which suited the last bound."""
    screen, level = run.screen, run.level
    if level.threshold > screen.levels[:, 0].max(initial=-math.inf):
        levels = np.vstack([screen.levels, [level.threshold, level.log_volume]])
        screen.levels = levels[-_MOST_LEVELS:]
    screen.cut, screen.queue, screen.slow_coordinates = math.inf, screen.queue[:0], 0.0


def can_learn(run: NestedRun) -> bool:
    """Whether there is a slope to learn. On a plateau a value says nothing of how near one is."""
    values = run.held_points()[1]
    return len(run.screen.levels) > 0 and len(np.unique(values)) > _LEAST_DISTINCT * len(values)


def learn(chain: Chain, run: NestedRun) -> None:
    """Train the network and set its cut, unless the calls so far cannot show where that belongs."""
    screen, periodic = run.screen, chain.target.periodic
    inputs = network.inputs_of(screen.examples[:, :-2], periodic)
    depths, is_held_out = _depths(run, screen.examples[:, -2]), screen.examples[:, -1] > 0
    is_witness = is_held_out & (np.abs(depths) < _BAND)
    if is_witness.sum() < _FEWEST_HELD_OUT:
        return
    live, lessons = network.inputs_of(run.held_points()[0], periodic), ~is_held_out

    def trained(model: network.Network, steps: int) -> network.Network:
        return network.trained(model, inputs[lessons], depths[lessons], steps, chain.rng)

    def error(model: network.Network) -> float:
        return float(np.std(model.depths(inputs[is_witness]) - depths[is_witness]))

    is_familiar = len(screen.network.weights) and not len(screen.network.rough)
    model = network.centred_on(screen.network, live, chain.rng)
    # Each table makes a step dearer, so the tables share the steps.
    model = trained(model, _FEW_STEPS if is_familiar else _MANY_STEPS // max(len(model.rough), 1))
    # A table can learn its examples by heart, so it stays only while the held-out calls favour it.
    if len(model.rough):
        model = min(trained(network.without_tables(model), _FEW_STEPS), model, key=error)
    if error(model) > _POOR:
        finer = network.with_rough_input(model, inputs, depths)
        model = model if finer is model else min(model, trained(finer, _MANY_STEPS), key=error)
    if not np.isfinite(model.weights).all():
        screen.network = network.untrained()
        return
    errors = model.depths(inputs[is_witness]) - depths[is_witness]
    screen.cut = float(max(errors.mean() + _MARGIN * errors.std(), model.depths(live).max()))
    screen.network, screen.tries, screen.passed = model, 0, 0
    screen.rough = np.append(screen.rough, model.rough[~np.isin(model.rough, screen.rough)])


def _is_allowed(chain: Chain, run: NestedRun, points: np.ndarray) -> np.ndarray:
    depths = run.screen.network.depths(network.inputs_of(points, chain.target.periodic))
    return depths <= run.screen.cut


def _depths(run: NestedRun, values: np.ndarray) -> np.ndarray:
    """The log of the volume above each log likelihood, over that above the threshold."""
    live, (thresholds, log_volumes) = run.held_points()[1], run.screen.levels.T
    is_past = thresholds < live[0]
    of_live = np.log(1 - np.arange(len(live)) / len(live))
    known = np.append(log_volumes[is_past] - run.level.log_volume, of_live)
    return np.interp(values, np.append(thresholds[is_past], live), known, left=np.inf)


def fill_batch(chain: Chain, run: NestedRun) -> None:
    """Make the next batch of candidates that the screen allows."""
    screen, size = run.screen, len(run.batch.values)
    most_tries = _TRIES_PER_STEP * _steps(chain)
    while len(screen.queue) < size:
        if screen.tries > most_tries * (screen.passed + 10):
            found = _walked(chain, run)
            screen.walked += len(found)
        else:
            found = _drawn(chain, run)
            screen.tries, screen.passed = screen.tries + _TRIES, screen.passed + len(found)
        screen.queue = np.concatenate([screen.queue, found])
    run.batch.candidates[:], screen.queue = screen.queue[:size], screen.queue[size:]
    run.calls.proposed = size
    screen.screened += size


def _drawn(chain: Chain, run: NestedRun) -> np.ndarray:
    points = np.empty((_TRIES, chain.target.cube_dim))
    count = load("nested").draw_in_bound(run.rng, run.bound, points, np.empty(points.shape[1]))
    return points[:count][_is_allowed(chain, run, points[:count])]


def _steps(chain: Chain) -> int:
    return _STEPS_PER_DIMENSION * (chain.target.cube_dim + 2)


def _walked(chain: Chain, run: NestedRun) -> np.ndarray:
    """The ends of random walks from live points, within the screen and near the ellipsoids."""
    rng, bound, periodic = chain.rng, run.bound, list(chain.target.periodic)
    live, steps = run.held_points()[0], _steps(chain)
    points, dim = live[rng.integers(len(live), size=_WALKERS)], live.shape[1]
    origins = points.copy()
    # A move must not depend on where it starts, so any ellipsoid lends its shape.
    shapes = bound.factors[rng.integers(len(bound.factors), size=_TRIES)]
    moves = np.einsum("nij,nj->ni", shapes, rng.standard_normal((_TRIES, dim)))
    moves *= rng.lognormal(0, 0.5, (_TRIES, 1))
    moves, scale, has_moved = np.vstack([moves, -moves]), 1 / dim, np.zeros(_WALKERS, bool)
    for step in range(steps):
        tried = points + scale * moves[rng.integers(len(moves), size=_WALKERS)]
        tried[:, periodic] %= 1
        is_inside = ((tried > 0) & (tried < 1)).all(1)
        rows = np.flatnonzero(is_inside & _is_allowed(chain, run, tried))
        squares = squared_distances(turn(tried[rows], bound.seams), bound.centres, bound.factors)
        rows = rows[squares.min(0) <= _REACH**2]
        points[rows], has_moved[rows] = tried[rows], True
        if step < steps // 4:
            scale *= math.exp(len(rows) / _WALKERS - _ACCEPTANCE)
    moved = np.square(points - origins).sum(0)
    run.screen.slow_coordinates = count_slow(moved, _WALKERS, live, bound.seams)
    if not has_moved.any():
        run.screen.cut += 1
    return points[has_moved]
