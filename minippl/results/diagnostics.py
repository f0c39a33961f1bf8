"""Convergence diagnostics for draws of shape ``(chain, draw, ...)``, in NumPy alone.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Each function
returns one number per element, and NaN where the draws are constant, too few or not finite.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, lru_cache, wraps

import numpy as np

#: Each half of a chain needs two draws to have a variance.
FEWEST_DRAWS = 4
# Working on this many values at a time bounds the memory that sorts and transforms take.
_CHUNK = 1 << 19

Statistic = Callable[[np.ndarray], np.ndarray]


def _per_element(statistic: Statistic) -> Statistic:
    """Extend a statistic of finite ``(element, chain, draw)`` arrays to any draws."""

    @wraps(statistic)
    def extended(draws: np.ndarray) -> np.ndarray:
        draws = np.asarray(draws)
        chains, length, *shape = draws.shape
        columns = draws.reshape(chains, length, math.prod(shape))
        result = np.full(columns.shape[2], np.nan)
        if chains and length >= FEWEST_DRAWS:
            step = max(1, _CHUNK // (chains * length))
            for start in range(0, len(result), step):
                x = np.ascontiguousarray(
                    columns[..., start : start + step].transpose(2, 0, 1), float
                )
                with np.errstate(all="ignore"):
                    spread = np.ptp(x, axis=(1, 2))
                    usable = np.isfinite(spread) & (spread > 0)
                    if usable.any():
                        result[start : start + step][usable] = statistic(x[usable])
        return result.reshape(shape)[()]

    return extended


@_per_element
def rhat(x: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat: the larger of the values for location and for scale."""
    halves = _split(x)
    folded = np.abs(halves - _quantiles(halves, 0.5)[0])
    return np.fmax(_rhat(_normal_scores(halves)), _rhat(_normal_scores(folded)))


@_per_element
def ess_bulk(x: np.ndarray) -> np.ndarray:
    """The effective sample size of the rank-normalised draws."""
    return _ess(_normal_scores(_split(x)))


@_per_element
def ess_tail(x: np.ndarray) -> np.ndarray:
    """The smaller of the effective sample sizes of the 5% and 95% quantiles."""
    low, high = _quantiles(x, 0.05, 0.95)
    return np.fmin(_ess(_split(x <= low).astype(float)), _ess(_split(x <= high).astype(float)))


@_per_element
def ess_mean(x: np.ndarray) -> np.ndarray:
    """The effective sample size of the mean."""
    return _ess(_split(x))


@_per_element
def mcse_mean(x: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of the mean."""
    return x.std(axis=(1, 2), ddof=1) / np.sqrt(_ess(_split(x)))


@_per_element
def mcse_sd(x: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of the standard deviation, by the delta method."""
    squares = (x - x.mean(axis=(1, 2), keepdims=True)) ** 2
    variance_of_variance = squares.var(axis=(1, 2)) / _ess(_split(squares))
    return np.sqrt(variance_of_variance / (4 * squares.mean(axis=(1, 2))))


def bfmi(energy: np.ndarray) -> np.ndarray:
    """For each chain, how far one step moves the energy, relative to the energy's spread."""
    with np.errstate(all="ignore"):
        steps, offsets = energy[:, 1:] - energy[:, :-1], energy - energy.mean(1, keepdims=True)
        return np.vecdot(steps, steps) / np.vecdot(offsets, offsets)


def centre_angles(angles: np.ndarray, low: float, high: float) -> np.ndarray:
    """Shift each draw by whole periods, to within half a period of the circular mean."""
    period = high - low
    turns = np.exp(2j * np.pi * (angles - low) / period).sum(axis=(0, 1))
    start = low + (np.angle(turns) / (2 * np.pi) % 1 - 0.5) * period
    return start + (angles - start) % period


def _split(x: np.ndarray) -> np.ndarray:
    half = x.shape[2] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=1)


def _quantiles(x: np.ndarray, *levels: float) -> list[np.ndarray]:
    """NumPy's own functions load its masked arrays, which takes as long as a small fit."""
    ordered = np.sort(x.reshape(len(x), -1))[..., None, None]
    places = [divmod(level * (ordered.shape[1] - 1), 1) for level in levels]
    return [
        ordered[:, int(i)] + part * (ordered[:, int(i) + 1] - ordered[:, int(i)])
        for i, part in places
    ]


def _rhat(x: np.ndarray) -> np.ndarray:
    length = x.shape[2]
    between, within = x.mean(axis=2).var(axis=1, ddof=1), x.var(axis=2, ddof=1).mean(axis=1)
    # Constant chains have a variance of rounding error, which must count as none.
    return np.sqrt((length - 1) / length + between / np.where(within < 1e-24, 0, within))


def _ess(x: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations over Geyer's initial monotone sequence."""
    _, chains, length = x.shape
    means = x.mean(axis=2, keepdims=True)
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(x - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = np.fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (within - covariance) / total
    rho[:, 0] = 1

    count = max(1, (length - 1) // 2)
    even = rho[:, : 2 * count : 2]
    pairs = even + rho[:, 1 : 2 * count : 2]
    pairs[:, -1] = 0
    end = np.argmax(pairs <= 0, axis=1)
    summed = np.minimum.accumulate(pairs, axis=1).clip(0).sum(axis=1)
    time = 2 * summed - 1 + even[np.arange(len(x)), end].clip(0)
    size = chains * length
    return size / np.maximum(time, 1 / math.log10(size))


def _normal_scores(x: np.ndarray) -> np.ndarray:
    """Replace each value by the normal quantile of its rank. Ties share their mean rank."""
    flat = x.reshape(len(x), -1)
    size = flat.shape[1]
    table = _scores_by_half_rank(size)
    scores = np.empty_like(flat)
    for row, out in zip(flat, scores):
        order = row.argsort()
        ordered = row[order]
        edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
        out[order] = np.repeat(table[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores.reshape(x.shape)


@lru_cache(maxsize=2)
def _scores_by_half_rank(size: int) -> np.ndarray:
    p = (np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4)
    return np.interp(np.log(p / (1 - p)), *_normal_quantiles_by_log_odds())


@cache
def _normal_quantiles_by_log_odds() -> tuple[np.ndarray, np.ndarray]:
    # Interpolation is good to 1e-6 here, and SciPy takes longer to import than a fit to run.
    z = np.linspace(-7, 7, 2801)
    log_cdf = np.log([math.erfc(-value / math.sqrt(2)) for value in z.tolist()])
    return log_cdf - log_cdf[::-1], z
