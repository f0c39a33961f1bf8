"""Finds a posterior's peak and learns a surrogate of it, in batches of calls.

After the climbs, a few walkers make the moves of kernel HMC from the heaviest peak, and probe the
tails. The surrogate is refitted as their points grow, until it predicts new ones well. The survey
asks for points and keeps all that it knows in a state, so it can stop anywhere. Once it is
``"done"``, ``take_part(state, "guide")`` has the surrogate, and `draws` the walkers' points.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from minippl.inference.parts import climbs
from minippl.inference.parts.fisher import fit_fisher_metric
from minippl.inference.parts.metropolis import acceptance
from minippl.inference.protocol import Block, Chain, State
from minippl.inference.running.starts import is_floor
from minippl.inference.states import put_part, take_part
from minippl.inference.surrogates import doubts, moves
from minippl.inference.surrogates.guesses import Guess
from minippl.inference.surrogates.least_squares import quadratic_terms
from minippl.inference.surrogates.regression import fit_values, logit_coordinates
from minippl.inference.surrogates.score_matching import drop_if_harmful, fit_draws, fit_gaussian
from minippl.inference.surrogates.surrogate import Surrogate
from minippl.limits import check_memory

_WALKERS = 8
#: So many of each step's probes start from the remotest of some points that are at most this deep.
_SCOUTS, _FRONTIER_ENTRANTS, _FRONTIER_DEPTH = 3, 40, 6
#: If no walker has proposed a new point in so many attempts, its steps are lost in rounding.
_MOST_ATTEMPTS = 20
#: The climbs may take this share of a limited survey.
_CLIMBING_SHARE = 0.8
#: Otherwise they may take the first number of calls, and the second for each coordinate.
_CLIMBING_CALLS, _CLIMBING_CALLS_PER_DIM = 6000, 1000
#: A surrogate that goes on predicting badly gets this many times the `calls_to_learn`, and more
#: only while the walkers' R-hat is above the second number: they may be spreading along a ridge.
_MOST_LEARNING, _MIXED = 3, 1.05
#: The surrogate is refitted when the calls have grown by this factor. The last fit comes at
#: this share of the calls, which leaves a few for tuning the reach.
_REFIT_GROWTH, _LAST_FIT = 1.4, 0.95
#: A fit is trusted at points this far below the walkers, and judged by its predictions there.
_KNOWN_DEPTH = 10
#: It is good enough if this share of those predictions are within this error,
_PREDICTED_SHARE, _GOOD_PREDICTION = 0.9, 0.3
#: and no more than this share of the moves, one move to every two calls, have strayed.
_FEW_STRAYS = 0.005
#: A walker that lies this far below the others, plus 1 for each coordinate, is left behind.
_LEFT_BEHIND = 15


class Plan(NamedTuple):
    """How much a survey may do."""

    #: The most calls, or None for as many as it finds useful.
    calls: int | None
    #: Whether it ends as soon as the surrogate is good.
    ends_early: bool = True
    #: The calls that it spends on the surrogate in any case, if its limit allows.
    least_learning: int = 0


def calls_to_learn(dim: int, variant: str) -> int:
    """The calls that teach a simple surrogate, once the peak is found."""
    # A value settles one coefficient of a quadratic, which takes many draws to do.
    return 700 + 20 * dim + (2 if variant == "regression" else 20) * quadratic_terms(dim)


def most_calls(dim: int, variant: str) -> int:
    """The most calls that a survey finds useful."""
    return _most_climbing(dim) + _MOST_LEARNING * calls_to_learn(dim, variant)


def _most_climbing(dim: int) -> int:
    return _CLIMBING_CALLS + _CLIMBING_CALLS_PER_DIM * dim


def check_size(dim: int, calls: int, method: str) -> None:
    """Refuse a survey that would not fit in memory."""
    what = f"The covariance of method={method!r} in {dim:,} dimensions"
    check_memory(8 * dim**2, what, "Use method='rwmh', or a gradient and method='nuts'.")
    check_memory(8 * calls * (2 * dim + 1), f"A warm-up of {calls:,} calls", "Lower warmup=.")


def start(chain: Chain, guess: Guess, plan: Plan) -> State:
    """A survey from points whose log density is known."""
    dim = chain.target.dim
    calls = most_calls(dim, _variant(chain)) if plan.calls is None else plan.calls
    state = {
        "n_evals": np.array(guess.calls),
        "done": np.array(False),
        "limit": np.array(calls),
        "ends_early": np.array(plan.ends_early),
        "least_learning": np.array(max(plan.least_learning, calls_to_learn(dim, _variant(chain)))),
        "points": guess.x,
        "values": guess.logp,
    }
    climbing = min(int(_CLIMBING_SHARE * calls) - guess.calls, _most_climbing(dim))
    search: State = {}
    climbs.start(
        chain,
        search,
        (guess.x, guess.logp, guess.factor),
        calls=climbing,
        scatter=guess.is_blind,
        # Draws alone teach a covariance slowly, so score matching takes more of it from BFGS.
        tolerance=max(1, dim / 4) if _variant(chain) == "regression" else 1e-3,
    )
    _go_on_climbing(chain, state, search)
    return state


def wanted_points(state: State) -> np.ndarray:
    """The points to evaluate next, in order. They do not depend on each other's values."""
    return state["queue"][len(state["answers"]) :]


