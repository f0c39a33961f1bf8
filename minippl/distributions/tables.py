"""Quantiles of gamma and beta distributions from tables, for when their shapes are known.

SciPy finds each one by a search, which takes a hundred times as long as a small model's whole
likelihood. As a function of the probability's log odds, the quantile's log (or log odds) is smooth,
so short polynomial pieces give it almost to the last digit. The far tails still go to SciPy.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from minippl.distributions.arrays import Value
from minippl.graph import is_traced, take
from minippl.graph import special as sp

#: A table reaches these log odds on either side, in pieces of this width and degree.
_REACH, _WIDTH, _DEGREE = 24.0, 0.5, 9
_PIECES = round(2 * _REACH / _WIDTH)
#: A table that strays further than this, relative to 1 + its value, is not used.
_TOLERANCE = 1e-13
#: Each distinct shape needs a table of its own, which takes some milliseconds.
_MOST_TABLES = 16

#: From the shapes, and the log probabilities below and above, to the value that is tabulated.
Exact = Callable[..., Value]


def gamma_quantile(a: Value, log_below: Value, log_above: Value) -> Value:
    """The point of a standard gamma distribution with these log probabilities either side."""
    found = _looked_up(_log_gamma_quantile, (a,), log_below, log_above)
    if found is None:
        return sp.gamma_quantile(a, log_below, log_above)
    inside, log_x, tails = found
    return np.where(inside, np.exp(log_x), sp.gamma_quantile(a, *tails))


def beta_quantile_logit(a: Value, b: Value, log_below: Value, log_above: Value) -> Value:
    """The log odds of the point of a beta distribution with these log probabilities either side."""
    has_formula = any(not is_traced(x) and np.all(x == 1) for x in (a, b))
    found = (
        None if has_formula else _looked_up(sp.beta_quantile_logit, (a, b), log_below, log_above)
    )
    if found is None:
        return sp.beta_quantile_logit(a, b, log_below, log_above)
    inside, log_odds, tails = found
    return np.where(inside, log_odds, sp.beta_quantile_logit(a, b, *tails))


def _log_gamma_quantile(a: Value, log_below: Value, log_above: Value) -> Value:
    return np.log(sp.gamma_quantile(a, log_below, log_above))


def _looked_up(
    exact: Exact, shapes: tuple[Value, ...], log_below: Value, log_above: Value
) -> tuple[Value, Value, tuple[Value, Value]] | None:
    """Where the table holds, its values, and probabilities that make SciPy return at once there."""
    if not is_traced(log_below) or any(map(is_traced, shapes)):
        return None
    rows = np.stack(np.broadcast_arrays(*shapes), axis=-1).astype(float)
    distinct, which = np.unique(rows.reshape(-1, len(shapes)), axis=0, return_inverse=True)
    if not 0 < len(distinct) <= _MOST_TABLES:
        return None
    tables = [table for own in distinct if (table := _table(exact, *own.tolist())) is not None]
    if len(tables) < len(distinct):
        return None
    log_odds = log_below - log_above
    inside = np.abs(log_odds) < _REACH
    place = (np.where(inside, log_odds, 0.0) + _REACH) / _WIDTH
    piece = np.minimum(np.floor(place), _PIECES - 1)
    offset, index = 2 * (place - piece) - 1, piece + _PIECES * which.reshape(rows.shape[:-1])
    value: Value = 0.0
    for coefficients in np.hstack(tables):
        value = value * offset + take(coefficients, index)
    return inside, value, (np.where(inside, -np.inf, log_below), np.where(inside, 0.0, log_above))


@functools.lru_cache(maxsize=64)
def _table(exact: Exact, *shapes: float) -> np.ndarray | None:
    """A column of coefficients for each piece, highest power first; None if it is not accurate."""
    nodes = np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))
    offsets = np.append(nodes, [-1.0, 1.0])  # the error of such a fit is largest at the ends
    log_odds = (np.arange(_PIECES) + (offsets[:, None] + 1) / 2) * _WIDTH - _REACH
    with np.errstate(all="ignore"):
        values = exact(*shapes, -np.logaddexp(0, -log_odds), -np.logaddexp(0, log_odds))
    if not np.isfinite(values).all():
        return None
    powers = np.vander(offsets, _DEGREE + 1)
    coefficients = np.linalg.solve(powers[:-2], values[:-2])
    is_close = np.abs(powers @ coefficients - values) < _TOLERANCE * (1 + np.abs(values))
    return coefficients if is_close.all() else None
