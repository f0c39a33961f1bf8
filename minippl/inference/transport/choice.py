"""Whether a transport pays. Work is counted and never timed, so a seed gives one answer.

The unit of work is one step in the model's own coordinates, and an *effort* is the work that one
effective draw takes.
"""

from __future__ import annotations

import numpy as np

from minippl.results.diagnostics import ess_bulk
from minippl.target import Target, Transport

#: What a step costs besides its gradient, in the unit of `Target.cost`. The fixed part also stands
#: for the rest of a fit, beside which the gradients of a small model hardly count.
_PER_STEP, _PER_COORDINATE = 5000, 40
#: A hierarchy starts in the transport if a step there is at most this much work. A short trial can
#: miss a funnel's neck, so it is worth that much to be safe.
_CHEAP = 6.0
#: The same, where warm-up is too short for any trial.
_CHEAP_UNTRIED = 30.0
#: With fewer coordinates than this and no hierarchy, a dense metric does all that a transport can.
_FEWEST_WITHOUT_HIERARCHY = 33
#: The steps for an effective draw, as a trial measures them, where the coordinates are ideal.
_IDEAL_STEPS = 12.0
#: Nor does a trial find that an effective draw takes fewer draws than this.
LEAST_DRAWS = 1.5
#: A hierarchy's own coordinates must be this many times cheaper to be kept, for the same reason.
_HANDICAP = 1.5
#: A transported trial that takes less effort than this cannot be beaten by much.
_GOOD_EFFORT = 150.0
#: The most coordinates, inside the block and outside it, whose mixing a trial watches.
_MOST_WATCHED = 24


def is_candidate(target: Target, transport: Transport) -> bool:
    """Whether the transport is worth any thought. This builds nothing."""
    size = target.dim - len(transport.others)
    return transport.hierarchical or size >= _FEWEST_WITHOUT_HIERARCHY


def is_same(transport: Transport, signature: int) -> bool:
    """Whether saved parameters belong to it. Another release may lay a map out otherwise."""
    return bool(np.isfinite(transport.cost())) and transport.signature() == signature


def step_work(target: Target, transport: Transport) -> float:
    """The work of one transported step."""
    overhead = _PER_STEP + _PER_COORDINATE * target.dim
    return (transport.cost() + overhead) / (target.cost + overhead)


def starts_transported(target: Target, transport: Transport, has_trials: bool) -> bool:
    limit = _CHEAP if has_trials else _CHEAP_UNTRIED
    return transport.hierarchical and step_work(target, transport) <= limit


def could_beat(target: Target, transport: Transport, own_effort: float) -> bool:
    """Whether the transport would win if it were ideal. If nothing could, it is not even built."""
    affordable = handicap(transport) * own_effort / _IDEAL_STEPS
    worth_building = transport.hierarchical or affordable > _CHEAP
    return worth_building and step_work(target, transport) < affordable


def is_good_enough(effort: float) -> bool:
    return effort < _GOOD_EFFORT


def handicap(transport: Transport) -> float:
    return _HANDICAP if transport.hierarchical else 1.0


def watched(target: Target, transport: Transport) -> np.ndarray:
    """Evenly spaced coordinates from outside the block, which are the slow ones, and inside."""
    groups = transport.others, np.setdiff1d(np.arange(target.dim), transport.others)
    return np.concatenate([group[:: len(group) // _MOST_WATCHED + 1] for group in groups])


def steps_per_effective_draw(points: np.ndarray, gradients: int) -> float:
    """By the coordinate that mixed worst. One that never moved counts as a single draw."""
    sizes = np.where(np.ptp(points, axis=0) > 0, ess_bulk(points[None]), 1.0)
    return gradients / float(np.clip(np.nan_to_num(sizes).min(), 1, len(points)))
