"""Splits a cloud of points into clusters: to bound it by ellipsoids, or to model its density."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from minippl.inference.kernels import load

#: The cost of a cluster, given its number of points, the log determinant of its covariance's
#: factor, and the Mahalanobis radius that holds it.
Cost = Callable[[int, float, float], float]


class Clusters(NamedTuple):
    """One row for each cluster."""

    sizes: np.ndarray
    centres: np.ndarray
    #: Cholesky factors of the covariances.
    factors: np.ndarray
    #: Mahalanobis radii that would hold each member had it been left out.
    radii: np.ndarray


class _Leaf(NamedTuple):
    node: int
    #: The node whose covariance it uses: its own, unless it has too few points.
    donor: int
    radius: float


def fewest_points(dim: int) -> int:
    """The smallest cluster that can be trusted to show its own shape."""
    return 2 * dim + 4


def find_clusters(points: np.ndarray, cost: Cost, handicap: float = 1.0) -> Clusters:
    """The cheapest clusters in a tree of splits. A split must pay off `handicap` times over.

    The tree is grown in full and then pruned, because the first cut through a ring or a lattice
    gains nothing by itself.
    """
    points = np.array(points, order="C")
    dim = points.shape[1]
    fewest = fewest_points(dim)
    room = 4 * len(points) // fewest + 1
    nodes, reach = np.zeros((room, 3), np.int64), np.zeros(room)
    centres, factors = np.empty((room, dim)), np.ones((room, dim, dim))
    grow_tree = load("nested").grow_tree
    total = grow_tree(points, fewest, nodes, centres, factors, reach, np.empty((3, dim)))
    sizes = (nodes[:total, 1] - nodes[:total, 0]).tolist()
    log_dets = log_determinants(factors[:total]).tolist()

    def adopt(node: int, neighbours: Sequence[_Leaf]) -> _Leaf:
        """A few stray points may be all that is left of a mode: lend them a neighbour's shape."""
        gaps = centres[[leaf.node for leaf in neighbours]] - centres[node]
        _, donor, radius = neighbours[np.square(gaps).sum(1).argmin()]
        offsets = points[nodes[node, 0] : nodes[node, 1]] - centres[node]
        spread = np.square(np.linalg.solve(factors[donor], offsets.T)).sum(0).max()
        return _Leaf(node, donor, max(radius * 4 ** (1 / dim), 1.5 * math.sqrt(spread)))

    best: dict[int, tuple[float, list[_Leaf]]] = {}
    for node in reversed(range(total)):
        if node and sizes[node] < fewest:
            continue
        whole = cost(sizes[node], log_dets[node], reach[node])
        best[node] = whole, [_Leaf(node, node, reach[node])]
        if not (child := int(nodes[node, 2])):
            continue
        smaller, larger = sorted((child, child + 1), key=sizes.__getitem__)
        parts, leaves = best[larger]
        if smaller in best:
            extra, others = best[smaller]
        elif handicap * parts < whole:
            stray = adopt(smaller, leaves)
            extra, others = cost(sizes[smaller], log_dets[stray.donor], stray.radius), [stray]
        else:
            continue
        if handicap * (parts + extra) < whole:
            best[node] = parts + extra, leaves + others
    kept, donors, radii = map(list, zip(*best[0][1]))
    return Clusters(np.take(sizes, kept), centres[kept], factors[donors], np.array(radii))


def bounding_ellipsoids(
    points: np.ndarray, log_volume: float, enlarge: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centres, factors and log volumes of ellipsoids around the region that the points fill.

    `log_volume` is the expected volume of that region.
    """
    count, dim = points.shape
    log_ball = dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1)

    def log_share(size: int, log_det: float, radius: float) -> float:
        """The ellipsoid's volume over the region's. It allows for a cluster that is tight by luck."""
        margin = 1 + 0.5 / math.sqrt(size + dim)
        fitted = log_ball + log_det + dim * math.log(radius * margin) - log_volume
        return max(fitted, math.log((size + 4 * math.sqrt(size) + 4) / count))

    # Among many splits some look good by chance, and the gaps that they leave would be lost.
    found = find_clusters(points, lambda *leaf: math.exp(min(log_share(*leaf), 600)), handicap=1.2)
    log_dets = log_determinants(found.factors)
    log_volumes = np.array([log_share(*leaf) for leaf in zip(found.sizes, log_dets, found.radii)])
    log_volumes += log_volume + math.log(enlarge)
    radii = np.exp((log_volumes - log_ball - log_dets) / dim)
    return found.centres, found.factors * radii[:, None, None], log_volumes


def log_determinants(factors: np.ndarray) -> np.ndarray:
    """The log determinant of each triangular matrix."""
    return np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(1)


def find_seams(points: np.ndarray, periodic: Sequence[int]) -> np.ndarray:
    """Where to cut each periodic coordinate open: in its widest gap. The others get -1."""
    seams = np.full(points.shape[1], -1.0)
    for axis in periodic:
        angles = np.sort(points[:, axis])
        gaps = np.diff(angles, append=angles[0] + 1)
        seams[axis] = (angles + gaps / 2)[gaps.argmax()] % 1
    return seams


def turn(points: np.ndarray, seams: np.ndarray, back: bool = False) -> np.ndarray:
    """The points in the frame whose periodic coordinates begin at the seams, or back out of it."""
    if seams.max() < 0:
        return points
    return np.where(seams < 0, points, (points + seams if back else points - seams) % 1)
