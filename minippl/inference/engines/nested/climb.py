"""The first stage: the live points climb the likelihood. This is the Python half of its kernel."""

from __future__ import annotations

import math

import numpy as np

from minippl.errors import ModelError
from minippl.inference.engines.nested.clusters import (
    bounding_ellipsoids,
    fewest_points,
    find_seams,
    reach_ahead,
    turn,
)
from minippl.inference.engines.nested.options import settings_of
from minippl.inference.kernels import load, random_state
from minippl.inference.kernels import nested_layout as at
from minippl.inference.protocol import Block, Chain, State

#: The state's arrays, in the order in which the kernel takes them.
_ARGUMENTS = (
    *("rng", "counts", "reals", "live", "values", "slots", "centres", "factors", "shares"),
    *("seams", "candidates", "results", "walkers", "directions", "walks", "origins", "moved"),
)
_CALLS_PER_SLICE = 3
#: One slow direction can show in many coordinates, so no more than this many are counted.
_MOST_SLOW = 4


def start_climb(chain: Chain) -> State:
    """A run that holds no points yet, and draws from the whole prior."""
    settings, dim = settings_of(chain), chain.target.cube_dim
    room, batch = 2 * settings.n_live + 1, settings.batch_size
    counts, reals = np.zeros(at.N_COUNTS, np.int64), np.zeros(at.N_REALS)
    counts[[at.N_LIVE, at.PATIENCE, at.LEVEL_OPEN]] = settings.n_live, settings.patience, 1
    counts[at.FEWEST] = min(settings.n_live, 4 * fewest_points(dim))
    reals[[at.THRESHOLD, at.LOG_Z]] = -np.inf
    reals[at.LOG_TOLERANCE] = settings.dlogz + math.log(-math.expm1(-settings.dlogz))
    reals[at.TRY_COST] = settings.try_cost
    return {
        "rng": random_state(chain.rng),
        "counts": counts,
        "reals": reals,
        "live": np.zeros((room, dim)),
        "values": np.full(room, -np.inf),
        "slots": np.arange(room, dtype=np.int64),
        "centres": np.zeros((0, dim)),
        "factors": np.zeros((0, dim, dim)),
        "shares": np.zeros(0),
        "seams": np.full(dim, -1.0),
        "candidates": np.zeros((batch, dim)),
        "results": np.zeros(batch),
        "walkers": np.zeros((batch, dim)),
        "directions": np.zeros((batch, dim)),
        "walks": np.zeros((batch, at.N_WALK_COLUMNS)),
        "origins": np.zeros((batch, dim)),
        "moved": np.zeros(dim),
    }


def climb(chain: Chain, state: State, last_call: int, direct: bool) -> tuple[int, Block]:
    """Run the kernel once, and return why it stopped and the records that it made."""
    counts, (held, dim) = state["counts"], state["live"].shape
    room = 2 * (held + len(state["results"]))
    dead, levels, ranks = np.empty((room, dim + 2)), np.empty((room, 3)), np.empty(room)
    written = [at.NEW_DEAD, at.NEW_LEVELS, at.NEW_RANKS]
    counts[written] = 0
    arrays = *(state[name] for name in _ARGUMENTS), dead, levels, ranks, np.empty((2, dim))
    status = load("nested").explore(chain.function("log_likelihood"), direct, last_call, *arrays)
    n_dead, n_levels, n_ranks = counts[written]
    if status == at.STALE:
        _rebuild(chain, state)
    elif status == at.INFINITE:
        refuse_infinite(chain, state["candidates"], state["results"])
    elif status == at.EMPTY:
        raise ModelError(
            f"The likelihood was zero or NaN at all {counts[at.N_EVALS]:,} draws from the prior. "
            "Check that the data are possible under the model, or narrow the prior to where "
            "the likelihood is positive."
        )
    new = {"dead": dead[:n_dead], "levels": levels[:n_levels], "ranks": ranks[:n_ranks]}
    return status, {name: rows.copy() for name, rows in new.items()}


def held_points(state: State) -> tuple[np.ndarray, np.ndarray]:
    """The points not yet dead and their log likelihoods, lowest first."""
    held = state["counts"][at.HELD]
    return state["live"][state["slots"][:held][::-1]], state["values"][:held][::-1]


def refuse_infinite(chain: Chain, points: np.ndarray, values: np.ndarray) -> None:
    """Raise if any log likelihood is +inf, naming the point."""
    if (infinite := values == np.inf).any():
        found = chain.target.prior_transform(points[infinite.argmax()], np.random.default_rng(0))
        place = ", ".join(f"{name} = {found[name]}" for name in chain.target.latents)
        raise ModelError(f"The log likelihood is +inf at {place}, so the evidence is undefined.")


def _rebuild(chain: Chain, state: State) -> None:
    """Bound the points held, and choose how to find the next ones."""
    counts, reals, settings = state["counts"], state["reals"], settings_of(chain)
    points = held_points(state)[0]
    if counts[at.SLICES] and counts[at.ACCEPTED]:
        _note_slow_coordinates(state, points)
    state["seams"] = find_seams(points, chain.target.periodic)
    points = turn(points, state["seams"])
    bound = bounding_ellipsoids(points, reals[at.LOG_VOLUME], chain.options.enlarge)

    # Ellipsoids are worth some extra cost: their draws are independent and keep modes in balance.
    dearest = max(1.5 * _CALLS_PER_SLICE * settings.slices, 60)
    if chain.options.sampler != "auto":
        slicing = chain.options.sampler == "slice"
    elif counts[at.SLICES]:
        log_tries = min(np.logaddexp.reduce(bound[2]), 0) - reals[at.LOG_VOLUME]
        slicing = log_tries > math.log(dearest / 2.5 / (1 + settings.try_cost))
    else:
        # After a plateau the cost so far says nothing about the region that is left.
        plateau = counts[at.PROGRESS] > counts[at.ACCEPTED] or not counts[at.QUOTA]
        slicing = not plateau and reals[at.WORK] > dearest * counts[at.ACCEPTED]
    state["centres"], state["factors"], log_volumes = (
        bound if slicing else reach_ahead(*bound, points[-1])
    )
    reals[at.LOG_BOUND] = np.logaddexp.reduce(log_volumes)
    state["shares"] = np.cumsum(np.exp(log_volumes - reals[at.LOG_BOUND]))
    if not counts[at.SLICES]:
        state["walks"][:, at.REMAINING] = 0
    state["walks"][:, at.CELL] = at.NO_CELL
    counts[at.SLICES] = settings.slices if slicing else 0
    counts[at.QUOTA] = max(len(points) // 2, 1)
    counts[[at.PROPOSED, at.ACCEPTED, at.PROGRESS]] = 0
    reals[at.WORK] = 0
    reals[at.WORK_LIMIT] = dearest * counts[at.QUOTA] if chain.options.sampler == "auto" else np.inf


def _note_slow_coordinates(state: State, points: np.ndarray) -> None:
    """Count the coordinates along which walks end near their start, as in a long thin valley."""
    walks = state["counts"][at.ACCEPTED]
    correlations = 1 - state["moved"] / (2 * walks * points.var(0) + 1e-300)
    slow = (correlations > 5 / math.sqrt(walks)) & (state["seams"] < 0)
    state["reals"][at.STUCK] += walks * min(np.square(correlations[slow]).sum(), _MOST_SLOW)
    state["moved"][:] = 0
