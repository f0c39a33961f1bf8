"""A small neural network that predicts how far outside a likelihood contour a point lies.

Its output is a multiple of the log of a sum of squares, as the log of the volume within a contour
is for any elliptical peak. The terms that are squared are linear in the point, plus what two hidden
layers add. A thin curved ridge is then only the place where one smooth term crosses zero, which is
far easier to learn than the ridge itself.

Along an input such as a period there may be far more peaks than the layers could hold. Such a rough
input also gets a table, whose interpolated rows are added to the first layer.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_WIDTH = 48
#: Terms beyond one for each input.
_SPARE_TERMS = 4
_POINTS_PER_STEP = 128
#: Adam's first step, and the memories of its two averages (Kingma and Ba 2015).
_RATE, _MEAN_MEMORY, _SQUARE_MEMORY = 0.01, 0.9, 0.99
#: Keeps the averages for unused weights from the slow, subnormal numbers.
_TINY = 1e-15
#: Keeps the log finite at a peak.
_LEAST_SQUARES = 1e-4
#: Keeps the whitening finite, as a fraction of an input's variance.
_LEAST_VARIANCE = 1e-13
#: Inputs are cut off at this many standard deviations, to stay within single precision.
_FARTHEST = 1e6
#: The rows of a table, and how much faster they learn, since each is seldom used.
_KNOTS, _TABLE_GAIN = 256, 5.0
#: An input is rough if its neighbours' gradients add up to this many times what chance gives.
_ROUGHNESS, _MOST_ROUGH = 1.15, 4
#: That is judged in the main directions of the gradients, within stretches of so many knots.
_PULL_DIRECTIONS, _SMOOTH_KNOTS = 6, 32
#: Depths are told apart only between these, and those below the last get half of the attention.
_INNERMOST, _OUTERMOST, _NEAR = -2.0, 5.0, 0.7


class _Layers(NamedTuple):
    """Views of one vector of weights."""

    first: np.ndarray
    first_bias: np.ndarray
    second: np.ndarray
    second_bias: np.ndarray
    last: np.ndarray
    direct: np.ndarray
    last_bias: np.ndarray
    log_slope: np.ndarray
    tables: np.ndarray


class _Encoded(NamedTuple):
    """Inputs as the first layer sees them: whitened, and as shares of some rows of the tables."""

    white: np.ndarray
    rows: np.ndarray
    shares: np.ndarray


class Network(NamedTuple):
    """The whitening of the inputs, and all weights in one vector. With none it is untrained."""

    origin: np.ndarray
    whiten: np.ndarray
    weights: np.ndarray
    #: The rough inputs, and for each the values at which its table has rows.
    rough: np.ndarray
    knots: np.ndarray

    def depths(self, inputs: np.ndarray) -> np.ndarray:
        """For each row, the log of the volume within its contour over that within the threshold."""
        return _forward(_layers(self.weights, len(self.origin)), self.encoded(inputs))[0]

    def encoded(self, inputs: np.ndarray) -> _Encoded:
        """What the first layer sees."""
        white = np.clip((inputs - self.origin) @ self.whiten, -_FARTHEST, _FARTHEST)
        places = np.empty((len(inputs), len(self.rough)))
        for k, (axis, knots) in enumerate(zip(self.rough, self.knots)):
            places[:, k] = np.interp(inputs[:, axis], knots, np.arange(_KNOTS))
        below = np.minimum(places.astype(np.int64), _KNOTS - 2)
        rows, beyond = below + _KNOTS * np.arange(len(self.rough)), places - below
        shares = _TABLE_GAIN * np.hstack([1 - beyond, beyond], dtype=np.float32)
        return _Encoded(white.astype(np.float32), np.hstack([rows, rows + 1]), shares)


def untrained() -> Network:
    """A network with no weights."""
    no_tables = np.zeros(0, np.int64), np.zeros((0, _KNOTS))
    return Network(np.zeros(0), np.zeros((0, 0)), np.zeros(0, np.float32), *no_tables)


def inputs_of(points: np.ndarray, periodic: Sequence[int]) -> np.ndarray:
    """Points of the cube, with each angle as its cosine and sine."""
    if not periodic:
        return points
    angles = 2 * np.pi * points[:, periodic]
    return np.hstack([np.delete(points, periodic, axis=1), np.cos(angles), np.sin(angles)])


def centred_on(network: Network, inputs: np.ndarray, rng: np.random.Generator) -> Network:
    """The same function with these inputs made white. An untrained one becomes their ellipsoid."""
    origin, size = inputs.mean(0), inputs.shape[1]
    scale = inputs.std(0) + np.spacing(np.abs(origin))
    standard = (inputs - origin) / scale
    variances, axes = np.linalg.eigh(standard.T @ standard / len(inputs))
    spreads = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
    whiten = (axes / spreads) @ axes.T / scale[:, None]
    if not len(network.weights):
        return network._replace(origin=origin, whiten=whiten, weights=_first_weights(size, rng))
    weights = network.weights.copy()
    layers, shift = _layers(weights, size), (origin - network.origin) @ network.whiten
    to_old = (axes * spreads) @ axes.T * scale @ network.whiten
    for matrix, bias in (layers.first, layers.first_bias), (layers.direct, layers.last_bias):
        bias += shift @ matrix
        matrix[:] = to_old @ matrix
    return network._replace(origin=origin, whiten=whiten, weights=weights)


def with_rough_input(network: Network, inputs: np.ndarray, depths: np.ndarray) -> Network:
    """The same function, with an empty table for the input along which it errs most, if any."""
    if len(inputs) < 2 * _KNOTS or len(network.rough) == _MOST_ROUGH:
        return network
    layers, unused = (_layers(x, inputs.shape[1]) for x in np.tile(network.weights, (2, 1)))
    pulls = _find_slopes(layers, network.encoded(inputs), *_ranges(depths), unused)
    roughness = _roughness(inputs, pulls)
    roughness[network.rough] = 0
    if not roughness.max() > _ROUGHNESS:
        return network
    axis = roughness.argmax()
    return network._replace(
        weights=np.append(network.weights, np.zeros(_KNOTS * _WIDTH, np.float32)),
        rough=np.append(network.rough, axis),
        knots=np.vstack([network.knots, _knots_for(inputs[:, axis])]),
    )


def without_tables(network: Network) -> Network:
    """The smooth part of the function."""
    smooth = len(network.weights) - len(network.rough) * _KNOTS * _WIDTH
    weights = network.weights[:smooth]
    return network._replace(weights=weights, rough=network.rough[:0], knots=network.knots[:0])


def _roughness(inputs: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """How far neighbours along each input pull the first layer the same way. By chance it is 1."""
    sizes = np.linalg.norm(pulls, axis=1, keepdims=True)
    pulls = pulls / np.maximum(sizes, sizes.mean() + _TINY)  # so that no few points rule
    pulls = np.linalg.svd(pulls, full_matrices=False).U[:, :_PULL_DIRECTIONS]
    found, count = [], len(pulls) // _KNOTS * _KNOTS
    for values in inputs[:count].T:
        ordered = pulls[np.argsort(values, kind="stable")]
        sums = ordered.reshape(-1, _SMOOTH_KNOTS, count // _KNOTS, _PULL_DIRECTIONS).sum(2)
        # What is the same over a long stretch, the layers can learn without a table.
        found.append(sums.var(axis=1, ddof=1).mean() * _KNOTS * len(pulls) / count)
    return np.array(found)


def _knots_for(values: np.ndarray) -> np.ndarray:
    return np.quantile(values, np.linspace(0, 1, _KNOTS))


def _with_knots_among(network: Network, inputs: np.ndarray) -> Network:
    """A copy with nearly the same function, whose tables are finest where these inputs lie."""
    weights, knots = network.weights.copy(), network.knots.copy()
    tables = _layers(weights, inputs.shape[1]).tables.reshape(-1, _KNOTS, _WIDTH)
    for table, axis, old, new in zip(tables, network.rough, network.knots, knots):
        new[:] = _knots_for(inputs[:, axis])
        table[:] = np.transpose([np.interp(new, old, column) for column in table.T])
    return network._replace(weights=weights, knots=knots)


def trained(
    network: Network, inputs: np.ndarray, depths: np.ndarray, steps: int, rng: np.random.Generator
) -> Network:
    """The network after so many steps toward these depths."""
    network = _with_knots_among(network, inputs)
    encoded, weights = network.encoded(inputs), network.weights
    gradient, mean, square = np.zeros((3, len(weights)), np.float32)
    layers, slopes = (_layers(x, inputs.shape[1]) for x in (weights, gradient))
    is_near = depths < _NEAR
    attention = 1 / np.where(is_near, is_near.sum(), (~is_near).sum())
    chosen = rng.choice(len(depths), (steps, _POINTS_PER_STEP), p=attention / attention.sum())
    least, most = _ranges(depths)
    for step, rows in enumerate(chosen, 1):
        lesson = _Encoded(*(part[rows] for part in encoded))
        _find_slopes(layers, lesson, least[rows], most[rows], slopes)
        gradient += _TINY
        mean += (1 - _MEAN_MEMORY) * (gradient - mean)
        square += (1 - _SQUARE_MEMORY) * (gradient * gradient - square)
        # It starts gently, so as not to undo what was learnt, and ends gently, to settle.
        rate = _RATE * min(10 * step / steps, 1 - step / steps)
        weights -= rate * mean / (np.sqrt(square / (1 - _SQUARE_MEMORY**step)) + 1e-8)
    return network


def _ranges(depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest prediction that is right for each depth."""
    clipped = np.clip(depths, _INNERMOST, _OUTERMOST).astype(np.float32)
    least = np.where(depths < _INNERMOST, -np.inf, clipped)
    return least, np.where(depths > _OUTERMOST, np.inf, clipped)


