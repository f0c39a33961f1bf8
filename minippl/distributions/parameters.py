"""Binding, checking and replacing the parameters of distributions and of transforms."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from minippl.distributions.arrays import Lengths, Operand, Shape, Value, is_fixed_at
from minippl.distributions.constraints import positive
from minippl.distributions.constraints.base import Constraint, show
from minippl.errors import ModelError
from minippl.graph import Traced, as_value, is_traced, is_tracing
from minippl.graph.axes import Labels, merge_labels
from minippl.graph.context import current
from minippl.graph.traced import labels_on

Requirement = tuple[str, Value, Constraint]

#: Other libraries' names for a parameter, and those of ours that mean the same.
_SYNONYMS = {
    "loc": "mu mean location",
    "scale": "sigma sd std",
    "df": "nu",
    "rate": "lam lambda_ mu",
    "probs": "p prob",
    "logits": "logit_p logit",
    "total_count": "n",
    "low": "lower a",
    "high": "upper b",
    "covariance_matrix": "cov",
    "scale_tril": "chol",
    "concentration": "alpha shape kappa eta",
    "concentration1": "alpha a",
    "concentration0": "beta b",
}
_BOOKKEEPING = frozenset({"_validated", "_expanded", "_adopted", "_labels"})


class Parameterised:
    """An object whose attributes are arrays, traced values, and further objects like it."""

    #: Each parameter and the values that it may take, in the order of the arguments.
    params: ClassVar[dict[str, Constraint]] = {}
    #: The values of the parameters that may be left out.
    defaults: ClassVar[dict[str, float]] = {}
    #: Parameters of which exactly one is given. The others are None.
    one_of: ClassVar[tuple[str, ...]] = ()

    _expanded: Shape = ()
    _labels: Labels | None = None
    _validated = False

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def __init__(self, *args: Operand | None, **kwargs: Operand | None):
        self._bind(args, kwargs)
        if not is_tracing():  # there the language validates, so that it can name the site
            self.validate()

    def __init_subclass__(cls) -> None:
        optional = dict.fromkeys(cls.one_of) | cls.defaults
        kind, empty = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
        listed: list[inspect.Parameter] = []
        for name in cls.params:
            if listed and listed[-1].default is not empty and name not in optional:
                optional[name] = None
            listed.append(inspect.Parameter(name, kind, default=optional.get(name, empty)))
        generic = cls.__init__ is Parameterised.__init__
        cls.__signature__ = inspect.Signature(listed) if generic else None  # type: ignore[attr-defined]

    @property
    def family(self) -> str:
        return type(self).__name__

    def _bind(self, args: tuple[Operand | None, ...], kwargs: dict[str, Operand | None]) -> None:
        usage = f"{self.family} takes ({', '.join(self.params)})"
        if len(args) > len(self.params):
            raise ModelError(f"{usage}, but was given {len(args)} arguments.")
        given = dict(zip(self.params, args))
        for name, value in kwargs.items():
            if name not in self.params:
                raise ModelError(f"{usage}, not {name!r}.{self._hint(name)}")
            if name in given:
                raise ModelError(f"{usage}, but {name} was given twice.")
            given[name] = value
        if self.one_of and sum(given.get(name) is not None for name in self.one_of) != 1:
            choices = " or ".join(f"{name}=" for name in self.one_of)
            raise ModelError(f"{self.family} needs exactly one of {choices}.")
        for name in self.params:
            value = self.defaults.get(name) if given.get(name) is None else given[name]
            if value is None and name not in self.one_of:
                raise ModelError(f"{usage}, but {name} is missing.")
            label = f"{self.family}'s {name}"
            setattr(self, name, None if value is None else as_value(value, label))
            if value is not None and not self.params[name].event_dim:
                self._labels = merge_labels(self._labels, labels_on(value))

    def _hint(self, name: str) -> str:
        if name in ("shape", "size", "dims") and "concentration" not in self.params:
            return " Give the shape to mp.sample."
        meant = [own for own in self.params if name in _SYNONYMS.get(own, "").split()]
        return f" Did you mean {meant[0]}=?" if meant else ""

    def given(self) -> list[Requirement]:
        """The name, value and constraint of each parameter that has a value."""
        values = [(name, getattr(self, name), allowed) for name, allowed in self.params.items()]
        return [entry for entry in values if entry[1] is not None]

    def parts(self) -> list[Parameterised]:
        """The distributions and transforms that this one is made of."""
        held = [x if isinstance(x, list | tuple) else [x] for x in contents(self).values()]
        return [part for group in held for part in group if isinstance(part, Parameterised)]

    def labels(self) -> Labels | None:
        """The pandas or xarray labels that came with the parameters, which must all agree."""
        inner = [part.labels() for part in self.parts() if not self.inner_axes(part)]
        return functools.reduce(merge_labels, inner, self._labels)

    def inner_axes(self, part: Parameterised) -> int:
        """How many of the last batch axes of `part` are not batch axes of the whole."""
        return 0

    @property
    def batch_shape(self) -> Shape:
        """The shape over which the parameters vary."""
        shapes = {}
        for name, value, allowed in self.given():
            shapes[name] = _without_last(np.shape(value), allowed.event_dim)
        for k, part in enumerate(self.parts()):
            shape = _without_last(part.batch_shape, self.inner_axes(part))
            shapes[f"part {k + 1} ({part.family})"] = shape
        distinct = {*shapes.values(), self._expanded} - {()}
        if len(distinct) <= 1:
            return distinct.pop() if distinct else ()
        try:
            return np.broadcast_shapes(*distinct)
        except ValueError:
            listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items())
            raise ModelError(
                f"The shapes of {self.family}'s parameters do not broadcast together: {listed}."
            ) from None

    def relations(self) -> list[Requirement]:
        """What must hold between the parameters, such as ``("high - low", width, positive)``."""
        return []

    def requirements(self) -> list[Requirement]:
        """A label, a value and its constraint for all that must hold, here and in the parts."""
        nested = [entry for part in self.parts() for entry in part.requirements()]
        own = self._labelled(self.given()) + self._labelled(self.relations())
        return nested + own

    def _labelled(self, entries: list[Requirement]) -> list[Requirement]:
        return [(f"{self.family}'s {name}", value, allowed) for name, value, allowed in entries]

    def validate(self) -> None:
        """Raise `ModelError` for a parameter that is wrong whatever the latent variables are."""
        if self._validated:
            return
        for part in self.parts():
            part.validate()
        for entry in self._labelled(self.given()):
            check(*entry)
        _ = self.batch_shape
        self.check_sizes()
        for entry in self._labelled(self.relations()):
            check(*entry)
        self._validated = True

    def check_sizes(self) -> None:
        """Raise `ModelError` if the parameters or the parts do not fit one another."""

    def replace(self, **values: Value) -> Self:
        """A copy with other values for some parameters, and the batch shape that they give it."""
        new = copy.copy(self)
        new._expanded, new._labels, new._validated = (), None, False
        for name, value in values.items():
            if name not in self.params:
                raise ModelError(f"{self.family} takes ({', '.join(self.params)}), not {name!r}.")
            setattr(new, name, as_value(value, f"{self.family}'s {name}"))
        return new

    def rebuilt(
        self, values_of: Callable[[Traced], np.ndarray], batch_ndim: int = 0, leading: int = 0
    ) -> Self:
        """A copy with numbers in place of traced values.

        `values_of` may add `leading` axes, such as one of posterior draws. They are lined up to
        stand before `batch_ndim` batch axes.
        """

        def convert(value: object, event_dim: int) -> object:
            if type(value) is Traced:
                array = np.asarray(values_of(value))
                gap = (1,) * (batch_ndim + event_dim - value.ndim) if leading else ()
                return array.reshape(array.shape[:leading] + gap + value.shape)
            if isinstance(value, Parameterised):
                return value.rebuilt(values_of, batch_ndim + self.inner_axes(value), leading)
            if type(value) is list or type(value) is tuple:
                return type(value)(convert(part, event_dim) for part in value)
            if isinstance(value, Constraint):
                value = copy.copy(value)
                for name, held in contents(value).items():
                    setattr(value, name, convert(held, 0))
            return value

        new = copy.copy(self)
        for name, value in contents(self).items():
            vars(new)[name] = convert(value, self.params.get(name, Constraint).event_dim)
        return new

    def traced_parameters(self) -> list[Traced]:
        """The values in it, and in its parts, that depend on a latent variable."""
        return list(_traced_in(list(contents(self).values())))

    def is_latent(self) -> bool:
        """Whether a parameter depends on a latent variable."""
        return bool(self.traced_parameters())

    def holds_only_parameters(self) -> bool:
        """Whether `params` lists all that it holds, so that `replace` can change all of it."""
        return contents(self).keys() == self.params.keys()

    def __repr__(self) -> str:
        listed = [repr(part) for part in self.parts()]
        listed += [f"{name}={show(value)}" for name, value, _ in self.given()]
        return f"{self.family}({', '.join(listed)})"


def contents(holder: Parameterised | Constraint) -> dict[str, object]:
    """Its parameters and parts, and whatever else the constructor of a user's family has kept."""
    return {name: value for name, value in vars(holder).items() if name not in _BOOKKEEPING}


