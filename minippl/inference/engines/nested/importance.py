"""The last stage: importance sampling from the posterior that the exploration has mapped.

Its draws are fresh, because points that shaped a proposal are favoured by it and would bias the
estimate. Every draw counts, however low its likelihood. One dead point in three is kept out of
the fit; those points later show how much of the posterior the proposal serves badly. After a long
exploration, trial rounds first let the proposal grow into tails that were covered thinly.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from minippl.inference.engines.nested import reservoir
from minippl.inference.engines.nested.options import settings_of
from minippl.inference.engines.nested.proposal import fit_proposal, with_peak
from minippl.inference.engines.nested.shrinkage import Shrinkage
from minippl.inference.engines.nested.state import NestedRun, NestedStage
from minippl.inference.protocol import Block, Chain
from minippl.inference.running.merging import systematic

_HELD_OUT_EVERY = 3
_RESERVOIR_PER_LIVE_POINT = 10
#: A trial round is made for each time that the exploration cost this many calls per effective draw.
_CALLS_PER_TRIAL, _MOST_TRIALS = 15, 3
#: A point counts as served unless its ratio of posterior to proposal is far above this.
_SERVED_RATIO = 50
#: A draw with a ratio above this may show a missed peak; others only show a known tail.
_UNDERSERVED_RATIO = 5
#: Below this share of the posterior served, importance sampling adds nothing to the exploration.
_LEAST_SERVED = 0.5
#: The least and the most draws that are made for each effective one.
_DRAWS_PER_EFFECTIVE = 1.2, 8
# Draws are made in lots of a fixed size, so that they do not depend on how the work is split.
_LOT = 2048
#: The trial rounds that a proposal needs at least, for a rough likelihood or a recovered mode.
_CAREFUL_TRIALS = 2
#: To reach a tolerance, the draws are multiplied by a factor within these limits at a time, and by
#: this much more than their error asks for.
_GROWTH, _GROWTH_MARGIN = (1.3, 4.0), 1.15
#: The error should fall as the factor to the power -1/2. It must do so at least to this power.
_SLOWEST_FALL = -0.1
#: A tolerance is given up when its points would hold more numbers than this.
MOST_NUMBERS = 30_000_000


def remember(chain: Chain, run: NestedRun, dead: np.ndarray) -> None:
    """Keep a sample of the dead points that are not held out."""
    stage = run.importance
    offered = dead[(stage.n_dead + np.arange(len(dead))) % _HELD_OUT_EVERY > 0]
    stage.n_dead += len(dead)
    run.losses.note(dead[:, :-2], settings_of(chain).n_live, chain.target.periodic)
    if len(offered):
        stage.dead = reservoir.offer(stage.dead, offered, _room(chain), chain.rng)


def begin(chain: Chain, run: NestedRun) -> None:
    """Add the points still held to the dead, and plan the first round."""
    level, (points, values) = run.level, run.held_points()
    # The tied points that are held stand for all that were drawn.
    is_tied = np.arange(len(values)) < level.held_tied
    stands_for = np.where(is_tied, level.ties / max(level.held_tied, 1), 1)
    log_volumes = level.log_volume + np.log(stands_for / stands_for.sum())
    remember(chain, run, np.column_stack([points, values, values + log_volumes]))
    affordable = run.calls.total // (_CALLS_PER_TRIAL * settings_of(chain).effective_draws)
    trials = _MOST_TRIALS if run.has_reached_hidden_peak else min(affordable, _MOST_TRIALS)
    run.importance.trials_left = max(trials, _CAREFUL_TRIALS * bool(len(run.screen.rough)))
    _plan_round(chain, run)
    run.stage = NestedStage.IMPORTANCE


def posterior_sample(chain: Chain, run: NestedRun, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Equally weighted dead points, and their log likelihoods."""
    points, values, log_weights = reservoir.contents(run.importance.dead, _room(chain))
    chosen = systematic(np.exp(log_weights - log_weights.max()), count, chain.rng)
    return points[chosen], values[chosen]


