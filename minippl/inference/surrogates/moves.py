"""The moves of kernel HMC, and their tuning to a surrogate.

They read a `guide`: the entries of a state that hold the surrogate, the metric ``"factor"``, the
trajectories' step, length and ceiling, and the ``"reach"``. That is how many trajectories in a row
the surrogate can be trusted for; below 1, a part of one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from minippl.inference.kernels.random_walk_layout import BEST_STEP
from minippl.inference.kernels.surrogate_layout import Trajectories
from minippl.inference.parts.metropolis import tuned_step
from minippl.inference.parts.pseudo_marginal import acceptance_goal
from minippl.inference.protocol import State
from minippl.inference.surrogates.hmc import HmcResult, run_hmc
from minippl.inference.surrogates.surrogate import Surrogate

# Trajectories cost no calls, and a few in a row come close to an independent draw.
_TRAJECTORIES = 3
# A thin ridge that bends takes some hundred short steps from end to end.
_MAX_STEPS = 250
_ACCEPTANCE_GOAL, _TUNING_GAIN = 0.4, 0.15
# The share of random-walk moves is the first number over the reach, and at most the second.
_WALK_SHARE, _MOST_WALK_SHARE = 0.15, 0.5
# The step is shrunk by this factor until trajectories from so many draws have this energy error.
_STEP_SHRINKAGE, _STEP_TRIALS, _ENERGY_ERROR = 0.7, 15, 0.15
# Their momenta have this standard deviation, so that the step also suits the tails.
_TRIAL_MOMENTUM = 1.3
# The share of probes that value the remotest point of their path, and not its last.
_REMOTEST_SHARE = 0.5
# A probe stops where the surrogate has changed by the first number, plus the second per coordinate.
_PROBE_DEPTH, _PROBE_DEPTH_PER_DIM = 40, 4
# The shortest trajectory, times the root of the dimension.
_SHORTEST_PATH = 0.6
# A step is jittered down to this share of its size: a random walk's, and a trajectory's.
_LEAST_WALK_JITTER, _LEAST_STEP_JITTER = 0.1, 0.3
# A trajectory is a quarter turn along the widest direction, counted as at most this wide.
_WIDEST = 30
# The ceiling is this far above the surrogate wherever that is known to be right.
_HEADROOM = 2


class Move(NamedTuple):
    """A proposal, to be accepted with the probability min(1, exp(Δ log π - gain))."""

    x: np.ndarray
    #: How much higher the surrogate is there, if the move was made on the surrogate.
    gain: float = 0.0
    #: The leapfrog steps, of which a random walk has none.
    n_steps: int = 0
    #: Whether a trajectory ran into a place where the surrogate is plainly too high.
    strayed: bool = False
    is_hmc: bool = False


def normal_guide(centre: np.ndarray, factor: np.ndarray) -> State:
    """The guide for a normal of this centre and square root of a covariance."""
    surrogate = Surrogate.standard_normal(centre.size).unwhitened(centre, np.linalg.inv(factor))
    return surrogate.to_state() | {
        "factor": factor,
        "reach": np.array(1.0),
        "path_length": np.array(np.pi / 2),
        "step_size": np.array(0.5),
        "ceiling": np.array(np.inf),
    }


def adopt(
    guide: State,
    surrogate: Surrogate,
    draws: np.ndarray,
    known: np.ndarray,
    widest: float,
    rng: np.random.Generator,
) -> None:
    """Tune the trajectories to a new surrogate, which is right at the `draws` and `known` points.

    `widest` is the draws' largest standard deviation in the units of the metric.
    """
    heights = surrogate.evaluate(draws)[0]
    highest_known = surrogate.evaluate(known)[0].max(initial=-np.inf)
    # A fit is wild beyond its points, and would draw trajectories up to heights never seen. The
    # peak lies about dim / 2 above the draws.
    ceiling = max(np.median(heights) + draws.shape[1] / 2, heights.max(), highest_known)
    guide.update(
        surrogate.to_state(),
        ceiling=np.array(ceiling + _HEADROOM),
        path_length=np.pi / 2 * np.clip(widest, 1, _WIDEST),
        reach=np.maximum(guide["reach"], 1.0),
    )
    guide["step_size"] = np.array(_step_size(guide, draws, rng))


def propose(guide: State, x: np.ndarray, rng: np.random.Generator) -> Move:
    """A move from `x`. It stays there if every trajectory was rejected on the surrogate."""
    # A plain random walk frees the chain where the surrogate is wrong, and takes over as it fails.
    if rng.random() < min(_WALK_SHARE / float(guide["reach"]), _MOST_WALK_SHARE):
        scale = BEST_STEP / math.sqrt(x.size) * _LEAST_WALK_JITTER ** rng.random() ** 2
        return Move(x + guide["factor"] @ rng.normal(0, scale, x.size))
    run = _run_hmc(guide, x, _jittered_plan(guide, math.ceil(guide["reach"]), rng))
    return Move(run.end, run.gain, run.n_steps, math.inf in run.energy_errors, is_hmc=True)


def tune_reach(guide: State, rate: float) -> None:
    """Learn from a move on the surrogate that had this chance of acceptance."""
    goal = acceptance_goal(_ACCEPTANCE_GOAL, guide)
    reach = tuned_step(float(guide["reach"]), rate, goal, _TUNING_GAIN)
    shortest = _SHORTEST_PATH / math.sqrt(len(guide["factor"])) / guide["path_length"]
    guide["reach"] = np.clip(reach, shortest, _TRAJECTORIES)


def probe_tail(guide: State, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A point of a trajectory with extra momentum, whose value would teach a fit the tails."""
    plan, surrogate = _jittered_plan(guide, 1, rng), Surrogate.from_state(guide)
    plan.momenta[0] *= 1 + 4 * rng.random() / math.sqrt(x.size)
    path = _run_hmc(guide, x, plan).path
    # A trajectory that blows up would hand the black box absurd values.
    heights = surrogate.evaluate(np.vstack([x, path]))[0]
    is_near = np.abs(heights[1:] - heights[0]) < _PROBE_DEPTH + _PROBE_DEPTH_PER_DIM * x.size
    path = path[np.logical_and.accumulate(is_near)]
    if not len(path):
        return x
    farthest = surrogate.weights.size and rng.random() < _REMOTEST_SHARE
    return path[surrogate.remoteness(path).argmax() if farthest else -1]


