"""Logarithms, log odds and their kin, in forms that neither overflow nor cancel."""

from __future__ import annotations

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.special.define import composed, offer, primitive
from minippl.graph.traced import Tensor

softplus = offer("softplus", ew.softplus, ew.softplus.function)
expit = offer("expit", ew.expit, ew.expit.function)
log_expit = composed("log_expit", lambda x: -softplus(-x))


def log1m(p: Tensor) -> Tensor:
    return np.log1p(-p)


def _log_outcome(happened: Tensor, p: Tensor) -> Tensor:
    # One logarithm serves both outcomes; the last term restores what 1 - p rounded away.
    rest = 1 - p
    return np.log(np.where(happened, p, rest)) + np.where(happened, 0.0, (1 - rest) - p)


#: For ``(x, p)``, ``log(p)`` where `x` is 1 and ``log(1 - p)`` where it is 0. It is an operation
#: so that a rewrite can undo the link function that made `p`.
log_outcome = primitive(
    "log_outcome", _log_outcome, None, lambda out, x, p: 1 / np.where(x, p, p - 1)
)

#: ``x * y``, but 0 wherever `x` is, even if `y` is infinite.
times = offer("absorbing_multiply", ew.absorbing_multiply, ew.absorbing_multiply.function)
xlogy = composed("xlogy", lambda x, y: times(x, np.log(y)))
xlog1py = composed("xlog1py", lambda x, y: times(x, np.log1p(y)))


def _logit(p: Tensor) -> Tensor:
    central = np.abs(p - 0.5) < 0.25
    return np.where(central, np.log1p((2 * p - 1) / (1 - p)), np.log(p) - log1m(p))


def _log1mexp(x: Tensor) -> Tensor:
    # Rounding can leave the log of a probability just above 0.
    rest = -np.expm1(np.minimum(x, 0.0))
    return np.log(rest) + np.where(rest > 0.5, (1 - rest) - np.exp(x), 0.0)


def _log_diff_exp(x: Tensor, y: Tensor) -> Tensor:
    return np.where(y == -np.inf, x, x + log1mexp(y - x))


logit = composed("logit", _logit)
#: ``log(1 - exp(x))``.
log1mexp = primitive("log1mexp", _log1mexp, lambda out, x: np.exp(x) / np.expm1(np.minimum(x, 0.0)))
#: ``log(exp(x) - exp(y))``, or -inf if `y` is the larger.
log_diff_exp = composed("log_diff_exp", _log_diff_exp)
