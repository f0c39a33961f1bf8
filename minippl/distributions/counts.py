"""Families of counts and of yes-or-no outcomes."""

from __future__ import annotations

import numpy as np

from minippl.distributions.arrays import Shape, Value, spread
from minippl.distributions.base import Distribution
from minippl.distributions.constraints import (
    Constraint,
    Integers,
    Interval,
    Point,
    boolean,
    extended_real,
    integer,
    nonnegative,
    nonnegative_integer,
    positive,
    real,
    unit_interval,
)
from minippl.distributions.formulas import (
    is_large,
    log_large_binomial,
    log_poisson,
    per_distinct,
    poisson_draws,
)
from minippl.distributions.parameters import Requirement, in_order
from minippl.graph import special as sp


def _log_beta_below(a: Value, b: Value, log_odds: Value) -> Value:
    """The log cdf of a beta variable. Where a chance of 0 or 1 makes it sure, it has no slope."""
    return np.where(log_odds == np.inf, 0.0, sp.log_betainc_logit(a, b, log_odds))


class Trials(Distribution):
    """A family of trials whose chance of success is given as `probs` or as `logits`."""

    one_of = ("probs", "logits")

    def chance(self) -> Value:
        return sp.expit(self.logits) if self.probs is None else self.probs

    def log_odds(self) -> Value:
        return np.log(self.probs) - sp.log1m(self.probs) if self.logits is None else self.logits

    def log_success(self) -> Value:
        return sp.log_expit(self.logits) if self.probs is None else np.log(self.probs)

    def log_failure(self) -> Value:
        return sp.log_expit(-self.logits) if self.probs is None else sp.log1m(self.probs)


class Bernoulli(Trials):
    """1 with probability `probs`, or with the log odds `logits`, and otherwise 0."""

    params = {"probs": unit_interval, "logits": extended_real}
    support = boolean

    def logp(self, x: Value) -> Value:
        if self.probs is None:
            return sp.log_expit((2 * x - 1) * self.logits)
        return sp.log_outcome(x, self.probs)

    def log_cdf(self, x: Value) -> Value:
        return self.log_failure()

    def log_sf(self, x: Value) -> Value:
        return self.log_success()

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return np.where(log_below > self.log_failure(), 1.0, 0.0)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return 1.0 * (rng.random(shape) < self.chance())


class Binomial(Trials):
    """The number of successes in `total_count` trials."""

    params = {"total_count": nonnegative_integer, "probs": unit_interval, "logits": extended_real}
    defaults = {"total_count": 1}

    @property
    def support(self) -> Constraint:
        return Integers(0, self.total_count)

    def logp(self, x: Value) -> Value:
        n, hit, miss = self.total_count, self.log_success(), self.log_failure()
        if is_large(np.minimum(x, n - x)):
            return log_large_binomial(x, n - x, np.exp(hit), np.exp(miss))
        return sp.times(x, hit) + sp.times(n - x, miss) + sp.log_choose(n, x)

    def log_cdf(self, x: Value) -> Value:
        return _log_beta_below(self.total_count - x, x + 1, -self.log_odds())

    def log_sf(self, x: Value) -> Value:
        return _log_beta_below(x + 1, self.total_count - x, self.log_odds())

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return 1.0 * rng.binomial(self.total_count.astype(np.int64), self.chance(), shape)


class BetaBinomial(Distribution):
    """A binomial count whose probability is ``Beta(concentration1, concentration0)``."""

    params = {
        "concentration1": positive,
        "concentration0": positive,
        "total_count": nonnegative_integer,
    }
    defaults = {"total_count": 1}

    @property
    def support(self) -> Constraint:
        return Integers(0, self.total_count)

    def logp(self, x: Value) -> Value:
        a, b, n = self.concentration1, self.concentration0, self.total_count
        kept = per_distinct(sp.log_rising, a, x) + per_distinct(sp.log_rising, b, n - x)
        return kept - per_distinct(sp.log_rising, a + b, n) + sp.log_choose(n, x)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        chance = rng.beta(self.concentration1, self.concentration0, shape)
        return 1.0 * rng.binomial(self.total_count.astype(np.int64), chance, shape)


class Hypergeometric(Distribution):
    """The marked items among `total_count` drawn from `population`, of which `marked` are."""

    params = dict.fromkeys(("population", "marked", "total_count"), nonnegative_integer)

    @property
    def support(self) -> Constraint:
        least = np.maximum(self.total_count + self.marked - self.population, 0)
        return Integers(least, np.minimum(self.marked, self.total_count))

    def relations(self) -> list[Requirement]:
        return [
            ("population - marked", self.population - self.marked, nonnegative),
            ("population - total_count", self.population - self.total_count, nonnegative),
        ]

    def logp(self, x: Value) -> Value:
        others = sp.log_choose(self.population - self.marked, self.total_count - x)
        every = sp.log_choose(self.population, self.total_count)
        return sp.log_choose(self.marked, x) + others - every

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        sizes = self.marked, self.population - self.marked, self.total_count
        marked, others, drawn = (np.asarray(size).astype(np.int64) for size in sizes)
        return 1.0 * np.asarray(rng.hypergeometric(marked, others, drawn, shape))


