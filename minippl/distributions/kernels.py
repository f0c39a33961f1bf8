"""Covariance functions for `GaussianProcess`. They add and multiply, and numbers scale them."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from minippl.distributions.arrays import Operand, Value, outer, stack_last, with_axes
from minippl.distributions.constraints import Elements, nonnegative, positive, real_vector
from minippl.distributions.parameters import Parameterised, as_size
from minippl.errors import ModelError
from minippl.graph import as_value

__all__ = [
    "Constant",
    "ExpQuad",
    "Kernel",
    "Linear",
    "Matern12",
    "Matern32",
    "Matern52",
    "Periodic",
]

#: One column of the inputs, or several. None stands for all.
Columns = int | Sequence[int] | None

#: The spectrum of a periodic kernel is taken on a grid with this many points for each harmonic.
_POINTS_PER_HARMONIC = 8
#: Rounding in that spectrum stays below this share of the variance.
_ROUNDING = 1e-14
#: The size of the grid on which a spectrum is integrated.
_MOST_NODES, _MOST_NODES_PER_AXIS = 5000, 40


class WaveBasis(NamedTuple):
    """A box that holds the inputs, and the number of sine waves along each of its sides."""

    centre: np.ndarray
    half_width: np.ndarray
    counts: np.ndarray


class Features(NamedTuple):
    """A process as ``functions @ (scales * z)``, for standard normal `z`."""

    functions: Value
    scales: Value


class Shortfall(NamedTuple):
    """The shares of a kernel's variance that its basis misses."""

    kernel: Kernel
    #: For want of faster waves, and at the input that is nearest to the side of the box.
    in_detail: Value
    at_edge: Value = 0.0


class Kernel(Parameterised):
    """The base of every kernel. Inputs have a last axis that runs over their dimensions.

    A kernel of your own sets `params` and defines `between`.
    """

    # So that an array or a latent on the left of an operator leaves it to the kernel.
    __array_ufunc__ = None

    def between(self, a: Value, b: Value) -> Value:
        """The covariance of each pair of points. `a` and `b` broadcast to ``(..., n, m, dims)``."""
        raise ModelError(f"{self.family} must define between(self, a, b).")

    def __call__(self, x: Operand, other: Operand | None = None) -> Value:
        """The covariance matrix of the inputs `x`, or between them and `other`."""
        a = as_points(x, "A kernel's input")
        self.check_columns(a.shape[-1])
        return self.matrix(a, a if other is None else as_points(other, "A kernel's input"))

    def matrix(self, a: Value, b: Value) -> Value:
        """The covariance between two sets of points, each of the shape ``(..., n, dims)``."""
        found = self.between(a[..., :, None, :], b[..., None, :, :])
        return np.broadcast_to(found, np.broadcast_shapes(found.shape, (a.shape[-2], b.shape[-2])))

    def check_columns(self, count: int) -> None:
        """Raise `ModelError` unless it suits inputs with this many dimensions."""
        for part in self._kernels():
            part.check_columns(count)

    def expansion(self, x: np.ndarray, basis: WaveBasis) -> Features:
        """Its approximation by finitely many functions, at the points `x`."""
        raise ModelError(f"{self.family} has no approximation by a basis. Leave out basis=.")

    def shortfalls(self, x: np.ndarray, basis: WaveBasis) -> Iterator[Shortfall]:
        """What `expansion` misses of each kernel that it approximates."""
        for part in self._kernels():
            yield from part.shortfalls(x, basis)

    def bounded_columns(self, count: int) -> list[int]:
        """Those of so many columns in which `expansion` holds only inside the box."""
        return [column for part in self._kernels() for column in part.bounded_columns(count)]

    def _kernels(self) -> list[Kernel]:
        return [part for part in self.parts() if isinstance(part, Kernel)]

    def __add__(self, other: Kernel | Operand) -> Kernel:
        return KernelSum(self, _as_kernel(other))

    def __mul__(self, other: Kernel | Operand) -> Kernel:
        return KernelProduct(self, _as_kernel(other))

    __radd__, __rmul__ = __add__, __mul__


