"""Logs of probabilities that a link function made. Undoing it is quicker, and keeps the tails."""

from __future__ import annotations

from collections.abc import Callable

from minippl.graph import elementwise as ew
from minippl.graph.dispatch import UFUNCS
from minippl.graph.node import ONE, OPS, Node, Op

#: For each link function with ``f(-z) = 1 - f(z)``, the log of it.
_LOGS: dict[Op, Callable[[Node], Node]] = {
    ew.expit: lambda z: -ew.softplus(-z),
    OPS["ndtr"]: UFUNCS["log_ndtr"],
}


def log_of(p: Node) -> Node | None:
    """``log(p)``, if `p` is a link function or 1 minus one."""
    if p.op is ew.subtract and p.args[0] is ONE:
        return log_of_rest(p.args[1])
    return _LOGS[p.op](p.args[0]) if p.op in _LOGS else None


def log_of_rest(p: Node) -> Node | None:
    """``log(1 - p)``, if `p` is a link function."""
    return _LOGS[p.op](-p.args[0]) if p.op in _LOGS else None


def log_outcome(node: Node) -> Node:
    happened, p = node.args
    return _LOGS[p.op]((2 * happened - 1) * p.args[0]) if p.op in _LOGS else node


def logistic(quotient: Node) -> Node | None:
    """`expit`, if the quotient is the logistic function as people write it out."""
    top, bottom = quotient.args
    if bottom.op is ew.add and ONE in bottom.args:
        power = bottom.args[bottom.args[0] is ONE]
        if power.op is ew.exp and top in (ONE, power):
            return ew.expit(-power.args[0] if top is ONE else power.args[0])
    return None
