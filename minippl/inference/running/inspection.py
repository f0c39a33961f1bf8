"""When a fit goes badly, look for a fault in its density that no setting of a sampler cures.

The gradient is compared with differences at a few draws, and the surroundings of the draws are
searched for an edge beyond which the density or its gradient is not finite. The points depend on
the draws alone, so that one seed still gives one result.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import chain, cycle, islice
from typing import NamedTuple

import numpy as np

from minippl.results.findings import (
    Cause,
    Divergences,
    FailedEvaluations,
    FrozenChains,
    NanGradient,
    TooFewDraws,
    Wall,
    WrongGradient,
)
from minippl.results.health import Health
from minippl.target import Target

#: Each of the two searches may make this many calls, or one for every four draws if that is more.
_FEWEST_CALLS = 150
_DRAWS_PER_CALL = 4

#: The gradient's usual size is taken from this many draws, at some of which it is checked.
_DRAWS_FOR_SIZE = 12
_DRAWS_TO_CHECK = 4
#: A step should change the log density by about this much: far above rounding and a solver's
#: tolerance, and little enough for the trapezoid rule.
_CHANGE = 0.03
_LARGEST_CHANGE = 4 * _CHANGE
_MOST_SHORTENINGS = 6
#: The longest step along a coordinate whose draws spread less than this.
_LONGEST_STEP = 0.1
#: A gradient is wrong if it misses the change by this share of it. Less would not harm a sampler.
_HARMFUL_ERROR = 0.1
#: An error must show again, to within `_AGREEMENT` of itself, over these shares of the step.
_SHORTER_STEPS = (0.45, 0.2, 0.09)
_AGREEMENT = 0.25
_TINY_STEP = 1e-5
#: It must also show at this share of the draws. The choice of an ODE solver's steps gives the
#: density ripples, whose slope its gradient rightly lacks, and here and there those are steep.
_SHARE_WRONG = 0.4

#: To find an edge, draws are moved from the mean by these factors. The last finds a hole.
_STRETCHES = (1.1, 1.4, 0.7)
_MOST_DIVERGENT = 40
_MOST_CROSSINGS = 8
_BISECTIONS = 8
#: An edge matters if the log density there is no further than this below that of a draw.
_NEARBY_DROP = 1.0


class Inspection(NamedTuple):
    """The causes that were found, and the calls of the density that it took."""

    findings: tuple[Cause, ...] = ()
    n_evals: int = 0


class _Value(NamedTuple):
    """The density at `x`, and the events that were counted in computing it."""

    x: np.ndarray
    logp: float
    gradient: np.ndarray
    events: tuple[str, ...]

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.logp) and bool(np.isfinite(self.gradient).all())


class _SearchEnded(Exception):
    """No more calls may be made."""


class _Density:
    """The target's density and gradient, for as many calls as are allowed."""

    def __init__(self, target: Target, max_evals: float, is_stopped: Callable[[], bool]):
        self.calls, self._limit, self._max_evals = 0, 0.0, max_evals
        self._function, self._is_stopped = target.bind("logp_and_grad"), is_stopped

    def allow(self, calls: int) -> None:
        self._limit = min(self.calls + calls, self._max_evals)

    def __call__(self, x: np.ndarray) -> _Value:
        if self.calls >= self._limit or self._is_stopped():
            raise _SearchEnded
        self.calls += 1
        self._function.events.clear()
        try:
            out = self._function(x)
        except Exception as error:
            # No chain went to this point, so an error here must not cost the user the fit.
            raise _SearchEnded from error
        return _Value(x, float(out[0]), out[1:], tuple(self._function.events))


