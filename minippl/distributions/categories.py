"""Families over categories, which are numbered from 0 along the last axis of a parameter."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from minippl.distributions import tables
from minippl.distributions.arrays import (
    Shape,
    Value,
    is_fixed_at,
    pad_last,
    stack_last,
    sums_from_end,
    with_axes,
)
from minippl.distributions.base import Distribution
from minippl.distributions.constraints import (
    Constraint,
    Counts,
    Elements,
    Integers,
    log_weights,
    nonnegative_integer,
    open_simplex,
    ordered_vector,
    positive,
    real,
    simplex,
)
from minippl.distributions.counts import BetaBinomial, Binomial
from minippl.distributions.formulas import inside_floats, log_gamma_draws, log_symmetric_mass, pick
from minippl.graph import logsumexp, softmax
from minippl.graph import special as sp


class Choices(Distribution):
    """A family whose categories have the probabilities `probs`, or the softmax of `logits`."""

    one_of = ("probs", "logits")

    def scores(self) -> tuple[Value, Value]:
        """The log probabilities, as a table and the log of its total."""
        if self.probs is None:
            return self.logits, logsumexp(self.logits, axis=-1)
        return np.log(self.probs), 0.0

    def chances(self) -> Value:
        return softmax(self.logits, axis=-1) if self.probs is None else self.probs


class Categorical(Choices):
    """One of the categories 0 to K - 1."""

    params = {"probs": simplex, "logits": log_weights}

    @property
    def support(self) -> Constraint:
        return Integers(0, np.shape(self.logits if self.probs is None else self.probs)[-1] - 1)

    def logp(self, x: Value) -> Value:
        if self.probs is not None and np.size(self.probs) > np.size(x):
            return np.log(pick(self.probs, x))
        table, log_total = self.scores()
        return pick(table, x) - log_total

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        passed = np.cumsum(self.chances()[..., :-1], axis=-1) < with_axes(np.exp(log_below))
        return np.sum(np.where(passed, 1.0, 0.0), axis=-1)


class OrderedLogistic(Distribution):
    """How many of the increasing `cutpoints` lie below `predictor` plus logistic noise."""

    params = {"predictor": real, "cutpoints": ordered_vector}

    @property
    def support(self) -> Constraint:
        return Integers(0, np.shape(self.cutpoints)[-1])

    def _edge(self, x: Value) -> Value:
        """The noise at which the category `x` ends."""
        return pick(pad_last(self.cutpoints, -np.inf, np.inf), x + 1) - self.predictor

    def logp(self, x: Value) -> Value:
        log_widths = sp.log1mexp(self.cutpoints[..., :-1] - self.cutpoints[..., 1:])
        ends = sp.log_expit(self._edge(x)) + sp.log_expit(-self._edge(x - 1))
        return ends + pick(pad_last(log_widths, 0.0, 0.0), x)

    def log_cdf(self, x: Value) -> Value:
        return sp.log_expit(self._edge(x))

    def log_sf(self, x: Value) -> Value:
        return sp.log_expit(-self._edge(x))

    def _category(self, noise: Value) -> Value:
        return np.sum(
            np.where(self.cutpoints < with_axes(self.predictor + noise), 1.0, 0.0), axis=-1
        )

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return self._category(log_below - log_above)


class OrderedProbit(OrderedLogistic):
    """How many of the increasing `cutpoints` lie below `predictor` plus standard normal noise."""

    def logp(self, x: Value) -> Value:
        return log_symmetric_mass(sp.log_ndtr, self._edge(x - 1), self._edge(x))

    def log_cdf(self, x: Value) -> Value:
        return sp.log_ndtr(self._edge(x))

    def log_sf(self, x: Value) -> Value:
        return sp.log_ndtr(-self._edge(x))

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return self._category(sp.normal_quantile(log_below, log_above))


def _log_multinomial_coefficient(total: Value, x: Value) -> Value:
    return sp.log_gamma(total + 1) - np.sum(sp.log_gamma(x + 1), axis=-1)


def _one_by_one(
    total: Value, shares: Value, u: Value, count_of: Callable[[Value, Value, Value], Distribution]
) -> tuple[Value, Value]:
    """Counts in turn. ``count_of(left, share, later)`` is the law of one, given those before."""
    counts: list[Value] = []
    left, log_weight = total, 0.0
    later = sums_from_end(shares)
    for k in range(np.shape(u)[-1]):
        law = count_of(left, shares[..., k], later[..., k + 1])
        count, term = law.from_unit(u[..., k], np.shape(u)[:-1])
        counts, left, log_weight = [*counts, count], left - count, log_weight + term
    return stack_last([*counts, np.broadcast_to(left, np.shape(u)[:-1])]), log_weight


def _multinomial_draws(
    rng: np.random.Generator, total: Value, p: Value, shape: Shape
) -> np.ndarray:
    p = p / np.sum(p, axis=-1, keepdims=True)
    return 1.0 * rng.multinomial(total.astype(np.int64), p, shape[:-1])


class Multinomial(Choices):
    """How many of `total_count` choices fall in each category."""

    params = {"total_count": nonnegative_integer, "probs": simplex, "logits": log_weights}
    defaults = {"total_count": 1}

    @property
    def support(self) -> Constraint:
        return Counts(self.total_count)

    def logp(self, x: Value) -> Value:
        table, log_total = self.scores()
        kernel = np.sum(sp.times(x, table), axis=-1) - self.total_count * log_total
        return kernel + _log_multinomial_coefficient(self.total_count, x)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return _multinomial_draws(rng, self.total_count, self.chances(), shape)

    def from_unit(self, u: Value, shape: Shape) -> tuple[Value, Value]:
        def count_of(left: Value, share: Value, later: Value) -> Distribution:
            return Binomial(left, share / np.maximum(share + later, np.finfo(float).tiny))

        return _one_by_one(self.total_count, self.chances(), u, count_of)


class DirichletMultinomial(Distribution):
    """Multinomial counts whose probabilities are ``Dirichlet(concentration)``."""

    params = {"concentration": Elements(positive), "total_count": nonnegative_integer}
    defaults = {"total_count": 1}

    @property
    def support(self) -> Constraint:
        return Counts(self.total_count)

    def logp(self, x: Value) -> Value:
        a, n = self.concentration, self.total_count
        kernel = np.sum(sp.log_rising(a, x), axis=-1) - sp.log_rising(np.sum(a, axis=-1), n)
        return kernel + _log_multinomial_coefficient(n, x)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        chances = softmax(log_gamma_draws(rng, self.concentration, shape), axis=-1)
        return _multinomial_draws(rng, self.total_count, chances, shape)

    def from_unit(self, u: Value, shape: Shape) -> tuple[Value, Value]:
        def count_of(left: Value, share: Value, later: Value) -> Distribution:
            return BetaBinomial(share, later, left)

        return _one_by_one(self.total_count, self.concentration, u, count_of)


class Dirichlet(Distribution):
    """Probabilities that sum to 1, with means proportional to `concentration`."""

    params = {"concentration": Elements(positive)}

    @property
    def support(self) -> Constraint:
        return simplex if is_fixed_at(self.concentration, 1) else open_simplex

    def logp(self, x: Value) -> Value:
        a = self.concentration
        log_volume = np.sum(sp.log_gamma(a), axis=-1) - sp.log_gamma(np.sum(a, axis=-1))
        return np.sum(sp.xlogy(a - 1, x), axis=-1) - log_volume

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return inside_floats(softmax(log_gamma_draws(rng, self.concentration, shape), axis=-1))

    def from_unit(self, u: Value, shape: Shape) -> tuple[Value, Value]:
        # Stick breaking: each element takes a beta-distributed share of what is left.
        a = self.concentration
        z = tables.beta_quantile_logit(
            a[..., :-1], sums_from_end(a)[..., 1:], np.log(u), np.log1p(-u)
        )
        log_left = pad_last(np.cumsum(sp.log_expit(-z), axis=-1), before=0.0)
        x = np.exp(log_left + pad_last(sp.log_expit(z), after=0.0))
        return np.maximum(x, np.finfo(float).tiny), 0.0
