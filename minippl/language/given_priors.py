"""A prior in the form that another sampler takes, as the latents of a model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from minippl.distributions.arrays import Value
from minippl.distributions.base import Distribution
from minippl.distributions.bounded import Uniform
from minippl.distributions.from_scipy import NoEquivalent, as_distribution
from minippl.errors import ModelError, unknown
from minippl.language.blackbox import BlackBox, blackbox
from minippl.language.box_calling import Adapted
from minippl.language.primitives import deterministic, sample
from minippl.results.elements import UNIT_ANGLES, UNIT_CUBE

#: The one variable of a model whose parameters were given no names.
VECTOR = "theta"

#: Angles by name or by position, or a truth value for each parameter.
Periodic = Iterable[str | int] | None


class Prior(NamedTuple):
    """The parameters that a user's function gets."""

    #: Declares the latents, and returns the parameters by name.
    declare: Callable[[], dict[str, Value]]
    #: The parameters that are integers.
    whole: tuple[str, ...] = ()


def checked_names(names: Sequence[str] | None, size: int | None) -> list[str] | None:
    """`names` as a list, which has this `size` if one is given."""
    if names is None:
        return None
    listed = [names] if isinstance(names, str) else [*map(str, names)]
    if size not in (None, len(listed)):
        raise ModelError(f"There are {size} parameters, but {len(listed)} names: {listed}.")
    if not listed or len(set(listed)) < len(listed):
        raise ModelError(f"names must list each parameter once, not {listed}.")
    return listed


def from_dict(prior: Mapping[str, Any], periodic: Periodic) -> Prior:
    """Independent distributions by name. A number or an array among them is held fixed."""
    if not prior:
        raise ModelError("The prior is empty. Give it a distribution for each parameter.")
    names = list(prior)
    angles = [names[k] for k in _positions(periodic, names, len(names))]
    own = {name: _entry(name, given) for name, given in prior.items()}
    for name in angles:
        own[name] = _as_angle(name, own[name])
    if not all(_is_fixed(x) or isinstance(x, Distribution) for x in own.values()):
        return _through_quantiles(own, angles)

    def declare() -> dict[str, Value]:
        return {name: x if _is_fixed(x) else sample(name, x) for name, x in own.items()}

    whole = [x for x in names if isinstance(own[x], Integral) or getattr(own[x], "discrete", False)]
    return Prior(declare, tuple(whole))


def _is_fixed(entry: object) -> bool:
    return isinstance(entry, Real) or (isinstance(entry, np.ndarray) and entry.dtype.kind in "iuf")


def _quantile_function(entry: object) -> Any:
    return getattr(entry, "ppf", None) or getattr(entry, "icdf", None)


def _entry(name: str, given: Any) -> Any:
    """One of our distributions if there is an equal one, or else what has quantiles or is fixed."""
    try:
        entry = as_distribution(given)
    except NoEquivalent:
        entry = given
    except ModelError as error:
        raise ModelError(f"In the prior of {name!r}: {error}") from None
    is_bare_family = isinstance(entry, type) or (hasattr(entry, "freeze") and entry.shapes)
    if _is_fixed(entry) or (_quantile_function(entry) and not is_bare_family):
        return entry
    if hasattr(entry, "rescale"):
        advice = (
            "Pass bilby's priors as a transform, lambda u: priors.rescale(keys, u), with "
            "names=keys, and return -inf where a Constraint fails."
        )
    elif isinstance(entry, str):
        advice = "Pass a setting to the function with kwargs=."
    else:
        advice = "For a range write mp.Uniform(low, high), and give a family its parameters."
    raise ModelError(
        f"The prior of {name!r} is {given!r}, which is neither a distribution, ours or SciPy's, "
        f"nor a number to hold fixed. {advice}"
    )


def _as_angle(name: str, entry: Any) -> Any:
    if isinstance(entry, Uniform):
        return Uniform(entry.low, entry.high, periodic=True)
    if _is_fixed(entry) or (isinstance(entry, Distribution) and entry.support.period is None):
        raise ModelError(f"To be periodic, {name!r} needs a uniform prior, or mp.VonMises.")
    return entry


