"""The `Transport` of a traced model."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from minippl.graph.node import Node, building
from minippl.language.transport.block import DensityTerms, is_hierarchical
from minippl.language.transport.linear import TooLarge
from minippl.target import BoundFunction, Target, Transport

if TYPE_CHECKING:
    from minippl.language.transport.compiled import CompiledMap
    from minippl.language.transport.recurrences import Restated

# Chains in several threads may ask at once, and graphs are built by one thread at a time.
_lock = threading.Lock()


class SparseTransport(Transport):
    """It costs next to nothing until its cost is asked for."""

    def __init__(
        self,
        target: Target,
        density: DensityTerms,
        block: Sequence[Node],
        restated: Restated | None,
        is_rough: bool = False,
    ):
        self._target, self._density, self._block, self._restated = target, density, block, restated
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
                model = self._target, self._density, self._block, self._restated
                self._rougher = SparseTransport(*model, is_rough=True)
        return self._rougher

    def cost(self) -> float:
        from minippl.language.transport.compiled import CompiledMap

        with _lock, building(), np.errstate(all="ignore"):
            if self._built is None and not self._is_too_large:
                try:
                    self._built = CompiledMap(
                        self._target,
                        self._density,
                        self._block,
                        self._inside,
                        self._restated,
                        self._is_rough,
                    )
                except TooLarge:
                    self._is_too_large = True
            return math.inf if self._built is None else self._built.cost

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
