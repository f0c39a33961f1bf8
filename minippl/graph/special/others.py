"""The remaining ufuncs of `scipy.special` that models use, each with its derivatives."""

from __future__ import annotations

import math

import numpy as np

from minippl.graph.dispatch import FUNCTIONS
from minippl.graph.special.define import Function, composed, from_scipy, slope_in_order
from minippl.graph.special.gamma import digamma, gammaln, log_beta
from minippl.graph.special.incomplete import betainc, betaincc, gammainc, gammaincc, gammainccinv
from minippl.graph.special.logs import xlogy
from minippl.graph.special.normal import ndtr, ndtri
from minippl.graph.traced import Tensor

_ROOT_PI = math.sqrt(math.pi)


def _with_orders(name: str, orders: int, *partials: Function, positive: bool = False) -> Function:
    """A function whose first arguments have derivatives only by differences."""

    def by_differences(position: int) -> Function:
        return lambda out, *args: slope_in_order(
            function, position, args, args[position] if positive else 1.0
        )

    function: Function = from_scipy(name, *map(by_differences, range(orders)), *partials)
    return function


# Gamma functions.
from_scipy("gamma", lambda out, x: out * digamma(x))
_with_orders("rgamma", 1)
from_scipy("gammasgn", None)
composed("loggamma", lambda x: np.where(x >= 0, gammaln(x), np.nan))
from_scipy(
    "beta",
    lambda out, a, b: out * (digamma(a) - digamma(a + b)),
    lambda out, a, b: out * (digamma(b) - digamma(a + b)),
)
from_scipy(
    "binom",
    lambda out, n, k: out * (digamma(n + 1) - digamma(n - k + 1)),
    lambda out, n, k: out * (digamma(n - k + 1) - digamma(k + 1)),
)
from_scipy(
    "poch",
    lambda out, a, n: out * (digamma(a + n) - digamma(a)),
    lambda out, a, n: out * digamma(a + n),
)
zetac: Function = from_scipy(
    "zetac", lambda out, x: slope_in_order(zetac, 0, [x], np.minimum(np.abs(x - 1), 1.0))
)
composed("_riemann_zeta", lambda x: zetac(x) + 1)

# Error functions.
from_scipy("erfcx", lambda out, x: 2 * x * out - 2 / _ROOT_PI)
from_scipy("erfi", lambda out, x: 2 / _ROOT_PI * np.exp(x**2))
from_scipy("erfinv", lambda out, y: _ROOT_PI / 2 * np.exp(out**2))
composed("erfcinv", lambda y: -ndtri(y / 2) / math.sqrt(2))
from_scipy("dawsn", lambda out, x: 1 - 2 * x * out)
owens_t = from_scipy(
    "owens_t",
    lambda out, h, a: np.exp(-0.5 * h**2) / math.sqrt(2 * math.pi) * (0.5 - ndtr(a * h)),
    lambda out, h, a: np.exp(-0.5 * h**2 * (1 + a**2)) / (2 * math.pi * (1 + a**2)),
)
voigt: Function = from_scipy(
    "voigt_profile",
    lambda out, *args: slope_in_order(voigt, 0, args, args[1] + args[2]),
    lambda out, *args: slope_in_order(voigt, 1, args, args[1]),
    lambda out, *args: slope_in_order(voigt, 2, args, args[2]),
)

# Distribution functions.
composed("chdtr", lambda df, x: gammainc(df / 2, x / 2))
composed("chdtrc", lambda df, x: gammaincc(df / 2, x / 2))
composed("chdtri", lambda df, p: 2 * gammainccinv(df / 2, p))
composed("pdtr", lambda k, mean: gammaincc(np.floor(k) + 1, mean))
composed("pdtrc", lambda k, mean: gammainc(np.floor(k) + 1, mean))
composed("gdtr", lambda rate, shape, x: gammainc(shape, rate * x))
composed("gdtrc", lambda rate, shape, x: gammaincc(shape, rate * x))
composed("fdtr", lambda m, n, x: betainc(m / 2, n / 2, m * x / (n + m * x)))
composed("fdtrc", lambda m, n, x: betainc(n / 2, m / 2, n / (n + m * x)))
composed("bdtr", lambda k, n, p: np.where(k < n, betaincc(np.floor(k) + 1, n - np.floor(k), p), 1))
composed("bdtrc", lambda k, n, p: np.where(k < n, betainc(np.floor(k) + 1, n - np.floor(k), p), 0))
composed("nbdtr", lambda k, n, p: betainc(n, np.floor(k) + 1, p))
composed("nbdtrc", lambda k, n, p: betaincc(n, np.floor(k) + 1, p))


def _t_density(df: Tensor, t: Tensor) -> Tensor:
    return np.exp(-(df + 1) / 2 * np.log1p(t**2 / df) - log_beta(df / 2, 0.5)) / np.sqrt(df)


stdtr = _with_orders("stdtr", 1, lambda out, df, t: _t_density(df, t), positive=True)
from_scipy(
    "stdtrit",
    lambda t, df, p: -slope_in_order(stdtr, 0, [df, t], df) / _t_density(df, t),
    lambda t, df, p: 1 / _t_density(df, t),
)

