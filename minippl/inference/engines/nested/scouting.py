"""Looks for modes that the exploration lost, and hands those that matter to the importance stage.

There are three leads. An island of live points that died out, or a lone stray, may have had further
to go. Where the likelihood has many peaks along a coordinate, a posterior point with that one drawn
afresh may land on another. From both, `climbs` finds and weighs the mode. And exchanging like parts
gives copies of the known modes. What is found only shapes the proposal, so it adds no bias.
"""

from __future__ import annotations

import math

import numpy as np

from minippl.inference.engines.nested import importance, symmetry
from minippl.inference.engines.nested.climbs import climb_from, no_climb
from minippl.inference.engines.nested.losses import is_crowded
from minippl.inference.engines.nested.options import settings_of
from minippl.inference.engines.nested.state import NestedRun, NestedStage, Task
from minippl.inference.protocol import Chain

#: As shares of the exploration's calls: the most for exchanges, and for climbs.
_EXCHANGE_SHARE, _CLIMB_SHARE = 0.05, 0.6
_LOT, _KEPT_HITS, _MOST_HITS_CLIMBED = 4096, 64, 8
#: The chance that a second coordinate is redrawn too, and that it is then an angle, if any is.
_WITH_PARTNER, _PARTNER_IS_ANGLE = 0.75, 0.6
#: A hit whose log likelihood is this far below the posterior's, plus one per dimension, is no lead.
_DEEPEST_HIT = 15
#: A hit's mode may be narrower than the known ones, so its climb begins at this part of their size.
_HIT_WIDTH = 0.3
_MOST_GENERATIONS, _SETTLED_GENERATIONS = 80, 4
#: A climb may yet gain this many times the spread of its log likelihoods.
_HOPE = 4
#: The log of the least share of the posterior that is worth recovering.
_LOG_NOTABLE = math.log(1e-3)
_SAMPLE, _MOST_COPIES = 200, 5


def begin(chain: Chain, run: NestedRun) -> None:
    """Start scouting, if there is reason to. The proposal has been fitted."""
    scouts, target, settings = run.scouting, chain.target, settings_of(chain)
    if not (chain.options.importance and run.importance.draws_left):
        return
    modes = len(np.unique(run.importance.proposal.modes))
    is_rugged = _roughness(chain, run).any() or is_crowded(modes, settings.n_live)
    if not (is_rugged or len(run.losses.strays) or target.expensive):
        return
    scouts.explored, run.stage = run.calls.total, NestedStage.SCOUTING
    scouts.redraws_left = int(settings.redraw_share * scouts.explored) if is_rugged else 0
    # A compiled model's copies are counted when its runs are pooled. On a flat top, an exchange
    # that keeps the value shows no symmetry.
    is_peaked = run.live.values[0] > run.live.values[1]
    if target.expensive and is_peaked and len(orders := _exchanges(chain, run)):
        _ask(run, Task.EXCHANGE, run.held_points()[0][-1][orders])
    else:
        _next_task(chain, run)


def waiting_points(run: NestedRun) -> np.ndarray:
    """The points whose likelihoods are wanted."""
    return run.scouting.points[len(run.scouting.values) :]


def take_values(chain: Chain, run: NestedRun, values: np.ndarray) -> None:
    """Record the log likelihoods of the first waiting points."""
    scouts = run.scouting
    scouts.values = np.append(scouts.values, np.where(np.isfinite(values), values, -np.inf))
    if len(scouts.values) < len(scouts.points):
        return
    if scouts.task == Task.EXCHANGE and len(images := _images_of_other_modes(chain, run)):
        scouts.task, scouts.points = Task.CONFIRM, np.vstack([scouts.points, images])
        return
    if scouts.task in (Task.EXCHANGE, Task.CONFIRM):
        _recover_copies(chain, run)
    elif scouts.task == Task.REDRAW:
        _keep_hits(chain, run)
    elif _climbs_on(chain, run):
        _ask(run, Task.CLIMB, scouts.climb.draw(chain.rng, len(run.batch.values)))
        return
    _next_task(chain, run)


