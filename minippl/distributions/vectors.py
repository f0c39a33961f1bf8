"""Families of real vectors: the normal, Student's t, and normals with a structure."""

from __future__ import annotations

import numpy as np

from minippl.distributions.arrays import (
    Lengths,
    Operand,
    Shape,
    Value,
    cholesky,
    gram,
    log_diagonal,
    solve_lower,
    sum_over,
    transposed,
    with_axes,
)
from minippl.distributions.base import Distribution
from minippl.distributions.conditioning import NormalGaps, StudentGaps, student_steps
from minippl.distributions.constraints import (
    Constraint,
    Elements,
    Interval,
    ZeroSum,
    lower_cholesky,
    nonnegative,
    positive,
    positive_definite,
    real_vector,
)
from minippl.distributions.parameters import as_shape
from minippl.errors import ModelError
from minippl.graph import is_traced
from minippl.graph import special as sp


def applied(matrix: Value, x: Value) -> Value:
    """``matrix @ x`` for each vector in `x`."""
    return x @ transposed(matrix) if np.ndim(matrix) == 2 else (matrix @ with_axes(x))[..., 0]


def solved(factor: Value, x: Value) -> Value:
    """``factor⁻¹ x`` for each vector in `x`, where `factor` is lower triangular."""
    if np.ndim(factor) > 2:
        return solve_lower(factor, with_axes(x))[..., 0]
    columns = np.reshape(x, (-1, np.shape(x)[-1])).T
    return np.reshape(solve_lower(factor, columns).T, np.shape(x))


class FromStandardNormal(Distribution):
    """A family that is a function of independent standard normal values."""

    def from_normal(self, z: Value, shape: Shape) -> Value:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.from_normal(rng.standard_normal(self.unit_shape(shape)), shape)

    def from_unit(self, u: Value, shape: Shape) -> tuple[Value, Value]:
        return self.from_normal(sp.ndtri(u), shape), 0.0


class AroundLoc(Distribution):
    """A family of vectors with a centre `loc`, which may be one number, and one square matrix."""

    support = real_vector

    def _bind(self, args: tuple[Operand | None, ...], kwargs: dict[str, Operand | None]) -> None:
        super()._bind(args, kwargs)
        self.loc: Value = self.loc if self.loc.ndim else with_axes(self.loc)

    def fixed_event_shape(self) -> Shape:
        return next(np.shape(x)[-1:] for _, x, allowed in self.given() if allowed.event_dim == 2)

    def check_sizes(self) -> None:
        (n,), length = self.fixed_event_shape(), self.loc.shape[-1]
        if length not in (1, n):
            raise ModelError(
                f"{self.family}'s loc has {length} elements, but its matrix is {n} × {n}."
            )

    def factor(self) -> Value:
        """The lower Cholesky factor of the covariance or scale matrix."""
        if self.scale_tril is not None:
            return self.scale_tril
        return cholesky(getattr(self, self.one_of[0]))

    def given_seen(self, x: Value, seen: np.ndarray) -> NormalGaps:
        """What follows from the elements of `x` that were seen."""
        raise NotImplementedError

    def marginal_logp(self, x: Value, seen: np.ndarray) -> Value:
        return self.given_seen(x, seen).marginal_logp()

    def completed(self, x: Value, seen: np.ndarray, u: Value) -> Value:
        return self.given_seen(x, seen).completed(u)


class MultivariateNormal(AroundLoc, FromStandardNormal):
    """The normal by its covariance, its precision or the Cholesky factor of its covariance."""

    params = {
        "loc": real_vector,
        "covariance_matrix": positive_definite,
        "precision_matrix": positive_definite,
        "scale_tril": lower_cholesky,
    }
    defaults = {"loc": 0.0}
    one_of = ("covariance_matrix", "precision_matrix", "scale_tril")

    def logp(self, x: Value) -> Value:
        if self.precision_matrix is None:
            factor = self.factor()
            z, log_scale = solved(factor, x - self.loc), log_diagonal(factor)
        else:
            factor = cholesky(self.precision_matrix)
            z, log_scale = applied(transposed(factor), x - self.loc), -log_diagonal(factor)
        return -0.5 * np.sum(z**2, axis=-1) - (log_scale + np.shape(x)[-1] * sp.HALF_LOG_TWO_PI)

    def from_normal(self, z: Value, shape: Shape) -> Value:
        if self.precision_matrix is None:
            return self.loc + applied(self.factor(), z)
        return self.loc + applied(cholesky(np.linalg.inv(self.precision_matrix)), z)

    def given_seen(self, x: Value, seen: np.ndarray) -> NormalGaps:
        if self.precision_matrix is not None:
            return NormalGaps(self.loc, np.linalg.inv(self.precision_matrix), x, seen)
        covariance = self.covariance_matrix if self.scale_tril is None else gram(self.scale_tril)
        return NormalGaps(self.loc, covariance, x, seen)


