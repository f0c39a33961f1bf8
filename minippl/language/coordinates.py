"""A model's unconstrained coordinates: what each one stands for, and draws from the prior."""

from __future__ import annotations

import numpy as np

from minippl.distributions.arrays import Value
from minippl.distributions.constraints import Constraint, Elements, Interval
from minippl.distributions.gaussian_process import GaussianProcess
from minippl.graph.interpreter import Interpreter
from minippl.graph.node import ZERO, Node, substitute, topological
from minippl.graph.traced import is_traced
from minippl.language.density import Joint
from minippl.language.programs import evaluate_rows
from minippl.language.trace import Latent
from minippl.target import Coordinate, near_origin

_KINDS_BY_FINITE_ENDS = {
    (False, False): "real",
    (True, False): "lower",
    (False, True): "upper",
    (True, True): "interval",
}
#: The edges of a larger latent would weigh on every saved fit, and no one plots them all.
_MOST_EDGES = 1000


def coordinates_of(site: Latent) -> list[Coordinate]:
    support = _elementwise_support(site)
    if not isinstance(support, Interval):
        spare = np.broadcast_to(support.spare(site.shape), site.free.input.shape)
        own = Coordinate(site.name, _kind(support)), Coordinate(site.name, "spare")
        return [own[is_spare] for is_spare in spare.ravel().tolist()]
    lows, highs = (_known_end(end, site) for end in support.bounds())
    return [
        Coordinate(site.name, _KINDS_BY_FINITE_ENDS[low != -np.inf, high != np.inf], low, high)
        for low, high in zip(lows, highs)
    ]


def hard_edges(site: Latent) -> np.ndarray | None:
    """The rows of the lower and the upper bounds of a latent's elements, if any is finite."""
    support = _elementwise_support(site)
    if not isinstance(support, Interval) or site.value.size > _MOST_EDGES:
        return None
    edges = np.array([_known_end(end, site) for end in support.bounds()], float)
    return edges if np.isfinite(edges).any() else None


def _elementwise_support(site: Latent) -> Constraint:
    support = site.distribution.support
    while isinstance(support, Elements):
        support = support.base
    return support


def _kind(support: Constraint) -> str:
    if support.discrete or support.mixed:
        return "discrete"
    return "joint" if support.period is None else "angle"


def _known_end(end: Value, site: Latent) -> list[float]:
    return np.broadcast_to(np.nan if is_traced(end) else end, site.shape).ravel().tolist()


def draw_prior(joint: Joint, count: int, rng: np.random.Generator) -> np.ndarray:
    """Unconstrained points, with each latent drawn from its distribution, given those before it.

    Where that gives no finite coordinates, they are put near the origin.
    """
    points = _Points(joint, count)
    columns = [np.empty((count, 0))]
    summed = {site.name for site in (*joint.summed, *joint.deferred)}
    for site in joint.trace.latents if count else ():
        own = site.free.input
        with np.errstate(all="ignore"):
            value, z = _draw(site, points, rng)
        usable = np.isfinite(z)
        if not usable.all() or value is None:
            z = np.where(usable, z, near_origin(z.shape, rng))
            points.values[own] = z
            (value,) = points.evaluate([site.free.value])
        points.values[site.value] = value
        if site.name not in summed:
            columns.append(z.reshape(count, own.size))
    return np.hstack(columns).reshape(count, sum(x.size for x in joint.inputs))


class _Points:
    """Values of some inputs at several points, along axis 0. No black box is called."""

    def __init__(self, joint: Joint, count: int):
        self.count, self._gate = count, joint.trace.gate
        self.values: dict[Node, np.ndarray] = {}

    def evaluate(self, nodes: list[Node]) -> list[np.ndarray]:
        if all(node in self.values for node in nodes):
            return [self.values[node] for node in nodes]
        nodes = substitute(nodes, {self._gate: ZERO})
        order = topological(nodes)
        inputs = [node for node in order if node in self.values]
        if any(node.op.inner(node.attrs) for node in order):
            # NumPy would take longer over a loop than the compiler does.
            outputs = dict(enumerate(nodes))
            return list(evaluate_rows("native", outputs, self.values, self.count).values())
        run = Interpreter().run
        results = [run(nodes, {x: self.values[x][k] for x in inputs}) for k in range(self.count)]
        return [np.array(own, dtype=float) for own in zip(*results)]


def _draw(
    site: Latent, points: _Points, rng: np.random.Generator
) -> tuple[np.ndarray | None, np.ndarray]:
    """A latent's values and coordinates at each point, or None and NaN if it cannot be drawn."""
    shape, free_shape = ((points.count, *x.shape) for x in (site.value, site.free.input))
    undrawn = None, np.full(free_shape, np.nan)
    if not (site.distribution.proper and site.free.input.size):
        return undrawn
    if isinstance(site.distribution, GaussianProcess):
        return None, rng.standard_normal(free_shape)  # its coordinates are whitened
    nodes = site.parameters()
    try:
        dist = site.distribution_at(dict(zip(nodes, points.evaluate(nodes))))
        value = np.broadcast_to(np.asarray(dist.draw(rng, shape), dtype=float), shape)
        return value, np.broadcast_to(dist.support.unconstrain(value), free_shape)
    except ValueError:  # a family that cannot be drawn from, or a parameter that is invalid
        return undrawn
