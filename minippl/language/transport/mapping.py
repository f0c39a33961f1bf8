"""The `Transport` of a traced model."""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from minippl.distributions.constraints import ZeroSum
from minippl.graph.node import Node, building
from minippl.language.transport.block import Restated, is_hierarchical
from minippl.language.transport.linear import TooLarge
from minippl.language.transport.zero_sums import in_sparse_coordinates
from minippl.target import BoundFunction, Target, Transport

if TYPE_CHECKING:
    from minippl.language.transport.compiled import CompiledMap

#: Partial sums link each group to the next, which can fill the factor if another effect crosses
#: them. Restated zero sums are kept unless they make a gradient this many times as costly.
_MOST_FOR_ZERO_SUMS = 1.5

# Chains in several threads may ask at once, and graphs are built by one thread at a time.
_lock = threading.Lock()


class SparseTransport(Transport):
    """It costs next to nothing until its cost is asked for."""

    def __init__(
        self,
        target: Target,
        restated: Restated,
        block: Sequence[Node],
        zero_sums: Mapping[Node, ZeroSum],
        is_rough: bool = False,
    ):
        self._target, self._restated, self._block = target, restated, block
        self._zero_sums, density = zero_sums, restated.density
        chosen = [x.input in block for x in density.variables]
        self.variables = tuple(x.name for x, inside in zip(density.variables, chosen) if inside)
        self._inside = np.repeat(chosen, [x.size for x in density.inputs])
        self.others = np.flatnonzero(~self._inside)
        self.hierarchical = is_hierarchical(density, block)
        self._built: CompiledMap | None = None
        self._is_rough, self._is_too_large = is_rough, False
        self._rougher: Transport | None = None

    def rougher(self) -> Transport | None:
        """The same prior, with a likelihood that is taken effect by effect."""
        with _lock:
            if self._rougher is None and not self._is_rough:
                model = self._target, self._restated, self._block
                self._rougher = SparseTransport(*model, zero_sums={}, is_rough=True)
        return self._rougher

    def cost(self) -> float:
        with _lock, building(), np.errstate(all="ignore"):
            if self._built is None and not self._is_too_large:
                self._built = self._best_map()
                self._is_too_large = self._built is None
            return math.inf if self._built is None else self._built.cost

    def _best_map(self) -> CompiledMap | None:
        plain = self._laid_out(self._restated)
        restated = in_sparse_coordinates(self._restated, self._zero_sums)
        sparse = None if restated is self._restated else self._laid_out(restated)
        if plain is None or (sparse and sparse.cost <= _MOST_FOR_ZERO_SUMS * plain.cost):
            return sparse
        return plain

    def _laid_out(self, restated: Restated) -> CompiledMap | None:
        from minippl.language.transport.compiled import CompiledMap

        try:
            return CompiledMap(self._target, restated, self._block, self._inside, self._is_rough)
        except TooLarge:
            return None

    def _map(self) -> CompiledMap:
        self.cost()
        assert self._built is not None, "the map is too large"
        with _lock, building():
            self._built.compile()
        return self._built

    def learns(self) -> bool:
        return self._map().precision.learned > 0

    def signature(self) -> int:
        return self._map().signature

    def fit(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._map().fit(points, rng)

    def bind(self, parameters: np.ndarray) -> BoundFunction:
        return self._map().bind(parameters)

    def forward(self, parameters: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._map().forward(parameters, np.ascontiguousarray(z))

    def inverse(self, parameters: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._map().inverse(parameters, np.ascontiguousarray(x))
