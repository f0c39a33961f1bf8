"""The second stage: importance sampling from the posterior that the climb has mapped.

Its draws are fresh, because points that shaped a proposal are favoured by it and would bias the
estimate. Every draw counts, however low its likelihood. One dead point in three is kept out of
the fit; those points later show how much of the posterior the proposal serves badly.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from minippl.inference.engines.nested.climb import held_points
from minippl.inference.engines.nested.mixture import Mixture, fit_mixture
from minippl.inference.engines.nested.options import settings_of
from minippl.inference.engines.nested.shrinkage import Shrinkage
from minippl.inference.kernels import nested_layout as at
from minippl.inference.protocol import Chain, State

_HELD_OUT_EVERY = 3
_RESERVOIR_PER_LIVE_POINT = 8
#: Below this share of the posterior served, importance sampling adds nothing to the climb.
_LEAST_SERVED = 0.5


def start_reservoir(dim: int) -> State:
    """A weighted sample of the dead points, whose size, unlike their number, is bounded."""
    return {
        "reservoir": np.zeros((0, dim + 3)),
        "reservoir_floor": np.array(-np.inf),
        "n_dead": np.array(0),
    }


def remember(chain: Chain, state: State, dead: np.ndarray) -> None:
    """Offer dead points to the reservoir, by priority sampling (Duffield, Lund and Thorup 2007).

    Its rows hold a point, its log likelihood, its log weight and its log priority.
    """
    offered = dead[(state["n_dead"] + np.arange(len(dead))) % _HELD_OUT_EVERY > 0]
    state["n_dead"] = np.array(state["n_dead"] + len(dead))
    if not len(offered):
        return
    priorities = offered[:, -1] + chain.rng.standard_exponential(len(offered))
    rows = np.concatenate([state["reservoir"], np.column_stack([offered, priorities])])
    surplus = len(rows) - _RESERVOIR_PER_LIVE_POINT * state["counts"][at.N_LIVE]
    if surplus > 0:
        dropped = np.argpartition(rows[:, -1], surplus - 1)[:surplus]
        state["reservoir_floor"] = np.array(max(state["reservoir_floor"], rows[dropped, -1].max()))
        rows = np.delete(rows, dropped, axis=0)
    state["reservoir"] = rows


def plan_draws(chain: Chain, state: State) -> None:
    """At the end of the climb, fit the proposal and decide how many draws to make from it.

    The number is fixed now, since stopping when the error looks small would bias both.
    """
    counts, settings, given = state["counts"], settings_of(chain), chain.options
    points, values = held_points(state)
    # The tied points that are held stand for all that were drawn.
    tied, ties = counts[at.HELD_TIED], counts[at.TIES]
    stands_for = np.where(np.arange(len(values)) < tied, ties / max(tied, 1), 1)
    log_volumes = state["reals"][at.LOG_VOLUME] + np.log(stands_for / stands_for.sum())
    remember(chain, state, np.column_stack([points, values, values + log_volumes]))

    rows = state.pop("reservoir")
    points, values = rows[:, :-3], rows[:, -3]
    log_weights = np.maximum(rows[:, -2], state["reservoir_floor"])
    log_mass = np.logaddexp.reduce(log_weights)
    weights = np.exp(log_weights - log_mass)
    mixture = fit_mixture(points, values, weights, chain.target.periodic, chain.rng)
    state.update({f"mixture_{name}": array for name, array in mixture._asdict().items()})

    log_z = log_mass - math.log(1 - 1 / _HELD_OUT_EVERY)
    ratios = np.exp(np.clip(values - mixture.evaluate(points)[0] - log_z, -300, 300))
    # The mean ratio over the posterior is the number of draws per effective draw.
    planned = settings.wanted * np.clip(weights @ np.minimum(ratios, 50), 1.2, 6)
    served = weights @ np.minimum(1, 50 / ratios)
    useful = given.importance and served > _LEAST_SERVED
    state["draws_left"] = np.array(int(given.importance_draws or planned) if useful else 0)
    state["queue"] = np.zeros((0, points.shape[1]))


def mixture_of(state: State) -> Mixture:
    """The proposal that `plan_draws` left in the state."""
    return Mixture(*(state[f"mixture_{name}"] for name in Mixture._fields))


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
    error = math.hypot(sampling, shrinkage.error_of_mean(served, weights) / share)
    return Reweighted(log_z, error, share * capped / capped.sum(), weights * (1 - served))