def _shapes(size: int) -> list[tuple[int, ...]]:
    terms = size + _SPARE_TERMS
    hidden = [(size, _WIDTH), (_WIDTH,), (_WIDTH, _WIDTH), (_WIDTH,)]
    return [*hidden, (_WIDTH, terms), (size, terms), (terms,), (1,)]


def _layers(weights: np.ndarray, size: int) -> _Layers:
    shapes = _shapes(size)
    parts = np.split(weights, list(itertools.accumulate(map(math.prod, shapes))))
    return _Layers(*(part.reshape(shape) for part, shape in zip(parts, [*shapes, (-1, _WIDTH)])))


def _first_weights(size: int, rng: np.random.Generator) -> np.ndarray:
    weights = np.zeros(sum(map(math.prod, _shapes(size))), np.float32)
    layers = _layers(weights, size)
    for part in layers.first, layers.first_bias, layers.second:
        part[:] = rng.standard_normal(part.shape) / math.sqrt(len(part))
    layers.last[:] = rng.standard_normal(layers.last.shape) / (10 * _WIDTH)
    layers.direct[:] = np.eye(*layers.direct.shape) / math.sqrt(size + 2)
    layers.log_slope[:] = math.log(size / 2)
    return weights


def _forward(layers: _Layers, encoded: _Encoded) -> tuple[np.ndarray, ...]:
    """The depths, and what led to them."""
    white, rows, shares = encoded
    first = white @ layers.first + layers.first_bias
    for row, share in zip(rows.T, shares.T):
        first += layers.tables[row] * share[:, None]
    first = np.tanh(first)
    second = np.tanh(first @ layers.second + layers.second_bias)
    terms = second @ layers.last + white @ layers.direct + layers.last_bias
    squares = np.einsum("nk,nk->n", terms, terms) + _LEAST_SQUARES
    return np.exp(layers.log_slope) * np.log(squares), first, second, terms, squares


