"""A tree of ellipsoids around a cloud of points, and uniform draws from a union of ellipsoids.

An ellipsoid is a centre c and a lower triangular factor A: the points c + A z with ‖z‖ ≤ 1.
"""

from __future__ import annotations

import math

from minippl.inference.kernels.algebra import cholesky
from minippl.inference.kernels.pointers import scalars
from minippl.inference.kernels.random import below, normal, uniform
from minippl.jit.dialect import (
    Floats,
    IntMatrix,
    Matrices,
    Matrix,
    RandomState,
    entry,
    kernel,
)

#: As a fraction of a coordinate's variance.
_LEAST_PIVOT = 1e-14


@entry
def split_into_clusters(
    points: Matrix,
    fewest: int,
    nodes: IntMatrix,
    centres: Matrix,
    factors: Matrices,
    reach: Floats,
    work: Matrix,
) -> int:
    """Split the points in two again and again, reordering them, and return the number of nodes.

    A row of `nodes` holds the node's first point, its last plus one, and its first child or 0.
    A node of at least `fewest` points gets the Cholesky factor of its covariance, and its `reach`:
    the greatest Mahalanobis distance of any one point from the others. `work` has three rows.
    """
    nodes[0, 0], nodes[0, 1] = 0, len(points)
    node, total = 0, 1
    while node < total:
        first, end = nodes[node, 0], nodes[node, 1]
        members = points[first:end]
        nodes[node, 2] = 0
        _mean(members, centres[node])
        if len(members) >= fewest or node == 0:
            reach[node] = _shape(members, centres[node], factors[node], work[0])
        if len(members) > fewest and total + 2 <= len(nodes):
            left = _split(members, centres[node], work)
            if 0 < left < len(members) and max(left, len(members) - left) >= fewest:
                nodes[node, 2] = total
                nodes[total, 0], nodes[total, 1] = first, first + left
                nodes[total + 1, 0], nodes[total + 1, 1] = first + left, end
                total += 2
        node += 1
    return total


@kernel
def squared_distance(x: Floats, centre: Floats, factor: Matrix, z: Floats) -> float:
    """‖z‖² for x = centre + factor z. It leaves z in the last argument."""
    total = 0.0
    for i in range(len(x)):
        rest = x[i] - centre[i]
        for j in range(i):
            rest -= factor[i, j] * z[j]
        z[i] = rest / factor[i, i]
        total += z[i] * z[i]
    return total


@kernel
def try_draw(
    rng: RandomState,
    centres: Matrix,
    factors: Matrices,
    shares: Floats,
    log_volume: float,
    x: Floats,
    z: Floats,
) -> bool:
    """One try at a uniform point `x` in the part of the unit cube that the ellipsoids cover.

    `shares` are their cumulative shares of their summed volume. No ellipsoids means the whole cube.
    """
    dim, chosen = len(x), -1
    if log_volume >= 0.0:
        for i in range(dim):
            x[i] = uniform(rng)
    else:
        chosen, share, squares = 0, uniform(rng), 0.0
        while chosen < len(shares) - 1 and shares[chosen] < share:
            chosen += 1
        for i in range(dim):
            z[i] = normal(rng)
            squares += z[i] * z[i]
        scale = uniform(rng) ** (1.0 / dim) / math.sqrt(squares)
        for i in range(dim):
            offset = 0.0
            for j in range(i + 1):
                offset += factors[chosen, i, j] * z[j]
            x[i] = centres[chosen, i] + scale * offset
            if not 0.0 < x[i] < 1.0:
                return False
    covering = 0
    for k in range(len(centres)):
        if k == chosen or squared_distance(x, centres[k], factors[k], z) <= 1.0:
            covering += 1
    if chosen < 0:
        return covering > 0 or len(centres) == 0
    # A point in several ellipsoids has that many chances of being drawn.
    return below(rng, covering) == 0


@kernel
def _mean(points: Matrix, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = 0.0
    for p in range(len(points)):
        for i in range(len(out)):
            out[i] += points[p, i]
    for i in range(len(out)):
        out[i] /= len(points)


@kernel
def _shape(points: Matrix, centre: Floats, factor: Matrix, z: Floats) -> float:
    n, dim = points.shape
    for i in range(dim):
        for j in range(dim):
            factor[i, j] = 0.0
    for p in range(n):
        for i in range(dim):
            z[i] = points[p, i] - centre[i]
            for j in range(i + 1):
                factor[i, j] += z[i] * z[j]
    for i in range(dim):
        for j in range(i + 1):
            factor[i, j] /= n
        # A flat cloud keeps the thickness of its rounding errors.
        factor[i, i] += (2e-16 * centre[i]) ** 2 + 1e-300
    cholesky(scalars(factor), dim, dim, _LEAST_PIVOT)
    farthest = 1.0
    for p in range(n):
        farthest = max(farthest, squared_distance(points[p], centre, factor, z))
    # The Sherman-Morrison formula takes the point out of the mean and the covariance.
    return math.sqrt(n * farthest / max(n - 1 - farthest, 0.01))


@kernel
def _split(points: Matrix, centre: Floats, work: Matrix) -> int:
    """Two-means in standardised coordinates. Returns how many points it moved to the front.

    It starts from the coordinate that is nearest to having two humps, since in many dimensions a
    random start would settle on a cut through every cluster.
    """
    n, dim = points.shape
    weights, normal_to_cut, middle = work[0], work[1], work[2]
    best, best_axis, best_cut = -1.0, 0, 0.0
    for i in range(dim):
        cut, between, variance = 0.0, 0.0, 0.0
        for _ in range(3):
            count, total, variance = 0.0, 0.0, 1e-300
            for p in range(n):
                offset = points[p, i] - centre[i]
                count += offset < cut
                total += offset * (offset < cut)
                variance += offset * offset
            if not 0 < count < n:
                break
            cut = 0.5 * (total / count - total / (n - count))
            between = total * total * n / (count * (n - count))
        weights[i] = 1.0 / variance
        if between / variance > best:
            best, best_axis, best_cut = between / variance, i, centre[i] + cut
    for i in range(dim):
        normal_to_cut[i], middle[i] = 1.0 * (i == best_axis), best_cut
    left = 0
    for _ in range(8):
        previous, left = left, _partition(points, middle, normal_to_cut)
        if left == previous or not 0 < left < n:
            break
        _mean(points[:left], normal_to_cut)
        _mean(points[left:], middle)
        for i in range(dim):
            low, high = normal_to_cut[i], middle[i]
            normal_to_cut[i], middle[i] = (high - low) * weights[i], 0.5 * (low + high)
    return left


@kernel
def _partition(points: Matrix, middle: Floats, normal_to_cut: Floats) -> int:
    left = 0
    for p in range(len(points)):
        side = 0.0
        for i in range(len(middle)):
            side += (points[p, i] - middle[i]) * normal_to_cut[i]
        if side < 0.0:
            for i in range(len(middle)):
                points[left, i], points[p, i] = points[p, i], points[left, i]
            left += 1
    return left
