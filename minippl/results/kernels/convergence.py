"""Moments, ranks, R-hat and effective sample sizes. Each row of a matrix holds one element's draws.

The busiest indices are unsigned, since numba checks a signed one for counting from the end.
"""

from __future__ import annotations

import math

import numpy as np

from minippl.jit.dialect import Floats, IntMatrix, Ints, Matrix, entry, kernel
from minippl.results.kernels.autocorrelation import centre, effective_size

_TAIL = 0.05
#: Constant chains have a variance of rounding error, which must count as none.
_ROUNDING = 1e-24
_ALL_BUT_SIGN = (1 << 63) - 1


@entry
def transpose(draws: Matrix, first: int, out: Matrix) -> None:
    """Fill the rows of `out` with the columns of `draws`, from `first` on."""
    for i in range(len(draws)):
        draw = draws[i, first:]
        for row in range(len(out)):
            out[row, i] = draw[row]


@entry
def sorting_keys(bits: IntMatrix, mask: int, keys: IntMatrix) -> None:
    """Integers that sort as the floats with these `bits` do, but end in their own positions.

    Sorting those takes a third of the time of an indirect sort.
    """
    for row in range(len(bits)):
        for i in range(bits.shape[1]):
            word = bits[row, i]
            keys[row, i] = (word ^ (word >> 63 & _ALL_BUT_SIGN)) & ~mask | i


@entry
def follow_keys(values: Matrix, mask: int, keys: IntMatrix, ordered: Matrix, faults: Ints) -> None:
    """Turn sorted keys into positions and take the values there. Count the misplaced."""
    for row in range(len(values)):
        source, order, out = values[row], keys[row], ordered[row]
        previous, count = -math.inf, 0
        for i in range(len(order)):
            order[i] &= mask
            out[i] = source[order[i]]
            count += not out[i] >= previous
            previous = out[i]
        faults[row] = count