def _find_slopes(
    layers: _Layers, encoded: _Encoded, least: np.ndarray, most: np.ndarray, out: _Layers
) -> np.ndarray:
    """The gradient of Huber's loss in how far each depth is from the range that is right for it.

    It returns each point's gradient in the sums of the first layer.
    """
    depths, first, second, terms, squares = _forward(layers, encoded)
    white = encoded.white
    pull = np.clip(depths - np.clip(depths, least, most), -1, 1)
    out.log_slope[:] = pull @ depths
    by_terms = terms * (2 * np.exp(layers.log_slope) * pull / squares)[:, None]
    by_second = by_terms @ layers.last.T * (1 - second * second)
    by_first = by_second @ layers.second.T * (1 - first * first)
    out.direct[:] = white.T @ by_terms
    out.last[:], out.last_bias[:] = second.T @ by_terms, by_terms.sum(0)
    out.second[:], out.second_bias[:] = first.T @ by_second, by_second.sum(0)
    out.first[:], out.first_bias[:] = white.T @ by_first, by_first.sum(0)
    if len(out.tables):
        shares = np.zeros((len(white), len(out.tables)), np.float32)
        np.put_along_axis(shares, encoded.rows, encoded.shares, axis=1)
        out.tables[:] = shares.T @ by_first
    return by_first
