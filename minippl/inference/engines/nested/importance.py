"""The second stage: importance sampling from the posterior that the climb has mapped.

Its draws are fresh, because points that shaped a proposal are favoured by it and would bias the
estimate. Every draw counts, however low its likelihood. One dead point in three is kept out of
the fit; those points later show how much of the posterior the proposal serves badly. After a long
climb, trial rounds first let the proposal grow into tails that the climb covered thinly.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from minippl.inference.engines.nested import reservoir
from minippl.inference.engines.nested.climb import held_points
from minippl.inference.engines.nested.mixture import Mixture, fit_mixture
from minippl.inference.engines.nested.options import settings_of
from minippl.inference.engines.nested.shrinkage import Shrinkage
from minippl.inference.kernels import nested_layout as at
from minippl.inference.protocol import Block, Chain, State

_HELD_OUT_EVERY = 3
_RESERVOIR_PER_LIVE_POINT = 10
_MOST_TRIALS = 3
#: Below this share of the posterior served, importance sampling adds nothing to the climb.
_LEAST_SERVED = 0.5
# Draws are made in lots of a fixed size, so that they do not depend on how the work is split.
_LOT = 2048


def start_reservoirs(dim: int) -> State:
    """Samples of the dead points, and of a trial round's draws, to fit the proposal to."""
    return {"climbed": reservoir.empty(dim), "tried": reservoir.empty(dim), "n_dead": np.array(0)}


def remember(chain: Chain, state: State, dead: np.ndarray) -> None:
    """Keep a sample of the dead points that are not held out."""
    offered = dead[(state["n_dead"] + np.arange(len(dead))) % _HELD_OUT_EVERY > 0]
    state["n_dead"] = np.array(state["n_dead"] + len(dead))
    if len(offered):
        state["climbed"] = reservoir.offer(state["climbed"], offered, _room(state), chain.rng)


def end_climb(chain: Chain, state: State) -> None:
    """Add the points still held to the dead, and plan the first round."""
    counts = state["counts"]
    points, values = held_points(state)
    # The tied points that are held stand for all that were drawn.
    tied, ties = counts[at.HELD_TIED], counts[at.TIES]
    stands_for = np.where(np.arange(len(values)) < tied, ties / max(tied, 1), 1)
    log_volumes = state["reals"][at.LOG_VOLUME] + np.log(stands_for / stands_for.sum())
    remember(chain, state, np.column_stack([points, values, values + log_volumes]))
    affordable = counts[at.N_EVALS] // (15 * settings_of(chain).wanted)
    state["trials_left"] = np.array(min(affordable, _MOST_TRIALS))
    _plan_round(chain, state)


def waiting_draws(chain: Chain, state: State) -> np.ndarray:
    """The next draws whose likelihoods are wanted."""
    if not len(state["queue"]):
        mixture = mixture_of(state)
        points = mixture.draw(chain.rng, min(_LOT, int(state["draws_left"])))
        state["queue"] = np.column_stack([points, *mixture.evaluate(points)])
    return np.ascontiguousarray(state["queue"][:, :-2])


def take_values(chain: Chain, state: State, values: np.ndarray) -> Block:
    """Record the log likelihoods of the first waiting draws.

    A row of ``"fresh"`` holds a point, its log ratio of likelihood to proposal, and its mode.
    """
    rows, state["queue"] = np.split(state["queue"], [len(values)])
    state["draws_left"] = np.array(state["draws_left"] - len(values))
    points, log_ratios = rows[:, :-2], values - rows[:, -2]
    if not state["trials_left"]:
        return {"fresh": np.column_stack([points, log_ratios, rows[:, -1]])}
    offered = np.column_stack([points, values, log_ratios])[values > -np.inf]
    state["tried"] = reservoir.offer(state["tried"], offered, _room(state), chain.rng)
    if not state["draws_left"]:
        state["trials_left"] = np.array(state["trials_left"] - 1)
        _plan_round(chain, state)
    return {}


