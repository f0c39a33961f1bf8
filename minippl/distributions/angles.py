"""Families of angles in radians. They take any finite angle, and give one from -π to π."""

from __future__ import annotations

import numpy as np

from minippl.distributions.arrays import Shape, Value, with_axes
from minippl.distributions.constraints import Interval, circular, nonnegative, real
from minippl.distributions.tails import FromBothTails
from minippl.graph import logsumexp, stop_gradient
from minippl.graph import special as sp


class Angular(FromBothTails):
    """A family that falls away symmetrically from the direction `loc`."""

    support = circular

    def log_arc(self, start: Value, end: Value) -> Value:
        """The log probability between two offsets from `loc`, with 0 ≤ start < end ≤ π."""
        raise NotImplementedError

    def _log_between(self, start: Value, end: Value) -> Value:
        """A sum over the half turns from `loc` that the arc meets, so that nothing cancels."""
        centre, turns = circular.wrap(self.loc), np.pi * np.arange(-2, 2)
        first = np.clip(with_axes(start - centre) - turns, 0, np.pi)
        last = np.clip(with_axes(end - centre) - turns, 0, np.pi)
        rising, met = np.arange(4) % 2 == 1, last > first
        near, far = np.where(rising, np.pi - last, first), np.where(rising, np.pi - first, last)
        pieces = self.log_arc(np.where(met, near, 0.0), np.where(met, far, 1.0))
        return logsumexp(np.where(met, pieces, -np.inf), axis=-1)

    def _log_tails(self, x: Value) -> tuple[Value, Value]:
        return self._log_between(-np.pi, x), self._log_between(x, np.pi)


def _log_von_mises(offset: Value, concentration: Value) -> Value:
    return -2 * concentration * np.sin(offset / 2) ** 2 - np.log(2 * np.pi * sp.i0e(concentration))


class VonMises(Angular):
    """The density proportional to ``exp(concentration * cos(x - loc))``."""

    params = {"loc": real, "concentration": nonnegative}

    def logp(self, x: Value) -> Value:
        return _log_von_mises(x - self.loc, self.concentration)

    def log_arc(self, start: Value, end: Value) -> Value:
        # Gauss-Legendre quadrature, as far as the density takes to fall by a factor of e⁴⁰.
        kappa = with_axes(self.concentration)
        height = np.sin(start / 2) ** 2 + 20 / kappa
        faded = np.where(height < 1, 2 * np.arcsin(np.sqrt(height)), np.inf)
        half = (np.minimum(end, stop_gradient(faded)) - start) / 2
        nodes, weights = np.polynomial.legendre.leggauss(32)
        terms = _log_von_mises(with_axes(start) + with_axes(half) * (1 + nodes), with_axes(kappa))
        return logsumexp(terms + np.log(weights), axis=-1) + np.log(half)

    def from_unit(self, u: Value, shape: Shape) -> tuple[Value, Value]:
        # The inverse cdf would cost thousands of cosines. A wrapped Cauchy of like width is close.
        ratio = 1 / np.sqrt(1 + self.concentration)
        offset = _wrapped_cauchy_offset(u, ratio)
        weight = _log_von_mises(offset, self.concentration) - _log_wrapped_cauchy(offset, ratio)
        return circular.wrap(self.loc + offset), np.sum(weight)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return circular.wrap(self.loc + rng.vonmises(0.0, self.concentration, shape))


def _log_wrapped_cauchy(offset: Value, ratio: Value) -> Value:
    """The log density when ``tan(offset / 2)`` is Cauchy with the scale `ratio`."""
    return -np.log(2 * np.pi * (np.sin(offset / 2) ** 2 / ratio + ratio * np.cos(offset / 2) ** 2))


def _wrapped_cauchy_offset(u: Value, ratio: Value) -> Value:
    """The quantile of that density at `u`."""
    return 2 * np.arctan(ratio * np.tan(np.pi * (u - 0.5)))


class WrappedCauchy(Angular):
    """A Cauchy distribution wound round the circle; `concentration` is the mean of the cosine."""

    params = {"loc": real, "concentration": Interval(0, 1, (True, False))}

    def _ratio(self) -> Value:
        return (1 - self.concentration) / (1 + self.concentration)

    def logp(self, x: Value) -> Value:
        return _log_wrapped_cauchy(x - self.loc, self._ratio())

    def log_arc(self, start: Value, end: Value) -> Value:
        ratio, a, b = with_axes(self._ratio()), start / 2, end / 2
        along = np.sin(a) * np.sin(b) + ratio**2 * np.cos(a) * np.cos(b)
        return np.log(np.arctan2(ratio * np.sin(b - a), along) / np.pi)

    def from_unit(self, u: Value, shape: Shape) -> tuple[Value, Value]:
        return circular.wrap(self.loc + _wrapped_cauchy_offset(u, self._ratio())), 0.0

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.from_unit(rng.random(shape), shape)[0]