def _positions(periodic: Periodic, names: Sequence[str], size: int) -> list[int]:
    if periodic is None:
        return []
    keys = [periodic] if isinstance(periodic, str | int) else list(periodic)
    if len(keys) == size and all(isinstance(key, bool | np.bool_) for key in keys):
        return [k for k, is_angle in enumerate(keys) if is_angle]
    found = set()
    for key in keys:
        if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < size:
            found.add(int(key))
        elif isinstance(key, str) and key in names:
            found.add(names.index(key))
        else:
            raise unknown("periodic parameter", key, names or [*map(str, range(size))])
    return sorted(found)


@dataclass(frozen=True)
class _Quantiles:
    """The prior transform of independent distributions."""

    distributions: list[Any]

    def __call__(self, u: np.ndarray) -> list[Any]:
        return [_quantile_function(x)(p) for x, p in zip(self.distributions, u)]


def _through_quantiles(prior: dict[str, Any], angles: list[str]) -> Prior:
    free = {name: x for name, x in prior.items() if not _is_fixed(x)}
    for name, entry in free.items():
        if np.ndim(_quantile_function(entry)(0.5)):
            raise ModelError(
                "A prior that has no equal among our distributions is used through its quantiles, "
                f"and every parameter must then be one number. Split {name!r} into its elements."
            )
    inner = from_transform(_Quantiles([*free.values()]), [*free], None, angles)
    whole = tuple(name for name, x in prior.items() if isinstance(x, Integral))
    return Prior(lambda: prior | inner.declare(), whole)


def from_transform(
    transform: Callable[..., Any], names: list[str] | None, ndim: int | None, periodic: Periodic
) -> Prior:
    """Its inverse is unknown, so the cube is latent and the parameters are derived from it."""
    size = ndim or len(names or ())
    adapted = _tried(transform, names, size)
    names = adapted.names
    angles = _positions(periodic, names if names and len(names) == size else (), size)
    others = [k for k in range(size) if k not in angles]
    box: BlackBox = blackbox(adapted, shape=len(names) if names else size)
    box.is_cheap = True

    def declare() -> dict[str, Value]:
        parts = [
            sample(name, Uniform(0, 1, periodic=name == UNIT_ANGLES), shape=len(own))
            for name, own in ((UNIT_CUBE, others), (UNIT_ANGLES, angles))
            if own
        ]
        vector = box(np.concatenate(parts)[np.argsort([*others, *angles])])
        if names is None:
            return {VECTOR: deterministic(VECTOR, vector)}
        return {name: deterministic(name, vector[k]) for k, name in enumerate(names)}

    return Prior(declare)


@dataclass(frozen=True)
class _Transform(Adapted):
    """A prior transform that may return a vector or a dict, or work in place."""

    names: list[str] | None
    #: Whether it is written for a batch, which samplers differ on even for a vectorized run.
    takes_rows: bool

    def __call__(self, u: np.ndarray) -> np.ndarray:
        found = self.function(u[None] if self.takes_rows else u)
        if isinstance(found, Mapping) and self.names is not None:
            found = [found[name] for name in self.names]
        return np.ravel(u if found is None else found)


def _tried(transform: Callable[..., Any], names: list[str] | None, size: int) -> _Transform:
    """The transform, once a call of it has shown its form."""
    point, errors = np.linspace(0.4, 0.7, size), []
    for u in point.copy(), point[None].copy():
        try:
            found = transform(u)
        except Exception as error:
            errors.append(error)
            continue
        if found is None and np.array_equal(u.ravel(), point):
            raise ModelError(
                "The prior transform returned None and left its argument as it was. Make it "
                "return the parameters."
            )
        if isinstance(found, Mapping):
            names = names or list(found)
            for name in set(names) - set(found):
                raise unknown("result of the prior transform", name, found)
        elif found is not None and np.size(found) != size:
            raise ModelError(
                f"The prior transform gave {np.size(found)} numbers for {size} parameters. For "
                "values beyond them, return a dict, and give ndim= without names=."
            )
        return _Transform(transform, names, takes_rows=u.ndim > 1)
    raise ModelError(
        f"The prior transform raised {type(errors[0]).__name__}: {errors[0]}\nIt was given one "
        f"argument, the point {point} of the unit cube. Bind any others with functools.partial."
    ) from errors[0]
