"""Exchanges of the cube's coordinates that leave the likelihood as it is.

A model of k like components, such as planets or spectral lines, has k! copies of every mode, and a
run finds only some of them. The exchanges are found by trying them. They only shape a proposal, so
one that is missed or mistaken cannot bias an estimate.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

#: Components lie one after another, or as the elements of vectors of up to this length.
_LONGEST_VECTOR = 8
#: Five components have this many orders. Each costs an evaluation of the proposal.
_LARGEST_GROUP = 120
_MOST_COORDINATES = 100
#: The same sum in another order differs by less than this fraction.
_ROUNDING = 1e-9

#: ``points[:, order]`` is the image of `points`.
Order = np.ndarray


@functools.lru_cache(maxsize=4)
def candidates(dim: int) -> np.ndarray:
    """Each exchange of two evenly spaced sets of coordinates, the smallest first."""
    found = [np.zeros((0, dim), np.int8)]
    for size in range(1, dim // 2 + 1 if dim <= _MOST_COORDINATES else 0):
        for stride in range(1, _LONGEST_VECTOR + 1 if size > 1 else 2):
            first, second = np.triu_indices(max(dim - (size - 1) * stride, 0), 1)
            are_apart = second - first >= size if stride == 1 else second - first < stride
            steps = stride * np.arange(size)
            a, b = first[are_apart, None] + steps, second[are_apart, None] + steps
            orders = np.tile(np.arange(dim, dtype=np.int8), (len(a), 1))
            np.put_along_axis(orders, a, b, axis=1)
            np.put_along_axis(orders, b, a, axis=1)
            found.append(orders)
    return np.concatenate(found)


def is_same(values: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Whether log likelihoods differ from `own` by no more than rounding."""
    return abs(values - own) <= _ROUNDING * (1 + abs(own))


def find_exchanges(values: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> list[Order]:
    """Exchanges that keep the log likelihood at all of `points`. None follows from the others."""
    dim = points.shape[1]
    if not 1 < dim <= _MOST_COORDINATES:
        return []
    orders, own = candidates(dim), values(points)
    orders = orders[is_same(values(points[0][orders]), own[0])]
    found, family = [], np.arange(dim)
    for order in orders:
        is_new = (family[order] != family).any()
        # An exchange may hold within one mode only, so one point does not settle it.
        if is_new and is_same(values(points[:, order]), own).all():
            found.append(order)
            for a, b in enumerate(order):
                family[family == family[b]] = family[a]
    return found


def group_of(needed: Sequence[Order], exchanges: Sequence[Order], dim: int) -> list[Order]:
    """All that follows from the `needed` exchanges and from those that overlap them, up to a size.

    The identity comes first. Its members are closed under composition, and so under inversion.
    """
    identity = np.arange(dim)
    group, generators, waiting = [identity], list[Order](), [*needed]
    others = [x for x in exchanges if not any(x is own for own in needed)]
    while waiting:
        order = waiting.pop(0)
        if larger := _closure([*generators, order], identity):
            group, generators = larger, [*generators, order]
            overlaps = [((x != identity) & (order != identity)).any() for x in others]
            waiting += itertools.compress(others, overlaps)
            others = [x for x, own in zip(others, overlaps) if not own]
    return group


def _closure(generators: Sequence[Order], identity: Order) -> list[Order] | None:
    members, seen = [identity], {identity.tobytes()}
    for member in members:  # it grows meanwhile
        for product in (member[order] for order in generators):
            if product.tobytes() not in seen:
                seen.add(product.tobytes())
                members.append(product)
        if len(members) > _LARGEST_GROUP:
            return None
    return members
