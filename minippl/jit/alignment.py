"""Memory that suits vector loads, and that threads do not contend for."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

#: The doubles in a cache line.
_LINE = 8


def aligned_zeros(shape: Sequence[int]) -> np.ndarray:
    """Doubles that start a cache line, and share none with another array."""
    size = math.prod(shape)
    whole = np.zeros(size + 2 * _LINE)
    first = -whole.ctypes.data % (8 * _LINE) // 8
    return whole[first : first + size].reshape(shape)
