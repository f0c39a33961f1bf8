"""Convergence diagnostics for draws of shape ``(chain, draw, ...)``.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Each function
returns one number per element, and NaN where the draws are constant, too few or not finite.
Every element of every fit is checked, so the loops are compiled: see `kernels`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, lru_cache
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from minippl.jit.loader import load
from minippl.results import kernels

#: Each half of a chain needs two draws to have a variance.
FEWEST_DRAWS = 4
# Working on about this many values at a time keeps them in the processor's cache.
_BATCH_VALUES = 1 << 15
#: No more values than this are copied at once, so that the copy too stays in the cache.
_PIECE_VALUES = 1 << 17


class Convergence(NamedTuple):
    """The three diagnostics by which a fit is judged, for each element."""

    rhat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray


class Moments(NamedTuple):
    """The mean and the standard deviation of each element, and their Monte Carlo errors."""

    mean: np.ndarray
    sd: np.ndarray
    mcse_mean: np.ndarray
    mcse_sd: np.ndarray
    ess_mean: np.ndarray


class ElementRows:
    """A few elements, each a row of `values` that holds its chains end to end."""

    def __init__(self, values: np.ndarray, chains: int):
        self.values, self.chains = values, chains
        self.length = values.shape[1] // chains

    @property
    def ordered(self) -> np.ndarray:
        """Each row, sorted. One with a NaN ends in NaN."""
        return self._sorted[0]

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        values = self.values
        mask = (1 << values.shape[1].bit_length()) - 1
        order, ordered = np.empty(values.shape, np.int64), np.empty_like(values)
        faults = np.empty(len(values), np.int64)
        _compiled().sorting_keys(values.view(np.int64), mask, order)
        order.sort()
        _compiled().follow_keys(values, mask, order, ordered, faults)
        # A key lacks the last digits of its value, and now and then those decide.
        for row in np.flatnonzero(faults):
            order[row] = values[row].argsort()
            ordered[row] = values[row][order[row]]
        return ordered, order

    def convergence(self) -> Convergence:
        """R-hat, bulk ESS and tail ESS."""
        out = np.full((len(self.values), 3), np.nan)
        if self.length >= FEWEST_DRAWS:
            size = self.chains * (self.length // 2) * 2
            # The kernel removes the middle draws of odd chains in place.
            ordered, order = (x.copy() if self.length % 2 else x for x in self._sorted)
            scratch = np.empty((2, size)), np.empty(size, np.int64), self._workspace()
            scores = _scores_by_half_rank(size)
            _compiled().diagnose(ordered, order, self.chains, scores, *scratch, out)
        return Convergence(*out.T)

    def moments(self, sample_size: float | None = None) -> Moments:
        """The mean and sd with their errors. Draws that are no chain come with a `sample_size`."""
        out, series = np.empty((len(self.values), 5)), np.empty((2, self.values.shape[1]))
        _compiled().moments(self.values, self.chains, series, self._workspace(), out)
        mean, sd, ess, spread_of_sd, ess_of_squares = out.T
        if sample_size is not None:
            ess = ess_of_squares = np.full(len(out), sample_size)
        # Draws that are all as far from the mean have an sd without error, and no ESS for it.
        mcse_sd = np.where(spread_of_sd == 0, 0.0, spread_of_sd / np.sqrt(ess_of_squares))
        return Moments(mean, sd, sd / np.sqrt(ess), mcse_sd, ess)

    def _workspace(self) -> np.ndarray:
        return np.empty((4, 1 << (self.length - 1).bit_length()))


def measure(
    parts: Sequence[np.ndarray],
    statistics: Callable[[ElementRows], Sequence[np.ndarray]],
    count: int,
) -> np.ndarray:
    """A row for each of `count` statistics of the elements of ``(chain, draw, element)`` parts."""
    table = np.full((count, sum(part.shape[2] for part in parts)), np.nan)
    start = 0
    with np.errstate(all="ignore"):
        for batch in _batches(parts):
            table[:, start : start + len(batch.values)] = statistics(batch)
            start += len(batch.values)
    return table


def _batches(parts: Sequence[np.ndarray]) -> Iterator[ElementRows]:
    """Small variables share a batch, and large ones are spread over many."""
    chains, length = parts[0].shape[:2] if parts else (0, 0)
    size, total = chains * length, sum(part.shape[2] for part in parts)
    if not size * total:
        return
    values, filled = np.empty((min(total, _BATCH_VALUES // size + 1), size)), 0
    # A part may be a view, which is made contiguous a piece at a time.
    width = _PIECE_VALUES // size + 1
    for part in (x[..., at : at + width] for x in parts for at in range(0, x.shape[2], width)):
        columns, first = np.ascontiguousarray(part, float).reshape(size, part.shape[2]), 0
        while first < columns.shape[1]:
            rows = values[filled : filled + columns.shape[1] - first]
            _compiled().transpose(columns, first, rows)
            filled, first = filled + len(rows), first + len(rows)
            if filled == len(values):
                yield ElementRows(values, chains)
                filled = 0
    if filled:
        yield ElementRows(values[:filled], chains)


def convergence(parts: Sequence[np.ndarray]) -> Convergence:
    """R-hat, bulk ESS and tail ESS of each element of these ``(chain, draw, element)`` arrays."""
    return Convergence(*measure(parts, ElementRows.convergence, len(Convergence._fields)))


def per_element(draws: np.ndarray, statistic: Callable[[ElementRows], np.ndarray]) -> np.ndarray:
    """One statistic of draws of shape ``(chain, draw, *shape)``, as an array of that `shape`."""
    chains, length, *shape = np.shape(draws)
    part = np.reshape(draws, (chains, length, math.prod(shape)))
    return measure([part], lambda batch: [statistic(batch)], 1).reshape(shape)[()]


def rhat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat: the larger of the values for location and for scale."""
    return per_element(draws, lambda batch: batch.convergence().rhat)


def ess_bulk(draws: np.ndarray) -> np.ndarray:
    """The effective sample size of the rank-normalised draws."""
    return per_element(draws, lambda batch: batch.convergence().ess_bulk)


def ess_tail(draws: np.ndarray) -> np.ndarray:
    """The smaller of the effective sample sizes of the 5% and 95% quantiles."""
    return per_element(draws, lambda batch: batch.convergence().ess_tail)


def ess_mean(draws: np.ndarray) -> np.ndarray:
    """The effective sample size of the mean."""
    return per_element(draws, lambda batch: batch.moments().ess_mean)


def mcse_mean(draws: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of the mean."""
    return per_element(draws, lambda batch: batch.moments().mcse_mean)


def mcse_sd(draws: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of the standard deviation, by the delta method."""
    return per_element(draws, lambda batch: batch.moments().mcse_sd)


def bfmi(energy: np.ndarray) -> np.ndarray:
    """For each chain, how far one step moves the energy, relative to the energy's spread."""
    with np.errstate(all="ignore"):
        steps, offsets = energy[:, 1:] - energy[:, :-1], energy - energy.mean(1, keepdims=True)
        return np.vecdot(steps, steps) / np.vecdot(offsets, offsets)


def _compiled() -> SimpleNamespace:
    return load(kernels.__name__, "convergence")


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
