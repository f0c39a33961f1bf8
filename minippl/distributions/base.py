"""`Distribution`: all that can be derived from a family's parameters, support and `logp`."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from minippl.distributions import inversion
from minippl.distributions.arrays import (
    Lengths,
    Operand,
    Shape,
    Value,
    always,
    finiteness,
    is_fixed_at,
    with_axes,
)
from minippl.distributions.constraints import UNCHECKED, Constraint, Integers, real
from minippl.distributions.parameters import Parameterised, as_shape, satisfies
from minippl.errors import ModelError
from minippl.graph import as_value, is_traced, is_tracing, logsumexp
from minippl.graph.axes import Labels, labels_of_value, loosely, merge_labels
from minippl.graph.special import log1mexp
from minippl.graph.traced import labels_on

_OfPoint = Callable[..., Value]
#: For each function of a point: its value below the support, and above it.
_LIMITS = {"cdf": (0.0, 1.0), "log_cdf": (-np.inf, 0.0), "log_sf": (0.0, -np.inf)}


class Standardised(NamedTuple):
    """A value as ``loc + scale * z``, with `z` from `base`; or, if `log`, its exponential."""

    base: Distribution
    loc: Value
    scale: Value
    log: bool = False


class Distribution(Parameterised):
    """The base of every family. One definition in NumPy serves plain and traced values alike.

    A family sets `params` and `support` and defines `logp`. It may add `draw`, and any of `cdf`,
    `log_cdf`, `log_sf` and `icdf`, which need only be right inside the support.
    """

    if TYPE_CHECKING:

        @property
        def support(self) -> Constraint: ...
        @property
        def proper(self) -> bool: ...
        @property
        def normalised(self) -> bool: ...

    else:
        #: The values that can occur. It selects the map from unconstrained coordinates.
        support = real
        #: Whether the density has a finite integral.
        proper = True
        #: Whether the density integrates to 1. If not, evidence measures its integral.
        normalised = True

    #: The event shape of a family that takes it from the variable.
    _adopted: Shape | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, limits in _LIMITS.items():
            if name in vars(cls):
                setattr(cls, name, _beyond_support(vars(cls)[name], *limits))
        if "icdf" in vars(cls):
            cls.icdf = _at_ends(vars(cls)["icdf"])  # type: ignore[method-assign]
        if vars(cls).keys() & {"logp", "log_prob"} and "standardised" not in vars(cls):
            # The standard form of its parent says nothing about a new density.
            cls.standardised = Distribution.standardised  # type: ignore[method-assign]

    @property
    def discrete(self) -> bool:
        return self.support.discrete

    def fixed_event_shape(self) -> Shape | None:
        """The shape of one value, or None if the parameters leave it open."""
        axes = self.support.event_dim
        if not axes:
            return ()
        shapes = [
            np.shape(x)[-axes:] for _, x, allowed in self.given() if allowed.event_dim == axes
        ]
        return np.broadcast_shapes(*shapes) if shapes else None

    @property
    def event_shape(self) -> Shape:
        """The shape of one value: () for a number, (n,) for a vector."""
        fixed = self.fixed_event_shape()
        return self._adopted or (1,) * self.support.event_dim if fixed is None else fixed

    @property
    def shape(self) -> Shape:
        """The shape of a whole draw: `batch_shape` followed by `event_shape`."""
        if self._is_open():
            raise ModelError(
                f"The parameters of {self.family} do not say how long its value is. Give the "
                f'shape, as in mp.sample("name", mp.{self.family}(...), shape=3).'
            )
        return self.batch_shape + self.event_shape

    def _is_open(self) -> bool:
        return self.fixed_event_shape() is None and self._adopted is None

    def with_shape(self, shape: Shape) -> Self:
        """The distribution of a value of this whole shape, independent along its batch axes."""
        self.validate()
        batch, event = self._split(tuple(shape))
        own = self.batch_shape
        if len(own) > len(batch) or any(n not in (1, m) for n, m in zip(own[::-1], batch[::-1])):
            raise ModelError(
                f"{self.family}'s parameters give it the shape {own + self.event_shape}, which "
                f"does not broadcast to the value's shape {tuple(shape)}. Reshape one of them: "
                ".ravel() flattens a column, and [:, None] makes one."
            )
        new = copy.copy(self)
        new._expanded, new._adopted = batch, event
        return new

    def _split(self, shape: Shape) -> tuple[Shape, Shape]:
        """A whole shape as its batch and event parts."""
        cut, fixed = len(shape) - self.support.event_dim, self.fixed_event_shape()
        if cut < 0 or fixed not in (None, shape[cut:]):
            wanted = "its elements" if fixed is None else f"the shape {fixed}"
            raise ModelError(
                f"A value of {self.family} has {wanted} in its last axes, but the shape is {shape}."
            )
        return shape[:cut], shape[cut:]

    def expand(self, batch_shape: Lengths) -> Self:
        """Independent copies, with this batch shape."""
        event = self.shape[len(self.batch_shape) :]
        return self.with_shape(as_shape(batch_shape, "The shape") + event)

    def logp(self, x: Value) -> Value:
        """The log density, with every constant, at a point of the support."""
        if self.defines("log_prob"):
            return self.log_prob(x)
        raise ModelError(f"{self.family} must define logp(self, x), its log density.")

    def log_prob(self, value: Operand) -> Value:
        """The log density or mass; -inf outside the support, or for an invalid latent parameter."""
        x, shape = self._point(value)
        with np.errstate(all="ignore"):
            result = self.masked_logp(x)
            for _, parameter, allowed in self.requirements():
                if is_traced(parameter) and allowed not in UNCHECKED:
                    result = np.where(
                        _per_batch(satisfies(parameter, allowed), shape), result, -np.inf
                    )
        if not is_traced(x) and np.isnan(x).any():
            missing = np.isnan(x).any(axis=tuple(range(-self.support.event_dim, 0)))
            result = np.where(missing, np.nan, result)
        return _finished(result, shape)

    def masked_logp(self, x: Value) -> Value:
        """`logp`, or -inf outside the support."""
        if self.support is real and is_traced(x):
            return self.logp(x)
        return np.where(self.support.contains(x), self.logp(x), -np.inf)

    def check_labels(self, labels: Labels | None) -> None:
        """Refuse parameters whose labels differ from each other or from those of a value."""
        merge_labels(labels, self.value_labels())

    def value_labels(self) -> Labels | None:
        """The labels that a value has from the parameters, which must all agree."""
        event_dim = self.support.event_dim
        found = [labels_of_value(self._labels, 0, event_dim)]
        for _, parameter, allowed in self.given():
            if allowed.event_dim:
                own = labels_on(parameter)
                found.append(labels_of_value(own, allowed.event_dim, event_dim))
                if own and allowed.square and event_dim == 1:  # a covariance, twice over
                    found += [(loosely(axis),) for axis in own[-2:]]
        for part in self.parts():
            if isinstance(part, Distribution):
                axes = part.support.event_dim + self.inner_axes(part)
                found.append(labels_of_value(part.value_labels(), axes, event_dim))
            else:
                found.append(None if event_dim else part.labels())
        return functools.reduce(merge_labels, found)

    def _point(self, value: Operand) -> tuple[Value, Shape]:
        """An argument as an array, and the shape of a result with one number for each event."""
        self.validate()
        x = as_value(value, f"The value given to {self.family}")
        self.check_labels(labels_on(value))
        try:
            return x, np.broadcast_shapes(self._split(x.shape)[0], self.batch_shape)
        except ModelError:
            raise
        except ValueError:
            raise ModelError(
                f"A value of shape {x.shape} does not broadcast with {self.family}'s "
                f"{self.batch_shape + self.event_shape}."
            ) from None

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        """Random values of this whole shape, to which the parameters broadcast."""
        if not (self.has_cdf or self.defines("icdf")):
            raise ModelError(f"To be drawn from, {self.family} must define draw(self, rng, shape).")
        return self.icdf(rng.random(shape))

    def sample(
        self,
        shape: Lengths | np.random.Generator = (),
        seed: Any = None,
        *,
        size: Lengths | None = None,
        rng: np.random.Generator | int | None = None,
    ) -> Value:
        """Random values, of shape ``shape + self.shape``. `seed` is an integer or a generator.

        If the parameters leave the length of a vector open, `shape` is the whole shape. NumPy's
        spellings `size` and `rng` work too, and a generator may come first.
        """
        if isinstance(shape, np.random.Generator):
            shape, seed = () if seed is None else seed, shape
        seed = seed if rng is None else rng
        if self.is_latent() or (is_tracing() and seed is None):
            raise ModelError(
                f"{self.family}.sample would draw once, when the model is built. For a random "
                f'variable, write mp.sample("name", mp.{self.family}(...)).'
            )
        self.validate()
        whole = as_shape(shape if size is None else size, "The shape of a sample")
        whole = self.with_shape(whole).shape if whole and self._is_open() else whole + self.shape
        with np.errstate(all="ignore"):
            values = np.array(np.broadcast_to(self.draw(np.random.default_rng(seed), whole), whole))
        counts = self.discrete and np.all((values == np.floor(values)) & (np.abs(values) < 2**62))
        return values.astype(np.int64 if counts else np.float64)[()]

    def enumerate_support(self) -> np.ndarray | None:
        """Every value that can occur, or None unless they are finitely many known numbers."""
        return self.support.points()

    def is_plain_family(self) -> bool:
        """Whether it holds nothing but parameters that have one number for each element."""
        return self.holds_only_parameters() and not any(x.event_dim for x in self.params.values())

    def standardised(self) -> Standardised | None:
        """Itself as a shifted and stretched standard form, or None if it has none."""
        return None

    def free_logp(self, z: Value, shape: Shape) -> Value | None:
        """`logp` at the unconstrained coordinates `z`, if they give it a better form than that."""
        return None

    def splits(self) -> bool:
        """Whether a value may be missing in part."""
        return self.defines("marginal_logp")

    def marginal_logp(self, x: Value, seen: np.ndarray) -> Value:
        """For each vector in `x`, the log density of its elements that the mask `seen` marks."""
        raise ModelError(
            f"A value of {self.family} can be missing as a whole, but not in part. In a family of "
            "your own, define marginal_logp(self, x, seen)."
        )

    def completed(self, x: Value, seen: np.ndarray, u: Value) -> Value:
        """`x` with its other elements made from the uniform numbers `u`, given those `seen`."""
        raise ModelError(
            f"The gaps in a value of {self.family} cannot be drawn directly. In a family of your "
            "own, define completed(self, x, seen, u)."
        )

    def draw_gaps(
        self, rng: np.random.Generator, x: np.ndarray, seen: np.ndarray, shape: Shape
    ) -> np.ndarray:
        """Random values of this whole shape, given that they equal `x` where it was `seen`."""
        return self.completed(x, seen, np.where(seen, 0.5, rng.random(shape)))

    def defines(self, name: str) -> bool:
        """Whether the family has a method of its own in place of the default."""
        return getattr(type(self), name) is not getattr(Distribution, name)

    @property
    def has_cdf(self) -> bool:
        """Whether `cdf`, `log_cdf`, `log_sf` and `icdf` exist."""
        return any(map(self.defines, _LIMITS)) or self.enumerate_support() is not None

    def cdf(self, x: Operand) -> Value:
        """The probability of a value up to and including `x`."""
        return np.exp(self.log_cdf(x))

    def log_cdf(self, x: Operand) -> Value:
        """The log of `cdf`, accurate in both tails."""
        if self.defines("cdf"):
            with np.errstate(divide="ignore"):
                return np.log(self.cdf(x))
        return log1mexp(self.log_sf(x)) if self.defines("log_sf") else self._summed(x, False)

    def log_sf(self, x: Operand) -> Value:
        """The log of the probability of a value above `x`, accurate in both tails."""
        has_lower = self.defines("cdf") or self.defines("log_cdf")
        return log1mexp(self.log_cdf(x)) if has_lower else self._summed(x, True)

    def _summed(self, value: Operand, upper: bool) -> Value:
        """A tail of a finite support, term by term."""
        points = self.enumerate_support()
        if points is None:
            raise self.no_cdf()
        x, shape = self._point(value)
        with np.errstate(all="ignore"):
            terms = self.masked_logp(with_axes(points, len(shape)))
            wanted = (with_axes(points, len(shape)) > x) == upper
            own = logsumexp(np.where(wanted, terms, -np.inf), axis=0)
            other = logsumexp(np.where(wanted, -np.inf, terms), axis=0)
            return _finished(np.where(own < other, own, log1mexp(other)), shape)

    def no_cdf(self) -> ModelError:
        """The error for a use that needs the distribution function."""
        return ModelError(
            f"{self.family} has no distribution function. That needs a proper distribution of one "
            "number; in a family of your own, define log_cdf(self, x) or cdf(self, x)."
        )

    def icdf(self, u: Operand) -> Value:
        """The least value whose `cdf` reaches `u`."""
        return _at_ends(lambda own, p: own.quantile(np.log(p), np.log1p(-p)))(self, u)

    def quantile(self, log_below: Value, log_above: Value) -> Value:
        """`icdf` from the logs of both tails, which keep the digits that ``1 - u`` would lose."""
        if self.defines("icdf"):
            return self.icdf(np.exp(log_below))
        if not self.has_cdf:
            raise self.no_cdf()
        return inversion.search(self, log_below)

    def unit_shape(self, shape: Shape) -> Shape:
        """The shape of the uniform numbers that `from_unit` needs for a value of this shape."""
        return shape if self.support.period is not None else self.support.free_shape(shape)

    def from_unit(self, u: Value, shape: Shape) -> tuple[Value, Value]:
        """A value made from uniform numbers, and the log weight that gives it this distribution."""
        if self.has_cdf or self.defines("icdf"):
            return self.icdf(u), 0.0
        return inversion.weighted(self, u, shape)


def shifted_and_scaled(dist: Distribution) -> Standardised | None:
    """`standardised`, for a family whose parameters `loc` and `scale` do only that."""
    if not dist.params.keys() >= {"loc", "scale"}:  # a subclass may derive them from others
        return None
    return Standardised(dist.replace(loc=0.0, scale=1.0), dist.loc, dist.scale)


def _finished(result: Value, shape: Shape) -> Value:
    if is_traced(result):
        return result if result.shape == shape else np.broadcast_to(result, shape)
    return (np.asarray(result, float) + np.zeros(shape))[()]


def _per_batch(condition: Value, shape: Shape) -> Value:
    """A condition on a parameter, made to broadcast to `shape` if it has axes of its own."""
    own = np.shape(condition)
    fits = len(own) <= len(shape) and all(n in (1, m) for n, m in zip(own[::-1], shape[::-1]))
    return condition if fits else np.all(condition)


def _beyond_support(inside: Callable[..., Value], below: float, above: float) -> _OfPoint:
    """Extend a function that holds inside the support to any argument."""

    @functools.wraps(inside)
    def everywhere(self: Distribution, value: Operand) -> Value:
        x, shape = self._point(value)
        support = self.support
        if support.event_dim:
            raise self.no_cdf()
        low, high = support.bounds()
        x = np.floor(x) if isinstance(support, Integers) else x
        with np.errstate(all="ignore"):
            result, finite = inside(self, x), always(finiteness(x))
        if not (finite and is_fixed_at(high, np.inf)):
            result = np.where(x >= high, above, result)
        if not (finite and is_fixed_at(low, -np.inf)):
            result = np.where(
                x < low if support.discrete or support.mixed else x <= low, below, result
            )
        return _finished(result, shape)

    return everywhere


def _at_ends(inside: Callable[..., Value]) -> _OfPoint:
    """Extend an inverse distribution function from the open unit interval to any argument."""

    @functools.wraps(inside)
    def everywhere(self: Distribution, value: Operand) -> Value:
        if self.support.event_dim:
            raise self.no_cdf()
        u, shape = self._point(value)
        with np.errstate(all="ignore"):
            if is_traced(u):
                return _finished(inside(self, u), shape)
            # Leave room for rounding, so that icdf(cdf(k)) is k.
            slack = 1e-12 * np.minimum(u, 1 - u) + 2e-16 * u if self.discrete else 0.0
            x = inside(self, u - slack)
        low, high = self.support.bounds()
        x = np.where(u == 0, low, np.where(u == 1, high, x))
        return _finished(np.where((u >= 0) & (u <= 1), x, np.nan), shape)

    return everywhere
