"""A target with some of its latents held at given values, for a profile of the density."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from minippl.errors import ModelError, unknown
from minippl.target import BoundFunction, Coordinate, PythonFunction, Target

#: The kinds of coordinate that each set one element, whatever the others are.
_ELEMENTWISE = ("real", "lower", "upper", "interval", "discrete")
_TRIES = 32


class Pinned(Target):
    """`whole` as a function of the coordinates that `fixed` leaves free.

    Its keys are latents, or single elements such as ``"z[3]"``. Their priors stay in the density.
    """

    def __init__(self, whole: Target, fixed: Mapping[str, ArrayLike]):
        super().__init__()
        if not isinstance(fixed, Mapping):
            raise ModelError(f"fixed must be a dict of values by variable name, not {fixed!r}.")
        self._whole, self._fixed = whole, dict(fixed)
        self._is_free = ~np.any([self._coordinates_of(key) for key in fixed], axis=0)
        self.dim, self.cube_dim = int(self._is_free.sum()), 0
        self.labels = tuple(x for x, free in zip(whole.labels, self._is_free) if free)
        self.latents, self.expensive, self.noisy = whole.latents, whole.expensive, whole.noisy
        pins = self._pins_at_random_points()
        self._pins = pins[0]
        #: Whether a fixed value's coordinates depend on the others, through its bounds.
        self._pins_move = len(pins) < _TRIES or not np.allclose(pins, pins[0], rtol=1e-9)

    def _coordinates_of(self, key: str) -> np.ndarray:
        rows = zip(self._whole.coordinates, self._whole.labels)
        found = [x.variable == key or (own == key and x.kind in _ELEMENTWISE) for x, own in rows]
        if any(found):
            return np.array(found)
        if key in self._whole.shapes():
            raise ModelError(
                f"{key!r} is derived or summed out, so it cannot be fixed. Put the value into the "
                "model instead."
            )
        raise unknown("variable", key, dict.fromkeys([*self._whole.latents, *self._whole.labels]))

    def _pins_at_random_points(self) -> list[np.ndarray]:
        pins, refusals = [], []
        for x in self._whole.draw_prior(_TRIES, np.random.default_rng(0)):
            try:
                pins.append(self._pinned(x)[~self._is_free])
            except ModelError as error:
                refusals.append(error)
        if not pins:
            raise ModelError(f"In fixed=: {refusals[0]}")
        return pins

    def _pinned(self, x: np.ndarray) -> np.ndarray:
        """The whole point `x`, with the coordinates of the fixed values put in."""
        whole = self._whole
        values = {key: own for key, own in self._fixed.items() if key in whole.latents}
        for key in self._fixed.keys() - values.keys():
            place = whole.labels.index(key)
            name = whole.coordinates[place].variable
            if name not in values:
                values[name] = (whole.without_likelihood() or whole).constrain(x)[name]
            values[name] = elements = np.array(values[name], float)
            elements.flat[place - np.argmax(self._coordinates_of(name))] = self._fixed[key]
        return np.where(self._is_free, x, whole.unconstrain(values, fill=x))

    def _filled(self, x: ArrayLike) -> np.ndarray:
        point = np.empty(self._whole.dim)
        point[self._is_free], point[~self._is_free] = x, self._pins
        return self._pinned(point) if self._pins_move else point

    @cached_property
    def coordinates(self) -> tuple[Coordinate, ...]:
        return tuple(x for x, free in zip(self._whole.coordinates, self._is_free) if free)

    def lacks(self, name: str) -> str | None:
        if name == "log_likelihood":
            return "A model with fixed values has no unit cube."
        if name == "logp_and_grad" and self._pins_move:
            return "A fixed value has bounds that are latent, so the model has no gradient."
        return self._whole.lacks(name)

    def bind(self, name: str, rng: np.random.Generator | None = None) -> BoundFunction:
        function = self._whole.bind(name, rng)
        kept = np.append(True, self._is_free)[: function.out_size]

        def run(x: np.ndarray) -> ArrayLike:
            try:
                point = self._filled(x)
            except ModelError:  # these bounds exclude a fixed value
                return -np.inf
            out = function(point)[kept]
            outer.events.update(function.events)
            function.events.clear()
            return out

        outer: BoundFunction = PythonFunction(run, self.dim, int(kept.sum()))
        return outer

    def constrain(
        self, x: ArrayLike, rng: np.random.Generator | None = None
    ) -> dict[str, np.ndarray]:
        x = np.asarray(x)
        points = np.empty((*x.shape[:-1], self._whole.dim))
        for index in np.ndindex(x.shape[:-1]):
            points[index] = self._filled(x[index])
        return self._whole.constrain(points, rng)

    def unconstrain(
        self, values: Mapping[str, ArrayLike], fill: np.ndarray | None = None
    ) -> np.ndarray:
        held = {key: own for key, own in self._fixed.items() if key in self.latents}
        point = None if fill is None else self._filled(fill)
        return self._whole.unconstrain({**values, **held}, point)[self._is_free]

    def prior_transform(
        self, u: ArrayLike, rng: np.random.Generator | None = None
    ) -> dict[str, np.ndarray]:
        raise ModelError(self.lacks("log_likelihood"))

    def fingerprint(self) -> Mapping[str, Any]:
        return {**self._whole.fingerprint(), "the fixed values": repr(self._fixed)}

    def draw_prior(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._whole.draw_prior(count, rng)[:, self._is_free]

    def log_jacobian(self, x: np.ndarray) -> float:
        try:
            return self._whole.log_jacobian(self._filled(x))
        except ModelError:
            return 0.0  # the density is zero there

    def without_jacobian(self) -> Target:
        return Pinned(self._whole.without_jacobian(), self._fixed)
