"""Pieces that several families share, each in the form that keeps its digits."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from minippl.distributions.arrays import Shape, Value
from minippl.graph import is_traced, take
from minippl.graph.special import HALF_LOG_TWO_PI, log1mexp, log_diff_exp, log_gamma, times, xlogy

LOG_TWO = float(np.log(2))
#: Below this, ``1 - exp(-x)`` and `x` are the same float.
_LOG_NEGLIGIBLE = -37.0
#: From this count on, a difference of log factorials would lose more than six digits.
_LARGE_COUNT = 1e5
_FEWEST_WORTH_SORTING = 32
_LEAST_UNIFORM = 1e-15


def log1p_square(z: Value) -> Value:
    """``log(1 + z²)``, even where the square overflows."""
    huge = np.abs(z) > 1e150
    return np.where(huge, 2.0, 1.0) * np.log1p(np.where(huge, np.abs(z), z**2))


def log_failure(log_hazard: Value) -> Value:
    """The log probability of failure, from the log of the cumulative hazard."""
    return np.where(log_hazard < _LOG_NEGLIGIBLE, log_hazard, log1mexp(-np.exp(log_hazard)))


def log_hazard(log_failed: Value, log_survived: Value) -> Value:
    """The inverse of `log_failure`, from the log probabilities of both outcomes."""
    return np.where(log_failed < _LOG_NEGLIGIBLE, log_failed, np.log(-log_survived))


def sharpened(log_tail: Value, log_other: Value) -> Value:
    """`log_tail`, taken from the other tail where that is the smaller and so has more digits."""
    return np.where(log_other < -LOG_TWO, log1mexp(log_other), log_tail)


def log_symmetric_mass(log_cdf: Callable[[Value], Value], start: Value, end: Value) -> Value:
    """The log probability between two points, for a distribution that is symmetric about 0."""
    mirror = start > 0  # work in the lower tail, where the cdf has its digits
    near, far = np.where(mirror, -start, end), np.where(mirror, -end, start)
    return log_diff_exp(log_cdf(near), log_cdf(far))


def log_normals(squares: Value, count: int, scale: Value) -> Value:
    """The log density of `count` ``Normal(0, scale)`` values with this sum of squares."""
    return -count * (np.log(scale) + HALF_LOG_TWO_PI) - 0.5 * squares / scale**2


def has_density_at_edge(concentration: Value) -> bool:
    """Whether ``x ** (concentration - 1)`` is known to be finite at 0, and somewhere positive."""
    return not is_traced(concentration) and bool(np.min(concentration, initial=np.inf) == 1)


def is_large(count: Value) -> bool:
    """Whether `count` is known to need the form of `log_poisson` that does not cancel."""
    return not is_traced(count) and bool(np.any(count >= _LARGE_COUNT))


def log_poisson(count: Value, mean: Value) -> Value:
    """``count log(mean) - mean - log Γ(count + 1)``, for any real count above -1."""
    direct = xlogy(count, mean) - mean - log_gamma(count + 1)
    if not is_large(count):
        return direct
    excess = mean - count
    log_ratio = np.where(excess > -count / 2, np.log1p(excess / count), np.log(mean / count))
    peak = -0.5 * np.log(count) - HALF_LOG_TWO_PI - 1 / (12 * count)
    return np.where(count >= _LARGE_COUNT, times(count, log_ratio) - excess + peak, direct)


def log_large_binomial(hits: Value, misses: Value, p: Value, q: Value) -> Value:
    """The binomial log probability as a ratio of Poisson ones, none of which cancels."""
    n = hits + misses
    return log_poisson(hits, n * p) + log_poisson(misses, n * q) - log_poisson(n, n)


def per_distinct(function: Callable[[Value, Value], Value], shared: Value, counts: Value) -> Value:
    """``function(shared, counts)``, computed once for each count that occurs in the data."""
    if np.ndim(shared) or is_traced(counts) or np.size(counts) < _FEWEST_WORTH_SORTING:
        return function(shared, counts)
    distinct, position = np.unique(counts, return_inverse=True)
    if 2 * distinct.size > counts.size:
        return function(shared, counts)
    return function(shared, distinct)[position.reshape(counts.shape)]


def pick(table: Value, index: Value) -> Value:
    """For each `index`, that element of the last axis of `table`. The other axes broadcast."""
    *batch, count = np.shape(table)
    rows = count * np.arange(np.size(table) // count).reshape(batch)
    inside = np.where(index >= 0, np.minimum(np.floor(index), count - 1), 0)
    if is_traced(index):
        return take(np.ravel(table), rows + inside)
    return np.ravel(table)[rows + inside.astype(np.intp)]


def log_gamma_draws(rng: np.random.Generator, concentration: Value, shape: Shape) -> np.ndarray:
    """The logs of standard gamma draws, which a small concentration would make underflow."""
    boosted = np.log(rng.standard_gamma(concentration + 1, shape))
    return boosted - rng.standard_exponential(shape) / concentration


def poisson_draws(rng: np.random.Generator, mean: Value, shape: Shape) -> np.ndarray:
    """Poisson draws as floats. NumPy refuses the enormous means that a vague prior can give."""
    usual = (mean >= 0) & (mean < 1e15)
    counts = rng.poisson(np.where(usual, mean, 0.0), shape)
    if np.all(usual):
        return counts.astype(float)
    return np.where(usual, counts, np.rint(mean * (1 + rng.standard_normal(shape) / np.sqrt(mean))))


def inside_unit(u: Value) -> Value:
    """A uniform number, kept from the ends of its interval, where a quantile is infinite."""
    return np.clip(u, _LEAST_UNIFORM, 1 - _LEAST_UNIFORM)


def inside_floats(x: Value, high: float = np.inf) -> Value:
    """Values in an open interval above 0, kept from rounding onto its ends."""
    return np.clip(x, np.finfo(float).tiny, np.nextafter(high, 0))