def other_tops(chain: Chain, run: NestedRun) -> tuple[np.ndarray, np.ndarray]:
    """The highest dead point of each mode but that of the best live point, and its value."""
    points, values, _ = reservoir.contents(run.importance.dead, _room(chain))
    ranked, proposal = np.argsort(-values, kind="stable"), run.importance.proposal
    modes, firsts = np.unique(proposal.evaluate(points[ranked])[1], return_index=True)
    tops = ranked[firsts[modes != proposal.evaluate(run.held_points()[0][-1:])[1]]]
    return points[tops], values[tops]


def is_underserved(run: NestedRun, log_ratios: np.ndarray) -> np.ndarray:
    """Whether the proposal draws too seldom where the likelihood has these log ratios to it."""
    return log_ratios > _log_z(run) + math.log(_UNDERSERVED_RATIO)


def is_missed(run: NestedRun, log_ratios: np.ndarray) -> np.ndarray:
    """Whether it draws there so seldom that its draws would not count the mass."""
    return log_ratios > _log_z(run) + math.log(_SERVED_RATIO)


def log_explored(run: NestedRun) -> float:
    """Roughly the evidence of the dead and the live points together."""
    level = run.level
    log_mean = np.logaddexp.reduce(run.live.values[: level.held]) - math.log(level.held)
    return float(np.logaddexp(level.log_z, level.log_volume + log_mean))


def _log_z(run: NestedRun) -> float:
    return float(np.logaddexp(log_explored(run), run.importance.log_recovered))


def add_mode(chain: Chain, run: NestedRun, sample: np.ndarray, log_mass: float) -> None:
    """Fit the proposal to one more mode too: rows of a point, its log likelihood and log weight."""
    stage = run.importance
    rows = np.column_stack([sample[:, :-1], _by_worth(sample[:, -1])])
    stage.recovered = np.vstack([stage.recovered, rows])
    stage.log_recovered = float(np.logaddexp(stage.log_recovered, log_mass))
    stage.trials_left = max(stage.trials_left, _CAREFUL_TRIALS)
    _plan_round(chain, run)


def plan_more(run: NestedRun, drawn: int, error: float, tolerance: float) -> bool:
    """Ask for more draws from the same proposal, unless they would not lower the error."""
    stage = run.importance
    needed = _GROWTH_MARGIN * min(error / tolerance, MOST_NUMBERS) ** 2
    if error > stage.hoped_error or needed * drawn * stage.queue.shape[1] > MOST_NUMBERS:
        return False
    growth = np.clip(needed, *_GROWTH)
    stage.draws_left = math.ceil((growth - 1) * drawn)
    stage.hoped_error = float(error * growth**_SLOWEST_FALL)
    return True


def waiting_draws(chain: Chain, run: NestedRun) -> np.ndarray:
    """The next draws whose likelihoods are wanted."""
    stage = run.importance
    if not len(stage.queue):
        points = stage.proposal.draw(chain.rng, min(_LOT, stage.draws_left))
        stage.queue = np.column_stack([points, *stage.proposal.evaluate(points)])
    return np.ascontiguousarray(stage.queue[:, :-2])


def take_values(chain: Chain, run: NestedRun, values: np.ndarray) -> Block:
    """Record the log likelihoods of the first waiting draws.

    A row of ``"fresh"`` holds a point, its log ratio of likelihood to proposal, and its mode.
    """
    stage = run.importance
    rows, stage.queue = np.split(stage.queue, [len(values)])
    stage.draws_left -= len(values)
    points, log_ratios = rows[:, :-2], values - rows[:, -2]
    stage.highest = values[is_underserved(run, log_ratios)].max(initial=stage.highest)
    if not stage.trials_left:
        return {"fresh": np.column_stack([points, log_ratios, rows[:, -1]])}
    offered = np.column_stack([points, values, log_ratios])[values > -np.inf]
    stage.tried = reservoir.offer(stage.tried, offered, _room(chain), chain.rng)
    if not stage.draws_left:
        stage.trials_left -= 1
        _plan_round(chain, run)
    return {}


def _room(chain: Chain) -> int:
    return _RESERVOIR_PER_LIVE_POINT * settings_of(chain).n_live