def mixture_of(state: State) -> Mixture:
    """The current proposal."""
    return Mixture(*(state[f"mixture_{name}"] for name in Mixture._fields))


def _room(state: State) -> int:
    return _RESERVOIR_PER_LIVE_POINT * int(state["counts"][at.N_LIVE])


def _plan_round(chain: Chain, state: State) -> None:
    """Fit the proposal, and decide how many draws to make from it.

    The number is fixed now, since stopping when the error looks small would bias both.
    """
    settings, given = settings_of(chain), chain.options
    samples = [reservoir.contents(state[name], _room(state)) for name in ("climbed", "tried")]
    points, values, _ = map(np.concatenate, zip(*samples))
    weights = np.concatenate([_by_worth(sample[2]) for sample in samples if len(sample[2])])
    weights /= weights.sum()
    mixture = fit_mixture(points, values, weights, chain.target.periodic, chain.rng)
    state.update({f"mixture_{name}": array for name, array in mixture._asdict().items()})

    log_z = np.logaddexp.reduce(samples[0][2]) - math.log(1 - 1 / _HELD_OUT_EVERY)
    ratios = np.exp(np.clip(values - mixture.evaluate(points)[0] - log_z, -300, 300))
    # The mean ratio over the posterior is the number of draws per effective draw.
    planned = settings.wanted * np.clip(weights @ np.minimum(ratios, 50), 1.2, 8)
    if weights @ np.minimum(1, 50 / ratios) < _LEAST_SERVED or not given.importance:
        planned = 0
    elif given.importance_draws and not state["trials_left"]:
        planned = given.importance_draws
    state["draws_left"] = np.array(int(planned))
    state["queue"], state["tried"] = np.zeros((0, points.shape[1] + 2)), state["tried"][:0]


def _by_worth(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to the sample's effective size, with the few wildest cut down."""
    ceiling = np.sort(log_weights)[-1 - len(log_weights) // 200]
    weights = np.exp(np.minimum(log_weights - ceiling, 0))
    return weights * weights.sum() / (weights @ weights)


class Reweighted(NamedTuple):
    """The evidence from the fresh draws, and weights for those and for the climb's points."""

    log_z: float
    log_z_err: float
    fresh_weights: np.ndarray
    climb_weights: np.ndarray


def reweight(fresh: np.ndarray, climbed: np.ndarray, shrinkage: Shrinkage) -> Reweighted | None:
    """Combine the log ratios, likelihood over proposal, at the fresh draws and the climb's points.

    With ratios r capped at c, Z = E_proposal[min(r, c)] / E_posterior[min(1, c / r)] exactly. The
    cap bounds the first variance, so that its estimate can be believed. The denominator puts back
    what the cap cut off, and what the proposal never reaches. None means that this was too much.
    """
    weights = shrinkage.weights * (np.arange(len(climbed)) % _HELD_OUT_EVERY == 0)
    if len(fresh) < 50 or not weights.any() or fresh.max() == -np.inf:
        return None
    weights /= weights.sum()
    # Here the optimal bridge between the two samples would start to favour the climb's points.
    log_cap = math.log(max(1.5 * len(fresh) * (weights @ weights), 8))
    log_z = shrinkage.log_z
    for _ in range(3):
        cap = log_z + log_cap
        capped = np.exp(np.minimum(fresh - cap, 0))
        served = np.exp(np.minimum(cap - climbed, 0))
        share = weights @ served
        if not (capped.any() and share > 0):
            return None
        log_z = cap + math.log(capped.mean() / share)
    if share < _LEAST_SERVED:
        return None
    sampling = capped.std(ddof=1) / capped.mean() / math.sqrt(len(fresh))
    # Draws above the cap measure the same mass. If they find more, the climb has slighted it.
    unexplained = np.exp(np.minimum(fresh - cap, math.log(10))).mean() / capped.mean() - 1 / share
    error = math.hypot(
        sampling, shrinkage.error_of_mean(served, weights) / share, max(unexplained, 0)
    )
    return Reweighted(log_z, error, share * capped / capped.sum(), weights * (1 - served))
