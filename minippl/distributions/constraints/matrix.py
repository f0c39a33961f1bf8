"""Sets of square matrices, which lie in the last two axes."""

from __future__ import annotations

import numpy as np

from minippl.distributions.arrays import (
    Shape,
    Value,
    all_over,
    cholesky,
    diagonal,
    fill_lower,
    gram,
    transposed,
    with_axes,
)
from minippl.distributions.constraints.base import Constraint
from minippl.distributions.constraints.vector import TOLERANCE
from minippl.graph.special import softplus


class LowerCholesky(Constraint):
    """Lower triangular matrices with a positive diagonal."""

    event_dim = 2
    square = True

    def contains(self, x: Value) -> Value:
        entries = np.where(np.tri(np.shape(x)[-1], dtype=bool), np.isfinite(x), x == 0)
        return all_over(entries, 2) & np.all(diagonal(x) > 0, axis=-1)

    def describe(self) -> str:
        return "a lower triangular matrix with a positive diagonal"

    def free_shape(self, shape: Shape) -> Shape:
        return (*shape[:-2], shape[-1] * (shape[-1] + 1) // 2)

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        n = shape[-1]
        factor = fill_lower(z[..., n:], n, -1) + np.eye(n) * with_axes(np.exp(z[..., :n]))
        return factor, np.sum(z[..., :n])

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        rows, columns = np.tril_indices(x.shape[-1], -1)
        return np.concatenate([np.log(diagonal(x)), x[..., rows, columns]], axis=-1)


def factor_from_partials(partials: Value, log_rests: Value, n: int) -> tuple[Value, Value]:
    """The Cholesky factor with these partial correlations, and the log of each entry's room.

    `log_rests` is ``log(1 - partials**2)``, which the caller can compute without cancellation.
    """
    log_room = 0.5 * (fill_lower(log_rests, n, -1) @ np.tri(n, k=-1).T)
    return (fill_lower(partials, n, -1) + np.eye(n)) * np.exp(log_room), log_room


class CorrelationCholesky(LowerCholesky):
    """Cholesky factors of correlation matrices, by the tanh of their partial correlations."""

    def contains(self, x: Value) -> Value:
        unit_rows = np.all(np.abs(np.sum(x**2, axis=-1) - 1) <= TOLERANCE, axis=-1)
        return super().contains(x) & unit_rows

    def describe(self) -> str:
        return "the lower Cholesky factor of a correlation matrix"

    def free_shape(self, shape: Shape) -> Shape:
        return (*shape[:-2], shape[-1] * (shape[-1] - 1) // 2)

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        log_rests = 2 * (np.log(2) + z - softplus(2 * z))
        factor, log_room = factor_from_partials(np.tanh(z), log_rests, shape[-1])
        return factor, np.sum(log_rests) + np.sum(log_room * np.tri(shape[-1], k=-1))

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        rows, columns = np.tril_indices(x.shape[-1], -1)
        room = np.sqrt(x**2 @ np.tri(x.shape[-1]))
        return np.arctanh(x[..., rows, columns] / room[..., rows, columns])


class PositiveDefinite(Constraint):
    """Symmetric positive definite matrices, by their Cholesky factors."""

    event_dim = 2
    square = True
    factors = LowerCholesky()

    def contains(self, x: Value) -> Value:
        size = with_axes(np.abs(diagonal(x)))
        symmetric = np.abs(x - transposed(x)) <= TOLERANCE * (size + transposed(size))
        return all_over(symmetric, 2) & np.all(diagonal(cholesky(x)) > 0, axis=-1)

    def describe(self) -> str:
        return "a symmetric positive definite matrix"

    def free_shape(self, shape: Shape) -> Shape:
        return self.factors.free_shape(shape)

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        factor, log_jacobian = self.factors.constrain(z, shape)
        return gram(factor), log_jacobian + np.sum(self.log_jacobian_of_gram(factor))

    def log_jacobian_of_gram(self, factor: Value) -> Value:
        """For each factor, the log Jacobian of the map to its product with its transpose."""
        n = np.shape(factor)[-1]
        return np.sum(np.arange(n, 0, -1) * np.log(diagonal(factor)), axis=-1) + n * np.log(2)

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        return self.factors.unconstrain(cholesky(x))


class PositiveSemidefinite(Constraint):
    """Covariance matrices that may be singular. Only a parameter can be one."""

    event_dim = 2
    square = True

    def contains(self, x: Value) -> Value:
        room = np.where(diagonal(x) > 0, TOLERANCE * diagonal(x), 1.0 * (diagonal(x) == 0))
        # An element with no variance can have no covariance, however much room it is given.
        alone = all_over((with_axes(diagonal(x)) != 0) | (x == 0), 2)
        return alone & positive_definite.contains(x + with_axes(room) * np.eye(np.shape(x)[-1]))

    def describe(self) -> str:
        return "a symmetric positive semi-definite matrix"


class Correlation(PositiveDefinite):
    """Positive definite matrices with ones on the diagonal."""

    factors = CorrelationCholesky()

    def contains(self, x: Value) -> Value:
        return super().contains(x) & np.all(np.abs(diagonal(x) - 1) <= TOLERANCE, axis=-1)

    def describe(self) -> str:
        return "a correlation matrix"

    def log_jacobian_of_gram(self, factor: Value) -> Value:
        powers = np.arange(np.shape(factor)[-1] - 1, -1, -1)
        return np.sum(powers * np.log(diagonal(factor)), axis=-1)


lower_cholesky = LowerCholesky()
corr_cholesky = CorrelationCholesky()
positive_definite = PositiveDefinite()
positive_semidefinite = PositiveSemidefinite()
corr_matrix = Correlation()
