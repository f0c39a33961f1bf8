"""The gamma and beta functions. For positive arguments they need neither branches nor SciPy."""

from __future__ import annotations

import math

import numpy as np

from minippl.graph.special.define import composed, from_scipy, polynomial, primitive
from minippl.graph.special.normal import HALF_LOG_TWO_PI
from minippl.graph.traced import Tensor

#: Stirling's series is exact to rounding from here on; smaller arguments are shifted up by this.
_SHIFT = 8.0
_BERNOULLI = (7 / 6, -691 / 2730, 5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6)
_ORDERS = (14, 12, 10, 8, 6, 4, 2)
_LOG_GAMMA_SERIES = [b / (n * (n - 1)) for b, n in zip(_BERNOULLI, _ORDERS)]
_DIGAMMA_SERIES = [b / n for b, n in zip(_BERNOULLI, _ORDERS)]
_LARGEST_LOOP_IN_PYTHON = 100


def _shift(x: Tensor) -> Tensor:
    return np.where(x < _SHIFT, _SHIFT, 0.0)


def _stirling_rest(x: Tensor) -> Tensor:
    """What ``log Γ(x)`` has beyond the leading terms of Stirling's series at the shifted point."""
    r, t = 1 / (x + _shift(x)), x * (x + 7)
    skipped = np.where(x < _SHIFT, t * (t + 6) * ((t + 10) * (t + 12)), 1.0)
    return polynomial(_LOG_GAMMA_SERIES, r**2) * r - np.log(skipped)


def _digamma_rest(x: Tensor) -> Tensor:
    """The digamma function, less the log of the shifted point."""
    r, t = 1 / (x + _shift(x)), x * (x + 7)
    outer, inner = t * (t + 12), (t + 6) * (t + 10)
    skipped = (2 * x + 7) * ((2 * t + 12) * inner + (2 * t + 16) * outer) / (outer * inner)
    return -r * (0.5 + r * polynomial(_DIGAMMA_SERIES, r**2)) - np.where(x < _SHIFT, skipped, 0.0)


def _log_gamma(x: Tensor) -> Tensor:
    y = x + _shift(x)
    return (y - 0.5) * (np.log(y) - 1) + (HALF_LOG_TWO_PI - 0.5) + _stirling_rest(x)


def _plain_log_gamma(x: Tensor) -> Tensor:
    if np.size(x) <= _LARGEST_LOOP_IN_PYTHON and np.all((x > 0) & (x < 1e300)):
        return np.reshape([math.lgamma(value) for value in np.ravel(x)], np.shape(x))
    return np.where((x == 1) | (x == 2), 0.0, _log_gamma(x))


def _log_rising(a: Tensor, n: Tensor) -> Tensor:
    b = a + n
    start, gap = a + _shift(a), n + (_shift(b) - _shift(a))
    leading = (start - 0.5) * np.log1p(gap / start) + gap * (np.log(b + _shift(b)) - 1)
    return leading + (_stirling_rest(b) - _stirling_rest(a))


def _log_beta(a: Tensor, b: Tensor) -> Tensor:
    small, large = np.minimum(a, b), np.maximum(a, b)
    return log_gamma(small) - _log_rising(large, small)


def _digamma_gap(a: Tensor, n: Tensor) -> Tensor:
    b = a + n
    gap = n + (_shift(b) - _shift(a))
    return np.log1p(gap / (a + _shift(a))) + (_digamma_rest(b) - _digamma_rest(a))


def _trigamma(x: Tensor) -> Tensor:
    r = 1 / (x + _SHIFT)
    far = r * (1 + r * (0.5 + r * polynomial(_BERNOULLI, r**2)))
    return sum((1 / (x + k) ** 2 for k in range(int(_SHIFT))), far)


def _reflected_trigamma(x: Tensor) -> Tensor:
    own = _trigamma(np.where(x < 0, 1 - x, x))
    return np.where(x < 0, (np.pi / np.sin(np.pi * x)) ** 2 - own, own)


_digamma = primitive(
    "positive_digamma",
    lambda x: np.log(x + _shift(x)) + _digamma_rest(x),
    lambda out, x: _trigamma(x),
)
#: ``log Γ(x)`` for positive `x`.
log_gamma = primitive("log_gamma", _log_gamma, lambda out, x: _digamma(x), plain=_plain_log_gamma)
_gap = primitive(
    "digamma_gap",
    _digamma_gap,
    lambda out, a, n: _trigamma(a + n) - _trigamma(a),
    lambda out, a, n: _trigamma(a + n),
)
#: ``log Γ(a + n) - log Γ(a)``, which stays accurate when `a` dwarfs `n`.
log_rising = primitive(
    "log_rising",
    _log_rising,
    lambda out, a, n: _gap(a, n),
    lambda out, a, n: _digamma(a + n),
)
#: ``log B(a, b)`` for positive arguments.
log_beta = primitive(
    "log_beta",
    _log_beta,
    lambda out, a, b: -_gap(a, b),
    lambda out, a, b: -_gap(b, a),
)


def _log_choose(n: Tensor, k: Tensor) -> Tensor:
    fewer = np.where(k < n - k, k, n - k)
    return log_rising(n - fewer + 1, fewer) - log_gamma(fewer + 1)


#: The log of the binomial coefficient.
log_choose = composed("log_choose", _log_choose)

digamma = from_scipy("psi", lambda out, x: _reflected_trigamma(x))
gammaln = from_scipy("gammaln", lambda out, x: digamma(x))
betaln = from_scipy(
    "betaln",
    lambda out, a, b: digamma(a) - digamma(a + b),
    lambda out, a, b: digamma(b) - digamma(a + b),
)