class Poisson(Distribution):
    """The count of events that come at random, with the mean `rate`."""

    params = {"rate": nonnegative}
    support = nonnegative_integer

    def logp(self, x: Value) -> Value:
        return log_poisson(x, self.rate)

    def log_cdf(self, x: Value) -> Value:
        return sp.log_gammaincc(x + 1, self.rate)

    def log_sf(self, x: Value) -> Value:
        return sp.log_gammainc(x + 1, self.rate)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return poisson_draws(rng, self.rate, shape)


class Geometric(Trials):
    """The number of failures before the first success, from 0 up."""

    params = {"probs": Interval(0, 1, (False, True)), "logits": real}
    support = nonnegative_integer

    def logp(self, x: Value) -> Value:
        return sp.times(x, self.log_failure()) + self.log_success()

    def log_sf(self, x: Value) -> Value:
        return (x + 1) * self.log_failure()

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return np.maximum(np.ceil(log_above / self.log_failure()) - 1, 0)


def _log_arrangements(size: Value, x: Value) -> Value:
    """``log Γ(size + x) - log Γ(size) - log x!``, whichever of the two is huge."""
    return np.where(x == 0, 0.0, -sp.log_beta(size, x + 1) - np.log(size + x))


class GammaPoisson(Distribution):
    """A Poisson count whose mean is ``Gamma(concentration, rate)``."""

    params = {"concentration": positive, "rate": positive}
    defaults = {"rate": 1.0}
    support = nonnegative_integer

    def gamma_form(self) -> tuple[Value, Value]:
        """The concentration and the log of the scale of the gamma distribution."""
        return self.concentration, -np.log(self.rate)

    def logp(self, x: Value) -> Value:
        size, z = self.gamma_form()
        kernel = size * sp.log_expit(-z) + sp.times(x, sp.log_expit(z))
        return kernel + per_distinct(_log_arrangements, size, x)

    def log_cdf(self, x: Value) -> Value:
        size, z = self.gamma_form()
        return _log_beta_below(size, x + 1, -z)

    def log_sf(self, x: Value) -> Value:
        size, z = self.gamma_form()
        return _log_beta_below(x + 1, size, z)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        size, z = self.gamma_form()
        return poisson_draws(rng, rng.standard_gamma(size, shape) * np.exp(z), shape)


class NegativeBinomial2(GammaPoisson):
    """An overdispersed count with the variance ``mean + mean**2 / concentration``."""

    params = {"mean": nonnegative, "concentration": positive}

    def gamma_form(self) -> tuple[Value, Value]:
        return self.concentration, np.log(self.mean) - np.log(self.concentration)


class NegativeBinomial(GammaPoisson, Trials):
    """The successes before `total_count` failures. `probs` is 1 - p of SciPy's `nbinom`."""

    params = {"total_count": positive, "probs": Interval(0, 1, (True, False)), "logits": real}

    def gamma_form(self) -> tuple[Value, Value]:
        return self.total_count, self.log_odds()


class NegativeBinomialProbs(NegativeBinomial):
    """`NegativeBinomial` by `probs`."""


class NegativeBinomialLogits(NegativeBinomial):
    """`NegativeBinomial` by `logits`."""

    params = {name: NegativeBinomial.params[name] for name in ("total_count", "logits", "probs")}


class DiscreteUniform(Distribution):
    """Each whole number from `low` to `high`, both included, with the same probability."""

    params = {"low": integer, "high": integer}
    defaults = {"low": 0, "high": 1}

    @property
    def support(self) -> Constraint:
        return Integers(self.low, self.high)

    def relations(self) -> list[Requirement]:
        return in_order(self.low, self.high, nonnegative)

    def logp(self, x: Value) -> Value:
        return spread(-np.log(self.high - self.low + 1), x)

    def log_cdf(self, x: Value) -> Value:
        return -np.log1p((self.high - x) / (x - self.low + 1))

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        steps = np.ceil(np.exp(log_below) * (self.high - self.low + 1))
        return self.low + np.maximum(steps - 1, 0)


class Delta(Distribution):
    """Certainty of the value `v`: a spike in a mixture, or a parameter held fixed."""

    params = {"v": real}
    defaults = {"v": 0.0}
    #: It has no coordinate, so there is nothing for a gradient-based engine to refuse.
    discrete = False

    @property
    def support(self) -> Constraint:
        return Point(self.v)

    def logp(self, x: Value) -> Value:
        return spread(0.0, x, self.v)

    def log_cdf(self, x: Value) -> Value:
        return 0.0

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        return spread(self.v, log_below)

    def from_unit(self, u: Value, shape: Shape) -> tuple[Value, Value]:
        return np.broadcast_to(self.v, shape), 0.0