def _jittered_plan(guide: State, count: int, rng: np.random.Generator) -> Trajectories:
    """No one step size suits both the bulk and the tails, so it varies widely."""
    for_step, for_length, thresholds = rng.random((3, count))
    mean_length = min(1.0, float(guide["reach"])) * float(guide["path_length"])
    lengths, largest_steps = mean_length * (0.5 + 1.5 * for_length), _LEAST_STEP_JITTER**for_step
    momenta = rng.standard_normal((count, len(guide["factor"])))
    return _plan(lengths, guide["step_size"] * largest_steps, thresholds, momenta)


def _plan(
    lengths: np.ndarray, largest_steps: np.ndarray, thresholds: np.ndarray, momenta: np.ndarray
) -> Trajectories:
    n_steps = np.minimum(np.ceil(lengths / largest_steps), _MAX_STEPS).astype(np.int64)
    return Trajectories(np.minimum(largest_steps, lengths / n_steps), n_steps, thresholds, momenta)


def _run_hmc(guide: State, x: np.ndarray, plan: Trajectories) -> HmcResult:
    return run_hmc(Surrogate.from_state(guide), x, guide["factor"], float(guide["ceiling"]), plan)


def _step_size(guide: State, draws: np.ndarray, rng: np.random.Generator) -> float:
    """The largest step with a small energy error on the surrogate itself, which costs no calls."""
    starts = draws[rng.integers(len(draws), size=_STEP_TRIALS)]
    momenta = rng.normal(0, _TRIAL_MOMENTUM, (len(starts), 2, draws.shape[1]))
    step, length, ones = 1.0, float(guide["path_length"]), np.ones(2)
    while 4 * step * _MAX_STEPS > length:
        plans = (_plan(length * ones, step * ones, ones, own) for own in momenta)  # none is kept
        errors = np.abs([_run_hmc(guide, x, own).energy_errors for x, own in zip(starts, plans)])
        errors = errors[errors != np.inf]
        if errors.size and np.mean(np.fmin(errors, 1)) < _ENERGY_ERROR:
            break
        step *= _STEP_SHRINKAGE
    return step