def as_points(x: Operand, label: str) -> Value:
    """Inputs with a row for each point."""
    points = as_value(x, label)
    if points.ndim not in (1, 2) or not points.size:
        raise ModelError(
            f"{label} must be a vector, or have a row for each point and a column for each "
            f"dimension, but has the shape {points.shape}."
        )
    return with_axes(points) if points.ndim == 1 else points


def _as_kernel(term: Kernel | Operand) -> Kernel:
    return term if isinstance(term, Kernel) else Constant(term)


class Constant(Kernel):
    """The same covariance, `variance`, for any two points. A number beside a kernel means this."""

    params = {"variance": nonnegative}

    def between(self, a: Value, b: Value) -> Value:
        return with_axes(self.variance, 2)

    def expansion(self, x: np.ndarray, basis: WaveBasis) -> Features:
        return Features(np.ones((len(x), 1)), with_axes(np.sqrt(self.variance)))


class _Pair(Kernel):
    def __init__(self, first: Kernel, second: Kernel):
        self.first, self.second = first, second
        super().__init__()


class KernelSum(_Pair):
    """The kernel of the sum of two independent processes."""

    def between(self, a: Value, b: Value) -> Value:
        return self.first.between(a, b) + self.second.between(a, b)

    def expansion(self, x: np.ndarray, basis: WaveBasis) -> Features:
        functions, scales = zip(self.first.expansion(x, basis), self.second.expansion(x, basis))
        return Features(_side_by_side(functions), _side_by_side(scales))


class KernelProduct(_Pair):
    """The product of two kernels."""

    def between(self, a: Value, b: Value) -> Value:
        return self.first.between(a, b) * self.second.between(a, b)

    def expansion(self, x: np.ndarray, basis: WaveBasis) -> Features:
        return _product([self.first.expansion(x, basis), self.second.expansion(x, basis)])


def _side_by_side(arrays: Sequence[Value]) -> Value:
    front = np.broadcast_shapes(*[x.shape[:-1] for x in arrays])
    return np.concatenate([np.broadcast_to(x, front + x.shape[-1:]) for x in arrays], axis=-1)


def _all_products(a: Value, b: Value) -> Value:
    table = outer(a, b)
    return np.reshape(table, (*table.shape[:-2], -1))


def _product(factors: Sequence[Features]) -> Features:
    return Features(*(functools.reduce(_all_products, own) for own in zip(*factors)))


class _OfColumns(Kernel):
    """A kernel that reads some `columns` of the inputs. A vector parameter runs over those."""

    def __init__(self, columns: Columns, **values: Operand):
        label = f"{self.family}'s columns"
        listed = [] if columns is None else np.ravel(columns).tolist()
        self.columns = [as_size(column, label, least=0) for column in listed]
        for name, value in values.items():
            if self.params[name].event_dim and value is not None:
                array = as_value(value, f"{self.family}'s {name}")
                values[name] = array if array.ndim else with_axes(array)
        super().__init__(**values)

    def check_columns(self, count: int) -> None:
        if max(self.columns, default=0) >= count:
            raise ModelError(
                f"{self.family} reads the columns {self.columns}, counted from 0, but the inputs "
                f"have {count}."
            )
        used = len(self.columns) or count
        for name, value, allowed in self.given():
            if allowed.event_dim and value.shape[-1] not in (1, used):
                raise ModelError(
                    f"{self.family}'s {name} has {value.shape[-1]} elements, but it reads {used} "
                    f"of the inputs' columns. For several processes, write {name}[:, None]."
                )

    def _read(self, x: Value) -> Value:
        return x[..., self.columns] if self.columns else x

    def _each_column(self, x: Value, *parameters: Value) -> Iterator[tuple[Value, ...]]:
        """Each column that it reads, with its element of each of the vector `parameters`."""
        own = self._read(x)
        for k in range(own.shape[-1]):
            yield own[..., k], *(value[..., k % value.shape[-1]] for value in parameters)