def inspect_density(
    target: Target,
    draws: np.ndarray,
    stats: Mapping[str, np.ndarray],
    health: Health,
    max_evals: int | None = None,
    is_stopped: Callable[[], bool] = lambda: False,
) -> Inspection:
    """Look for the cause of what `health` found in these ``(chain, draw, dim)`` draws.

    It makes no call if the chains passed, and never more than `max_evals`.
    """
    kinds = {type(finding) for finding in health.findings}
    if not draws.size or kinds <= {TooFewDraws} or not target.has("logp_and_grad"):
        return Inspection()
    points = draws.reshape(-1, target.dim)
    share = max(_FEWEST_CALLS, len(points) // _DRAWS_PER_CALL)
    density = _Density(target, math.inf if max_evals is None else max_evals, is_stopped)
    causes: list[Cause] = []
    with np.errstate(all="ignore"), suppress(_SearchEnded):
        density.allow(share)
        sample = [density(points[i]) for i in _spread(np.arange(len(points)), _DRAWS_FOR_SIZE)]
        causes += _wrong_gradient(target, density, sample)
        if kinds & {Divergences, FrozenChains}:
            density.allow(share)
            diverging = np.flatnonzero(stats.get("diverging", ()))
            crossings = _crossings(target, density, points, diverging)
            causes += _edge(target, density, crossings, min(value.logp for value in sample))
    return Inspection(tuple(causes), density.calls)


def _spread(indices: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the indices, evenly spaced."""
    count = min(count, len(indices))
    return indices[(2 * np.arange(count) + 1) * len(indices) // (2 * count or 1)]


def _coordinates_in_turn(target: Target) -> list[int]:
    """The first coordinate of each variable, then the second, so that none waits for a long one."""
    seen: Counter[str] = Counter()
    turns = []
    for coordinate in target.coordinates:
        turns.append(seen[coordinate.variable])
        seen[coordinate.variable] += 1
    return sorted(range(target.dim), key=turns.__getitem__)


def _wrong_gradient(target: Target, density: _Density, sample: list[_Value]) -> list[Cause]:
    # Frozen chains repeat their points, which must not count as more evidence.
    values = list({value.x.tobytes(): value for value in sample if value.is_finite}.values())
    if not values:
        return []
    sizes = np.abs([value.gradient for value in values])
    sizes = np.maximum(sizes, np.sort(sizes, axis=0)[len(values) // 2])
    longest = np.maximum(np.std([value.x for value in values], axis=0), _LONGEST_STEP)
    steps = np.minimum(_CHANGE / sizes, longest)

    def error_at(draw: int, i: int) -> float:
        return _gradient_error(density, values[draw], i, steps[draw, i])

    coordinates = _coordinates_in_turn(target)
    errors: dict[int, float] = {}
    with suppress(_SearchEnded):
        for draw in _spread(np.arange(len(values)), _DRAWS_TO_CHECK):
            for i in coordinates:
                if error := error_at(draw, i):
                    errors[i] = error
            if errors:
                break
    if not errors:
        return []
    wrong = sorted(errors, key=lambda i: -abs(errors[i]) / sizes[draw, i])
    # The worst must be wrong at other draws too, and is looked at only until that is sure.
    density.allow(_FEWEST_CALLS)
    repeats = (1 for other in range(len(values)) if other != draw and error_at(other, wrong[0]))
    needed = math.ceil(_SHARE_WRONG * len(values)) - 1
    if sum(islice(repeats, needed)) < needed:
        return []
    gradient = float(values[draw].gradient[wrong[0]])
    labels = tuple(dict.fromkeys(target.labels[i] for i in wrong))
    return [WrongGradient(labels, gradient, gradient - errors[wrong[0]], target.expensive)]


def _gradient_error(density: _Density, at: _Value, i: int, step: float) -> float:
    """By how much the gradient exceeds the slope along coordinate `i`, or 0 if that is not sure.

    A wrong gradient is wrong by the same amount on both sides and over any short step. A kink or a
    jump spoils one side only, and the effects of noise and curvature change with the step.
    """
    for _ in range(_MOST_SHORTENINGS):
        errors, change = _errors_on_both_sides(density, at, i, step)
        if change <= _LARGEST_CHANGE:
            break
        # A step that is far too long changes the density by its square.
        step *= math.sqrt(_CHANGE / change) if math.isfinite(change) else _SHORTER_STEPS[-1]
    else:
        return 0.0
    if not abs(errors.mean()) * step > _HARMFUL_ERROR * max(change, _CHANGE):
        return 0.0
    for share in _SHORTER_STEPS:
        error = errors.mean()
        errors, _ = _errors_on_both_sides(density, at, i, share * step)
        if not (np.abs(errors - error) < _AGREEMENT * abs(error)).all():
            return 0.0
    # A staircase of many small jumps looks like a slope, until a step fits between two of them.
    tiny, _ = _errors_on_both_sides(density, at, i, _TINY_STEP * step)
    return 0.0 if (np.abs(tiny) < _HARMFUL_ERROR * abs(error)).any() else float(errors.mean())


def _errors_on_both_sides(
    density: _Density, at: _Value, i: int, step: float
) -> tuple[np.ndarray, float]:
    """The mean gradient less the slope over a step each way, and the larger change of density."""
    errors, changes = np.empty(2), np.empty(2)
    for side, sign in enumerate((-1, 1)):
        x = at.x.copy()
        x[i] += sign * step
        there = density(x)
        changes[side] = there.logp - at.logp
        errors[side] = (there.gradient[i] + at.gradient[i]) / 2 - changes[side] / (x[i] - at.x[i])
    return errors, float(np.abs(changes).max())


def _edge(
    target: Target,
    density: _Density,
    crossings: Iterator[tuple[np.ndarray, _Value]],
    usual_logp: float,
) -> list[Cause]:
    """The first edge at which the density is as high as at the draws, if there is one."""
    for draw, beyond in islice(crossings, _MOST_CROSSINGS):
        start = inside = density(draw)
        for _ in range(_BISECTIONS):
            middle = density((inside.x + beyond.x) / 2)
            inside, beyond = (middle, beyond) if middle.is_finite else (inside, middle)
        if inside.logp > min(start.logp, usual_logp) - _NEARBY_DROP:
            return [_kind_of_edge(target, beyond)]
    return []


def _crossings(
    target: Target, density: _Density, points: np.ndarray, diverging: np.ndarray
) -> Iterator[tuple[np.ndarray, _Value]]:
    """Draws, each with a point near it at which the density or its gradient is not finite."""
    mean = points.mean(axis=0)
    divergent = zip(_spread(diverging, _MOST_DIVERGENT), cycle(_STRETCHES))
    # An edge that cuts off any mass has draws right up to it, which are then the outermost.
    outermost = (
        (find(points[:, i]), _STRETCHES[0])
        for i in _coordinates_in_turn(target)
        for find in (np.argmin, np.argmax)
    )
    for index, stretch in chain(islice(outermost, _MOST_DIVERGENT), divergent, outermost):
        moved = density(mean + stretch * (points[index] - mean))
        if not moved.is_finite:
            yield points[index], moved


def _kind_of_edge(target: Target, beyond: _Value) -> Cause:
    if beyond.events:
        return FailedEvaluations(beyond.events)
    if math.isfinite(beyond.logp):
        faulty = np.flatnonzero(~np.isfinite(beyond.gradient))
        return NanGradient(tuple(dict.fromkeys(target.labels[i] for i in faulty)))
    # Explaining evaluates the model again, which would be an uncounted call of a black box.
    explanation = "" if target.expensive else target.explain(beyond.x, gradient=False)
    return Wall(math.isnan(beyond.logp), explanation)