# Information and losses.
composed("entr", lambda x: np.where(x < 0, -np.inf, -xlogy(x, x)))
rel_entr = composed("rel_entr", lambda x, y: np.where((x < 0) | (y < 0), np.inf, xlogy(x, x / y)))
composed("kl_div", lambda x, y: rel_entr(x, y) - x + y)


def _huber(delta: Tensor, r: Tensor) -> Tensor:
    loss = np.where(np.abs(r) <= delta, r**2 / 2, delta * (np.abs(r) - delta / 2))
    return np.where(delta < 0, np.inf, loss)


def _pseudo_huber(delta: Tensor, r: Tensor) -> Tensor:
    loss = np.where(delta == 0, 0, r**2 / (1 + np.hypot(1, r / delta)))
    return np.where(delta < 0, np.inf, loss)


composed("huber", _huber)
composed("pseudo_huber", _pseudo_huber)

# Powers, with series where the quotients would lose their derivatives.
exprel = composed(
    "exprel",
    lambda x: np.where(np.abs(x) < 1e-4, 1 + x * (1 / 2 + x * (1 / 6 + x / 24)), np.expm1(x) / x),
)


def _log1p_over(x: Tensor) -> Tensor:
    return np.where(np.abs(x) < 1e-4, 1 - x * (1 / 2 - x * (1 / 3 - x / 4)), np.log1p(x) / x)


#: ``log1p(x) / x``.
log1prel = composed("log1prel", _log1p_over)


def _box_cox(log: Tensor, power: Tensor) -> Tensor:
    near_zero = np.abs(power * log) < 1
    ordinary = np.where(near_zero, log * exprel(power * log), np.expm1(power * log) / power)
    return np.where((power == 0) & np.isinf(log), log, ordinary)


composed("boxcox", lambda x, power: _box_cox(np.log(x), power))
composed("boxcox1p", lambda x, power: _box_cox(np.log1p(x), power))
composed("inv_boxcox", lambda y, power: np.exp(y * log1prel(power * y)))
composed("inv_boxcox1p", lambda y, power: np.expm1(y * log1prel(power * y)))
composed("exp10", lambda x: 10.0**x)
composed("cosm1", lambda x: -2 * np.sin(x / 2) ** 2)
from_scipy("wrightomega", lambda out, x: out / (1 + out))


# Bessel functions.
def _over(bessel: Tensor, x: Tensor) -> Tensor:
    """A Bessel function of the first order divided by its argument, with the limit at 0."""
    return np.where(x == 0, 0.5, bessel / x)


i0: Function = from_scipy("i0", lambda out, x: i1(x))
i1: Function = from_scipy("i1", lambda out, x: i0(x) - _over(out, x))
i0e: Function = from_scipy("i0e", lambda out, x: i1e(x) - np.sign(x) * out)
i1e: Function = from_scipy("i1e", lambda out, x: i0e(x) - _over(out, x) - np.sign(x) * out)
k0: Function = from_scipy("k0", lambda out, x: -k1(x))
k1: Function = from_scipy("k1", lambda out, x: -k0(x) - out / x)
k0e: Function = from_scipy("k0e", lambda out, x: out - k1e(x))
k1e: Function = from_scipy("k1e", lambda out, x: out - k0e(x) - out / x)
j0: Function = from_scipy("j0", lambda out, x: -j1(x))
j1: Function = from_scipy("j1", lambda out, x: j0(x) - _over(out, x))
y0: Function = from_scipy("y0", lambda out, x: -y1(x))
y1: Function = from_scipy("y1", lambda out, x: y0(x) - out / x)
iv: Function = _with_orders("iv", 1, lambda out, v, x: (iv(v - 1, x) + iv(v + 1, x)) / 2)
kv: Function = _with_orders("kv", 1, lambda out, v, x: -(kv(v - 1, x) + kv(v + 1, x)) / 2)
jv: Function = _with_orders("jv", 1, lambda out, v, x: (jv(v - 1, x) - jv(v + 1, x)) / 2)
yv: Function = _with_orders("yv", 1, lambda out, v, x: (yv(v - 1, x) - yv(v + 1, x)) / 2)
ive: Function = _with_orders(
    "ive", 1, lambda out, v, x: (ive(v - 1, x) + ive(v + 1, x)) / 2 - np.sign(x) * out
)
kve: Function = _with_orders("kve", 1, lambda out, v, x: out - (kve(v - 1, x) + kve(v + 1, x)) / 2)
FUNCTIONS[np.i0] = i0

# Integrals and hypergeometric functions.
from_scipy("exp1", lambda out, x: -np.exp(-x) / x)
from_scipy("expi", lambda out, x: np.exp(x) / x)
from_scipy("spence", lambda out, x: -log1prel(x - 1))
hyp1f1: Function = _with_orders("hyp1f1", 2, lambda out, a, b, x: a / b * hyp1f1(a + 1, b + 1, x))
hyp2f1: Function = _with_orders(
    "hyp2f1", 3, lambda out, a, b, c, x: a * b / c * hyp2f1(a + 1, b + 1, c + 1, x)
)
from_scipy("ellipk", lambda out, m: math.pi / 8 * hyp2f1(1.5, 1.5, 2.0, m))
from_scipy("ellipe", lambda out, m: -math.pi / 8 * hyp2f1(0.5, 1.5, 2.0, m))
