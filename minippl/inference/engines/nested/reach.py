"""Where the unit cube has too few numbers to hold a posterior.

Near 1 its coordinates are 1e-16 apart, which ends a normal prior's upper tail at 8 standard
deviations. Near 0 they are denser, but each factor of e costs as many calls as the last.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

#: Within this of 1 there are only some ten numbers.
_TOP = 1e-15
#: The band below that, with which its posterior mass is compared.
_NEAR_TOP = 1e-13
#: Lower tails are followed, between them, this much further than `_TOP`: a normal prior's to 24
#: standard deviations. Soon after that, squared distances would underflow.
_LOWER_REACH = 1e-120
#: So many points cannot be at the top by chance.
_FEWEST_AT_TOP = 3
#: A posterior whose standard deviation spans fewer numbers than this is not resolved.
_FEWEST_NUMBERS = 30
#: A part of the posterior that is large enough to matter.
_NOTABLE_SHARE = 0.01


def is_out_of_reach(live: np.ndarray, periodic: Sequence[int]) -> bool:
    """Whether most live points are so deep in the prior's tails that the run should end."""
    if live.min() > _TOP and live.max() < 1 - _TOP:
        return False
    middle = np.median(np.delete(live, periodic, axis=1), axis=0)
    excess_depth = np.log(_TOP / np.minimum(middle, _TOP)).sum()
    return bool(np.any(middle > 1 - _TOP) or excess_depth > -math.log(_LOWER_REACH))


def is_cut_off(points: np.ndarray, log_weights: np.ndarray, periodic: Sequence[int]) -> bool:
    """Whether posterior mass may lie above the cube's last numbers, by the exploration's points.

    Mass that still grows toward the top counts however small it is: it may be the foot of a mode.
    """
    gaps = 1 - np.delete(points, periodic, axis=1)
    for gap in gaps.T[gaps.min(0) < _NEAR_TOP]:
        at_top = gap < _TOP
        top = np.logaddexp.reduce(log_weights[at_top], initial=-np.inf)
        near = np.logaddexp.reduce(log_weights[~at_top & (gap < _NEAR_TOP)], initial=-np.inf)
        if top > math.log(_NOTABLE_SHARE) or (at_top.sum() >= _FEWEST_AT_TOP and top > near):
            return True
    return False


def is_unresolved(points: np.ndarray, weights: np.ndarray, modes: np.ndarray) -> bool:
    """Whether a mode is hardly wider than the spacing of the cube's numbers."""
    shares = np.bincount(modes, weights)
    for mode in np.flatnonzero(shares > _NOTABLE_SHARE):
        own, members = weights[modes == mode] / shares[mode], points[modes == mode]
        heaviest = members[own.argmax()]
        numbers = np.minimum(np.abs(members - heaviest) / np.spacing(heaviest), 1e100)
        # One point alone shows no width; the runner reports how little it is worth.
        if own.max() < 0.5 and np.min(own @ np.square(numbers)) < _FEWEST_NUMBERS**2:
            return True
    return False