def _plan_round(chain: Chain, run: NestedRun) -> None:
    """Fit the proposal, and decide how many draws to make from it.

    The number is fixed now, since stopping as soon as the error looks small would bias both.
    """
    stage, given = run.importance, chain.options
    samples = [reservoir.contents(rows, _room(chain)) for rows in (stage.dead, stage.tried)]
    weighted = [(x, own, _by_worth(log_weights)) for x, own, log_weights in samples if len(x)]
    weighted.append((stage.recovered[:, :-2], stage.recovered[:, -2], stage.recovered[:, -1]))
    points, values, weights = map(np.concatenate, zip(*weighted))
    weights /= weights.sum()
    stage.proposal = fit_proposal(points, values, weights, chain.target.periodic, chain.rng)
    if run.has_reached_hidden_peak:
        # A bound may have cut off much of it before the live points arrived, so they misjudge it.
        stage.proposal = with_peak(stage.proposal, *run.held_points())

    log_z = np.logaddexp.reduce(samples[0][2]) - math.log(1 - 1 / _HELD_OUT_EVERY)
    log_z = np.logaddexp(log_z, stage.log_recovered)
    ratios = np.exp(np.clip(values - stage.proposal.evaluate(points)[0] - log_z, -300, 300))
    # The mean ratio over the posterior is the number of draws per effective draw.
    per_effective = np.clip(weights @ np.minimum(ratios, _SERVED_RATIO), *_DRAWS_PER_EFFECTIVE)
    planned = settings_of(chain).first_draws * per_effective
    if weights @ np.minimum(1, _SERVED_RATIO / ratios) < _LEAST_SERVED or not given.importance:
        planned = 0
    elif given.importance_draws and not stage.trials_left:
        planned = given.importance_draws
    stage.draws_left = int(planned)
    stage.queue, stage.tried = stage.queue[:0], stage.tried[:0]


def _by_worth(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to the sample's effective size, with the few wildest cut down."""
    ceiling = np.sort(log_weights)[-1 - len(log_weights) // 200]
    weights = np.exp(np.minimum(log_weights - ceiling, 0))
    return weights * weights.sum() / (weights @ weights)


class Reweighted(NamedTuple):
    """The evidence from the fresh draws, and weights for those and for the dead points."""

    log_z: float
    log_z_err: float
    fresh_weights: np.ndarray
    dead_weights: np.ndarray


def reweight(
    fresh: np.ndarray, dead: np.ndarray, shrinkage: Shrinkage, log_recovered: float = -math.inf
) -> Reweighted | None:
    """Combine the log ratios, likelihood over proposal, at the fresh draws and the dead points.

    With ratios r capped at c, Z = E_proposal[min(r, c)] / E_posterior[min(1, c / r)] exactly. The
    cap bounds the first variance, so that its estimate can be believed. The denominator puts back
    what the cap cut off, and what the proposal never reaches. None means that this was too much.
    The dead points stand for all of the posterior but modes of the evidence `log_recovered`.
    """
    weights = shrinkage.weights * (np.arange(len(dead)) % _HELD_OUT_EVERY == 0)
    if len(fresh) < 50 or not weights.any() or fresh.max() == -np.inf:
        return None
    weights /= weights.sum()
    # Here the optimal bridge between the two samples would start to favour the dead points.
    log_cap = math.log(max(1.5 * len(fresh) * (weights @ weights), 8))
    log_z = float(np.logaddexp(shrinkage.log_z, log_recovered))
    explored = math.exp(shrinkage.log_z - log_z)
    for _ in range(3):
        cap = log_z + log_cap
        capped = np.exp(np.minimum(fresh - cap, 0))
        served = np.exp(np.minimum(cap - dead, 0))
        share = 1 - explored + explored * (weights @ served)
        if not (capped.any() and share > 0):
            return None
        log_z = cap + math.log(capped.mean() / share)
    if share < _LEAST_SERVED:
        return None
    sampling = capped.std(ddof=1) / capped.mean() / math.sqrt(len(fresh))
    # Draws above the cap measure the same mass. If they find more, the exploration has slighted it.
    unexplained = np.exp(np.minimum(fresh - cap, math.log(10))).mean() / capped.mean() - 1 / share
    of_share = explored * shrinkage.error_of_mean(served, weights) / share
    error = math.hypot(sampling, of_share, max(unexplained, 0))
    unserved = explored * weights * (1 - served)
    return Reweighted(log_z, error, share * capped / capped.sum(), unserved)
