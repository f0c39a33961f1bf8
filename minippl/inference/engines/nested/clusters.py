"""Splits a cloud of points into clusters: to bound it by ellipsoids, or to model its density."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from minippl.inference.kernels import load
from minippl.inference.parts.normal_mixture import squared_distances

#: The cost of a cluster, given its number of points, the log determinant of its covariance's
#: factor, and the Mahalanobis radius that holds it.
Cost = Callable[[int, float, float], float]

#: A group of strays may lie off its mode's centre, so it gets this many times the usual volume.
_STRAY_VOLUME = 4
_NEAR_RADII = 1.5


class Clusters(NamedTuple):
    """One row for each cluster."""

    sizes: np.ndarray
    centres: np.ndarray
    #: Cholesky factors of the covariances.
    factors: np.ndarray
    #: Mahalanobis radii that would hold each member had it been left out.
    radii: np.ndarray


class _Cluster(NamedTuple):
    size: int
    centre: np.ndarray
    factor: np.ndarray
    log_det: float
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
    fewest = fewest_points(points.shape[1])
    nodes, shaped = _tree_of_splits(points, fewest)

    def price(cluster: _Cluster) -> float:
        return cost(cluster.size, cluster.log_det, cluster.radius)

    prices = {node: price(cluster) for node, cluster in shaped.items()}
    model = shaped[_typical_node(nodes, prices)]
    best: dict[int, tuple[float, list[_Cluster]]] = {}

    def consider_strays(node: int, ceiling: float) -> None:
        """Cover a node's points with the model's shape, if that might cost less than `ceiling`."""
        first, end, _ = nodes[node]
        least = cost(end - first, model.log_det + math.log(_STRAY_VOLUME), model.radius)
        if handicap * least < ceiling:
            strays = _cover_strays(points[first:end], model)
            if handicap * (total := sum(map(price, strays))) < ceiling:
                best[node] = total, strays

    for node in reversed(shaped):
        first, end, child = nodes[node]
        best[node] = prices[node], [shaped[node]]
        if child:
            left, right = child, child + 1
            for small, other in (left, right), (right, left):
                if small not in shaped:
                    consider_strays(small, prices[node] - handicap * best[other][0])
            if left in best and right in best:
                total = best[left][0] + best[right][0]
                if handicap * total < prices[node]:
                    best[node] = total, best[left][1] + best[right][1]
        if node and end - first < 3 * fewest:
            consider_strays(node, best[node][0])
    sizes, centres, factors, _, radii = map(np.array, zip(*best[0][1]))
    return Clusters(sizes, centres, factors, radii)


def _tree_of_splits(points: np.ndarray, fewest: int) -> tuple[list[list[int]], dict[int, _Cluster]]:
    """Each node's first point, end and first child; and the shapes of those that have one."""
    dim, room = points.shape[1], 4 * len(points) // fewest + 1
    nodes, reach = np.zeros((room, 3), np.int64), np.zeros(room)
    centres, factors = np.empty((room, dim)), np.ones((room, dim, dim))
    work = np.empty((3, dim))
    total = load("nested").split_into_clusters(points, fewest, nodes, centres, factors, reach, work)
    sizes = (nodes[:total, 1] - nodes[:total, 0]).tolist()
    rows = zip(sizes, centres, factors, log_determinants(factors[:total]).tolist(), reach.tolist())
    shaped = {node: _Cluster(*row) for node, row in enumerate(rows) if row[0] >= fewest or not node}
    return nodes[:total].tolist(), shaped


def _typical_node(nodes: list[list[int]], prices: dict[int, float]) -> int:
    """Each point is served most cheaply by one of its ancestors: the median such node."""
    cheapest, ends = {0: (math.inf, 0)}, []
    for node, (first, end, child) in enumerate(nodes):
        choice = min(cheapest[node], (prices.get(node, math.inf) / (end - first), node))
        if child:
            cheapest[child] = cheapest[child + 1] = choice
        else:
            ends += [choice] * (end - first)
    return sorted(ends)[len(ends) // 2][1]


def _cover_strays(points: np.ndarray, model: _Cluster) -> list[_Cluster]:
    """A few stray points may be all that is left of a mode: lend each group the model's shape."""
    dim, groups = points.shape[1], []
    white = np.linalg.solve(model.factor, (points - points[0]).T).T / model.radius
    while len(points):
        near = np.square(white - white[0]).sum(1) < 4
        spread = math.sqrt(np.square(white[near] - white[near].mean(0)).sum(1).max())
        scale = max(_STRAY_VOLUME ** (1 / dim), 1.5 * spread)
        shape = model.factor * scale, model.log_det + dim * math.log(scale), model.radius
        groups.append(_Cluster(int(near.sum()), points[near].mean(0), *shape))
        points, white = points[~near], white[~near]
    return groups


def bounding_ellipsoids(
    points: np.ndarray, log_volume: float, enlarge: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centres, factors and log volumes of ellipsoids around the region that the points fill.

    `log_volume` is the expected volume of that region.
    """
    count, dim = points.shape
    log_ball = dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1)

    def log_share(size: int, log_det: float, radius: float) -> float:
        """The ellipsoid's volume over the region's, allowing for points that huddle by chance."""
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


def reach_ahead(
    centres: np.ndarray, factors: np.ndarray, log_volumes: np.ndarray, best: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add an ellipsoid around the best point, a smaller copy of the one nearest to it.

    Where the likelihood rises toward the tip of a cone, as in a funnel, a bound that ends at the
    last point would fall further behind at every step.
    """
    offsets = np.linalg.solve(factors, (best - centres)[..., None])
    nearest, scale = np.square(offsets).sum((1, 2)).argmin(), 0.6
    return (
        np.vstack([centres, best]),
        np.vstack([factors, [scale * factors[nearest]]]),
        np.append(log_volumes, log_volumes[nearest] + len(best) * math.log(scale)),
    )


def encloses(centres: np.ndarray, factors: np.ndarray, points: np.ndarray) -> bool:
    """Whether each point is in one of the ellipsoids, or so near that they may yet reach it."""
    return bool(np.all(squared_distances(points, centres, factors).min(0) < _NEAR_RADII**2))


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


def inside_cube(points: np.ndarray) -> np.ndarray:
    """The points, kept from rounding onto a face of the cube."""
    return np.clip(points, 1e-300, 1 - 2.0**-53)
