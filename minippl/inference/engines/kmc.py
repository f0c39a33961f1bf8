"""Kernel HMC: trajectories run on a surrogate, and one call of the target judges their end.

The trajectories form a Markov chain that is reversible for the surrogate f. So accepting their end
with probability min(1, exp(Δ(log π - f))) leaves π exactly invariant, however wrong f is. Warm-up
finds the mode by BFGS, refits f as the evaluated points grow, and ends by freezing it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from minippl.errors import unknown
from minippl.inference.kernels.random_walk_layout import BEST_STEP
from minippl.inference.kernels.surrogate_layout import Trajectories
from minippl.inference.parts import difference_bfgs
from minippl.inference.parts.fisher import fit_fisher_metric
from minippl.inference.parts.metropolis import Stats, acceptance, iterated, start_state, tuned_step
from minippl.inference.parts.pseudo_marginal import acceptance_goal, watch_noise
from minippl.inference.protocol import Chain, Sampler, State
from minippl.inference.surrogates.hmc import HmcResult, run_hmc
from minippl.inference.surrogates.least_squares import quadratic_terms
from minippl.inference.surrogates.regression import fit_values, logit_coordinates
from minippl.inference.surrogates.score_matching import drop_if_harmful, fit_draws, fit_gaussian
from minippl.inference.surrogates.surrogate import Surrogate
from minippl.limits import check_memory
from minippl.target import Target

_VARIANTS = ("regression", "lite", "finite")
# Trajectories cost no calls, and a few in a row come close to an independent draw.
_TRAJECTORIES = 3
_MAX_STEPS = 60
_ACCEPTANCE_GOAL, _TUNING_GAIN = 0.4, 0.15
# The share of random-walk moves is the first number over the reach, and at most the second.
_WALK_SHARE, _MOST_WALK_SHARE = 0.15, 0.5
# The surrogate is refitted when the iterations have grown by this factor. The last fit comes at
# this share of warm-up, which leaves a little for tuning the reach.
_REFIT_GROWTH, _LAST_FIT = 1.4, 0.9
# The step is shrunk by this factor until trajectories from so many draws have this energy error.
_STEP_SHRINKAGE, _STEP_TRIALS, _ENERGY_ERROR = 0.7, 15, 0.15
# Their momenta have this standard deviation, so that the step also suits the tails.
_TRIAL_MOMENTUM = 1.3
# The share of warm-up's other moves that probe a tail, and of those that value the remotest point.
_PROBE_SHARE, _REMOTEST_SHARE = 0.5, 0.5
# A probe stops where the surrogate has changed by the first number, plus the second per coordinate.
_PROBE_DEPTH, _PROBE_DEPTH_PER_DIM = 40, 4
# The shortest trajectory, times the root of the dimension.
_SHORTEST_PATH = 0.6
# A step is jittered down to this share of its size: a random walk's, and a trajectory's.
_LEAST_WALK_JITTER, _LEAST_STEP_JITTER = 0.1, 0.3
# A trajectory is a quarter turn along the widest direction, counted as at most this wide.
_WIDEST = 30
# The ceiling is this far above the surrogate at all points within the second number of the chain.
_HEADROOM, _KNOWN_DEPTH = 2, 10
# The share of iterations that may stray without a warning.
_TOLERATED_STRAYS = 0.01


@dataclass(frozen=True)
class Options:
    """The options of ``method="kmc"``."""

    #: How the surrogate is learned: from the density's values (``"regression"``), or from the
    #: draws alone by score matching, with kernels (``"lite"``) or Fourier features (``"finite"``).
    variant: str = "regression"

    def __post_init__(self) -> None:
        if self.variant not in _VARIANTS:
            raise unknown("variant", self.variant, _VARIANTS)


class _Move(NamedTuple):
    x: np.ndarray
    #: How much higher the surrogate is there, if the move was made on the surrogate.
    gain: float = 0.0
    n_steps: int = 0
    #: Whether a trajectory ran into a place where the surrogate is plainly too high.
    strayed: bool = False


def _lengths(target: Target, options: Options, budget: int | None) -> tuple[int, int]:
    # A value settles one coefficient of a quadratic, which takes many draws to do.
    learns_values = options.variant == "regression"
    needed = 700 + 20 * target.dim + (2 if learns_values else 20) * quadratic_terms(target.dim)
    if budget is None:
        return needed, 1000 if learns_values else 3000
    warmup = min(max(needed, budget // 4), 4 * needed, budget // 2)
    return warmup, budget - warmup


def _init(chain: Chain, x: np.ndarray, out: np.ndarray) -> State:
    what = f"The covariance of method='kmc' in {x.size:,} dimensions"
    check_memory(8 * x.size**2, what, "Use method='rwmh', or a gradient and method='nuts'.")
    check_memory(8 * chain.warmup * (2 * x.size + 1), f"warmup={chain.warmup:,}", "Use less.")
    state = start_state(x, out)
    state.update(
        factor=np.eye(x.size),
        # How many trajectories in a row the surrogate can be trusted for; below 1, a part of one.
        reach=np.array(1.0),
        warmup_path=np.zeros((chain.warmup, x.size)),
        warmup_points=np.zeros((chain.warmup, x.size)),
        warmup_values=np.zeros(chain.warmup),
    )
    # Draws alone teach a covariance slowly, so score matching takes more of it from BFGS.
    learns_values = chain.options.variant == "regression"
    difference_bfgs.start(state, tolerance=max(1, x.size / 4) if learns_values else 1e-3)
    return state


def _iterate(chain: Chain, state: State) -> Stats:
    i = int(state["iteration"])
    if difference_bfgs.is_running(state) and i < chain.warmup // 2:
        move, rate, calls = _Move(difference_bfgs.wanted_points(state)[0]), 0.0, 1
        value = chain.function("logp")(move.x)[0]
        difference_bfgs.report_values(state, np.array([value]))
    else:
        if "first_draw" not in state:
            _begin_with_a_gaussian(state, i)
        elif i == state["next_fit"] < chain.warmup:
            _refit(chain, state, i)
        move, value, rate, calls = _transition(chain, state, tuning=i < chain.warmup)

    if i < chain.warmup:
        state["warmup_path"][i], state["warmup_points"][i] = state["x"], move.x
        state["warmup_values"][i] = value
    elif i == chain.warmup:
        del state["warmup_path"], state["warmup_points"], state["warmup_values"]
    stats = {"n_steps": move.n_steps, "strayed": move.strayed}
    return {"n_evals": calls, "acceptance_rate": rate, **stats}


def _transition(chain: Chain, state: State, tuning: bool) -> tuple[_Move, float, float, int]:
    """The move that was tried, its log density, its chance of acceptance, and the calls made."""
    rng, x = chain.rng, state["x"]
    # A plain random walk frees the chain where the surrogate is wrong, and takes over as it fails.
    if rng.random() < min(_WALK_SHARE / float(state["reach"]), _MOST_WALK_SHARE):
        propose = _walk
    elif tuning and chain.options.variant == "regression" and rng.random() < _PROBE_SHARE:
        propose = _probe_tail
    else:
        propose = _hmc
    move = propose(state, rng)
    is_new = bool(np.any(move.x != x))
    value = chain.function("logp")(move.x)[0] if is_new else math.nan
    rate = 0.0 if propose is _probe_tail else acceptance(value - state["logp"][0] - move.gain)
    if rng.random() < rate:
        state.update(x=move.x, logp=np.array([value]))
    if tuning and propose is _hmc:
        goal = acceptance_goal(_ACCEPTANCE_GOAL, state)
        reach = tuned_step(float(state["reach"]), rate, goal, _TUNING_GAIN)
        shortest = _SHORTEST_PATH / math.sqrt(x.size) / state["path_length"]
        state["reach"] = np.clip(reach, shortest, _TRAJECTORIES)
    return move, value, rate, int(is_new)


def _walk(state: State, rng: np.random.Generator) -> _Move:
    dim = state["x"].size
    scale = BEST_STEP / math.sqrt(dim) * _LEAST_WALK_JITTER ** rng.random() ** 2
    return _Move(state["x"] + state["factor"] @ rng.normal(0, scale, dim))


def _hmc(state: State, rng: np.random.Generator) -> _Move:
    run = _run_hmc(state, state["x"], _jittered_plan(state, math.ceil(state["reach"]), rng))
    return _Move(run.end, run.gain, run.n_steps, math.inf in run.energy_errors)


def _probe_tail(state: State, rng: np.random.Generator) -> _Move:
    """A trajectory with extra momentum, to teach the regression the tails. It is never accepted."""
    plan, surrogate = _jittered_plan(state, 1, rng), Surrogate.from_state(state)
    plan.momenta[0] *= 1 + 4 * rng.random() / math.sqrt(state["x"].size)
    path = _run_hmc(state, state["x"], plan).path
    # A trajectory that blows up would hand the black box absurd values.
    heights = surrogate.evaluate(np.vstack([state["x"], path]))[0]
    is_near = np.abs(heights[1:] - heights[0]) < _PROBE_DEPTH + _PROBE_DEPTH_PER_DIM * path.shape[1]
    path = path[np.logical_and.accumulate(is_near)]
    if not len(path):
        return _Move(state["x"])
    farthest = surrogate.weights.size and rng.random() < _REMOTEST_SHARE
    return _Move(path[surrogate.remoteness(path).argmax() if farthest else -1])


def _jittered_plan(state: State, count: int, rng: np.random.Generator) -> Trajectories:
    """No one step size suits both the bulk and the tails, so it varies widely."""
    for_step, for_length, thresholds = rng.random((3, count))
    mean_length = min(1.0, float(state["reach"])) * float(state["path_length"])
    lengths, largest_steps = mean_length * (0.5 + 1.5 * for_length), _LEAST_STEP_JITTER**for_step
    momenta = rng.standard_normal((count, state["x"].size))
    return _plan(lengths, state["step_size"] * largest_steps, thresholds, momenta)


def _plan(
    lengths: np.ndarray, largest_steps: np.ndarray, thresholds: np.ndarray, momenta: np.ndarray
) -> Trajectories:
    n_steps = np.minimum(np.ceil(lengths / largest_steps), _MAX_STEPS).astype(np.int64)
    return Trajectories(np.minimum(largest_steps, lengths / n_steps), n_steps, thresholds, momenta)


def _run_hmc(state: State, x: np.ndarray, plan: Trajectories) -> HmcResult:
    return run_hmc(Surrogate.from_state(state), x, state["factor"], float(state["ceiling"]), plan)


def _begin_with_a_gaussian(state: State, i: int) -> None:
    """Until there are points enough for a fit, trust the peak and the scales that BFGS found."""
    difference_bfgs.stop(state)
    dim = state["x"].size
    surrogate = Surrogate.standard_normal(dim)
    state.update(
        surrogate.unwhitened(state["x"], np.linalg.inv(state["factor"])).to_state(),
        first_draw=np.array(i),
        next_fit=np.array(i + 20 + 5 * dim),
        path_length=np.array(np.pi / 2),
        step_size=np.array(0.5),
        ceiling=np.array(np.inf),
    )


def _refit(chain: Chain, state: State, i: int) -> None:
    last, following = int(_LAST_FIT * chain.warmup), int(_REFIT_GROWTH * i)
    state["next_fit"] = np.array(following if following * 1.2 < last else last)
    first_draw, dim = int(state["first_draw"]), state["x"].size
    recent = state["warmup_path"][(i + 2 * first_draw) // 3 : i]
    # The points of BFGS crowd around the peak, so they go as soon as they can be spared.
    first = min(max(i - 2 * quadratic_terms(dim), 0), (i + 4 * first_draw) // 5)
    points, values = state["warmup_points"][first:i], state["warmup_values"][first:i]
    previous = Surrogate.from_state(state)
    if chain.options.variant == "regression":
        surrogate = fit_values(points, values, logit_coordinates(chain.target), previous, chain.rng)
        if surrogate is None:
            return
        gradients = surrogate.evaluate(recent)[1]
        state["factor"], widest = fit_fisher_metric(state["factor"], recent, gradients)
    else:
        origin, state["factor"] = fit_gaussian(recent, previous.origin, state["factor"])
        surrogate = fit_draws(chain.options.variant, recent, origin, state["factor"], chain.rng)
        surrogate, widest = drop_if_harmful(surrogate, points, values), 1.0
    heights = surrogate.evaluate(recent)[0]
    # A fit is wild beyond its points, and would draw trajectories up to heights never seen. The
    # peak lies about dim / 2 above the draws.
    known = surrogate.evaluate(points[values > state["logp"] - _KNOWN_DEPTH])[0]
    ceiling = max(np.median(heights) + dim / 2, heights.max(), known.max(initial=-np.inf))
    state.update(
        surrogate.to_state(),
        ceiling=np.array(ceiling + _HEADROOM),
        path_length=np.pi / 2 * np.clip(widest, 1, _WIDEST),
        reach=np.maximum(state["reach"], 1.0),
    )
    state["step_size"] = np.array(_step_size(state, recent, chain.rng))


def _step_size(state: State, draws: np.ndarray, rng: np.random.Generator) -> float:
    """The largest step with a small energy error on the surrogate itself, which costs no calls."""
    starts = draws[rng.integers(len(draws), size=_STEP_TRIALS)]
    momenta = rng.normal(0, _TRIAL_MOMENTUM, (len(starts), 2, draws.shape[1]))
    step, length, ones = 1.0, float(state["path_length"]), np.ones(2)
    while 4 * step * _MAX_STEPS > length:
        plans = (_plan(length * ones, step * ones, ones, own) for own in momenta)  # none is kept
        errors = np.abs([_run_hmc(state, x, own).energy_errors for x, own in zip(starts, plans)])
        errors = errors[errors != np.inf]
        if errors.size and np.mean(np.fmin(errors, 1)) < _ENERGY_ERROR:
            break
        step *= _STEP_SHRINKAGE
    return step


def _migrate(_chain: Chain, state: State, _version: int) -> State:
    """Release 0.1.0 had the same entries, some under other names."""
    if "arrival" in state:
        state["first_draw"] = state.pop("arrival")
    return difference_bfgs.migrate(state)


def _review(_chain: Chain, _states: Sequence[State], stats: Mapping[str, np.ndarray]) -> list[str]:
    share = float(stats["strayed"].mean())
    if share < _TOLERATED_STRAYS:
        return []
    return [
        f"In {share:.0%} of its iterations kmc's trajectories left the region that its surrogate "
        "had learned. Only the random walk goes further, so the tails may be under-sampled. Give "
        "it a longer warmup=."
    ]


ENGINE = watch_noise(
    Sampler(
        "kmc",
        _init,
        iterated(_iterate),
        options=Options,
        lengths=_lengths,
        review=_review,
        state_version=2,
        migrate=_migrate,
    )
)
