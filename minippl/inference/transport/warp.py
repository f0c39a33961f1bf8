"""A warp for bridge sampling: the transport, then each coordinate's own shift, scale and skew.

Thousands of latents have too many covariances to estimate. After the transport they have almost
none, and what is left of each one's shape takes three numbers.
"""

from __future__ import annotations

import math

import numpy as np

from minippl.errors import ModelError
from minippl.inference.protocol import State
from minippl.inference.transport.choice import affordable, block_of, is_same
from minippl.target import Target, Transport

_FIT_POINTS = 100
#: The skewness of ``sinh(arcsinh(t) + skew)`` for a standard normal t, per unit of a small skew.
_SKEWNESS_PER_SKEW = 1.69
_LARGEST_SKEW = 0.6
#: What lies within this many standard errors of 0 may be noise.
_SIGNIFICANT = 3


def fit_warp(target: Target, draws: np.ndarray, rng: np.random.Generator) -> State:
    """The entries of a warp for these ``(chain, draw, dim)`` draws, if the target has one."""
    transport = affordable(target)
    if transport is None:
        return {}
    points = draws.reshape(-1, target.dim)
    parameters = transport.fit(points[:: len(points) // _FIT_POINTS + 1], rng)
    block = block_of(transport, target.dim)
    z = transport.inverse(parameters, points)[:, block]
    skews = np.clip(
        _shrunk_mean(_standardised(z) ** 3) / _SKEWNESS_PER_SKEW, -_LARGEST_SKEW, _LARGEST_SKEW
    )
    z = _skewed(z, -skews)[0]
    # The inverse of a skew moves the mean, by an amount that is no noise to be shrunk away.
    expected = np.sinh(-skews) * np.sqrt(1 + z**2).mean(axis=0)
    means = expected + _shrunk_mean(z - expected)
    return {
        "transport": parameters,
        "signature": np.array(transport.signature()),
        "block": block,
        "shape": np.array([skews, means, np.sqrt(1 + _shrunk_mean((z - means) ** 2 - 1))]),
    }


def correlation_left(warp: State, points: np.ndarray) -> float:
    """Roughly the nats that are lost by taking the block of these warped rows for white.

    That is a quarter of the sum of the squared correlations. Each square is the product of two
    estimates, one from each half of the rows, so that their noise adds nothing on average.
    What noise could explain is taken off.
    """
    first, second = (x.T @ x / len(x) for x in np.array_split(_standardised(points), 2))
    others = np.delete(np.arange(len(first)), warp["block"])
    first[np.ix_(others, others)] = 0
    np.fill_diagonal(first, 0)
    products = first * second
    error = math.sqrt(2) * np.linalg.norm(products)
    return float(products.sum() - _SIGNIFICANT * error) / 4


def _standardised(z: np.ndarray) -> np.ndarray:
    return (z - z.mean(axis=0)) / z.std(axis=0)


def _shrunk_mean(terms: np.ndarray) -> np.ndarray:
    """Each column's mean, drawn toward 0 by as much as the two halves of the rows disagree."""
    first, second = (half.mean(axis=0) for half in np.array_split(terms, 2))
    mean, noise = (first + second) / 2, np.mean((first - second) ** 2) / 4
    # A column that stands far out of the noise keeps its mean, however quiet the others are.
    own_signal = np.maximum(mean**2 - _SIGNIFICANT**2 * noise, 0)
    signal = np.maximum(np.mean(mean**2) - noise, own_signal)
    return mean * signal / (signal + noise)


def _skewed(t: np.ndarray, skews: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``sinh(arcsinh(t) + skews)`` (Jones and Pewsey 2009), and each row's log Jacobian."""
    root = np.sqrt(1 + t**2)
    slopes = np.cosh(skews) + np.sinh(skews) * t / root
    return np.cosh(skews) * t + np.sinh(skews) * root, np.log(slopes).sum(axis=1)


def warped(target: Target, state: State, x: np.ndarray) -> np.ndarray:
    """Rows of the model's coordinates, in the warp's."""
    if "transport" not in state:
        return x
    transport = _checked(target, state)
    (skews, means, scales), w = state["shape"], transport.inverse(state["transport"], x)
    w[:, state["block"]] = (_skewed(w[:, state["block"]], -skews)[0] - means) / scales
    return w


def unwarped(target: Target, state: State, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of the warp's coordinates in the model's, and the log Jacobian at each."""
    if "transport" not in state:
        return w, np.zeros(len(w))
    transport = _checked(target, state)
    (skews, means, scales), z = state["shape"], w.copy()
    z[:, state["block"]], of_skew = _skewed(means + scales * w[:, state["block"]], skews)
    x, of_transport = transport.forward(state["transport"], z)
    return x, of_transport + of_skew + np.log(scales).sum()


def _checked(target: Target, state: State) -> Transport:
    transport = affordable(target)
    if transport is None or not is_same(transport, int(state["signature"])):
        raise ModelError(
            "This checkpoint's bridge was begun in coordinates that the model no longer offers. "
            "Its chains are whole: call evidence() on this exception's attribute `fit`."
        )
    return transport
