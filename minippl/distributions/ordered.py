"""`Ordered`: independent values, given that they increase."""

from __future__ import annotations

import numpy as np

from minippl.distributions import inversion
from minippl.distributions.arrays import Shape, Value, pad_last, stack_last, with_axes
from minippl.distributions.base import Distribution
from minippl.distributions.combinator import Wrapper
from minippl.distributions.constraints import Constraint, Increasing
from minippl.distributions.formulas import sharpened
from minippl.distributions.limited import Truncated
from minippl.distributions.parameters import Parameterised
from minippl.errors import ModelError, warn
from minippl.graph import special as sp
from minippl.graph.dependence import is_uniform_along
from minippl.graph.traced import as_node

_REJECTION_ROUNDS = 2000


def _varies(dist: Parameterised, inner: int = 0) -> bool:
    """Whether a parameter may differ along the batch axis that has `inner` others after it."""
    for _, value, allowed in dist.given():
        axis = -1 - inner - allowed.event_dim
        if not is_uniform_along(as_node(value), axis):
            return True
    return any(_varies(part, inner + dist.inner_axes(part)) for part in dist.parts())


class Ordered(Wrapper):
    """A vector of values from `dist` that increase along the last axis.

    Identical components give the law of a sorted sample, in which discrete values may tie.
    Differing ones give their product, which evidence normalises as it does a prior factor.
    """

    def __init__(self, dist: Distribution):
        super().__init__(dist)

    @property
    def support(self) -> Constraint:
        return Increasing(self.base_dist.support)

    @property
    def normalised(self) -> bool:
        return super().normalised and not _varies(self.base_dist)

    def inner_axes(self, part: Parameterised) -> int:
        return 1

    def check_sizes(self) -> None:
        self.need_one_number()

    def fixed_event_shape(self) -> Shape | None:
        length = self.base_dist.batch_shape[-1:]
        return None if length in ((), (1,)) else length

    def logp(self, x: Value) -> Value:
        n, product = np.shape(x)[-1], np.sum(self.base_dist.logp(x), axis=-1)
        if not self.proper or _varies(self.base_dist):
            return product
        if not self.discrete:
            return product + sp.log_gamma(n + 1.0)
        place_among_ties = np.sum((with_axes(x) == x[..., None, :]) * np.tri(n), axis=-1)
        return product + sp.log_gamma(n + 1.0) - np.sum(np.log(place_among_ties), axis=-1)

    def from_unit(self, u: Value, shape: Shape) -> tuple[Value, Value]:
        dist = self.base_dist
        if not dist.proper:
            return dist.from_unit(u, shape)
        if not dist.has_cdf:
            return inversion.weighted(self, u, shape)
        if not _varies(dist):
            # The least of m uniform values leaves (1 - u) ** (1 / m) of the room above it.
            log_above = np.cumsum(np.log1p(-u) / np.arange(shape[-1], 0, -1), axis=-1)
            return dist.quantile(sp.log1mexp(log_above), log_above), 0.0
        # Each value is drawn above the one before, and weighted by the chance of that.
        values, log_weight = [dist.icdf(u)[..., 0]], 0.0
        for k in range(1, shape[-1]):
            floor = dist.support.before(with_axes(values[-1]))
            log_room = dist.log_sf(floor)
            below = np.logaddexp(dist.log_cdf(floor), np.log(u) + log_room)
            above = np.log1p(-u) + log_room
            x = dist.quantile(sharpened(below, above), sharpened(above, below))[..., k]
            values, log_weight = [*values, np.maximum(x, values[-1])], log_weight + log_room[..., k]
        return stack_last(values), np.sum(log_weight)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        x = self.base_dist.draw(rng, shape)
        if not _varies(self.base_dist):
            return np.sort(x, axis=-1)
        for _ in range(_REJECTION_ROUNDS):
            unsorted = np.any(np.diff(x, axis=-1) < 0, axis=-1, keepdims=True)
            if not unsorted.any():
                return x
            x = np.where(unsorted, self.base_dist.draw(rng, shape), x)
        return np.where(unsorted, self._by_gibbs_sampling(rng, shape), x)

    def _by_gibbs_sampling(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        rare = "The components of this Ordered distribution are so rarely in order that"
        if not self.base_dist.has_cdf:
            raise ModelError(f"{rare} it cannot be drawn from. Give them the same parameters.")
        warn(f"{rare} some draws come from a short Markov chain, and are approximate.")
        x, n = self.from_unit(rng.random(shape), shape)[0], shape[-1]
        for sweep in range(20 * n**2):
            walls = pad_last(x, -np.inf, np.inf)
            between = Truncated(self.base_dist, walls[..., :-2], walls[..., 2:])
            x = np.where(np.arange(n) % 2 == sweep % 2, between.icdf(rng.random(shape)), x)
        return x
