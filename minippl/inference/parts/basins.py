"""Finds where a density has its mass, by running L-BFGS from many starts.

The search ends once enough runs have reached places with mass, which on an easy density is at once.
It rules out only what it can show to be empty, so that every other mode still gets its chain.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from minippl.inference.parts.lbfgs import Ascent, maximise
from minippl.inference.parts.mass import NormalFit, correlation_gain, fit_along, uncertainty
from minippl.target import BoundFunction

# If 8 runs have reached the heaviest mode, a heavier one that is as easy to find has been missed
# once in 250 searches. With fewer than 3, nothing can be said.
_ENOUGH_HITS, _FEWEST_HITS = 8, 3
# This many runs that find no mode show a density on which an optimiser is of no use.
_ENOUGH_FAILURES = 4
# A mode within this log ratio of the heaviest's mass is sure of a chain. One that is further below
# than this and the estimates' uncertainty gets none.
_LOG_MASS_RATIO = 6.0
_CALLS_PER_ASCENT, _CALLS_PER_WEIGHING = 400, 300
_TOLERANCE = 1e-5
# Heights that differ by less than this are the same.
_LEVEL = 0.1
# Where to look for a valley. They are uneven, so that a periodic density cannot hide one.
_CROSSINGS = (0.46, 0.19, 0.83)
# Up to this dimension, the whole Hessian is cheap.
_SMALL = 64
# An ascent on which a width shrinks by this factor, after the mass has peaked, is in a funnel.
_COLLAPSE = 1e-3
# At a mode, even at a kink, no slope is steeper than this per width.
_STEEPEST = 5.0


class Region(NamedTuple):
    """A place with mass."""

    centre: np.ndarray
    #: The log density at the centre.
    logp: float
    #: Each coordinate's width, when the others are held fixed.
    scale: np.ndarray
    #: A step from the centre into the tail, in the direction that one run came from last. An
    #: optimiser finds the widest directions last, and those are where a chain mixes slowest.
    offset: np.ndarray


@dataclass(eq=False)
class _Basin:
    """All that is known of the place where one or more runs ended."""

    end: NormalFit
    heaviest: NormalFit
    #: The earliest fit that has about as much mass, and so the one that lies furthest from a neck.
    earliest: NormalFit
    #: Whether the run found a mode, and whether it fell into a funnel. It may have done neither.
    has_mode: bool
    is_funnel: bool
    hits: int = 1
    #: Basins that no valley parts, such as stops on one ridge, have the same number here.
    plateau: int = 0
    correlation_gain: float | None = None

    @property
    def log_mass(self) -> float:
        return max(self.heaviest.log_mass, self.end.log_mass + (self.correlation_gain or 0.0))

    @property
    def is_regular(self) -> bool:
        """Whether the mass lies around the mode, as it does not in a non-centred hierarchy."""
        shortfall = self.heaviest.log_mass - self.end.log_mass
        return self.has_mode and shortfall < uncertainty(self.end.centre.size)

    def holds(self, ascent: Ascent) -> bool:
        """Whether an ascent has ended at this basin's mode."""
        if not (self.has_mode and ascent.converged and abs(ascent.out[0] - self.end.logp) < _LEVEL):
            return False
        distance = (ascent.x - self.end.centre) / self.end.scale
        return bool(distance @ distance < 1 + distance.size / 4)


