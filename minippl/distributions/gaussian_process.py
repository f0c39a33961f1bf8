"""The Gaussian process: exact, or by a finite basis of functions."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from minippl.distributions.arrays import (
    Operand,
    Shape,
    Value,
    cholesky,
    diagonal,
    gram,
    log_diagonal,
    solve_lower,
    transposed,
    with_axes,
)
from minippl.distributions.conditioning import NormalGaps
from minippl.distributions.constraints import Constraint, Elements, nonnegative, real, real_vector
from minippl.distributions.constraints.base import show
from minippl.distributions.kernels import Features, Kernel, Shortfall, WaveBasis, as_points
from minippl.distributions.parameters import as_shape
from minippl.distributions.process import Past, Prediction, Process, at_least, left_out
from minippl.distributions.vectors import FromStandardNormal, applied, solved
from minippl.errors import ModelError
from minippl.graph import as_value, is_traced
from minippl.graph import special as sp
from minippl.graph.axes import Labels, labels_of_value, merge_labels
from minippl.graph.traced import labels_on
from minippl.limits import check_memory

#: The least white noise, as a share of the mean variance. Without it a smooth kernel's matrix is
#: singular to rounding.
_JITTER = 1e-10


class _Whitened(Elements):
    """Real vectors, in the coordinates in which a process is standard normal."""

    def __init__(self, process: GaussianProcess):
        super().__init__(real)
        self._process = process

    def constrain(self, z: Value, shape: Shape) -> tuple[Value, Value]:
        factor = self._process.factor()
        log_jacobian = np.broadcast_to(log_diagonal(factor), shape[:-1])
        return self._process.mean + applied(factor, z), np.sum(log_jacobian)

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        return solved(self._process.factor(), x - self._process.mean)


class _Normal(NamedTuple):
    """``centre + root @ z``, for standard normal `z`."""

    centre: Value
    root: Value


class GaussianProcess(Process, FromStandardNormal):
    """A random function at the inputs `x`, with a covariance from `mp.kernels`, plus `noise`.

    `x` is a vector, or has a row for each point. `mean` and the standard deviation `noise` are
    numbers, or have one for each point. Observed, the function is integrated out.

    ``basis=m`` approximates it by `m` sine waves along each dimension of a box that is `boundary`
    times as wide as the fitted inputs. Its cost is then linear in the number of points.
    """

    params = {"x": Elements(real, 2), "mean": real_vector, "noise": Elements(nonnegative)}
    #: The keys that `anchors` may have.
    ANCHORS = ("inputs", "prior_mean", "noise_scale")

    def __init__(
        self,
        kernel: Kernel,
        x: Operand,
        mean: Operand = 0.0,
        noise: Operand | None = None,
        basis: int | Sequence[int] | None = None,
        *,
        boundary: float = 1.5,
    ):
        if not isinstance(kernel, Kernel):
            raise ModelError(
                "GaussianProcess first takes a kernel with its parameters, such as "
                f"mp.kernels.ExpQuad(length), but was given {kernel!r}."
            )
        points = as_points(x, "GaussianProcess's x")
        kernel.check_columns(points.shape[1])
        self.kernel, self.has_noise, self.is_whitened = kernel, noise is not None, False
        self.hidden = "latent" if self.has_noise else None
        self.basis = None if basis is None else _basis_around(points, basis, boundary)
        vectors = [(labels_on(x) or (None,))[:1], labels_on(mean), labels_on(noise)]
        self.point_labels = merge_labels(merge_labels(vectors[0], vectors[1]), vectors[2])
        mean = at_least(mean, 1, "GaussianProcess's mean")
        noise = at_least(0.0 if noise is None else noise, 1, "GaussianProcess's noise")
        super().__init__(points, mean, noise)

    @property
    def support(self) -> Constraint:
        return _Whitened(self) if self.is_whitened else real_vector

    def whitened(self) -> Self:
        """The same, with unconstrained coordinates that are standard normal."""
        new = copy.copy(self)
        new.is_whitened = True
        return new

    def free_logp(self, z: Value, shape: Shape) -> Value | None:
        if not self.is_whitened:
            return None
        return np.sum(-0.5 * z**2 - sp.HALF_LOG_TWO_PI, axis=-1) - log_diagonal(self.factor())

    def fixed_event_shape(self) -> Shape:
        return self.x.shape[-2:-1]

    def check_sizes(self) -> None:
        (count,) = self.fixed_event_shape()
        for name in "mean", "noise":
            if (own := getattr(self, name).shape[-1]) not in (1, count):
                raise ModelError(
                    f"GaussianProcess's {name} has {own} elements, but its x has {count} points."
                )

    def value_labels(self) -> Labels | None:
        own = merge_labels(labels_of_value(self.kernel.labels(), 0, 1), self.point_labels)
        return own if own and any(axis is not None for axis in own) else None

    def working_size(self, fitted: int) -> int:
        count = self.x.shape[-2] + fitted
        if self.basis is None:
            return 4 * count**2
        functions = self.expansion(self.x[:1]).scales.shape[-1]
        return 4 * (count + functions) * functions

    def within(self, basis: WaveBasis) -> Self:
        """The same, with a basis that was laid around other inputs."""
        self._check_columns(len(basis.centre))
        bounded = self.kernel.bounded_columns(len(basis.centre))
        outside = np.any((np.abs(self.x - basis.centre) >= basis.half_width)[:, bounded], axis=1)
        if outside.any():
            ends = (show(np.squeeze(basis.centre + side * basis.half_width)) for side in (-1, 1))
            raise ModelError(
                f"The input {show(np.squeeze(self.x[outside][0]))} is beyond the reach of the "
                f"fitted basis, which is from {' to '.join(ends)}. Fit with a larger boundary=, "
                "and a basis= that is larger in proportion."
            )
        new = copy.copy(self)
        new.basis = basis
        return new

    def _check_columns(self, fitted: int) -> None:
        if fitted != self.x.shape[-1]:
            raise ModelError(
                f"Its inputs had {fitted} columns in the fit, and now have {self.x.shape[-1]}."
            )

    def expansion(self, x: np.ndarray | None = None) -> Features:
        """The basis functions at `x`, by default its own inputs, and their scales."""
        assert self.basis is not None
        return self.kernel.expansion(self.x if x is None else x, self.basis)

    def shortfalls(self) -> list[Shortfall]:
        """What the basis misses of each kernel."""
        return [] if self.basis is None else [*self.kernel.shortfalls(self.x, self.basis)]

    def _covariance(self) -> Value:
        count = self.x.shape[-2]
        check_memory(4 * 8 * count**2, f"A process at {count:,} points", "Give it basis=.")
        covariance = self.kernel.matrix(self.x, self.x)
        white = np.maximum(self.noise**2, _jitter(covariance))
        return covariance + with_axes(white) * np.eye(count)

    def factor(self, seen: np.ndarray | None = None) -> Value:
        """The Cholesky factor of the covariance, in which each gap is a standard normal."""
        covariance = self._covariance()
        if seen is not None and not seen.all():
            both_seen = with_axes(seen) & seen[..., None, :]
            covariance = np.where(both_seen, covariance, np.eye(seen.shape[-1]))
        return cholesky(covariance)

    def defines(self, name: str) -> bool:
        return self.basis is None if name == "completed" else super().defines(name)

    def completed(self, x: Value, seen: np.ndarray, u: Value) -> Value:
        if self.basis is not None:
            return super().completed(x, seen, u)
        return NormalGaps(self.mean, self._covariance(), x, seen).completed(u)

    def _residual(self, x: Value, seen: np.ndarray) -> Value:
        return x - self.mean if seen.all() else np.where(seen, x, 0.0) - seen * self.mean

    def _weights_given(self, residual: Value, seen: np.ndarray) -> tuple[Value, Value]:
        """The factor L of the precision of the basis's weights, and Lᵀ times their mean."""
        if not self.has_noise:
            raise ModelError(
                "With basis= and no noise=, a GaussianProcess has no density. Give it noise=, or "
                "pass it straight to mp.sample."
            )
        functions, scales = self.expansion()
        counted = transposed(functions if seen.all() else with_axes(seen) * functions)
        if self.noise.shape[-1] == 1:  # the sums over the points may then need no latent
            products = counted @ functions / with_axes(self.noise**2)
            pull = applied(transposed(functions), residual) / self.noise**2
        else:
            products = counted @ (functions / with_axes(self.noise**2))
            pull = applied(transposed(functions), residual / self.noise**2)
        precision = with_axes(scales) * products * scales[..., None, :] + np.eye(scales.shape[-1])
        factor = cholesky(precision)
        return factor, solved(factor, scales * pull)

    def marginal_logp(self, x: Value, seen: np.ndarray) -> Value:
        residual, log_peak = self._residual(x, seen), -sp.HALF_LOG_TWO_PI * np.sum(seen, axis=-1)
        if self.basis is None:
            factor = self.factor(seen)
            squares = np.sum(solved(factor, residual) ** 2, axis=-1)
            return log_peak - log_diagonal(factor) - 0.5 * squares
        factor, explained = self._weights_given(residual, seen)
        squares = np.sum((residual / self.noise) ** 2, axis=-1) - np.sum(explained**2, axis=-1)
        log_peak = log_peak - np.sum(seen * np.log(self.noise), axis=-1)
        return log_peak - log_diagonal(factor) - 0.5 * squares

    def pointwise(self, x: Value, seen: np.ndarray) -> Value:
        residual = self._residual(x, seen)
        if self.basis is None:
            inverse = solve_lower(self.factor(seen), np.eye(np.shape(x)[-1]))
            score = applied(transposed(inverse), applied(inverse, residual))
            return seen * left_out(score, np.sum(inverse**2, axis=-2))
        centre, variance = self._moments(self._scaled_weights(residual, seen))
        precision = (1 - seen * variance / self.noise**2) / self.noise**2
        return seen * left_out((residual - centre) / self.noise**2, precision)

    def _scaled_weights(self, residual: Value, seen: np.ndarray) -> _Normal:
        """The distribution of the coefficients of the basis functions, given the residuals."""
        factor, explained = self._weights_given(residual, seen)
        inverse = solve_lower(factor, np.eye(factor.shape[-1]))
        root = with_axes(self.expansion().scales) * transposed(inverse)
        return _Normal(applied(root, explained), root)

    def _moments(self, weights: _Normal) -> tuple[Value, Value]:
        """The mean and the variance at each input of the sum of the basis functions."""
        functions = self.expansion().functions
        return applied(functions, weights.centre), np.sum((functions @ weights.root) ** 2, axis=-1)

    def unit_shape(self, shape: Shape) -> Shape:
        if self.basis is None:
            return shape
        return (*shape[:-1], self.expansion().scales.shape[-1] + self.has_noise * shape[-1])

    def from_normal(self, z: Value, shape: Shape) -> Value:
        if self.basis is None:
            return self.mean + applied(self.factor(), z)
        functions, scales = self.expansion()
        count = scales.shape[-1]
        values = self.mean + applied(functions, scales * z[..., :count])
        return values + self.noise * z[..., count:] if self.has_noise else values

    def anchors(self) -> dict[str, Value]:
        varying = {"prior_mean": self.mean, "noise_scale": self.noise}
        return {"inputs": self.x} | {key: x for key, x in varying.items() if x.shape[-1] > 1}

    def _as_fitted(self, past: Past) -> Self:
        """The same process at the inputs of its `past`."""
        anchors = {"prior_mean": self.mean, "noise_scale": self.noise} | past.anchors
        fitted = self.replace(
            x=anchors["inputs"], mean=anchors["prior_mean"], noise=anchors["noise_scale"]
        )
        self._check_columns(fitted.x.shape[-1])
        fitted.check_sizes()
        return fitted

    def _weights_after(self, past: Past | None) -> _Normal:
        if past is None:
            scales = self.expansion().scales
            return _Normal(0.0, with_axes(scales) * np.eye(scales.shape[-1]))
        fitted, seen = self._as_fitted(past), ~np.isnan(past.values)
        return fitted._scaled_weights(fitted._residual(past.values, seen), seen)

    def _explained_by(self, past: Past | None) -> _Normal:
        """The mean that the `past` gives the exact function, and a root of the covariance lost."""
        if past is None:
            return _Normal(0.0, np.zeros((self.x.shape[-2], 0)))
        fitted, seen = self._as_fitted(past), ~np.isnan(past.values)
        factor, cross = fitted.factor(seen), self.kernel.matrix(fitted.x, self.x)
        shared = transposed(solve_lower(factor, with_axes(seen) * cross))
        return _Normal(applied(shared, solved(factor, fitted._residual(past.values, seen))), shared)

    def _repeated(self, past: Past, shape: Shape) -> np.ndarray:
        """The values of a latent at those inputs that were fitted, and NaN at the others."""
        fitted = self._as_fitted(past)
        residual = past.values - fitted.mean
        if not np.array_equal(self.x, fitted.x):
            same = np.all(self.x[..., :, None, :] == fitted.x[..., None, :, :], axis=-1)
            source = np.broadcast_to(np.argmax(same, axis=-1), shape)
            residual = np.broadcast_to(residual, (*shape[:-1], same.shape[-1]))
            residual = np.where(same.any(axis=-1), np.take_along_axis(residual, source, -1), np.nan)
        return np.broadcast_to(self.mean + residual, shape)

    def _function(self, rng: np.random.Generator, batch: Shape, past: Past | None) -> np.ndarray:
        """Draws of the function without its noise."""
        if self.basis is None:
            (centre, lost), prior = self._explained_by(past), self.kernel.matrix(self.x, self.x)
            jitter = with_axes(_jitter(prior)) * np.eye(prior.shape[-1])
            root = cholesky(prior - gram(lost) + jitter)
        else:
            centre, root = self._weights_after(past)
        drawn = centre + applied(root, rng.standard_normal((*batch, root.shape[-1])))
        return self.mean + (applied(self.expansion().functions, drawn) if self.basis else drawn)

    def predict(self, rng: np.random.Generator, shape: Shape, past: Past | None) -> Prediction:
        kept = np.nan if past is None or past.observed else self._repeated(past, shape)
        if not np.isnan(kept).any():
            return Prediction(np.asarray(kept))
        function = self._function(rng, shape[:-1], past)
        values = function + self.noise * rng.standard_normal(shape)
        return Prediction(np.where(np.isnan(kept), values, kept), function)

    def _moments_after(self, past: Past) -> tuple[Value, Value]:
        """The mean and the variance of the function at each input, given the `past`."""
        if self.basis is not None:
            centre, variance = self._moments(self._weights_after(past))
            return self.mean + centre, variance
        (centre, lost), points = self._explained_by(past), self.x[..., None, :]
        prior = self.kernel.between(points, points)[..., 0]
        return self.mean + centre, np.maximum(prior - np.sum(lost**2, axis=-1), 0.0)

    def held_out(self, x: np.ndarray, past: Past) -> np.ndarray:
        """The log density of each of the new data `x`, given the fitted data alone."""
        centre, variance = self._moments_after(past)
        precision = 1 / (variance + self.noise**2)
        return left_out((x - centre) * precision, precision)

    def conditional(
        self, y: Operand, x: Operand, mean: Operand | None = None
    ) -> tuple[Value, Value]:
        """The mean and the standard deviation of the function at the inputs `x`, given data `y`.

        A prior mean that varies from point to point must be given at `x` too, as `mean`.
        """
        data = as_value(y, "The data of a GaussianProcess")
        if is_traced(data) or data.shape[-1:] != self.event_shape:
            raise ModelError(f"y must be data at the {self.event_shape[0]} inputs of the process.")
        if mean is None and self.mean.shape[-1] > 1:
            raise ModelError("The mean of this GaussianProcess varies. Give it at x too, as mean=.")
        points = as_points(x, "GaussianProcess's x")
        own = self.mean if mean is None else at_least(mean, 1, "GaussianProcess's mean")
        moved = self.replace(x=points, mean=own, noise=np.zeros(1))
        moved.validate()
        moved = moved if self.basis is None else moved.within(self.basis)
        anchors = dict(zip(self.ANCHORS, (self.x, self.mean, self.noise)))
        centre, variance = moved._moments_after(Past(data, anchors))
        return centre, np.sqrt(variance)


def _jitter(covariance: Value) -> Value:
    return _JITTER * np.mean(diagonal(covariance), axis=-1, keepdims=True)


def _basis_around(x: Value, counts: int | Sequence[int], boundary: float) -> WaveBasis:
    if is_traced(x):
        raise ModelError("A GaussianProcess with basis= needs inputs x that depend on no latent.")
    listed = as_shape(np.ravel(counts).tolist(), "GaussianProcess's basis")
    if len(listed) not in (1, x.shape[1]) or min(listed) < 1:
        raise ModelError(
            "GaussianProcess's basis must be a positive number of functions, or one for each of "
            f"the {x.shape[1]} columns of x, not {counts!r}."
        )
    width = as_value(boundary, "GaussianProcess's boundary")
    if is_traced(width) or width.ndim or not 1 < width < np.inf:
        raise ModelError(f"GaussianProcess's boundary must be a number above 1, not {show(width)}.")
    low, high = x.min(axis=0), x.max(axis=0)
    half_width = np.where(high > low, (high - low) / 2, 1.0) * width
    return WaveBasis((low + high) / 2, half_width, np.broadcast_to(listed, low.shape))
