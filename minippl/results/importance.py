"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024).

The largest ratios are replaced by the quantiles of a generalised Pareto distribution that is
fitted to them. Its shape, k, says how far averages under the weights can be trusted.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

#: Above this shape no practical number of draws gives a reliable average.
HIGHEST_PARETO_K = 0.7
_SHORTEST_TAIL = 5
#: The shape is shrunk towards this value, as by so many further draws.
_PRIOR_SHAPE, _PRIOR_DRAWS = 0.5, 10
#: Log ratios that differ by less than this differ by rounding alone.
_ROUNDING = 1e-10
#: Each brings the target's normalising constant closer, by the chains' share of the weight.
_NORMALISING_STEPS = 20
_LOG_TINY = math.log(np.finfo(float).tiny)


class Smoothed(NamedTuple):
    """Importance weights, and how far to trust them."""

    #: Their exponentials sum to 1.
    log_weights: np.ndarray
    #: Infinite if too few draws have any weight to tell, and 0 if the largest ratios are equal.
    pareto_k: float

    @property
    def sample_size(self) -> float:
        """The number of equally weighted draws that they are worth, if they are independent."""
        return float(1 / np.exp(2 * self.log_weights).sum())


def pareto_k_limit(draws: float) -> float:
    """The largest shape at which this many draws give a reliable average."""
    return min(1 - 1 / math.log10(max(draws, 10)), HIGHEST_PARETO_K)


def log_sum_exp(values: np.ndarray) -> float:
    """The log of the sum of the exponentials of all `values`."""
    peak = float(values.max())
    return peak + math.log(np.exp(values - peak).sum()) if math.isfinite(peak) else peak


def pareto_smooth(log_ratios: np.ndarray, efficiency: float = 1.0) -> Smoothed:
    """Smooth the log ratios of target to proposal, one for each draw and known up to a constant.

    `efficiency` is the draws' effective sample size over their number. A ratio of -inf or NaN gets
    no weight. If none has any, or one is infinite, k is infinite and the weights say nothing.
    """
    ratios = np.ravel(log_ratios).astype(float)
    ratios[np.isnan(ratios)] = -np.inf
    count, peak = len(ratios), ratios.max()
    if not math.isfinite(peak):
        largest = ratios == peak
        return Smoothed(np.where(largest, -math.log(largest.sum()), -np.inf), math.inf)
    ratios -= peak
    length = min(math.ceil(min(count / 5, 3 * math.sqrt(count / efficiency))), count - 1)
    cutoff = max(np.partition(ratios, -length - 1)[-length - 1], _LOG_TINY)
    tail = np.flatnonzero(ratios > cutoff + _ROUNDING)
    if len(tail) >= _SHORTEST_TAIL and ratios[tail].min() < -_ROUNDING:
        tail = tail[np.argsort(ratios[tail])]
        shape, scale = _fit_pareto(np.exp(ratios[tail]) - math.exp(cutoff))
        if math.isfinite(shape):
            excess = _pareto_quantiles(len(tail), shape, scale)
            ratios[tail] = np.minimum(np.log(excess + math.exp(cutoff)), 0.0)
    else:
        has_flat_top = np.count_nonzero(ratios >= -_ROUNDING) >= _SHORTEST_TAIL
        shape = 0.0 if has_flat_top else math.inf
    return Smoothed(ratios - log_sum_exp(ratios), shape)


def pooled_weights(drawn: np.ndarray, visited: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights for a proposal's draws and then for Markov chains' points, and what they are worth.

    Both come as log ratios, the chains' of shape ``(visit, chain)``. All are taken as draws of one
    mixture of proposal and target (Veach and Guibas 1995), in which a whole chain counts as one
    draw. So no weight is large, and the chains matter only where the proposal is thin.
    """
    visits, chains = visited.shape
    ratios = np.concatenate([drawn, visited.ravel()])
    counts = np.concatenate([np.ones(len(drawn)), np.full(visited.size, 1 / visits)])
    log_sum = log_sum_exp(drawn)
    for _ in range(_NORMALISING_STEPS):
        weights = counts * np.exp(ratios - np.logaddexp(log_sum, math.log(chains) + ratios))
        log_sum += math.log(weights.sum())
    weights /= weights.sum()
    own, by_chain = weights[: len(drawn)], weights[len(drawn) :].reshape(visits, chains).sum(axis=0)
    return weights, float(1 / (own @ own + by_chain @ by_chain))


def _fit_pareto(excess: np.ndarray) -> tuple[float, float]:
    """The shape and the scale for sorted values, by the method of Zhang and Stephens (2009)."""
    count = len(excess)
    points = 30 + int(math.sqrt(count))
    quartile = excess[int(count / 4 + 0.5) - 1]
    with np.errstate(all="ignore"):
        steps = 1 - np.sqrt(points / (np.arange(points) + 0.5))
        rates = 1 / excess[-1] + steps / (3 * quartile)
        shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
        profile = count * (np.log(-rates / shapes) - shapes - 1)
        profile[np.isnan(profile)] = -np.inf
        rate = np.exp(profile - log_sum_exp(profile)) @ rates
        shape = float(np.log1p(-rate * excess).mean())
    if not math.isfinite(shape):  # the ratios span more than floating point does
        return math.inf, math.nan
    shrunk = (count * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (count + _PRIOR_DRAWS)
    return shrunk, float(-shape / rate)


def _pareto_quantiles(count: int, shape: float, scale: float) -> np.ndarray:
    exponential = -np.log1p(-(np.arange(count) + 0.5) / count)
    with np.errstate(over="ignore"):
        return scale * (np.expm1(shape * exponential) / shape if shape else exponential)