class BasinSearch:
    """Call `explore` with one start after another until it `is_finished`, then read `regions`."""

    def __init__(self, scale: np.ndarray, rng: np.random.Generator):
        self.calls = 0
        #: The most calls that one `explore` can make.
        self.max_cost = _CALLS_PER_ASCENT + _CALLS_PER_WEIGHING + 5 * _SMALL
        self._scale, self._rng = scale, rng
        self._basins: list[_Basin] = []
        self._runs: list[tuple[_Basin, Region]] = []

    def explore(self, function: BoundFunction, x: np.ndarray, out: np.ndarray) -> None:
        """Go uphill from `x`, where the function gave the finite `out`, and weigh what is there."""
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
        known = next((basin for basin in self._basins if basin.holds(ascent)), None)
        own = known if known is not None and known.is_regular else self._weigh(function, ascent)
        if known is None:
            self._add(function, own)
        else:
            known.hits += 1
            known.heaviest = max(known.heaviest, own.heaviest, key=lambda fit: fit.log_mass)
        self._runs.append((known or own, _region(own, ascent)))

    @property
    def is_finished(self) -> bool:
        """Whether more runs are unlikely to find anything that matters."""
        if self._basins and not self._heaviest().has_mode:
            failures = sum(not basin.has_mode for basin in self._basins)
            return failures >= _ENOUGH_FAILURES
        return self._hits() >= _ENOUGH_HITS

    @property
    def rival_modes(self) -> int:
        """The number of modes found, if so few runs reached the heaviest that it may not be."""
        modes = sum(basin.has_mode for basin in self._basins)
        is_doubtful = modes > _ENOUGH_HITS and not self.is_finished and self._hits() < _FEWEST_HITS
        return modes if is_doubtful else 0

    def regions(self) -> list[Region | None]:
        """Where chains should start: first one in each mode that matters, the heaviest leading.

        None stands for a run that proves nothing, in whose place a chain should start afresh.
        """
        if not self._basins:
            return []
        heaviest, floor = self._heaviest(), self._floor()
        leading: dict[_Basin, Region] = {}
        others: list[Region | None] = []
        for basin, region in self._runs:
            if basin.has_mode and basin.log_mass < floor:
                continue
            if not basin.has_mode and (basin.is_funnel or not heaviest.has_mode):
                if basin.log_mass >= floor or not heaviest.has_mode:
                    others.append(None)
            elif basin not in leading and basin.log_mass > heaviest.log_mass - _LOG_MASS_RATIO:
                leading[basin] = region
            elif basin.log_mass >= floor:
                others.append(region)
        # A search that was cut short has not seen enough to keep every chain in its own places.
        others += [None] * (_ENOUGH_HITS - len(self._runs))
        by_mass = sorted(leading, key=lambda basin: -basin.log_mass)
        return [*_far_apart([leading[basin] for basin in by_mass]), *others]

    def _weigh(self, function: BoundFunction, ascent: Ascent) -> _Basin:
        fits, calls = fit_along(function, ascent, self._rng, _CALLS_PER_WEIGHING)
        self.calls += calls
        end, heaviest = fits[0], max(fits, key=lambda fit: fit.log_mass)
        enough = heaviest.log_mass - math.sqrt(ascent.x.size)
        earliest = [fit for fit in fits if fit.log_mass >= enough][-1]
        is_funnel = bool(np.min(end.scale / heaviest.scale) < _COLLAPSE)
        is_level = bool(np.max(np.abs(ascent.out[1:]) * end.scale) < _STEEPEST)
        has_mode = ascent.converged and is_level and math.isfinite(end.log_mass) and not is_funnel
        return _Basin(end, heaviest, earliest, has_mode, is_funnel)

    def _add(self, function: BoundFunction, new: _Basin) -> None:
        new.plateau, dim = len(self._basins), self._scale.size
        rival = self._heaviest() if self._basins and new.has_mode else None
        if rival and rival.has_mode and not self._is_parted(function, new.end, rival.end):
            new.plateau = rival.plateau
        self._basins.append(new)
        # A lone basin is compared with nothing, so an easy density is spared its Hessian.
        if len(self._basins) > 1 and 1 < dim <= _SMALL:
            for basin in (self._basins[0], new):
                if basin.is_regular and basin.correlation_gain is None:
                    basin.correlation_gain = correlation_gain(function, basin.end)
                    self.calls += 2 * dim

    def _is_parted(self, function: BoundFunction, one: NormalFit, other: NormalFit) -> bool:
        """Whether a valley lies on the line between two ends."""
        for share in _CROSSINGS:
            self.calls += 1
            logp = function(one.centre + share * (other.centre - one.centre))[0]
            if not logp > min(one.logp, other.logp) - _LEVEL:
                return True
        return False

    def _heaviest(self) -> _Basin:
        return max(self._basins, key=lambda basin: basin.log_mass)

    def _floor(self) -> float:
        """The log mass below which a basin is as good as empty."""
        return self._heaviest().log_mass - _LOG_MASS_RATIO - uncertainty(self._scale.size)

    def _hits(self) -> int:
        """The runs that reached the heaviest mode, or its mirror image, or may have."""
        if not self._basins:
            return 0
        heaviest, floor = self._heaviest(), self._floor()
        return sum(
            basin.hits
            for basin in self._basins
            if basin.plateau == heaviest.plateau
            or abs(basin.end.logp - heaviest.end.logp) < _LEVEL
            or (not basin.has_mode and basin.log_mass >= floor)
        )


def _region(basin: _Basin, ascent: Ascent) -> Region:
    if not basin.is_regular:
        fit = basin.earliest
        return Region(fit.centre, fit.logp, fit.scale, np.zeros(fit.centre.size))
    # The last iterate in the tail is drawn in to where a normal is two deviations from its mode.
    drops = ascent.out[0] - ascent.path_logp
    last = max(np.count_nonzero(drops > 2) - 1, 0)
    offset = (ascent.path[last] - ascent.x) * math.sqrt(2 / max(drops[last], 2))
    return Region(ascent.x, float(ascent.out[0]), basin.end.scale, offset)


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