def cleaned(values: np.ndarray) -> np.ndarray:
    """Log densities, with -inf for each that is no number or only stands in for -inf."""
    return np.where([value < np.inf and not is_floor(value) for value in values], values, -np.inf)


def report_values(chain: Chain, state: State, values: np.ndarray) -> None:
    """Give the log densities of the first few `wanted_points`."""
    state["n_evals"] = state["n_evals"] + len(values)
    state["answers"] = np.append(state["answers"], cleaned(values))
    if len(wanted_points(state)):
        return
    state["points"] = np.vstack([state["points"], state["queue"]])
    state["values"] = np.append(state["values"], state["answers"])
    if "path" in state:
        _accept(chain, state)
        _go_on_walking(chain, state)
        return
    search = take_part(state, "search")
    climbs.report_values(chain, search, state["answers"])
    _go_on_climbing(chain, state, search)


def advance(chain: Chain, state: State, calls: int) -> Block:
    """Make about `calls` calls, within `Chain.max_evals`. There are no records."""
    budget = math.inf if chain.max_evals is None else chain.max_evals
    last_call = min(int(state["n_evals"]) + max(calls, 1), budget)
    while not state["done"] and state["n_evals"] < last_call:
        most = (budget if chain.prefers_batches else last_call) - int(state["n_evals"])
        points = wanted_points(state)
        report_values(chain, state, chain.map("logp", points[: int(min(most, len(points)))])[:, 0])
    return {}


def progress(state: State) -> float:
    """The share of the most calls that has been made."""
    return 1.0 if state["done"] else float(state["n_evals"] / max(state["limit"], 1))


def draws(state: State) -> tuple[np.ndarray, np.ndarray]:
    """The walkers' later points, as ``(walker, step, dim)``, and their log densities."""
    first = len(state["path"]) // 3
    return state["path"][first:].swapaxes(0, 1), state["path_values"][first:].T


def _variant(chain: Chain) -> str:
    return getattr(chain.options, "variant", "regression")


def _go_on_climbing(chain: Chain, state: State, search: State) -> None:
    dim, values = chain.target.dim, state["values"]
    # The climbs' points crowd together, so no more are kept than the first fit needs.
    kept = np.flatnonzero(values > values.max() - 20 - 2 * dim)[-2 * quadratic_terms(dim) :]
    state.update(points=state["points"][kept], values=values[kept])
    state.update(queue=climbs.wanted_points(search), answers=np.empty(0))
    if len(state["queue"]):
        put_part(state, "search", search)
        return
    ends, calls = climbs.ends(search), int(state["n_evals"])
    put_part(state, "search", {})
    put_part(state, "end", ends._asdict())
    heaviest = ends.log_mass.argmax()
    put_part(state, "guide", moves.normal_guide(ends.x[heaviest], ends.factor[heaviest]))
    state.update(
        path=np.tile(ends.x[heaviest], (1, _WALKERS, 1)),
        path_values=np.full((1, _WALKERS), ends.logp[heaviest]),
        climbing_calls=np.array(calls),
        climbing_points=np.array(len(kept)),
        fitted_points=np.array(len(kept)),
        strays=np.array(0),
        next_fit=np.array(calls + 40 + 5 * dim),
    )
    _go_on_walking(chain, state)


def _go_on_walking(chain: Chain, state: State) -> None:
    """Ask for the walkers' next moves and probes, or end the survey."""
    guide, rng = take_part(state, "guide"), chain.rng
    if state["n_evals"] >= state["next_fit"]:
        if state["ends_early"] and _has_learned(chain, state, guide):
            state["limit"] = state["n_evals"]
        else:
            _schedule(state)
            _refit(chain, state, guide)
            put_part(state, "guide", guide)
    state.update(queue=state["queue"][:0], answers=np.empty(0))
    for attempt in itertools.count():
        if len(state["queue"]):
            return
        if state["n_evals"] + 2 * _WALKERS > state["limit"] or attempt == _MOST_ATTEMPTS:
            state["done"] = np.array(True)
            doubts.record(chain, state, *draws(state))
            return
        places = state["path"][-1]
        proposed = [moves.propose(guide, x, rng) for x in places]
        points = np.array([move.x for move in proposed])
        state.update(
            gains=np.array([move.gain for move in proposed]),
            is_hmc=np.array([move.is_hmc for move in proposed]),
            strays=state["strays"] + sum(move.strayed for move in proposed),
            is_new=np.any(points != places, axis=1),
        )
        state["queue"] = points[state["is_new"]]
        if _variant(chain) == "regression":
            starts = np.vstack([places[_SCOUTS:], _frontier(state, guide, rng)])
            probes = np.array([moves.probe_tail(guide, x, rng) for x in starts])
            state["queue"] = np.vstack([state["queue"], probes[np.any(probes != starts, axis=1)]])


