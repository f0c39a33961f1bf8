"""Special functions of plain or traced values, and `scipy.special`'s ufuncs on traced ones."""

from __future__ import annotations

import math
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.node import Node
from minippl.graph.traced import UFUNCS, as_node, call_ufunc, is_traced

_LARGEST_LOOP_IN_PYTHON = 20_000


def _from_scipy(name: str, *partials: Callable[..., Any] | None) -> ew.Elementwise:
    def function(*values: Any) -> Any:
        return getattr(import_module("scipy.special"), name)(*values)

    return ew.Elementwise(name, function, *partials, c_function=f"scipy.{name}")


def _offer(name: str, build: Callable[..., Node]) -> Callable[..., Any]:
    """Enter `build` as the ufunc of this name, and return it as a function of any values."""
    UFUNCS[name] = build

    def function(*values: Any) -> Any:
        if is_traced(values):
            return call_ufunc(name, values)
        return np.array(build(*map(as_node, values)).value)[()]

    return function


def _log_gamma(x: Any) -> Any:
    # Constants of the data are the usual case, and importing SciPy takes longer than a small fit.
    if np.size(x) <= _LARGEST_LOOP_IN_PYTHON and np.all((x > 0) & (x < 1e300)):
        return np.reshape([math.lgamma(value) for value in np.ravel(x)], np.shape(x))
    return import_module("scipy.special").gammaln(x)


def _trigamma(x: Node) -> Node:
    shifted = x + 8
    r = 1 / ew.square(shifted)
    series = 1 / 6 + r * (-1 / 30 + r * (1 / 42 + r * (-1 / 30 + r * (5 / 66 - r * 691 / 2730))))
    return sum((1 / ew.square(x + k) for k in range(8)), (1 + series * r) / shifted + r / 2)


_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

_psi = _from_scipy("psi", lambda out, x: _trigamma(x))
_gammaln = ew.Elementwise("gammaln", _log_gamma, lambda out, x: _psi(x), c_function="lgamma")
_erf = _from_scipy("erf", lambda out, x: 2 / math.sqrt(math.pi) * ew.exp(-ew.square(x)))
_erfc = _from_scipy("erfc", lambda out, x: -2 / math.sqrt(math.pi) * ew.exp(-ew.square(x)))
_ndtr = _from_scipy("ndtr", lambda out, x: ew.exp(-0.5 * ew.square(x) - _HALF_LOG_TWO_PI))
_log_ndtr = _from_scipy(
    "log_ndtr", lambda out, x: ew.exp(-0.5 * ew.square(x) - _HALF_LOG_TWO_PI - out)
)
_ndtri = _from_scipy("ndtri", lambda out, p: ew.exp(0.5 * ew.square(out) + _HALF_LOG_TWO_PI))

softplus = _offer("softplus", ew.softplus)
expit = _offer("expit", ew.expit)
log_expit = _offer("log_expit", lambda x: -ew.softplus(-x))
logit = _offer("logit", lambda p: ew.log(p) - ew.log1p(-p))
xlogy = _offer("xlogy", lambda x, y: ew.absorbing_multiply(x, ew.log(y)))
xlog1py = _offer("xlog1py", lambda x, y: ew.absorbing_multiply(x, ew.log1p(y)))
gammaln = _offer("gammaln", _gammaln)
digamma = _offer("psi", _psi)
betaln = _offer("betaln", lambda a, b: _gammaln(a) + _gammaln(b) - _gammaln(a + b))
erf = _offer("erf", _erf)
erfc = _offer("erfc", _erfc)
ndtr = _offer("ndtr", _ndtr)
log_ndtr = _offer("log_ndtr", _log_ndtr)
ndtri = _offer("ndtri", _ndtri)