@entry
def diagnose(
    ordered: Matrix,
    order: IntMatrix,
    chains: int,
    scores: Floats,
    series: Matrix,
    distance_order: Ints,
    work: Matrix,
    out: Matrix,
) -> None:
    """R-hat, bulk ESS and tail ESS of sorted draws, whose positions in the chains are `order`.

    `scores` has the normal score of each rank and half rank. `ordered` and `order` are
    overwritten, and `series`, `distance_order` and `work` are scratch space.
    """
    halves, x, distances = 2 * chains, series[0], series[1]
    for row in range(len(ordered)):
        values, places = ordered[row], order[row]
        if not 0 < values[-1] - values[0] < math.inf:
            out[row, 0] = out[row, 1] = out[row, 2] = math.nan
            continue
        low, high = _quantile(values, _TAIL), _quantile(values, 1 - _TAIL)
        if len(values) > len(x):
            _drop_middle_draws(values, places, len(values) // chains)
            values, places = values[: len(x)], places[: len(x)]

        lower = _ess_of_share(values, places, low, halves, x, work)
        upper = _ess_of_share(values, places, high, halves, x, work)
        out[row, 2] = upper if upper < lower or math.isnan(lower) else lower

        _normal_scores(values, places, scores, x)
        within, between = centre(x, halves)
        out[row, 1] = effective_size(x, halves, within, between, work)
        location = _rhat(within, between, len(x) // halves)

        _fold(values, places, x, distances.view(np.int64), distance_order)
        _normal_scores(distances, distance_order, scores, x)
        within, between = centre(x, halves)
        scale = _rhat(within, between, len(x) // halves)
        out[row, 0] = scale if scale > location else location


@entry
def moments(values: Matrix, chains: int, series: Matrix, work: Matrix, out: Matrix) -> None:
    """The mean, the sd, the ESS of the mean, and what the error of the sd needs.

    That is the spread of the squared deviations, as a spread of the sd, and their ESS.
    """
    size, deviations, x = values.shape[1], series[0], series[1]
    for row in range(len(values)):
        draws = values[row]
        # Measured from the first draw, a constant is exact.
        origin = draws[0] if math.isfinite(draws[0]) else 0.0
        total = unit = 0.0
        for i in range(size):
            total += draws[i] - origin
            unit += abs(draws[i] - origin) / size
        shift = total / size
        # Squares in this unit neither overflow nor vanish.
        unit = unit if unit > 0 else 1.0
        squares = 0.0
        for i in range(size):
            deviations[i] = (draws[i] - origin - shift) / unit
            squares += deviations[i] * deviations[i]
        out[row, 0], out[row, 1] = origin + shift, unit * math.sqrt(squares / (size - 1))
        out[row, 2] = _ess_of_series(deviations, chains, x, work)

        variance, spread = squares / size, 0.0
        for i in range(size):
            deviations[i] = deviations[i] * deviations[i] - variance
            spread += deviations[i] * deviations[i]
        out[row, 3] = unit * math.sqrt(spread / size / (4 * variance))
        out[row, 4] = _ess_of_series(deviations, chains, x, work)


@kernel
def _ess_of_series(series: Floats, chains: int, scratch: Floats, work: Matrix) -> float:
    length = len(series) // chains
    half = length // 2
    if half < 2:
        return math.nan
    for k in range(2 * chains):
        source = series[k // 2 * length + k % 2 * (length - half) :]
        out = scratch[k * half :]
        for i in range(half):
            out[i] = source[i]
    x = scratch[: 2 * chains * half]
    within, between = centre(x, 2 * chains)
    return effective_size(x, 2 * chains, within, between, work)


@kernel
def _quantile(ordered: Floats, level: float) -> float:
    position = level * (len(ordered) - 1)
    i = int(position)
    return ordered[i] + (position - i) * (ordered[i + 1] - ordered[i])


@kernel
def _drop_middle_draws(ordered: Floats, order: Ints, length: int) -> None:
    """The middle draw of a chain of odd length belongs to neither half."""
    kept = 0
    for i in range(len(order)):
        chain = order[i] // length
        offset = order[i] - chain * length - length // 2
        if offset:
            ordered[kept], order[kept] = ordered[i], order[i] - chain - (offset > 0)
            kept += 1


@kernel
def _ess_of_share(
    ordered: Floats, order: Ints, cut: float, halves: int, x: Floats, work: Matrix
) -> float:
    """The effective sample size of the share of draws that are at most `cut`."""
    for i in range(len(x)):
        x[i] = 0.0
    # Marking the draws above the cut gives the same size, and is quicker if they are fewer.
    from_top = cut >= ordered[len(x) // 2]
    for k in range(len(x)):
        i = len(x) - 1 - k if from_top else k
        if (ordered[i] <= cut) == from_top:
            break
        x[order[i]] = 1.0
    within, between = centre(x, halves)
    return effective_size(x, halves, within, between, work)


@kernel
def _normal_scores(ordered: Floats, order: Ints, scores: Floats, out: Floats) -> None:
    """Put the normal quantile of each rank in its draw's place. Ties share their mean rank."""
    for rank in range(len(order)):
        out[np.uint64(order[rank])] = scores[2 * rank]
    # Each run of ties, from `first` to `last`, is then mended.
    last, ahead = -1, ordered[1:]
    for first in range(len(ahead)):
        if ahead[first] == ordered[first] and first > last:
            last = first + 1
            while last < len(ahead) and ahead[last] == ordered[first]:
                last += 1
            for rank in range(first, last + 1):
                out[order[rank]] = scores[first + last]


@kernel
def _fold(ordered: Floats, order: Ints, scratch: Floats, keys: Ints, folded_order: Ints) -> None:
    """Sort the distances from the median, by merging the draws from both ends.

    `keys` get the bits of the distances, which order as those do and are quicker to compare.
    """
    size = len(ordered)
    median = (ordered[size // 2 - 1] + ordered[size // 2]) / 2
    for i in range(size):
        scratch[i] = abs(ordered[i] - median)
    bits = scratch.view(np.int64)
    low, high = np.uint64(0), np.uint64(size - 1)
    for rank in range(size - 1, -1, -1):
        is_low = bits[low] > bits[high]
        farther = low if is_low else high
        keys[rank], folded_order[rank] = bits[farther], order[farther]
        low, high = low + np.uint64(is_low), high - np.uint64(not is_low)


@kernel
def _rhat(within: float, between: float, length: int) -> float:
    if within < _ROUNDING:
        return math.nan if between < _ROUNDING else math.inf
    return math.sqrt((length - 1) / length + between / within)
