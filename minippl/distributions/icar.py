"""The intrinsic conditional autoregression: a field on a map, given by a list of neighbours."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Set
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from minippl.distributions.arrays import Operand, Shape, Value, with_axes
from minippl.distributions.constraints import Constraint, ZeroSum, positive
from minippl.distributions.formulas import log_normals
from minippl.distributions.real_line import Normal
from minippl.distributions.vectors import FromStandardNormal
from minippl.errors import ModelError
from minippl.graph import as_value, is_traced

#: A map is factorised once, however often its model is called.
_KEPT_MAPS = 4
#: Neighbouring levels of an island are joined until they have this many places.
_LEAST_LEVEL = 32
#: The spread of an island's spare direction, in units of the scale, is the first of these over the
#: root of its size, and at least the second. The transport leaves a large island's mean out of its
#: map, so that must be small; and a direction that is far narrower than the rest slows a chain.
_SPARE_SPREAD, _LEAST_SPARE_SPREAD = 2.0, 0.05


class _Island:
    """Connected places, with the factor of their Laplacian when the first is held at 0.

    In the order of their distance from the first, that matrix is block tridiagonal.
    """

    def __init__(self, levels: list[list[int]], neighbours: list[list[int]]):
        #: The places, of which the one that is held comes first.
        self.places = np.array([place for level in levels for place in level])
        blocks: list[list[int]] = []
        for level in levels[1:]:
            if blocks and len(blocks[-1]) < _LEAST_LEVEL:
                blocks[-1] += level
            else:
                blocks.append(list(level))
        #: Given the next block, each is normal, with the mean ``slope @ next`` and a covariance
        #: of ``root @ root.T``.
        self._roots: list[np.ndarray] = []
        self._slopes: list[np.ndarray] = []
        #: The log of the product of the Laplacian's eigenvalues, but for the one that is 0.
        self.log_det = np.log(len(self.places))
        absorbed: np.ndarray | float = 0.0
        for block, following in zip(blocks, [*blocks[1:], []]):
            degrees = np.diag([len(neighbours[place]) for place in block])
            factor = np.linalg.cholesky(degrees - _links(block, block, neighbours) - absorbed)
            root, onward = np.linalg.inv(factor).T, _links(block, following, neighbours)
            self._roots.append(root)
            self._slopes.append(root @ (root.T @ onward))
            absorbed = onward.T @ self._slopes[-1]
            self.log_det += 2 * np.log(np.diag(factor)).sum()
        #: The geometric mean of the variances, when the values sum to 0.
        self.typical_variance = float(np.exp(np.log(self._variances()).mean()))

    def _variances(self) -> np.ndarray:
        pulled, scores = np.zeros(len(self._roots[0])), []
        for root, slope in zip(self._roots, self._slopes):
            scores.append(root.T @ (1 + pulled))
            pulled = slope.T @ (1 + pulled)
        with_mean = self._held(np.concatenate(scores)) / len(self.places)
        covariance, own = np.zeros((0, 0)), []
        for root, slope in zip(self._roots[::-1], self._slopes[::-1]):
            covariance = root @ root.T + slope @ covariance @ slope.T
            own.append(np.diag(covariance))
        return np.concatenate([[0.0], *own[::-1]]) - 2 * with_mean + with_mean.mean()

    def _held(self, z: Value) -> Value:
        """The field that is 0 at the first place, from standard normal values for the others."""
        end, found = z.shape[-1], [z[..., :0]]
        for root, slope in zip(self._roots[::-1], self._slopes[::-1]):
            found.append(z[..., end - len(root) : end] @ root.T + found[-1] @ slope.T)
            end -= len(root)
        return np.concatenate([np.zeros((*z.shape[:-1], 1)), *found[::-1]], axis=-1)

    def from_normal(self, z: Value) -> Value:
        field = self._held(z)
        return field - np.mean(field, axis=-1, keepdims=True)


def _links(rows: list[int], columns: list[int], neighbours: list[list[int]]) -> np.ndarray:
    """A block of the adjacency matrix."""
    column_of = {place: k for k, place in enumerate(columns)}
    block = np.zeros((len(rows), len(columns)))
    for row, place in enumerate(rows):
        block[row, [column_of[x] for x in neighbours[place] if x in column_of]] = 1
    return block


def _levels(start: int, neighbours: list[list[int]]) -> list[list[int]]:
    """The places that can be reached from `start`, by their distance from it."""
    levels, reached = [[start]], {start}
    while new := sorted({x for place in levels[-1] for x in neighbours[place]} - reached):
        levels.append(new)
        reached.update(new)
    return levels


class _Map(NamedTuple):
    #: A row for each pair of neighbours, and the number of the island that they are on.
    edges: np.ndarray
    island_of_edge: np.ndarray
    islands: list[_Island]
    #: The islands of one size as the rows of one array, so that many cost no more code than one.
    groups: list[np.ndarray]

    def alone(self, size: int) -> np.ndarray:
        """Those of so many places that have no neighbour."""
        return np.setdiff1d(np.arange(size), self.edges)


@functools.lru_cache(_KEPT_MAPS)
def _map_of(pairs: bytes) -> _Map:
    edges = np.frombuffer(pairs, np.intp).reshape(-1, 2)
    neighbours: list[list[int]] = [[] for _ in range(edges.max() + 1)]
    for a, b in edges.tolist():
        neighbours[a].append(b)
        neighbours[b].append(a)
    islands, island_of = [], np.full(len(neighbours), -1)
    for place in np.unique(edges).tolist():
        if island_of[place] < 0:
            # From a far end the levels are many and narrow.
            far_end = _levels(place, neighbours)[-1][0]
            islands.append(_Island(_levels(far_end, neighbours), neighbours))
            island_of[islands[-1].places] = len(islands) - 1
    sizes = sorted({len(x.places) for x in islands})
    groups = [np.array([np.sort(x.places) for x in islands if len(x.places) == n]) for n in sizes]
    return _Map(edges, island_of[edges[:, 0]], islands, groups)


def _read_edges(given: ArrayLike) -> np.ndarray:
    """Each pair of neighbours once, in order."""
    listed = list(given) if isinstance(given, Set | Iterator) else given
    edges = as_value(listed, "ICAR's edges")
    is_table = not is_traced(edges) and edges.ndim == 2 and 2 in edges.shape and edges.size
    if not is_table:
        raise ModelError(
            f"ICAR's edges must be fixed pairs of places, of shape (pairs, 2), not {edges.shape}. "
            "From an adjacency matrix, np.argwhere(matrix) makes them."
        )
    edges = edges if edges.shape[1] == 2 else edges.T
    is_place = np.isfinite(edges) & (edges >= 0) & (edges == np.floor(edges))
    faulty = ~is_place.all(axis=1) | (edges[:, 0] == edges[:, 1])
    if faulty.any():
        raise ModelError(
            "Each of ICAR's edges must join two different places, numbered from 0, but edge "
            f"{np.argmax(faulty)} is {edges[faulty][0].tolist()}."
        )
    return np.unique(np.sort(edges.astype(np.intp), axis=1), axis=0)


class _ZeroSumOnIslands(Constraint):
    """Vectors that sum to 0 on each island of a map.

    Each place has a coordinate, from which its island's mean is taken. That mean is a spare
    direction, with a normal density of its own. With one coordinate less, some place would depend
    on all the others, and no sparse map could follow its data.
    """

    event_dim = 1

    def __init__(self, own: _Map, scale: Value):
        self._map, self._scale = own, scale

    def contains(self, x: Value) -> Value:
        inside = [np.all(ZeroSum().contains(x[..., own]), axis=-1) for own in self._map.groups]
        return functools.reduce(np.logical_and, inside, np.all(np.isfinite(x), axis=-1))

    def describe(self) -> str:
        return "a vector that sums to 0 on each island"

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        alone = self._map.alone(shape[-1])
        pieces, log_weight = [z[..., alone]], 0.0
        for group in self._map.groups:
            own, root = z[..., group], np.sqrt(group.shape[1])
            sums = np.sum(own, axis=-1)
            pieces.append(np.reshape(own - with_axes(sums / root**2), (*z.shape[:-1], -1)))
            spread = with_axes(self._scale) * max(_SPARE_SPREAD / root, _LEAST_SPARE_SPREAD)
            log_weight = log_weight + np.sum(Normal(0.0, spread).logp(sums / root))
        places = np.concatenate([alone, *(group.ravel() for group in self._map.groups)])
        return np.concatenate(pieces, axis=-1)[..., np.argsort(places)], log_weight

    def spare(self, shape: Shape) -> np.ndarray:
        return np.isin(np.arange(shape[-1]), [island.places[0] for island in self._map.islands])

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        return x


class ICAR(FromStandardNormal):
    """A field in which neighbours are alike, and which sums to 0 on each island of the map.

    `edges` has a row for each pair of neighbours, numbered from 0. The field is scaled as in BYM2:
    on each island the geometric mean of its standard deviations is `scale`, and a place with no
    neighbour is ``Normal(0, scale)`` (Freni-Sterrantino, Ventrucci and Rue 2018). With
    ``scaled=False`` the log density is ``-Σ (x[i] - x[j])² / (2 scale²)`` and a constant.
    """

    params = {"scale": positive}
    defaults = {"scale": 1.0}

    def __init__(self, edges: ArrayLike, scale: Operand = 1.0, *, scaled: bool = True):
        self.map, self.scaled = _map_of(_read_edges(edges).tobytes()), bool(scaled)
        super().__init__(scale)

    @property
    def support(self) -> Constraint:
        return _ZeroSumOnIslands(self.map, self.scale)

    @property
    def scaling_factors(self) -> np.ndarray:
        """For each island, the geometric mean of the variances of the field that is not scaled."""
        return np.array([island.typical_variance for island in self.map.islands])

    def _precisions(self) -> np.ndarray:
        return self.scaling_factors if self.scaled else np.ones(len(self.map.islands))

    def fixed_event_shape(self) -> Shape:
        # The last places may have no neighbours, which only the variable's shape can tell.
        return self._adopted or (int(self.map.edges.max()) + 1,)

    def _split(self, shape: Shape) -> tuple[Shape, Shape]:
        if not shape or shape[-1] <= self.map.edges.max():
            raise ModelError(
                f"ICAR's edges reach the place {self.map.edges.max()}, but the shape is {shape}. "
                "Places are numbered from 0: if yours are numbered from 1, pass edges - 1."
            )
        return shape[:-1], shape[-1:]

    def logp(self, x: Value) -> Value:
        edges, island_of_edge, islands, _ = self.map
        precisions, size = self._precisions(), np.shape(x)[-1]
        steps = x[..., edges[:, 0]] - x[..., edges[:, 1]]
        squares = np.sum(precisions[island_of_edge] * steps**2, axis=-1)
        squares = squares + np.sum(x[..., self.map.alone(size)] ** 2, axis=-1)
        log_det = sum(
            island.log_det + (len(island.places) - 1) * np.log(precision)
            for island, precision in zip(islands, precisions)
        )
        return log_det / 2 + log_normals(squares, size - len(islands), self.scale)

    def free_logp(self, z: Value, shape: Shape) -> Value:
        return self.logp(z)  # only differences count, so the islands' means need not be taken off

    def unit_shape(self, shape: Shape) -> Shape:
        return (*shape[:-1], shape[-1] - len(self.map.islands))

    def from_normal(self, z: Value, shape: Shape) -> Value:
        start, pieces = 0, []
        for island, precision in zip(self.map.islands, self._precisions()):
            end = start + len(island.places) - 1
            pieces.append(island.from_normal(z[..., start:end]) / np.sqrt(precision))
            start = end
        places = [*(island.places for island in self.map.islands), self.map.alone(shape[-1])]
        field = np.concatenate([*pieces, z[..., start:]], axis=-1)
        return with_axes(self.scale) * field[..., np.argsort(np.concatenate(places))]