class MultivariateStudentT(AroundLoc):
    """Student's t by its scale matrix or that matrix's Cholesky factor."""

    params = {
        "df": positive,
        "loc": real_vector,
        "scale_tril": lower_cholesky,
        "scale_matrix": positive_definite,
    }
    defaults = {"loc": 0.0}
    one_of = ("scale_matrix", "scale_tril")

    def logp(self, x: Value) -> Value:
        df, n, factor = self.df, np.shape(x)[-1], self.factor()
        distance = np.sum(solved(factor, x - self.loc) ** 2, axis=-1)
        log_peak = sp.log_rising(df / 2, n / 2) - n / 2 * np.log(np.pi * df) - log_diagonal(factor)
        return log_peak - (df + n) / 2 * np.log1p(distance / df)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        stretch = with_axes(np.sqrt(self.df / rng.chisquare(self.df, shape[:-1])))
        return self.loc + applied(self.factor(), stretch * rng.standard_normal(shape))

    def from_unit(self, u: Value, shape: Shape) -> tuple[Value, Value]:
        return self.loc + applied(self.factor(), student_steps(u, self.df)), 0.0

    def given_seen(self, x: Value, seen: np.ndarray) -> NormalGaps:
        scale = gram(self.scale_tril) if self.scale_matrix is None else self.scale_matrix
        return StudentGaps(self.df, self.loc, scale, x, seen)


class ZeroSumNormal(FromStandardNormal):
    """Independent ``Normal(0, scale)`` values, given that they sum to 0 along each event axis.

    `event_shape` gives those axes. By default there is one, the last axis of the variable.
    """

    params = {"scale": positive}
    defaults = {"scale": 1.0}

    def __init__(
        self,
        scale: Operand | None = None,
        event_shape: Lengths | None = None,
        **others: Operand | None,
    ):
        label = "ZeroSumNormal's event_shape"
        self.lengths = None if event_shape is None else as_shape(event_shape, label)
        super().__init__(scale, **others)

    @property
    def support(self) -> Constraint:
        return ZeroSum(len(self.lengths) if self.lengths else 1)

    def fixed_event_shape(self) -> Shape | None:
        return self.lengths

    def logp(self, x: Value) -> Value:
        axes = self.support.event_dim
        free = np.prod(self.support.free_shape(np.shape(x))[-axes:])
        log_peak = -free * (np.log(self.scale) + sp.HALF_LOG_TWO_PI)
        return log_peak - 0.5 * sum_over(x**2, axes) / self.scale**2

    def from_normal(self, z: Value, shape: Shape) -> Value:
        return with_axes(self.scale, self.support.event_dim) * self.support.constrain(z, shape)[0]


class CAR(AroundLoc, FromStandardNormal):
    """The conditional autoregression on a map with the symmetric adjacency `adj_matrix`, A.

    Its precision is ``conditional_precision * (D - correlation * A)``, where D holds A's row sums.
    """

    params = {
        "loc": real_vector,
        "correlation": Interval(-1, 1, (False, False)),
        "conditional_precision": positive,
        "adj_matrix": Elements(nonnegative, 2),
    }

    def check_sizes(self) -> None:
        links = self.adj_matrix
        usable = not is_traced(links) and links.ndim == 2 and np.array_equal(links, links.T)
        if not usable or links.diagonal().any() or not links.any(axis=1).all():
            raise ModelError(
                "CAR's adj_matrix must be one fixed symmetric matrix with zeros on its diagonal, "
                "in which every place has a neighbour."
            )
        super().check_sizes()

    def _scaled_links(self) -> tuple[np.ndarray, np.ndarray]:
        """The row sums D, and ``D^-½ A D^-½``."""
        degrees = self.adj_matrix.sum(axis=1)
        return degrees, self.adj_matrix / np.sqrt(np.outer(degrees, degrees))

    def logp(self, x: Value) -> Value:
        (degrees, scaled), r = self._scaled_links(), x - self.loc
        i, j = np.nonzero(np.triu(self.adj_matrix))
        shared = 2 * np.sum(self.adj_matrix[i, j] * r[..., i] * r[..., j], axis=-1)
        energy = np.sum(degrees * r**2, axis=-1) - self.correlation * shared
        shrink = np.log1p(-with_axes(self.correlation) * np.linalg.eigvalsh(scaled))
        log_det = np.sum(shrink + np.log(degrees), axis=-1)
        log_peak = degrees.size * (0.5 * np.log(self.conditional_precision) - sp.HALF_LOG_TWO_PI)
        return log_peak + 0.5 * (log_det - self.conditional_precision * energy)

    def from_normal(self, z: Value, shape: Shape) -> Value:
        degrees, scaled = self._scaled_links()
        spectrum, modes = np.linalg.eigh(scaled)
        precision = with_axes(self.conditional_precision) * (
            1 - with_axes(self.correlation) * spectrum
        )
        return self.loc + applied(modes, z / np.sqrt(precision)) / np.sqrt(degrees)

    def given_seen(self, x: Value, seen: np.ndarray) -> NormalGaps:
        links = self.adj_matrix
        shape = np.diag(links.sum(axis=1)) - with_axes(self.correlation, 2) * links
        covariance = np.linalg.inv(with_axes(self.conditional_precision, 2) * shape)
        return NormalGaps(self.loc, covariance, x, seen)