def _frontier(state: State, guide: State, rng: np.random.Generator) -> np.ndarray:
    """Remote points that still have some density. Probes from them follow a tail to its end."""
    level, first = np.median(state["path_values"][-1]), int(state["climbing_points"])
    known = first + np.flatnonzero(state["values"][first:] > level - _FRONTIER_DEPTH)
    if not len(known):
        return state["path"][-1, :_SCOUTS]
    entrants = state["points"][rng.choice(known, (_SCOUTS, _FRONTIER_ENTRANTS))]
    white = (entrants - state["path"][-1].mean(axis=0)) @ np.linalg.inv(guide["factor"]).T
    return entrants[np.arange(_SCOUTS), np.linalg.norm(white, axis=2).argmax(axis=1)]


def _accept(chain: Chain, state: State) -> None:
    guide = take_part(state, "guide")
    places, values = state["path"][-1].copy(), state["path_values"][-1].copy()
    answers = zip(state["queue"], state["answers"])
    for i in range(_WALKERS):
        point, value = next(answers) if state["is_new"][i] else (places[i], -math.inf)
        rate = acceptance(value - values[i] - state["gains"][i])
        if chain.rng.random() < rate:
            places[i], values[i] = point, value
        # Noise alone caps the rate, and only the chains measure the noise.
        if state["is_hmc"][i] and not chain.target.noisy:
            moves.tune_reach(guide, rate)
    is_behind = values < np.median(values) - _LEFT_BEHIND - chain.target.dim
    places[is_behind], values[is_behind] = places[values.argmax()], values.max()
    state["guide.reach"] = guide["reach"]
    state["path"] = np.concatenate([state["path"], places[None]])
    state["path_values"] = np.vstack([state["path_values"], values])


def _schedule(state: State) -> None:
    """Set the time of the next fit."""
    before = int(state["climbing_calls"])
    made = int(state["n_evals"]) - before
    last, following = _LAST_FIT * (state["limit"] - before), _REFIT_GROWTH * made
    if made >= int(last) - 1:
        state["next_fit"] = state["limit"] + 1
    else:
        state["next_fit"] = np.array(before + int(following if following * 1.2 < last else last))


def _has_learned(chain: Chain, state: State, guide: State) -> bool:
    """Whether the walkers have mixed, and further calls would hardly improve the surrogate."""
    made = state["n_evals"] - state["climbing_calls"]
    needed = calls_to_learn(chain.target.dim, _variant(chain))
    if made < state["least_learning"]:
        return False
    if not chain.target.noisy and doubts.worst_rhat(draws(state)[0]) > _MIXED:
        return False
    return bool(made >= _MOST_LEARNING * needed) or _predicts_well(state, guide)


def _predicts_well(state: State, guide: State) -> bool:
    """Whether the surrogate foresaw the values that have come since it was fitted."""
    first, level = int(state["fitted_points"]), np.median(state["path_values"][-1])
    points, values = state["points"][first:], state["values"][first:]
    if state["strays"] > _FEW_STRAYS * len(points) / 2:
        return False
    matters = values > level - _KNOWN_DEPTH / 2
    if not matters.any() or values.max() > state["values"][:first].max() + 1:
        return False
    errors = Surrogate.from_state(guide).evaluate(points[matters])[0] - values[matters]
    return bool(np.mean(np.abs(errors - np.median(errors)) < _GOOD_PREDICTION) > _PREDICTED_SHARE)


def _refit(chain: Chain, state: State, guide: State) -> None:
    dim, count, variant = chain.target.dim, len(state["values"]), _variant(chain)
    recent = draws(state)[0].reshape(-1, dim)
    # The points of the climbs and of the first steps go as soon as they can be spared.
    early = (count + 4 * int(state["climbing_points"])) // 5
    first = min(max(count - 2 * quadratic_terms(dim), 0), early)
    points, values = state["points"][first:], state["values"][first:]
    previous = Surrogate.from_state(guide)
    if variant == "regression":
        surrogate = fit_values(points, values, logit_coordinates(chain.target), previous, chain.rng)
        if surrogate is None:
            return
        gradients = surrogate.evaluate(recent)[1]
        guide["factor"], widest = fit_fisher_metric(guide["factor"], recent, gradients)
    else:
        origin, guide["factor"] = fit_gaussian(recent, previous.origin, guide["factor"])
        surrogate = fit_draws(variant, recent, origin, guide["factor"], chain.rng)
        surrogate, widest = drop_if_harmful(surrogate, points, values), 1.0
    known = points[values > np.median(state["path_values"][-1]) - _KNOWN_DEPTH]
    moves.adopt(guide, surrogate, recent, known, widest, chain.rng)
    state.update(fitted_points=np.array(count), strays=np.array(0))
