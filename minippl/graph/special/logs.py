"""Logarithms, log odds and their kin, in forms that neither overflow nor cancel."""

from __future__ import annotations

from typing import Any

import numpy as np

from minippl.graph import elementwise as ew
from minippl.graph.node import ONE, Node
from minippl.graph.special.define import composed, offer
from minippl.graph.traced import UFUNCS

softplus = offer("softplus", ew.softplus, ew.softplus.function)
expit = offer("expit", ew.expit, ew.expit.function)
log_expit = composed("log_expit", lambda x: -softplus(-x))


def _log_odds(p: Node) -> Node | None:
    """The `z` of a probability that was written as ``expit(z)`` or ``1 / (1 + exp(-z))``."""
    if p.op is ew.expit:
        return p.args[0]
    if p.op is ew.divide and p.args[0] is ONE and p.args[1].op is ew.add:
        for one, power in p.args[1].args, p.args[1].args[::-1]:
            if one is ONE and power.op is ew.exp:
                return -power.args[0]
    return None


def _log(x: Node) -> Node:
    if x.op is ew.exp:
        return x.args[0]
    if x.op.name == "ndtr":
        return UFUNCS["log_ndtr"](x.args[0])
    return ew.log(x) if (z := _log_odds(x)) is None else -ew.softplus(-z)


def _log1m(p: Node) -> Node:
    if p.op.name == "ndtr":
        return UFUNCS["log_ndtr"](-p.args[0])
    return ew.log1p(-p) if (z := _log_odds(p)) is None else -ew.softplus(z)


def _log_outcome(happened: Node, p: Node) -> Node:
    sign = 2 * happened - 1
    if p.op.name == "ndtr":
        return UFUNCS["log_ndtr"](sign * p.args[0])
    if (z := _log_odds(p)) is not None:
        return -ew.softplus(-sign * z)
    # One logarithm serves both outcomes; the last term restores what 1 - p rounded away.
    rest = 1 - p
    return ew.log(ew.where(happened, p, rest)) + ew.where(happened, 0, (1 - rest) - p)


#: For ``(x, p)``, ``log(p)`` where `x` is 1 and ``log(1 - p)`` where it is 0.
log_outcome = offer("log_outcome", _log_outcome, lambda x, p: np.where(x, np.log(p), np.log1p(-p)))

#: ``log(x)`` and ``log(1 - x)``. They undo a link function that made `x`, which saves both time
#: and the digits that it rounded away.
log = offer("log_of_link", _log, np.log)
log1m = offer("log1m", _log1m, lambda p: np.log1p(-p))

#: ``x * y``, but 0 wherever `x` is, even if `y` is infinite.
times = offer("absorbing_multiply", ew.absorbing_multiply, ew.absorbing_multiply.function)
xlogy = composed("xlogy", lambda x, y: times(x, log(y)))
xlog1py = composed("xlog1py", lambda x, y: times(x, log1m(-y)))


def _logit(p: Any) -> Any:
    central = np.abs(p - 0.5) < 0.25
    return np.where(central, np.log1p((2 * p - 1) / (1 - p)), log(p) - log1m(p))


def _log1mexp(x: Any) -> Any:
    # Rounding can leave the log of a probability just above 0.
    x = np.minimum(x, 0.0)
    return np.where(x > -np.log(2), np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


def _log_diff_exp(x: Any, y: Any) -> Any:
    return np.where(y == -np.inf, x, x + _log1mexp(y - x))


logit = composed("logit", _logit)
#: ``log(1 - exp(x))``.
log1mexp = composed("log1mexp", _log1mexp)
#: ``log(exp(x) - exp(y))``, or -inf if `y` is the larger.
log_diff_exp = composed("log_diff_exp", _log_diff_exp)
