"""The effective sample size of one series, whose half chains are laid end to end."""

from __future__ import annotations

import math

from minippl.jit.dialect import Floats, Matrix, kernel

#: Lags that are summed in one pass over the draws.
_LAGS_AT_ONCE = 4
#: Most series are done within a few lags. From this lag on, Fourier transforms are quicker.
_MOST_DIRECT_LAGS = 512
#: The rows of the workspace, each of which has a power of two, at least twice a half chain.
_REAL, _IMAGINARY, _LAGGED_SUMS, _NO_IMAGINARY = range(4)


@kernel
def centre(x: Floats, halves: int) -> tuple[float, float]:
    """Subtract from each half chain its mean. Return the variances within and between them."""
    length = len(x) // halves
    squares = grand_mean = between = 0.0
    for k in range(halves):
        half = x[k * length : (k + 1) * length]
        total = 0.0
        for i in range(len(half)):
            total += half[i]
        mean = total / length
        for i in range(len(half)):
            half[i] -= mean
            squares += half[i] * half[i]
        offset = mean - grand_mean
        grand_mean += offset / (k + 1)
        between += offset * offset * k / (k + 1)
    return squares / (halves * (length - 1)), between / (halves - 1)


@kernel
def effective_size(x: Floats, halves: int, within: float, between: float, work: Matrix) -> float:
    """Sum the autocorrelations of the centred `x` over Geyer's initial monotone sequence."""
    size, length = len(x), len(x) // halves
    variance = within * (length - 1) / length + between
    if not variance > 0:
        return math.nan
    sums, known = work[_LAGGED_SUMS], 0
    total, pair_limit, lag = 0.0, math.inf, 0
    while True:
        if lag == known == _MOST_DIRECT_LAGS:
            _all_lagged_sums(x, halves, work)
            known = length
        elif lag == known:
            _next_lagged_sums(x, halves, lag, sums)
            known += _LAGS_AT_ONCE
        even = 1 - (within - sums[lag] / size) / variance if lag else 1.0
        pair = even + 1 - (within - sums[lag + 1] / size) / variance
        if not pair > 0 or lag + 4 >= length:
            break
        pair_limit = pair if pair < pair_limit else pair_limit
        total += pair_limit
        lag += 2
    time = 2 * total - 1 + (even if even > 0 else 0.0)
    shortest = 1 / math.log10(size)
    return size / (time if time > shortest else shortest)


@kernel
def _next_lagged_sums(x: Floats, halves: int, lag: int, sums: Floats) -> None:
    """The sums of the products of draws that are `lag` to ``lag + 3`` apart."""
    length = len(x) // halves
    a = b = c = d = 0.0
    for k in range(halves):
        early, late = x[k * length :], x[k * length + lag : (k + 1) * length]
        last = len(late) - 1
        for i in range(last - 2):
            a += early[i] * late[i]
            b += early[i] * late[i + 1]
            c += early[i] * late[i + 2]
            d += early[i] * late[i + 3]
        # The last three draws have partners at the shorter lags only.
        a += early[last] * late[last]
        a += early[last - 1] * late[last - 1]
        b += early[last - 1] * late[last]
        if last >= 2:
            a += early[last - 2] * late[last - 2]
            b += early[last - 2] * late[last - 1]
            c += early[last - 2] * late[last]
    sums[lag], sums[lag + 1], sums[lag + 2], sums[lag + 3] = a, b, c, d


@kernel
def _all_lagged_sums(x: Floats, halves: int, work: Matrix) -> None:
    """The same for every lag: the transform of the power spectrum."""
    length, size = len(x) // halves, work.shape[1]
    real, imaginary = work[_REAL], work[_IMAGINARY]
    power, zeros = work[_LAGGED_SUMS], work[_NO_IMAGINARY]
    for i in range(size):
        power[i] = zeros[i] = 0.0
    # Two half chains make one complex series, whose autocovariance has theirs as its real part.
    for start in range(0, len(x), 2 * length):
        for i in range(size):
            real[i] = x[start + i] if i < length else 0.0
            imaginary[i] = x[start + length + i] if i < length else 0.0
        _fourier_transform(real, imaginary)
        for i in range(size):
            power[i] += (real[i] * real[i] + imaginary[i] * imaginary[i]) / size
    _fourier_transform(power, zeros)


@kernel
def _fourier_transform(real: Floats, imaginary: Floats) -> None:
    """Cooley and Tukey's transform, in place, of a series whose length is a power of two."""
    size, mirrored = len(real), 0
    for i in range(1, size):
        bit = size >> 1
        while mirrored & bit:
            mirrored ^= bit
            bit >>= 1
        mirrored |= bit
        if i < mirrored:
            real[i], real[mirrored] = real[mirrored], real[i]
            imaginary[i], imaginary[mirrored] = imaginary[mirrored], imaginary[i]
    span = 1
    while span < size:
        turn_cos, turn_sin = math.cos(math.pi / span), math.sin(math.pi / span)
        for start in range(0, size, 2 * span):
            cos, sin = 1.0, 0.0
            for i in range(start, start + span):
                j = i + span
                u, v = cos * real[j] + sin * imaginary[j], cos * imaginary[j] - sin * real[j]
                real[j], imaginary[j] = real[i] - u, imaginary[i] - v
                real[i], imaginary[i] = real[i] + u, imaginary[i] + v
                cos, sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin
        span *= 2
