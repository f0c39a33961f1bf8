"""Which coordinates pay. Work is counted and never timed, so a seed gives one answer.

The unit of work is one step in the model's own coordinates, and an *effort* is the work that one
effective draw takes.
"""

from __future__ import annotations

import math
from enum import IntEnum

import numpy as np

from minippl.inference.costs import STEP_OF_A_FIT
from minippl.results.diagnostics import ess_bulk
from minippl.target import Target, Transport

#: A hierarchy starts in the transport if a step there is at most this much work. A short trial can
#: miss a funnel's neck, so it is worth that much to be safe.
_CHEAP = 6.0
#: Up to this much it is adopted where there is no time for trials, and no rougher map is tried.
_AFFORDABLE = 30.0
#: With fewer coordinates than this and no hierarchy, a dense metric does all that a transport can.
_FEWEST_WITHOUT_HIERARCHY = 33
#: What a trial measures where the coordinates are ideal: steps, and draws, for an effective draw.
_IDEAL_STEPS, _IDEAL_DRAWS = 12.0, 1.5
#: A hierarchy's own coordinates must be this many times cheaper to be kept, again for the neck.
_HANDICAP = 1.5
#: A joint map that adds less than this to a gradient adds a fraction of a second to a fit.
_SLIGHT_COST = 200_000
#: Such a map is kept until it seems this many times worse. A rough one must seem twice as good.
_TRUST, _TRUST_IN_ROUGH = 3.0, 0.5
#: One coordinate's gain is measured only to within this factor, and a costly map needs all of it.
_NOISE_OF_ONE = 1.5
#: What could be won from an effort below this does not repay another trial.
_GOOD_EFFORT = 120.0
#: A short run overstates an effective sample size, badly so from about this size down.
_DOUBTFUL_ESS = 6.0
#: The most coordinates, inside the block and outside it, whose mixing a trial watches.
_MOST_WATCHED = 24


#: Points, and the gradient at each.
Sample = tuple[np.ndarray, np.ndarray]


class Frame(IntEnum):
    """The coordinates that a chain may run in."""

    OWN = 0
    JOINT = 1
    ROUGH = 2


def is_candidate(target: Target, transport: Transport) -> bool:
    """Whether the transport is worth any thought. This builds nothing."""
    size = target.dim - len(transport.others)
    return transport.hierarchical or transport.is_curved or size >= _FEWEST_WITHOUT_HIERARCHY


def affordable(target: Target) -> Transport | None:
    """The finest map of the target that is worth any thought and can be built."""
    transport = target.transport()
    if transport is None or not is_candidate(target, transport):
        return None
    while transport is not None and transport.cost() == math.inf:
        transport = transport.rougher()
    return transport


def block_of(transport: Transport, dim: int) -> np.ndarray:
    """The coordinates that it changes."""
    return np.delete(np.arange(dim), transport.others)


def is_same(transport: Transport, signature: int) -> bool:
    """Whether saved parameters belong to it. Another release may lay a map out otherwise."""
    return transport.cost() < math.inf and transport.signature() == signature


class Choice:
    """For a target that has a transport."""

    def __init__(self, target: Target):
        self._target = target

    def transport(self, frame: int) -> Transport:
        joint = self._target.transport()
        assert joint is not None
        return (joint.rougher() or joint) if frame == Frame.ROUGH else joint

    @property
    def _is_hierarchical(self) -> bool:
        return self.transport(Frame.JOINT).hierarchical

    def extra_operations(self, frame: int) -> float:
        """What these coordinates add to the cost of a gradient."""
        return 0.0 if frame == Frame.OWN else self.transport(frame).cost() - self._target.cost

    def step_work(self, frame: int) -> float:
        if frame == Frame.OWN:
            return 1.0
        overhead = STEP_OF_A_FIT.at(self._target.dim)
        return (self.transport(frame).cost() + overhead) / (self._target.cost + overhead)

    def _order(self) -> list[Frame]:
        if self._is_hierarchical and self.step_work(Frame.JOINT) <= _CHEAP:
            return [Frame.JOINT]
        if self._is_hierarchical and not self.adopts_untried():
            has_rougher = self.transport(Frame.JOINT).rougher() is not None
            return [Frame.OWN, *[Frame.ROUGH] * has_rougher, Frame.JOINT]
        return [Frame.OWN, Frame.JOINT]

    def first(self) -> Frame:
        return self._order()[0]

    def adopts_untried(self) -> bool:
        return self._is_hierarchical and self.step_work(Frame.JOINT) <= _AFFORDABLE

    def challenger(self, tried: int, effort: float) -> Frame | None:
        """The coordinates after those just tried that are next worth a trial, if any."""
        order = self._order()
        later = order[order.index(Frame(tried)) + 1 :]
        return next((frame for frame in later if self.could_beat(frame, effort)), None)

    def could_beat(self, frame: int, effort: float) -> bool:
        """Whether they would win if they were ideal. Against a good effort, no map is built."""
        return effort > _GOOD_EFFORT and _IDEAL_STEPS * self._weight(frame) < effort

    def least_effort(self, frame: int, steps: float) -> float:
        """With trajectories of this many steps, however well the chain mixes."""
        return _IDEAL_DRAWS * steps * self._weight(frame)

    def effort(self, frame: int, points: np.ndarray, gradients: int) -> float:
        """By the coordinate that mixed worst. One that never moved counts as a single draw."""
        sizes = np.where(np.ptp(points, axis=0) > 0, ess_bulk(points[None]), 1.0)
        size = float(np.clip(np.nan_to_num(sizes).min(), 1, len(points)))
        return gradients * self._weight(frame) * (size + _DOUBTFUL_ESS) / size**2

    def repays(self, frame: int, mapped: Sample, own: Sample) -> bool:
        """Whether a map seems worth its work, given the same points in both coordinates.

        The variances of a coordinate and of its gradient multiply to 1 for an independent normal.
        Their product is what the Fisher divergence sums, and roughly the steps that it takes to
        cross the coordinate's range: for all of them together, or for the slowest scale.
        """
        others = self.transport(Frame.JOINT).others
        before, after = (
            np.maximum(x.var(axis=0) * slopes.var(axis=0), 1) for x, slopes in (own, mapped)
        )
        overall = before.mean() / after.mean()
        slowest = before[others].max(initial=1) / after[others].max(initial=1)
        if frame == Frame.ROUGH:
            gain = _TRUST_IN_ROUGH * max(overall, slowest)
        elif self.extra_operations(frame) < _SLIGHT_COST:
            gain = _TRUST * max(overall, slowest)
        else:
            gain = max(overall, slowest / _NOISE_OF_ONE)
        return not gain < self.step_work(frame)

    def _weight(self, frame: int) -> float:
        return _HANDICAP if frame == Frame.OWN and self._is_hierarchical else self.step_work(frame)

    def watched(self) -> np.ndarray:
        """Evenly spaced coordinates from outside the block, which are the slow ones, and inside."""
        joint = self.transport(Frame.JOINT)
        groups = joint.others, block_of(joint, self._target.dim)
        return np.concatenate([group[:: len(group) // _MOST_WATCHED + 1] for group in groups])
