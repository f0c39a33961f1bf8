"""Coordinates for probabilities whose Dirichlet prior is sparse.

With a concentration `a` near 0, the log of a probability that the data do not need ranges over
``1 / a``, and ends at a wall of width 1. No one step size suits both. Here each is taken relative
to the largest in its vector, which makes them independent, and then through `arcsinh`, which keeps
the wall and shortens the range to ``log(1 / a)``.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Sequence

import numpy as np

from minippl.distributions.arrays import Value, pad_last
from minippl.distributions.categories import Dirichlet
from minippl.distributions.constraints import ZeroSum
from minippl.graph.node import Node, building, placeholder, substitute, topological
from minippl.graph.traced import Traced, as_node, is_traced
from minippl.language.density import Joint
from minippl.language.programs import Program, compile_all, make_program
from minippl.language.trace import Latent
from minippl.target import BoundFunction, Target, Transport

#: From this concentration up, the model's own coordinates do well.
_SPARSE = 0.2
#: The work that the map adds to a gradient for each coordinate, in the unit of `Target.cost`.
_PER_COORDINATE = 100
_KEPT_PROGRAMS = 8

# Chains in several threads may ask at once, and graphs are built by one thread at a time.
_lock = threading.Lock()


def sparse_simplices(joint: Joint) -> list[Latent]:
    """The latents that may gain. Without data there is no wall, and no largest element."""
    informed = set(topological([x for site in joint.trace.scored for x in site.sources()]))
    return [
        site
        for site in joint.latents
        if isinstance(site.distribution, Dirichlet) and site.free.input.size
        if site.value in informed and _may_be_sparse(site.distribution.concentration)
    ]


def _may_be_sparse(concentration: Value) -> bool:
    return is_traced(concentration) or concentration.min() < _SPARSE


class _Block:
    """One latent's coordinates, as a matrix with a row for each of its vectors."""

    def __init__(self, site: Latent, start: int):
        self.input, self.length = site.free.input, site.shape[-1]
        self.rows = site.value.size // self.length
        self.columns = slice(start, start + self.input.size)

    def logs(self, x: np.ndarray) -> np.ndarray:
        """The log probabilities at each of the points `x`, up to a constant for each vector."""
        own = x[:, self.columns].reshape(len(x), self.rows, -1)
        return ZeroSum().constrain(own, (*own.shape[:-1], self.length))[0]

    def _order(self, largest: np.ndarray) -> np.ndarray:
        """For each vector, the positions of its other elements, and then that of the largest."""
        return np.argsort(np.arange(self.length) == largest[:, None], axis=-1, kind="stable")

    def inverse(self, largest: np.ndarray, x: np.ndarray) -> np.ndarray:
        logs = np.take_along_axis(self.logs(x), self._order(largest)[None], axis=-1)
        return np.arcsinh(logs[..., :-1] - logs[..., -1:]).reshape(len(x), -1)

    def forward(self, largest: np.ndarray, u: Value) -> tuple[Value, Value]:
        """The model's coordinates for the last axis of `u`, and the log Jacobian."""
        ratios = pad_last(np.sinh(u).reshape(*u.shape[:-1], self.rows, -1), after=0.0)
        logs = ratios[..., np.arange(self.rows)[:, None], np.argsort(self._order(largest))]
        own = ZeroSum().unconstrain(logs - np.mean(logs, axis=-1, keepdims=True))
        linear_part = -0.5 * self.rows * np.log(self.length)
        return own.reshape(u.shape), np.sum(np.log(np.cosh(u)), axis=-1) + linear_part


class SimplexTransport(Transport):
    """Its parameters are the position of the largest element in each vector."""

    hierarchical, is_curved, coordinates = False, True, "coordinates for sparse probabilities"

    def __init__(self, target: Target, joint: Joint, sites: Sequence[Latent]):
        self._target, self._joint = target, joint
        sizes = [x.size for x in joint.inputs]
        starts = dict(zip(joint.latents, np.cumsum([0, *sizes]).tolist()))
        self._blocks = [_Block(site, starts[site]) for site in sites]
        self.variables = tuple(site.name for site in sites)
        self.others = np.flatnonzero(np.repeat([x not in sites for x in joint.latents], sizes))
        self._program = functools.lru_cache(_KEPT_PROGRAMS)(self._compiled)

    def cost(self) -> float:
        return self._target.cost + _PER_COORDINATE * (self._target.dim - len(self.others))

    def learns(self) -> bool:
        return True

    def signature(self) -> int:
        return sum(block.rows for block in self._blocks)

    def fit(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        largest = [block.logs(points).mean(axis=0).argmax(axis=-1) for block in self._blocks]
        return np.concatenate(largest).astype(float)

    def _by_block(self, parameters: np.ndarray) -> list[tuple[_Block, np.ndarray]]:
        ends = np.cumsum([block.rows for block in self._blocks])
        return list(zip(self._blocks, np.split(parameters, ends[:-1])))

    def _compiled(self, parameters: bytes) -> Program:
        new: dict[Node, Node] = {}
        old: dict[Node, Node] = {}
        log_jacobian = 0.0
        for block, largest in self._by_block(np.frombuffer(parameters)):
            new[block.input] = placeholder((block.input.size,))
            own, term = block.forward(largest, Traced(new[block.input]))
            old[block.input] = as_node(own.reshape(block.input.shape))
            log_jacobian = log_jacobian + term
        value, plain = (x + as_node(log_jacobian) for x in substitute(self._joint.density, old))
        inputs = [new.get(x, x) for x in self._joint.inputs]
        program = make_program("native", inputs, [value], plain)
        compile_all([program])
        return program

    def bind(self, parameters: np.ndarray) -> BoundFunction:
        with _lock, building():
            return self._program(parameters.tobytes()).bind()

    def forward(self, parameters: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, log_jacobians = z.copy(), np.zeros(len(z))
        for block, largest in self._by_block(parameters):
            x[:, block.columns], term = block.forward(largest, z[:, block.columns])
            log_jacobians += term
        return x, log_jacobians

    def inverse(self, parameters: np.ndarray, x: np.ndarray) -> np.ndarray:
        z = x.copy()
        for block, largest in self._by_block(parameters):
            z[:, block.columns] = block.inverse(largest, x)
        return z
