"""Traced values, primitive operations, derivatives and rewrites. It knows no probability."""

from minippl.graph import special
from minippl.graph.context import is_tracing
from minippl.graph.functions import (
    expm,
    logsumexp,
    scan,
    softmax,
    solve_triangular,
    stop_gradient,
    take,
)
from minippl.graph.integration import odeint
from minippl.graph.traced import Traced, as_value, is_traced

__all__ = [
    "Traced",
    "as_value",
    "expm",
    "is_traced",
    "is_tracing",
    "logsumexp",
    "odeint",
    "scan",
    "softmax",
    "solve_triangular",
    "special",
    "stop_gradient",
    "take",
]