def _ask(run: NestedRun, task: Task, points: np.ndarray) -> None:
    scouts = run.scouting
    scouts.task, scouts.points, scouts.values = task, np.ascontiguousarray(points), np.zeros(0)


def _next_task(chain: Chain, run: NestedRun) -> None:
    scouts, periodic = run.scouting, chain.target.periodic
    if scouts.redraws_left:
        count = min(scouts.redraws_left, _LOT)
        scouts.redraws_left -= count
        _ask(run, Task.REDRAW, _redrawn(chain, run, count))
        return
    can_afford = scouts.climbed < _CLIMB_SHARE * scouts.explored
    if can_afford and len(scouts.hits) and scouts.hits_climbed < _MOST_HITS_CLIMBED:
        start, scouts.hits = scouts.hits[0, :-1], scouts.hits[1:]
        scouts.hits_climbed += 1
        scouts.climb = climb_from(start, _main_mode(chain, run), periodic)
        scouts.climb.factor *= _HIT_WIDTH
    elif can_afford and len(run.losses.islands):
        island, run.losses.islands = run.losses.islands[-1], run.losses.islands[:-1]
        scouts.climb = climb_from(island[-1], island, periodic)
    elif can_afford and len(run.losses.strays):
        island, run.losses.strays = run.losses.strays[-1], run.losses.strays[:-1]
        scouts.climb = climb_from(island[-1], island, periodic)
    else:
        scouts.unexplained += len(run.losses.islands)
        scouts.climb, run.stage = no_climb(chain.target.cube_dim), NestedStage.IMPORTANCE
        _ask(run, Task.CLIMB, scouts.points[:0])
        return
    _ask(run, Task.CLIMB, scouts.climb.draw(chain.rng, len(run.batch.values)))


def _main_mode(chain: Chain, run: NestedRun) -> np.ndarray:
    points = importance.posterior_sample(chain, run, _SAMPLE)[0]
    modes = run.importance.proposal.evaluate(points)[1]
    own = points[modes == np.bincount(modes).argmax()]
    return own if len(own) > 1 else points


def _exchanges(chain: Chain, run: NestedRun) -> np.ndarray:
    orders = symmetry.candidates(chain.target.cube_dim)
    return orders[: int(_EXCHANGE_SHARE * run.scouting.explored)]


def _passed_exchanges(chain: Chain, run: NestedRun) -> np.ndarray:
    """The first few that have kept the best point's value."""
    orders = _exchanges(chain, run)
    has_passed = symmetry.is_same(run.scouting.values[: len(orders)], run.live.values[0])
    return orders[has_passed][:_MOST_COPIES]


def _images_of_other_modes(chain: Chain, run: NestedRun) -> np.ndarray:
    """Each other mode's top in each of those orders, since an exchange may hold in one only."""
    tops = importance.other_tops(chain, run)[0]
    return tops[:, _passed_exchanges(chain, run)].reshape(-1, chain.target.cube_dim)


def _recover_copies(chain: Chain, run: NestedRun) -> None:
    """Add the images of the posterior under the exchanges that keep the value of every mode."""
    orders, heights = _passed_exchanges(chain, run), importance.other_tops(chain, run)[1]
    of_images = run.scouting.values[len(_exchanges(chain, run)) :]
    holds = symmetry.is_same(of_images.reshape(len(heights), len(orders)), heights[:, None])
    group = symmetry.group_of(list(orders[holds.all(axis=0)]), [], chain.target.cube_dim)
    points, values = importance.posterior_sample(chain, run, _SAMPLE)
    log_weights = np.full(_SAMPLE, importance.log_explored(run) - math.log(_SAMPLE))
    for order in group[1 : 1 + _MOST_COPIES]:
        _recover(chain, run, np.column_stack([points[:, order], values, log_weights]))


def _roughness(chain: Chain, run: NestedRun) -> np.ndarray:
    """For each coordinate, how many signs there have been of many peaks along it."""
    signs = run.losses.deaths.astype(float)
    periodic = list(chain.target.periodic)
    axis_of_input = [*np.delete(np.arange(len(signs)), periodic), *periodic, *periodic]
    for rough in run.screen.rough:
        signs[axis_of_input[rough]] += 1 + signs.max()
    return signs


