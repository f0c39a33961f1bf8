"""Whether separate modes died out while the live points climbed.

A mode dies when the threshold passes its top, which is as it should be, or when it loses its last
point on the way there, which leaves log Z too low. A run cannot tell which. But where none died,
and every copy of a symmetric mode is there, it has no reason for doubt.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from minippl.inference.engines.nested.clusters import find_seams, turn

#: Along one coordinate, two islands are parted by a gap of this many mean spacings of the live
#: points. As a share of their range, it is kept within these limits.
_SPACINGS, _LEAST_GAP, _WIDEST_GAP = 15, 0.05, 0.25
#: Fewer points than this may be strays in a thin tail.
_FEWEST_IN_ISLAND = 20


def count_deaths(points: np.ndarray, n_live: int, periodic: Sequence[int]) -> int:
    """How often an island of points had no successors. `points` are in the order of their deaths.

    `n_live` deaths shrink the volume by a factor of e. Each window has three such stretches.
    """
    deaths, gap = 0, np.clip(_SPACINGS / n_live, _LEAST_GAP, _WIDEST_GAP)
    for start in range(0, len(points) - 3 * n_live + 1, n_live):
        window = points[start : start + 3 * n_live]
        window = turn(window, find_seams(window, periodic))
        ordered = np.sort(window, axis=0)
        is_gap = np.diff(ordered, axis=0) > gap * (ordered[-1] - ordered[0])
        for axis in np.flatnonzero(is_gap.any(axis=0)):
            shores = ordered[:-1, axis][is_gap[:, axis]]
            islands = np.searchsorted(shores, window[:, axis])
            sizes = np.bincount(islands)
            successors = np.bincount(islands[2 * n_live :], minlength=len(sizes))
            deaths += int(np.sum((sizes >= _FEWEST_IN_ISLAND) & (successors == 0)))
    return deaths