class _Stationary(_OfColumns):
    """A function of the distance between two points, in units of `length`."""

    params = {"length": Elements(positive), "scale": nonnegative}

    def __init__(self, length: Operand, scale: Operand = 1.0, *, columns: Columns = None):
        super().__init__(columns, length=length, scale=scale)

    def correlation(self, squared_distance: Value) -> Value:
        raise NotImplementedError

    def log_spectrum(self, squared_frequency: Value, dims: int) -> Value:
        """The log spectral density of `correlation`, at angular frequencies."""
        raise NotImplementedError

    def between(self, a: Value, b: Value) -> Value:
        columns = self._each_column(a - b, self.length)
        squares = sum(gap**2 / with_axes(length**2, 2) for gap, length in columns)
        return with_axes(self.scale**2, 2) * self.correlation(squares)

    def bounded_columns(self, count: int) -> list[int]:
        return self.columns or [*range(count)]

    def _log_power(self, waves: Sequence[np.ndarray]) -> Value:
        """The log spectral density, at unit scale, on the grid of these frequencies."""
        grid = np.stack(np.meshgrid(*waves, indexing="ij"), axis=-1).reshape(-1, len(waves))
        length = np.broadcast_to(self.length, (*self.length.shape[:-1], len(waves)))
        squares = np.sum((length[..., None, :] * grid) ** 2, axis=-1)
        log_volume = np.sum(np.log(length), axis=-1, keepdims=True)
        return log_volume + self.log_spectrum(squares, len(waves))

    def expansion(self, x: np.ndarray, basis: WaveBasis) -> Features:
        # Solin and Särkkä (2020), "Hilbert space methods for reduced-rank Gaussian process
        # regression": the waves that vanish on the sides of the box, weighted by the spectrum.
        waves, sines = [], []
        for column, centre, half_width, count in zip(self._read(x).T, *map(self._read, basis)):
            waves.append(np.arange(1, count + 1) * np.pi / (2 * half_width))
            phases = np.outer(column - centre + half_width, waves[-1])
            sines.append(np.sin(phases) / np.sqrt(half_width))
        scales = with_axes(self.scale) * np.exp(self._log_power(waves) / 2)
        return Features(functools.reduce(_all_products, sines), scales)

    def _share_below(self, limits: np.ndarray) -> np.ndarray:
        """The share of the variance at frequencies, in units of the length, below these limits."""
        dims = limits.shape[-1]
        count = min(int(_MOST_NODES ** (1 / dims)), _MOST_NODES_PER_AXIS)
        # The midpoint rule, in a variable that is linear near 0 and logarithmic in the tails.
        steps = np.arcsinh(limits)[..., None, :] / count
        nodes = steps * (np.indices((count,) * dims).reshape(dims, -1).T + 0.5)
        spectrum = np.exp(self.log_spectrum(np.sum(np.sinh(nodes) ** 2, axis=-1), dims))
        return np.sum(spectrum * np.prod(steps * np.cosh(nodes) / np.pi, axis=-1), axis=-1)

    def shortfalls(self, x: np.ndarray, basis: WaveBasis) -> Iterator[Shortfall]:
        centre, half_width, counts = map(self._read, basis)
        in_detail = 1 - self._share_below(self.length * counts * np.pi / (2 * half_width))
        # A side of the box acts as a mirror, whose image of each point is subtracted from it.
        to_image = 2 * np.maximum(half_width - np.abs(self._read(x) - centre).max(axis=0), 0)
        at_edge = self.correlation(np.min(to_image / self.length, axis=-1) ** 2)
        yield Shortfall(self, in_detail, at_edge)


class ExpQuad(_Stationary):
    """``scale² exp(-r² / 2)``, where r is the distance over `length`: very smooth functions.

    `length` is a number, or has one for each of the `columns` of the inputs that are read.
    """

    def correlation(self, squared_distance: Value) -> Value:
        return np.exp(-0.5 * squared_distance)

    def log_spectrum(self, squared_frequency: Value, dims: int) -> Value:
        return 0.5 * (dims * math.log(2 * math.pi) - squared_frequency)


class _Matern(_Stationary):
    smoothness: ClassVar[float]

    def polynomial(self, r: Value) -> Value:
        raise NotImplementedError

    def correlation(self, squared_distance: Value) -> Value:
        # The square root has no derivative at 0, where the correlation is 1 whatever the length.
        apart = squared_distance > 0
        r = np.sqrt(2 * self.smoothness * np.where(apart, squared_distance, 1.0))
        return np.where(apart, self.polynomial(r) * np.exp(-r), 1.0)

    def log_spectrum(self, squared_frequency: Value, dims: int) -> Value:
        nu, power = self.smoothness, self.smoothness + dims / 2
        log_peak = dims / 2 * math.log(2 * math.pi / nu) + math.lgamma(power) - math.lgamma(nu)
        return log_peak - power * np.log1p(squared_frequency / (2 * nu))


