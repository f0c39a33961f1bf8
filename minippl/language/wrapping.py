"""Models from functions that were written for other samplers."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from minippl.distributions.arrays import Value
from minippl.distributions.base import Distribution
from minippl.distributions.bounded import Flat, Uniform
from minippl.distributions.from_scipy import NoEquivalent, as_distribution
from minippl.errors import ModelError, unknown
from minippl.graph import as_value
from minippl.inference.options import whole_number
from minippl.language.blackbox import Adapted, BlackBox, blackbox
from minippl.language.box_results import Layout
from minippl.language.model import Model, model
from minippl.language.primitives import deterministic, factor, sample
from minippl.results.elements import UNIT_ANGLES, UNIT_CUBE

#: The one variable of a model whose parameters were given no names.
_VECTOR = "theta"
_OPTIONS = ("shape", "grad", "noisy", "reject", "version", "vectorized", "args", "kwargs")

#: Declares the latents, and returns the parameters by name.
Prior = Callable[[], dict[str, Value]]


def from_likelihood(
    loglike: Callable[..., Any],
    prior: Mapping[str, Any] | Callable[[np.ndarray], ArrayLike],
    *,
    names: Sequence[str] | None = None,
    ndim: int | None = None,
    periodic: Iterable[str | int] = (),
    as_dict: bool = False,
    **blackbox_options: Any,
) -> Model:
    """A model from a log likelihood, as dynesty, nautilus or bilby would take it.

    `prior` is a dict of distributions, ours or frozen SciPy ones, in which a number is held fixed.
    Or it maps a point of the unit cube to the parameters, and comes with their `names` or `ndim`.
    `loglike` gets one vector, or with `as_dict` a dict. `periodic` lists the angles, by name or by
    position. The other options are those of `blackbox`, and `args` and `kwargs` for `loglike`. Of
    several results the first is the log likelihood, and the others are recorded.
    """
    if isinstance(prior, Mapping):
        if names is not None or ndim is not None:
            raise ModelError("The prior's keys name the parameters, so leave out names= and ndim=.")
        declare = _from_dict(prior, periodic)
    elif callable(prior):
        if names is None and ndim is None:
            raise ModelError("A prior transform needs names=[...] or ndim=, to give its size.")
        size = None if ndim is None else whole_number("ndim", ndim)
        declare = _from_transform(prior, _checked_names(names, size), size, periodic)
    else:
        raise ModelError(
            "prior must be a dict, such as {'mass': mp.Uniform(0, 10)}, or a function from the "
            f"unit cube to the parameters, not {prior!r}."
        )
    return _model(loglike, declare, as_dict, blackbox_options)


def from_log_prob(
    log_prob: Callable[..., Any],
    init: ArrayLike,
    *,
    names: Sequence[str] | None = None,
    **blackbox_options: Any,
) -> Model:
    """A model from a log posterior of one vector, as emcee would take it. It has no evidence.

    `init` is one point, or several in rows, at which fits and `optimize` start. The other options
    are those of `from_likelihood`.
    """
    points = np.atleast_2d(as_value(init, "init"))
    if points.ndim > 2 or not points.size or not np.isfinite(points).all():
        raise ModelError(f"init must be a point, or points in rows, of finite numbers: {init!r}.")
    listed = _checked_names(names, points.shape[1])

    def declare() -> dict[str, Value]:
        if listed is None:
            return {_VECTOR: sample(_VECTOR, Flat(), shape=points.shape[1])}
        return {name: sample(name, Flat()) for name in listed}

    found = _model(log_prob, declare, blackbox_options.pop("as_dict", False), blackbox_options)
    found.starts = [{_VECTOR: x} if listed is None else dict(zip(listed, x)) for x in points]
    return found


def _checked_names(names: Sequence[str] | None, size: int | None) -> list[str] | None:
    listed = None if names is None else [names] if isinstance(names, str) else list(names)
    if listed is not None and size not in (None, len(listed)):
        raise ModelError(f"There are {size} parameters, but {len(listed)} names: {listed}.")
    if listed is not None and (not listed or len(set(listed)) < len(listed)):
        raise ModelError(f"names must list each parameter once, not {listed}.")
    return listed


def _positions(periodic: Iterable[str | int], names: Sequence[str], size: int) -> list[int]:
    found = set()
    for key in [periodic] if isinstance(periodic, str | int) else periodic:
        if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < size:
            found.add(int(key))
        elif isinstance(key, str) and key in names:
            found.add(names.index(key))
        else:
            raise unknown("periodic parameter", key, names or [*map(str, range(size))])
    return sorted(found)


def _from_dict(prior: Mapping[str, Any], periodic: Iterable[str | int]) -> Prior:
    names = list(prior)
    if not names:
        raise ModelError("The prior is empty. Give it a distribution for each parameter.")
    angles = _positions(periodic, names, len(names))
    try:
        own = {name: as_distribution(dist) for name, dist in prior.items()}
    except NoEquivalent:
        return _from_transform(_Quantiles(list(prior.values())), names, None, angles)
    for name in [names[k] for k in angles]:
        if isinstance(own[name], Uniform):
            own[name] = Uniform(own[name].low, own[name].high, periodic=True)
        elif not isinstance(own[name], Distribution) or own[name].support.period is None:
            raise ModelError(f"To be periodic, {name!r} needs a uniform prior, or mp.VonMises.")
    return lambda: {
        name: float(dist) if isinstance(dist, Real) else sample(name, dist)
        for name, dist in own.items()
    }


@dataclass(frozen=True)
class _Quantiles:
    """The prior transform of independent distributions."""

    distributions: list[Any]

    def __call__(self, u: np.ndarray) -> list[Any]:
        return [
            x if isinstance(x, Real) else x.icdf(p) if isinstance(x, Distribution) else x.ppf(p)
            for x, p in zip(self.distributions, u)
        ]


def _from_transform(
    transform: Callable[..., Any],
    names: list[str] | None,
    ndim: int | None,
    periodic: Iterable[str | int],
) -> Prior:
    """Its inverse is unknown, so the cube is latent and the parameters are derived from it."""
    size = ndim or len(names or ())
    angles = _positions(periodic, names or (), size)
    others = [k for k in range(size) if k not in angles]
    box: BlackBox = blackbox(_Transform(transform, names, _takes_rows(transform, size)), shape=size)
    box.is_cheap = True

    def declare() -> dict[str, Value]:
        parts = [
            sample(name, Uniform(0, 1, periodic=name == UNIT_ANGLES), shape=len(own))
            for name, own in ((UNIT_CUBE, others), (UNIT_ANGLES, angles))
            if own
        ]
        vector = box(np.concatenate(parts)[np.argsort([*others, *angles])])
        if names is None:
            return {_VECTOR: deterministic(_VECTOR, vector)}
        return {name: deterministic(name, vector[k]) for k, name in enumerate(names)}

    return declare


@dataclass(frozen=True)
class _Transform(Adapted):
    """A prior transform that may return a vector or a dict, or work in place as MultiNest's do."""

    names: list[str] | None
    takes_rows: bool

    def __call__(self, u: np.ndarray) -> np.ndarray:
        found = self.function(u[None] if self.takes_rows else u)
        if isinstance(found, Mapping) and self.names is not None:
            found = [found[name] for name in self.names]
        return np.ravel(u if found is None else found)


