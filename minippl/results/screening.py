"""A cheap first look at every element of a fit, to find the few that need the full diagnostics.

Every fit is checked, and ranks and autocorrelations of all its elements would cost more than the
sampling of a small model. The screen follows, from batch to batch, the share of draws below four
quantiles. Like ranks, such shares do not mind heavy tails, and they respond to location and scale.
"""

from __future__ import annotations

import math

import numpy as np

from minippl.results import elements
from minippl.results.description import Description, Draws

_BATCHES = 10
_LEVELS = np.array([0.05, 0.3, 0.7, 0.95])
# The value of each of the five bins: as a location, as a distance from the median, in each tail.
_SCORES = np.array(
    [[-2.1, -0.95, 0, 0.95, 2.1], [1.75, 0.4, -0.95, 0.4, 1.75], [1, 0, 0, 0, 0], [0, 0, 0, 0, 1]]
)
# The same and their squares, as an offset plus a multiple of the share below each quantile.
_MOMENTS = np.concatenate([_SCORES, _SCORES**2])
_SLOPES, _OFFSETS = -np.diff(_MOMENTS), _MOMENTS[:, -1:]
#: The screen is an estimate, so it suspects an element well before the limit.
_MARGIN = 0.65
#: Of the suspects, and of each large deterministic, no more elements than these are looked at.
_MOST_SUSPECTS, _MOST_DERIVED = 12, 32
#: NumPy is slow along an axis that is shorter than this.
_WIDE = 48

#: The ``(chain, draw)`` values of some elements, by label.
Elements = dict[str, np.ndarray]


def suspects(
    draws: Draws, description: Description, rhat_limit: float, ess_limit: float
) -> tuple[Elements, Elements]:
    """The elements whose R-hat may be above its limit, and those whose ESS may be below its."""
    latents = elements.latent_names(draws, description)
    strides = {
        name: 1 if name in latents else math.prod(values.shape[2:]) // _MOST_DERIVED + 1
        for name, values in draws.items()
    }
    parts = {k: elements.columns(k, draws[k], description)[..., :: strides[k]] for k in draws}
    narrow = [name for name, part in parts.items() if 0 < part.shape[2] < _WIDE]
    wide = [name for name, part in parts.items() if part.shape[2] >= _WIDE]
    groups = [parts[name] for name in wide]
    if narrow:
        by_element = np.empty((sum(parts[k].shape[2] for k in narrow), *parts[narrow[0]].shape[:2]))
        np.concatenate([parts[name].transpose(2, 0, 1) for name in narrow], out=by_element)
        groups.append(by_element.transpose(1, 2, 0))
    if not groups:
        return {}, {}
    rhat, ess = np.concatenate([_estimates(group) for group in groups], axis=1)

    def worst(excess: np.ndarray) -> Elements:
        if not (excess > _MARGIN).any():
            return {}
        places = [(name, i) for name in wide + narrow for i in range(parts[name].shape[2])]
        found = {}
        for k in np.argsort(-excess)[: min(_MOST_SUSPECTS, np.count_nonzero(excess > _MARGIN))]:
            name, i = places[k]
            label = elements.label(name, draws[name].shape[2:], i * strides[name], description)
            found[label] = parts[name][..., i]
        return found

    return worst((rhat - 1) / (rhat_limit - 1)), worst(ess_limit / ess)


def _estimates(x: np.ndarray) -> np.ndarray:
    """Rough R-hat and ESS of each element of ``(chain, draw, element)``. NaN for a constant."""
    chains, length, count = x.shape
    size = length // _BATCHES
    if size < 10:
        # Too short for batches: suspect everything, first what differs most between chains.
        drift = x.mean(axis=1).var(axis=0) / x.var(axis=(0, 1))
        return np.array([2 + drift, 1 - drift])
    sample = x[:, :: max(1, chains * length // 250)].transpose(2, 0, 1).reshape(count, -1)
    cuts = np.sort(sample)[:, (_LEVELS * sample.shape[1]).astype(int)].T.copy()
    batches = x[:, : size * _BATCHES].reshape(chains, _BATCHES, size, count)
    below = np.empty((len(cuts), chains, _BATCHES, count))
    counter = np.uint8 if size < 256 else np.uint32
    for row, cut in zip(below, cuts):
        row[...] = np.add.reduce((batches <= cut).view(np.uint8), axis=2, dtype=counter)

    moments = (_SLOPES / size) @ below.reshape(len(cuts), -1) + _OFFSETS
    overall = moments.reshape(2, len(_SCORES), -1, count).sum(axis=2) / (chains * _BATCHES)
    variance = overall[1] - overall[0] ** 2
    variance[variance < 1e-12] = np.nan
    shape = len(_SCORES), 2 * chains, _BATCHES // 2, count
    offsets = moments[: len(_SCORES)].reshape(shape) - overall[0][:, None, None]
    among_batches = (offsets**2).sum(axis=(1, 2)) / (chains * _BATCHES - 1)
    among_halves = ((offsets[:2].sum(axis=2) / (_BATCHES // 2)) ** 2).sum(axis=1) / (2 * chains - 1)
    rhat = 1 + (np.fmax.reduce(among_halves / variance[:2]) - 2 / length) / 2
    return np.array([rhat, chains * _BATCHES * np.fmin.reduce(variance / among_batches)])