class Matern12(_Matern):
    """``scale² exp(-r)``, where r is the distance over `length`: rough functions."""

    smoothness = 0.5

    def polynomial(self, r: Value) -> Value:
        return 1.0


class Matern32(_Matern):
    """``scale² (1 + √3 r) exp(-√3 r)``: functions with one derivative."""

    smoothness = 1.5

    def polynomial(self, r: Value) -> Value:
        return 1 + r


class Matern52(_Matern):
    """``scale² (1 + √5 r + 5 r² / 3) exp(-√5 r)``: functions with two derivatives."""

    smoothness = 2.5

    def polynomial(self, r: Value) -> Value:
        return 1 + r + r**2 / 3


class Periodic(_OfColumns):
    """``scale² exp(-2 sin²(π d / period) / length²)`` at a distance d, over each column.

    `length` has no units: at 1 a cycle has about one peak, and below that more.
    """

    params = {"length": Elements(positive), "period": Elements(positive), "scale": nonnegative}

    def __init__(
        self, length: Operand, period: Operand, scale: Operand = 1.0, *, columns: Columns = None
    ):
        super().__init__(columns, length=length, period=period, scale=scale)

    def between(self, a: Value, b: Value) -> Value:
        squares = sum(
            (np.sin(np.pi * gap / with_axes(period, 2)) / with_axes(length, 2)) ** 2
            for gap, length, period in self._each_column(a - b, self.length, self.period)
        )
        return with_axes(self.scale**2, 2) * np.exp(-2 * squares)

    def _powers(self, length: Value, count: int) -> Value:
        """The shares of the variance in the harmonics from 0 to `count`."""
        points = _POINTS_PER_HARMONIC * (count + 4)
        angles = (np.arange(points) + 0.5) * np.pi / points
        cosines = np.cos(np.outer(angles, np.arange(count + 1))) * np.r_[1, [2] * count] / points
        return np.exp((np.cos(angles) - 1) / with_axes(length**2)) @ cosines + _ROUNDING

    def expansion(self, x: np.ndarray, basis: WaveBasis) -> Features:
        factors = [Features(np.ones((len(x), 1)), with_axes(self.scale))]
        columns = self._each_column(x, self.length, self.period)
        for (column, length, period), count in zip(columns, self._read(basis.counts)):
            angles = 2 * np.pi * np.outer(column, np.arange(count + 1)) / with_axes(period, 2)
            scales = np.sqrt(self._powers(length, count))
            functions = _side_by_side([np.cos(angles), np.sin(angles[..., 1:])])
            factors.append(Features(functions, _side_by_side([scales, scales[..., 1:]])))
        return _product(factors)

    def shortfalls(self, x: np.ndarray, basis: WaveBasis) -> Iterator[Shortfall]:
        columns = zip(self._each_column(x, self.length), self._read(basis.counts))
        kept = [np.sum(self._powers(length, count), axis=-1) for (_, length), count in columns]
        yield Shortfall(self, 1 - np.prod(stack_last(kept), axis=-1))


class Linear(_OfColumns):
    """``scale² (a - centre) · (b - centre)``: straight lines, with slopes ``Normal(0, scale)``."""

    params = {"scale": nonnegative, "centre": real_vector}

    def __init__(self, scale: Operand = 1.0, centre: Operand = 0.0, *, columns: Columns = None):
        super().__init__(columns, scale=scale, centre=centre)

    def between(self, a: Value, b: Value) -> Value:
        centre = self.centre[..., None, None, :]
        products = (self._read(a) - centre) * (self._read(b) - centre)
        return with_axes(self.scale**2, 2) * np.sum(products, axis=-1)

    def expansion(self, x: np.ndarray, basis: WaveBasis) -> Features:
        functions = self._read(x) - self.centre[..., None, :]
        return Features(functions, with_axes(self.scale) * np.ones(functions.shape[-1]))
