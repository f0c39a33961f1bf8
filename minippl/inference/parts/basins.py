"""Finds where a density has its mass, by running L-BFGS from many starts.

The search ends once enough runs have reached places with mass, which on an easy density is at once.
It rules out only what it can show to be empty, so that every other mode still gets its chain.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from minippl.inference.parts.lbfgs import LbfgsResult, maximise
from minippl.inference.parts.mass import (
    MAX_WEIGHING_CALLS,
    NormalFit,
    Weigher,
    correlation_gain,
    uncertainty,
)
from minippl.target import BoundFunction

# If 8 runs have reached the heaviest mode, a heavier one that is as easy to find has been missed
# once in 250 searches. With fewer than 3, nothing can be said.
_ENOUGH_HITS, _FEWEST_HITS = 8, 3
# An optimiser is of no use on a density where this many runs, and this share, find no mode.
_ENOUGH_FAILURES, _FAILING_SHARE = 4, 1 / 3
# A mode within this log ratio of the heaviest's mass is sure of a chain. One that is further below
# than this and the estimates' uncertainty gets none.
_LOG_MASS_RATIO = 6.0
_CALLS_PER_ASCENT = 400
_TOLERANCE = 1e-5
# Two runs to one peak end at heights within the first of these. Only the second shows a symmetry.
_LEVEL, _MIRRORED = 0.1, 0.003
# Runs stop this far apart in height on a ridge with kinks.
_PLATEAU = 2.0
# Where to look for a valley. They are uneven, so that a periodic density cannot hide one.
_CROSSINGS = (0.46, 0.19, 0.83)
# Up to this dimension, the whole Hessian is cheap.
_SMALL = 64
# At a mode, even at a kink, no slope is steeper than this per width.
_STEEPEST = 5.0


class Region(NamedTuple):
    """A place with mass."""

    centre: np.ndarray
    #: The log density at the centre.
    logp: float
    #: Each coordinate's width, when the others are held fixed.
    scale: np.ndarray
    #: A step into the tail along the widest direction that one run saw, where chains mix slowest.
    offset: np.ndarray


@dataclass(eq=False)
class _Basin:
    """A peak with its mass around it."""

    fit: NormalFit
    log_mass: float
    #: Peaks that no valley parts, such as stops on one ridge, have the same number here.
    plateau: int
    hits: int = 0

    def holds(self, ascent: LbfgsResult) -> bool:
        """Whether an ascent has ended here."""
        if not (ascent.converged and abs(ascent.out[0] - self.fit.logp) < _LEVEL):
            return False
        distance = (ascent.x - self.fit.centre) / self.fit.scale
        return bool(distance @ distance < 1 + distance.size / 4)


class _Success(NamedTuple):
    mode: _Basin
    region: Region


class _Failure(NamedTuple):
    """A run that fell into a funnel or came to no end. A chain might have fared better."""

    #: The most mass that it passed on the way.
    log_mass: float
    from_box: bool


class BasinSearch:
    """Call `explore` with one start after another until it `is_finished`, then read `regions`."""

    #: The most calls that one `explore` can make.
    MAX_COST = _CALLS_PER_ASCENT + MAX_WEIGHING_CALLS + 4 * _SMALL + len(_CROSSINGS)

    def __init__(self, scale: np.ndarray, rng: np.random.Generator):
        self.calls = 0
        self._scale, self._rng = scale, rng
        self._modes: list[_Basin] = []
        self._failures: list[_Failure] = []
        self._runs: list[_Success | _Failure] = []
        self._runs_from_box = 0

    def explore(
        self, function: BoundFunction, x: np.ndarray, out: np.ndarray, from_box: bool
    ) -> None:
        """Go uphill from `x`, where the function gave the finite `out`, and weigh what is there.

        `from_box` says whether `x` is such a point as a chain would start at without a search.
        """
        ascent = maximise(
            function,
            x,
            out,
            tolerance=_TOLERANCE,
            max_calls=_CALLS_PER_ASCENT,
            scale=self._scale,
            memory=min(3 * x.size, 40) if x.size <= _SMALL else 6,
        )
        self.calls += ascent.calls
        self._runs_from_box += from_box
        mode = next((mode for mode in self._modes if mode.holds(ascent)), None)
        if mode is None:
            weigher = Weigher(function, self._rng)
            fits = weigher.fit_along(ascent)
            log_mass = max(fit.log_mass for fit in fits)
            is_mode = _is_peak(ascent, fits[0], log_mass) and not weigher.is_in_neck(fits[0])
            self.calls += weigher.calls
            if not is_mode:
                self._failures.append(_Failure(log_mass, from_box))
                self._runs.append(self._failures[-1])
                return
            mode = self._add_mode(function, fits[0])
        mode.hits += 1
        self._runs.append(_Success(mode, _region(ascent, mode.fit.scale)))

    @property
    def runs(self) -> int:
        """The number of starts explored."""
        return len(self._runs)

    @property
    def is_finished(self) -> bool:
        """Whether more runs are unlikely to find anything that matters."""
        if len(self._runs) < _ENOUGH_FAILURES:
            return False
        failures = len(self._failures_that_count())
        if failures >= max(_ENOUGH_FAILURES, _FAILING_SHARE * len(self._runs)):
            return True
        return self._hits() >= _ENOUGH_HITS

    @property
    def rival_modes(self) -> int:
        """The number of modes found, if so few runs reached the heaviest that it may not be."""
        is_rugged = len(self._modes) > _ENOUGH_HITS and not self.is_finished
        return len(self._modes) if is_rugged and self._hits() < _FEWEST_HITS else 0

    def regions(self) -> list[Region | None]:
        """Where chains should start: first one in each mode that matters, the heaviest leading.

        None stands for a run that proves nothing, in whose place a chain should start afresh.
        """
        if not self._modes:
            return []
        heaviest = max([self._heaviest().log_mass, *(run.log_mass for run in self._failures)])
        failures = self._failures_that_count()
        leading: dict[_Basin, Region] = {}
        others: list[Region | None] = []
        for run in self._runs:
            if isinstance(run, _Failure):
                others += [None] * (run in failures)
            elif run.mode not in leading and run.mode.log_mass > heaviest - _LOG_MASS_RATIO:
                leading[run.mode] = run.region
            elif run.mode.log_mass >= self._floor(heaviest):
                others.append(run.region)
        # A search that was cut short has not seen enough to keep every chain in its own places.
        others += [None] * (_ENOUGH_HITS - len(self._runs))
        by_mass = sorted(leading, key=lambda mode: -mode.log_mass)
        return [*_far_apart([leading[mode] for mode in by_mass]), *others]

    def _add_mode(self, function: BoundFunction, fit: NormalFit) -> _Basin:
        new = _Basin(fit, fit.log_mass, plateau=len(self._modes))
        if self._modes and not self._is_parted(function, fit, self._heaviest().fit):
            new.plateau = self._heaviest().plateau
        self._modes.append(new)
        # A lone mode is compared with nothing, so an easy density is spared its Hessian.
        if len(self._modes) > 1 and 1 < fit.centre.size <= _SMALL:
            for mode in self._modes if len(self._modes) == 2 else [new]:
                mode.log_mass += correlation_gain(function, mode.fit)
                self.calls += 2 * fit.centre.size
        return new

    def _is_parted(self, function: BoundFunction, one: NormalFit, other: NormalFit) -> bool:
        """Whether two peaks differ in height, or a valley lies on the line between them."""
        if abs(one.logp - other.logp) > _PLATEAU:
            return True
        for share in _CROSSINGS:
            self.calls += 1
            logp = function(one.centre + share * (other.centre - one.centre))[0]
            if not logp > min(one.logp, other.logp) - _LEVEL:
                return True
        return False

    def _heaviest(self) -> _Basin:
        return max(self._modes, key=lambda mode: mode.log_mass)

    def _floor(self, heaviest: float) -> float:
        """The log mass below which a place is as good as empty, beside one of this log mass."""
        return heaviest - _LOG_MASS_RATIO - uncertainty(self._scale.size)

    def _hits(self) -> int:
        """The runs that reached the heaviest mode, or a mirror image of it."""
        if not self._modes:
            return 0
        best = self._heaviest()
        return sum(
            mode.hits
            for mode in self._modes
            if mode.plateau == best.plateau or abs(mode.fit.logp - best.fit.logp) < _MIRRORED
        )

    def _failures_that_count(self) -> list[_Failure]:
        """Those that passed real mass; and those from the box, if failure is the rule there.

        An optimiser can fall into a funnel before it comes near the mass that a chain would find.
        """
        if not self._modes:
            return self._failures
        floor = self._floor(self._heaviest().log_mass)
        is_rule = 2 * sum(run.from_box for run in self._failures) > self._runs_from_box
        return [
            run for run in self._failures if run.log_mass >= floor or (run.from_box and is_rule)
        ]


def _is_peak(ascent: LbfgsResult, end: NormalFit, most_mass: float) -> bool:
    """Whether an ascent ended on level ground, and left no far greater mass behind it."""
    is_level = np.max(np.abs(ascent.out[1:]) * end.scale) < _STEEPEST
    shortfall = most_mass - end.log_mass
    return bool(ascent.converged and is_level and shortfall < 2 * uncertainty(ascent.x.size))


def _region(ascent: LbfgsResult, scale: np.ndarray) -> Region:
    # Each iterate is moved along its line from the mode to where a normal would have dropped by 2,
    # which is two standard deviations. The one that then lies furthest shows the widest direction.
    drops = np.maximum(ascent.out[0] - ascent.path_logp, _LEVEL / 10)
    offsets = (ascent.path - ascent.x) * np.sqrt(2 / drops)[:, None]
    furthest = np.linalg.norm(offsets / scale, axis=1).argmax()
    return Region(ascent.x, float(ascent.out[0]), scale, offsets[furthest])


def _far_apart(regions: list[Region]) -> list[Region]:
    """The first region, and then always the one furthest from all before it.

    So a few chains go to different modes, though one ridge may have been listed many times.
    """
    if len(regions) < 3:
        return regions
    centres = np.array([region.centre for region in regions]) / regions[0].scale
    order, nearest = [0], np.full(len(regions), np.inf)
    for _ in regions[1:]:
        nearest = np.minimum(nearest, np.sum((centres - centres[order[-1]]) ** 2, axis=1))
        nearest[order] = -1
        order.append(int(nearest.argmax()))
    return [regions[i] for i in order]