def _traced_in(value: object) -> Iterator[Traced]:
    if type(value) is Traced:
        yield value
    elif isinstance(value, Parameterised):
        yield from value.traced_parameters()
    elif isinstance(value, Constraint):
        yield from _traced_in(list(contents(value).values()))
    elif type(value) is list or type(value) is tuple:
        for part in value:
            yield from _traced_in(part)


def _without_last(shape: Shape, count: int) -> Shape:
    return shape[: max(len(shape) - count, 0)]


def check(label: str, value: Value, allowed: Constraint, among: np.ndarray | None = None) -> None:
    """Raise `ModelError`, naming the first element at fault, unless `value` is allowed.

    With the mask `among`, only the values that it marks count.
    """
    shape = np.shape(value)
    if len(shape) < allowed.event_dim or (allowed.square and shape[-1] != shape[-2]):
        raise ModelError(f"{label} must be {allowed.describe()}, but has the shape {shape}.")
    if is_traced(value):
        return
    with np.errstate(all="ignore"):
        inside = allowed.contains(value) if among is None else allowed.contains(value) | ~among
    if is_traced(inside) or np.all(inside):
        return
    position = tuple(int(i) for i in np.argwhere(~np.asarray(inside))[0])
    whole = np.shape(inside) + shape[len(shape) - allowed.event_dim :]
    found = show(np.broadcast_to(value, whole)[position])
    place = f" at position {position[0] if len(position) == 1 else position}" if position else ""
    raise ModelError(f"{label} must be {allowed.describe()}, but is {found}{place}.")


