"""Looks for a narrow peak on top of a broad one, before the exploration is allowed to stop.

The usual rule stops when the best live point, over all of the volume that is left, would add
little. A spike that no live point has met defeats it (Skilling 2006, section 16). But going uphill
from the live points costs a few calls for each factor of e in volume, where they cost hundreds.
So an evolution strategy (Hansen 2016, with a fixed shape) goes ahead, and then probes scatter
around the top that it found. If the likelihood rises faster there than it has so far, the
exploration must go on to that height.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from minippl.inference.engines.nested.clusters import (
    bounding_ellipsoids,
    find_seams,
    inside_cube,
    turn,
)
from minippl.inference.engines.nested.options import settings_of
from minippl.inference.engines.nested.state import Ascent, NestedRun, NestedStage
from minippl.inference.parts.normal_mixture import squared_distances
from minippl.inference.protocol import Chain

#: A spike may stand on a spike. An unbounded likelihood must not be chased for ever, though.
_MOST_ROUNDS = 3
#: A log likelihood is unexpected if it is this much above what was foreseen.
_MARGIN = 2.0
#: On one peak, even an unbounded one, each closer approach gains no more than the last did. The
#: gains are known only roughly, so this many times the last is foreseen.
_GAIN_ALLOWANCE = 1.5
#: Nor is a gain believed to fall faster than this from one to the next; a smooth top's does.
_FASTEST_FLATTENING = 0.5
#: Small generations need the fewest calls, but a `batch_size` that was given asks for larger ones.
_FEWEST_OFFSPRING, _MOST_OFFSPRING = 12, 64
#: The best quarter of a generation become parents.
_OFFSPRING_PER_PARENT = 4
#: The share of each move in the path, and how strongly the path's length changes the step.
_PATH_RATE, _STEP_GAIN = 0.8, 0.5
#: The log of the most that a step may grow in one generation.
_MOST_GROWTH = 0.5
#: Log likelihoods that differ by less than this fraction are the same but for rounding.
_ROUNDING = 1e-14


def begin_search(chain: Chain, run: NestedRun) -> bool:
    """Choose the best point of each of the best clusters. False if the run has searched enough."""
    search = run.search
    search.is_pursued = False
    if search.rounds == _MOST_ROUNDS:
        return False
    points, values = (array[::-1] for array in run.held_points())
    turned = turn(points, find_seams(points, chain.target.periodic))
    centres, factors, _ = bounding_ellipsoids(turned, run.level.log_volume, 1.0)
    cluster = squared_distances(turned, centres, factors).argmin(0)
    firsts = np.sort(np.unique(cluster, return_index=True)[1])
    chosen = firsts[: settings_of(chain).ascents][::-1]  # the best goes last, and is probed
    search.starts = np.column_stack([points[chosen], values[chosen]])
    search.factors, search.rounds = factors[cluster[chosen]], search.rounds + 1
    run.stage = NestedStage.SEARCHING
    _begin_ascent(chain, run)
    return True


def waiting_points(chain: Chain, run: NestedRun) -> np.ndarray:
    """The points of this generation whose likelihoods are wanted."""
    ascent = run.search.ascent
    points = _in_cube(chain, run, ascent.centre + ascent.step * ascent.offsets)
    return points[len(ascent.values) :]


def take_values(chain: Chain, run: NestedRun, values: np.ndarray) -> bool:
    """Record the log likelihoods of the first waiting points, and say if the search is over."""
    search, ascent = run.search, run.search.ascent
    # So far from the posterior's bulk a formula may overflow, which says nothing of the evidence.
    ascent.values = np.append(ascent.values, np.where(np.isfinite(values), values, -np.inf))
    if len(ascent.values) < len(ascent.offsets):
        return False
    if ascent.is_probing:
        best = ascent.values.argmax()
        if ascent.values[best] > search.highest + _MARGIN:
            height = float(ascent.values[best])
            _pursue(chain, run, ascent.centre + ascent.offsets[best], height, top=height)
        return True
    is_level = ascent.values.min() >= ascent.values.max() - _ROUNDING * abs(ascent.values.max())
    search.highest = max(search.highest, float(ascent.values.max()))
    _select(ascent)
    if not (is_level or _has_arrived(chain, ascent)):
        _breed(chain, ascent)
        return False
    _judge_trail(chain, run)
    if len(search.starts) > 1:
        search.starts, search.factors = search.starts[1:], search.factors[1:]
        _begin_ascent(chain, run)
    else:
        _scatter_probes(chain, ascent)
    return False


def missed_height(run: NestedRun) -> float | None:
    """The log likelihood of a peak that was seen, but that the live points never reached."""
    search, best = run.search, run.live.values[0]
    if run.importance.highest > max(search.highest, best) + _MARGIN:
        return run.importance.highest
    return search.hidden_height if search.hidden_height > best else None


def _begin_ascent(chain: Chain, run: NestedRun) -> None:
    dim, nothing = chain.target.cube_dim, np.zeros(0)
    trail = np.append(np.zeros(dim), run.search.starts[0, -1])[None]
    ascent = Ascent(np.zeros(dim), _first_step(dim), np.zeros(dim), nothing, nothing, trail)
    run.search.ascent = ascent
    _breed(chain, ascent)


def _first_step(dim: int) -> float:
    """Half the standard deviation of a uniform ball of radius 1."""
    return 0.5 / math.sqrt(dim + 2)


def _breed(chain: Chain, ascent: Ascent) -> None:
    count = min(max(chain.options.batch_size or 0, _FEWEST_OFFSPRING), _MOST_OFFSPRING)
    ascent.offsets = chain.rng.standard_normal((count, len(ascent.centre)))
    ascent.values = np.zeros(0)


def _scatter_probes(chain: Chain, ascent: Ascent) -> None:
    """Points at all distances within the cluster, and most of them well inside its edge."""
    count, dim = settings_of(chain).probes, len(ascent.centre)
    directions = chain.rng.standard_normal((count, dim))
    depths = chain.rng.exponential(1 + dim / 2, count)
    ascent.offsets = (
        directions * (np.exp(-depths / dim) / np.linalg.norm(directions, axis=1))[:, None]
    )
    ascent.step, ascent.values, ascent.is_probing = 1.0, np.zeros(0), True


def _select(ascent: Ascent) -> None:
    """Move to the mean of the best points. Moves that cancel shorten the step."""
    parents = np.argsort(-ascent.values, kind="stable")[
        : len(ascent.values) // _OFFSPRING_PER_PARENT
    ]
    # The last parent, since beside a singularity the first one's height is a matter of luck.
    place = ascent.centre + ascent.step * ascent.offsets[parents[-1]]
    ascent.trail = np.vstack([ascent.trail, np.append(place, ascent.values[parents[-1]])])
    move = ascent.offsets[parents].mean(0)
    ascent.centre = ascent.centre + ascent.step * move
    # With no selection, the path would be standard normal.
    weight = math.sqrt(_PATH_RATE * (2 - _PATH_RATE) * len(parents))
    ascent.path = (1 - _PATH_RATE) * ascent.path + weight * move
    length = math.sqrt(ascent.path @ ascent.path / len(move))
    ascent.step *= math.exp(min(_STEP_GAIN * math.sqrt(len(parents)) * (length - 1), _MOST_GROWTH))


def _has_arrived(chain: Chain, ascent: Ascent) -> bool:
    """Whether the step is fine enough, or the ascent has taken twice what a round peak needs."""
    finest, dim = settings_of(chain).finest_width, len(ascent.centre)
    generations = -math.log(finest) * (6 + 24 * dim / len(ascent.offsets))
    return ascent.step < finest * _first_step(dim) or len(ascent.trail) > generations


def _in_cube(chain: Chain, run: NestedRun, positions: np.ndarray) -> np.ndarray:
    """The ascent's positions as points of the cube, whose faces are mirrors unless periodic."""
    points = run.search.starts[0, :-1] + positions @ run.search.factors[0].T
    periodic = list(chain.target.periodic)
    points[:, periodic] %= 1
    points = np.abs(points)
    return inside_cube(np.where(points > 1, 1 - np.abs(points % 2 - 1), points))


