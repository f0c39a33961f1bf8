"""Maximises a density by L-BFGS (Liu and Nocedal 1989). `parts.lbfgs` is the way to call it.

The first guess at the inverse Hessian is a diagonal that is learned along the way (Gilbert and
Lemaréchal 1989), so coordinates may differ in scale by many orders of magnitude.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.arrays import add_multiple, copy, dot
from minippl.jit.dialect import (
    Density,
    Floats,
    Ints,
    Matrices,
    Matrix,
    entry,
    evaluate,
    kernel,
)

# The weak Wolfe conditions, which a step can meet even across a kink: the shares of the first
# slope that it must realise, and that may be left at its end.
_SUFFICIENT_GAIN, _SLOPE_LEFT = 1e-4, 0.9
_MAX_LINE_CALLS = 40
# A step that is too short grows by this factor, until one too long is known. The search ends when
# those two are within the second factor.
_GROWTH, _NARROW_BRACKET = 4.0, 1.3
# A step that is too long shrinks to between these shares, or to the last if it left the support.
_LEAST_SHARE, _MOST_SHARE, _BLIND_SHARE = 0.1, 0.5, 0.25
# A gain below this share of the density is lost in rounding.
_ROUNDING = 1e-15
# A cosine, or a share of curvature, below this is treated as nothing.
_NEGLIGIBLE = 1e-10
# One small gain may only mean that the direction of a narrow valley has just been found.
_SMALL_GAINS = 3
# Lest it leap over a peak, a step moves a coordinate by at most this share of its width plus its
# size. One that knows no curvature starts at a share of that.
_LONGEST_STEP, _FIRST_STEP = 0.5, 0.2
# Early iterates differ most, so the record of the path thins out by this factor.
_PATH_SPACING = 1.35


@entry
def maximise(
    density: Density,
    x: Floats,
    out: Floats,
    scale: Floats,
    tolerance: float,
    max_calls: int,
    history: Matrices,
    weights: Matrix,
    work: Matrix,
    path: Matrix,
    counts: Ints,
) -> int:
    """Move `x`, where the density gave `out`, uphill. Returns whether it can go no higher.

    `scale` guesses each coordinate's width, and receives a better guess. Rows of `path` receive
    the log density and the point of some iterates; `counts` the calls made and the rows filled.
    """
    dim = x.size
    diagonal, direction, trial, trial_out = work[0, :dim], work[1, :dim], work[2, :dim], work[3]
    for i in range(dim):
        diagonal[i] = scale[i] * scale[i]
    pairs = small_gains = iteration = next_recorded = 0
    while small_gains < _SMALL_GAINS and counts[0] < max_calls:
        if iteration >= next_recorded and counts[1] < len(path):
            path[counts[1], 0] = out[0]
            copy(path[counts[1], 1:], x)
            counts[1] += 1
            next_recorded = int(_PATH_SPACING * iteration) + 1
        iteration += 1

        _find_direction(direction, out[1:], diagonal, history, weights, pairs)
        longest = _limit_direction(direction, x, scale, 1.0 if pairs else _FIRST_STEP)
        moved = _search_line(
            density, x, out, direction, longest, trial, trial_out, max_calls, counts
        )
        if not moved:
            # The remembered curvature may have misled it, so the bare gradient has a last try.
            if counts[0] < max_calls:
                small_gains = small_gains + 1 if pairs else _SMALL_GAINS
            pairs = 0
            continue
        small_gains = small_gains + 1 if trial_out[0] - out[0] <= tolerance else 0
        pairs += _remember(x, out[1:], trial, trial_out[1:], diagonal, history, weights, pairs)
        copy(x, trial)
        copy(out, trial_out)
    for i in range(dim):
        scale[i] = math.sqrt(diagonal[i])
    return int(small_gains >= _SMALL_GAINS)


@kernel
def _find_direction(
    direction: Floats,
    gradient: Floats,
    diagonal: Floats,
    history: Matrices,
    weights: Matrix,
    pairs: int,
) -> None:
    """The inverse Hessian times the gradient, by the two-loop recursion."""
    memory, bends, shares = len(history), weights[0], weights[1]
    oldest = max(0, pairs - memory)
    copy(direction, gradient)
    for age in range(pairs - oldest):
        k = (pairs - 1 - age) % memory
        shares[k] = dot(history[k, 0], direction) / bends[k]
        add_multiple(direction, -shares[k], history[k, 1])
    for i in range(direction.size):
        direction[i] *= diagonal[i]
    for pair in range(oldest, pairs):
        k = pair % memory
        correction = shares[k] - dot(history[k, 1], direction) / bends[k]
        add_multiple(direction, correction, history[k, 0])


@kernel
def _limit_direction(direction: Floats, x: Floats, scale: Floats, share: float) -> float:
    """Shorten a direction to a `share` of the longest step; return the multiple that makes one.

    A distant goal is neared by degrees, so that a solver is not handed absurd values.
    """
    reach = 0.0
    for i in range(x.size):
        reach = max(reach, abs(direction[i]) / (_LONGEST_STEP * (scale[i] + abs(x[i]))))
    if reach <= share:
        return 1.0 / reach
    for i in range(x.size):
        direction[i] *= share / reach
    return 1.0 / share


@kernel
def _search_line(
    density: Density,
    x: Floats,
    out: Floats,
    direction: Floats,
    longest: float,
    trial: Floats,
    trial_out: Floats,
    max_calls: int,
    counts: Ints,
) -> bool:
    """Whether a higher point was found. It is left in `trial`, and the density in `trial_out`."""
    slope = dot(out[1:], direction)
    if not 0.0 < slope < math.inf:
        return False
    length, too_short, too_long = 1.0, 0.0, math.inf
    for _ in range(min(_MAX_LINE_CALLS, max_calls - counts[0])):
        for i in range(x.size):
            trial[i] = x[i] + length * direction[i]
        evaluate(density, trial, trial_out)
        counts[0] += 1
        gain, slope_left = trial_out[0] - out[0], dot(trial_out[1:], direction)
        is_finite = math.isfinite(gain) and math.isfinite(slope_left)
        if is_finite and gain >= _SUFFICIENT_GAIN * length * slope:
            is_narrow = too_long < _NARROW_BRACKET * length
            is_cornered = is_narrow or length >= longest or counts[0] >= max_calls
            if slope_left <= _SLOPE_LEFT * slope or is_cornered:
                return True
            too_short = length
            length = min(_GROWTH * length, 0.5 * (length + too_long), longest)
        elif too_short > 0.0:
            too_long = length
            is_narrow = too_long < _NARROW_BRACKET * too_short
            length = too_short if is_narrow else 0.5 * (too_short + too_long)
        elif length * slope < _ROUNDING * abs(out[0]):
            return False
        else:
            # The peak of the parabola that has the first slope and passes through this point.
            peak = 0.5 * length * slope / (length * slope - gain) if is_finite else _BLIND_SHARE
            too_long = length
            length *= min(max(peak, _LEAST_SHARE), _MOST_SHARE)
    return False


@kernel
def _remember(
    x: Floats,
    gradient: Floats,
    new_x: Floats,
    new_gradient: Floats,
    diagonal: Floats,
    history: Matrices,
    weights: Matrix,
    pairs: int,
) -> int:
    """Learn from a step, unless the density was convex along it. Returns the pairs added."""
    bend = change_norm = move_norm = 0.0
    for i in range(x.size):
        moved, changed = new_x[i] - x[i], gradient[i] - new_gradient[i]
        bend += moved * changed
        change_norm += changed * changed * diagonal[i]
        move_norm += moved * moved / diagonal[i]
    if not bend > _NEGLIGIBLE * math.sqrt(change_norm) * math.sqrt(move_norm):
        return 0
    k = pairs % len(history)
    move, change = history[k, 0], history[k, 1]
    weights[0, k] = bend
    for i in range(x.size):
        move[i], change[i] = new_x[i] - x[i], gradient[i] - new_gradient[i]
        unexplored = max(1.0 - move[i] * move[i] / (diagonal[i] * move_norm), _NEGLIGIBLE)
        diagonal[i] = bend / (change_norm / diagonal[i] * unexplored + change[i] * change[i])
    return 1