def satisfies(value: Traced, allowed: Constraint) -> Value:
    """Whether a latent parameter is allowed. It is worked out once for each model."""
    known = tracing.tested if (tracing := current.get()) else {}
    key = value.node, allowed.contains
    if key not in known:
        known[key] = allowed.contains(value)
    return known[key]


def in_order(low: Value, high: Value, allowed: Constraint = positive) -> list[Requirement]:
    """The requirement that `high` lies above `low`. Either may be infinite."""
    if is_fixed_at(low, -np.inf) or is_fixed_at(high, np.inf):
        return []
    with np.errstate(invalid="ignore"):
        return [("high - low", np.minimum(high - low, 1.0), allowed)]


def as_size(value: object, label: str, least: int = 1) -> int:
    """An argument that sets a size, which can be neither latent nor fractional."""
    number = as_value(value, label)
    if is_traced(number) or number.ndim or not (number >= least and float(number).is_integer()):
        raise ModelError(f"{label} must be a whole number, at least {least}, not {show(number)}.")
    return int(number)


def as_shape(shape: Lengths, label: str) -> Shape:
    """A tuple of lengths, from one length or several."""
    lengths = shape if isinstance(shape, tuple | list) else [shape]
    return tuple(as_size(n, label, least=0) for n in lengths)
