"""Normal and Student's t vectors of which only some elements are seen.

With the seen elements first, the leading block of the Cholesky factor is that of their marginal
distribution, and its other rows give the gaps conditionally. So one factor serves both.
"""

from __future__ import annotations

import numpy as np

from minippl.distributions.arrays import (
    Value,
    cholesky,
    diagonal,
    pad_last,
    solve_lower,
    with_axes,
)
from minippl.distributions.real_line import StudentT
from minippl.graph import special as sp


def _reordered(x: Value, order: np.ndarray) -> Value:
    """Each vector of `x` in its own order. `x` may have more leading axes than `order`."""
    x = np.broadcast_to(x, np.broadcast_shapes(np.shape(x), order.shape))
    return x[(..., *np.indices(order.shape, sparse=True)[:-1], order)]


def _factors(matrix: Value, order: np.ndarray) -> Value:
    """For each vector, the lower factor of its `matrix` with rows and columns in its order."""
    if np.ndim(matrix) == 2:  # each pattern of gaps is factorised once
        orders, pattern = np.unique(order.reshape(-1, order.shape[-1]), axis=0, return_inverse=True)
        factors = cholesky(matrix[orders[:, :, None], orders[:, None, :]])
        return factors[0] if len(orders) == 1 else factors[pattern.reshape(order.shape[:-1])]
    shape = (*order.shape, order.shape[-1])
    matrix = np.broadcast_to(matrix, np.broadcast_shapes(np.shape(matrix), shape))
    batch = np.indices(shape, sparse=True)[:-2]
    return cholesky(matrix[(..., *batch, order[..., :, None], order[..., None, :])])


class NormalGaps:
    """Normal vectors `x`, which are known where the fixed mask `seen` holds."""

    def __init__(self, loc: Value, covariance: Value, x: Value, seen: np.ndarray):
        self._x, self._loc, self._seen = x, loc, seen
        self._order = np.argsort(~seen, axis=-1, kind="stable")
        #: Which elements are seen, in the new order, and how many.
        self._first, self._count = np.sort(seen, axis=-1)[..., ::-1], seen.sum(axis=-1)
        self._factor = _factors(covariance, self._order)
        residual = np.where(self._first, _reordered(x - loc, self._order), 0.0)
        whitened = solve_lower(self._factor, with_axes(residual))[..., 0]
        self._whitened = np.where(self._first, whitened, 0.0)
        self._distance = np.sum(self._whitened**2, axis=-1)

    def _log_scale(self) -> Value:
        return np.sum(np.where(self._first, np.log(diagonal(self._factor)), 0.0), axis=-1)

    def marginal_logp(self) -> Value:
        """The log density of the seen elements of each vector."""
        return -0.5 * self._distance - (self._log_scale() + self._count * sp.HALF_LOG_TWO_PI)

    def _innovations(self, u: Value) -> Value:
        return sp.ndtri(u)

    def completed(self, u: Value) -> Value:
        """The vectors with their gaps drawn, from the uniform numbers that `u` has there."""
        z = np.where(self._first, self._whitened, self._innovations(_reordered(u, self._order)))
        residual = np.sum(self._factor * z[..., None, :], axis=-1)
        drawn = self._loc + _reordered(residual, np.argsort(self._order, axis=-1))
        return np.where(self._seen, self._x, drawn)


class StudentGaps(NormalGaps):
    """The same for Student's t with the scale matrix `scale`."""

    def __init__(self, df: Value, loc: Value, scale: Value, x: Value, seen: np.ndarray):
        super().__init__(loc, scale, x, seen)
        self._df = df

    def marginal_logp(self) -> Value:
        df, half = self._df, self._count / 2
        log_peak = sp.log_rising(df / 2, half) - half * np.log(np.pi * df) - self._log_scale()
        return log_peak - (df / 2 + half) * np.log1p(self._distance / df)

    def _innovations(self, u: Value) -> Value:
        return student_steps(np.where(self._first, 0.5, u), self._df, self._distance)


def student_steps(u: Value, df: Value, distance: Value = 0.0) -> Value:
    """A standard multivariate t from uniform numbers, after earlier elements at this `distance`.

    Given those before it, each element is Student's t with one more degree of freedom.
    """
    each_df = with_axes(df) + np.arange(np.shape(u)[-1])
    t = StudentT(each_df).icdf(u) / np.sqrt(each_df)
    log_growth = pad_last(np.cumsum(np.log1p(t[..., :-1] ** 2), axis=-1), before=0.0)
    return t * np.exp(log_growth / 2) * np.sqrt(with_axes(df + distance))
