"""Mixtures, and the zero-inflated and hurdle families, which mix in a spike at 0."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import cast

import numpy as np

from minippl.distributions.arrays import Operand, Shape, Value, stack_last, with_axes
from minippl.distributions.base import Distribution
from minippl.distributions.categories import Categorical
from minippl.distributions.combinator import Combinator
from minippl.distributions.constraints import (
    Constraint,
    Integers,
    Interval,
    Union,
    extended_real,
    simplex,
    union_of,
    unit_interval,
)
from minippl.distributions.constraints.union import is_whole
from minippl.distributions.counts import Binomial, Delta, NegativeBinomial2, Poisson
from minippl.distributions.formulas import inside_unit
from minippl.distributions.half_line import Gamma, LogNormal
from minippl.distributions.limited import Truncated
from minippl.distributions.parameters import Parameterised
from minippl.distributions.tails import FromBothTails
from minippl.errors import ModelError
from minippl.graph import as_value, is_traced, logsumexp, softmax
from minippl.graph import special as sp


class Blend(FromBothTails, Combinator):
    """One of several `components`, chosen at random."""

    components: list[Distribution]

    def log_weights(self) -> list[Value]:
        raise NotImplementedError

    @property
    def support(self) -> Constraint:
        return union_of([dist.support for dist in self.components])

    def fixed_event_shape(self) -> Shape | None:
        shapes = (dist.fixed_event_shape() for dist in self.components)
        return next((shape for shape in shapes if shape is not None), None)

    def check_sizes(self) -> None:
        supports = [dist.support for dist in self.components]
        shapes = {dist.fixed_event_shape() for dist in self.components} - {None}
        if len(shapes) > 1 or len({support.event_dim for support in supports}) > 1:
            listed = ", ".join(f"{dist.family} has {dist.event_shape}" for dist in self.components)
            raise ModelError(f"The values of {self.family}'s components differ in shape: {listed}.")

    def mix(self, term: Callable[[Distribution, Value], Value], x: Value) -> Value:
        """The log of the weighted sum of ``exp(term(component, x))``."""
        terms = [
            weight + term(dist, x) for weight, dist in zip(self.log_weights(), self.components)
        ]
        return functools.reduce(np.logaddexp, terms)

    def logp(self, x: Value) -> Value:
        supports = [dist.support for dist in self.components]
        if all(support is self.support for support in supports):
            return self.mix(lambda dist, at: dist.logp(at), x)
        whole = self.support

        def term(dist: Distribution, at: Value) -> Value:
            if dist.support.discrete or not whole.mixed:
                return dist.masked_logp(at)
            # Beside a point with probability of its own, a density counts for nothing.
            counts = whole.is_atom(at) == dist.support.is_atom(at)
            return np.where(counts, dist.masked_logp(at), -np.inf)

        return self.mix(term, x)

    def _log_tails(self, x: Value) -> tuple[Value, Value]:
        below = self.mix(lambda dist, at: dist.log_cdf(at), x)
        return below, self.mix(lambda dist, at: dist.log_sf(at), x)

    def candidates(self, rng: np.random.Generator, shape: Shape) -> list[np.ndarray]:
        """A draw from each component."""
        return [dist.draw(rng, shape) for dist in self.components]

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        axes = self.support.event_dim
        u = rng.random(shape[: len(shape) - axes])
        x, *others = self.candidates(rng, shape)
        for log_weight, other in zip(self.log_weights(), others):
            u = u - np.exp(log_weight)
            x = np.where(with_axes(u >= 0, axes), other, x)
        return x


class Mixture(Blend):
    """One of `components`, chosen with the probabilities `weights`.

    `components` is a list of distributions, or one whose last batch axis runs over them. `weights`
    is a `Categorical`, an array whose last axis runs over them, or a list with an entry for each.
    """

    params = {"weights": simplex}

    def __init__(
        self,
        weights: Operand | Categorical | Sequence[Operand],
        components: Distribution | Sequence[Distribution],
    ):
        self.stacked = isinstance(components, Distribution)
        several = isinstance(components, Iterable) and not is_traced(components)
        listed = cast(Iterable[object], components if several else [components])
        self.components = [self.accept(dist) for dist in listed]
        if isinstance(weights, Categorical):
            weights = weights.chances()
        elif (
            isinstance(weights, list | tuple)
            and weights
            and not isinstance(weights[0], list | tuple)
        ):
            weights = stack_last([as_value(weight, "Mixture's weights") for weight in weights])
        super().__init__(cast(Operand, weights))

    def inner_axes(self, part: Parameterised) -> int:
        return int(self.stacked)

    @property
    def count(self) -> int:
        """The number of components."""
        first = self.components[0]
        return (first.batch_shape or (1,))[-1] if self.stacked else len(self.components)

    def check_sizes(self) -> None:
        if (count := self.count) != self.weights.shape[-1]:
            raise ModelError(
                f"Mixture has {count} components, but its weights have the shape "
                f"{self.weights.shape}. Their last axis must run over the components."
            )
        super().check_sizes()

    @property
    def support(self) -> Constraint:
        support = super().support
        low, high = support.bounds()
        if not self.stacked or support.event_dim or not (np.ndim(low) or np.ndim(high)):
            return support
        low = np.min(low, axis=-1) if np.ndim(low) else low
        high = np.max(high, axis=-1) if np.ndim(high) else high
        if is_whole(support):
            return Integers(low, high)
        hull = Interval(low, high)
        return Union([hull]) if support.discrete or support.mixed else hull

    def log_weights(self) -> list[Value]:
        return [np.log(self.weights[..., k]) for k in range(self.weights.shape[-1])]

    def mix(self, term: Callable[[Distribution, Value], Value], x: Value) -> Value:
        if not self.stacked:
            return super().mix(term, x)
        (dist,) = self.components
        each = term(dist, np.expand_dims(x, -1 - dist.support.event_dim))
        return logsumexp(np.log(self.weights) + each, axis=-1)

    def logp(self, x: Value) -> Value:
        return (
            self.mix(lambda dist, at: dist.masked_logp(at), x) if self.stacked else super().logp(x)
        )

    def splits(self) -> bool:
        each = (dist.splits() and dist.defines("completed") for dist in self.components)
        return self.support.event_dim == 1 and all(each)

    def each_given(self, x: Value, seen: np.ndarray, u: Value = None) -> list[Value]:
        """For each component, its `marginal_logp`, or with `u` its `completed`."""
        if not self.stacked:
            return [
                dist.marginal_logp(x, seen) if u is None else dist.completed(x, seen, u)
                for dist in self.components
            ]
        (dist,), count = self.components, self.weights.shape[-1]
        x, seen = (np.repeat(own[..., None, :], count, axis=-2) for own in (x, seen))
        if u is None:
            return list(np.moveaxis(dist.marginal_logp(x, seen), -1, 0))
        return list(np.moveaxis(dist.completed(x, seen, u[..., None, :]), -2, 0))

    def _joint_terms(self, x: Value, seen: np.ndarray) -> list[Value]:
        return [weight + term for weight, term in zip(self.log_weights(), self.each_given(x, seen))]

    def marginal_logp(self, x: Value, seen: np.ndarray) -> Value:
        if not self.splits():
            return super().marginal_logp(x, seen)
        return functools.reduce(np.logaddexp, self._joint_terms(x, seen))

    def completed(self, x: Value, seen: np.ndarray, u: Value) -> Value:
        # The number of a vector's first gap picks the component. Its place within that
        # component's share is again uniform, and serves for the gap itself.
        is_first = ~seen & (np.cumsum(~seen, axis=-1) == 1)
        shares = softmax(stack_last(self._joint_terms(x, seen)), axis=-1)
        beyond = np.sum(np.where(is_first, u, 0.0), axis=-1, keepdims=True)
        beyond = beyond - (np.cumsum(shares, axis=-1) - shares)
        reached = [with_axes(beyond[..., k] >= 0) for k in range(shares.shape[-1])]
        within = _last_of(reached, list(np.moveaxis(with_axes(beyond / shares), -2, 0)))
        within = inside_unit(within)
        return _last_of(reached, self.each_given(x, seen, np.where(is_first, within, u)))

    def candidates(self, rng: np.random.Generator, shape: Shape) -> list[np.ndarray]:
        if not self.stacked:
            return super().candidates(rng, shape)
        cut = len(shape) - self.support.event_dim
        draws = self.components[0].draw(rng, (*shape[:cut], self.weights.shape[-1], *shape[cut:]))
        return list(np.moveaxis(draws, cut, 0))


def _last_of(conditions: Sequence[Value], values: Sequence[Value]) -> Value:
    """The last of `values` whose condition holds, or else the first."""
    found = values[0]
    for condition, value in zip(conditions[1:], values[1:]):
        found = np.where(condition, value, found)
    return found


class ZeroInflated(Blend):
    """0 with probability `gate`, and otherwise a value of `base_dist`, which may be 0 too."""

    params = {"gate": unit_interval, "gate_logits": extended_real}
    one_of = ("gate", "gate_logits")

    def __init__(
        self,
        base_dist: Distribution,
        gate: Operand | None = None,
        gate_logits: Operand | None = None,
    ):
        self.components = [Delta(0.0), self.accept(base_dist)]
        super().__init__(gate, gate_logits)

    def log_weights(self) -> list[Value]:
        if self.gate is None:
            return [sp.log_expit(self.gate_logits), sp.log_expit(-self.gate_logits)]
        return [np.log(self.gate), sp.log1m(self.gate)]


class ZeroInflatedPoisson(ZeroInflated):
    """``ZeroInflated(Poisson(rate), gate)``."""

    def __init__(
        self,
        gate: Operand | None = None,
        rate: Operand = 1.0,
        *,
        gate_logits: Operand | None = None,
    ):
        super().__init__(Poisson(rate), gate, gate_logits)


class ZeroInflatedNegativeBinomial2(ZeroInflated):
    """``ZeroInflated(NegativeBinomial2(mean, concentration), gate)``."""

    def __init__(
        self,
        mean: Operand,
        concentration: Operand,
        *,
        gate: Operand | None = None,
        gate_logits: Operand | None = None,
    ):
        super().__init__(NegativeBinomial2(mean, concentration), gate, gate_logits)


class ZeroInflatedBinomial(ZeroInflated):
    """``ZeroInflated(Binomial(total_count, probs), gate)``."""

    def __init__(
        self,
        total_count: Operand,
        probs: Operand | None = None,
        logits: Operand | None = None,
        **gate: Operand | None,
    ):
        super().__init__(Binomial(total_count, probs, logits), **gate)


class Hurdle(ZeroInflated):
    """0 with probability `gate`, and otherwise a value of `base_dist` that is not 0."""

    def __init__(
        self,
        base_dist: Distribution,
        gate: Operand | None = None,
        gate_logits: Operand | None = None,
    ):
        if self.accept(base_dist).discrete:
            low = base_dist.support.bounds()[0]
            if not is_traced(low) and np.any(low < 0):
                raise ModelError(f"Hurdle needs counts, but {base_dist.family} can be negative.")
            base_dist = Truncated(base_dist, low=1)
        super().__init__(base_dist, gate, gate_logits)


class HurdlePoisson(Hurdle):
    """``Hurdle(Poisson(rate), gate)``."""

    def __init__(
        self,
        gate: Operand | None = None,
        rate: Operand = 1.0,
        *,
        gate_logits: Operand | None = None,
    ):
        super().__init__(Poisson(rate), gate, gate_logits)


class HurdleNegativeBinomial2(Hurdle):
    """``Hurdle(NegativeBinomial2(mean, concentration), gate)``."""

    def __init__(
        self,
        mean: Operand,
        concentration: Operand,
        *,
        gate: Operand | None = None,
        gate_logits: Operand | None = None,
    ):
        super().__init__(NegativeBinomial2(mean, concentration), gate, gate_logits)


class HurdleGamma(Hurdle):
    """``Hurdle(Gamma(concentration, rate), gate)``."""

    def __init__(self, concentration: Operand, rate: Operand = 1.0, **gate: Operand | None):
        super().__init__(Gamma(concentration, rate), **gate)


class HurdleLogNormal(Hurdle):
    """``Hurdle(LogNormal(loc, scale), gate)``."""

    def __init__(self, loc: Operand = 0.0, scale: Operand = 1.0, **gate: Operand | None):
        super().__init__(LogNormal(loc, scale), **gate)
