"""The incomplete gamma and beta functions on the log scale, and their inverses.

SciPy gives the tails until they underflow; beyond that their continued fractions need only a few
terms. Where one of two SciPy calls is not needed, it gets an argument that returns at once.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from minippl.graph.special.define import Function, from_scipy, primitive, slope_in_order
from minippl.graph.special.gamma import log_beta, log_gamma
from minippl.graph.special.logs import expit, log1mexp, log_expit, xlog1py, xlogy
from minippl.graph.traced import Tensor, is_traced

_TINY = 1e-280
_DEPTH = 4


def _by_shape(function: Function, position: int, *args: Any) -> Tensor:
    shape = args[position]
    return slope_in_order(function, position, args, np.minimum(shape, np.sqrt(shape)))


def _gamma_log_density(a: Tensor, x: Tensor) -> Tensor:
    return xlogy(a - 1, x) - x - log_gamma(a)


def _beta_density(a: Tensor, b: Tensor, x: Tensor) -> Tensor:
    return np.exp(xlogy(a - 1, x) + xlog1py(b - 1, -x) - log_beta(a, b))


def _gamma_pair(tail_name: str, inverse_name: str, sign: float) -> tuple[Function, Function]:
    tail: Function = from_scipy(
        tail_name,
        lambda out, a, x: _by_shape(tail, 0, a, x),
        lambda out, a, x: sign * np.exp(_gamma_log_density(a, x)),
    )
    return tail, from_scipy(
        inverse_name,
        lambda x, a, p: -sign * _by_shape(tail, 0, a, x) * np.exp(-_gamma_log_density(a, x)),
        lambda x, a, p: sign * np.exp(-_gamma_log_density(a, x)),
    )


def _beta_pair(tail_name: str, inverse_name: str, sign: float) -> tuple[Function, Function]:
    tail: Function = from_scipy(
        tail_name,
        lambda out, *args: _by_shape(tail, 0, *args),
        lambda out, *args: _by_shape(tail, 1, *args),
        lambda out, a, b, x: sign * _beta_density(a, b, x),
    )
    return tail, from_scipy(
        inverse_name,
        lambda x, a, b, p: -sign * _by_shape(tail, 0, a, b, x) / _beta_density(a, b, x),
        lambda x, a, b, p: -sign * _by_shape(tail, 1, a, b, x) / _beta_density(a, b, x),
        lambda x, a, b, p: sign / _beta_density(a, b, x),
    )


gammainc, gammaincinv = _gamma_pair("gammainc", "gammaincinv", 1.0)
gammaincc, gammainccinv = _gamma_pair("gammaincc", "gammainccinv", -1.0)
betainc, betaincinv = _beta_pair("betainc", "betaincinv", 1.0)
betaincc, betainccinv = _beta_pair("betaincc", "betainccinv", -1.0)


def _log_or_far(tail: Tensor, is_far: Tensor, far: Callable[[], Any]) -> Tensor:
    """The log of `tail`, or `far` where that is needed, which on plain arrays is seldom."""
    needed = is_traced(is_far) or np.any(is_far)
    return np.where(is_far, far(), np.log(tail)) if needed else np.log(tail)


def _far_gamma_tail(upper: bool, a: Tensor, x: Tensor) -> Tensor:
    if upper:
        fraction = x + (2 * _DEPTH + 1) - a
        for k in range(_DEPTH, 0, -1):
            fraction = x + (2 * k - 1) - a - k * (k - a) / fraction
    else:
        fraction = a + 2 * _DEPTH
        for k in range(_DEPTH, 0, -1):
            fraction = a + (2 * k - 2) - (a + (k - 1)) * x / (a + (2 * k - 1) + k * x / fraction)
    return np.where(x == np.inf, -np.inf, a * np.log(x) - x - log_gamma(a) - np.log(fraction))


def _log_gamma_tail(upper: bool, a: Tensor, x: Tensor) -> Tensor:
    left = np.where(a < 1, a * np.log(x) + 0.7, x - a) < 0
    below, above = gammainc(a, np.where(left, x, 0.0)), gammaincc(a, np.where(left, 0.0, x))
    smaller: Tensor = np.where(left, below, above)
    own = _log_or_far(smaller, smaller < _TINY, lambda: _far_gamma_tail(upper, a, x))
    return np.where(left != upper, own, np.log1p(-smaller))


#: The logs of the regularised lower and upper incomplete gamma functions of ``(a, x)``.
log_gammainc: Function = primitive(
    "log_gammainc",
    partial(_log_gamma_tail, False),
    lambda out, a, x: _by_shape(log_gammainc, 0, a, x),
    lambda out, a, x: np.exp(_gamma_log_density(a, x) - out),
)
log_gammaincc: Function = primitive(
    "log_gammaincc",
    partial(_log_gamma_tail, True),
    lambda out, a, x: _by_shape(log_gammaincc, 0, a, x),
    lambda out, a, x: -np.exp(_gamma_log_density(a, x) - out),
)


def gamma_quantile(a: Tensor, log_below: Tensor, log_above: Tensor) -> Tensor:
    """The point of a standard gamma distribution with these log probabilities either side."""
    left = log_below < log_above
    below = gammaincinv(a, np.where(left, np.exp(log_below), 0.0))
    return np.where(left, below, gammainccinv(a, np.where(left, 1.0, np.exp(log_above))))


def _far_beta_tail(a: Tensor, b: Tensor, z: Tensor) -> Tensor:
    fraction, x = 1.0, expit(z)
    for m in range(_DEPTH, 0, -1):
        even = m * (b - m) * x / ((a + (2 * m - 1)) * (a + 2 * m))
        odd = (a + (m - 1)) * (a + b + (m - 1)) * x / ((a + (2 * m - 2)) * (a + (2 * m - 1)))
        fraction = 1 - odd / (1 + even / fraction)
    return a * log_expit(z) + b * log_expit(-z) - log_beta(a, b) - np.log(a * fraction)


def _log_beta_tail(a: Tensor, b: Tensor, z: Tensor) -> Tensor:
    # SciPy gets whichever of x and 1 - x is the smaller, since that one has all its digits.
    left = z < 0
    first, second, near = np.where(left, a, b), np.where(left, b, a), expit(-np.abs(z))
    inner = betainc(first, second, near)
    large = inner > 0.9
    smaller: Tensor = np.where(large, betaincc(first, second, np.where(large, near, 0.0)), inner)
    own = _log_or_far(
        smaller, (smaller < _TINY) | (left & (near < _TINY)), lambda: _far_beta_tail(a, b, z)
    )
    return np.where(left != large, own, np.log1p(-smaller))


#: The log of the regularised incomplete beta function of ``(a, b, expit(z))``. The upper tail is
#: the same function of ``(b, a, -z)``.
log_betainc_logit: Function = primitive(
    "log_betainc_logit",
    _log_beta_tail,
    lambda out, *args: _by_shape(log_betainc_logit, 0, *args),
    lambda out, *args: _by_shape(log_betainc_logit, 1, *args),
    lambda out, a, b, z: np.exp(a * log_expit(z) + b * log_expit(-z) - log_beta(a, b) - out),
)


def _is_one(shape: Any) -> bool:
    return isinstance(shape, float | np.ndarray) and bool(np.all(shape == 1))


def beta_quantile_logit(a: Tensor, b: Tensor, log_below: Tensor, log_above: Tensor) -> Tensor:
    """The log odds of the point of a beta distribution with these log probabilities either side."""
    if _is_one(a):
        return log1mexp(log_above / b) - log_above / b
    if _is_one(b):
        return log_below / a - log1mexp(log_below / a)
    left = log_below < log_above
    first, second = np.where(left, a, b), np.where(left, b, a)
    p = np.exp(np.where(left, log_below, log_above))
    x = betaincinv(first, second, p)
    large = x > 0.99
    rest = np.where(large, betainccinv(second, first, np.where(large, p, 1.0)), 1 - x)
    return np.where(left, 1.0, -1.0) * (np.log(x) - np.log(rest))
