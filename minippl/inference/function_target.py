"""A `Target` made of plain Python functions, for trying an engine without a model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from minippl.errors import ModelError, unknown
from minippl.target import BoundFunction, PythonFunction, Target


class FunctionTarget(Target):
    """A target with one variable, ``"x"``, of shape ``(dim,)`` and with no change of variables.

    ``logp(x)`` is the log density and ``grad(x)`` its gradient, which is not called where the
    density is zero. For evidence, ``prior_transform(u)`` maps one point of the unit cube to `x`
    (it is the identity if omitted) and ``log_likelihood(x)`` is a function of that `x`. With
    ``noisy=True``, `logp` and `log_likelihood` also take ``rng=``.
    """

    latents = ("x",)

    def __init__(
        self,
        dim: int,
        logp: Callable[..., float] | None = None,
        grad: Callable[[np.ndarray], ArrayLike] | None = None,
        log_likelihood: Callable[..., float] | None = None,
        prior_transform: Callable[[np.ndarray], ArrayLike] | None = None,
        *,
        expensive: bool = False,
        noisy: bool = False,
        periodic: tuple[int, ...] = (),
    ):
        super().__init__()
        self.dim = self.cube_dim = dim
        self.labels = tuple(f"x[{i}]" for i in range(dim))
        self.expensive, self.noisy, self.periodic = expensive, noisy, tuple(periodic)
        self._given: dict[str, Any] = {"logp": logp, "grad": grad, "log_likelihood": log_likelihood}
        self._from_cube = prior_transform or np.asarray

    def lacks(self, name: str) -> str | None:
        if name not in _INGREDIENTS:
            raise unknown("function", name, _INGREDIENTS)
        missing = [part for part in _INGREDIENTS[name] if self._given[part] is None]
        return f"This FunctionTarget was given no {missing[0]}=." if missing else None

    def bind(self, name: str, rng: np.random.Generator | None = None) -> BoundFunction:
        if reason := self.lacks(name):
            raise ModelError(reason)
        noise = {"rng": np.random.default_rng(rng)} if self.noisy else {}
        density, grad = self._given[_INGREDIENTS[name][0]], self._given["grad"]

        def with_gradient(x: np.ndarray) -> np.ndarray:
            out = np.zeros(1 + self.dim)
            out[0] = density(x.copy(), **noise)
            if np.isfinite(out[0]):
                out[1:] = grad(x)
            return out

        if name == "logp_and_grad":
            return PythonFunction(with_gradient, self.dim, 1 + self.dim)
        if name == "logp":
            return PythonFunction(lambda x: density(x, **noise), self.dim, 1)
        return PythonFunction(lambda u: density(self._from_cube(u), **noise), self.dim, 1)

    def constrain(
        self, x: ArrayLike, rng: np.random.Generator | None = None
    ) -> dict[str, np.ndarray]:
        return {"x": np.array(x, dtype=float)}

    def unconstrain(
        self, values: Mapping[str, ArrayLike], fill: np.ndarray | None = None
    ) -> np.ndarray:
        for name in values:
            if name != "x":
                raise unknown("variable", name, self.latents)
        value = values.get("x", fill)
        if value is None:
            raise ModelError("No value was given for 'x'.")
        if np.shape(value) not in ((), (self.dim,)):
            raise ModelError(f"'x' has shape {(self.dim,)}, not {np.shape(value)}.")
        return np.full(self.dim, value, dtype=float)

    def prior_transform(
        self, u: ArrayLike, rng: np.random.Generator | None = None
    ) -> dict[str, np.ndarray]:
        points = np.array(u, dtype=float)
        for index in np.ndindex(points.shape[:-1]):
            points[index] = self._from_cube(points[index])
        return {"x": points}

    def fingerprint(self) -> dict[str, str]:
        # A function's body cannot be digested reliably, so its name has to stand for it.
        names = {
            f"the function {part}": getattr(function, "__qualname__", type(function).__name__)
            for part, function in self._given.items()
        }
        return {"the dimension": str(self.dim), **names}


_INGREDIENTS = {
    "logp": ("logp",),
    "logp_and_grad": ("logp", "grad"),
    "log_likelihood": ("log_likelihood",),
}
