"""Families of correlation and covariance matrices, and of their Cholesky factors."""

from __future__ import annotations

import numpy as np

from minippl.distributions import tables
from minippl.distributions.arrays import (
    Operand,
    Shape,
    Value,
    cholesky,
    fill_lower,
    gram,
    is_fixed_at,
    log_diagonal,
    solve_lower,
    spread,
    sum_over,
    transposed,
    with_axes,
)
from minippl.distributions.base import Distribution
from minippl.distributions.constraints import (
    Constraint,
    corr_cholesky,
    corr_matrix,
    lower_cholesky,
    positive,
    positive_definite,
)
from minippl.distributions.formulas import LOG_TWO, log_gamma_draws
from minippl.distributions.parameters import Requirement, as_size
from minippl.graph import special as sp


class LKJ(Distribution):
    """Correlation matrices with a density proportional to ``det ** (concentration - 1)``.

    Lewandowski, Kurowicka and Joe (2009): the partial correlations are independent betas.
    """

    params = {"concentration": positive}
    defaults = {"concentration": 1.0}
    support: Constraint = corr_matrix

    def __init__(
        self, dimension: int, concentration: Operand | None = None, **others: Operand | None
    ):
        self.dimension = as_size(dimension, f"{self.family}'s dimension")
        super().__init__(concentration, **others)

    def fixed_event_shape(self) -> Shape:
        return self.dimension, self.dimension

    def _beta_shapes(self, columns: np.ndarray) -> Value:
        """The concentration of the partial correlations in these columns."""
        return with_axes(self.concentration) + (self.dimension - 2 - columns) / 2

    def _log_volume(self) -> Value:
        columns = np.arange(self.dimension - 1)
        each = sp.log_beta(self._beta_shapes(columns), 0.5)
        return np.sum((self.dimension - 1 - columns) * each, axis=-1)

    def logp(self, x: Value) -> Value:
        if is_fixed_at(self.concentration, 1):
            return spread(-self._log_volume(), x[..., 0, 0])
        return 2 * (self.concentration - 1) * log_diagonal(cholesky(x)) - self._log_volume()

    def from_factor(self, factor: Value) -> Value:
        return np.where(np.eye(self.dimension, dtype=bool), 1.0, gram(factor))

    def _from_log_odds(self, z: Value, shape: Shape) -> Value:
        return self.from_factor(corr_cholesky.constrain(z / 2, shape)[0])

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        a, free = self._beta_shapes(np.tril_indices(shape[-1], -1)[1]), self.unit_shape(shape)
        return self._from_log_odds(
            log_gamma_draws(rng, a, free) - log_gamma_draws(rng, a, free), shape
        )

    def from_unit(self, u: Value, shape: Shape) -> tuple[Value, Value]:
        a = self._beta_shapes(np.tril_indices(shape[-1], -1)[1])
        return self._from_log_odds(
            tables.beta_quantile_logit(a, a, np.log(u), np.log1p(-u)), shape
        ), 0.0


class LKJCholesky(LKJ):
    """The lower Cholesky factor of an `LKJ` matrix."""

    support = corr_cholesky

    def logp(self, x: Value) -> Value:
        kernel = 2 * (self.concentration - 1) * log_diagonal(x)
        return kernel + corr_matrix.log_jacobian_of_gram(x) - self._log_volume()

    def from_factor(self, factor: Value) -> Value:
        return factor


class Wishart(Distribution):
    """The scatter of `concentration` normal vectors whose covariance is `scale_matrix`."""

    params = {
        "concentration": positive,
        "scale_matrix": positive_definite,
        "rate_matrix": positive_definite,
        "scale_tril": lower_cholesky,
    }
    one_of = ("scale_matrix", "rate_matrix", "scale_tril")
    support: Constraint = positive_definite

    def relations(self) -> list[Requirement]:
        room = self.concentration - (self.event_shape[-1] - 1)
        return [("concentration - (dimension - 1)", room, positive)]

    def scale_factor(self) -> Value:
        if self.scale_tril is not None:
            return self.scale_tril
        given = self.scale_matrix
        return cholesky(np.linalg.inv(self.rate_matrix) if given is None else given)

    def _halves(self, n: int) -> Value:
        """Half the degrees of freedom of each diagonal element of Bartlett's factor."""
        return (with_axes(self.concentration) - np.arange(n)) / 2

    def _log_kernel(self, outer: Value, inner: Value) -> Value:
        """What Wishart and its inverse share, in terms of the Cholesky factors of two matrices."""
        n, df = np.shape(outer)[-1], self.concentration
        trace = sum_over(solve_lower(inner, outer) ** 2, 2)
        log_gamma = np.sum(sp.log_gamma(self._halves(n)), axis=-1) + n * (n - 1) / 4 * np.log(np.pi)
        log_ratio = log_diagonal(outer) - log_diagonal(inner)
        return df * (log_ratio - n / 2 * LOG_TWO) - trace / 2 - log_gamma

    def logp_by_factor(self, factor: Value) -> Value:
        n = np.shape(factor)[-1]
        return self._log_kernel(factor, self.scale_factor()) - (n + 1) * log_diagonal(factor)

    def logp(self, x: Value) -> Value:
        return self.logp_by_factor(cholesky(x))

    def from_bartlett(self, standard: Value) -> Value:
        """The value that comes from the Cholesky factor of a Wishart matrix of unit scale."""
        return gram(self.scale_factor() @ standard)

    def _from_parts(self, gammas: Value, normals: Value) -> Value:
        n = np.shape(gammas)[-1]
        roots = with_axes(np.sqrt(2 * gammas))
        return self.from_bartlett(fill_lower(normals, n, -1) + np.eye(n) * roots)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        gammas = rng.standard_gamma(self._halves(shape[-1]), shape[:-1])
        return self._from_parts(gammas, rng.standard_normal(corr_cholesky.free_shape(shape)))

    def from_unit(self, u: Value, shape: Shape) -> tuple[Value, Value]:
        n = shape[-1]
        gammas = tables.gamma_quantile(self._halves(n), np.log(u[..., :n]), np.log1p(-u[..., :n]))
        return self._from_parts(gammas, sp.ndtri(u[..., n:])), 0.0


class WishartCholesky(Wishart):
    """The lower Cholesky factor of a `Wishart` matrix."""

    support = lower_cholesky

    def logp(self, x: Value) -> Value:
        return self.logp_by_factor(x) + positive_definite.log_jacobian_of_gram(x)

    def from_bartlett(self, standard: Value) -> Value:
        return self.scale_factor() @ standard


class InverseWishart(Wishart):
    """The inverse of a Wishart matrix whose scale is the inverse of `scale_matrix`."""

    def logp_by_factor(self, factor: Value) -> Value:
        n = np.shape(factor)[-1]
        return self._log_kernel(self.scale_factor(), factor) - (n + 1) * log_diagonal(factor)

    def from_bartlett(self, standard: Value) -> Value:
        return gram(self.scale_factor() @ transposed(np.linalg.inv(standard)))