def _redrawn(chain: Chain, run: NestedRun, count: int) -> np.ndarray:
    """Posterior points with a rough coordinate, and often one more, drawn from the prior."""
    rng, dim, periodic = chain.rng, chain.target.cube_dim, chain.target.periodic
    points, signs = importance.posterior_sample(chain, run, count)[0], _roughness(chain, run)
    chances = np.sqrt(signs) + 1 / dim
    axes, partners = rng.choice(dim, count, p=chances / chances.sum()), rng.choice(dim, count)
    if periodic:  # another period needs another phase
        is_angle = rng.random(count) < _PARTNER_IS_ANGLE
        partners = np.where(is_angle, rng.choice(periodic, count), partners)
    for own in axes, np.where(rng.random(count) < _WITH_PARTNER, partners, axes):
        points[np.arange(count), own] = rng.uniform(np.finfo(float).tiny, 1, count)
    return points


def _keep_hits(chain: Chain, run: NestedRun) -> None:
    """Keep the highest of the redrawn points that the proposal would hardly ever draw."""
    scouts = run.scouting
    usual = np.median(importance.posterior_sample(chain, run, _SAMPLE)[1])
    least = usual - _DEEPEST_HIT - chain.target.cube_dim
    rows = np.column_stack([scouts.points, scouts.values])[scouts.values > least]
    rows = np.vstack([scouts.hits, rows[~_is_known(chain, run, rows[:, :-1], rows[:, -1])]])
    scouts.hits = rows[np.argsort(-rows[:, -1], kind="stable")[:_KEPT_HITS]]


def _is_known(chain: Chain, run: NestedRun, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whether each point is on a mode of the proposal, or on the slopes that its widths cover."""
    log_density = run.importance.proposal.evaluate(points)[0]
    is_covered = log_density > 0  # likelier than under the prior
    return is_covered & ~importance.is_underserved(run, values - log_density)


def _climbs_on(chain: Chain, run: NestedRun) -> bool:
    """Take a generation's values, and say whether the climb needs another."""
    scouts = run.scouting
    climb, points, values = scouts.climb, scouts.points, scouts.values
    log_ratios = climb.adapt(points, values)
    scouts.climbed += len(values)
    if climb.settled == _SETTLED_GENERATIONS:
        sample = climb.sample.copy()
        sample[:, -1] -= math.log(len(sample))
        _recover(chain, run, sample)
        return False
    if values.max() > -np.inf and climb.generations > 1:
        spread = values.max() - np.median(values[values > -np.inf])
        if log_ratios.max() + _HOPE * spread < importance.log_explored(run) + _LOG_NOTABLE:
            return False
        if _has_joined_known_mode(chain, run):
            return False
    scouts.unexplained += climb.generations == _MOST_GENERATIONS
    return climb.generations < _MOST_GENERATIONS


def _has_joined_known_mode(chain: Chain, run: NestedRun) -> bool:
    best = [int(run.scouting.values.argmax())]
    point, value = run.scouting.points[best], run.scouting.values[best]
    is_high = value[0] >= importance.posterior_sample(chain, run, _SAMPLE)[1].min()
    return bool(is_high and _is_known(chain, run, point, value)[0])


def _recover(chain: Chain, run: NestedRun, sample: np.ndarray) -> None:
    """Add a mode's points, values and log masses to the proposal, if it has missed enough of it."""
    scouts, points, values = run.scouting, sample[:, :-2], sample[:, -2]
    log_density = run.importance.proposal.evaluate(points)[0]
    is_missed = importance.is_missed(run, values - log_density)
    log_mass = float(np.logaddexp.reduce(sample[:, -1]))
    log_missed = float(np.logaddexp.reduce(sample[is_missed, -1], initial=-np.inf))
    if log_missed < max(importance.log_explored(run) + _LOG_NOTABLE, log_mass - math.log(2)):
        return
    run.search.highest = max(run.search.highest, float(values.max()))
    importance.add_mode(chain, run, sample[values > -np.inf], log_missed)
    scouts.hits = scouts.hits[~_is_known(chain, run, scouts.hits[:, :-1], scouts.hits[:, -1])]