def _judge_trail(chain: Chain, run: NestedRun) -> None:
    """Pursue the top of the ascent, if the way there was steeper than the live points foresaw."""
    ascent, live_values = run.search.ascent, run.held_points()[1]
    positions, heights = ascent.trail[:, :-1], ascent.trail[:, -1]
    dim, top = positions.shape[1], float(heights.max())
    distances = np.linalg.norm(positions - positions[heights.argmax()], axis=1)
    distances = np.maximum(distances, ascent.step)
    # The live points lie one factor of e in volume above the lowest, on average.
    slope = dim * float(np.mean(live_values - live_values[0]))
    if _steepens(np.log(distances[0] / distances), heights, slope):
        # Most of a round peak's mass lies dim / 2 below its top.
        goal = top - min(max(dim / 6, 1), (top - heights[0]) / 2)
        _pursue(chain, run, positions[np.argmax(heights >= goal)], goal, top)


def _steepens(closeness: np.ndarray, heights: np.ndarray, first_slope: float) -> bool:
    """Whether the heights gain more than foreseen, from the start or from some later point on.

    `closeness` counts the factors of e by which each point is nearer to the top than the start is.
    """
    limits = np.arange(1, math.ceil(closeness.max()) + 1)
    best_within = np.where(closeness <= limits[:, None], heights, -np.inf).argmax(1)
    slope = first_slope
    for before, after in itertools.pairwise(np.unique([0, *best_within])):
        gain, depth = heights[after] - heights[before], max(closeness[after] - closeness[before], 1)
        in_all = (
            heights[after] - heights[0] - _GAIN_ALLOWANCE * first_slope * max(closeness[after], 1)
        )
        if max(gain - _GAIN_ALLOWANCE * slope * depth, in_all) > _MARGIN:
            return True
        slope = max(gain / depth, slope * _FASTEST_FLATTENING**depth)
    return False


def _pursue(chain: Chain, run: NestedRun, position: np.ndarray, height: float, top: float) -> None:
    """Send the exploration on to this height, unless a peak of height `top` could not matter."""
    search, level = run.search, run.level
    could_matter = top + level.log_volume - level.log_z >= settings_of(chain).log_tolerance
    if could_matter and height > search.hidden_height:
        search.hidden_peak = _in_cube(chain, run, position[None])[0]
        search.hidden_height, search.is_pursued = height, True