def _takes_rows(transform: Callable[..., Any], size: int) -> bool:
    """Whether it is written for a batch, which samplers differ on even for a vectorized run."""
    for shape in (size,), (1, size):
        with contextlib.suppress(Exception):
            transform(np.full(shape, 0.5))
            return len(shape) > 1
    return False  # it will fail again where it is used, and be reported there


@dataclass(frozen=True)
class _Adapter(Adapted):
    """The user's function, as one of a vector."""

    #: If it takes a dict: the shape of each parameter.
    shapes: dict[str, tuple[int, ...]] | None
    #: Whether a tuple is the value followed by blobs that nobody asked for.
    drops_blobs: bool
    has_grad: bool

    def __call__(self, vector: np.ndarray, /, *args: Any, **kwargs: Any) -> Any:
        given = vector if self.shapes is None else _by_name(vector, self.shapes)
        result = self.function(given, *args, **kwargs)
        if self.has_grad and isinstance(result, tuple) and len(result) == 2:
            return result[0], self.as_vector(result[1], vector)
        return result[0] if self.drops_blobs and isinstance(result, tuple) else result

    def as_vector(self, slopes: Any, vector: np.ndarray) -> Any:
        """A gradient that is a dict by parameter, as JAX gives it for a dict."""
        if not (self.shapes and isinstance(slopes, Mapping) and slopes.keys() >= {*self.shapes}):
            return slopes
        parts = [np.reshape(slopes[name], (*vector.shape[:-1], -1)) for name in self.shapes]
        return np.concatenate(parts, axis=-1)

    def gradient(self, vector: np.ndarray, /, *args: Any, **kwargs: Any) -> Any:
        """The same call, for a function that gives only the gradient."""
        return self.as_vector(self(vector, *args, **kwargs), vector)


def _by_name(vector: np.ndarray, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    found, start = {}, 0
    for name, shape in shapes.items():
        size = int(np.prod(shape))
        own = vector[..., start : start + size].reshape(vector.shape[:-1] + shape)
        found[name], start = own[()] if isinstance(own, np.ndarray) else own, start + size
    return found


def _model(
    function: Callable[..., Any], declare: Prior, as_dict: bool, options: dict[str, Any]
) -> Model:
    if not callable(function):
        raise ModelError(f"The first argument must be a function, not {function!r}.")
    for name in options.keys() - _OPTIONS:
        raise unknown("option", name, ("as_dict", *_OPTIONS))
    args, kwargs = options.pop("args", None) or (), options.pop("kwargs", None) or {}
    layout, grad = Layout(options.get("shape", ())), options.pop("grad", None)

    def statements() -> None:
        parameters = declare()
        shapes = {name: np.shape(x) for name, x in parameters.items()} if as_dict else None
        drops_blobs = layout.is_single and grad is not True
        adapter = _Adapter(function, shapes, drops_blobs, has_grad=grad is True)
        slopes = _Adapter(grad, shapes, False, False).gradient if callable(grad) else grad
        vector = np.concatenate([np.ravel(x) for x in parameters.values()])
        result = blackbox(adapter, grad=slopes, **options)(vector, *args, **kwargs)
        log_likelihood, *derived = layout.listed(result, "value")
        factor("likelihood", log_likelihood)
        for key, value in zip(list(layout.shapes)[1:], derived):
            deterministic(key if layout.is_named else f"blob{key}", value)

    statements.__name__ = getattr(function, "__name__", "model").strip("<>")
    return model(statements)()
