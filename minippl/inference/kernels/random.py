"""Random numbers for kernels: xoshiro256++ (Blackman and Vigna 2021), in an array of four words."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from minippl.jit.dialect import Floats, Pointer, RandomState, inlined, kernel

# The ziggurat of Marsaglia and Tsang (2000): 256 layers of equal area under exp(-x²/2).
_TAIL = 3.6541528853610088


def _layer_widths() -> np.ndarray:
    height = math.exp(-0.5 * _TAIL**2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / height, _TAIL]
    while len(widths) < 256:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-0.5 * _WIDTHS**2)


@inlined
def random_bits(state: RandomState) -> Any:
    """64 random bits, as a signed integer."""
    a, b, c, d = state[0], state[1], state[2], state[3]
    total = a + d
    c ^= a
    d ^= b
    state[0], state[1] = a ^ d, b ^ c
    state[2], state[3] = c ^ (b << 17), (d << 45) | (d >> 19)
    return np.int64(((total << 23) | (total >> 41)) + a)


@inlined
def uniform(state: RandomState) -> float:
    """A draw from the open interval (0, 1)."""
    return (((random_bits(state) >> 11) & 0x1FFFFFFFFFFFFF) | 1) * 2.0**-53


@kernel
def below(state: RandomState, n: int) -> int:
    """A draw from 0, ..., n - 1."""
    return int(uniform(state) * n)


@inlined
def normal(state: RandomState) -> float:
    """A standard normal draw."""
    while True:
        bits = random_bits(state)
        layer = bits & 255
        x = (bits >> 11) * 2.0**-52 * _WIDTHS[layer]
        if abs(x) < _WIDTHS[layer + 1]:
            return x
        x = _beyond_the_core(state, layer, x)
        if x != 0.0:
            return x


@kernel
def _beyond_the_core(state: RandomState, layer: int, x: float) -> float:
    """The one draw in a hundred that falls in a wedge or in the tail; 0 if it is rejected."""
    if layer > 0:
        height = _HEIGHTS[layer] + uniform(state) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        return x if height < math.exp(-0.5 * x * x) else 0.0
    while True:
        excess = -math.log(uniform(state)) / _TAIL
        if -2.0 * math.log(uniform(state)) > excess * excess:
            return _TAIL + excess if x > 0.0 else -_TAIL - excess


@kernel
def fill_normal(state: RandomState, out: Floats | Pointer, n: int) -> None:
    """Standard normal draws in the first `n` places of an array or pointer."""
    for i in range(n):
        out[i] = normal(state)
