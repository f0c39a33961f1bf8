"""Parts of a distribution: some of its independent values, or the gaps within its vectors."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Self, TypeVar

import numpy as np

from minippl.distributions import inversion
from minippl.distributions.arrays import Shape, Value
from minippl.distributions.base import Distribution
from minippl.distributions.combinator import Wrapper
from minippl.distributions.constraints import Constraint, Elements, Integers, Interval
from minippl.distributions.parameters import Parameterised, contents
from minippl.errors import ModelError
from minippl.graph import Traced, is_traced

Holder = TypeVar("Holder", bound=Parameterised)


def restricted(dist: Distribution, chosen: np.ndarray) -> Distribution:
    """The distribution of the values for which `chosen`, a mask of the batch shape, holds."""
    event = dist.event_shape
    return _picked(dist, chosen, 0).with_shape((int(chosen.sum()), *event))


def _picked(holder: Holder, chosen: np.ndarray, inner_axes: int) -> Holder:
    def convert(name: str, value: object) -> object:
        if isinstance(value, Parameterised):
            return _picked(value, chosen, inner_axes + holder.inner_axes(value))
        if type(value) is list or type(value) is tuple:
            return type(value)(convert(name, part) for part in value)
        if name in holder.params and value is not None:
            return _rows(value, chosen, inner_axes + holder.params[name].event_dim)
        held = contents(value).values() if isinstance(value, Constraint) else [value]
        if any(_may_vary_by_row(own, chosen.shape) for own in held):
            raise ModelError(
                f"{holder.family} keeps an array as {name!r}, so there is no telling which of "
                "its elements belong to which observation. List it in the family's `params`."
            )
        return value

    new = holder.replace()
    vars(new).update({name: convert(name, value) for name, value in contents(holder).items()})
    return new


def _rows(parameter: Value, chosen: np.ndarray, own_axes: int) -> Value:
    """The chosen rows of a parameter, whose last `own_axes` axes are no batch axes."""
    cut = max(parameter.ndim - own_axes, 0)
    batch, own = parameter.shape[:cut], parameter.shape[cut:]
    if set(batch) <= {1}:
        return np.reshape(parameter, own)
    rows = np.broadcast_to(np.arange(np.prod(batch)).reshape(batch), chosen.shape)
    return np.reshape(parameter, (-1, *own))[rows[chosen]]


def _may_vary_by_row(value: object, batch: Shape) -> bool:
    if not isinstance(value, np.ndarray | Traced):
        return False
    return any(length > 1 and length in batch for length in value.shape)


def with_gaps_filled(x: np.ndarray, seen: np.ndarray, gaps: Value) -> Value:
    """`x` with the last axis of `gaps` put, in C order, wherever it is not `seen`."""
    places = np.maximum(np.cumsum(~seen) - 1, 0).reshape(seen.shape)
    if not is_traced(gaps):
        return np.where(seen, x, gaps[..., places])
    # Unlike `where`, a look-up leaves what was seen with no dependence on the gaps.
    own = gaps.size + np.arange(seen.size).reshape(seen.shape)
    table = np.concatenate([np.ravel(gaps), np.where(seen, x, 0.0).ravel()])
    return table[np.where(seen, own, places)]


class Gaps(Wrapper):
    """The elements of a value `x` of `dist` that were not `seen`, given those that were."""

    def __init__(self, dist: Distribution, x: np.ndarray, seen: np.ndarray):
        self.x, self.seen = np.where(seen, x, 0.0), seen
        super().__init__(dist)

    @property
    def family(self) -> str:
        return self.base_dist.family

    @property
    def support(self) -> Constraint:
        whole = self.base_dist.support
        low, high = (
            np.broadcast_to(end, self.seen.shape)[~self.seen] if np.ndim(end) else end
            for end in whole.bounds()
        )
        return Elements(Integers(low, high) if whole.discrete else Interval(low, high))

    def fixed_event_shape(self) -> Shape:
        return (int(np.sum(~self.seen)),)

    def inner_axes(self, part: Parameterised) -> int:
        return self.seen.ndim - self.base_dist.support.event_dim

    def value_labels(self) -> None:
        return None

    def rebuilt(
        self, values_of: Callable[[Traced], np.ndarray], batch_ndim: int = 0, leading: int = 0
    ) -> Self:
        new = copy.copy(self)
        new.base_dist = self.base_dist.rebuilt(values_of, self.inner_axes(self), leading)
        return new

    def logp(self, x: Value) -> Value:
        dist = self.base_dist
        whole = dist.logp(with_gaps_filled(self.x, self.seen, x))
        own_axes = tuple(range(-self.inner_axes(dist), 0))
        return np.sum(whole - dist.marginal_logp(self.x, self.seen), axis=own_axes)

    def _from_uniform(self, u: Value) -> Value:
        spread = with_gaps_filled(np.full(self.seen.shape, 0.5), self.seen, u)
        return self._gaps_of(self.base_dist.completed(self.x, self.seen, spread))

    def _gaps_of(self, whole: Value) -> Value:
        leading = whole.shape[: whole.ndim - self.seen.ndim]
        return np.reshape(whole, (*leading, -1))[..., np.flatnonzero(~self.seen)]

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        whole = (*shape[:-1], *self.seen.shape)
        return self._gaps_of(self.base_dist.draw_gaps(rng, self.x, self.seen, whole))

    def from_unit(self, u: Value, shape: Shape) -> tuple[Value, Value]:
        if self.base_dist.defines("completed"):
            return self._from_uniform(u), 0.0
        return inversion.weighted(self, u, shape)
