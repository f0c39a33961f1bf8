"""The standard normal distribution function and its inverse, without branches or SciPy.

The coefficients are fits in 60-digit arithmetic, each with a relative error below 1e-15.
"""

from __future__ import annotations

import math

import numpy as np

from minippl.graph.special.define import composed, from_scipy, polynomial, primitive
from minippl.graph.traced import Tensor

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

# fmt: off
# (x + 5) Φ(-x) exp(x² / 2), in t = (x - 5) / (x + 5).
_TAIL = (
    -1.4191921893580604e-10, -7.842796363635921e-10, 1.322102962781694e-09, 9.268659037027118e-09,
    -7.068045653980906e-09, -6.740161179772032e-08, 3.87533092243584e-08, 4.334561019475754e-07,
    -3.337060350835977e-07, -2.768861633372941e-06, 3.979457180792049e-06, 1.6680843519640492e-05,
    -4.976236467507681e-05, -5.9375585163440916e-05, 0.0005448989774454366, -0.0007978694284287862,
    -0.002993376760347635, 0.02079506680331947, -0.06911863870695671, 0.16502036617018967,
    -0.31353315667128584, 0.49530561596998063, -0.6653825028900568, 0.769193049750063,
)
# ndtri(p) / (2p - 1), as a ratio in w = -log(4p(1 - p)), up to w = 9.
_CENTRE_ABOVE = (
    1.0764881438540765e-09, 4.8698176437473975e-08, 1.3160589274467904e-06, 2.345312301593435e-05,
    0.0002978729465723836, 0.002839809311566136, 0.020782163666402113, 0.1135634839972599,
    0.43829301028510853, 1.2533141373155001,
)
_CENTRE_BELOW = (
    3.20820940311425e-11, 7.148229384474523e-09, 1.4822091643776468e-07, 5.328401356955594e-06,
    4.620149658030272e-05, 0.0009396575128287467, 0.0037861302517835935, 0.05456429537562077,
    0.08790783821513118, 1.0,
)
# -ndtri(p), as a ratio in sqrt(-log p) - 3.2, up to -log p = 750.
_FAR_ABOVE = (
    1.7778576238700473e-07, 2.140125620555097e-05, 0.0008672159901090571, 0.016485887498283856,
    0.16857832971306144, 0.9809391565096461, 3.2404307574505578, 5.6309099477117925,
    3.971485998662293,
)
_FAR_BELOW = (
    2.2059670113033268e-15, 1.2571256119900423e-07, 1.4731025918497842e-05, 0.0005665036292257621,
    0.009882985324150956, 0.0887493764466961, 0.4254611710147509, 1.0340036596691438, 1.0,
)
# fmt: on
_LEAST_CENTRAL = 3.2e-5


def _scaled_tail(x: Tensor) -> Tensor:
    """``Φ(-|x|) exp(x² / 2)``."""
    r = 1 / (np.abs(x) + 5)
    return polynomial(_TAIL, 1 - 10 * r) * r


def _density(x: Tensor) -> Tensor:
    return np.exp(-0.5 * x**2) / math.sqrt(2 * math.pi)


def _ndtr(x: Tensor) -> Tensor:
    tail = _scaled_tail(x) * np.exp(-0.5 * x**2)
    return np.where(x == 0, 0.5, np.where(x < 0, tail, 1 - tail))


def _log_ndtr(x: Tensor) -> Tensor:
    scaled, exponent = _scaled_tail(x), -0.5 * x**2
    tail = scaled * np.exp(exponent)
    rest = 1 - tail
    # One logarithm serves both sides; the last term restores what `rest` rounded away.
    return np.log(np.where(x < 0, scaled, rest)) + np.where(x < 0, exponent, (1 - rest) - tail)


def _mills(x: Tensor) -> Tensor:
    scaled = _scaled_tail(x)
    shrink = np.where(x < 0, 1.0, np.exp(-0.5 * x**2))
    return shrink / (math.sqrt(2 * math.pi) * np.where(x < 0, scaled, 1 - scaled * shrink))


def _magnitude(central: Tensor, width: Tensor, log: Tensor) -> Tensor:
    """``|ndtri(p)|``, from ``|2p - 1|`` and the log of 4p(1 - p) or, far out, of the tail."""
    w, s = -log, np.sqrt(-log) - 3.2
    above = np.where(central, width * polynomial(_CENTRE_ABOVE, w), polynomial(_FAR_ABOVE, s))
    return above / np.where(central, polynomial(_CENTRE_BELOW, w), polynomial(_FAR_BELOW, s))


def _ndtri(p: Tensor) -> Tensor:
    tail = np.minimum(p, 1 - p)
    central = tail > _LEAST_CENTRAL
    log = np.log(np.where(central, 4 * tail * (1 - tail), tail))
    size = np.where(tail == 0, np.inf, _magnitude(central, 1 - 2 * tail, log))
    return np.where(p < 0.5, -size, size)


def _ndtri_exp(log_p: Tensor) -> Tensor:
    lower = log_p < -math.log(2)
    near = ndtri(np.where(lower, np.exp(log_p), -np.expm1(log_p)))
    # Beyond the range of floats, solve the tail's asymptotic series for x² by iteration.
    squared = goal = -2 * (log_p + HALF_LOG_TWO_PI)
    for _ in range(4):
        squared = goal - np.log(squared / polynomial((105, -15, 3, -1, 1), 1 / squared) ** 2)
    far = np.where(log_p == -np.inf, -np.inf, -np.sqrt(squared))
    return np.where(log_p < -700, far, np.where(lower, near, -near))


ndtr = primitive("ndtr", _ndtr, lambda out, x: _density(x), sigmoid=True)
#: ``φ(x) / Φ(x)``, the slope of `log_ndtr`.
mills = primitive("inverse_mills", _mills, lambda out, x: -out * (x + out))
log_ndtr = primitive("log_ndtr", _log_ndtr, lambda out, x: mills(x))
ndtri = primitive("ndtri", _ndtri, lambda out, p: 1 / _density(out))
ndtri_exp = primitive("ndtri_exp", _ndtri_exp, lambda out, log_p: 1 / mills(out))


def _normal_quantile(log_below: Tensor, log_above: Tensor) -> Tensor:
    lower = log_below < log_above
    return np.where(lower, 1.0, -1.0) * ndtri_exp(np.where(lower, log_below, log_above))


#: The point with these log probabilities below and above it.
normal_quantile = composed("normal_quantile", _normal_quantile)

_ERF_SLOPE = 2 / math.sqrt(math.pi)
erf = from_scipy("erf", lambda out, x: _ERF_SLOPE * np.exp(-(x**2)), c_function="erf", sigmoid=True)
erfc = from_scipy(
    "erfc", lambda out, x: -_ERF_SLOPE * np.exp(-(x**2)), c_function="erfc", sigmoid=True
)
